//! Accepts and makes connections, plain or with TLS.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::ServerName;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::time::timeout;

use super::hub::Hub;
use crate::net::Transport;
use crate::sip::Flow;

/// For each step that a peer could drag out: a handshake, one message, one write.
pub const PATIENCE: Duration = Duration::from_secs(10);
/// Short, since a large UDP request that tries TCP first waits this long where a firewall drops it.
const CONNECT_PATIENCE: Duration = Duration::from_secs(3);
const ACCEPT_RETRY: Duration = Duration::from_millis(250);

pub trait Duplex: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Duplex for T {}
pub type Stream = Box<dyn Duplex>;

fn tune(stream: &TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    SockRef::from(stream).set_tcp_keepalive(
        &TcpKeepalive::new().with_time(Duration::from_secs(60)).with_interval(PATIENCE).with_retries(3),
    )
}

/// Runs `handle` in a task of its own for each connection.
pub async fn accept_each<F: Future<Output = ()> + Send + 'static>(
    listener: TcpListener,
    handle: impl Fn(TcpStream, SocketAddr) -> F,
) {
    let mut is_failing = false;
    loop {
        match listener.accept().await {
            Ok((stream, peer)) => {
                is_failing = false;
                if tune(&stream).is_ok() {
                    tokio::spawn(handle(stream, peer));
                }
            }
            Err(error) => {
                if !std::mem::replace(&mut is_failing, true) {
                    log::warn!(
                        "cannot accept connections for now: {error}; if descriptors have run out, raise LimitNOFILE"
                    );
                }
                tokio::time::sleep(ACCEPT_RETRY).await;
            }
        }
    }
}

pub async fn secure(stream: TcpStream, is_tls: bool, hub: &Arc<Hub>) -> Option<Stream> {
    if !is_tls {
        return Some(Box::new(stream));
    }
    let peer = stream.peer_addr().ok()?;
    let handshake = Box::pin(hub.settings().acceptor.as_ref()?.accept(stream));
    let outcome = timeout(PATIENCE, handshake).await.ok()?;
    Some(Box::new(
        outcome.inspect_err(|error| log::debug!("TLS handshake with {peer} failed: {error}")).ok()?,
    ))
}

pub async fn connect(flow: &Flow, port: u16, hub: &Hub) -> io::Result<Stream> {
    let socket = if flow.remote.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    if flow.local.ip().is_loopback() == flow.remote.ip().is_loopback() {
        socket.bind(SocketAddr::new(flow.local.ip(), 0))?;
    }
    let stream = timeout(CONNECT_PATIENCE, socket.connect(SocketAddr::new(flow.remote.ip(), port))).await??;
    tune(&stream)?;
    if flow.transport != Transport::Tls {
        return Ok(Box::new(stream));
    }
    let name = match &flow.server_name {
        Some(name) => ServerName::try_from(name.to_string()).map_err(io::Error::other)?,
        None => flow.remote.ip().into(),
    };
    Ok(Box::new(timeout(PATIENCE, Box::pin(hub.settings().connector.connect(name, stream))).await??))
}
