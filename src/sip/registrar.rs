//! Where users' phones can be reached (RFC 3261 10.3).

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::{Flow, NameAddr, Request, Response};
use crate::net::Transport;
use crate::timers::Timers;

const MAX_CONTACTS_PER_REQUEST: usize = 16;
const MAX_CONTACT_BYTES: usize = 1024;
const MAX_PATH: usize = 4;
/// A 200 that lists more would not fit a datagram.
const MAX_LISTED: usize = 8;

#[derive(Clone, Debug, PartialEq)]
pub struct Binding {
    pub user: String,
    pub contact: String,
    pub flow: Flow,
    /// The contact names an address that cannot be reached, so the flow is the only way.
    pub is_behind_nat: bool,
    pub expires_at: Instant,
    /// What the login that made it may dial, if that is limited.
    pub destinations: Option<Vec<String>>,
    /// The proxies that requests must pass (RFC 3327). The flow leads to the first.
    pub path: Vec<String>,
    /// The phone's own address, behind any proxy.
    pub source: IpAddr,
    instance: Option<String>,
    call_id: String,
    sequence: u32,
}

/// A binding as the state file has it. A new field needs a default, so that older files still open.
#[derive(Debug, Serialize, Deserialize)]
pub struct SavedBinding {
    pub user: String,
    pub contact: String,
    transport: String,
    local: SocketAddr,
    remote: SocketAddr,
    dial_port: Option<u16>,
    behind_nat: bool,
    /// In Unix seconds.
    expires: u64,
    pub destinations: Option<Vec<String>>,
    instance: Option<String>,
    call_id: String,
    cseq: u32,
    #[serde(default)]
    path: Vec<String>,
    source: Option<IpAddr>,
}

/// What the other nodes of a cluster must learn of the phones that they can call themselves.
pub enum SharedChange {
    /// Or unregistered, if it has expired.
    Registered(Box<Binding>),
    AllRemoved(String),
}

impl SavedBinding {
    pub fn of(binding: &Binding, now: Instant, unix_time: Duration) -> Self {
        let binding = binding.clone();
        Self {
            user: binding.user,
            contact: binding.contact,
            transport: binding.flow.transport.name().into(),
            local: binding.flow.local,
            remote: binding.flow.remote,
            dial_port: binding.flow.dial_port,
            behind_nat: binding.is_behind_nat,
            expires: (unix_time + binding.expires_at.saturating_duration_since(now)).as_secs(),
            destinations: binding.destinations,
            instance: binding.instance,
            call_id: binding.call_id,
            cseq: binding.sequence,
            path: binding.path,
            source: Some(binding.source),
        }
    }

    /// What stays the same when a phone registers again.
    pub fn identity(&self) -> String {
        self.instance
            .clone()
            .unwrap_or_else(|| format!("{} {}", self.contact, self.source.unwrap_or(self.remote.ip())))
    }

    /// `None` if it has expired meanwhile.
    pub fn restore(self, now: Instant, unix_time: Duration) -> Option<Binding> {
        let arriving = Flow::arriving(Transport::dialable(&self.transport)?, self.local, self.remote);
        Some(Binding {
            user: self.user,
            contact: self.contact,
            flow: Flow { dial_port: self.dial_port, ..arriving },
            is_behind_nat: self.behind_nat,
            expires_at: now.checked_add(Duration::from_secs(self.expires).checked_sub(unix_time)?)?,
            destinations: self.destinations,
            path: self.path,
            source: self.source.unwrap_or(self.remote.ip()),
            instance: self.instance,
            call_id: self.call_id,
            sequence: self.cseq,
        })
    }
}

/// Who registers, and within what limits.
pub struct Registrant<'a> {
    pub user: &'a str,
    pub destinations: Option<&'a [String]>,
    pub longest: Duration,
    pub most: usize,
    /// Where the phone is, if a trusted proxy has passed its request on.
    pub behind_proxy: Option<IpAddr>,
}

#[derive(Default)]
pub struct Registrar {
    bindings: BTreeMap<u64, Binding>,
    /// Oldest first.
    by_user: BTreeMap<String, Vec<u64>>,
    expiries: Timers<u64>,
    next_id: u64,
    has_changed: bool,
    /// These two are for the owner to empty.
    pub changed_users: Vec<String>,
    pub shared_changes: Vec<SharedChange>,
}

impl Registrar {
    /// The newest first.
    pub fn bindings_of(&self, user: &str) -> impl Iterator<Item = &Binding> {
        self.by_user.get(user).into_iter().flatten().rev().map(|id| &self.bindings[id])
    }

    pub fn bindings(&self) -> impl ExactSizeIterator<Item = &Binding> {
        self.bindings.values()
    }

    pub fn users(&self) -> impl Iterator<Item = &str> {
        self.by_user.keys().map(String::as_str)
    }

    /// Applies an authenticated REGISTER, wholly or not at all.
    pub fn register(
        &mut self,
        now: Instant,
        registrant: &Registrant,
        request: &Request,
        flow: &Flow,
    ) -> Response {
        let &Registrant { user, destinations, longest, most, behind_proxy } = registrant;
        let headers = &request.headers;
        let refuse = |status, reason| Response::to(headers, status).with_reason(reason);
        let values: Vec<&str> = headers.list("Contact").collect();
        let ids = self.by_user.get(user).cloned().unwrap_or_default();
        if values.contains(&"*") {
            if values.len() > 1 || headers.number("Expires") != Some(0) {
                return refuse(400, "Contact * Needs Expires 0");
            }
            ids.into_iter().for_each(|id| self.remove(id));
            self.shared_changes.push(SharedChange::AllRemoved(user.to_owned()));
            return Response::to(headers, 200);
        }
        if values.len() > MAX_CONTACTS_PER_REQUEST
            || values.iter().any(|value| value.len() > MAX_CONTACT_BYTES)
        {
            return refuse(400, "Too Many Or Too Long Contacts");
        }
        let Some(contacts) = values.into_iter().map(NameAddr::parse).collect::<Option<Vec<_>>>() else {
            return refuse(400, "Malformed Contact");
        };
        let path: Vec<String> =
            headers.list("Path").filter(|_| behind_proxy.is_some()).map(str::to_owned).collect();
        if path.len() > MAX_PATH || path.iter().any(|hop| hop.len() > MAX_CONTACT_BYTES) {
            return refuse(400, "Path Too Long");
        }
        let proxy = path.first().and_then(|hop| NameAddr::parse(hop)).map(|hop| flow.toward(&hop.uri, true));
        let is_behind_nat = flow.is_behind_nat(headers);
        let mut changes = Vec::new();
        for contact in contacts {
            let asked = contact
                .parameter("expires")
                .and_then(|seconds| seconds.parse().ok())
                .or(headers.number("Expires"));
            let binding = Binding {
                user: user.to_owned(),
                flow: match &proxy {
                    Some(proxy) => proxy.clone(),
                    None if is_behind_nat => flow.clone(),
                    None => flow.toward(&contact.uri, false),
                },
                is_behind_nat: proxy.is_none()
                    && (is_behind_nat || contact.uri.host.ip() != Some(flow.remote.ip())),
                path: path.clone(),
                source: behind_proxy.unwrap_or(flow.remote.ip()),
                expires_at: now
                    + asked.map_or(longest, |seconds| Duration::from_secs(seconds.into()).min(longest)),
                destinations: destinations.map(<[String]>::to_vec),
                instance: contact.parameter("+sip.instance").map(str::to_owned),
                contact: contact.uri.text,
                call_id: headers.call_id().to_owned(),
                sequence: headers.sequence(),
            };
            let replaced: Vec<u64> =
                ids.iter().copied().filter(|id| self.bindings[id].is_replaced_by(&binding)).collect();
            if replaced
                .iter()
                .map(|id| &self.bindings[id])
                .any(|old| old.call_id == binding.call_id && old.sequence >= binding.sequence)
            {
                return refuse(500, "REGISTER Out Of Order");
            }
            changes.push((replaced, binding));
        }
        let added = changes
            .iter()
            .filter(|(replaced, binding)| replaced.is_empty() && binding.expires_at > now)
            .count();
        if added > 0 && ids.len() + added > most {
            return refuse(403, "Too Many Contacts For This User");
        }
        for (replaced, binding) in changes {
            replaced.into_iter().for_each(|id| self.remove(id));
            if binding.is_shared() {
                self.shared_changes.push(SharedChange::Registered(Box::new(binding.clone())));
            }
            if binding.expires_at > now {
                self.insert(binding);
            }
        }
        let response =
            path.iter().fold(Response::to(headers, 200), |response, hop| response.with("Path", hop));
        self.bindings_of(user).take(MAX_LISTED).fold(response, |response, binding| {
            let seconds = binding.expires_at.saturating_duration_since(now).as_secs();
            let instance = binding
                .instance
                .as_ref()
                .map_or(String::new(), |instance| format!(";+sip.instance={instance}"));
            response.with("Contact", format!("<{}>;expires={seconds}{instance}", binding.contact))
        })
    }

    pub fn insert(&mut self, binding: Binding) {
        self.has_changed = true;
        self.changed_users.push(binding.user.clone());
        self.next_id += 1;
        self.expiries.set(self.next_id, Some(binding.expires_at));
        self.by_user.entry(binding.user.clone()).or_default().push(self.next_id);
        self.bindings.insert(self.next_id, binding);
    }

    fn remove(&mut self, id: u64) {
        let Some(binding) = self.bindings.remove(&id) else { return };
        self.has_changed = true;
        self.changed_users.push(binding.user.clone());
        self.expiries.set(id, None);
        if let Some(ids) = self.by_user.get_mut(&binding.user) {
            ids.retain(|other| *other != id);
            if ids.is_empty() {
                self.by_user.remove(&binding.user);
            }
        }
    }

    pub fn remove_where(&mut self, is_gone: impl Fn(&Binding) -> bool) {
        let gone: Vec<u64> =
            self.bindings.iter().filter(|(_, binding)| is_gone(binding)).map(|(id, _)| *id).collect();
        gone.into_iter().for_each(|id| self.remove(id));
    }

    /// Leaves out those that only an open connection can reach, as a restart closes it.
    pub fn save_if_changed(&mut self, now: Instant, unix_time: Duration) -> Option<Vec<SavedBinding>> {
        let lasting = self
            .bindings
            .values()
            .filter(|binding| !binding.flow.transport.is_reliable() || binding.flow.dial_port.is_some());
        std::mem::take(&mut self.has_changed)
            .then(|| lasting.map(|binding| SavedBinding::of(binding, now, unix_time)).collect())
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.expiries.next()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        while let Some(id) = self.expiries.pop_due(now) {
            self.remove(id);
        }
    }
}

impl Binding {
    pub fn over(self, flow: Flow) -> Self {
        Self { flow, ..self }
    }

    /// Whether any node could call it, as a proxy keeps the way to it.
    pub fn is_shared(&self) -> bool {
        !self.path.is_empty()
    }

    /// A phone that restarts has a new contact but the same instance (RFC 5626 4.1). Phones behind
    /// different NATs can have the same private contact, so that alone does not make them one.
    fn is_replaced_by(&self, new: &Self) -> bool {
        let is_same_place = self.source == new.source || self.call_id == new.call_id;
        self.instance.is_some() && self.instance == new.instance
            || self.contact == new.contact && is_same_place
    }
}
