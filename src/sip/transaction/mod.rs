//! Transactions (RFC 3261 17, with the Accepted states of RFC 6026): retransmission and matching.

mod client;
mod server;

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::{Duration, Instant};

use rand::RngExt;
use rustc_hash::FxHashMap;

use self::client::Client;
pub use self::client::{ClientId, Reply};
use self::server::Server;
use super::{Flow, Headers, Method, Request, Response};
use crate::random::Random;
use crate::table;
use crate::timers::Timers;

pub const T1: Duration = Duration::from_millis(500);
const T2: Duration = Duration::from_secs(4);
const T4: Duration = Duration::from_secs(5);
/// 64·T1: timers B, D, F, H, J, L and M.
pub const TIMEOUT: Duration = Duration::from_secs(32);
/// Past this many, new requests are refused and finished transactions are not kept.
const MAX_SERVERS: usize = 250_000;

/// A keyed hash of all that tells one request from another. A CANCEL, and the ACK of a failure,
/// hash to their INVITE.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ServerId(pub u64);

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
enum Id {
    Client(ClientId),
    Server(ServerId),
}

pub type Outbox = VecDeque<(Flow, Vec<u8>)>;

pub enum Outcome<P> {
    Reply(Box<Reply<P>>),
    /// No more 2xx can come for this INVITE.
    Finished(P),
}

/// A message that is sent again at doubling intervals.
pub struct Backoff {
    pub at: Instant,
    interval: Duration,
}

impl Backoff {
    pub fn new(now: Instant) -> Self {
        Self { at: now + T1, interval: T1 }
    }

    pub fn is_due(&mut self, now: Instant, longest: Duration) -> bool {
        let is_due = self.at <= now;
        if is_due {
            self.interval = (self.interval * 2).min(longest);
            self.at = now + self.interval;
        }
        is_due
    }
}

/// `P` says what a request of ours was for, and comes back with its responses.
pub struct Transactions<P> {
    clients: FxHashMap<ClientId, Client<P>>,
    servers: FxHashMap<ServerId, Server>,
    timers: Timers<Id>,
    salt: u64,
    pub outbox: Outbox,
}

impl<P: Clone> Transactions<P> {
    pub fn new(random: &mut Random) -> Self {
        let (clients, servers) = Default::default();
        Self { clients, servers, timers: Timers::default(), salt: random.random(), outbox: VecDeque::new() }
    }

    #[cfg(any(test, fuzzing))]
    pub fn is_idle(&self) -> bool {
        self.clients.is_empty() && self.servers.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.servers.len() >= MAX_SERVERS
    }

    /// Whether a request of ours still waits for its first response.
    pub fn has_unanswered(&self) -> bool {
        self.clients.values().any(Client::is_unanswered)
    }

    pub fn server_id(&self, headers: &Headers, method: Method) -> ServerId {
        let mut hasher = DefaultHasher::new();
        let via = headers.top_via();
        let via = via.as_ref().map(|via| (via.parameter("branch"), &via.host, via.port));
        (self.salt, via, headers.call_id(), headers.tag("From"), headers.sequence(), method as u8)
            .hash(&mut hasher);
        ServerId(hasher.finish())
    }

    pub fn has_server(&self, id: ServerId) -> bool {
        self.servers.contains_key(&id)
    }

    /// Deals with a retransmission, or with the ACK of a failure. Returns whether it was one.
    pub fn absorb(&mut self, now: Instant, id: ServerId, method: Method) -> bool {
        self.with_server(id, |server, outbox| server.absorb(now, method, outbox)).unwrap_or(false)
    }

    pub fn open_server(&mut self, id: ServerId, method: Method, flow: Flow) {
        self.servers.insert(id, Server::new(method == Method::Invite, flow));
    }

    pub fn respond(&mut self, now: Instant, id: ServerId, response: &Response) {
        let may_linger = !self.is_full();
        self.with_server(id, |server, outbox| server.respond(now, response, may_linger, outbox));
    }

    pub fn repeat_response(&mut self, id: ServerId) {
        self.with_server(id, |server, outbox| server.send_again(outbox));
    }

    /// The ACK of a 2xx has come, or is no longer needed.
    pub fn stop_repeating(&mut self, id: ServerId) {
        self.with_server(id, |server, _| server.stop_repeating());
    }

    fn with_server<T>(
        &mut self,
        id: ServerId,
        step: impl FnOnce(&mut Server, &mut Outbox) -> T,
    ) -> Option<T> {
        let server = self.servers.get_mut(&id)?;
        let outcome = step(server, &mut self.outbox);
        self.timers.set(Id::Server(id), server.deadline());
        if server.is_over() {
            table::remove(&mut self.servers, &id);
        }
        Some(outcome)
    }

    /// Adds the Via and sends.
    pub fn send(
        &mut self,
        now: Instant,
        flow: Flow,
        request: Request,
        purpose: P,
        random: &mut Random,
    ) -> ClientId {
        let id = ClientId::new(random.random());
        let client = Client::start(now, id, flow, request, Some(purpose), &mut self.outbox);
        self.add_client(id, client);
        id
    }

    fn add_client(&mut self, id: ClientId, client: Client<P>) {
        self.timers.set(Id::Client(id), client.deadline());
        self.clients.insert(id, client);
    }

    /// Sends the ACK of a 2xx, and again whenever that 2xx comes again.
    pub fn acknowledge(&mut self, invite: ClientId, flow: Flow, mut ack: Request, random: &mut Random) {
        ClientId::new(random.random()).add_via(&flow, &mut ack);
        let (tag, bytes) = (ack.headers.tag("To").to_owned(), ack.to_bytes());
        self.outbox.push_back((flow.clone(), bytes.clone()));
        if let Some(client) = self.clients.get_mut(&invite) {
            client.remember_ack(tag, flow, bytes);
        }
    }

    /// Sends CANCEL as soon as that is allowed (RFC 3261 9.1).
    pub fn cancel(&mut self, now: Instant, id: ClientId, reason: Option<String>) {
        self.with_client(now, id, |client, _| {
            client.want_cancel(reason);
            None
        });
    }

    pub fn handle_response(&mut self, now: Instant, response: Response) -> Option<Outcome<P>> {
        let id = ClientId::of(&response.headers)?;
        self.with_client(now, id, |client, outbox| client.handle_response(now, response, outbox))
    }

    /// A connection could not be made, or a datagram was refused.
    pub fn handle_unreachable(&mut self, now: Instant, flow: &Flow) -> Vec<Outcome<P>> {
        let mut ids: Vec<_> =
            self.clients.iter().filter(|(_, client)| client.waits_on(flow)).map(|(id, _)| *id).collect();
        ids.sort();
        ids.into_iter()
            .filter_map(|id| {
                self.with_client(now, id, |client, outbox| client.handle_unreachable(now, outbox))
            })
            .collect()
    }

    fn with_client(
        &mut self,
        now: Instant,
        id: ClientId,
        step: impl FnOnce(&mut Client<P>, &mut Outbox) -> Option<Outcome<P>>,
    ) -> Option<Outcome<P>> {
        let client = self.clients.get_mut(&id)?;
        let outcome = step(client, &mut self.outbox);
        let cancel = client.start_cancel(now, &mut self.outbox);
        let deadline = client.deadline();
        self.timers.set(Id::Client(id), deadline);
        if client.is_over() {
            table::remove(&mut self.clients, &id);
        }
        if let Some((id, cancel)) = cancel {
            self.add_client(id, cancel);
        }
        outcome
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    /// Runs the timers that are due, until one has an outcome.
    pub fn handle_timeout(&mut self, now: Instant) -> Option<Outcome<P>> {
        loop {
            let outcome = match self.timers.pop_due(now)? {
                Id::Client(id) => {
                    self.with_client(now, id, |client, outbox| client.handle_timeout(now, outbox))
                }
                Id::Server(id) => {
                    self.with_server(id, |server, outbox| server.handle_timeout(now, outbox)).and(None)
                }
            };
            if outcome.is_some() {
                return outcome;
            }
        }
    }
}
