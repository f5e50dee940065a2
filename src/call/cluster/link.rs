//! How an INVITE proves that it comes from another node: by one header, signed with their secret.
//!
//! `Authorization: Node <sender> <receiver> <Unix time> <serial> <HMAC>`

use rand::RngExt;
use ring::hmac;

use super::Node;
use crate::call::services::Context;
use crate::sip::authenticator::Nonce;
use crate::sip::{NameAddr, Request};

const SCHEME: &str = "Node ";
/// Also how far the nodes' clocks may differ.
const LIFETIME_SECONDS: u64 = 60;

pub enum LinkRefusal {
    /// It is for an earlier run, or we cannot check it now.
    NotForUs,
    Wrong(&'static str),
}

pub fn is_from_node(request: &Request) -> bool {
    request.headers.get("Authorization").is_some_and(|value| value.starts_with(SCHEME))
}

fn signed_text(claims: &str, uri: &str, from: Option<NameAddr>, sdp: &str) -> String {
    format!("{claims}\n{uri}\n{}\n{sdp}", from.map(|from| from.uri.user).unwrap_or_default())
}

impl Context<'_> {
    /// The value of Authorization for an INVITE to `node`.
    pub fn sign_for_node(&mut self, node: &Node, uri: &str, from: &str, sdp: &str) -> Option<String> {
        let (time, serial) = (self.driver.unix_time().as_secs(), self.random.random::<u64>());
        let claims = format!("{} {node} {time} {serial}", self.cluster.own.as_ref()?.0);
        let text = signed_text(&claims, uri, NameAddr::parse(from), sdp);
        Some(format!(
            "{SCHEME}{claims} {}",
            hex::encode(hmac::sign(self.cluster.key.as_ref()?, text.as_bytes()))
        ))
    }

    /// The sender, and a nonce that must serve only once.
    pub fn check_node(&self, request: &Request) -> Result<(Node, Nonce), LinkRefusal> {
        let value = request.headers.get("Authorization").and_then(|value| value.strip_prefix(SCHEME));
        let (claims, signature) = value.and_then(|value| value.rsplit_once(' ')).unwrap_or_default();
        let [sender, receiver, time, serial] = claims.splitn(4, ' ').collect::<Vec<_>>()[..] else {
            return Err(LinkRefusal::Wrong("a node's credentials are malformed"));
        };
        let is_for_us = self.cluster.own.as_ref().map(|(own, _)| own) == Node::parse(receiver).as_ref();
        let key = self.cluster.key.as_ref().filter(|_| is_for_us).ok_or(LinkRefusal::NotForUs)?;
        let sdp = request.sdp().unwrap_or_default();
        let text = signed_text(claims, &request.uri, request.headers.address("From"), &sdp);
        hmac::verify(key, text.as_bytes(), &hex::decode(signature).unwrap_or_default())
            .map_err(|_| LinkRefusal::Wrong("a node's signature is wrong"))?;
        let nonce = time.parse::<u64>().ok().zip(serial.parse().ok());
        let fresh =
            nonce.filter(|(time, _)| time.abs_diff(self.driver.unix_time().as_secs()) <= LIFETIME_SECONDS);
        Node::parse(sender).zip(fresh).ok_or(LinkRefusal::Wrong("a node's clock is over a minute from ours"))
    }
}
