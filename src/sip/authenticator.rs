//! Challenges requests and checks their digests.
//!
//! A nonce carries its own time and signature, so a stranger's request costs no memory. Only
//! nonces that were answered rightly are remembered, to refuse their replay.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use rand::RngExt;
use ring::hmac;
use rtc_crypto::constant_time_eq;

use super::digest::{self, Fields, Signed};
use super::wire::quote;
use super::{Request, Response, ServerId, Uri};
use crate::config::{Config, DigestAlgorithm, User};
use crate::random::Random;

const MAX_REMEMBERED_NONCES: usize = 200_000;

/// When it was issued, in Unix seconds, and for which request.
pub type Nonce = (u64, u64);

#[derive(Debug, PartialEq)]
pub enum Verdict {
    /// The user's name, in lower case.
    Accepted(String),
    /// The right password with a nonce that is too old or used up.
    Stale,
    Wrong,
}

pub struct Authenticator {
    key: hmac::Key,
    /// In order of nonce, the counts used: the highest, and a bit for each of the 64 up to it. New nonces
    /// belong near the end, and a tree's long-lived nodes would lie scattered over the heap.
    used: VecDeque<(Nonce, u32, u64)>,
    /// Nonces up to this one were forgotten for lack of room, so they cannot be told from replays.
    forgotten: Option<Nonce>,
}

impl Authenticator {
    pub fn new(random: &mut Random) -> Self {
        let key = hmac::Key::new(hmac::HMAC_SHA256, &random.random::<[u8; 32]>());
        Self { key, used: VecDeque::new(), forgotten: None }
    }

    /// Nonces are good wherever the secret is the same. Those that are out go stale.
    pub fn set_secret(&mut self, secret: &[u8]) {
        self.key = hmac::Key::new(hmac::HMAC_SHA256, secret);
    }

    /// Signed with the address it is for, so that it is of no use to an eavesdropper elsewhere.
    fn nonce_text(&self, (time, request): Nonce, source: IpAddr) -> String {
        let signature = hmac::sign(&self.key, format!("{time} {request} {source}").as_bytes());
        format!("{time:08x}{request:016x}{}", hex::encode(&signature.as_ref()[..12]))
    }

    pub fn challenge(
        &self,
        unix_time: Duration,
        request: &Request,
        id: ServerId,
        source: IpAddr,
        is_stale: bool,
        config: &Config,
    ) -> Response {
        let nonce = self.nonce_text((unix_time.as_secs(), id.0), source);
        let stale = if is_stale { ", stale=true" } else { "" };
        let user = request.headers.address("From").and_then(|from| config.user(&from.uri.user));
        let can_check = |algorithm: &&DigestAlgorithm| {
            user.is_none_or(|user| user.password.is_some() || user.hash(**algorithm).is_some())
        };
        config.auth.algorithms.iter().filter(can_check).fold(
            Response::to(&request.headers, 401),
            |response, algorithm| {
                let realm = quote(&config.domain);
                response.with(
                    "WWW-Authenticate",
                    format!(
                        "Digest realm={realm}, nonce=\"{nonce}\", algorithm={algorithm}, qop=\"auth\"{stale}"
                    ),
                )
            },
        )
    }

    /// The request's answer to a challenge of ours, if it has one.
    pub fn credentials<'a>(request: &'a Request, config: &Config) -> Option<Fields<'a>> {
        let values = request.headers.all("Authorization").chain(request.headers.all("Proxy-Authorization"));
        values
            .filter_map(Fields::parse)
            .find(|fields| fields.get("realm").is_some_and(|realm| realm == config.domain))
    }

    pub fn verify(
        &mut self,
        unix_time: Duration,
        request: &Request,
        fields: &Fields,
        source: IpAddr,
        config: &Config,
    ) -> Verdict {
        // Some phones start with an empty answer, to say who they are.
        let Some(text) = fields.get("nonce").filter(|nonce| !nonce.is_empty()) else { return Verdict::Stale };
        let Some(user) = signer(request, fields, &text, config) else { return Verdict::Wrong };
        let field = |range| u64::from_str_radix(text.get(range)?, 16).ok();
        let nonce = field(0..8)
            .zip(field(8..24))
            .filter(|nonce| constant_time_eq(self.nonce_text(*nonce, source).as_bytes(), text.as_bytes()));
        let oldest = unix_time.as_secs().saturating_sub(config.auth.nonce_lifetime.0.as_secs());
        // Without qop there is no count, so the nonce serves once.
        let count = fields
            .get("qop")
            .and(fields.get("nc"))
            .map_or(Some(1), |count| u32::from_str_radix(&count, 16).ok());
        match nonce.filter(|nonce| nonce.0 >= oldest).zip(count) {
            Some((nonce, count)) if self.spend(nonce, count, oldest) => Verdict::Accepted(user.name.clone()),
            _ => Verdict::Stale,
        }
    }

    /// Whether this count of a nonce is new. Nonces from before `oldest` are forgotten.
    pub fn spend(&mut self, nonce: Nonce, count: u32, oldest: u64) -> bool {
        while let Some(&(first, ..)) = self
            .used
            .front()
            .filter(|(first, ..)| first.0 < oldest || self.used.len() >= MAX_REMEMBERED_NONCES)
        {
            self.used.pop_front();
            self.forgotten = Some(first);
        }
        if Some(nonce) <= self.forgotten {
            return false;
        }
        let index = self.used.binary_search_by_key(&nonce, |(known, ..)| *known).unwrap_or_else(|index| {
            self.used.insert(index, (nonce, 0, 0));
            index
        });
        let (_, highest, seen) = &mut self.used[index];
        if count > *highest {
            (*highest, *seen) = (count, seen.unbounded_shl(count - *highest));
        }
        let bit = 1u64.unbounded_shl(*highest - count);
        let is_new = bit & !*seen != 0;
        *seen |= bit;
        is_new
    }
}

/// The user whose password made this digest.
fn signer<'a>(request: &Request, fields: &Fields, nonce: &str, config: &'a Config) -> Option<&'a User> {
    let (username, algorithm, uri) = (fields.get("username")?, fields.algorithm()?, fields.get("uri")?);
    let user = config.user(username.split('@').next()?)?;
    // Phones drop ports and parameters from the URI they sign, and some the user part too. What they may not do is sign another number.
    let (signed_user, dialled) = (Uri::parse(&uri)?.user, Uri::parse(&request.uri)?.user);
    // SHA-256 is always welcome; MD5 only while it is offered.
    let is_allowed = algorithm == DigestAlgorithm::Sha256 || config.auth.algorithms.contains(&algorithm);
    if !is_allowed || !signed_user.is_empty() && signed_user != dialled {
        return None;
    }
    let secret = match &user.password {
        Some(password) => digest::hash(algorithm, &[&username, &config.domain, &password.0]),
        None => user.hash(algorithm)?.0.clone(),
    };
    let counted = match fields.get("qop") {
        Some(_) => Some((fields.get("nc")?, fields.get("cnonce")?)),
        None => None,
    };
    let counted = counted.as_ref().map(|(count, cnonce)| (count.as_str(), cnonce.as_str()));
    let expected = Signed { algorithm, method: &request.method.to_string(), uri: &uri, nonce, counted }
        .response(&secret);
    constant_time_eq(expected.as_bytes(), fields.get("response")?.to_ascii_lowercase().as_bytes())
        .then_some(user)
}
