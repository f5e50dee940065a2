//! Where the JSEP socket comes in: new calls, and messages for the calls there are.

use std::time::Instant;

use super::{Gateway, Switchboard, jsep_login};
use crate::call::cause::Cause;
use crate::call::cluster::{Asker, Presence, Question};
use crate::call::dialling::{self, Dial, Identity};
use crate::call::leg::{Carriage, JsepLine, Leg, Line, MediaKind, Peer, Signal};
use crate::call::logins::{LoginId, SocketId};
use crate::call::routing;
use crate::call::services::{Context, Driver};
use crate::jsep::JsepError;
use crate::jsep::message::{Envelope, ErrorCode, FromBrowser, FromGateway, Refusal};
use crate::media::EndpointId;
use crate::sdp::Sdp;

const MAX_PARKED: usize = 64;

impl Gateway {
    pub fn handle_json(&mut self, now: Instant, socket: SocketId, text: &str, driver: &mut dyn Driver) {
        self.run(now, driver, |board, cx| board.read_json(socket, text, None, cx));
    }
}

fn not_logged_in() -> Refusal {
    Refusal::new(ErrorCode::Unauthorized, "log in with `hello` first")
}

impl Switchboard {
    /// The user against whose limits this message counts, if it starts a login or a call.
    fn limited_user(&mut self, message: &FromBrowser, socket: SocketId, cx: &Context) -> Option<String> {
        let principal = match message {
            FromBrowser::Hello(hello) => {
                // The wait for the cluster would tell one who is locked out that a guess was right.
                let (ip, name) =
                    (self.strangers.get(&socket)?.ip(), hello.user.as_deref().unwrap_or_default().trim());
                let is_locked = self.guard.is_locked(cx.now, ip, name, &cx.config.limits);
                &jsep_login::principal_of(hello, cx).filter(|_| !is_locked)?.ok()?
            }
            FromBrowser::Offer { to: Some(_), .. } => &cx.logins.get(cx.logins.on_socket(socket)?)?.principal,
            _ => return None,
        };
        Some(principal.name().to_owned())
    }

    /// `elsewhere` is what the user has at other nodes, once the cluster has been asked.
    fn read_json(&mut self, socket: SocketId, text: &str, elsewhere: Option<Presence>, cx: &mut Context) {
        match self.parked.get_mut(&socket) {
            Some(waiting) if waiting.len() < MAX_PARKED => return waiting.push(text.to_owned()),
            Some(_) => return cx.driver.close_socket(socket),
            None => {}
        }
        let Envelope { call, seq, ack, message } = Envelope::parse(text);
        let id = cx.logins.on_socket(socket);
        if elsewhere.is_none()
            && cx.cluster.may_ask()
            && let Some(user) =
                message.as_ref().ok().and_then(|message| self.limited_user(message, socket, cx))
        {
            self.parked.insert(socket, vec![text.to_owned()]);
            cx.ask_cluster(Question { user, digest: None }, Asker::Socket(socket));
            return;
        }
        let elsewhere = elsewhere.unwrap_or_default();
        if let Some(login) = id.and_then(|id| cx.logins.get_mut(id)) {
            ack.into_iter().for_each(|ack| login.acknowledge(ack));
            // It came before the socket broke, and is here again because our acknowledgement did not.
            if seq.is_some_and(|seq| seq <= login.last_received) {
                return;
            }
            login.last_received = seq.unwrap_or(login.last_received);
        }
        let login = id.and_then(|id| cx.services.logins.get(id));
        let bridge = login
            .zip(call.as_ref())
            .and_then(|(login, call)| cx.call_of_leg.get(login.calls.get(call)?))
            .copied();
        if let Some(login) = login.filter(|_| {
            !matches!(
                message,
                Err(_) | Ok(FromBrowser::Hello(_) | FromBrowser::Ping | FromBrowser::Candidate)
            )
        }) {
            cx.services.traces.note(cx.now, bridge, login.address, true, text.as_bytes());
        }
        let outcome = message.and_then(|message| match (message, id) {
            (FromBrowser::Hello(hello), _) => self.log_in(socket, &hello, ack, elsewhere, cx),
            (_, None) => Err(not_logged_in()),
            (FromBrowser::Ping, Some(id)) => jsep_login::pong(id, cx).ok_or_else(not_logged_in),
            (message, Some(id)) => {
                self.handle_message(id, call.as_deref().unwrap_or_default(), message, elsewhere, cx)
            }
        });
        if let Err(Refusal { code, message }) = outcome {
            metrics::counter!("ringbridge_jsep_errors_total").increment(1);
            let error = FromGateway::Error { code, message: &message, call: call.as_deref() };
            match id {
                Some(id) => cx.tell(id, bridge, &error),
                None => cx.driver.send_json(socket, error.to_json(None, None)),
            }
        }
    }

    pub(super) fn resume_socket(&mut self, socket: SocketId, elsewhere: Presence, cx: &mut Context) {
        for text in self.parked.remove(&socket).unwrap_or_default() {
            self.read_json(socket, &text, Some(elsewhere), cx);
        }
    }

    fn handle_message(
        &mut self,
        id: LoginId,
        call: &str,
        message: FromBrowser,
        elsewhere: Presence,
        cx: &mut Context,
    ) -> Result<(), Refusal> {
        let login = cx.logins.get(id).ok_or_else(not_logged_in)?;
        let has_just_ended = login.ended_calls.iter().any(|ended| ended == call);
        if let Some(leg) = login.calls.get(call).copied() {
            let mut outcome = Ok(());
            self.with_leg(leg, cx, |leg, cx| {
                leg.hear_browser(message, cx)
                    .map_err(|refusal| outcome = Err(refusal))
                    .unwrap_or(Signal::Changed)
            });
            return outcome;
        }
        match message {
            FromBrowser::Offer { sdp, to: Some(to), warmup, anonymous, headers } => {
                let caller = Identity {
                    is_private: anonymous.unwrap_or(false),
                    ..Identity::of_user(login.principal.name(), None, &cx.config)
                };
                let dial = Dial {
                    principal: login.principal.clone(),
                    caller,
                    number: to,
                    headers: JsepLine::passed(headers.as_ref(), cx),
                    max_forwards: Dial::MAX_FORWARDS,
                    calls_elsewhere: elsewhere.calls,
                };
                let peer = Peer {
                    principal: Some(dial.principal.clone()),
                    identity: dial.caller.clone(),
                    ip: login.address.ip(),
                };
                let line = JsepLine { login: id, leg: EndpointId(cx.next_id()), call: call.to_owned() };
                self.place_call(line, peer, dial, &sdp, warmup.unwrap_or(false), cx)
            }
            // The browser answered just as the call ended, and now believes in it.
            FromBrowser::Answer { .. } if has_just_ended => {
                let cause = Cause::Cancelled;
                cx.tell(
                    id,
                    None,
                    &FromGateway::Hangup {
                        call,
                        status: cause.status(),
                        reason: cause.reason(),
                        cause: cause.label(),
                    },
                );
                Ok(())
            }
            FromBrowser::Candidate
            | FromBrowser::Ringing
            | FromBrowser::Pranswer { .. }
            | FromBrowser::Hangup { .. }
                if has_just_ended =>
            {
                Ok(())
            }
            FromBrowser::Offer { .. } if !has_just_ended => {
                Err(Refusal::new(ErrorCode::BadMessage, "an offer for a new call needs `to`"))
            }
            _ => Err(Refusal::new(ErrorCode::UnknownCall, "there is no such call")),
        }
    }

    /// `dial.number` is still as it was typed.
    fn place_call(
        &mut self,
        line: JsepLine,
        peer: Peer,
        mut dial: Dial,
        sdp: &str,
        warms_up: bool,
        cx: &mut Context,
    ) -> Result<(), Refusal> {
        let sdp = Sdp::parse(sdp).map_err(JsepError::from)?;
        let (id, leg_id) = (self.next_call_id(), line.leg);
        let carriage = Carriage::new(MediaKind::Browser, Some(&dial.principal.party), &cx.config);
        let mut leg = Leg::open(leg_id, id, Line::Jsep(line.clone()), peer, carriage, cx)
            .map_err(|cause| Refusal::new(ErrorCode::Limit, cause.reason()))?;
        let taken = match leg.take_offer(&sdp) {
            Ok(()) => Ok(()),
            Err(error @ JsepError::Unacceptable(_)) => Err(Cause::from(error)),
            // A broken description starts no call at all.
            Err(error) => {
                leg.close(cx);
                return Err(error.into());
            }
        };
        cx.logins.add_call(line.login, &line.call, leg_id);
        let number = dialling::read_typed(&dial.number, cx);
        dial.number = number.clone().unwrap_or_else(|_| dialling::shortened(&dial.number));
        cx.note_start(id, &dial);
        cx.traces.add_alias(id, &line.call);
        let admitted = taken.and(number).and_then(|_| self.admit(&dial, cx));
        match admitted.and_then(|()| routing::plan(&dial.principal, &dial.number, cx)) {
            Ok(plan) => {
                if warms_up {
                    leg.warm_up(cx);
                }
                self.start_call(id, leg, dial, plan, cx);
            }
            Err(cause) => {
                leg.hang_up(&cause, cx);
                cx.note_end(id, &cause);
            }
        }
        Ok(())
    }
}
