//! Where users' phones can be reached (RFC 3261 10.3).

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::{Flow, NameAddr, Request, Response};
use crate::net::Transport;
use crate::timers::Timers;

const MAX_CONTACTS_PER_REQUEST: usize = 16;
const MAX_CONTACT_BYTES: usize = 1024;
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
    instance: Option<String>,
    call_id: String,
    sequence: u32,
}

/// A binding as the state file has it. A new field needs a default, so that older files still open.
#[derive(Debug, Serialize, Deserialize)]
pub struct SavedBinding {
    pub user: String,
    contact: String,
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
}

impl SavedBinding {
    fn of(binding: &Binding, now: Instant, unix_time: Duration) -> Self {
        let Binding {
            user,
            contact,
            flow,
            is_behind_nat,
            expires_at,
            destinations,
            instance,
            call_id,
            sequence,
        } = binding.clone();
        let (transport, expires) =
            (flow.transport.name().into(), (unix_time + expires_at.saturating_duration_since(now)).as_secs());
        Self {
            user,
            contact,
            transport,
            local: flow.local,
            remote: flow.remote,
            dial_port: flow.dial_port,
            behind_nat: is_behind_nat,
            expires,
            destinations,
            instance,
            call_id,
            cseq: sequence,
        }
    }

    /// `None` if it has expired meanwhile.
    pub fn restore(self, now: Instant, unix_time: Duration) -> Option<Binding> {
        let Self {
            user,
            contact,
            transport,
            local,
            remote,
            dial_port,
            behind_nat,
            expires,
            destinations,
            instance,
            call_id,
            cseq,
        } = self;
        let flow = Flow { dial_port, ..Flow::arriving(Transport::dialable(&transport)?, local, remote) };
        let expires_at = now.checked_add(Duration::from_secs(expires).checked_sub(unix_time)?)?;
        Some(Binding {
            user,
            contact,
            flow,
            is_behind_nat: behind_nat,
            expires_at,
            destinations,
            instance,
            call_id,
            sequence: cseq,
        })
    }
}

/// Who registers, and within what limits.
pub struct Registrant<'a> {
    pub user: &'a str,
    pub destinations: Option<&'a [String]>,
    pub longest: Duration,
    pub most: usize,
}

#[derive(Default)]
pub struct Registrar {
    bindings: BTreeMap<u64, Binding>,
    /// Oldest first.
    by_user: BTreeMap<String, Vec<u64>>,
    expiries: Timers<u64>,
    next_id: u64,
    has_changed: bool,
}

impl Registrar {
    /// The newest first.
    pub fn bindings_of(&self, user: &str) -> impl Iterator<Item = &Binding> {
        self.by_user.get(user).into_iter().flatten().rev().map(|id| &self.bindings[id])
    }

    pub fn bindings(&self) -> impl ExactSizeIterator<Item = &Binding> {
        self.bindings.values()
    }

    /// Applies an authenticated REGISTER, wholly or not at all.
    pub fn register(
        &mut self,
        now: Instant,
        registrant: &Registrant,
        request: &Request,
        flow: &Flow,
    ) -> Response {
        let &Registrant { user, destinations, longest, most } = registrant;
        let headers = &request.headers;
        let refuse = |status, reason| Response::to(headers, status).with_reason(reason);
        let values: Vec<&str> = headers.list("Contact").collect();
        let ids = self.by_user.get(user).cloned().unwrap_or_default();
        if values.contains(&"*") {
            if values.len() > 1 || headers.number("Expires") != Some(0) {
                return refuse(400, "Contact * Needs Expires 0");
            }
            ids.into_iter().for_each(|id| self.remove(id));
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
        let is_behind_nat = flow.is_behind_nat(headers);
        let mut changes = Vec::new();
        for contact in contacts {
            let asked = contact
                .parameter("expires")
                .and_then(|seconds| seconds.parse().ok())
                .or(headers.number("Expires"));
            let binding = Binding {
                user: user.to_owned(),
                flow: if is_behind_nat { flow.clone() } else { flow.toward(&contact.uri, false) },
                is_behind_nat: is_behind_nat || contact.uri.host.ip() != Some(flow.remote.ip()),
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
            if binding.expires_at > now {
                self.insert(binding);
            }
        }
        self.bindings_of(user).take(MAX_LISTED).fold(Response::to(headers, 200), |response, binding| {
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
        self.next_id += 1;
        self.expiries.set(self.next_id, Some(binding.expires_at));
        self.by_user.entry(binding.user.clone()).or_default().push(self.next_id);
        self.bindings.insert(self.next_id, binding);
    }

    fn remove(&mut self, id: u64) {
        let Some(binding) = self.bindings.remove(&id) else { return };
        self.has_changed = true;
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
    /// A phone that restarts has a new contact but the same instance (RFC 5626 4.1). Phones behind
    /// different NATs can have the same private contact, so that alone does not make them one.
    fn is_replaced_by(&self, new: &Self) -> bool {
        let is_same_place = self.flow.remote.ip() == new.flow.remote.ip() || self.call_id == new.call_id;
        self.instance.is_some() && self.instance == new.instance
            || self.contact == new.contact && is_same_place
    }
}
