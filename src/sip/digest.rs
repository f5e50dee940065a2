//! Digest authentication (RFC 7616, RFC 8760): the arithmetic, and answering a server's challenge.

use md5::{Digest as _, Md5};

use super::wire::{parameter, quote, split_unquoted, unquote};
use super::{Request, Response};
use crate::config::{DigestAlgorithm, FromText, Secret};
use crate::random::{self, Random};

pub fn hash(algorithm: DigestAlgorithm, parts: &[&str]) -> String {
    let text = parts.join(":");
    match algorithm {
        DigestAlgorithm::Md5 => hex::encode(Md5::digest(text)),
        DigestAlgorithm::Sha256 => hex::encode(ring::digest::digest(&ring::digest::SHA256, text.as_bytes())),
    }
}

/// The fields of a challenge or of an answer to one.
pub struct Fields<'a>(&'a str);

impl<'a> Fields<'a> {
    pub fn parse(value: &'a str) -> Option<Self> {
        let (scheme, fields) = value.split_once(char::is_whitespace)?;
        scheme.eq_ignore_ascii_case("Digest").then_some(Self(fields))
    }

    pub fn get(&self, name: &str) -> Option<String> {
        parameter(self.0, ',', name).map(unquote)
    }

    pub fn algorithm(&self) -> Option<DigestAlgorithm> {
        self.get("algorithm")
            .map_or(Some(DigestAlgorithm::Md5), |name| DigestAlgorithm::from_text(&name).ok())
    }
}

/// What a response digest is made from, beside the secret.
pub struct Signed<'a> {
    pub algorithm: DigestAlgorithm,
    pub method: &'a str,
    pub uri: &'a str,
    pub nonce: &'a str,
    /// The nonce count and client nonce of `qop=auth`.
    pub counted: Option<(&'a str, &'a str)>,
}

impl Signed<'_> {
    /// `secret` is the hash of `name:realm:password`.
    pub fn response(&self, secret: &str) -> String {
        let request = hash(self.algorithm, &[self.method, self.uri]);
        match self.counted {
            Some((count, cnonce)) => {
                hash(self.algorithm, &[secret, self.nonce, count, cnonce, "auth", &request])
            }
            None => hash(self.algorithm, &[secret, self.nonce, &request]),
        }
    }
}

/// The gateway's account with a trunk.
#[derive(Clone, Debug, PartialEq)]
pub struct Credentials {
    pub username: String,
    pub password: Secret,
}

impl Credentials {
    /// Adds to `request` the answer to a 401 or 407. `None` if no challenge in it is one we can meet.
    pub fn sign(&self, request: &mut Request, challenge: &Response, random: &mut Random) -> Option<()> {
        let (asked, answered) = match challenge.status {
            401 => ("WWW-Authenticate", "Authorization"),
            407 => ("Proxy-Authenticate", "Proxy-Authorization"),
            _ => return None,
        };
        let value = challenge
            .headers
            .all(asked)
            .find_map(|value| self.answer(&Fields::parse(value)?, request, random))?;
        request.headers.set(answered, value);
        Some(())
    }

    fn answer(&self, challenge: &Fields, request: &Request, random: &mut Random) -> Option<String> {
        let (algorithm, realm, nonce) =
            (challenge.algorithm()?, challenge.get("realm")?, challenge.get("nonce")?);
        let qop = challenge.get("qop");
        if qop
            .as_ref()
            .is_some_and(|offered| !split_unquoted(offered, ',').any(|qop| qop.eq_ignore_ascii_case("auth")))
        {
            return None;
        }
        let cnonce = random::token(random, 16);
        let counted = qop.map(|_| ("00000001", cnonce.as_str()));
        let signed = Signed {
            algorithm,
            method: &request.method.to_string(),
            uri: &request.uri,
            nonce: &nonce,
            counted,
        };
        let response = signed.response(&hash(algorithm, &[&self.username, &realm, &self.password.0]));
        let (username, realm, nonce, uri) =
            (quote(&self.username), quote(&realm), quote(&nonce), quote(&request.uri));
        let mut value = format!(
            "Digest username={username}, realm={realm}, nonce={nonce}, uri={uri}, response=\"{response}\", algorithm={algorithm}"
        );
        if let Some((count, cnonce)) = counted {
            value += &format!(", qop=auth, nc={count}, cnonce=\"{cnonce}\"");
        }
        if let Some(opaque) = challenge.get("opaque") {
            value += &format!(", opaque={}", quote(&opaque));
        }
        Some(value)
    }
}
