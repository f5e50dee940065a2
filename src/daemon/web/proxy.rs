//! The line with which a load balancer says whose connection it passes on (PROXY protocol, version 1).

use std::net::SocketAddr;

use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::config::Config;
use crate::daemon::stream::PATIENCE;

const MAX_LINE_BYTES: usize = 107;

/// The client's address. `None` if a proxy does not give it.
pub async fn client_of(stream: &mut TcpStream, remote: SocketAddr, config: &Config) -> Option<SocketAddr> {
    if config.web.proxies.iter().all(|proxy| proxy.precision(remote).is_none()) {
        return Some(remote);
    }
    let line = timeout(PATIENCE, read_line(stream)).await.ok()??;
    let client = match line.trim_end().split(' ').collect::<Vec<_>>()[..] {
        ["PROXY", "UNKNOWN", ..] => Some(remote),
        ["PROXY", "TCP4" | "TCP6", ip, _, port, _] => ip
            .parse()
            .ok()
            .zip(port.parse().ok())
            .map(|(ip, port)| SocketAddr::new(std::net::IpAddr::to_canonical(&ip), port)),
        _ => None,
    };
    if client.is_none() {
        log::warn!("{} is in web.proxies but sent no PROXY line; in HAProxy, add send-proxy", remote.ip());
    }
    client
}

/// Byte by byte, as what follows belongs to TLS or HTTP.
async fn read_line(stream: &mut TcpStream) -> Option<String> {
    let mut line = String::new();
    while !line.ends_with('\n') && line.len() < MAX_LINE_BYTES {
        line.push(stream.read_u8().await.ok()?.into());
    }
    Some(line)
}
