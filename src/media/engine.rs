//! One worker's bridges, and the tables that lead a packet to its own.
//!
//! Taking in a packet does only what is quick. Handshakes and codecs wait for [`Engine::work`],
//! one bridge at a time, so that the driver can relay other calls' packets in between.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

use super::prefetch::prefetch;
use super::rtp::Protocol;
use super::transport::ice::Check;
use super::{
    Bridge, BridgeId, Command, Context, Dropped, Endpoint, EndpointId, Event, Identity, Loss, Quality, Route,
    Socket, Wire,
};
use crate::random::Random;
use crate::timers::Timers;

/// Seconds from NTP's epoch to Unix's.
const NTP_OFFSET: u64 = 2_208_988_800;

/// What marks a packet on the shared port as one bridge's.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Claim {
    Ufrag(String),
    Address(Route),
}

impl Claim {
    pub fn of(route: Route, packet: &[u8]) -> Result<Self, Dropped> {
        match Protocol::of(packet) {
            Some(Protocol::Stun) => Check::read(packet).map(|check| Self::Ufrag(check.ufrag)),
            _ => Ok(Self::Address(route)),
        }
    }
}

pub(super) struct Shared {
    pub identity: Identity,
    pub random: Random,
    pub opus_complexity: u8,
    /// Where incoming packets are decrypted, and outgoing ones put together.
    pub plain: Vec<u8>,
    pub packet: Vec<u8>,
    started: (Instant, Duration),
}

impl Shared {
    pub fn ntp_time(&self, now: Instant) -> u64 {
        let unix = self.started.1 + now.saturating_duration_since(self.started.0);
        let fraction = (u64::from(unix.subsec_nanos()) << 32) / 1_000_000_000;
        ((unix.as_secs() + NTP_OFFSET) << 32) | fraction
    }
}

pub struct Engine {
    bridges: FxHashMap<BridgeId, Bridge>,
    by_port: FxHashMap<u16, BridgeId>,
    /// Strangers choose these keys, so the hash is a keyed one.
    by_claim: HashMap<Claim, BridgeId>,
    timers: Timers<BridgeId>,
    shared: Shared,
}

impl Engine {
    pub fn new(
        now: Instant,
        unix_time: Duration,
        identity: Identity,
        random: Random,
        opus_complexity: u8,
    ) -> Self {
        Self {
            bridges: FxHashMap::default(),
            by_port: FxHashMap::default(),
            by_claim: HashMap::new(),
            timers: Timers::default(),
            shared: Shared {
                identity,
                random,
                opus_complexity,
                plain: Vec::new(),
                packet: Vec::new(),
                started: (now, unix_time),
            },
        }
    }

    #[cfg(any(test, fuzzing))]
    pub fn is_idle(&self) -> bool {
        self.bridges.is_empty() && self.by_port.is_empty() && self.by_claim.is_empty()
    }

    pub fn bridge(&self, id: BridgeId) -> Option<&Bridge> {
        self.bridges.get(&id)
    }

    pub fn qualities(&self) -> impl Iterator<Item = (EndpointId, Quality)> {
        self.bridges
            .values()
            .flat_map(|bridge| &bridge.endpoints)
            .map(|endpoint| (endpoint.id, endpoint.quality()))
    }

    pub fn handle_command(&mut self, now: Instant, id: BridgeId, command: Command, wire: &mut dyn Wire) {
        self.bridges.entry(id).or_default();
        self.step(now, id, wire, |bridge, cx| bridge.handle_command(command, cx));
        self.reindex(id, wire);
    }

    /// Returns the packet's claim if it is for no bridge of this engine.
    pub fn handle_packet(
        &mut self,
        now: Instant,
        socket: Socket,
        from: SocketAddr,
        packet: &[u8],
        wire: &mut dyn Wire,
    ) -> Option<Claim> {
        self.dispatch(now, socket, from, packet, wire).unwrap_or_else(|dropped| {
            dropped.count();
            None
        })
    }

    fn dispatch(
        &mut self,
        now: Instant,
        socket: Socket,
        from: SocketAddr,
        packet: &[u8],
        wire: &mut dyn Wire,
    ) -> Result<Option<Claim>, Dropped> {
        let id = match socket {
            Socket::Port(port) => *self.by_port.get(&(port & !1)).ok_or(Dropped::Stray)?,
            _ if Protocol::of(packet) == Some(Protocol::Stun) => {
                return self.handle_check(now, (socket, from), packet, wire);
            }
            _ => match self.by_claim.get(&Claim::Address((socket, from))) {
                Some(id) => *id,
                None => return Ok(Some(Claim::Address((socket, from)))),
            },
        };
        let is_addressed = |endpoint: &Endpoint| match socket {
            Socket::Port(port) => endpoint.port() == Some(port & !1),
            _ => endpoint.webrtc().is_some_and(|webrtc| webrtc.has_checked((socket, from))),
        };
        let outcome = self.step(now, id, wire, |bridge, cx| {
            let index = bridge.endpoints.iter().position(is_addressed).ok_or(Dropped::Stray)?;
            bridge.receive(index, socket, from, packet, cx)
        });
        outcome.unwrap_or(Ok(())).map(|()| None)
    }

    fn handle_check(
        &mut self,
        now: Instant,
        from: Route,
        packet: &[u8],
        wire: &mut dyn Wire,
    ) -> Result<Option<Claim>, Dropped> {
        let mut check = Check::read(packet)?;
        let claim = Claim::Ufrag(check.ufrag.clone());
        let Some(&id) = self.by_claim.get(&claim) else { return Ok(Some(claim)) };
        let outcome = self.step(now, id, wire, |bridge, cx| {
            let is_named =
                |endpoint: &Endpoint| endpoint.webrtc().is_some_and(|webrtc| webrtc.has_ufrag(&check.ufrag));
            let index = bridge.endpoints.iter().position(is_named).ok_or(Dropped::Stray)?;
            bridge.endpoints[index].handle_check(from, &mut check, cx)?;
            let others = bridge.endpoints.iter_mut().enumerate().filter(|(other, _)| *other != index);
            others.for_each(|(_, endpoint)| endpoint.forget_address(from));
            Ok(())
        });
        outcome.unwrap_or(Ok(()))?;
        let previous = self.by_claim.get(&Claim::Address(from)).copied();
        if previous != Some(id) {
            // A NAT has given a former browser's address to this one.
            if let Some((previous, bridge)) =
                previous.and_then(|previous| Some((previous, self.bridges.get_mut(&previous)?)))
            {
                bridge.endpoints.iter_mut().for_each(|endpoint| endpoint.forget_address(from));
                self.reindex(previous, wire);
            }
            self.reindex(id, wire);
        }
        Ok(None)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.next()
    }

    /// Does what is due in one bridge. Returns whether there was anything.
    pub fn work(&mut self, now: Instant, wire: &mut dyn Wire) -> bool {
        let Some(id) = self.timers.pop_due(now) else { return false };
        self.step(now, id, wire, |bridge, cx| {
            bridge.wakes_at = None;
            bridge.handle_timeout(cx);
        });
        true
    }

    /// Gives up a bridge, for another engine to [`adopt`](Self::adopt).
    pub fn release(&mut self, id: BridgeId) -> Option<Bridge> {
        let mut bridge = self.bridges.remove(&id)?;
        for claim in &bridge.claims {
            self.by_claim.remove(claim);
        }
        for port in &bridge.ports {
            self.by_port.remove(port);
        }
        self.timers.set(id, None);
        bridge.wakes_at = None;
        Some(bridge)
    }

    pub fn adopt(&mut self, now: Instant, id: BridgeId, bridge: Bridge, wire: &mut dyn Wire) {
        self.by_claim.extend(bridge.claims.iter().map(|claim| (claim.clone(), id)));
        self.by_port.extend(bridge.ports.iter().map(|port| (*port, id)));
        self.bridges.insert(id, bridge);
        self.step(now, id, wire, |_, _| ());
    }

    /// The first half of [`Command::Move`].
    pub fn detach(&mut self, id: BridgeId, endpoint: EndpointId, wire: &mut dyn Wire) -> Option<Endpoint> {
        let endpoint = self.bridges.get_mut(&id)?.take(endpoint);
        self.reindex(id, wire);
        endpoint
    }

    pub fn attach(&mut self, now: Instant, id: BridgeId, endpoint: Endpoint, wire: &mut dyn Wire) {
        wire.report(id, Event::Arrived(endpoint.id));
        self.bridges.entry(id).or_default().add(endpoint);
        self.step(now, id, wire, |_, _| ());
        self.reindex(id, wire);
    }

    /// Runs one step in a bridge and keeps its timer. A bug that panics ends that call alone.
    fn step<T>(
        &mut self,
        now: Instant,
        id: BridgeId,
        wire: &mut dyn Wire,
        step: impl FnOnce(&mut Bridge, &mut Context) -> T,
    ) -> Option<T> {
        let bridge = self.bridges.get_mut(&id)?;
        prefetch(&bridge.endpoints[..bridge.endpoints.len().min(2)]);
        let mut cx = Context { now, bridge: id, wire, shared: &mut self.shared };
        let Ok(outcome) = catch_unwind(AssertUnwindSafe(|| step(bridge, &mut cx))) else {
            for endpoint in std::mem::take(&mut bridge.endpoints) {
                wire.report(id, Event::Lost(endpoint.leg, Loss::Fault));
                wire.report(id, Event::Closed(endpoint.id, Box::default()));
            }
            self.reindex(id, wire);
            return None;
        };
        // Most deadlines recede with every packet. Waking early now and then is cheaper than following them.
        if let Some(deadline) =
            bridge.deadline(now).filter(|deadline| bridge.wakes_at.is_none_or(|at| *deadline < at))
        {
            bridge.wakes_at = Some(deadline);
            self.timers.set(id, Some(deadline));
        }
        Some(outcome)
    }

    fn reindex(&mut self, id: BridgeId, wire: &mut dyn Wire) {
        let Some(bridge) = self.bridges.get_mut(&id) else { return };
        let ports: Vec<u16> = bridge.ports().map(|(_, port)| port).collect();
        for port in std::mem::replace(&mut bridge.ports, ports) {
            self.by_port.remove(&port);
        }
        self.by_port.extend(bridge.ports.iter().map(|port| (*port, id)));

        let claims: Vec<Claim> =
            bridge.endpoints.iter().filter_map(Endpoint::webrtc).flat_map(|webrtc| webrtc.claims()).collect();
        for gone in bridge.claims.iter().filter(|claim| !claims.contains(claim)) {
            self.by_claim.remove(gone);
            wire.claim(gone, id, false);
        }
        for new in claims.iter().filter(|claim| !bridge.claims.contains(claim)) {
            self.by_claim.insert(new.clone(), id);
            wire.claim(new, id, true);
        }
        bridge.claims = claims;
        if bridge.endpoints.is_empty() {
            self.bridges.remove(&id);
            self.timers.set(id, None);
        }
    }
}
