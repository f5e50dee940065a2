//! The RTP ports of the SIP side.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};

use rustc_hash::FxHashMap;

use super::Driver;
use super::leg::LegId;
use crate::config::PortRange;

/// Ports that other programs hold are passed over, up to this many for one leg.
const MAX_ATTEMPTS: usize = 64;

pub struct Ports {
    /// The longest unused first, so that a port rests while its last peer's packets die down.
    free: VecDeque<u16>,
    in_use: FxHashMap<LegId, u16>,
}

impl Ports {
    pub fn new(range: PortRange) -> Self {
        let ports = Self { free: range.rtp_ports().collect(), in_use: FxHashMap::default() };
        ports.publish();
        ports
    }

    pub fn in_use(&self) -> usize {
        self.in_use.len()
    }

    pub fn open(&mut self, leg: LegId, ip: IpAddr, driver: &mut dyn Driver) -> Option<u16> {
        let mut cause = "every port of media.rtp_ports is in use".to_owned();
        for _ in 0..self.free.len().min(MAX_ATTEMPTS) {
            let port = self.free.pop_front()?;
            match driver.bind_rtp(SocketAddr::new(ip, port)) {
                Ok(()) => {
                    self.in_use.insert(leg, port);
                    self.publish();
                    return Some(port);
                }
                Err(error) => cause = format!("port {port}: {error}"),
            }
            self.free.push_back(port);
        }
        log::warn!("cannot open an RTP port: {cause}");
        None
    }

    /// Called once the leg's sockets are closed.
    pub fn release(&mut self, leg: LegId) {
        if let Some(port) = self.in_use.remove(&leg) {
            self.free.push_back(port);
            self.publish();
        }
    }

    fn publish(&self) {
        metrics::gauge!("ringbridge_rtp_ports_in_use").set(self.in_use() as f64);
    }
}
