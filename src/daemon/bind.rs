//! Opens sockets, and asks the host about its addresses.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};

use socket2::{Domain, Socket, Type};

use crate::net::any_address;

/// For sockets that many peers share. The kernel caps it at `net.core.rmem_max`.
const LARGE_BUFFER: usize = 8 << 20;
const BACKLOG: i32 = 4096;

fn socket(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
    // Each family has sockets of its own, so that no peer has two addresses.
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    Ok(socket)
}

fn marked_udp(address: SocketAddr, dscp: u8) -> io::Result<Socket> {
    let (socket, class) = (socket(address, Type::DGRAM)?, u32::from(dscp) << 2);
    if address.is_ipv4() { socket.set_tos_v4(class) } else { socket.set_tclass_v6(class) }?;
    Ok(socket)
}

pub fn udp(address: SocketAddr, dscp: u8) -> io::Result<UdpSocket> {
    let socket = marked_udp(address, dscp)?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

/// `count` sockets on one port, among which the kernel shares out the peers.
pub fn shared_udp(address: SocketAddr, count: usize, dscp: u8) -> io::Result<Vec<UdpSocket>> {
    // With SO_REUSEPORT alone, a second daemon would silently get half of the first one's packets.
    if count > 1 {
        udp(address, dscp)?;
    }
    let open = |_| {
        let socket = marked_udp(address, dscp)?;
        socket.set_reuse_port(count > 1)?;
        socket.set_recv_buffer_size(LARGE_BUFFER)?;
        socket.set_send_buffer_size(LARGE_BUFFER)?;
        socket.bind(&address.into())?;
        Ok(socket.into())
    };
    (0..count).map(open).collect()
}

pub fn tcp(address: SocketAddr) -> io::Result<tokio::net::TcpListener> {
    let socket = socket(address, Type::STREAM)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    tokio::net::TcpListener::from_std(socket.into())
}

/// Connecting a UDP socket sends nothing; it only has the kernel choose a route.
pub fn source_ip(peer: IpAddr) -> Option<IpAddr> {
    let socket = UdpSocket::bind((any_address(peer.is_ipv4()), 0)).ok()?;
    socket.connect((peer, 9)).ok()?;
    Some(socket.local_addr().ok()?.ip())
}

/// Those of interfaces that are up come first.
pub fn host_addresses() -> io::Result<Vec<IpAddr>> {
    let mut interfaces = if_addrs::get_if_addrs()?;
    interfaces.sort_by_key(|interface| !interface.is_oper_up());
    Ok(interfaces.iter().map(if_addrs::Interface::ip).collect())
}
