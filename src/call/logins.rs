//! The browsers on the JSEP socket: who is logged in where, and what each calls its calls.
//!
//! A login outlives its socket by a grace time. Messages are numbered in both directions, so that a
//! browser which resumes it misses none and sees none twice.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::net::SocketAddr;
use std::time::Instant;

use super::access::Principal;
use super::leg::LegId;
use super::services::Context;
use crate::jsep::message::FromGateway;
use crate::media::BridgeId;
use crate::table;
use crate::timers::Timers;

/// Messages for a call that has just ended are late, not wrong.
const REMEMBERED_CALLS: usize = 32;
/// A login that falls further behind cannot be resumed.
const MAX_UNACKNOWLEDGED: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SocketId(pub u64);

/// Later logins have higher ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct LoginId(pub u64);

pub struct Login {
    pub principal: Principal,
    pub address: SocketAddr,
    pub socket: Option<SocketId>,
    /// The secret that resumes it.
    pub session: String,
    pub calls: BTreeMap<String, LegId>,
    pub ended_calls: VecDeque<String>,
    /// When the TURN credentials that it has should be replaced.
    pub ice_servers_stale_at: Option<Instant>,
    pub last_sent: u64,
    pub last_received: u64,
    /// The latest messages, up to `last_sent`.
    unacknowledged: VecDeque<String>,
    /// A browser that does not acknowledge is taken to have all that was written to its socket.
    acknowledges: bool,
    pub is_revoked: bool,
}

impl Login {
    pub fn new(principal: Principal, address: SocketAddr) -> Self {
        Self {
            principal,
            address,
            socket: None,
            session: String::new(),
            calls: BTreeMap::new(),
            ended_calls: VecDeque::new(),
            ice_servers_stale_at: None,
            last_sent: 0,
            last_received: 0,
            unacknowledged: VecDeque::new(),
            acknowledges: false,
            is_revoked: false,
        }
    }

    /// The number of the last message that is no longer kept.
    pub fn forgotten(&self) -> u64 {
        self.last_sent - self.unacknowledged.len() as u64
    }

    pub fn acknowledge(&mut self, seq: u64) {
        self.acknowledges = true;
        self.unacknowledged.drain(..seq.min(self.last_sent).saturating_sub(self.forgotten()) as usize);
    }

    /// What a browser that has just resumed has missed.
    pub fn backlog(&mut self) -> Vec<String> {
        if self.acknowledges {
            self.unacknowledged.iter().cloned().collect()
        } else {
            self.unacknowledged.drain(..).collect()
        }
    }
}

#[derive(Default)]
pub struct Logins {
    by_id: HashMap<LoginId, Login>,
    by_socket: HashMap<SocketId, LoginId>,
    by_session: HashMap<String, LoginId>,
    /// Only those with a socket: one that has gone is not rung.
    by_user: HashMap<String, BTreeSet<LoginId>>,
    pub expiries: Timers<LoginId>,
    /// For the owner to empty.
    pub changed_users: Vec<String>,
}

impl Logins {
    pub fn get(&self, id: LoginId) -> Option<&Login> {
        self.by_id.get(&id)
    }

    pub fn get_mut(&mut self, id: LoginId) -> Option<&mut Login> {
        self.by_id.get_mut(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (LoginId, &Login)> {
        self.by_id.iter().map(|(id, login)| (*id, login))
    }

    pub fn on_socket(&self, socket: SocketId) -> Option<LoginId> {
        self.by_socket.get(&socket).copied()
    }

    pub fn with_session(&self, session: &str) -> Option<LoginId> {
        self.by_session.get(session).copied()
    }

    pub fn connected(&self) -> usize {
        self.by_socket.len()
    }

    pub fn waiting(&self) -> usize {
        self.by_id.len() - self.by_socket.len()
    }

    /// The newest first.
    pub fn of_user(&self, user: &str) -> impl Iterator<Item = LoginId> {
        self.by_user.get(user).into_iter().flatten().rev().copied().filter(|id| !self.by_id[id].is_revoked)
    }

    pub fn users(&self) -> impl Iterator<Item = &str> {
        self.by_user.keys().map(String::as_str)
    }

    pub fn count_of(&self, user: &str) -> usize {
        self.by_user.get(user).map_or(0, BTreeSet::len)
    }

    pub fn attach(&mut self, id: LoginId, socket: SocketId, mut login: Login) {
        login.socket = Some(socket);
        self.changed_users.push(login.principal.name().to_owned());
        self.by_socket.insert(socket, id);
        self.by_session.insert(login.session.clone(), id);
        self.by_user.entry(login.principal.name().to_owned()).or_default().insert(id);
        self.by_id.insert(id, login);
    }

    /// Returns the socket that it had.
    pub fn detach(&mut self, id: LoginId) -> Option<SocketId> {
        let login = self.by_id.get_mut(&id)?;
        let socket = login.socket.take()?;
        self.by_socket.remove(&socket);
        self.changed_users.push(login.principal.name().to_owned());
        let ids = self.by_user.get_mut(login.principal.name())?;
        ids.remove(&id);
        if ids.is_empty() {
            self.by_user.remove(login.principal.name());
        }
        Some(socket)
    }

    /// The login may finish its calls, and then ends.
    pub fn revoke(&mut self, now: Instant, id: LoginId) {
        if let Some(login) = self.by_id.get_mut(&id) {
            (login.is_revoked, login.principal.destinations) = (true, Some(Vec::new()));
            if login.calls.is_empty() {
                self.expiries.set(id, Some(now));
            }
        }
    }

    pub fn add_call(&mut self, id: LoginId, call: &str, leg: LegId) {
        if let Some(login) = self.by_id.get_mut(&id) {
            login.calls.insert(call.to_owned(), leg);
        }
    }

    pub fn end_call(&mut self, now: Instant, id: LoginId, call: &str) {
        if let Some(login) = self.by_id.get_mut(&id) {
            login.calls.remove(call);
            login.ended_calls.truncate(REMEMBERED_CALLS - 1);
            login.ended_calls.push_front(call.to_owned());
            if login.is_revoked && login.calls.is_empty() {
                self.expiries.set(id, Some(now));
            }
        }
    }
}

impl Context<'_> {
    /// `about` is the call in whose trace the message belongs.
    pub fn tell(&mut self, id: LoginId, about: Option<BridgeId>, message: &FromGateway) {
        let logins = &mut self.services.logins;
        let Some(login) = logins.by_id.get_mut(&id) else { return };
        login.last_sent += 1;
        let text = message.to_json(Some(login.last_sent), Some(login.last_received));
        self.services.traces.note(self.now, about, login.address, false, text.as_bytes());
        if login.acknowledges || login.socket.is_none() {
            login.unacknowledged.push_back(text.clone());
        }
        if login.unacknowledged.len() > MAX_UNACKNOWLEDGED {
            login.unacknowledged.pop_front();
            if login.socket.is_none() {
                logins.expiries.set(id, Some(self.now));
            }
        }
        if let Some(socket) = login.socket {
            self.driver.send_json(socket, text);
        }
    }

    /// Takes a login out of every table, and closes its socket.
    pub fn remove_login(&mut self, id: LoginId) -> Option<Login> {
        if let Some(socket) = self.logins.detach(id) {
            self.driver.close_socket(socket);
        }
        self.logins.expiries.set(id, None);
        let login = table::remove(&mut self.logins.by_id, &id)?;
        table::remove(&mut self.logins.by_session, &login.session);
        Some(login)
    }
}
