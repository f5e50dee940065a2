//! The state of the servers that we call: their addresses, their health, and our registrations.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::RngExt;

use super::services::Context;
use crate::config::{Config, Server, Trunk};
use crate::net::Host;
use crate::random::{self, Random};
use crate::sip::agent::{Final, Owner};
use crate::sip::digest::Credentials;
use crate::sip::wire::escape_user;
use crate::sip::{Flow, Headers, Method, NameAddr, Request};
use crate::timers::{earliest, is_due};

const FIRST_RETRY: Duration = Duration::from_secs(2);
const LONGEST_RETRY: Duration = Duration::from_secs(300);
/// How long a server may take to respond before the next of its addresses is tried, or a probe
/// finds it dead. Waiting for the transaction's 32 s would outlast a caller's patience.
pub const RESPONSE_PATIENCE: Duration = Duration::from_secs(4);

#[derive(Default)]
struct State {
    settings: Option<Trunk>,
    dead: Vec<SocketAddr>,
    probe_at: Option<Instant>,
    register_at: Option<Instant>,
    registered_with: Option<Flow>,
    failures: u32,
    /// What the registrar has said is its minimum.
    least_expires: u32,
    call_id: Option<String>,
    sequence: u32,
}

struct Pending {
    trunk: String,
    flow: Flow,
    method: Method,
    gives_up_at: Option<Instant>,
}

#[derive(Default)]
pub struct Trunks {
    resolved: HashMap<Server, Vec<SocketAddr>>,
    states: BTreeMap<String, State>,
    pending: BTreeMap<Owner, Pending>,
    /// In a cluster, the trunks that this node is the one to register with.
    pub leases: Option<Vec<String>>,
}

impl Trunks {
    /// Keeps the state of each trunk whose settings are as they were.
    pub fn configure(&mut self, now: Instant, config: &Config) {
        let before = self.states.values().filter_map(|state| state.settings.as_ref());
        // A gauge cannot be taken back, and one that stayed at 0 would raise an alert for ever.
        before.for_each(|trunk| set_gauges(trunk, f64::NAN, f64::NAN));
        self.states.retain(|name, state| config.trunk(name) == state.settings.as_ref());
        self.pending.retain(|_, pending| self.states.contains_key(&pending.trunk));
        self.resolved.retain(|server, _| config.servers().any(|known| known == server));
        for trunk in &config.trunks {
            let must_register = self.must_register(trunk);
            let state = self.states.entry(trunk.name.clone()).or_insert_with(|| State {
                settings: Some(trunk.clone()),
                probe_at: trunk.probe_interval.unless_zero().map(|_| now),
                register_at: trunk.register.then_some(now),
                ..State::default()
            });
            state.register_at.take_if(|_| !must_register);
            self.publish(trunk);
        }
    }

    pub fn must_register(&self, trunk: &Trunk) -> bool {
        trunk.register && self.leases.as_ref().is_none_or(|held| held.contains(&trunk.name))
    }

    pub fn set_addresses(&mut self, server: Server, addresses: Vec<SocketAddr>) {
        self.resolved.insert(server, addresses);
    }

    /// In the order to try them.
    pub fn addresses(&self, server: &Server) -> Vec<SocketAddr> {
        match server.host {
            Host::Ip(ip) => vec![SocketAddr::new(ip, server.port_or_default())],
            Host::Name(_) => self.resolved.get(server).cloned().unwrap_or_default(),
        }
    }

    /// The server that we are registered with comes first: it is the one that knows us.
    pub fn live_addresses(&self, trunk: &Trunk) -> Vec<SocketAddr> {
        let mut addresses = self.addresses(trunk.next_hop());
        if let Some(state) = self.states.get(&trunk.name) {
            addresses.retain(|address| !state.dead.contains(address));
            addresses.sort_by_key(|address| {
                state.registered_with.as_ref().is_none_or(|flow| flow.remote != *address)
            });
        }
        addresses
    }

    pub fn is_up(&self, trunk: &Trunk) -> bool {
        !self.live_addresses(trunk).is_empty()
    }

    pub fn is_registered(&self, trunk: &Trunk) -> bool {
        self.states.get(&trunk.name).is_some_and(|state| state.registered_with.is_some())
    }

    /// The trunks that we are registered with, and the flows that their calls come on.
    pub fn registrations(&self) -> impl Iterator<Item = (&str, &Flow)> {
        self.states.iter().filter_map(|(name, state)| Some((name.as_str(), state.registered_with.as_ref()?)))
    }

    /// A registration over a connection ends with it.
    pub fn handle_closed(&mut self, now: Instant, flow: &Flow) {
        for state in self.states.values_mut() {
            if state.registered_with.as_ref().is_some_and(|ours| ours.is_same_connection(flow)) {
                state.register_at = state.register_at.map(|at| at.min(now + FIRST_RETRY));
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let states = self.states.values().flat_map(|state| [state.probe_at, state.register_at]);
        earliest(states.chain(self.pending.values().map(|pending| pending.gives_up_at)))
    }

    pub fn publish(&self, trunk: &Trunk) {
        set_gauges(trunk, self.is_up(trunk).into(), self.is_registered(trunk).into());
    }
}

fn set_gauges(trunk: &Trunk, up: f64, registered: f64) {
    metrics::gauge!("ringbridge_trunk_up", "trunk" => trunk.name.clone()).set(up);
    if trunk.register {
        metrics::gauge!("ringbridge_trunk_registered", "trunk" => trunk.name.clone()).set(registered);
    }
}

pub fn credentials(trunk: &Trunk) -> Option<Arc<Credentials>> {
    Some(Arc::new(Credentials { username: trunk.username.clone()?, password: trunk.password.clone()? }))
}

/// A Request-URI at a server. An empty user is left out.
pub fn uri_at(server: &Server, user: &str) -> String {
    let user = if user.is_empty() { String::new() } else { format!("{}@", escape_user(user)) };
    let port = server.port.map_or(String::new(), |port| format!(":{port}"));
    let transport = if server.transport.is_reliable() {
        format!(";transport={}", server.transport.name())
    } else {
        String::new()
    };
    format!("sip:{user}{}{port}{transport}", server.host)
}

/// A request to a server itself, outside any dialog. `from` has no tag.
pub fn lone_request(method: Method, server: &Server, from: &str, random: &mut Random) -> Request {
    let uri = uri_at(server, "");
    let headers = Headers::default()
        .with("Max-Forwards", "70")
        .with("From", format!("{from};tag={}", random::token(random, 12)))
        .with("To", format!("<{uri}>"))
        .with("Call-ID", random::token(random, 24))
        .with("CSeq", format!("1 {method}"));
    Request::new(method, uri, headers)
}

/// The Route that sends a request through the trunk's outbound proxy, if it has one.
pub fn route_headers(trunk: &Trunk) -> Headers {
    trunk.proxy.iter().fold(Headers::default(), |headers, proxy| {
        headers.with("Route", format!("<{};lr>", uri_at(proxy, "")))
    })
}

/// The host in From: carriers know an account by their own domain.
pub fn from_domain(trunk: &Trunk, config: &Config) -> String {
    let own =
        || if trunk.username.is_some() { trunk.address.host.to_string() } else { config.domain.clone() };
    trunk.from_domain.clone().unwrap_or_else(own)
}

impl Context<'_> {
    pub fn tend_trunks(&mut self) {
        let (now, config) = (self.now, self.config.clone());
        let overdue: Vec<Owner> = self
            .trunks
            .pending
            .iter()
            .filter(|(_, p)| is_due(p.gives_up_at, now))
            .map(|(owner, _)| *owner)
            .collect();
        overdue.into_iter().for_each(|owner| self.handle_trunk_reply(owner, None));
        for trunk in &config.trunks {
            let Some(state) = self.trunks.states.get_mut(&trunk.name) else { continue };
            let must_register = state.register_at.take_if(|at| *at <= now).is_some();
            if is_due(state.probe_at, now) {
                state.probe_at = Some(now + trunk.probe_interval.0);
                for address in self.trunks.addresses(trunk.next_hop()) {
                    self.send_to_trunk(trunk, address, Method::Options, 0);
                }
            }
            if must_register && self.register(trunk).is_none() {
                self.note_registration(trunk, Err(("it has no address".into(), None)));
            }
        }
    }

    fn register(&mut self, trunk: &Trunk) -> Option<()> {
        let state = self.trunks.states.get(&trunk.name)?;
        let live = self.trunks.live_addresses(trunk);
        let addresses = if live.is_empty() { self.trunks.addresses(trunk.next_hop()) } else { live };
        let address = *addresses.get(state.failures as usize % addresses.len().max(1))?;
        self.send_to_trunk(
            trunk,
            address,
            Method::Register,
            (trunk.register_expires.0.as_secs() as u32).max(state.least_expires),
        )
    }

    /// Registers with these trunks and no others. The other registrars are told, so that they send calls elsewhere.
    pub fn hold_leases(&mut self, names: Vec<String>) {
        let config = self.config.clone();
        let held_before: Vec<bool> =
            config.trunks.iter().map(|trunk| self.trunks.must_register(trunk)).collect();
        self.trunks.leases = Some(names);
        for (trunk, was_held) in config.trunks.iter().zip(held_before) {
            let (now, is_held) = (self.now, self.trunks.must_register(trunk));
            let Some(state) = self.trunks.states.get_mut(&trunk.name).filter(|_| is_held != was_held) else {
                continue;
            };
            state.register_at = is_held.then_some(now);
            if let Some(flow) = state.registered_with.take() {
                self.send_to_trunk(trunk, flow.remote, Method::Register, 0);
            }
            self.trunks
                .pending
                .retain(|_, pending| pending.trunk != trunk.name || pending.method != Method::Register);
            self.trunks.publish(trunk);
        }
    }

    fn send_to_trunk(
        &mut self,
        trunk: &Trunk,
        address: SocketAddr,
        method: Method,
        expires: u32,
    ) -> Option<()> {
        let flow = self.flow_to(trunk.next_hop(), address)?;
        let has_others = self.trunks.addresses(trunk.next_hop()).len() > 1;
        let (owner, user) = (self.next_id(), account(trunk));
        let us = format!("<sip:{}@{}>", escape_user(user), from_domain(trunk, &self.config));
        let mut request = lone_request(method, &trunk.address, &us, &mut self.random);
        let (headers, state) = (&mut request.headers, self.services.trunks.states.get_mut(&trunk.name)?);
        headers.append(route_headers(trunk));
        if method == Method::Register {
            // Room for the CSeqs of challenges, which a lost response could leave us unaware of.
            state.sequence += 4;
            let call_id = state.call_id.get_or_insert_with(|| headers.call_id().to_owned());
            headers.set("Call-ID", call_id.as_str());
            headers.set("CSeq", format!("{} REGISTER", state.sequence));
            headers.set("To", us);
            headers.add("Contact", flow.contact(user));
            headers.add("Expires", expires.to_string());
        }
        let gives_up_at = (method == Method::Options || has_others).then(|| self.now + RESPONSE_PATIENCE);
        self.trunks
            .pending
            .insert(owner, Pending { trunk: trunk.name.clone(), flow: flow.clone(), method, gives_up_at });
        let credentials = credentials(trunk).filter(|_| method == Method::Register);
        self.services.agent.send_request(self.now, owner, flow, request, credentials);
        Some(())
    }

    /// `None` when nothing came in time.
    pub fn handle_trunk_reply(&mut self, owner: Owner, reply: Option<Final>) {
        let config = self.config.clone();
        let Some(pending) = self.trunks.pending.remove(&owner) else { return };
        let Some(trunk) = config.trunk(&pending.trunk) else { return };
        let response = reply.filter(|reply| !reply.is_local).map(|reply| reply.response);
        if pending.method == Method::Options {
            // An older probe's silence says nothing once a newer one has its outcome.
            self.trunks.pending.retain(|other, p| {
                *other > owner
                    || p.method != Method::Options
                    || p.flow != pending.flow
                    || p.trunk != pending.trunk
            });
            return self.note_health(
                trunk,
                pending.flow.remote,
                response.is_some_and(|response| response.status != 503),
            );
        }
        let outcome = match response {
            Some(response) if response.is_success() => {
                let ours = NameAddr::parse(&pending.flow.contact(account(trunk)))
                    .map(|contact| (contact.uri.host, contact.uri.port));
                let mut contacts = response.headers.list("Contact").filter_map(NameAddr::parse);
                let listed =
                    contacts.find(|contact| Some((contact.uri.host.clone(), contact.uri.port)) == ours);
                let granted = listed
                    .and_then(|contact| contact.parameter("expires")?.parse().ok())
                    .or(response.headers.number("Expires"));
                Ok((
                    pending.flow,
                    granted.map_or(trunk.register_expires.0, |seconds: u32| {
                        Duration::from_secs(seconds.max(1).into())
                    }),
                ))
            }
            Some(response) => {
                if let (Some(state), Some(least)) =
                    (self.trunks.states.get_mut(&trunk.name), response.headers.number("Min-Expires"))
                {
                    state.least_expires = least;
                }
                Err((
                    format!("{} {:?}", response.status, response.reason),
                    response.headers.number("Retry-After"),
                ))
            }
            None => Err((format!("no response from {}", pending.flow.remote), None)),
        };
        self.note_registration(trunk, outcome);
    }

    fn note_health(&mut self, trunk: &Trunk, address: SocketAddr, is_alive: bool) {
        let current = self.trunks.addresses(trunk.next_hop());
        let Some(state) = self.trunks.states.get_mut(&trunk.name) else { return };
        match (state.dead.contains(&address), is_alive) {
            (true, true) => log::info!("trunk {} responds again at {address}", trunk.name),
            (false, false) => log::warn!(
                "trunk {} is down at {address}; calls avoid it until it responds to OPTIONS",
                trunk.name
            ),
            _ => {}
        }
        state.dead.retain(|dead| *dead != address && current.contains(dead));
        state.dead.extend((!is_alive).then_some(address));
        self.trunks.publish(trunk);
    }

    /// A failure has its cause and the registrar's Retry-After.
    fn note_registration(&mut self, trunk: &Trunk, outcome: Result<(Flow, Duration), (String, Option<u32>)>) {
        let spread = self.random.random_range(0.8..1.0);
        let now = self.now;
        let Some(state) = self.trunks.states.get_mut(&trunk.name) else { return };
        let wait = match outcome {
            Ok((flow, lifetime)) => {
                if state.registered_with.replace(flow).is_none() {
                    log::info!("registered with trunk {}", trunk.name);
                }
                state.failures = 0;
                lifetime.mul_f32(0.8 * spread)
            }
            Err((cause, retry_after)) => {
                let backoff = FIRST_RETRY
                    .saturating_mul(1 << state.failures.min(16))
                    .min(LONGEST_RETRY)
                    .mul_f32(spread);
                let wait = retry_after
                    .map_or(backoff, |seconds| Duration::from_secs(seconds.min(3600).into()).max(backoff));
                log::warn!(
                    "cannot register with trunk {}: {cause}; trying again in {} s",
                    trunk.name,
                    wait.as_secs().max(1)
                );
                (state.registered_with, state.failures) = (None, state.failures + 1);
                wait
            }
        };
        state.register_at = Some(now + wait);
        self.trunks.publish(trunk);
    }
}

/// The user part that the carrier knows us by.
pub fn account(trunk: &Trunk) -> &str {
    trunk.from_user.as_deref().or(trunk.username.as_deref()).unwrap_or("ringbridge")
}
