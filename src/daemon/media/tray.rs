//! Packets of the RTP ports, each of which takes a system call of its own. Making those calls in a row,
//! and handling the packets in a row, keeps the kernel's code and ours from pushing each other out of the cache.

use std::net::{SocketAddr, UdpSocket};

use super::batch::{CAPACITY, MAX_DATAGRAM};

#[derive(Default)]
pub struct Tray {
    bytes: Vec<u8>,
    /// Our port, the peer, and where the packet ends in `bytes`.
    packets: Vec<(u16, SocketAddr, usize)>,
}

impl Tray {
    pub fn push(&mut self, port: u16, peer: SocketAddr, packet: &[u8]) {
        self.bytes.extend_from_slice(packet);
        self.packets.push((port, peer, self.bytes.len()));
    }

    /// Returns the length of the datagram that was waiting. One that is too long is kept as an empty one.
    pub fn receive(
        &mut self,
        port: u16,
        socket: &UdpSocket,
        buffer: &mut [u8; MAX_DATAGRAM + 1],
    ) -> Option<usize> {
        let (length, peer) = socket.recv_from(buffer).ok()?;
        self.push(port, peer, &buffer[..if length > MAX_DATAGRAM { 0 } else { length }]);
        Some(length)
    }

    pub fn is_full(&self) -> bool {
        self.packets.len() >= CAPACITY
    }

    pub fn empty(&mut self, mut take: impl FnMut(u16, SocketAddr, &[u8])) {
        let mut start = 0;
        for (port, peer, end) in self.packets.drain(..) {
            take(port, peer, &self.bytes[std::mem::replace(&mut start, end)..end]);
        }
        self.bytes.clear();
    }
}
