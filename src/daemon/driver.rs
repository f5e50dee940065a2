//! Carries out what the signalling core asks for, and never waits.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;

use super::cluster::Membership;
use super::hep::Hep;
use super::hub::{Connection, Hub};
use super::media::{self, Workers};
use super::records::RecordWriter;
use super::{bind, clock, sip_transport};
use crate::call::{Driver, Order, Record, SocketId};
use crate::media::{BridgeId, Command};
use crate::net::Transport;
use crate::sip::Flow;

const MAX_CACHED_ROUTES: usize = 4096;

pub struct Sockets {
    pub hub: Arc<Hub>,
    pub workers: Workers,
    pub records: RecordWriter,
    pub hep: Option<Hep>,
    pub cluster: Option<Membership>,
    /// Sending needs no readiness, so it goes round tokio.
    pub udp: Vec<(SocketAddr, UdpSocket)>,
    pub connections: HashMap<(Transport, SocketAddr), Connection>,
    pub browsers: HashMap<SocketId, mpsc::Sender<Vec<u8>>>,
    /// Flows that failed while the core was running, for it to hear of next.
    pub lost_flows: Vec<Flow>,
    /// Bound, and waiting for their `Open` command.
    rtp_sockets: Vec<(u16, UdpSocket)>,
    host_addresses: Vec<IpAddr>,
    routes: HashMap<IpAddr, Option<IpAddr>>,
}

impl Sockets {
    pub fn new(hub: Arc<Hub>, workers: Workers, records: RecordWriter, host_addresses: Vec<IpAddr>) -> Self {
        let (udp, connections, browsers, lost_flows, rtp_sockets, routes) = Default::default();
        Self {
            hub,
            workers,
            records,
            hep: None,
            cluster: None,
            udp,
            connections,
            browsers,
            lost_flows,
            rtp_sockets,
            host_addresses,
            routes,
        }
    }

    /// Interfaces and routes can change while the daemon runs.
    pub fn refresh_addresses(&mut self) {
        self.routes.clear();
        if let Ok(addresses) = bind::host_addresses() {
            self.host_addresses = addresses;
        }
    }

    pub fn copy_to_collector(&mut self, flow: &Flow, is_incoming: bool, message: &[u8]) {
        if self.hep.is_none() || message.trim_ascii().is_empty() {
            return;
        }
        let ip = Some(flow.local.ip())
            .filter(|ip| !ip.is_unspecified())
            .or_else(|| self.source_ip(flow.remote.ip()));
        let local = SocketAddr::new(ip.unwrap_or(flow.local.ip()), flow.local.port());
        self.hep.iter().for_each(|hep| hep.copy(flow, local, is_incoming, message));
    }

    fn send_datagram(&self, flow: &Flow, message: &[u8]) -> Option<()> {
        let (_, socket) = self.udp.iter().find(|(local, _)| *local == flow.local)?;
        // A full buffer is packet loss, which retransmission covers.
        socket
            .send_to(message, flow.remote)
            .map(drop)
            .or_else(|error| if error.kind() == io::ErrorKind::WouldBlock { Ok(()) } else { Err(error) })
            .ok()
    }

    fn send_on_connection(&mut self, flow: &Flow, message: Vec<u8>) -> Option<()> {
        let key = (flow.transport, flow.remote);
        if !self.connections.contains_key(&key) {
            let port = flow.dial_port?;
            let (connection, queue) = self.hub.new_connection();
            tokio::spawn(sip_transport::dial(flow.clone(), port, connection.id, queue, self.hub.clone()));
            self.connections.insert(key, connection);
        }
        if self.connections.get(&key)?.outgoing.try_send(message).is_err() {
            self.connections.remove(&key);
            return None;
        }
        Some(())
    }
}

impl Driver for Sockets {
    fn send_sip(&mut self, flow: &Flow, message: Vec<u8>) {
        let is_keepalive = message.trim_ascii().is_empty();
        self.copy_to_collector(flow, false, &message);
        let sent = if flow.transport == Transport::Udp {
            self.send_datagram(flow, &message)
        } else {
            self.send_on_connection(flow, message)
        };
        if sent.is_none() && !is_keepalive && !self.lost_flows.contains(flow) {
            self.lost_flows.push(flow.clone());
        }
    }

    fn send_json(&mut self, socket: SocketId, text: String) {
        if self.browsers.get(&socket).is_some_and(|outgoing| outgoing.try_send(text.into_bytes()).is_err()) {
            self.close_socket(socket);
        }
    }

    fn close_socket(&mut self, socket: SocketId) {
        self.browsers.remove(&socket);
    }

    fn command_media(&mut self, bridge: BridgeId, command: Command) {
        self.workers.command(bridge, command, std::mem::take(&mut self.rtp_sockets));
    }

    fn bind_rtp(&mut self, address: SocketAddr) -> io::Result<()> {
        self.rtp_sockets = media::bind_pair(address, self.hub.settings().config.media.dscp)?;
        Ok(())
    }

    fn write_record(&mut self, record: &Record) {
        self.records.write(record);
    }

    fn tell_cluster(&mut self, order: Order) {
        if let Some(cluster) = &self.cluster {
            cluster.tell(order);
        }
    }

    fn has_media_capacity(&self) -> bool {
        self.workers.has_capacity()
    }

    fn source_ip(&mut self, peer: IpAddr) -> Option<IpAddr> {
        if self.routes.len() >= MAX_CACHED_ROUTES {
            self.routes.clear();
        }
        *self.routes.entry(peer).or_insert_with(|| bind::source_ip(peer))
    }

    fn host_addresses(&self) -> &[IpAddr] {
        &self.host_addresses
    }

    fn unix_time(&self) -> Duration {
        clock::unix_time()
    }
}
