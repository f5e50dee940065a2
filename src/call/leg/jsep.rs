//! The mapping between the JSEP socket and the words of a call.

use super::{Leg, LegId, Line, Signal, TransferTo, Word};
use crate::call::cause::Cause;
use crate::call::dialling::passed_headers;
use crate::call::logins::LoginId;
use crate::call::services::Context;
use crate::jsep::message::{self, ErrorCode, FromBrowser, FromGateway, Refusal};
use crate::jsep::{JsepError, SdpType, Side, State};
use crate::media::Key;
use crate::sdp::{Direction, Sdp};
use crate::sip::Headers;

const MAX_DIGITS: usize = 64;

#[derive(Clone)]
pub struct JsepLine {
    pub login: LoginId,
    pub leg: LegId,
    pub call: String,
}

impl JsepLine {
    /// From the call to the browser.
    pub fn say(&self, word: Word, cx: &mut Context) {
        let call = self.call.as_str();
        // A browser that has ended the call itself is told nothing more of it.
        let is_known = cx.logins.get(self.login).is_some_and(|login| login.calls.contains_key(call));
        let message = match word {
            Word::TransferStatus(status, reason) => FromGateway::Transfer { call, status, reason },
            _ if !is_known => return,
            // Browsers take RTCP feedback.
            Word::KeyFrame => return,
            Word::Offer(sdp) => FromGateway::Offer { call, sdp, caller: None },
            Word::Ringing => FromGateway::Ringing { call },
            Word::ProvisionalAnswer { sdp, is_warmup } => {
                FromGateway::Pranswer { call, sdp, warmup: is_warmup }
            }
            Word::Accept { sdp, headers } => {
                FromGateway::Answer { call, sdp, headers: Self::headers(&headers) }
            }
            Word::Answer(sdp) => FromGateway::Answer { call, sdp, headers: message::Headers::new() },
            Word::Rollback(cause) => self.rollback(cause),
            Word::Hangup(cause) => {
                cx.services.logins.end_call(cx.now, self.login, call);
                FromGateway::Hangup {
                    call,
                    status: cause.status(),
                    reason: cause.reason(),
                    cause: cause.label(),
                }
            }
            Word::Key(key) => FromGateway::Dtmf { call, digits: key.symbol(), duration: key.duration_ms },
        };
        cx.tell(self.login, cx.call_of_leg.get(&self.leg).copied(), &message);
    }

    pub fn is_connected(&self, cx: &Context) -> bool {
        cx.logins.get(self.login).is_some_and(|login| login.socket.is_some())
    }

    /// Ends a call that was never answered.
    pub fn abandon(&self, cause: &Cause, cx: &mut Context) {
        self.say(Word::Rollback(cause), cx);
        cx.services.logins.end_call(cx.now, self.login, &self.call);
    }

    pub fn rollback<'a>(&'a self, cause: &'a Cause) -> FromGateway<'a> {
        FromGateway::Rollback {
            call: &self.call,
            status: cause.failure_status(),
            reason: cause.reason(),
            cause: cause.label(),
        }
    }

    pub fn headers(headers: &Headers) -> message::Headers {
        let mut joined = message::Headers::new();
        for (name, value) in headers.iter() {
            joined
                .entry(name.to_owned())
                .and_modify(|earlier| *earlier += &format!(", {value}"))
                .or_insert_with(|| value.to_owned());
        }
        joined
    }

    pub fn passed(headers: Option<&message::Headers>, cx: &Context) -> Headers {
        passed_headers(
            headers.into_iter().flatten().map(|(name, value)| (name.as_str(), value.as_str())),
            &cx.config,
        )
    }
}

fn refusal(status: Option<u16>, reason: Option<String>, usual: u16) -> Cause {
    Cause::refused(
        status.filter(|status| (400..700).contains(status)).unwrap_or(usual),
        &reason.unwrap_or_default(),
    )
}

/// From the browser to the call.
impl Leg {
    pub fn hear_browser(&mut self, message: FromBrowser, cx: &mut Context) -> Result<Signal, Refusal> {
        let Line::Jsep(line) = self.line.clone() else { return Ok(Signal::Changed) };
        let offerer = self.session().state().offerer();
        let is_being_called = !self.is_answered && offerer == Some(Side::Local);
        let parse = |sdp: &str| Sdp::parse(sdp).map_err(JsepError::from);
        Ok(match message {
            FromBrowser::Offer { .. } if self.is_answered && offerer == Some(Side::Local) => {
                // Glare. The gateway's offer stands, as it may already have cost the other leg a transaction.
                line.say(Word::Rollback(&Cause::Glare), cx);
                Signal::Changed
            }
            FromBrowser::Offer { sdp, .. } if self.is_answered => {
                match self.take_change(0, &parse(&sdp)?) {
                    Err(error @ JsepError::Unacceptable(_)) if offerer.is_none() => {
                        line.say(Word::Rollback(&error.into()), cx)
                    }
                    outcome => outcome?,
                }
                Signal::Changed
            }
            FromBrowser::Offer { sdp, .. } => {
                self.take_offer(&parse(&sdp)?)?;
                Signal::Changed
            }
            FromBrowser::Ringing if is_being_called => {
                Signal::Progress { fork: 0, is_ringing: true, has_new_media: false }
            }
            FromBrowser::Ringing => {
                return Err(Refusal::new(
                    ErrorCode::WrongState,
                    "ringing is only for a call that the browser has yet to answer",
                ));
            }
            FromBrowser::Pranswer { sdp, warmup } => {
                self.session_mut().set_remote(SdpType::Pranswer, &parse(&sdp)?)?;
                let is_warmup = warmup.unwrap_or(false);
                self.forks[0].early_gate = if is_warmup { Direction::INACTIVE } else { Direction::SENDRECV };
                self.update_media(0, cx);
                Signal::Progress { fork: 0, is_ringing: false, has_new_media: !is_warmup }
            }
            FromBrowser::Answer { sdp, .. } if self.is_answered => self.take_answer(&parse(&sdp)?, cx)?,
            FromBrowser::Answer { sdp, headers } => {
                self.session_mut().set_remote(SdpType::Answer, &parse(&sdp)?)?;
                Signal::Accept { fork: 0, headers: JsepLine::passed(headers.as_ref(), cx) }
            }
            FromBrowser::Rollback { .. } if offerer.is_none() => {
                return Err(JsepError::WrongState { state: State::Stable, kind: SdpType::Rollback }.into());
            }
            FromBrowser::Rollback { status, reason } if self.is_answered && offerer == Some(Side::Local) => {
                self.take_refusal(refusal(status, reason, 488), cx)
            }
            FromBrowser::Rollback { .. } if self.is_answered => {
                self.session_mut().rollback()?;
                Signal::Changed
            }
            FromBrowser::Rollback { status, reason } | FromBrowser::Hangup { status, reason } => {
                cx.services.logins.end_call(cx.now, line.login, &line.call);
                Signal::Hangup(match (self.is_answered, is_being_called) {
                    (true, _) => Cause::Hangup,
                    (false, true) => refusal(status, reason, 603),
                    (false, false) => Cause::Cancelled,
                })
            }
            FromBrowser::Dtmf { digits, duration } => {
                let keys: Option<Vec<Key>> = digits
                    .chars()
                    .map(|symbol| Key::new(symbol, duration.unwrap_or(Key::DEFAULT_DURATION_MS)))
                    .collect();
                let keys = keys.filter(|keys| (1..=MAX_DIGITS).contains(&keys.len()));
                Signal::Keys(keys.ok_or_else(|| {
                    Refusal::new(
                        ErrorCode::BadMessage,
                        format!("`digits` must be 1 to {MAX_DIGITS} of 0-9 * # A-D"),
                    )
                })?)
            }
            FromBrowser::Transfer { .. } if !self.is_answered => {
                return Err(Refusal::new(ErrorCode::WrongState, "only an answered call can be transferred"));
            }
            FromBrowser::Transfer { to: Some(to), replaces: None } => Signal::Transfer(TransferTo::Typed(to)),
            FromBrowser::Transfer { to: None, replaces: Some(other) } => {
                let leg = cx.logins.get(line.login).and_then(|login| login.calls.get(&other));
                Signal::Transfer(TransferTo::Replacing(
                    *leg.ok_or(Refusal::new(
                        ErrorCode::UnknownCall,
                        "`replaces` names no call of this login",
                    ))?,
                ))
            }
            FromBrowser::Transfer { .. } => {
                return Err(Refusal::new(ErrorCode::BadMessage, "a transfer has either `to` or `replaces`"));
            }
            FromBrowser::Candidate | FromBrowser::Hello(_) | FromBrowser::Ping => Signal::Changed,
        })
    }
}
