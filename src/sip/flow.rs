use std::net::SocketAddr;
use std::sync::Arc;

use super::{Headers, Uri};
use crate::net::{self, Transport};

/// A way to a peer: for UDP a pair of addresses, and otherwise a connection (RFC 5626 3.3).
#[derive(Clone, Debug, PartialEq)]
pub struct Flow {
    pub transport: Transport,
    /// The listener that it belongs to.
    pub local: SocketAddr,
    /// Our address as the peer sees it, for Via and Contact.
    pub visible: SocketAddr,
    pub remote: SocketAddr,
    /// The port on the peer's host to connect to if there is no connection.
    pub dial_port: Option<u16>,
    /// The name that the peer's certificate must have.
    pub server_name: Option<Arc<str>>,
}

impl Flow {
    /// The flow that a message came on. Its `visible` address is for the receiver to correct.
    pub fn arriving(transport: Transport, local: SocketAddr, remote: SocketAddr) -> Self {
        Self { transport, local, visible: local, remote, dial_port: None, server_name: None }
    }

    pub fn is_same_connection(&self, other: &Self) -> bool {
        (self.transport, self.remote) == (other.transport, other.remote)
    }

    /// Whether a request's Via shows that its address or port was rewritten on the way.
    pub fn is_behind_nat(&self, request: &Headers) -> bool {
        request.top_via().is_some_and(|via| {
            let port = via.port.unwrap_or(self.transport.default_port());
            let is_port_changed = !self.transport.is_reliable()
                && via.parameter("rport").is_some()
                && port != self.remote.port();
            is_port_changed || via.host.ip().is_some_and(|ip| ip != self.remote.ip())
        })
    }

    /// The way for responses to a request that came on this flow (RFC 3261 18.2.2, RFC 3581).
    pub fn for_responses(&self, request: &Headers) -> Self {
        let mut flow = self.clone();
        // A peer whose Via names another host is behind a NAT, where only the source port leads back.
        if let Some(via) = request.top_via().filter(|via| via.host.ip() == Some(self.remote.ip())) {
            let port = via.port.unwrap_or(self.transport.default_port());
            match self.transport {
                Transport::Udp if via.parameter("rport").is_none() => flow.remote.set_port(port),
                Transport::Tcp | Transport::Tls => flow.dial_port = Some(port),
                _ => {}
            }
        }
        flow
    }

    /// The way to a hop that the peer on this flow named in Contact or Record-Route.
    ///
    /// Anyone may name another port on their own host. Only a trusted peer may name another host,
    /// and only one that could be reached from here. In every other case, a host name included,
    /// the peer itself is the way.
    pub fn toward(&self, hop: &Uri, is_trusted: bool) -> Self {
        let Some(ip) = hop.host.ip().filter(|_| !self.transport.is_websocket()) else { return self.clone() };
        let port = hop.port.unwrap_or(self.transport.default_port());
        let is_same_host = ip == self.remote.ip();
        let is_other_host =
            is_trusted && ip.is_ipv4() == self.remote.is_ipv4() && net::is_reachable(ip, self.remote.ip());
        if is_same_host && self.transport.is_reliable() {
            Self { dial_port: Some(port), ..self.clone() }
        } else if is_same_host || is_other_host {
            Self { remote: SocketAddr::new(ip, port), dial_port: Some(port), ..self.clone() }
        } else {
            self.clone()
        }
    }

    pub fn contact(&self, user: &str) -> String {
        let user = super::wire::escape_user(user);
        let at = if user.is_empty() { "" } else { "@" };
        match self.transport {
            Transport::Udp => format!("<sip:{user}{at}{}>", self.visible),
            // RFC 7118 5.2 has one name for both.
            Transport::Ws | Transport::Wss => format!("<sip:{user}{at}{};transport=ws>", self.visible),
            other => format!("<sip:{user}{at}{};transport={}>", self.visible, other.name()),
        }
    }
}
