//! A client transaction (RFC 3261 17.1).

use std::time::{Duration, Instant};

use super::{Backoff, Outbox, Outcome, T2, TIMEOUT};
use crate::net::Transport;
use crate::sip::{Flow, Headers, Method, Request, Response};
use crate::timers::earliest;

const BRANCH_PREFIX: &str = "z9hG4bK";
/// A larger request would be fragmented, so TCP is tried first (RFC 3261 18.1.1).
const MAX_UDP_REQUEST: usize = 1300;
const MAX_ACKS: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ClientId {
    branch: u64,
    /// A CANCEL has the branch of its INVITE.
    is_cancel: bool,
}

impl ClientId {
    pub(super) fn new(branch: u64) -> Self {
        Self { branch, is_cancel: false }
    }

    pub(super) fn of(response: &Headers) -> Option<Self> {
        let branch = response.top_via()?.parameter("branch")?.get(BRANCH_PREFIX.len()..)?;
        Some(Self {
            branch: u64::from_str_radix(branch, 16).ok()?,
            is_cancel: response.cseq()?.1.eq_ignore_ascii_case("CANCEL"),
        })
    }

    pub(super) fn add_via(self, flow: &Flow, request: &mut Request) {
        let transport = flow.transport.name().to_ascii_uppercase();
        request.headers.remove("Via");
        request.headers.prepend(
            "Via",
            format!("SIP/2.0/{transport} {};branch={BRANCH_PREFIX}{:016x};rport", flow.visible, self.branch),
        );
    }
}

pub struct Reply<P> {
    pub id: ClientId,
    pub purpose: P,
    pub response: Response,
    /// The response is a 408 or 503 of our own making, since none came (RFC 3261 8.1.3.1).
    pub is_local: bool,
    /// Handed back with a final response.
    pub request: Option<Request>,
    pub flow: Flow,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Trying,
    Proceeding,
    /// An INVITE has had a 2xx, and forks may bring more.
    Accepted,
    /// An INVITE has failed.
    Completed,
    Terminated,
}

enum Cancel {
    No,
    Wanted(Option<String>),
    Sent,
}

pub struct Client<P> {
    id: ClientId,
    /// `None` for a CANCEL, whose outcome changes nothing.
    purpose: Option<P>,
    flow: Flow,
    /// Set while a large request is tried over TCP in place of this flow.
    udp_fallback: Option<Box<Flow>>,
    request: Option<Box<Request>>,
    is_invite: bool,
    state: State,
    repeat: Option<Backoff>,
    ends_at: Option<Instant>,
    cancel: Cancel,
    acks: Vec<(String, Flow, Vec<u8>)>,
}

impl<P: Clone> Client<P> {
    pub fn start(
        now: Instant,
        id: ClientId,
        mut flow: Flow,
        request: Request,
        purpose: Option<P>,
        outbox: &mut Outbox,
    ) -> Self {
        let mut udp_fallback = None;
        let size = request.body.len()
            + request.headers.iter().map(|(name, value)| name.len() + value.len() + 4).sum::<usize>();
        // The start line, Via and Content-Length are yet to come.
        if flow.transport == Transport::Udp
            && size + request.uri.len() + 120 > MAX_UDP_REQUEST
            && !id.is_cancel
        {
            let tcp = Flow { transport: Transport::Tcp, dial_port: Some(flow.remote.port()), ..flow.clone() };
            udp_fallback = Some(Box::new(std::mem::replace(&mut flow, tcp)));
        }
        let mut client = Self {
            id,
            purpose,
            flow,
            udp_fallback,
            is_invite: request.method == Method::Invite,
            request: Some(Box::new(request)),
            state: State::Trying,
            repeat: None,
            ends_at: Some(now + TIMEOUT),
            cancel: Cancel::No,
            acks: Vec::new(),
        };
        client.send_first(now, outbox);
        client
    }

    fn send_first(&mut self, now: Instant, outbox: &mut Outbox) {
        if let Some(request) = &mut self.request {
            self.id.add_via(&self.flow, request);
        }
        self.repeat = (!self.flow.transport.is_reliable()).then(|| Backoff::new(now));
        self.send_request(outbox);
    }

    fn send_request(&self, outbox: &mut Outbox) {
        outbox.extend(self.request.as_ref().map(|request| (self.flow.clone(), request.to_bytes())));
    }

    pub fn is_unanswered(&self) -> bool {
        self.state == State::Trying
    }

    pub fn is_over(&self) -> bool {
        self.state == State::Terminated
    }

    pub fn waits_on(&self, flow: &Flow) -> bool {
        // A server can answer on a new connection once it has the request. A browser cannot.
        let is_waiting =
            self.is_unanswered() || self.state == State::Proceeding && flow.transport.is_websocket();
        is_waiting && self.flow.is_same_connection(flow)
    }

    pub fn handle_response(
        &mut self,
        now: Instant,
        response: Response,
        outbox: &mut Outbox,
    ) -> Option<Outcome<P>> {
        let is_open = matches!(self.state, State::Trying | State::Proceeding);
        if response.status < 200 {
            if self.state == State::Trying && self.is_invite {
                (self.repeat, self.ends_at) = (None, None);
            }
            if !is_open {
                return None;
            }
            self.state = State::Proceeding;
            return self.reply(response, false, None);
        }
        if !self.is_invite {
            return self.finish(response, false);
        }
        if let Some((_, flow, ack)) = self.acks.iter().find(|(tag, ..)| *tag == ack_key(&response)) {
            outbox.push_back((flow.clone(), ack.clone()));
            return None;
        }
        if is_open {
            self.state = if response.is_success() { State::Accepted } else { State::Completed };
            (self.repeat, self.ends_at) = (None, Some(now + TIMEOUT));
        }
        if !response.is_success() {
            // A failure after another fork's 2xx is acknowledged too, and changes nothing.
            let ack = self.sibling(Method::Ack, &response.headers)?.to_bytes();
            outbox.push_back((self.flow.clone(), ack.clone()));
            self.remember_ack(ack_key(&response).to_owned(), self.flow.clone(), ack);
        }
        if self.acks.len() == MAX_ACKS || !is_open && !response.is_success() {
            return None;
        }
        let request = self.request.as_deref_mut().map(|request| {
            let whole = request.clone();
            request.body = Vec::new();
            whole
        });
        self.reply(response, false, request)
    }

    pub fn remember_ack(&mut self, to_tag: String, flow: Flow, mut ack: Vec<u8>) {
        if self.acks.len() < MAX_ACKS {
            ack.shrink_to_fit();
            self.acks.reserve_exact(1);
            self.acks.push((to_tag, flow, ack));
        }
    }

    /// The CANCEL or ACK that belongs to this INVITE, with the To of `to`.
    fn sibling(&self, method: Method, to: &Headers) -> Option<Request> {
        let invite = self.request.as_ref()?;
        let mut headers = Headers::default();
        for name in ["Via", "Max-Forwards", "Route", "From", "Call-ID"] {
            headers.copy_from(&invite.headers, name);
        }
        headers.copy_from(to, "To");
        headers.add("CSeq", format!("{} {method}", invite.headers.sequence()));
        Some(Request::new(method, &invite.uri, headers))
    }

    pub fn want_cancel(&mut self, reason: Option<String>) {
        if matches!(self.cancel, Cancel::No) {
            self.cancel = Cancel::Wanted(reason);
        }
    }

    pub fn start_cancel(&mut self, now: Instant, outbox: &mut Outbox) -> Option<(ClientId, Self)> {
        let (Cancel::Wanted(reason), State::Proceeding) = (&self.cancel, self.state) else { return None };
        let mut cancel = self.sibling(Method::Cancel, &self.request.as_ref()?.headers)?;
        if let Some(reason) = reason {
            cancel.headers.add("Reason", reason);
        }
        (self.cancel, self.ends_at) = (Cancel::Sent, Some(now + TIMEOUT));
        let id = ClientId { is_cancel: true, ..self.id };
        Some((id, Self::start(now, id, self.flow.clone(), cancel, None, outbox)))
    }

    pub fn handle_unreachable(&mut self, now: Instant, outbox: &mut Outbox) -> Option<Outcome<P>> {
        let Some(udp) = self.udp_fallback.take() else { return self.give_up(503) };
        self.flow = *udp;
        self.send_first(now, outbox);
        None
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.repeat.as_ref().map(|repeat| repeat.at), self.ends_at]).filter(|_| !self.is_over())
    }

    pub fn handle_timeout(&mut self, now: Instant, outbox: &mut Outbox) -> Option<Outcome<P>> {
        if self.ends_at.is_some_and(|at| at <= now) {
            if matches!(self.state, State::Trying | State::Proceeding) {
                return self.give_up(408);
            }
            self.state = State::Terminated;
            return self.purpose.clone().map(Outcome::Finished);
        }
        let longest = if self.is_invite { Duration::MAX } else { T2 };
        if self.repeat.as_mut().is_some_and(|repeat| repeat.is_due(now, longest)) {
            self.send_request(outbox);
        }
        None
    }

    fn give_up(&mut self, status: u16) -> Option<Outcome<P>> {
        self.finish(Response::to(&self.request.as_ref()?.headers, status), true)
    }

    /// Timer K has nothing to do here: a response that matches no transaction is dropped anyway.
    fn finish(&mut self, response: Response, is_local: bool) -> Option<Outcome<P>> {
        self.state = State::Terminated;
        let request = self.request.take().map(|request| *request);
        self.reply(response, is_local, request)
    }

    fn reply(&self, response: Response, is_local: bool, request: Option<Request>) -> Option<Outcome<P>> {
        let flow = self.udp_fallback.as_deref().unwrap_or(&self.flow).clone();
        Some(Outcome::Reply(Box::new(Reply {
            id: self.id,
            purpose: self.purpose.clone()?,
            response,
            is_local,
            request,
            flow,
        })))
    }
}

/// Each 2xx has an ACK of its own, by To tag. All failures share one, under a key that no tag can be.
fn ack_key(response: &Response) -> &str {
    if response.is_success() { response.headers.tag("To") } else { ";" }
}
