//! The line with which a load balancer says whose connection it passes on (PROXY protocol, version 1).

use std::net::{IpAddr, SocketAddr};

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
    let client = read_client(&line, remote);
    if client.is_none() {
        log::warn!("{} is in web.proxies but sent no PROXY line; in HAProxy, add send-proxy", remote.ip());
    }
    client
}

fn read_client(line: &str, proxy: SocketAddr) -> Option<SocketAddr> {
    match line.trim_end().split(' ').collect::<Vec<_>>()[..] {
        ["PROXY", "UNKNOWN", ..] => Some(proxy),
        ["PROXY", "TCP4" | "TCP6", ip, _, port, _] => {
            Some((ip.parse::<IpAddr>().ok()?.to_canonical(), port.parse().ok()?).into())
        }
        _ => None,
    }
}

/// Byte by byte, as what follows belongs to TLS or HTTP.
async fn read_line(stream: &mut TcpStream) -> Option<String> {
    let mut line = String::new();
    while !line.ends_with('\n') && line.len() < MAX_LINE_BYTES {
        line.push(stream.read_u8().await.ok()?.into());
    }
    Some(line)
}

#[test]
fn only_a_whole_line_names_a_client() {
    for (line, client) in [
        ("PROXY TCP4 192.0.2.1 10.0.0.2 5000 443\r\n", Some("192.0.2.1:5000")),
        ("PROXY TCP6 ::ffff:192.0.2.1 ::1 5000 443\r\n", Some("192.0.2.1:5000")),
        ("PROXY UNKNOWN\r\n", Some("10.0.0.1:1")),
        ("PROXY TCP4 192.0.2.1 10.0.0.2 65536 443\r\n", None),
        ("PROXY TCP4 192.0.2.1 10.0.0.2 5000", None),
        ("GET / HTTP/1.1\r\n", None),
    ] {
        let read = read_client(line, "10.0.0.1:1".parse().unwrap());
        assert_eq!(read.map(|address| address.to_string()).as_deref(), client, "{line}");
    }
}
