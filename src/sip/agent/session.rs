//! One dialog's INVITE session: its phases, the requests it takes, and its end.

use std::time::{Duration, Instant};

use rand::RngExt;

use super::answering::Ringing;
use super::reoffer::{OurOffer, TheirRequest};
use super::requests::Queue;
use super::session_timer::SessionTimer;
use super::{ALLOW, Agent, Core, Ending, Event, Incoming, Owner, Profile, Purpose, SessionEvent, SessionId};
use crate::sip::dialog::Dialog;
use crate::sip::transaction::{ClientId, TIMEOUT};
use crate::sip::wire::quote;
use crate::sip::{Flow, Headers, Method, Request, Response, ServerId};
use crate::timers::{earliest, is_due};

/// How long a BYE waits behind the last NOTIFY or key.
const QUEUE_PATIENCE: Duration = Duration::from_secs(2);

pub(super) enum Phase {
    /// The peer's INVITE waits for our final response.
    Ringing(Box<Ringing>),
    /// Our INVITE has had a provisional response in this dialog, the last reliable one with this RSeq.
    Early {
        last_rseq: Option<u32>,
    },
    Confirmed,
    /// We owe a BYE.
    Closing {
        reason: Option<String>,
        waits_until: Option<Instant>,
    },
    /// Over, but for a transfer's last NOTIFY.
    Closed,
}

/// A 2xx of ours that waits for its ACK.
pub(super) struct Unacknowledged {
    pub transaction: ServerId,
    pub sequence: u32,
    /// The 2xx had an offer, so the ACK has the answer.
    pub owes_answer: bool,
    pub gives_up_at: Instant,
}

pub struct Session {
    pub(super) id: SessionId,
    /// `None` once the owner has let go.
    pub(super) owner: Option<Owner>,
    pub(super) dialog: Dialog,
    pub(super) profile: Profile,
    pub(super) phase: Phase,
    /// The first offer has had an answer that cannot be lost, so that others may follow.
    pub(super) is_negotiated: bool,
    pub(super) is_caller: bool,
    pub(super) takes_update: bool,
    pub(super) unacknowledged: Option<Unacknowledged>,
    pub(super) their_request: Option<Box<TheirRequest>>,
    pub(super) our_offer: Option<OurOffer>,
    pub(super) timer: Option<SessionTimer>,
    pub(super) queue: Queue,
}

/// The value of a Reason header (RFC 3326).
pub(super) fn reason_value(status: u16, text: &str) -> String {
    format!("SIP;cause={status};text={}", quote(text))
}

impl Session {
    pub(super) fn new(
        id: SessionId,
        owner: Option<Owner>,
        dialog: Dialog,
        profile: Profile,
        phase: Phase,
        peer: &Headers,
    ) -> Self {
        Self {
            id,
            owner,
            dialog,
            profile,
            is_caller: matches!(phase, Phase::Early { .. }),
            phase,
            is_negotiated: false,
            takes_update: peer.lists("Allow", "UPDATE"),
            unacknowledged: None,
            their_request: None,
            our_offer: None,
            timer: None,
            queue: Queue::default(),
        }
    }

    pub fn flow(&self) -> &Flow {
        &self.dialog.flow
    }

    pub fn is_early(&self) -> bool {
        matches!(self.phase, Phase::Ringing(_) | Phase::Early { .. })
    }

    pub(super) fn is_over(&self) -> bool {
        matches!(self.phase, Phase::Closed) && self.queue.is_done()
    }

    pub(super) fn emit(&self, event: SessionEvent, core: &mut Core) {
        core.events.extend(self.owner.map(|owner| Event::Session(owner, self.id, event)));
    }

    pub(super) fn send(&self, request: Request, purpose: Purpose, core: &mut Core) -> ClientId {
        core.send(self.dialog.flow.clone(), request, purpose, self.profile.credentials.clone())
    }

    pub(super) fn contact(&self) -> String {
        self.dialog.flow.contact("ringbridge")
    }

    /// Sends the 2xx of an INVITE or UPDATE, which also refreshes the session timer.
    pub(super) fn send_success(
        &mut self,
        transaction: ServerId,
        request: &Request,
        mut response: Response,
        core: &mut Core,
    ) {
        response.headers.add("Contact", self.contact());
        if request.method == Method::Invite {
            response = response.with("Allow", ALLOW).with("Supported", "timer, replaces");
            let owes_answer = request.sdp().is_none() && response.sdp().is_some();
            self.unacknowledged = Some(Unacknowledged {
                transaction,
                sequence: request.headers.sequence(),
                owes_answer,
                gives_up_at: core.now + TIMEOUT,
            });
        }
        if !self.is_early() {
            self.timer =
                SessionTimer::grant(core.now, &request.headers, self.profile.session_expires, &mut response);
        }
        core.transactions.respond(core.now, transaction, &response);
    }

    pub(super) fn handle_request(&mut self, incoming: Incoming, core: &mut Core) {
        let request = &incoming.request;
        if request.method == Method::Ack {
            return self.handle_ack(request, core);
        }
        let is_in_order = self.dialog.accept_sequence(request.headers.sequence());
        self.dialog.note_arrival(&incoming.flow);
        let is_ending = matches!(self.phase, Phase::Closing { .. } | Phase::Closed);
        match request.method {
            Method::Bye => {
                core.respond_status(&incoming, 200);
                self.handle_bye(core);
            }
            _ if is_ending => core.respond_status(&incoming, 481),
            // A PRACK names its own place in the order.
            Method::PRack => self.handle_prack(incoming, core),
            _ if !is_in_order => retry_later(&incoming, core),
            Method::Invite | Method::Update => self.handle_reoffer(incoming, core),
            Method::Info => self.handle_info(&incoming, core),
            Method::Refer => self.handle_refer(&incoming, core),
            Method::Options => core.respond(&incoming, Agent::capabilities(&request.headers)),
            Method::Notify => core.respond_status(&incoming, 489),
            _ => core.respond(&incoming, Response::to(&request.headers, 405).with("Allow", ALLOW)),
        }
    }

    fn handle_ack(&mut self, ack: &Request, core: &mut Core) {
        let Some(sent) = self.unacknowledged.take_if(|sent| sent.sequence == ack.headers.sequence()) else {
            return;
        };
        core.transactions.stop_repeating(sent.transaction);
        self.emit(
            if sent.owes_answer { SessionEvent::Answer(ack.sdp()) } else { SessionEvent::Acknowledged },
            core,
        );
    }

    fn handle_bye(&mut self, core: &mut Core) {
        let event = match self.phase {
            Phase::Ringing(_) => SessionEvent::Cancelled,
            Phase::Early { .. } => SessionEvent::EarlyEnded,
            _ => SessionEvent::Ended(Ending::Bye),
        };
        self.emit(event, core);
        self.hang_up(487, "Request Terminated", core);
        self.stop_waiting_for_ack(core);
        self.phase = Phase::Closed;
    }

    pub(super) fn handle_cancel(&mut self, invite: ServerId, event: SessionEvent, core: &mut Core) {
        if matches!(&self.phase, Phase::Ringing(ringing) if ringing.transaction == invite) {
            self.emit(event, core);
            self.hang_up(487, "Request Terminated", core);
        } else if self.their_request.as_ref().is_some_and(|pending| pending.transaction == invite) {
            self.emit(SessionEvent::OfferWithdrawn, core);
            self.refuse_offer(487, "Request Terminated", core);
        }
    }

    pub(super) fn stop_waiting_for_ack(&mut self, core: &mut Core) {
        if let Some(sent) = self.unacknowledged.take() {
            core.transactions.stop_repeating(sent.transaction);
        }
    }

    /// Ends the session in whatever way its phase calls for. Status 200 is an ordinary hang-up.
    pub fn hang_up(&mut self, status: u16, text: &str, core: &mut Core) {
        self.owner = None;
        self.timer = None;
        self.refuse_offer(487, "Request Terminated", core);
        match &self.phase {
            Phase::Ringing(ringing) => {
                ringing.refuse(status, text, core);
                self.phase = Phase::Closed;
            }
            Phase::Confirmed => {
                let reason = (status != 200).then(|| reason_value(status, text));
                self.phase = Phase::Closing { reason, waits_until: Some(core.now + QUEUE_PATIENCE) };
            }
            // An early dialog of ours ends with its INVITE, or gets a BYE when its 2xx comes.
            Phase::Early { .. } | Phase::Closing { .. } | Phase::Closed => {}
        }
    }

    pub fn redirect(&mut self, uris: &[String], core: &mut Core) {
        if let Phase::Ringing(ringing) = &self.phase {
            ringing.redirect(uris, core);
            self.phase = Phase::Closed;
        }
        self.hang_up(480, "", core);
    }

    pub(super) fn fail(&mut self, ending: Ending, core: &mut Core) {
        self.emit(SessionEvent::Ended(ending), core);
        let text = match ending {
            Ending::NoAck => "No Acknowledgement",
            Ending::Expired => "Session Expired",
            Ending::Bye | Ending::Gone => "No Response",
        };
        self.hang_up(if self.is_early() { 504 } else { 408 }, text, core);
    }

    /// Sends whatever was waiting for something that has now happened.
    pub(super) fn advance(&mut self, core: &mut Core) {
        self.send_waiting_responses(core);
        self.send_next_queued(core);
        // RFC 3261 15: no BYE before our 2xx is acknowledged or given up.
        if let Phase::Closing { reason, waits_until } = &mut self.phase
            && self.unacknowledged.is_none()
            && (waits_until.is_none() || self.queue.is_empty())
        {
            let mut bye = self.dialog.request(Method::Bye);
            if let Some(reason) = reason.take() {
                bye.headers.add("Reason", reason);
            }
            self.send(bye, Purpose::Courtesy(self.id), core);
            self.phase = Phase::Closed;
        }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        let phase = match &self.phase {
            Phase::Ringing(ringing) => ringing.deadline(),
            Phase::Closing { waits_until, .. } => *waits_until,
            _ => None,
        };
        let ack = self.unacknowledged.as_ref().map(|sent| sent.gives_up_at);
        earliest([
            phase,
            ack,
            self.our_offer.as_ref().and_then(|offer| offer.cancels_at),
            self.timer.as_ref().and_then(|timer| timer.due),
        ])
    }

    pub(super) fn handle_timeout(&mut self, core: &mut Core) {
        let now = core.now;
        if let Phase::Closing { waits_until, .. } = &mut self.phase {
            waits_until.take_if(|at| *at <= now);
        }
        if let Phase::Ringing(ringing) = &mut self.phase
            && ringing.repeat_or_give_up(core)
        {
            self.fail(Ending::NoAck, core);
        }
        if is_due(self.unacknowledged.as_ref().map(|sent| sent.gives_up_at), now) {
            self.stop_waiting_for_ack(core);
            self.fail(Ending::NoAck, core);
        }
        self.handle_reoffer_timeout(core);
    }
}

/// RFC 3261 14.2.
pub(super) fn retry_later(incoming: &Incoming, core: &mut Core) {
    let seconds = core.random.random_range(1..=3);
    core.respond(
        incoming,
        Response::to(&incoming.request.headers, 500).with("Retry-After", seconds.to_string()),
    );
}
