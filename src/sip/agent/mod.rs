//! The user agent: INVITE sessions over dialogs and transactions.
//!
//! It keeps SIP's own promises, so that its owner can drop a call at any moment: what is left to
//! cancel, acknowledge or hang up is seen to here.

mod answering;
mod calling;
mod event;
mod reoffer;
mod requests;
mod screen;
mod session;
mod session_timer;

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

pub use self::calling::Invitation;
use self::calling::Invite;
pub use self::event::*;
pub use self::session::Session;
pub use super::dialog::DialogId;
use super::digest::Credentials;
use super::transaction::{ClientId, Outcome, Reply, Transactions};
use super::wire::{Malformed, Message};
use super::{Flow, Headers, Method, Request, Response, ServerId};
use crate::random::Random;
use crate::table;
use crate::timers::{Timers, earliest};

const ALLOW: &str = "INVITE, ACK, CANCEL, BYE, OPTIONS, PRACK, UPDATE, INFO, REFER, NOTIFY, REGISTER";
const EXTENSIONS: [&str; 6] = ["100rel", "timer", "replaces", "199", "norefersub", "path"];
/// Enough for a proxy's challenge, a server's, and one renewed nonce.
const MAX_CHALLENGES: u8 = 3;

/// How to treat the peer of an INVITE.
#[derive(Clone, Debug, Default)]
pub struct Profile {
    /// It may send us on to other hosts.
    pub is_trusted: bool,
    pub is_behind_nat: bool,
    pub credentials: Option<Arc<Credentials>>,
    /// The session timer that we ask for.
    pub session_expires: Option<Duration>,
}

/// A request outside any dialog, which the owner must answer.
pub struct Incoming {
    pub request: Request,
    pub id: ServerId,
    pub flow: Flow,
}

/// What a request of ours is for.
#[derive(Clone, Copy)]
enum Purpose {
    Invite(Owner),
    Lone(Owner),
    Reoffer(SessionId),
    Refresh(SessionId),
    Queued(SessionId),
    /// PRACK and BYE, whose outcomes change nothing.
    Courtesy(SessionId),
}

#[derive(Clone)]
struct Errand {
    purpose: Purpose,
    credentials: Option<Arc<Credentials>>,
    challenges: u8,
}

/// What a session needs from its agent.
pub struct Core {
    now: Instant,
    transactions: Transactions<Errand>,
    events: VecDeque<Event>,
    random: Random,
}

impl Core {
    fn send(
        &mut self,
        flow: Flow,
        request: Request,
        purpose: Purpose,
        credentials: Option<Arc<Credentials>>,
    ) -> ClientId {
        self.transactions.send(
            self.now,
            flow,
            request,
            Errand { purpose, credentials, challenges: 0 },
            &mut self.random,
        )
    }

    fn open(&mut self, incoming: &Incoming) {
        self.transactions.open_server(
            incoming.id,
            incoming.request.method,
            incoming.flow.for_responses(&incoming.request.headers),
        );
    }

    /// Answers in a transaction, so that a retransmission gets the same answer.
    fn respond(&mut self, incoming: &Incoming, response: Response) {
        self.open(incoming);
        self.transactions.respond(self.now, incoming.id, &response.with_tag(&tag_for(incoming.id)));
    }

    fn respond_status(&mut self, incoming: &Incoming, status: u16) {
        self.respond(incoming, Response::to(&incoming.request.headers, status));
    }
}

/// The same request always gets the same tag, with no state kept (RFC 3261 8.2.7).
fn tag_for(id: ServerId) -> String {
    format!("{:016x}", id.0)
}

pub struct Agent {
    core: Core,
    invites: FxHashMap<Owner, Invite>,
    /// The Call-IDs of our INVITEs that still wait for an answer, with the user that each is for.
    calling: HashMap<String, String>,
    sessions: FxHashMap<SessionId, Box<Session>>,
    by_dialog: HashMap<DialogId, SessionId>,
    /// Requests that the owner is still deciding on, and whether each has been cancelled.
    held: HashMap<ServerId, bool>,
    timers: Timers<SessionId>,
    next_session: u64,
}

impl Agent {
    pub fn new(now: Instant, mut random: Random) -> Self {
        Self {
            core: Core { now, transactions: Transactions::new(&mut random), events: VecDeque::new(), random },
            invites: FxHashMap::default(),
            calling: HashMap::new(),
            sessions: FxHashMap::default(),
            by_dialog: HashMap::new(),
            held: HashMap::new(),
            timers: Timers::default(),
            next_session: 0,
        }
    }

    /// Whether nothing at all is left of any call.
    #[cfg(any(test, fuzzing))]
    pub fn is_idle(&self) -> bool {
        let tables = [self.invites.len(), self.calling.len(), self.sessions.len(), self.by_dialog.len()];
        self.core.transactions.is_idle() && tables == [0; 4]
    }

    /// Whether every BYE and CANCEL has been sent and has had a response.
    pub fn has_said_goodbye(&self) -> bool {
        self.sessions.values().all(|session| session.is_early()) && !self.core.transactions.has_unanswered()
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.core.events.pop_front()
    }

    pub fn poll_transmit(&mut self) -> Option<(Flow, Vec<u8>)> {
        self.core.transactions.outbox.pop_front()
    }

    pub fn session(&self, id: SessionId) -> Option<&Session> {
        self.sessions.get(&id).map(Box::as_ref)
    }

    /// For Replaces.
    pub fn owner_of(&self, dialog: &DialogId) -> Option<Owner> {
        self.session(*self.by_dialog.get(dialog)?)?.owner
    }

    /// Acts on a session, if it is still there.
    pub fn with_session<T>(
        &mut self,
        now: Instant,
        id: SessionId,
        step: impl FnOnce(&mut Session, &mut Core) -> T,
    ) -> Option<T> {
        self.core.now = now;
        let session = self.sessions.get_mut(&id)?;
        let outcome = step(session, &mut self.core);
        session.advance(&mut self.core);
        self.timers.set(id, session.deadline());
        if session.is_over() {
            self.remove_session(id);
        }
        Some(outcome)
    }

    fn add_session(&mut self, make: impl FnOnce(SessionId) -> Session) -> SessionId {
        self.next_session += 1;
        let id = SessionId(self.next_session);
        let session = Box::new(make(id));
        self.by_dialog.insert(session.dialog.id.clone(), id);
        self.sessions.insert(id, session);
        id
    }

    fn remove_session(&mut self, id: SessionId) {
        self.timers.set(id, None);
        if let Some(session) = table::remove(&mut self.sessions, &id) {
            table::remove(&mut self.by_dialog, &session.dialog.id);
        }
    }

    /// Deals with all that it can, and returns a request that needs the owner's decision.
    pub fn handle_message(
        &mut self,
        now: Instant,
        flow: Flow,
        bytes: &[u8],
    ) -> Result<Option<Incoming>, &'static str> {
        self.core.now = now;
        match Message::parse(bytes) {
            Ok(Message::Request(request)) => Ok(self.handle_request(flow, request)),
            Ok(Message::Response(response)) => {
                let outcome = self.core.transactions.handle_response(now, response);
                outcome.into_iter().for_each(|outcome| self.handle_outcome(outcome));
                Ok(None)
            }
            Err(Malformed { status, cause, request_headers }) => {
                if let Some(mut headers) = request_headers {
                    headers.stamp_source(flow.remote);
                    let id = self.core.transactions.server_id(&headers, Method::Invite);
                    self.send_stateless(id, &flow, Response::to(&headers, status).with_reason(cause));
                }
                Err(cause)
            }
        }
    }

    fn handle_request(&mut self, flow: Flow, mut request: Request) -> Option<Incoming> {
        let (now, method) = (self.core.now, request.method);
        let id = self
            .core
            .transactions
            .server_id(&request.headers, if method == Method::Ack { Method::Invite } else { method });
        if self.core.transactions.absorb(now, id, method) {
            return None;
        }
        request.headers.stamp_source(flow.remote);
        let incoming = Incoming { request, id, flow };
        let headers = &incoming.request.headers;
        if method == Method::Cancel {
            self.handle_cancel(&incoming);
        } else if let Some(refusal) = screen::refusal(&incoming.request) {
            self.respond_statelessly(&incoming, refusal);
        } else if let Some(&session) = self.by_dialog.get(&DialogId::of_request(headers)) {
            self.with_session(now, session, |session, core| session.handle_request(incoming, core));
        } else if method == Method::Ack {
            // For a response that was sent with no state kept.
        } else if !headers.tag("To").is_empty() && method != Method::Register
            || !screen::may_stand_alone(method)
        {
            self.respond_statelessly(&incoming, Response::to(headers, 481));
        } else if self.core.transactions.is_full() {
            self.respond_statelessly(&incoming, Response::to(headers, 503).with("Retry-After", "10"));
        } else {
            return Some(incoming);
        }
        None
    }

    fn handle_cancel(&mut self, incoming: &Incoming) {
        let headers = &incoming.request.headers;
        let invite = self.core.transactions.server_id(headers, Method::Invite);
        if !self.core.transactions.has_server(invite) {
            return self.respond_statelessly(incoming, Response::to(headers, 481));
        }
        let response = Response::to(headers, 200).with_tag(&tag_for(invite));
        let dialog = DialogId::of_request(&response.headers);
        self.core.respond(incoming, response);
        self.held.entry(invite).and_modify(|is_cancelled| *is_cancelled = true);
        if let Some(&session) = self.by_dialog.get(&dialog) {
            let is_success = |reason| super::wire::parameter(reason, ';', "cause") == Some("200");
            let event = if headers.list("Reason").any(is_success) {
                SessionEvent::AnsweredElsewhere
            } else {
                SessionEvent::Cancelled
            };
            self.with_session(self.core.now, session, |session, core| {
                session.handle_cancel(invite, event, core)
            });
        }
    }

    /// Answers and keeps nothing, which is all that a stranger gets.
    pub fn respond_statelessly(&mut self, incoming: &Incoming, response: Response) {
        self.send_stateless(incoming.id, &incoming.flow, response);
    }

    fn send_stateless(&mut self, id: ServerId, flow: &Flow, response: Response) {
        let flow = flow.for_responses(&response.headers);
        self.core.transactions.outbox.push_back((flow, response.with_tag(&tag_for(id)).to_bytes()));
    }

    /// Absorbs a request's retransmissions until it is responded to or taken.
    pub fn hold(&mut self, incoming: &Incoming) {
        self.core.open(incoming);
        self.held.insert(incoming.id, false);
    }

    /// Ends the hold, and returns whether a CANCEL came meanwhile.
    pub fn release(&mut self, incoming: &Incoming) -> bool {
        self.held.remove(&incoming.id) == Some(true)
    }

    pub fn respond(&mut self, now: Instant, incoming: &Incoming, response: Response) {
        self.core.now = now;
        self.core.respond(incoming, response);
    }

    pub fn capabilities(request: &Headers) -> Response {
        Response::to(request, 200)
            .with("Allow", ALLOW)
            .with("Accept", "application/sdp")
            .with("Supported", EXTENSIONS.join(", "))
    }

    /// Sends a request outside any dialog. Its outcome is an [`Event::Reply`].
    pub fn send_request(
        &mut self,
        now: Instant,
        owner: Owner,
        flow: Flow,
        request: Request,
        credentials: Option<Arc<Credentials>>,
    ) {
        self.core.now = now;
        self.core.send(flow, request, Purpose::Lone(owner), credentials);
    }

    pub fn send_keepalive(&mut self, flow: Flow) {
        self.core.transactions.outbox.push_back((flow, b"\r\n\r\n".to_vec()));
    }

    /// The flow cannot carry what was sent on it.
    pub fn handle_unreachable(&mut self, now: Instant, flow: &Flow) {
        self.core.now = now;
        for outcome in self.core.transactions.handle_unreachable(now, flow) {
            self.handle_outcome(outcome);
        }
    }

    fn handle_outcome(&mut self, outcome: Outcome<Errand>) {
        let reply = match outcome {
            Outcome::Reply(reply) => *reply,
            Outcome::Finished(Errand { purpose: Purpose::Invite(owner), challenges, .. }) => {
                return self.finish_invite(owner, challenges);
            }
            Outcome::Finished(_) => return,
        };
        if self.meet_challenge(&reply).is_some() {
            return;
        }
        let now = self.core.now;
        match reply.purpose.purpose {
            Purpose::Invite(owner) => self.handle_invite_reply(owner, reply),
            _ if reply.response.status < 200 => {}
            Purpose::Lone(owner) => self
                .core
                .events
                .push_back(Event::Reply(owner, Final { response: reply.response, is_local: reply.is_local })),
            Purpose::Reoffer(id) => {
                reoffer::acknowledge(self.sessions.get_mut(&id).map(Box::as_mut), &reply, &mut self.core);
                self.with_session(now, id, |session, core| session.handle_reoffer_reply(&reply, core));
            }
            Purpose::Refresh(id) => {
                _ = self.with_session(now, id, |session, core| {
                    session.handle_refresh_reply(&reply.response, core)
                })
            }
            Purpose::Queued(id) => _ = self.with_session(now, id, |session, _| session.handle_queued_reply()),
            Purpose::Courtesy(_) => {}
        }
    }

    /// Sends a request again with credentials, or with the session timer that a 422 asks for.
    fn meet_challenge(&mut self, reply: &Reply<Errand>) -> Option<()> {
        let mut errand = reply.purpose.clone();
        let mut request = reply
            .request
            .as_ref()
            .filter(|_| {
                matches!(reply.response.status, 401 | 407 | 422) && errand.challenges < MAX_CHALLENGES
            })?
            .clone();
        if reply.response.status == 422 {
            session_timer::raise_interval(&mut request, &reply.response)?;
        } else {
            errand.credentials.as_ref()?.sign(&mut request, &reply.response, &mut self.core.random)?;
        }
        errand.challenges += 1;
        let mut sequence = request.headers.sequence().wrapping_add(1);
        match errand.purpose {
            Purpose::Invite(owner) => self.restart_invite(owner, errand.challenges)?,
            Purpose::Reoffer(id) | Purpose::Refresh(id) | Purpose::Queued(id) => {
                sequence = self.sessions.get_mut(&id)?.dialog.next_sequence()
            }
            Purpose::Courtesy(id) => {
                sequence =
                    self.sessions.get_mut(&id).map_or(sequence, |session| session.dialog.next_sequence())
            }
            Purpose::Lone(_) => {}
        }
        request.headers.set("CSeq", format!("{sequence} {}", request.method));
        let purpose = errand.purpose;
        let id = self.core.transactions.send(
            self.core.now,
            reply.flow.clone(),
            request,
            errand,
            &mut self.core.random,
        );
        match purpose {
            Purpose::Invite(owner) => self.invites.get_mut(&owner)?.transaction = id,
            Purpose::Reoffer(session) => self.sessions.get_mut(&session)?.reoffer_moved(id),
            _ => {}
        }
        Some(())
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.core.transactions.deadline(), self.timers.next()])
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.core.now = now;
        while let Some(outcome) = self.core.transactions.handle_timeout(now) {
            self.handle_outcome(outcome);
        }
        while let Some(id) = self.timers.pop_due(now) {
            self.with_session(now, id, Session::handle_timeout);
        }
    }
}
