//! Answering an INVITE, with reliable provisional responses where the caller has them (RFC 3262).

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use rand::RngExt;

use super::reoffer::TheirRequest;
use super::session::{Phase, Session};
use super::{ALLOW, Agent, Core, Incoming, Owner, Profile, SessionEvent, SessionId, tag_for};
use crate::sip::dialog::Dialog;
use crate::sip::transaction::{Backoff, TIMEOUT};
use crate::sip::{Headers, Request, Response, ServerId};

/// Proxies give up on an INVITE that shows no progress for three minutes (RFC 3261 13.3.1.1).
const PROGRESS_INTERVAL: Duration = Duration::from_secs(60);
const MAX_WAITING: usize = 8;

struct AwaitingPrack {
    has_sdp: bool,
    repeat: Backoff,
    gives_up_at: Instant,
}

pub struct Ringing {
    pub transaction: ServerId,
    invite: Request,
    has_offer: bool,
    may_be_reliable: bool,
    rseq: u32,
    awaiting_prack: Option<AwaitingPrack>,
    /// One reliable response is out at a time, and a 2xx may not overtake a description.
    waiting: VecDeque<Response>,
    repeat_at: Option<Instant>,
    /// A later exchange has replaced the INVITE's, whose answer the 2xx must then not repeat.
    pub is_superseded: bool,
}

impl Ringing {
    fn response(&self, status: u16) -> Response {
        let mut response = Response::to(&self.invite.headers, status).with_tag(&tag_for(self.transaction));
        if status < 300 {
            response.headers.copy_from(&self.invite.headers, "Record-Route");
        }
        response
    }

    fn must_be_reliable(&self) -> bool {
        self.invite.headers.lists("Require", "100rel")
    }

    pub fn refuse(&self, status: u16, text: &str, core: &mut Core) {
        let response =
            if status < 400 { self.response(480) } else { self.response(status).with_reason(text) };
        core.transactions.respond(core.now, self.transaction, &response);
    }

    pub fn redirect(&self, uris: &[String], core: &mut Core) {
        let mut response = self.response(302);
        response.headers.set("Contact", format!("<{}>", uris.join(">, <")));
        core.transactions.respond(core.now, self.transaction, &response);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.awaiting_prack.as_ref().map(|sent| sent.repeat.at.min(sent.gives_up_at)).or(self.repeat_at)
    }

    /// Returns whether the PRACK is overdue for good.
    pub fn repeat_or_give_up(&mut self, core: &mut Core) -> bool {
        let is_due = match &mut self.awaiting_prack {
            Some(sent) if sent.gives_up_at <= core.now => return true,
            Some(sent) => sent.repeat.is_due(core.now, Duration::MAX),
            None => self.repeat_at.is_some_and(|at| at <= core.now),
        };
        if is_due {
            self.repeat_at = Some(core.now + PROGRESS_INTERVAL);
            core.transactions.repeat_response(self.transaction);
        }
        false
    }
}

impl Agent {
    /// Takes on an INVITE, and sends 100 Trying.
    pub fn take_invite(
        &mut self,
        now: Instant,
        owner: Owner,
        incoming: Incoming,
        profile: Profile,
    ) -> SessionId {
        self.core.now = now;
        self.core.open(&incoming);
        let Incoming { request: invite, id: transaction, flow } = incoming;
        self.core.transactions.respond(now, transaction, &Response::to(&invite.headers, 100));
        let ringing = Ringing {
            transaction,
            has_offer: invite.sdp().is_some(),
            // A WebSocket loses nothing, and its clients are poor at PRACK.
            may_be_reliable: invite.headers.supports("100rel") && !flow.transport.is_websocket(),
            invite,
            rseq: self.core.random.random_range(1..1 << 20),
            awaiting_prack: None,
            waiting: VecDeque::new(),
            repeat_at: None,
            is_superseded: false,
        };
        let dialog = Dialog::incoming(&ringing.invite, &ringing.response(180), flow, profile.is_trusted);
        let peer = ringing.invite.headers.clone();
        self.add_session(|id| {
            Session::new(id, Some(owner), dialog, profile, Phase::Ringing(Box::new(ringing)), &peer)
        })
    }
}

impl Session {
    fn ringing(&self) -> Option<&Ringing> {
        if let Phase::Ringing(ringing) = &self.phase { Some(ringing) } else { None }
    }

    /// An offer may go only in a response that cannot be lost.
    pub fn may_send_early_sdp(&self) -> bool {
        self.ringing()
            .is_some_and(|ringing| ringing.has_offer || ringing.may_be_reliable || ringing.must_be_reliable())
    }

    /// The first reliable response to an INVITE with no offer has to carry one (RFC 3262 5).
    pub fn must_send_early_sdp(&self) -> bool {
        self.ringing().is_some_and(|ringing| !ringing.has_offer && ringing.must_be_reliable())
    }

    /// Sends 180, or 183 with a description.
    pub fn progress(&mut self, sdp: Option<&str>) {
        let contact = self.contact();
        let Phase::Ringing(ringing) = &mut self.phase else { return };
        let mut response = ringing
            .response(if sdp.is_some() { 183 } else { 180 })
            .with("Contact", contact)
            .with("Allow", ALLOW)
            .with_sdp(sdp);
        if sdp.is_some() && ringing.invite.headers.lists("P-Early-Media", "supported") {
            response.headers.add("P-Early-Media", "sendrecv");
        }
        if ringing.waiting.len() < MAX_WAITING {
            ringing.waiting.push_back(response);
        }
    }

    /// Sends the 2xx, with the same description as any 183.
    pub fn accept(&mut self, sdp: &str, headers: Headers) {
        if let Phase::Ringing(ringing) = &mut self.phase {
            let mut response = ringing.response(200).with_sdp(Some(sdp));
            response.headers.append(headers);
            ringing.waiting.retain(|waiting| !waiting.body.is_empty());
            ringing.waiting.push_back(response);
        }
    }

    pub(super) fn send_waiting_responses(&mut self, core: &mut Core) {
        while let Phase::Ringing(ringing) = &mut self.phase {
            let is_free = |next: &mut Response| {
                ringing.awaiting_prack.as_ref().is_none_or(|sent| next.is_success() && !sent.has_sdp)
            };
            let Some(mut response) = ringing.waiting.pop_front_if(is_free) else { return };
            if response.is_success() {
                if self.is_negotiated && (ringing.is_superseded || !ringing.has_offer) {
                    response.headers.remove("Content-Type");
                    response.body.clear();
                }
                let (transaction, invite) = (ringing.transaction, ringing.invite.clone());
                (self.phase, self.is_negotiated) = (Phase::Confirmed, true);
                return self.send_success(transaction, &invite, response, core);
            }
            let has_sdp = !response.body.is_empty();
            if ringing.must_be_reliable() || ringing.may_be_reliable && has_sdp {
                ringing.rseq += 1;
                response = response.with("Require", "100rel").with("RSeq", ringing.rseq.to_string());
                ringing.awaiting_prack = Some(AwaitingPrack {
                    has_sdp,
                    repeat: Backoff::new(core.now),
                    gives_up_at: core.now + TIMEOUT,
                });
                self.is_negotiated |= has_sdp && ringing.has_offer;
            }
            ringing.repeat_at = Some(core.now + PROGRESS_INTERVAL);
            core.transactions.respond(core.now, ringing.transaction, &response);
        }
    }

    pub(super) fn handle_prack(&mut self, incoming: Incoming, core: &mut Core) {
        let Phase::Ringing(ringing) = &mut self.phase else {
            // Our 2xx may overtake the PRACK of a 180.
            return core.respond_status(&incoming, if self.is_caller { 481 } else { 200 });
        };
        let rack = incoming
            .request
            .headers
            .get("RAck")
            .unwrap_or_default()
            .split_whitespace()
            .map(|number| number.parse().ok());
        let is_awaited = rack.take(2).eq([Some(ringing.rseq), Some(ringing.invite.headers.sequence())]);
        let Some(sent) = ringing.awaiting_prack.take_if(|_| is_awaited) else {
            return core.respond_status(&incoming, 481);
        };
        let sdp = incoming.request.sdp();
        if sent.has_sdp && !self.is_negotiated {
            self.is_negotiated = true;
            self.emit(SessionEvent::Answer(sdp), core);
        } else if sdp.is_some() && self.is_negotiated && self.their_request.is_none() {
            ringing.is_superseded = true;
            core.open(&incoming);
            self.their_request =
                Some(Box::new(TheirRequest { transaction: incoming.id, request: incoming.request }));
            return self.emit(SessionEvent::Offer(sdp), core);
        }
        core.respond_status(&incoming, 200);
    }
}
