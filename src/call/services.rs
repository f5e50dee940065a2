//! What calls share, and their way to the outside.

use std::net::{IpAddr, SocketAddr};
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

use super::cluster::{Cluster, Order};
use super::ledger::{Ledger, Record};
use super::leg::LegId;
use super::logins::{Logins, SocketId};
use super::ports::Ports;
use super::trace::Traces;
use super::trunks::Trunks;
use crate::config::Config;
use crate::media::{BridgeId, Command, Fingerprint};
use crate::random::Random;
use crate::sip::Flow;
use crate::sip::agent::{Agent, Core, Session, SessionId};
use crate::sip::registrar::Registrar;

/// The daemon, or a test that stands in for it. No method may block.
pub trait Driver {
    fn send_sip(&mut self, flow: &Flow, message: Vec<u8>);
    fn send_json(&mut self, socket: SocketId, text: String);
    fn close_socket(&mut self, socket: SocketId);
    fn command_media(&mut self, bridge: BridgeId, command: Command);
    /// Binds an even port and the one above it, for the `Open` command that follows.
    fn bind_rtp(&mut self, address: SocketAddr) -> std::io::Result<()>;
    fn write_record(&mut self, record: &Record);
    fn tell_cluster(&mut self, order: Order);
    fn has_media_capacity(&self) -> bool;
    /// The address that this host sends from to reach `peer`.
    fn source_ip(&mut self, peer: IpAddr) -> Option<IpAddr>;
    fn host_addresses(&self) -> &[IpAddr];
    fn unix_time(&self) -> Duration;
}

pub struct Services {
    pub config: Arc<Config>,
    pub random: Random,
    pub fingerprint: Fingerprint,
    pub agent: Agent,
    pub registrar: Registrar,
    pub logins: Logins,
    pub trunks: Trunks,
    pub cluster: Cluster,
    pub ports: Ports,
    pub ledger: Ledger,
    pub traces: Traces,
    pub call_of_leg: FxHashMap<LegId, BridgeId>,
    /// Commands for legs on their way from one bridge to another.
    pub held_commands: FxHashMap<LegId, Vec<(BridgeId, Command)>>,
    pub last_id: u64,
}

impl Services {
    pub fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }
}

/// The services, at one moment.
pub struct Context<'a> {
    pub now: Instant,
    pub driver: &'a mut dyn Driver,
    pub services: &'a mut Services,
}

impl Deref for Context<'_> {
    type Target = Services;
    fn deref(&self) -> &Services {
        self.services
    }
}

impl DerefMut for Context<'_> {
    fn deref_mut(&mut self) -> &mut Services {
        self.services
    }
}

impl Context<'_> {
    pub fn with_session<T>(
        &mut self,
        id: SessionId,
        step: impl FnOnce(&mut Session, &mut Core) -> T,
    ) -> Option<T> {
        self.services.agent.with_session(self.now, id, step)
    }

    pub fn command_media(&mut self, leg: LegId, bridge: BridgeId, command: Command) {
        match self.services.held_commands.get_mut(&leg) {
            Some(held) => held.push((bridge, command)),
            None => self.driver.command_media(bridge, command),
        }
    }
}
