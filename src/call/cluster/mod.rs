//! This gateway as one node of several: what it tells the shared directory, and what it asks there.
//!
//! The directory is only a copy of what the nodes know. Every question has an answer to fall back on,
//! so calls within a node go on without it.

mod link;
mod message;
mod probe;

use std::collections::HashMap;
use std::time::{Duration, Instant};

use ring::hmac;

pub use self::link::{LinkRefusal, is_from_node};
pub use self::message::{Answer, News, Node, Order, Presence, Question};
use self::probe::Probes;
use super::access::Principal;
use super::logins::SocketId;
use super::services::Context;
use crate::media::BridgeId;
use crate::sip::agent::Incoming;
use crate::timers::{Timers, earliest};

const ANSWER_PATIENCE: Duration = Duration::from_millis(500);
const MAX_QUESTIONS: usize = 10_000;

/// Who waits for an answer.
pub enum Asker {
    Hunt(BridgeId),
    Request(Box<(Incoming, Principal)>),
    Socket(SocketId),
}

#[derive(Default)]
pub struct Cluster {
    /// This node and its name at the load balancer. `None` for a gateway on its own.
    pub own: Option<(Node, String)>,
    /// The secret that the nodes share, while the directory can be reached.
    pub key: Option<hmac::Key>,
    askers: HashMap<u64, Asker>,
    patience: Timers<u64>,
    /// Users that the directory has to be told of afresh.
    pub backlog: Vec<String>,
    pub backlog_at: Option<Instant>,
    pub tends_at: Option<Instant>,
    probes: Probes,
}

impl Cluster {
    pub fn is_joined(&self) -> bool {
        self.key.is_some()
    }

    pub fn has_askers(&self) -> bool {
        !self.askers.is_empty()
    }

    pub fn may_ask(&self) -> bool {
        self.is_joined() && self.askers.len() < MAX_QUESTIONS
    }

    pub fn take_asker(&mut self, id: u64) -> Option<Asker> {
        self.patience.set(id, None);
        self.askers.remove(&id)
    }

    pub fn pop_overdue(&mut self, now: Instant) -> Option<u64> {
        self.patience.pop_due(now)
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.patience.next(), self.backlog_at, self.tends_at])
    }
}

impl Context<'_> {
    /// Returns the question's id. The asker is called back in any case, if only with no answer.
    pub fn ask_cluster(&mut self, question: Question, asker: Asker) -> u64 {
        let (id, gives_up_at) = (self.next_id(), self.now + ANSWER_PATIENCE);
        self.cluster.askers.insert(id, asker);
        self.cluster.patience.set(id, Some(gives_up_at));
        self.driver.tell_cluster(Order::Ask(id, question));
        id
    }
}
