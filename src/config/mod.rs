//! Typed settings. `docs/configuration.md` describes every key.

mod check;
mod load;
#[cfg(test)]
mod tests;
mod values;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;

pub use self::load::{ConfigError, Surroundings};
pub use self::values::*;
use crate::net::Transport;

#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub domain: String,
    pub aliases: List<String>,
    pub sip: Sip,
    pub web: Web,
    pub admin: Admin,
    pub tls: Tls,
    pub auth: Auth,
    pub media: Media,
    pub turn: Turn,
    pub limits: Limits,
    pub service: Service,
    pub cluster: Cluster,
    #[serde(rename = "network")]
    pub networks: Vec<NetworkView>,
    #[serde(rename = "user")]
    pub users: Vec<User>,
    #[serde(rename = "trunk")]
    pub trunks: Vec<Trunk>,
    #[serde(rename = "route")]
    pub routes: Vec<Route>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            domain: "localhost".into(),
            aliases: List::default(),
            sip: Sip::default(),
            web: Web::default(),
            admin: Admin::default(),
            tls: Tls::default(),
            auth: Auth::default(),
            media: Media::default(),
            turn: Turn::default(),
            limits: Limits::default(),
            service: Service::default(),
            cluster: Cluster::default(),
            networks: Vec::new(),
            users: Vec::new(),
            trunks: Vec::new(),
            routes: Vec::new(),
        }
    }
}

impl Config {
    pub fn user(&self, name: &str) -> Option<&User> {
        // Loading sorts the users and puts their names in lower case.
        let name = name.to_lowercase();
        self.users.binary_search_by(|user| user.name.cmp(&name)).ok().map(|index| &self.users[index])
    }

    pub fn trunk(&self, name: &str) -> Option<&Trunk> {
        self.trunks.iter().find(|trunk| trunk.name == name)
    }

    /// The trunk whose `accept_from` names this address most narrowly.
    pub fn trunk_accepting(&self, source: SocketAddr) -> Option<&Trunk> {
        let precision = |trunk: &Trunk| trunk.accept_from.iter().filter_map(|s| s.precision(source)).max();
        let matches = self.trunks.iter().rev().filter_map(|trunk| Some((precision(trunk)?, trunk)));
        matches.max_by_key(|(precision, _)| *precision).map(|(_, trunk)| trunk)
    }

    /// Every server that the gateway may call. Nothing a caller sends adds to them.
    pub fn servers(&self) -> impl Iterator<Item = &Server> {
        let uris = self.routes.iter().flat_map(|route| route.to.iter()).filter_map(|target| match target {
            Target::Uri { server, .. } => Some(server),
            Target::User(_) | Target::Trunk(_) => None,
        });
        self.trunks.iter().map(Trunk::next_hop).chain(uris)
    }

    /// Puts back the running values of the keys that only a restart can change, and names those that differed.
    pub fn keep_fixed_keys(&mut self, running: &Self) -> Vec<&'static str> {
        let mut changed = Vec::new();
        macro_rules! keep {
            ($($table:ident.$key:ident),*) => {$(
                if std::mem::replace(&mut self.$table.$key, Clone::clone(&running.$table.$key)) != running.$table.$key {
                    changed.push(concat!(stringify!($table), ".", stringify!($key)));
                }
            )*};
        }
        keep!(sip.listen, web.listen, web.tls_listen, admin.listen);
        keep!(
            media.bind,
            media.webrtc_port,
            media.rtp_ports,
            media.dscp,
            media.workers,
            media.opus_complexity
        );
        keep!(service.records_file, service.state_file, service.hep_collector, service.hep_id);
        keep!(cluster.redis, cluster.address, cluster.name);
        changed
    }

    /// The address under which `peer` knows our address `local`.
    pub fn advertised(&self, local: IpAddr, peer: IpAddr) -> IpAddr {
        let same_family = |ip: &IpAddr| ip.is_ipv4() == local.is_ipv4();
        let views = self.networks.iter().filter(|view| view.range.0.contains(&peer));
        match views.max_by_key(|view| view.range.0.prefix_len()) {
            Some(view) => view.advertise.map(|ip| ip.0).filter(same_family),
            None => self.media.advertise.iter().map(|ip| ip.0).find(same_family),
        }
        .unwrap_or(local)
    }
}

#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields)]
pub struct Sip {
    pub listen: List<Listener>,
    pub session_expires: Span,
    pub keepalive: Span,
    pub max_registration: Span,
    pub pass_headers: List<String>,
    pub dns_servers: List<Bind>,
    pub proxies: List<Source>,
}

impl Default for Sip {
    fn default() -> Self {
        let address = (Ipv4Addr::UNSPECIFIED, 5060).into();
        Self {
            listen: List(
                [Transport::Udp, Transport::Tcp].map(|transport| Listener { transport, address }).into(),
            ),
            session_expires: Span::seconds(1800),
            keepalive: Span::seconds(25),
            max_registration: Span::seconds(3600),
            pass_headers: List::default(),
            dns_servers: List::default(),
            proxies: List::default(),
        }
    }
}

#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields)]
pub struct Web {
    pub listen: List<Bind>,
    pub tls_listen: List<Bind>,
    pub origins: List<String>,
    pub grace: Span,
    pub proxies: List<Source>,
}

impl Default for Web {
    fn default() -> Self {
        Self {
            listen: List(vec![Bind((Ipv4Addr::LOCALHOST, 8080).into())]),
            tls_listen: List::default(),
            origins: List::default(),
            grace: Span::seconds(30),
            proxies: List::default(),
        }
    }
}

#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields)]
pub struct Admin {
    pub listen: Bind,
    pub token: Option<Secret>,
    pub token_file: Option<PathBuf>,
}

impl Default for Admin {
    fn default() -> Self {
        Self { listen: Bind((Ipv4Addr::LOCALHOST, 9090).into()), token: None, token_file: None }
    }
}

#[derive(Clone, Debug, Default, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields)]
pub struct Tls {
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
    pub ca: Option<PathBuf>,
}

#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields)]
pub struct Auth {
    pub algorithms: List<DigestAlgorithm>,
    pub nonce_lifetime: Span,
    pub token_secret: Option<Secret>,
    pub token_secret_file: Option<PathBuf>,
    pub token_max_lifetime: Span,
}

impl Default for Auth {
    fn default() -> Self {
        Self {
            algorithms: List(vec![DigestAlgorithm::Md5]),
            nonce_lifetime: Span::seconds(300),
            token_secret: None,
            token_secret_file: None,
            token_max_lifetime: Span::seconds(3600),
        }
    }
}

#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields)]
pub struct Media {
    /// Empty means every address of both families.
    pub bind: List<Ip>,
    pub advertise: List<Ip>,
    pub webrtc_port: u16,
    pub rtp_ports: PortRange,
    pub browser_codecs: List<Codec>,
    pub sip_codecs: List<Codec>,
    pub video_codecs: List<VideoCodec>,
    pub transcode: Transcode,
    pub ringback: Tone,
    pub latch: Latch,
    pub timeout: Span,
    pub dscp: u8,
    /// 0 means one for each core.
    pub workers: usize,
    pub opus_complexity: u8,
}

impl Default for Media {
    fn default() -> Self {
        let codecs = List(vec![Codec::Opus, Codec::G722, Codec::Pcmu, Codec::Pcma]);
        Self {
            bind: List::default(),
            advertise: List::default(),
            webrtc_port: 10000,
            rtp_ports: PortRange { first: 20000, last: 29999 },
            browser_codecs: codecs.clone(),
            sip_codecs: codecs,
            video_codecs: List(vec![VideoCodec::H264, VideoCodec::Vp8]),
            transcode: Transcode::default(),
            ringback: Tone::US,
            latch: Latch::default(),
            timeout: Span::seconds(60),
            dscp: 46,
            workers: 0,
            opus_complexity: 0,
        }
    }
}

#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields)]
pub struct Turn {
    pub urls: List<String>,
    pub secret: Option<Secret>,
    pub secret_file: Option<PathBuf>,
    pub lifetime: Span,
}

impl Default for Turn {
    fn default() -> Self {
        Self { urls: List::default(), secret: None, secret_file: None, lifetime: Span::seconds(3600) }
    }
}

#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    pub calls: usize,
    pub calls_per_user: usize,
    /// New calls a second, for each user or trunk.
    pub call_rate: u32,
    pub connections: usize,
    pub connections_per_address: usize,
    pub logins_per_user: usize,
    /// A minute, for one name from one address.
    pub failed_logins: u32,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            calls: 10_000,
            calls_per_user: 5_000,
            call_rate: 1_000,
            connections: 20_000,
            connections_per_address: 5_000,
            logins_per_user: 5_000,
            failed_logins: 10,
        }
    }
}

#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields)]
pub struct Service {
    pub log_level: LogLevel,
    pub drain_timeout: Span,
    pub records_file: Option<PathBuf>,
    pub state_file: Option<PathBuf>,
    pub hep_collector: Option<Bind>,
    pub hep_id: u32,
}

impl Default for Service {
    fn default() -> Self {
        Self {
            log_level: LogLevel::Info,
            drain_timeout: Span::seconds(300),
            records_file: None,
            state_file: None,
            hep_collector: None,
            hep_id: 2001,
        }
    }
}

#[derive(Clone, Debug, Default, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields)]
pub struct Cluster {
    /// A URL, which may hold a password.
    pub redis: Option<Secret>,
    pub redis_file: Option<PathBuf>,
    pub address: Option<Listener>,
    pub name: Option<String>,
}

/// How the peers in one network see the gateway.
#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(deny_unknown_fields)]
pub struct NetworkView {
    pub range: Network,
    /// `None` means the gateway's own address, with no NAT between.
    pub advertise: Option<Ip>,
}

#[derive(Clone, Debug, Default, Deserialize, PartialEq)]
#[serde(deny_unknown_fields)]
pub struct User {
    pub name: String,
    pub password: Option<Secret>,
    pub password_file: Option<PathBuf>,
    pub password_md5: Option<Secret>,
    pub password_sha256: Option<Secret>,
    pub caller_id: Option<String>,
    #[serde(default)]
    pub srtp: SrtpPolicy,
    #[serde(default)]
    pub dtmf: DtmfMode,
}

#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(deny_unknown_fields)]
pub struct Trunk {
    pub name: String,
    pub address: Server,
    pub proxy: Option<Server>,
    #[serde(default)]
    pub accept_from: List<Source>,
    pub username: Option<String>,
    pub password: Option<Secret>,
    pub password_file: Option<PathBuf>,
    #[serde(default)]
    pub register: bool,
    #[serde(default = "seconds::<600>")]
    pub register_expires: Span,
    #[serde(default = "seconds::<0>")]
    pub probe_interval: Span,
    #[serde(default)]
    pub strip: usize,
    #[serde(default)]
    pub prefix: String,
    pub from_user: Option<String>,
    pub from_domain: Option<String>,
    #[serde(default)]
    pub assert_identity: bool,
    pub codecs: Option<List<Codec>>,
    pub video_codecs: Option<List<VideoCodec>>,
    #[serde(default)]
    pub srtp: SrtpPolicy,
    #[serde(default)]
    pub dtmf: DtmfMode,
    #[serde(default)]
    pub send_silence: bool,
}

impl Trunk {
    pub fn next_hop(&self) -> &Server {
        self.proxy.as_ref().unwrap_or(&self.address)
    }
}

#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(deny_unknown_fields)]
pub struct Route {
    #[serde(rename = "match")]
    pub pattern: Glob,
    #[serde(default)]
    pub from: List<Party>,
    pub to: List<Target>,
    #[serde(default)]
    pub fork: Fork,
    #[serde(default = "seconds::<{ Route::DEFAULT_RING_TIMEOUT.as_secs() }>")]
    pub ring_timeout: Span,
    #[serde(default)]
    pub answer: AnswerPolicy,
    #[serde(default = "seconds::<2>")]
    pub settle_time: Span,
    #[serde(default)]
    pub strip: usize,
    #[serde(default)]
    pub prefix: String,
}

impl Route {
    /// Also how long a user rings who is dialled by name.
    pub const DEFAULT_RING_TIMEOUT: Duration = Duration::from_secs(120);

    pub fn is_open_to(&self, caller: &Party) -> bool {
        let any_user =
            || self.from.is_empty() || self.from.iter().any(|p| matches!(p, Party::User(n) if n == "*"));
        self.from.contains(caller) || matches!(caller, Party::User(_)) && any_user()
    }
}

fn seconds<const N: u64>() -> Span {
    Span::seconds(N)
}
