//! Sockets that tell when the kernel got each packet, so that our own tick adds nothing to a delay.

use std::io::IoSliceMut;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::{Duration, UNIX_EPOCH};

use nix::sys::socket::{ControlMessageOwned, MsgFlags, SockaddrIn, recvmsg, setsockopt, sockopt};

pub fn bind(port: u16) -> UdpSocket {
    let socket = UdpSocket::bind(("127.0.0.1", port)).unwrap();
    socket.set_nonblocking(true).unwrap();
    setsockopt(&socket, sockopt::ReceiveTimestampns, &true).unwrap();
    socket
}

/// The clock that the kernel's stamps are on.
pub fn wall_time() -> Duration {
    UNIX_EPOCH.elapsed().unwrap()
}

pub fn receive<'a>(socket: &UdpSocket, buffer: &'a mut [u8]) -> Option<(&'a [u8], SocketAddr, Duration)> {
    let (mut control, mut parts) = ([0; 64], [IoSliceMut::new(buffer)]);
    let message =
        recvmsg::<SockaddrIn>(socket.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::empty()).ok()?;
    let Some(ControlMessageOwned::ScmTimestampns(at)) = message.cmsgs().ok()?.next() else { return None };
    let (length, from) = (message.bytes, message.address?.into());
    Some((&buffer[..length], from, at.into()))
}
