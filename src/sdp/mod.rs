//! Session descriptions (RFC 8866): one model, a tolerant reader and a strict writer.
//!
//! The reader is ours because the published ones refuse what phones really send: stray spaces,
//! lines out of order and Latin-1.

mod direction;
mod read;
#[cfg(test)]
mod tests;
mod write;

use std::net::IpAddr;

pub use self::direction::Direction;
pub use self::read::SdpError;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Sdp {
    /// Kept as text: some peers' ids and versions overflow every integer type.
    pub session_id: String,
    pub version: String,
    pub session: Section,
    pub media: Vec<Media>,
}

/// The lines that may stand at either level.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Section {
    pub address: Option<Address>,
    /// Modifier in upper case, and value.
    pub bandwidths: Vec<(String, u64)>,
    /// Name in lower case, and value; a flag's value is empty.
    pub attributes: Vec<(String, String)>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Address {
    Ip(IpAddr),
    /// A host name, which is never looked up.
    Name,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Media {
    /// In lower case.
    pub kind: String,
    pub port: u16,
    pub profile: String,
    pub formats: Vec<String>,
    pub section: Section,
}

impl Section {
    pub fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.attributes.iter().filter(move |(known, _)| known == name).map(|(_, value)| value.as_str())
    }

    pub fn get<'a>(&'a self, name: &'a str) -> Option<&'a str> {
        self.all(name).next()
    }

    pub fn has(&self, name: &str) -> bool {
        self.get(name).is_some()
    }

    pub fn add(&mut self, name: &str, value: impl Into<String>) {
        self.attributes.push((name.to_owned(), value.into()));
    }

    pub fn bandwidth(&self, modifier: &str) -> Option<u64> {
        self.bandwidths.iter().find(|(known, _)| known == modifier).map(|(_, value)| *value)
    }

    pub fn direction(&self) -> Option<Direction> {
        self.attributes.iter().rev().find_map(|(name, _)| Direction::from_name(name))
    }

    /// The values of an attribute like `rtpmap` or `fmtp` for one payload type.
    pub fn for_format<'a>(&'a self, name: &'a str, format: &'a str) -> impl Iterator<Item = &'a str> {
        let pairs = self.all(name).filter_map(|value| value.split_once(char::is_whitespace));
        pairs.filter(move |(named, _)| *named == format).map(|(_, rest)| rest.trim())
    }

    /// One `name=value` of a payload type's `fmtp`.
    pub fn format_parameter<'a>(&'a self, format: &'a str, name: &str) -> Option<&'a str> {
        let mut pairs = self
            .for_format("fmtp", format)
            .flat_map(|list| list.split(';'))
            .filter_map(|p| p.split_once('='));
        pairs.find(|(known, _)| known.trim().eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
    }
}
