//! One worker's sockets: the engine's way out.

use std::collections::HashMap;
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, PoisonError};

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use rustc_hash::FxHashMap;
use tokio::sync::mpsc;

use super::batch::Outbox;
use super::tray::Tray;
use super::{PortSockets, Post};
use crate::media::{BridgeId, Claim, EndpointId, Event, Socket, Wire};

/// An epoll token below these is a port number.
pub const BELL: u64 = 1 << 16;
pub const FIRST_SHARED: u64 = BELL + 1;

struct Shared {
    socket: UdpSocket,
    is_ipv4: bool,
    outbox: Outbox,
}

struct Port {
    socket: UdpSocket,
    /// The worker's round in which it last had a packet.
    ready_in: u32,
}

pub struct Sockets {
    /// Level-triggered, so that a socket with one packet costs one read and not two.
    pub epoll: Epoll,
    shared: Vec<Shared>,
    pub streams: HashMap<SocketAddr, mpsc::Sender<Vec<u8>>>,
    by_port: FxHashMap<u16, Port>,
    ports_of: FxHashMap<EndpointId, u16>,
    unsent: Tray,
    post: Arc<Post>,
    send_failures: metrics::Counter,
}

impl Sockets {
    pub fn new(index: usize, post: Arc<Post>, shared: Vec<UdpSocket>) -> io::Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        epoll.add(&post.mailboxes[index].bell, EpollEvent::new(EpollFlags::EPOLLIN, BELL))?;
        let register = |(token, socket): (u64, UdpSocket)| {
            epoll.add(&socket, EpollEvent::new(EpollFlags::EPOLLIN, token))?;
            Ok(Shared { is_ipv4: socket.local_addr()?.is_ipv4(), socket, outbox: Outbox::default() })
        };
        let shared = (FIRST_SHARED..).zip(shared).map(register).collect::<io::Result<_>>()?;
        let send_failures = metrics::counter!("ringbridge_packets_dropped_total", "reason" => "send_failed");
        Ok(Self {
            epoll,
            shared,
            streams: HashMap::new(),
            by_port: FxHashMap::default(),
            ports_of: FxHashMap::default(),
            unsent: Tray::default(),
            post,
            send_failures,
        })
    }

    pub fn shared(&self, token: u64) -> Option<&UdpSocket> {
        Some(&self.shared.get(token.checked_sub(FIRST_SHARED)? as usize)?.socket)
    }

    /// A port that is ready in this round, and whether it was in the last round too.
    pub fn ready_port(&mut self, port: u16, round: u32) -> Option<(&UdpSocket, bool)> {
        let Port { socket, ready_in } = self.by_port.get_mut(&port)?;
        Some((socket, std::mem::replace(ready_in, round).wrapping_add(1) == round))
    }

    /// Takes over one endpoint's pair of sockets, if it has any.
    pub fn add(&mut self, endpoint: EndpointId, sockets: PortSockets) {
        for (port, socket) in sockets {
            if let Err(error) = self.epoll.add(&socket, EpollEvent::new(EpollFlags::EPOLLIN, port.into())) {
                log::error!("cannot watch RTP port {port}: {error}");
            }
            self.ports_of.insert(endpoint, port & !1);
            self.by_port.insert(port, Port { socket, ready_in: 0 });
        }
    }

    pub fn take(&mut self, endpoint: EndpointId) -> PortSockets {
        self.flush_ports();
        let ports = self.ports_of.remove(&endpoint).into_iter().flat_map(|port| [port, port + 1]);
        let sockets: PortSockets =
            ports.filter_map(|port| Some((port, self.by_port.remove(&port)?.socket))).collect();
        for (_, socket) in &sockets {
            // It fails only for a socket that `add` could not watch.
            let _ = self.epoll.delete(socket);
        }
        sockets
    }

    fn flush_ports(&mut self) {
        self.unsent.empty(|port, to, packet| {
            if self.by_port.get(&port).is_none_or(|own| own.socket.send_to(packet, to).is_err()) {
                self.send_failures.increment(1);
            }
        });
    }

    pub fn flush(&mut self) {
        self.flush_ports();
        for shared in &mut self.shared {
            self.send_failures.increment(shared.outbox.flush(&shared.socket) as u64);
        }
    }
}

impl Wire for Sockets {
    fn send(&mut self, socket: Socket, to: SocketAddr, packet: &[u8]) {
        match socket {
            Socket::Port(port) => {
                self.unsent.push(port, to, packet);
                if self.unsent.is_full() {
                    self.flush_ports();
                }
            }
            Socket::Stream => {
                let frame = [&(packet.len() as u16).to_be_bytes(), packet].concat();
                if self.streams.get(&to).is_none_or(|stream| stream.try_send(frame).is_err()) {
                    self.send_failures.increment(1);
                }
            }
            Socket::Shared => {
                let Some(shared) = self.shared.iter_mut().find(|shared| shared.is_ipv4 == to.is_ipv4())
                else {
                    return;
                };
                shared.outbox.push(to, packet);
                if shared.outbox.is_full() {
                    self.flush();
                }
            }
        }
    }

    fn report(&mut self, bridge: BridgeId, event: Event) {
        // Closed first, so that signalling may bind the port again at once.
        if let Event::Closed(endpoint, _) = event {
            self.take(endpoint);
        }
        // Nobody listens only while the process exits.
        let _ = self.post.events.send((bridge, event));
    }

    fn claim(&mut self, claim: &Claim, bridge: BridgeId, is_held: bool) {
        let mut directory = self.post.directory.lock().unwrap_or_else(PoisonError::into_inner);
        if is_held {
            directory.insert(claim.clone(), bridge);
        } else if directory.get(claim) == Some(&bridge) {
            directory.remove(claim);
        }
    }
}
