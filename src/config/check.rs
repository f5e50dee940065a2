//! What no single value shows: references, conflicts, and secrets kept in other files.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use super::load::decode;
use super::{Config, ConfigError, DigestAlgorithm, Listener, Party, Secret, Surroundings, Target, User};
use crate::net::{Host, Transport};

/// Headers that the gateway writes itself. Passing one on would let a caller forge it.
const OWN_HEADERS: &str = "via from to call-id cseq contact route record-route max-forwards allow \
    content-length content-type content-encoding authorization proxy-authorization require proxy-require \
    supported replaces session-expires min-se rseq rack p-asserted-identity remote-party-id privacy";

fn ensure(holds: bool, key: impl Into<String>, message: impl Into<String>) -> Result<(), ConfigError> {
    if holds { Ok(()) } else { Err(ConfigError::at(key, message)) }
}

struct Files<'a> {
    directory: &'a Path,
    surroundings: &'a Surroundings<'a>,
}

impl Files<'_> {
    fn variable(&self, name: &str) -> Option<&Path> {
        self.surroundings
            .environment
            .iter()
            .find(|(known, _)| known == name)
            .map(|(_, value)| Path::new(value))
    }

    /// Paths start at the configuration file. The unit loads `credentials/` there as systemd
    /// credentials, so that only root need read it; under systemd the copies are used.
    fn resolve(&self, path: &Path) -> PathBuf {
        match (path.strip_prefix("credentials"), self.variable("CREDENTIALS_DIRECTORY")) {
            (Ok(name), Some(copies)) => copies.join(format!("credentials_{}", name.display())),
            _ => self.directory.join(path),
        }
    }

    /// Fills `secret` from its `_file` twin, if that is set.
    fn read_secret(
        &self,
        key: &str,
        secret: &mut Option<Secret>,
        file: &Option<PathBuf>,
    ) -> Result<(), ConfigError> {
        if let Some(file) = file {
            let key = format!("{key}_file");
            ensure(secret.is_none(), &key, "the secret is also given in place; keep one of the two")?;
            let path = self.resolve(file);
            let text = (self.surroundings.read_file)(&path)
                .map_err(|error| format!("cannot be read: {error}; check the path and its permissions"))
                .and_then(|bytes| decode(&bytes))
                .map_err(|cause| ConfigError::at(key, format!("{} {cause}", path.display())))?;
            *secret = Some(Secret(text.trim_end_matches('\n').to_owned()));
        }
        ensure(secret.as_ref().is_none_or(|secret| !secret.0.is_empty()), key, "is empty; give a secret")
    }
}

impl Config {
    pub(super) fn finish(
        mut self,
        directory: &Path,
        surroundings: &Surroundings,
    ) -> Result<Self, ConfigError> {
        let files = Files { directory, surroundings };
        let (tls, service) = (&mut self.tls, &mut self.service);
        for path in [
            &mut tls.certificate,
            &mut tls.key,
            &mut tls.ca,
            &mut service.records_file,
            &mut service.state_file,
        ]
        .into_iter()
        .flatten()
        {
            *path = files.resolve(path);
        }
        let usual = |variable, name| files.variable(variable).map(|directory| directory.join(name));
        service.records_file = service.records_file.take().or(usual("LOGS_DIRECTORY", "calls.jsonl"));
        service.state_file = service.state_file.take().or(usual("STATE_DIRECTORY", "registrations.json"));
        files.read_secret("admin.token", &mut self.admin.token, &self.admin.token_file)?;
        self.finish_names()?;
        self.finish_auth(&files)?;
        self.finish_turn(&files)?;
        self.finish_cluster(&files)?;
        self.finish_users(&files)?;
        self.finish_trunks(&files)?;
        self.check_listeners()?;
        self.check_media()?;
        self.check_routes()?;
        Ok(self)
    }

    fn finish_names(&mut self) -> Result<(), ConfigError> {
        let aliases = self.aliases.0.iter_mut().map(|alias| ("aliases", alias));
        for (key, name) in aliases.chain([("domain", &mut self.domain)]) {
            *name = host_name(key, name)?;
        }
        for name in self.sip.pass_headers.iter() {
            let is_token =
                name.len() > 1 && name.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b));
            let is_own = OWN_HEADERS.split(' ').any(|own| own.eq_ignore_ascii_case(name));
            ensure(
                is_token && !is_own,
                "sip.pass_headers",
                format!(
                    "{name:?} cannot be passed on; list full names of headers that the gateway does not write, like \"X-Ticket\""
                ),
            )?;
        }
        for origin in &mut self.web.origins.0 {
            *origin = origin.trim_end_matches('/').to_ascii_lowercase();
            let is_origin =
                origin == "*" || origin.split_once("://").is_some_and(|(_, host)| !host.contains('/'));
            ensure(
                is_origin,
                "web.origins",
                format!("{origin:?} is not an origin; write it like \"https://app.example.com\""),
            )?;
        }
        Ok(())
    }

    fn finish_auth(&mut self, files: &Files) -> Result<(), ConfigError> {
        let auth = &mut self.auth;
        files.read_secret("auth.token_secret", &mut auth.token_secret, &auth.token_secret_file)?;
        let is_strong = auth.token_secret.as_ref().is_none_or(|secret| secret.0.len() >= 32);
        ensure(is_strong, "auth.token_secret", "is short enough to guess; use 32 characters or more")?;
        ensure(
            !auth.algorithms.is_empty(),
            "auth.algorithms",
            "is empty; list \"MD5\", \"SHA-256\" or both",
        )?;
        ensure(
            auth.nonce_lifetime.0.as_secs() > 0,
            "auth.nonce_lifetime",
            "is too short; write \"1s\" or more",
        )
    }

    fn finish_turn(&mut self, files: &Files) -> Result<(), ConfigError> {
        let turn = &mut self.turn;
        files.read_secret("turn.secret", &mut turn.secret, &turn.secret_file)?;
        ensure(
            turn.secret.is_some() || turn.urls.is_empty(),
            "turn.secret",
            "is missing; give the TURN server's static-auth-secret",
        )?;
        let is_turn = |url: &String| {
            ["turn:", "turns:"].iter().any(|scheme| url.to_ascii_lowercase().starts_with(scheme))
        };
        let is_usable = turn.urls.iter().all(is_turn) && (turn.secret.is_none() || !turn.urls.is_empty());
        ensure(is_usable, "turn.urls", "needs TURN URLs; write it like [\"turn:turn.example.com:3478\"]")
    }

    fn finish_cluster(&mut self, files: &Files) -> Result<(), ConfigError> {
        let cluster = &mut self.cluster;
        files.read_secret("cluster.redis", &mut cluster.redis, &cluster.redis_file)?;
        let is_plain = |listener: &Listener| listener.transport != Transport::Tls;
        ensure(
            cluster.redis.is_none() || self.sip.listen.iter().any(is_plain),
            "sip.listen",
            "has nothing for the other nodes to call; add a udp:// or tcp:// entry",
        )?;
        ensure(
            cluster.address.is_none_or(|own| is_plain(&own) && !own.address.ip().is_unspecified()),
            "cluster.address",
            "cannot be called by the other nodes; write it like \"udp://10.0.0.11:5060\", with udp or tcp",
        )?;
        ensure(
            cluster.name.as_deref().is_none_or(User::is_valid_name),
            "cluster.name",
            "is not a name; use 1 to 64 letters, digits and + - _ . ~",
        )
    }

    fn finish_users(&mut self, files: &Files) -> Result<(), ConfigError> {
        let mut names = HashSet::new();
        for (index, user) in self.users.iter_mut().enumerate() {
            let key = |name: &str| format!("user[{index}].{name}");
            finish_name(&key("name"), &mut user.name, &mut names)?;
            files.read_secret(&key("password"), &mut user.password, &user.password_file)?;
            for (name, hash, digits) in [
                ("password_md5", &mut user.password_md5, 32),
                ("password_sha256", &mut user.password_sha256, 64),
            ] {
                let Some(Secret(hash)) = hash else { continue };
                hash.make_ascii_lowercase();
                let is_hash = hash.len() == digits && hash.bytes().all(|b| b.is_ascii_hexdigit());
                ensure(
                    is_hash,
                    key(name),
                    format!("is not {digits} hex digits; give the hash of name:domain:password"),
                )?;
            }
            let can_log_in =
                user.password.is_some() || self.auth.algorithms.iter().any(|a| user.hash(*a).is_some());
            ensure(
                can_log_in,
                key("password"),
                "is missing; add password, password_file, or a hash for one of auth.algorithms",
            )?;
        }
        self.users.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(())
    }

    fn finish_trunks(&mut self, files: &Files) -> Result<(), ConfigError> {
        let mut names = HashSet::new();
        for (index, trunk) in self.trunks.iter_mut().enumerate() {
            let key = |name: &str| format!("trunk[{index}].{name}");
            finish_name(&key("name"), &mut trunk.name, &mut names)?;
            files.read_secret(&key("password"), &mut trunk.password, &trunk.password_file)?;
            let needs_name = trunk.password.is_some() || trunk.register;
            ensure(
                trunk.username.is_some() || !needs_name,
                key("username"),
                "is missing; add the account's name at the carrier",
            )?;
            ensure(
                trunk.register_expires.0.as_secs() > 0,
                key("register_expires"),
                "is too short; write \"1s\" or more",
            )?;
            ensure(
                trunk.codecs.as_ref().is_none_or(|codecs| !codecs.is_empty()),
                key("codecs"),
                "is empty; list a codec or remove the key",
            )?;
            if let Some(domain) = &mut trunk.from_domain {
                *domain = host_name(&key("from_domain"), domain)?;
            }
            let has_udp = self.sip.listen.iter().any(|listener| listener.transport == Transport::Udp);
            ensure(
                has_udp || trunk.next_hop().transport != Transport::Udp,
                key("address"),
                "uses UDP, but sip.listen has no udp:// entry; add one",
            )?;
        }
        Ok(())
    }

    fn check_listeners(&self) -> Result<(), ConfigError> {
        let serves_tls =
            !self.web.tls_listen.is_empty() || self.sip.listen.iter().any(|l| l.transport == Transport::Tls);
        let needs_pair = serves_tls || self.tls.certificate.is_some() || self.tls.key.is_some();
        for (key, path) in [("tls.certificate", &self.tls.certificate), ("tls.key", &self.tls.key)] {
            ensure(
                path.is_some() || !needs_pair,
                key,
                "is missing, and TLS needs it; give the path of a PEM file",
            )?;
        }
        let seconds = self.sip.session_expires.0.as_secs();
        ensure(
            seconds == 0 || seconds >= 90,
            "sip.session_expires",
            "is below RFC 4028's minimum; write \"90s\" or more, or \"0s\" to ask for none",
        )?;
        ensure(
            self.sip.max_registration.0.as_secs() > 0,
            "sip.max_registration",
            "is too short; write \"1s\" or more",
        )?;

        let sip = self.sip.listen.iter().map(|l| ("sip.listen", l.transport == Transport::Udp, l.address));
        let web = self.web.listen.iter().map(|bind| ("web.listen", false, bind.0));
        let secure = self.web.tls_listen.iter().map(|bind| ("web.tls_listen", false, bind.0));
        let all: Vec<_> =
            sip.chain(web).chain(secure).chain([("admin.listen", false, self.admin.listen.0)]).collect();
        for (index, &(key, is_udp, address)) in all.iter().enumerate() {
            let port = address.port();
            if let Some((other, ..)) =
                all[..index].iter().find(|(_, udp, a)| (*udp, *a) == (is_udp, address) && port != 0)
            {
                return Err(ConfigError::at(
                    key,
                    format!("{address} is also in {other}; choose another port"),
                ));
            }
            ensure(
                port != self.media.webrtc_port,
                key,
                format!("port {port} is also media.webrtc_port; choose another"),
            )?;
        }
        Ok(())
    }

    fn check_media(&self) -> Result<(), ConfigError> {
        let media = &self.media;
        for (key, codecs) in
            [("media.browser_codecs", &media.browser_codecs), ("media.sip_codecs", &media.sip_codecs)]
        {
            ensure(!codecs.is_empty(), key, "is empty; list at least one of opus, g722, pcmu, pcma")?;
            let repeats = (1..codecs.len()).any(|index| codecs[..index].contains(&codecs[index]));
            ensure(!repeats, key, "lists a codec twice; remove one")?;
        }
        for (key, addresses) in [("media.bind", &media.bind), ("media.advertise", &media.advertise)] {
            let ipv4 = addresses.iter().filter(|ip| ip.0.is_ipv4()).count();
            ensure(
                ipv4 <= 1 && addresses.len() - ipv4 <= 1,
                key,
                "has two addresses of one family; give one IPv4 and one IPv6 address at most",
            )?;
        }
        ensure(
            media.advertise.iter().all(|ip| !ip.0.is_unspecified()),
            "media.advertise",
            "cannot be reached by anyone; give the host's public address",
        )?;
        ensure(media.webrtc_port != 0, "media.webrtc_port", "is 0; give a port from 1 to 65535")?;
        ensure(
            !media.rtp_ports.contains(media.webrtc_port),
            "media.webrtc_port",
            "lies inside media.rtp_ports; move one of them",
        )?;
        ensure(media.dscp < 64, "media.dscp", "is too large; write 0 to 63")?;
        ensure(media.workers <= 256, "media.workers", "is too large; write 0 to 256")?;
        ensure(media.opus_complexity <= 10, "media.opus_complexity", "is too large; write 0 to 10")
    }

    fn check_routes(&self) -> Result<(), ConfigError> {
        let check_party = |key: String, party: &Party| match party {
            Party::Trunk(name) => ensure(
                self.trunk(name).is_some(),
                key,
                format!("there is no trunk {name:?}; add a [[trunk]] of that name or mend the spelling"),
            ),
            Party::Node(_) => Ok(()),
            // A token can log in a user who has no entry.
            Party::User(name) => ensure(
                self.user(name).is_some() || self.auth.token_secret.is_some(),
                key,
                format!("there is no user {name:?}; add a [[user]] of that name or mend the spelling"),
            ),
        };
        for (index, route) in self.routes.iter().enumerate() {
            let key = |name: &str| format!("route[{index}].{name}");
            ensure(
                (1..=32).contains(&route.to.len()),
                key("to"),
                "needs from 1 to 32 targets; write it like [\"trunk:pstn\"]",
            )?;
            ensure(
                !route.ring_timeout.0.is_zero(),
                key("ring_timeout"),
                "is zero; write a time like \"60s\"",
            )?;
            ensure(
                route.settle_time.0.as_secs() < 30,
                key("settle_time"),
                "outlasts the INVITE it waits on; write less than \"30s\"",
            )?;
            for target in route.to.iter() {
                match target {
                    Target::User(name) => check_party(key("to"), &Party::User(name.clone()))?,
                    Target::Trunk(name) => check_party(key("to"), &Party::Trunk(name.clone()))?,
                    Target::Uri { .. } => {}
                }
            }
            for party in route.from.iter().filter(|party| **party != Party::User("*".into())) {
                check_party(key("from"), party)?;
            }
        }
        Ok(())
    }
}

impl User {
    /// The stored hash of `name:domain:password`.
    pub fn hash(&self, algorithm: DigestAlgorithm) -> Option<&Secret> {
        match algorithm {
            DigestAlgorithm::Md5 => self.password_md5.as_ref(),
            DigestAlgorithm::Sha256 => self.password_sha256.as_ref(),
        }
    }

    pub fn has_password_of(&self, other: &Self) -> bool {
        (&self.password, &self.password_md5, &self.password_sha256)
            == (&other.password, &other.password_md5, &other.password_sha256)
    }

    /// Also the rule for the names in tokens, and for trunks.
    pub fn is_valid_name(name: &str) -> bool {
        (1..=64).contains(&name.len()) && name.chars().all(|c| c.is_alphanumeric() || "+-_.~".contains(c))
    }
}

fn finish_name(key: &str, name: &mut String, taken: &mut HashSet<String>) -> Result<(), ConfigError> {
    *name = name.trim().to_lowercase();
    ensure(
        User::is_valid_name(name),
        key,
        format!("{name:?} is not a name; use 1 to 64 letters, digits and + - _ . ~"),
    )?;
    ensure(
        taken.insert(name.clone()),
        key,
        format!("{name:?} is used twice (letter case does not count); rename one"),
    )
}

fn host_name(key: &str, text: &str) -> Result<String, ConfigError> {
    match Host::parse_with_port(text.trim()) {
        Some((host, None)) => Ok(host.to_string()),
        _ => Err(ConfigError::at(
            key,
            format!("{text:?} is not a host name; write it like \"gw.example.com\", with no port"),
        )),
    }
}
