//! What passes between the core and the directory.

use std::fmt;

use crate::config::{FromText, Listener, Party, Server};
use crate::sip::registrar::SavedBinding;

/// One run of a gateway. A restart makes another, which knows nothing of the first one's calls.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Node {
    pub run: u64,
    /// Where it takes SIP from the others.
    pub server: Server,
}

impl Node {
    pub fn new(run: u64, Listener { transport, address }: Listener) -> Self {
        let host = crate::net::Host::Ip(address.ip());
        Self { run, server: Server { transport, host, port: Some(address.port()) } }
    }

    pub fn parse(text: &str) -> Option<Self> {
        let (run, address) = text.split_once('@')?;
        Some(Self::new(u64::from_str_radix(run, 16).ok()?, Listener::from_text(address).ok()?))
    }

    pub fn party(&self) -> Party {
        Party::Node(self.to_string())
    }
}

impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}@{}", self.run, self.server)
    }
}

/// What one user has at a node.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Presence {
    pub browsers: usize,
    /// Those that only this node can reach.
    pub phones: usize,
    pub calls: usize,
}

pub enum Order {
    Presence(String, Presence),
    /// A phone behind a proxy, which any node can call. One that has expired is removed.
    Phone {
        binding: Box<SavedBinding>,
        /// Not so for a copy from memory, which replaces only one that expires sooner.
        is_latest: bool,
    },
    ForgetPhones(String),
    Ask(u64, Question),
    /// This node's users are about to turn up elsewhere, and its trunks are free to be taken.
    Leave,
}

pub struct Question {
    pub user: String,
    /// A digest that must not have been seen by another node.
    pub digest: Option<String>,
}

#[derive(Debug, Default)]
pub struct Answer {
    /// Other nodes only.
    pub nodes: Vec<(Node, Presence)>,
    pub phones: Vec<SavedBinding>,
    /// The user was at a node that is stopping.
    pub is_moving: bool,
    pub is_replay: bool,
}

impl Answer {
    pub fn elsewhere(&self) -> Presence {
        let sum =
            |count: fn(&Presence) -> usize| self.nodes.iter().map(|(_, presence)| count(presence)).sum();
        Presence { browsers: sum(|at| at.browsers), phones: sum(|at| at.phones), calls: sum(|at| at.calls) }
    }
}

pub enum News {
    /// The directory can be reached, and holds nothing of this node yet.
    Joined {
        secret: String,
    },
    Lost,
    /// The trunks that this node is the one to register with.
    Leases(Vec<String>),
    Answer(u64, Answer),
}
