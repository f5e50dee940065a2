//! Signed login tokens: JWT with HS256 (RFC 7519). The JWT crates read the system clock and bring a
//! second crypto library, for what is one HMAC.

use std::time::Duration;

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ring::hmac;
use serde::Deserialize;

use super::access::Principal;
use crate::config::{Config, Party, User};

const MAX_TOKEN_BYTES: usize = 8192;
/// For a web server whose clock runs ahead of ours.
const CLOCK_SKEW: f64 = 60.0;

#[derive(Deserialize)]
struct Header {
    alg: String,
}

#[derive(Deserialize)]
struct Claims {
    sub: String,
    exp: f64,
    nbf: Option<f64>,
    aud: Option<serde_json::Value>,
    #[serde(default)]
    destinations: Vec<String>,
}

fn decode<T: serde::de::DeserializeOwned>(part: &str) -> Option<T> {
    serde_json::from_slice(&URL_SAFE_NO_PAD.decode(part).ok()?).ok()
}

pub fn verify(token: &str, unix_time: Duration, config: &Config) -> Result<Principal, &'static str> {
    let secret = config.auth.token_secret.as_ref().ok_or("this gateway takes no tokens")?;
    let parts = token.rsplit_once('.').filter(|_| token.len() <= MAX_TOKEN_BYTES);
    let (signed, signature) = parts.ok_or("the token is not a JWT")?;
    let (header, claims) = signed.split_once('.').ok_or("the token is not a JWT")?;
    decode::<Header>(header)
        .filter(|header| header.alg == "HS256")
        .ok_or("the token is not signed with HS256")?;
    let key = hmac::Key::new(hmac::HMAC_SHA256, secret.0.as_bytes());
    let signature = URL_SAFE_NO_PAD.decode(signature).unwrap_or_default();
    hmac::verify(&key, signed.as_bytes(), &signature).map_err(|_| "the token's signature is wrong")?;

    let claims: Claims =
        decode(claims).ok_or("the token needs `sub` and `exp`, and `destinations` must be a list")?;
    let now = unix_time.as_secs_f64();
    let is_ours = |audience: &serde_json::Value| audience == config.domain.as_str();
    if claims.exp <= now {
        Err("the token has expired")
    } else if claims.exp > now + CLOCK_SKEW + config.auth.token_max_lifetime.0.as_secs_f64() {
        Err("the token lives longer than auth.token_max_lifetime")
    } else if claims.nbf.is_some_and(|start| start > now + CLOCK_SKEW) {
        Err("the token is not valid yet")
    } else if claims
        .aud
        .is_some_and(|aud| !is_ours(&aud) && !aud.as_array().is_some_and(|list| list.iter().any(is_ours)))
    {
        Err("the token's `aud` is not this gateway's domain")
    } else if !User::is_valid_name(&claims.sub) {
        Err("the token's `sub` is not a user name")
    } else {
        Ok(Principal {
            party: Party::User(claims.sub.to_lowercase()),
            destinations: Some(claims.destinations),
        })
    }
}
