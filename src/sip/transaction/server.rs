//! A server transaction (RFC 3261 17.2). It also repeats an INVITE's 2xx, which the RFC leaves to
//! the layer above.

use std::time::Instant;

use super::{Backoff, Outbox, T2, T4, TIMEOUT};
use crate::sip::{Flow, Method, Response};
use crate::timers::earliest;

#[derive(Clone, Copy, PartialEq)]
enum State {
    Proceeding,
    /// An INVITE has its 2xx.
    Accepted,
    Completed,
    Terminated,
}

pub struct Server {
    is_invite: bool,
    flow: Flow,
    state: State,
    last_response: Vec<u8>,
    repeat: Option<Backoff>,
    ends_at: Option<Instant>,
}

impl Server {
    pub fn new(is_invite: bool, flow: Flow) -> Self {
        Self {
            is_invite,
            flow,
            state: State::Proceeding,
            last_response: Vec::new(),
            repeat: None,
            ends_at: None,
        }
    }

    pub fn respond(&mut self, now: Instant, response: &Response, may_linger: bool, outbox: &mut Outbox) {
        if self.state != State::Proceeding {
            return;
        }
        self.last_response = response.to_bytes();
        self.last_response.shrink_to_fit();
        self.send_again(outbox);
        if response.status < 200 {
            return;
        }
        let is_accepted = self.is_invite && response.is_success();
        // A 2xx is repeated on any transport, since a later hop may be UDP.
        let is_lossy = is_accepted || !self.flow.transport.is_reliable();
        self.repeat = (self.is_invite && is_lossy).then(|| Backoff::new(now));
        (self.state, self.ends_at) = match (is_accepted, is_lossy && may_linger) {
            (true, _) => (State::Accepted, Some(now + TIMEOUT)),
            (false, true) => (State::Completed, Some(now + TIMEOUT)),
            (false, false) => (State::Terminated, None),
        };
    }

    pub fn absorb(&mut self, now: Instant, method: Method, outbox: &mut Outbox) -> bool {
        match (method, self.state) {
            (Method::Ack, State::Completed) => {
                self.stop_repeating();
                self.ends_at = Some(now + T4);
            }
            // Old phones give the ACK of a 2xx the INVITE's branch. It is the dialog's.
            (Method::Ack, _) => return false,
            _ => self.send_again(outbox),
        }
        true
    }

    pub fn send_again(&self, outbox: &mut Outbox) {
        if !self.last_response.is_empty() {
            outbox.push_back((self.flow.clone(), self.last_response.clone()));
        }
    }

    pub fn stop_repeating(&mut self) {
        (self.repeat, self.last_response) = (None, Vec::new());
    }

    pub fn is_over(&self) -> bool {
        self.state == State::Terminated
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.repeat.as_ref().map(|repeat| repeat.at), self.ends_at]).filter(|_| !self.is_over())
    }

    pub fn handle_timeout(&mut self, now: Instant, outbox: &mut Outbox) {
        if self.ends_at.is_some_and(|at| at <= now) {
            self.state = State::Terminated;
        } else if self.repeat.as_mut().is_some_and(|repeat| repeat.is_due(now, T2)) {
            self.send_again(outbox);
        }
    }
}
