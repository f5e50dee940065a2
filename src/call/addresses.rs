//! Which of our addresses a peer is given, and which of a peer's addresses we will send to.

use std::net::{IpAddr, SocketAddr};

use super::services::Context;
use crate::config::{Listener, Server};
use crate::net::{self, Host, Scope};
use crate::sip::Flow;

impl Context<'_> {
    /// The address that media of this family binds to, if the family is in use.
    fn media_bind(&self, is_ipv4: bool) -> Option<IpAddr> {
        let bind = &self.config.media.bind;
        let has_family = self.driver.host_addresses().iter().any(|ip| ip.is_ipv4() == is_ipv4);
        bind.iter()
            .map(|ip| ip.0)
            .find(|ip| ip.is_ipv4() == is_ipv4)
            .or((bind.is_empty() && has_family).then(|| net::any_address(is_ipv4)))
    }

    /// Our address of `bound`'s family that leads to `peer`.
    fn local_ip(&mut self, bound: IpAddr, peer: IpAddr, avoids_loopback: bool) -> Option<IpAddr> {
        if !bound.is_unspecified() {
            return Some(bound);
        }
        let routed = (bound.is_ipv4() == peer.is_ipv4()).then(|| self.driver.source_ip(peer)).flatten();
        let mut own = self.driver.host_addresses().iter().copied();
        let outward = own.find(|ip| {
            ip.is_ipv4() == bound.is_ipv4() && matches!(Scope::of(*ip), Scope::Private | Scope::Public)
        });
        routed.filter(|ip| !(avoids_loopback && ip.is_loopback())).or(outward).or(routed)
    }

    /// The address to bind for a plain RTP peer, and the one to tell it. They are of the peer's
    /// family if that is in use.
    pub fn rtp_addresses(&mut self, peer: IpAddr) -> Option<(IpAddr, IpAddr)> {
        let bound = self.media_bind(peer.is_ipv4()).or(self.media_bind(!peer.is_ipv4()))?;
        let local = self.local_ip(bound, peer, false)?;
        Some((bound, self.config.advertised(local, peer)))
    }

    /// One for each family, the browser's own first. Firefox cannot use a loopback candidate, so a
    /// browser on this host is given the host's outward address.
    pub fn ice_candidates(&mut self, peer: IpAddr) -> Vec<SocketAddr> {
        let candidate = |is_ipv4| {
            let local = self.local_ip(self.media_bind(is_ipv4)?, peer, true)?;
            Some(SocketAddr::new(self.config.advertised(local, peer), self.config.media.webrtc_port))
        };
        [peer.is_ipv4(), !peer.is_ipv4()].into_iter().filter_map(candidate).collect()
    }

    /// Our address for Via and Contact.
    pub fn visible_address(&mut self, local: SocketAddr, peer: IpAddr) -> SocketAddr {
        let ip = self.local_ip(local.ip(), peer, false).unwrap_or(local.ip());
        SocketAddr::new(if ip.is_loopback() { ip } else { self.config.advertised(ip, peer) }, local.port())
    }

    /// The way to one address of a configured server.
    pub fn flow_to(&mut self, server: &Server, remote: SocketAddr) -> Option<Flow> {
        let usable = self.config.sip.listen.iter().filter(|listener| {
            let ip = listener.address.ip();
            ip.is_ipv4() == remote.is_ipv4()
                && (listener.transport == server.transport || server.transport.is_reliable())
        });
        let fit = |listener: &&Listener| {
            (
                listener.address.ip().is_loopback() != remote.ip().is_loopback(),
                listener.transport != server.transport,
            )
        };
        let unbound = SocketAddr::new(net::any_address(remote.is_ipv4()), server.transport.default_port());
        // A connection needs no listener: the server can reach us over it.
        let local = usable
            .min_by_key(fit)
            .map(|listener| listener.address)
            .or(server.transport.is_reliable().then_some(unbound))?;
        let server_name = server.certificate_name();
        Some(Flow {
            transport: server.transport,
            local,
            visible: self.visible_address(local, remote.ip()),
            remote,
            dial_port: Some(remote.port()),
            server_name,
        })
    }

    pub fn is_own_ip(&self, ip: IpAddr) -> bool {
        let mut advertised = self
            .config
            .media
            .advertise
            .iter()
            .chain(self.config.networks.iter().flat_map(|view| &view.advertise));
        ip.is_loopback() || self.driver.host_addresses().contains(&ip) || advertised.any(|own| own.0 == ip)
    }

    pub fn is_own_host(&self, host: &Host) -> bool {
        let text = host.to_string();
        text == self.config.domain
            || text == "localhost"
            || self.config.aliases.contains(&text)
            || host.ip().is_some_and(|ip| self.is_own_ip(ip))
    }

    /// Whether media may go to an address that a peer wrote in its SDP. If not, it waits for the
    /// peer's own packets to show the way.
    pub fn may_send_media_to(&self, address: SocketAddr, signalling_ip: IpAddr, is_trusted: bool) -> bool {
        let (ip, port, config) = (address.ip(), address.port(), &self.config);
        if port < 1024 || Scope::of(ip) == Scope::Unusable {
            return false;
        }
        if !self.is_own_ip(ip) {
            // A user's phone must not aim media into a network that it is not in itself.
            return is_trusted || net::is_reachable(ip, signalling_ip);
        }
        let is_our_service = port == config.media.webrtc_port
            || config.sip.listen.iter().any(|listener| listener.address.port() == port);
        // A call that a proxy sends back to us names one of our own RTP ports.
        !is_our_service
            && (self.is_own_ip(signalling_ip) || is_trusted && config.media.rtp_ports.contains(port))
    }
}
