//! Changing and refreshing a session: re-INVITE (RFC 3261 14) and UPDATE (RFC 3311).

use std::time::{Duration, Instant};

use rand::RngExt;

use super::session::{Phase, Session, retry_later};
use super::session_timer::SessionTimer;
use super::{ALLOW, Core, Ending, Errand, Incoming, Purpose, SessionEvent};
use crate::sip::transaction::{ClientId, Reply};
use crate::sip::{Method, Request, Response, ServerId};

/// A re-INVITE that has only provisional responses for this long is cancelled.
const REOFFER_PATIENCE: Duration = Duration::from_secs(20);
const REFRESH_RETRY: Duration = Duration::from_secs(3);

/// A request of the peer's that waits for the owner's description.
pub struct TheirRequest {
    pub transaction: ServerId,
    pub request: Request,
}

pub struct OurOffer {
    transaction: ClientId,
    pub cancels_at: Option<Instant>,
}

/// A 2xx needs its ACK even when the session has ended meanwhile.
pub(super) fn acknowledge(session: Option<&mut Session>, reply: &Reply<Errand>, core: &mut Core) {
    match (session, &reply.request) {
        _ if !reply.response.is_success() => {}
        (Some(session), _) => {
            session.dialog.refresh_target(&reply.response.headers);
            session.acknowledge(reply, core);
        }
        (None, Some(invite)) => {
            let mut ack = Request::new(Method::Ack, &invite.uri, Default::default());
            for name in ["Max-Forwards", "Route", "From", "To", "Call-ID"] {
                ack.headers.copy_from(&invite.headers, name);
            }
            let ack = ack.with("CSeq", format!("{} ACK", invite.headers.sequence()));
            core.transactions.acknowledge(reply.id, reply.flow.clone(), ack, &mut core.random);
        }
        (None, None) => {}
    }
}

impl Session {
    pub fn may_offer(&self) -> bool {
        matches!(self.phase, Phase::Confirmed)
            && self.unacknowledged.is_none()
            && self.their_request.is_none()
            && self.our_offer.is_none()
    }

    /// How long to wait after a 491. The two ends draw from different ranges (RFC 3261 14.1).
    pub fn glare_delay(&mut self, core: &mut Core) -> Duration {
        Duration::from_millis(10 * core.random.random_range(if self.is_caller { 210..=400 } else { 1..=200 }))
    }

    fn refresh_request(&mut self, method: Method) -> Request {
        let mut request =
            self.dialog.request(method).with("Contact", self.contact()).with("Supported", "timer, replaces");
        if let Some(timer) = &self.timer {
            request.headers.add("Session-Expires", timer.header_value());
        }
        request
    }

    /// Sends a re-INVITE.
    pub fn offer(&mut self, sdp: &str, core: &mut Core) {
        let request = self.refresh_request(Method::Invite).with("Allow", ALLOW).with_sdp(Some(sdp));
        let transaction = self.send(request, Purpose::Reoffer(self.id), core);
        self.our_offer = Some(OurOffer { transaction, cancels_at: Some(core.now + REOFFER_PATIENCE) });
    }

    pub(super) fn reoffer_moved(&mut self, transaction: ClientId) {
        if let Some(offer) = &mut self.our_offer {
            offer.transaction = transaction;
        }
    }

    pub(super) fn handle_reoffer_reply(&mut self, reply: &Reply<Errand>, core: &mut Core) {
        let response = &reply.response;
        if self.our_offer.take_if(|offer| offer.transaction == reply.id).is_none()
            || !self.note_refresh(response, core)
        {
            return;
        }
        let event = match response.status {
            ..300 => SessionEvent::Answer(response.sdp()),
            // The peer is busy with another request, which is glare by another name.
            500 if response.headers.get("Retry-After").is_some() => {
                SessionEvent::OfferRefused { status: 491, reason: response.reason.clone() }
            }
            status => SessionEvent::OfferRefused { status, reason: response.reason.clone() },
        };
        self.emit(event, core);
    }

    pub(super) fn handle_refresh_reply(&mut self, response: &Response, core: &mut Core) {
        if response.is_success() {
            self.dialog.refresh_target(&response.headers);
        }
        if self.note_refresh(response, core) && !response.is_success() {
            self.takes_update = false;
            self.emit(SessionEvent::RefreshDue, core);
        }
    }

    /// Updates the timer from the response to a re-INVITE or UPDATE. Returns whether the session lives.
    fn note_refresh(&mut self, response: &Response, core: &mut Core) -> bool {
        match (response.status, &mut self.timer) {
            _ if !matches!(self.phase, Phase::Confirmed) => return false,
            (408 | 481, _) => {
                self.fail(Ending::Gone, core);
                return false;
            }
            (..300, timer) => {
                *timer = SessionTimer::granted(core.now, &response.headers, self.profile.session_expires)
            }
            (491 | 500, Some(timer)) => _ = timer.due.get_or_insert(core.now + REFRESH_RETRY),
            // Even a refusal shows that the peer is there.
            (_, Some(timer)) if timer.due.is_none() => timer.restart(core.now),
            _ => {}
        }
        true
    }

    pub(super) fn handle_reoffer_timeout(&mut self, core: &mut Core) {
        let now = core.now;
        if let Some(offer) = &mut self.our_offer
            && offer.cancels_at.take_if(|at| *at <= now).is_some()
        {
            core.transactions.cancel(now, offer.transaction, None);
        }
        let Some(timer) = &mut self.timer else { return };
        if timer.due.take_if(|at| *at <= now).is_none() {
            return;
        }
        if !timer.we_refresh() {
            self.fail(Ending::Expired, core);
        } else if self.takes_update {
            let request = self.refresh_request(Method::Update);
            self.send(request, Purpose::Refresh(self.id), core);
        } else {
            self.emit(SessionEvent::RefreshDue, core);
        }
    }

    pub(super) fn handle_reoffer(&mut self, incoming: Incoming, core: &mut Core) {
        let request = &incoming.request;
        let (is_invite, sdp) = (request.method == Method::Invite, request.sdp());
        let is_exchange = is_invite || sdp.is_some();
        let is_too_soon = if is_invite { self.is_early() } else { !self.is_negotiated };
        let we_are_offering =
            self.our_offer.is_some() || self.unacknowledged.as_ref().is_some_and(|sent| sent.owes_answer);
        if is_exchange && (we_are_offering || is_too_soon && self.is_caller) {
            return core.respond_status(&incoming, 491);
        }
        if is_exchange && (is_too_soon || self.their_request.is_some()) {
            return retry_later(&incoming, core);
        }
        if self.owner.is_none() {
            return core.respond_status(&incoming, 481);
        }
        core.open(&incoming);
        if !is_exchange {
            self.dialog.refresh_target(&request.headers);
            return self.send_success(incoming.id, request, Response::to(&request.headers, 200), core);
        }
        if is_invite {
            // The peer has our last 2xx, though its ACK may have been lost.
            self.stop_waiting_for_ack(core);
            core.transactions.respond(core.now, incoming.id, &Response::to(&request.headers, 100));
        }
        self.their_request =
            Some(Box::new(TheirRequest { transaction: incoming.id, request: incoming.request }));
        self.emit(SessionEvent::Offer(sdp), core);
    }

    /// Sends the 2xx that [`SessionEvent::Offer`] asked for.
    pub fn grant_offer(&mut self, sdp: &str, core: &mut Core) {
        let Some(pending) = self.their_request.take() else { return };
        if let Phase::Ringing(ringing) = &mut self.phase {
            ringing.is_superseded = true;
        }
        self.dialog.refresh_target(&pending.request.headers);
        let response = Response::to(&pending.request.headers, 200).with_sdp(Some(sdp));
        self.send_success(pending.transaction, &pending.request, response, core);
    }

    pub fn refuse_offer(&mut self, status: u16, text: &str, core: &mut Core) {
        if let Some(pending) = self.their_request.take() {
            core.transactions.respond(
                core.now,
                pending.transaction,
                &Response::to(&pending.request.headers, status).with_reason(text),
            );
        }
    }
}
