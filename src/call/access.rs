//! Who someone is, and the limits on logging in and calling.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::time::{Duration, Instant};

use ring::digest::{SHA256, digest};
use rtc_crypto::constant_time_eq;

use super::cause::Cause;
use crate::config::{Config, DigestAlgorithm, FromText, Glob, Limits, Party};
use crate::sip::digest::hash;

const FAILURE_WINDOW: Duration = Duration::from_secs(60);
/// An address may fail this many times more often than one name at it.
const NAMES_PER_ADDRESS: u32 = 10;
const MAX_TRACKED_FAILURES: usize = 100_000;

/// A user or trunk that has proved who it is.
#[derive(Clone, Debug, PartialEq)]
pub struct Principal {
    pub party: Party,
    /// The patterns that a token limits it to.
    pub destinations: Option<Vec<String>>,
}

impl Principal {
    pub fn unlimited(party: Party) -> Self {
        Self { party, destinations: None }
    }

    pub fn name(&self) -> &str {
        let (Party::User(name) | Party::Trunk(name) | Party::Node(name)) = &self.party;
        name
    }

    pub fn is_node(&self) -> bool {
        matches!(self.party, Party::Node(_))
    }

    pub fn may_dial(&self, number: &str) -> bool {
        let matches = |pattern: &String| Glob::from_text(pattern).is_ok_and(|glob| glob.matches(number));
        self.destinations.as_ref().is_none_or(|patterns| patterns.iter().any(matches))
    }
}

pub fn check_password(name: &str, password: &str, config: &Config) -> Option<Principal> {
    let user = config.user(name)?;
    // Hashing first keeps the password's length out of the time taken.
    let same = |a: &str, b: &str| {
        constant_time_eq(digest(&SHA256, a.as_bytes()).as_ref(), digest(&SHA256, b.as_bytes()).as_ref())
    };
    let matches_hash = |algorithm| {
        user.hash(algorithm)
            .is_some_and(|known| same(&known.0, &hash(algorithm, &[&user.name, &config.domain, password])))
    };
    let is_right = user.password.as_ref().is_some_and(|known| same(&known.0, password))
        || [DigestAlgorithm::Md5, DigestAlgorithm::Sha256].into_iter().any(matches_hash);
    is_right.then(|| Principal::unlimited(Party::User(user.name.clone())))
}

/// Counts failed logins by name and address together, so that a stranger cannot lock a user out.
#[derive(Default)]
pub struct LoginGuard {
    failures: HashMap<(IpAddr, Option<String>), u32>,
    window_ends: Option<Instant>,
}

impl LoginGuard {
    fn keys(source: IpAddr, name: &str) -> [(IpAddr, Option<String>); 2] {
        // One IPv6 host has a whole /64.
        let host = match source {
            IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() & !u128::from(u64::MAX)).into(),
            ip => ip,
        };
        let name = name.split('@').next().unwrap_or_default().to_lowercase().chars().take(64).collect();
        [(host, Some(name)), (host, None)]
    }

    pub fn is_locked(&mut self, now: Instant, source: IpAddr, name: &str, limits: &Limits) -> bool {
        if self.window_ends.take_if(|at| *at <= now).is_some() {
            self.failures = HashMap::new();
        }
        let [of_name, of_address] =
            Self::keys(source, name).map(|key| self.failures.get(&key).copied().unwrap_or(0));
        limits.failed_logins > 0
            && (of_name >= limits.failed_logins
                || of_address >= limits.failed_logins.saturating_mul(NAMES_PER_ADDRESS))
    }

    pub fn note_failure(&mut self, now: Instant, source: IpAddr, name: &str, cause: &str) {
        // The address comes first, so that nothing a stranger types can stand in its place for fail2ban.
        log::warn!(
            "login failed from {source}: {cause}, user {:?}",
            name.chars().take(64).collect::<String>()
        );
        metrics::counter!("ringbridge_logins_failed_total").increment(1);
        self.window_ends.get_or_insert(now + FAILURE_WINDOW);
        for key in Self::keys(source, name) {
            if self.failures.len() < MAX_TRACKED_FAILURES || self.failures.contains_key(&key) {
                *self.failures.entry(key).or_default() += 1;
            }
        }
    }
}

/// Counts each party's calls, and its new ones in the present second.
#[derive(Default)]
pub struct CallQuota {
    active: HashMap<Party, usize>,
    recent: HashMap<Party, u32>,
    second_ends: Option<Instant>,
    /// For the owner to empty.
    pub changed_users: Vec<String>,
}

impl CallQuota {
    pub fn check(
        &mut self,
        now: Instant,
        party: &Party,
        calls_elsewhere: usize,
        limits: &Limits,
    ) -> Result<(), Cause> {
        if self.second_ends.is_none_or(|at| at <= now) {
            self.second_ends = Some(now + Duration::from_secs(1));
            self.recent.clear();
        }
        let recent = self.recent.entry(party.clone()).or_default();
        *recent = recent.saturating_add(1);
        if *recent > limits.call_rate {
            Err(Cause::Overloaded("Too Many Calls A Second"))
        } else if matches!(party, Party::User(_))
            && self.count_of(party) + calls_elsewhere >= limits.calls_per_user
        {
            Err(Cause::Overloaded("Too Many Calls For This User"))
        } else {
            Ok(())
        }
    }

    pub fn count_of(&self, party: &Party) -> usize {
        self.active.get(party).copied().unwrap_or(0)
    }

    pub fn users(&self) -> impl Iterator<Item = &str> {
        self.active
            .keys()
            .filter_map(|party| if let Party::User(name) = party { Some(name.as_str()) } else { None })
    }

    fn note_change(&mut self, party: &Party) {
        if let Party::User(name) = party {
            self.changed_users.push(name.clone());
        }
    }

    pub fn add(&mut self, party: &Party) {
        self.note_change(party);
        *self.active.entry(party.clone()).or_default() += 1;
    }

    pub fn remove(&mut self, party: &Party) {
        self.note_change(party);
        match self.active.get_mut(party) {
            Some(count @ 2..) => *count -= 1,
            _ => _ = self.active.remove(party),
        }
    }
}
