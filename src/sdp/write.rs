//! Writes the lines of RFC 8866 in their order, with CRLF.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};

use super::{Address, Sdp, Section};

struct Connection(IpAddr);

impl fmt::Display for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "IN {} {}", if self.0.is_ipv4() { "IP4" } else { "IP6" }, self.0)
    }
}

impl Section {
    fn ip(&self) -> Option<IpAddr> {
        match self.address {
            Some(Address::Ip(ip)) => Some(ip),
            _ => None,
        }
    }

    fn write_network_lines(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(ip) = self.ip() {
            write!(f, "c={}\r\n", Connection(ip))?;
        }
        self.bandwidths.iter().try_for_each(|(modifier, amount)| write!(f, "b={modifier}:{amount}\r\n"))
    }

    fn write_attributes(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.attributes.iter().try_for_each(|(name, value)| match value.as_str() {
            "" => write!(f, "a={name}\r\n"),
            value => write!(f, "a={name}:{value}\r\n"),
        })
    }
}

impl fmt::Display for Sdp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let origin = Connection(self.session.ip().unwrap_or(Ipv4Addr::UNSPECIFIED.into()));
        write!(f, "v=0\r\no=- {} {} {origin}\r\ns=-\r\n", self.session_id, self.version)?;
        self.session.write_network_lines(f)?;
        f.write_str("t=0 0\r\n")?;
        self.session.write_attributes(f)?;
        for media in &self.media {
            write!(f, "m={} {} {} {}\r\n", media.kind, media.port, media.profile, media.formats.join(" "))?;
            media.section.write_network_lines(f)?;
            media.section.write_attributes(f)?;
        }
        Ok(())
    }
}
