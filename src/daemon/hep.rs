//! Copies SIP to a HOMER collector, as HEP version 3 over UDP.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};

use super::{bind, clock};
use crate::net;
use crate::sip::Flow;
use crate::sip::wire::mask_secrets;

/// What fits a datagram beside the other chunks.
const MAX_PAYLOAD: usize = 65_000;

pub struct Hep {
    socket: UdpSocket,
    collector: SocketAddr,
    agent_id: u32,
}

impl Hep {
    pub fn new(collector: SocketAddr, agent_id: u32) -> io::Result<Self> {
        Ok(Self {
            socket: bind::udp(SocketAddr::new(net::any_address(collector.is_ipv4()), 0), 0)?,
            collector,
            agent_id,
        })
    }

    pub fn copy(&self, flow: &Flow, local: SocketAddr, is_incoming: bool, message: &[u8]) {
        let (from, to) = if is_incoming { (flow.remote, local) } else { (local, flow.remote) };
        let octets = |ip| match ip {
            IpAddr::V4(ip) => ip.octets().to_vec(),
            IpAddr::V6(ip) => ip.octets().to_vec(),
        };
        let (family, source_chunk) = if from.is_ipv4() { (2, 3) } else { (10, 5) };
        let now = clock::unix_time();
        let chunks: [(u16, &[u8]); 11] = [
            (1, &[family]),
            (2, &[if flow.transport.is_reliable() { 6 } else { 17 }]),
            (source_chunk, &octets(from.ip())),
            (source_chunk + 1, &octets(to.ip())),
            (7, &from.port().to_be_bytes()),
            (8, &to.port().to_be_bytes()),
            (9, &(now.as_secs() as u32).to_be_bytes()),
            (10, &now.subsec_micros().to_be_bytes()),
            // The payload is SIP.
            (11, &[1]),
            (12, &self.agent_id.to_be_bytes()),
            (15, &mask_secrets(&message[..message.len().min(MAX_PAYLOAD)])),
        ];
        let mut packet = b"HEP3\0\0".to_vec();
        for (kind, value) in chunks {
            packet.extend([0, kind, 6 + value.len() as u16].map(u16::to_be_bytes).as_flattened());
            packet.extend(value);
        }
        let length = packet.len() as u16;
        packet[4..6].copy_from_slice(&length.to_be_bytes());
        // A collector that is down or slow costs only its own copy.
        let _ = self.socket.send_to(&packet, self.collector);
    }
}
