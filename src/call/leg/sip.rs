//! The mapping between SIP and the words of a call: [`SipLine::say`] one way, [`Leg::hear_sip`] the other.
//! `docs/sip-and-jsep.md` has it as a table.

use std::time::Duration;

use super::{Fork, Leg, LegId, Line, Signal, TransferTo, Word};
use crate::call::cause::Cause;
use crate::call::dialling::passed_headers;
use crate::call::services::Context;
use crate::jsep::{JsepError, SdpType};
use crate::media::Key;
use crate::sdp::{Direction, Sdp};
use crate::sip::agent::{DialogId, Ending, Final, Session, SessionEvent, SessionId};
use crate::sip::wire::parameter;
use crate::sip::{Flow, NameAddr, Uri};

#[derive(Clone)]
pub struct SipLine {
    leg: LegId,
    /// `None` until a callee's fork has answered.
    session: Option<SessionId>,
    /// The descriptions seen in each early dialog. A 200 that repeats one says nothing new.
    early_sdps: Vec<(u64, Sdp)>,
}

impl SipLine {
    pub fn new(leg: LegId, session: Option<SessionId>) -> Self {
        Self { leg, session, early_sdps: Vec::new() }
    }

    /// From the call to SIP.
    pub fn say(&self, word: Word, cx: &mut Context) {
        if let Word::Hangup(cause) = word {
            cx.services.agent.stop_calling(cx.now, self.leg.0, cause.status(), cause.reason());
        }
        let Some(id) = self.session else { return };
        cx.with_session(id, |session, core| match word {
            Word::Offer(sdp) => session.offer(sdp, core),
            Word::Ringing => session.progress(None),
            Word::ProvisionalAnswer { sdp, .. } => session.progress(Some(sdp)),
            Word::Accept { sdp, headers } => session.accept(sdp, headers),
            Word::Answer(sdp) => session.grant_offer(sdp, core),
            // 408 and 481 would end the dialog (RFC 3261 14.1), and a refused change must not.
            Word::Rollback(cause) if matches!(cause.failure_status(), 488 | 491 | 403 | 606) => {
                session.refuse_offer(cause.failure_status(), cause.reason(), core)
            }
            Word::Rollback(cause) => session.refuse_offer(488, cause.reason(), core),
            Word::Hangup(Cause::Redirected(uris)) if session.is_early() => session.redirect(uris, core),
            Word::Hangup(cause) if session.is_early() => {
                session.hang_up(final_status(cause), cause.reason(), core)
            }
            Word::Hangup(cause) => session.hang_up(cause.status(), cause.reason(), core),
            Word::Key(key) => session.send_key(key.symbol(), key.duration_ms),
            Word::KeyFrame => session.ask_for_key_frame(),
            Word::TransferStatus(status, reason) => session.report_transfer(status, reason),
        });
    }

    fn asks(&self, question: impl Fn(&Session) -> bool, cx: &Context) -> bool {
        self.session.and_then(|id| cx.agent.session(id)).is_some_and(question)
    }

    pub fn may_offer(&self, cx: &Context) -> bool {
        self.asks(Session::may_offer, cx)
    }

    /// SIP has no provisional answers: the description in a 183 is the answer. `None` if none may be sent.
    pub fn early_sdp_type(&self, cx: &Context) -> Option<SdpType> {
        self.asks(Session::may_send_early_sdp, cx).then_some(SdpType::Answer)
    }

    pub fn must_send_early_sdp(&self, cx: &Context) -> bool {
        self.asks(Session::must_send_early_sdp, cx)
    }

    pub fn is_on(&self, flow: &Flow, cx: &Context) -> bool {
        self.asks(|session| session.flow().is_same_connection(flow), cx)
    }

    pub fn glare_delay(&self, cx: &mut Context) -> Duration {
        self.session.and_then(|id| cx.with_session(id, Session::glare_delay)).unwrap_or_default()
    }

    /// A caller's one fork is 0; a callee's forks are numbered as their sessions.
    pub fn in_fork(&self, fork: u64) -> Self {
        Self::new(self.leg, if fork == 0 { self.session } else { Some(SessionId(fork)) })
    }

    pub fn choose(&mut self, fork: u64, cx: &mut Context) {
        if let Some(previous) = self.session.replace(SessionId(fork)) {
            hang_up_fork(previous, &Cause::AnsweredElsewhere, cx);
        }
    }

    pub fn stop_calling(&mut self, cause: &Cause, cx: &mut Context) {
        cx.services.agent.stop_calling(cx.now, self.leg.0, cause.status(), cause.reason());
        self.early_sdps = Vec::new();
    }

    pub fn forget_fork(&mut self, fork: u64) {
        self.early_sdps.retain(|(known, _)| *known != fork);
    }

    /// Notes a description, and says whether it is new in its dialog.
    fn is_news(&mut self, fork: u64, sdp: &Sdp, is_offer: bool) -> bool {
        let is_new = !self.early_sdps.iter().any(|(known, seen)| *known == fork && seen == sdp);
        if is_new {
            // The answer stays first, beside the latest offer made by UPDATE.
            let mut is_first = is_offer;
            self.early_sdps.retain(|(known, _)| *known != fork || std::mem::take(&mut is_first));
            self.early_sdps.push((fork, sdp.clone()));
        }
        is_new
    }
}

fn hang_up_fork(id: SessionId, cause: &Cause, cx: &mut Context) {
    cx.with_session(id, |session, core| session.hang_up(cause.status(), cause.reason(), core));
}

/// A 503 from downstream would tell the caller to avoid this gateway (RFC 3261 16.7).
fn final_status(cause: &Cause) -> u16 {
    if matches!(cause, Cause::Refused { status: 503, .. }) { 500 } else { cause.failure_status() }
}

fn parse(sdp: Option<&str>) -> Result<Sdp, JsepError> {
    Ok(Sdp::parse(sdp.ok_or(JsepError::Unacceptable("the answer has no description"))?)?)
}

impl Leg {
    /// The description that a SIP caller has had in a 183, which its 200 must repeat (RFC 3261 13.2.1).
    pub(super) fn standing_answer(&self) -> Option<&String> {
        self.early_sdp.as_ref().filter(|_| matches!(self.line, Line::Sip(_)))
    }
}

/// From SIP to the call.
impl Leg {
    pub fn hear_failure(failure: Final) -> Signal {
        let response = &failure.response;
        match response.status {
            408 if failure.is_local => Signal::Hangup(Cause::NoResponse),
            _ if failure.is_local => Signal::Hangup(Cause::Unreachable),
            300..=302 => {
                let mut contacts: Vec<_> =
                    response.headers.list("Contact").take(16).filter_map(NameAddr::parse).collect();
                let quality = |contact: &NameAddr| {
                    contact.parameter("q").and_then(|q| q.parse().ok()).unwrap_or(1.0f32)
                };
                contacts.sort_by(|a, b| quality(b).total_cmp(&quality(a)));
                Signal::Redirect(contacts.into_iter().map(|contact| contact.uri).collect())
            }
            status => Signal::Hangup(Cause::refused(status, &response.reason)),
        }
    }

    pub fn hear_sip(&mut self, id: SessionId, event: SessionEvent, cx: &mut Context) -> Signal {
        let Line::Sip(line) = &self.line else { return Signal::Changed };
        let fork = if line.session == Some(id) { self.forks[0].id } else { id.0 };
        match event {
            SessionEvent::Progress { status, sdp, early_media } => {
                self.hear_progress(fork, status, sdp.as_deref(), early_media, cx)
            }
            SessionEvent::Accepted { sdp, headers } => match self.take_callee_sdp(fork, sdp.as_deref(), cx) {
                Ok(_) if self.codec_of(fork).is_some() => {
                    Signal::Accept { fork, headers: passed_headers(headers.iter(), &cx.config) }
                }
                outcome => {
                    let cause =
                        outcome.err().unwrap_or(JsepError::Unacceptable("the 200 has no description")).into();
                    hang_up_fork(id, &cause, cx);
                    self.end_fork(fork, cx);
                    if self.is_answered { Signal::Changed } else { Signal::Hangup(cause) }
                }
            },
            SessionEvent::EarlyEnded => {
                self.end_fork(fork, cx);
                Signal::ForkEnded(fork)
            }
            SessionEvent::Cancelled => Signal::Hangup(Cause::Cancelled),
            SessionEvent::AnsweredElsewhere => Signal::Hangup(Cause::AnsweredElsewhere),
            SessionEvent::Acknowledged => Signal::Changed,
            SessionEvent::Offer(None) => Signal::OfferRequest,
            SessionEvent::Offer(Some(sdp)) => self.hear_offer(fork, &sdp, cx),
            SessionEvent::Answer(sdp) => {
                match parse(sdp.as_deref()).and_then(|sdp| self.take_answer(&sdp, cx)) {
                    Ok(signal) => signal,
                    Err(error) if self.codec().is_none() => Signal::Hangup(error.into()),
                    Err(error) => self.take_refusal(error.into(), cx),
                }
            }
            SessionEvent::OfferRefused { status, reason } => {
                self.take_refusal(Cause::refused(status, &reason), cx)
            }
            SessionEvent::OfferWithdrawn => {
                // A request for an offer leaves nothing to roll back.
                let _ = self.session_mut().rollback();
                Signal::Changed
            }
            SessionEvent::RefreshDue => {
                self.needs_refresh = true;
                Signal::Changed
            }
            SessionEvent::Key { symbol, duration_ms } => Signal::Keys(
                Key::new(symbol, duration_ms.unwrap_or(Key::DEFAULT_DURATION_MS)).into_iter().collect(),
            ),
            SessionEvent::KeyFrameRequest => {
                self.want_key_frame(cx);
                Signal::Changed
            }
            SessionEvent::Refer(uri) => {
                Signal::Transfer(replaced_leg(&uri, cx).map_or(TransferTo::Uri(uri), TransferTo::Replacing))
            }
            SessionEvent::Ended(Ending::Bye) => Signal::Hangup(Cause::Hangup),
            SessionEvent::Ended(Ending::NoAck) => Signal::Hangup(Cause::NoAck),
            SessionEvent::Ended(Ending::Expired) => Signal::Hangup(Cause::SessionExpired),
            SessionEvent::Ended(Ending::Gone) => Signal::Hangup(Cause::NoResponse),
        }
    }

    /// Goes by the body, not the code.
    fn hear_progress(
        &mut self,
        fork: u64,
        status: u16,
        sdp: Option<&str>,
        early_media: Option<String>,
        cx: &mut Context,
    ) -> Signal {
        let index = self.ensure_fork(fork);
        let had_media = self.has_early_media(fork);
        // P-Early-Media (RFC 5009) is written from the callee's side.
        if let Some(allowed) = early_media.as_deref().and_then(Direction::from_name) {
            self.forks[index].early_gate = allowed.reversed();
            self.update_media(index, cx);
        }
        // An early description that we cannot use costs only the early media.
        let is_new = self.take_callee_sdp(fork, sdp, cx).unwrap_or(false);
        let has_media = self.has_early_media(fork);
        Signal::Progress {
            fork,
            is_ringing: status == 180 || !has_media,
            has_new_media: has_media && (is_new || !had_media),
        }
    }

    /// A new dialog starts from our offer, which fork 0 keeps.
    fn ensure_fork(&mut self, fork: u64) -> usize {
        self.fork_index(fork).unwrap_or_else(|| {
            let session = self.forks[self.fork_index(0).unwrap_or(0)].session.clone();
            self.forks.push(Fork { id: fork, session, early_gate: Direction::SENDRECV, revision: 0 });
            self.forks.len() - 1
        })
    }

    /// Applies the answer in an 18x or 200, and says whether it was new. RFC 3261 has a dialog's
    /// first answer stand, but carriers do move their media with a second, so the latest wins.
    fn take_callee_sdp(&mut self, fork: u64, sdp: Option<&str>, cx: &mut Context) -> Result<bool, JsepError> {
        let index = self.ensure_fork(fork);
        let Some(sdp) = sdp.map(Sdp::parse).transpose()? else { return Ok(false) };
        let (Some(offer), Line::Sip(line)) = (self.fork_index(0), &mut self.line) else { return Ok(false) };
        let mut session = self.forks[offer].session.clone();
        session.set_remote(SdpType::Answer, &sdp)?;
        if !line.is_news(fork, &sdp, false) {
            return Ok(false);
        }
        let fork = &mut self.forks[index];
        session.succeed(&fork.session);
        (fork.session, fork.revision) = (session, fork.revision + 1);
        self.update_media(index, cx);
        Ok(true)
    }

    fn hear_offer(&mut self, fork: u64, sdp: &str, cx: &mut Context) -> Signal {
        let (Some(index), Line::Sip(line)) = (self.fork_index(fork), &self.line) else {
            return Signal::Changed;
        };
        let line = line.in_fork(fork);
        let is_established = self.is_answered && index == 0;
        let outcome = parse(Some(sdp)).and_then(|sdp| {
            self.take_change(index, &sdp)?;
            if is_established { Ok(Signal::Changed) } else { self.answer_early_offer(index, &sdp, &line, cx) }
        });
        outcome.unwrap_or_else(|error| {
            line.say(Word::Rollback(&error.into()), cx);
            Signal::Changed
        })
    }

    /// Before the answer there is no other leg to ask.
    fn answer_early_offer(
        &mut self,
        index: usize,
        sdp: &Sdp,
        dialog: &SipLine,
        cx: &mut Context,
    ) -> Result<Signal, JsepError> {
        let fork = self.forks[index].id;
        let had_media = self.has_early_media(fork);
        let session = &mut self.forks[index].session;
        let offered = session.offered();
        let answer = session.answer(SdpType::Answer, &self.told, None, &mut cx.random)?;
        match (&mut self.line, offered) {
            (_, Some(offered)) if fork == 0 => self.wish = offered,
            (Line::Sip(line), _) => _ = line.is_news(fork, sdp, true),
            _ => {}
        }
        self.update_media(index, cx);
        dialog.say(Word::Answer(&answer.to_string()), cx);
        Ok(Signal::Progress {
            fork,
            is_ringing: false,
            has_new_media: !had_media && self.has_early_media(fork),
        })
    }
}

/// The leg that the value of a Replaces header names (RFC 3891).
pub fn leg_named_by(replaces: &str, cx: &Context) -> Option<LegId> {
    let call_id = replaces.split(';').next()?.trim();
    let tag = |name| parameter(replaces, ';', name).map(str::to_owned);
    let dialog =
        DialogId { call_id: call_id.to_owned(), local_tag: tag("to-tag")?, remote_tag: tag("from-tag")? };
    cx.agent.owner_of(&dialog).map(crate::media::EndpointId)
}

fn replaced_leg(refer_to: &Uri, cx: &Context) -> Option<LegId> {
    leg_named_by(&refer_to.header("Replaces")?, cx)
}
