//! Facts about addresses that several layers share.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Transport {
    Udp,
    Tcp,
    Tls,
    Ws,
    Wss,
}

impl Transport {
    pub fn name(self) -> &'static str {
        match self {
            Self::Udp => "udp",
            Self::Tcp => "tcp",
            Self::Tls => "tls",
            Self::Ws => "ws",
            Self::Wss => "wss",
        }
    }

    /// The transports on which the gateway can start a conversation.
    pub fn dialable(name: &str) -> Option<Self> {
        [Self::Udp, Self::Tcp, Self::Tls].into_iter().find(|t| name.eq_ignore_ascii_case(t.name()))
    }

    pub fn is_reliable(self) -> bool {
        self != Self::Udp
    }

    pub fn is_websocket(self) -> bool {
        matches!(self, Self::Ws | Self::Wss)
    }

    pub fn default_port(self) -> u16 {
        if self == Self::Tls { 5061 } else { 5060 }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Host {
    Ip(IpAddr),
    /// In lower case.
    Name(String),
}

impl Host {
    /// Reads `host` or `host:port`, with IPv6 in brackets.
    pub fn parse_with_port(text: &str) -> Option<(Self, Option<u16>)> {
        let (host, rest) = match text.strip_prefix('[') {
            Some(bracketed) => {
                let (address, rest) = bracketed.split_once(']')?;
                // RFC 5118 4.10: a flaw in RFC 3261's grammar allows three colons.
                let address: Ipv6Addr = address.replace(":::", "::").parse().ok()?;
                (Self::Ip(address.to_canonical()), rest)
            }
            None => {
                let (name, rest) = text.split_at(text.find(':').unwrap_or(text.len()));
                (Self::parse_name(name.trim())?, rest)
            }
        };
        match rest.trim() {
            "" => Some((host, None)),
            rest => Some((host, Some(rest.strip_prefix(':')?.trim().parse().ok()?))),
        }
    }

    fn parse_name(name: &str) -> Option<Self> {
        if let Ok(ip) = name.parse() {
            return Some(Self::Ip(ip));
        }
        let legal = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
        let name = name.trim_end_matches('.');
        (!name.is_empty() && name.bytes().all(legal)).then(|| Self::Name(name.to_ascii_lowercase()))
    }

    pub fn ip(&self) -> Option<IpAddr> {
        match self {
            Self::Ip(ip) => Some(*ip),
            Self::Name(_) => None,
        }
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip(IpAddr::V6(ip)) => write!(f, "[{ip}]"),
            Self::Ip(ip) => ip.fmt(f),
            Self::Name(name) => f.write_str(name),
        }
    }
}

/// How far an address can be reached from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// Not the address of one host elsewhere: unspecified, multicast, broadcast or link-local.
    Unusable,
    Loopback,
    Private,
    Public,
}

impl Scope {
    pub fn of(ip: IpAddr) -> Self {
        match ip.to_canonical() {
            ip if ip.is_loopback() => Self::Loopback,
            ip if ip.is_multicast() || ip.is_unspecified() => Self::Unusable,
            IpAddr::V4(ip) => match ip.octets() {
                [0 | 240.., ..] | [169, 254, ..] => Self::Unusable,
                // Carrier-grade NAT (RFC 6598) and 464XLAT (RFC 7335).
                [100, 64..=127, ..] | [192, 0, 0, _] => Self::Private,
                _ if ip.is_private() => Self::Private,
                _ => Self::Public,
            },
            IpAddr::V6(ip) if ip.is_unicast_link_local() => Self::Unusable,
            IpAddr::V6(ip) if ip.is_unique_local() => Self::Private,
            IpAddr::V6(_) => Self::Public,
        }
    }
}

/// Whether an address that a peer names could be reached from here, given where the peer's
/// packets come from. A private address named from outside its network shows a NAT.
pub fn is_reachable(named: IpAddr, source: IpAddr) -> bool {
    match Scope::of(named) {
        Scope::Unusable => false,
        Scope::Public => true,
        scope => scope == Scope::of(source),
    }
}

/// The address that stands for all of a family's.
pub fn any_address(is_ipv4: bool) -> IpAddr {
    if is_ipv4 { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() }
}
