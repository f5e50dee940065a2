//! `recvmmsg` and `sendmmsg`: many datagrams for one system call. The safe wrappers in `nix` and
//! `rustix` either allocate for each call or lack one of the two.
#![allow(unsafe_code)]

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6, UdpSocket};
use std::os::fd::AsRawFd;
use std::{io, mem, ptr};

use socket2::SockAddr;

pub const CAPACITY: usize = 64;
/// Larger than any path's MTU that media is sent for; longer datagrams are dropped.
pub const MAX_DATAGRAM: usize = 2048;

fn header(
    address: *mut libc::c_void,
    address_length: libc::socklen_t,
    vector: *mut libc::iovec,
) -> libc::mmsghdr {
    // SAFETY: a C struct of integers and pointers, for which all zeros is a valid value.
    let mut header: libc::mmsghdr = unsafe { mem::zeroed() };
    (header.msg_hdr.msg_name, header.msg_hdr.msg_namelen) = (address, address_length);
    (header.msg_hdr.msg_iov, header.msg_hdr.msg_iovlen) = (vector, 1);
    header
}

/// The headers point into the other three, whose heap storage never moves or changes in length.
pub struct Inbox {
    buffers: Vec<[u8; MAX_DATAGRAM]>,
    addresses: Vec<libc::sockaddr_in6>,
    _vectors: Vec<libc::iovec>,
    headers: Vec<libc::mmsghdr>,
    filled: usize,
}

impl Inbox {
    const ADDRESS_LENGTH: libc::socklen_t = size_of::<libc::sockaddr_in6>() as libc::socklen_t;

    pub fn new() -> Self {
        let mut buffers = vec![[0; MAX_DATAGRAM]; CAPACITY];
        // SAFETY: as in `header`.
        let mut addresses: Vec<libc::sockaddr_in6> = vec![unsafe { mem::zeroed() }; CAPACITY];
        let vector = |index| libc::iovec {
            iov_base: buffers.as_mut_ptr().wrapping_add(index).cast(),
            iov_len: MAX_DATAGRAM,
        };
        let mut vectors: Vec<_> = (0..CAPACITY).map(vector).collect();
        let header = |index| {
            header(
                addresses.as_mut_ptr().wrapping_add(index).cast(),
                Self::ADDRESS_LENGTH,
                vectors.as_mut_ptr().wrapping_add(index),
            )
        };
        let headers = (0..CAPACITY).map(header).collect();
        Self { buffers, addresses, _vectors: vectors, headers, filled: 0 }
    }

    /// Takes what is waiting on the socket, up to `CAPACITY`, and returns how many that was.
    pub fn fill(&mut self, socket: &UdpSocket) -> usize {
        for header in &mut self.headers[..self.filled] {
            header.msg_hdr.msg_namelen = Self::ADDRESS_LENGTH;
        }
        // SAFETY: there are `CAPACITY` headers, each pointing at live buffers of the lengths it
        // states, and `&mut self` rules out any reference into them.
        let count = unsafe {
            libc::recvmmsg(
                socket.as_raw_fd(),
                self.headers.as_mut_ptr(),
                CAPACITY as _,
                libc::MSG_DONTWAIT as _,
                ptr::null_mut(),
            )
        };
        self.filled = count.max(0) as usize;
        self.filled
    }

    /// A datagram that was cut short comes out empty.
    pub fn datagrams(&self) -> impl Iterator<Item = (SocketAddr, &[u8])> {
        self.headers[..self.filled].iter().zip(&self.addresses).zip(&self.buffers).map(
            |((header, address), buffer)| {
                let is_whole = header.msg_hdr.msg_flags & libc::MSG_TRUNC == 0;
                (socket_address(address), &buffer[..if is_whole { header.msg_len as usize } else { 0 }])
            },
        )
    }
}

fn socket_address(raw: &libc::sockaddr_in6) -> SocketAddr {
    let port = u16::from_be(raw.sin6_port);
    if i32::from(raw.sin6_family) == libc::AF_INET {
        // In a `sockaddr_in`, the address lies where a `sockaddr_in6` has its flow label.
        (Ipv4Addr::from(raw.sin6_flowinfo.to_ne_bytes()), port).into()
    } else {
        SocketAddrV6::new(Ipv6Addr::from(raw.sin6_addr.s6_addr), port, 0, raw.sin6_scope_id).into()
    }
}

#[derive(Default)]
pub struct Outbox {
    bytes: Vec<u8>,
    /// Where each datagram goes, and its length.
    datagrams: Vec<(SockAddr, usize)>,
    vectors: Vec<libc::iovec>,
    headers: Vec<libc::mmsghdr>,
}

impl Outbox {
    pub fn push(&mut self, to: SocketAddr, datagram: &[u8]) {
        self.bytes.extend_from_slice(datagram);
        self.datagrams.push((to.into(), datagram.len()));
    }

    pub fn is_full(&self) -> bool {
        self.datagrams.len() >= CAPACITY
    }

    /// Returns how many could not be sent.
    pub fn flush(&mut self, socket: &UdpSocket) -> usize {
        let mut rest = &self.bytes[..];
        self.vectors.extend(self.datagrams.iter().map(|(_, length)| {
            let start = rest.as_ptr();
            rest = &rest[*length..];
            libc::iovec { iov_base: start.cast_mut().cast(), iov_len: *length }
        }));
        let pairs = self.datagrams.iter().zip(&mut self.vectors);
        self.headers
            .extend(pairs.map(|((to, _), vector)| header(to.as_ptr().cast_mut().cast(), to.len(), vector)));
        let (mut done, mut failed) = (0, 0);
        while let Some(unsent) = self.headers.get_mut(done..).filter(|unsent| !unsent.is_empty()) {
            // SAFETY: each header points into `bytes`, `datagrams` and `vectors`, which stay as they
            // are until after this loop; the kernel writes only to the headers.
            let sent = unsafe {
                libc::sendmmsg(
                    socket.as_raw_fd(),
                    unsent.as_mut_ptr(),
                    unsent.len() as _,
                    libc::MSG_DONTWAIT as _,
                )
            };
            if sent <= 0 && io::Error::last_os_error().kind() != io::ErrorKind::Interrupted {
                // One unreachable peer must not hold up the others.
                (done, failed) = (done + 1, failed + 1);
            }
            done += sent.max(0) as usize;
        }
        self.bytes.clear();
        self.datagrams.clear();
        self.vectors.clear();
        self.headers.clear();
        failed
    }
}
