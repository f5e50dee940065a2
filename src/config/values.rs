//! The kinds of value a setting can hold, read from the text that people type.

use std::fmt;
use std::marker::PhantomData;
use std::net::{IpAddr, SocketAddr};
use std::ops::Deref;
use std::time::Duration;

use ipnet::IpNet;
use serde::de::{self, Deserialize, Deserializer};

use crate::net::{Host, Transport};

/// A value written as one string. The error is a sentence with the cause and the mend.
pub trait FromText: Sized {
    fn from_text(text: &str) -> Result<Self, String>;
}

macro_rules! deserialize_from_text {
    ($($name:ty),*) => {$(
        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                let text = <String as serde::Deserialize>::deserialize(input)?;
                <Self as FromText>::from_text(text.trim()).map_err(serde::de::Error::custom)
            }
        }
    )*};
}

/// An enum written as one word, in any letter case.
macro_rules! keywords {
    ($(#[$meta:meta])* $name:ident { $($(#[$doc:meta])* $variant:ident = $word:literal),+ $(,)? }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name { $($(#[$doc])* $variant),+ }

        impl FromText for $name {
            fn from_text(text: &str) -> Result<Self, String> {
                $(if text.eq_ignore_ascii_case($word) { return Ok(Self::$variant); })+
                Err(format!("{text:?} is not known; write one of {}", [$($word),+].join(", ")))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(match self { $(Self::$variant => $word),+ })
            }
        }

        deserialize_from_text!($name);
    };
}

keywords!(Codec { Opus = "opus", G722 = "g722", Pcmu = "pcmu", Pcma = "pcma" });
keywords!(VideoCodec { H264 = "h264", Vp8 = "vp8" });
keywords!(#[derive(Default)] Transcode { #[default] Avoid = "avoid", Allow = "allow" });
keywords!(#[derive(Default)] Fork { #[default] Sequential = "sequential", Parallel = "parallel" });
keywords!(#[derive(Default)] AnswerPolicy { #[default] First = "first", Last = "last" });
keywords!(#[derive(Default)] Latch { #[default] Plausible = "plausible", Any = "any", Off = "off" });
keywords!(#[derive(Default)] DtmfMode { #[default] Auto = "auto", Info = "info" });
keywords!(LogLevel { Error = "error", Warn = "warn", Info = "info", Debug = "debug" });
keywords!(DigestAlgorithm { Md5 = "MD5", Sha256 = "SHA-256" });
keywords!(#[derive(Default)] SrtpPolicy {
    Off = "off",
    /// Taken when the peer offers it, and never offered.
    #[default] Accept = "accept",
    Optional = "optional",
    Required = "required",
});

deserialize_from_text!(
    Span, Ip, Bind, Listener, Server, Source, Network, PortRange, Party, Target, Tone, Glob
);

/// A password or key, which no `Debug` output shows.
#[derive(Clone, PartialEq, serde::Deserialize)]
pub struct Secret(pub String);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}

/// An array, or one string with commas, which is all that an environment variable can hold.
#[derive(Clone, Debug, PartialEq)]
pub struct List<T>(pub Vec<T>);

impl<T> Default for List<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> Deref for List<T> {
    type Target = [T];
    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<'de, T: FromText> Deserialize<'de> for List<T> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        struct Items<T>(PhantomData<T>);
        impl<'de, T: FromText> de::Visitor<'de> for Items<T> {
            type Value = Vec<T>;
            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a list of strings such as [\"a\", \"b\"]")
            }
            fn visit_str<E: de::Error>(self, text: &str) -> Result<Vec<T>, E> {
                let items = text.split(',').map(str::trim).filter(|item| !item.is_empty());
                items.map(|item| T::from_text(item).map_err(E::custom)).collect()
            }
            fn visit_seq<A: de::SeqAccess<'de>>(self, mut array: A) -> Result<Vec<T>, A::Error> {
                let mut items = Vec::new();
                while let Some(item) = array.next_element::<String>()? {
                    items.push(T::from_text(item.trim()).map_err(de::Error::custom)?);
                }
                Ok(items)
            }
        }
        input.deserialize_any(Items(PhantomData)).map(Self)
    }
}

impl FromText for String {
    fn from_text(text: &str) -> Result<Self, String> {
        Ok(text.to_owned())
    }
}

/// A length of time with its unit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Span(pub Duration);

impl Span {
    pub const fn seconds(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }

    /// For the settings that `0s` switches off.
    pub fn unless_zero(self) -> Option<Duration> {
        (!self.0.is_zero()).then_some(self.0)
    }
}

impl FromText for Span {
    fn from_text(text: &str) -> Result<Self, String> {
        match humantime::parse_duration(&text.to_ascii_lowercase()) {
            Ok(span) if span.as_secs() <= 366 * 86_400 => Ok(Self(span)),
            Ok(_) => Err(format!("{text:?} is more than a year; write a shorter time")),
            Err(_) => {
                Err(format!("{text:?} is not a time with a unit; write it like \"500ms\", \"60s\" or \"5m\""))
            }
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ip(pub IpAddr);

impl FromText for Ip {
    fn from_text(text: &str) -> Result<Self, String> {
        let parsed = text.trim_start_matches('[').trim_end_matches(']').parse().map(Self);
        parsed
            .map_err(|_| format!("{text:?} is not an IP address; write it like \"192.0.2.1\", with no port"))
    }
}

/// An address and port to listen on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bind(pub SocketAddr);

impl FromText for Bind {
    fn from_text(text: &str) -> Result<Self, String> {
        text.to_ascii_lowercase().replace("localhost:", "127.0.0.1:").parse().map(Self).map_err(|_| {
            format!("{text:?} is not an address and port; write it like \"127.0.0.1:8080\" or \"[::1]:8080\"")
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Listener {
    pub transport: Transport,
    pub address: SocketAddr,
}

impl FromText for Listener {
    fn from_text(text: &str) -> Result<Self, String> {
        let server = Server::from_text(text)?;
        let Host::Ip(ip) = server.host else {
            return Err(format!(
                "{text:?} has a name where an IP address belongs; write it like \"udp://0.0.0.0:5060\""
            ));
        };
        Ok(Self { transport: server.transport, address: SocketAddr::new(ip, server.port_or_default()) })
    }
}

/// A SIP server. A name with no port is looked up by SRV.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Server {
    pub transport: Transport,
    pub host: Host,
    pub port: Option<u16>,
}

impl Server {
    /// The name that its certificate must have, where it has TLS and is known by name.
    pub fn certificate_name(&self) -> Option<std::sync::Arc<str>> {
        match (&self.host, self.transport) {
            (Host::Name(name), Transport::Tls) => Some(name.as_str().into()),
            _ => None,
        }
    }

    pub fn port_or_default(&self) -> u16 {
        self.port.unwrap_or(self.transport.default_port())
    }
}

impl FromText for Server {
    fn from_text(text: &str) -> Result<Self, String> {
        let server = text.split_once("://").and_then(|(scheme, rest)| {
            let (host, port) = Host::parse_with_port(rest.trim_end_matches('/'))?;
            Some(Self { transport: Transport::dialable(scheme)?, host, port })
        });
        server.ok_or_else(|| {
            format!(
                "{text:?} is not a SIP address; write it like \"udp://192.0.2.1:5060\", with udp, tcp or tls"
            )
        })
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", self.transport.name(), self.host)?;
        self.port.map_or(Ok(()), |port| write!(f, ":{port}"))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Network(pub IpNet);

impl FromText for Network {
    fn from_text(text: &str) -> Result<Self, String> {
        let range = text.parse().ok().or_else(|| Ip::from_text(text).ok().map(|ip| ip.0.into()));
        range
            .map(Self)
            .ok_or_else(|| format!("{text:?} is not an address or range; write it like \"192.0.2.0/24\""))
    }
}

/// Where a trunk's calls may come from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Source {
    Exact(SocketAddr),
    Range(IpNet),
}

impl Source {
    /// How narrowly this names `address`, if it does.
    pub fn precision(&self, address: SocketAddr) -> Option<u8> {
        match self {
            Self::Exact(exact) => (*exact == address).then_some(u8::MAX),
            Self::Range(range) => range.contains(&address.ip()).then(|| range.prefix_len()),
        }
    }
}

impl FromText for Source {
    fn from_text(text: &str) -> Result<Self, String> {
        text.parse().map(Self::Exact).or_else(|_| Network::from_text(text).map(|range| Self::Range(range.0)))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PortRange {
    pub first: u16,
    pub last: u16,
}

impl PortRange {
    pub fn contains(&self, port: u16) -> bool {
        (self.first..=self.last).contains(&port)
    }

    /// The even ports whose odd neighbour, for RTCP, is in the range too.
    pub fn rtp_ports(&self) -> impl Iterator<Item = u16> + use<> {
        (self.first..self.last).filter(|port| port % 2 == 0)
    }
}

impl FromText for PortRange {
    fn from_text(text: &str) -> Result<Self, String> {
        let range = text.split_once(['-', '\u{2013}']).and_then(|(first, last)| {
            Some(Self { first: first.trim().parse().ok()?, last: last.trim().parse().ok()? })
        });
        range.filter(|range| range.first > 0 && range.rtp_ports().next().is_some()).ok_or_else(|| {
            format!("{text:?} is not a range with an even port and the one after it; write it like \"20000-29999\"")
        })
    }
}

/// A pattern for dialled text, with `*`, `?` and `[2-9]`. Letter case does not count.
#[derive(Clone, Debug, PartialEq)]
pub struct Glob(glob::Pattern);

impl Glob {
    pub fn matches(&self, text: &str) -> bool {
        self.0.matches_with(text, glob::MatchOptions { case_sensitive: false, ..glob::MatchOptions::new() })
    }
}

impl FromText for Glob {
    fn from_text(text: &str) -> Result<Self, String> {
        let pattern = glob::Pattern::new(text).ok().filter(|_| !text.is_empty());
        pattern.map(Self).ok_or_else(|| {
            format!(
                "{text:?} is not a pattern; write it like \"9*\" or \"[2-9]??\", and a literal star as [*]"
            )
        })
    }
}

/// A user or a trunk, by its name in lower case.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Party {
    User(String),
    Trunk(String),
    /// Another gateway of the cluster. No file names one.
    Node(String),
}

impl FromText for Party {
    fn from_text(text: &str) -> Result<Self, String> {
        match text.to_lowercase().split_once(':').map(|(kind, name)| (kind.trim(), name.trim())) {
            Some(("user", name)) if !name.is_empty() => Ok(Self::User(name.to_owned())),
            Some(("trunk", name)) if !name.is_empty() => Ok(Self::Trunk(name.to_owned())),
            _ => Err(format!("{text:?} names no user or trunk; write \"user:NAME\" or \"trunk:NAME\"")),
        }
    }
}

impl fmt::Display for Party {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::User(name) => write!(f, "user:{name}"),
            Self::Trunk(name) => write!(f, "trunk:{name}"),
            Self::Node(name) => write!(f, "node:{name}"),
        }
    }
}

/// Where a route sends a call.
#[derive(Clone, Debug, PartialEq)]
pub enum Target {
    User(String),
    Trunk(String),
    /// A SIP URI. With no user part it gets the dialled one.
    Uri {
        user: Option<String>,
        server: Server,
    },
}

impl Target {
    fn uri(text: &str, mut transport: Transport) -> Option<Self> {
        let (user, rest) = text.rsplit_once('@').map_or((None, text), |(user, rest)| (Some(user), rest));
        let mut parts = rest.split(';');
        let (host, port) = Host::parse_with_port(parts.next()?)?;
        for (name, value) in parts.filter_map(|part| part.split_once('=')) {
            if name.eq_ignore_ascii_case("transport") && transport != Transport::Tls {
                transport = Transport::dialable(value)?;
            }
        }
        let user =
            user.map(|user| percent_encoding::percent_decode_str(user).decode_utf8_lossy().into_owned());
        Some(Self::Uri { user, server: Server { transport, host, port } })
    }
}

impl FromText for Target {
    fn from_text(text: &str) -> Result<Self, String> {
        let target = match text.split_once(':') {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("sip") => Self::uri(rest, Transport::Udp),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("sips") => Self::uri(rest, Transport::Tls),
            _ => match Party::from_text(text) {
                Ok(Party::User(name)) => Some(Self::User(name)),
                Ok(Party::Trunk(name)) => Some(Self::Trunk(name)),
                _ => None,
            },
        };
        target.ok_or_else(|| {
            format!("{text:?} is not a target; write \"trunk:NAME\", \"user:NAME\" or \"sip:user@host\"")
        })
    }
}

/// A ringback tone: up to two frequencies, and milliseconds on, off, on, off.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Tone {
    pub hertz: [u16; 2],
    pub cadence: [u16; 4],
}

impl Tone {
    const COUNTRIES: [(&[&str], &str); 8] = [
        (&["us", "ca"], "440+480/2000,4000"),
        (&["uk", "gb", "ie", "nz"], "400+450/400,200,400,2000"),
        (&["au"], "400+425/400,200,400,2000"),
        (&["eu", "de", "it", "nl", "pl", "ch", "br"], "425/1000,4000"),
        (&["fr"], "440/1500,3500"),
        (&["es"], "425/1500,3000"),
        (&["cn"], "450/1000,4000"),
        (&["jp"], "400/1000,2000"),
    ];
    pub const US: Self = Self { hertz: [440, 480], cadence: [2000, 4000, 0, 0] };

    fn pattern(text: &str) -> Option<Self> {
        let numbers = |text: &str, separator| {
            text.split(separator).map(|n| n.trim().parse().ok()).collect::<Option<Vec<u16>>>()
        };
        let (hertz, cadence) = text.split_once('/')?;
        let hertz = match numbers(hertz, '+')?[..] {
            [one @ 100..=3400] => [one, 0],
            [one @ 100..=3400, two @ 100..=3400] => [one, two],
            _ => return None,
        };
        let cadence = match numbers(cadence, ',')?[..] {
            [on @ 1..=u16::MAX, off] => [on, off, 0, 0],
            [on @ 1..=u16::MAX, off, again, rest] => [on, off, again, rest],
            _ => return None,
        };
        Some(Self { hertz, cadence })
    }
}

impl FromText for Tone {
    fn from_text(text: &str) -> Result<Self, String> {
        let code = text.to_ascii_lowercase();
        let country = Self::COUNTRIES.iter().find(|(codes, _)| codes.contains(&code.as_str()));
        Self::pattern(country.map_or(text, |(_, pattern)| pattern)).ok_or_else(|| {
            let codes = Self::COUNTRIES.map(|(codes, _)| codes.join(", ")).join(", ");
            format!("{text:?} is not a tone; write a pattern like \"425/1000,4000\" or one of {codes}")
        })
    }
}
