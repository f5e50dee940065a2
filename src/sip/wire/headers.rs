//! A message's header fields, in order.

use std::borrow::Cow;

use super::text::{decode, one_line, parameter, split_unquoted};
use super::{NameAddr, Via};

/// RFC 3261 7.3.3 and later extensions.
const COMPACT: [(&str, &str); 15] = [
    ("b", "Referred-By"),
    ("c", "Content-Type"),
    ("e", "Content-Encoding"),
    ("f", "From"),
    ("i", "Call-ID"),
    ("k", "Supported"),
    ("l", "Content-Length"),
    ("m", "Contact"),
    ("o", "Event"),
    ("r", "Refer-To"),
    ("s", "Subject"),
    ("t", "To"),
    ("u", "Allow-Events"),
    ("v", "Via"),
    ("x", "Session-Expires"),
];

/// Names that nearly every message has, and that need no copy when they are spelt so.
const USUAL: [&str; 9] =
    ["Via", "From", "To", "Call-ID", "CSeq", "Contact", "Max-Forwards", "Content-Type", "Content-Length"];

#[derive(Clone, Debug, PartialEq)]
pub struct Header {
    name: Cow<'static, str>,
    pub value: String,
    /// It came as Latin-1, and is echoed so.
    is_latin1: bool,
}

impl Header {
    pub fn renamed(&self, name: &'static str) -> Self {
        Self { name: name.into(), ..self.clone() }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Headers(Vec<Header>);

impl Headers {
    /// With room for an ordinary message.
    pub fn roomy() -> Self {
        Self(Vec::with_capacity(12))
    }

    /// Control characters become spaces, so no value can add a line of its own.
    pub fn add(&mut self, name: impl Into<Cow<'static, str>>, value: impl Into<String>) {
        self.0.push(Header { name: name.into(), value: one_line(value.into()), is_latin1: false });
    }

    pub fn with(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.add(name, value);
        self
    }

    pub(super) fn add_received(&mut self, name: &str, value: &[u8]) {
        let full =
            || COMPACT.iter().find(|(short, _)| short.eq_ignore_ascii_case(name)).map(|(_, full)| full);
        let known = USUAL.iter().find(|usual| **usual == name).or_else(full);
        let (value, is_latin1) = decode(value.trim_ascii());
        self.0.push(Header {
            name: known.map_or_else(|| name.to_owned().into(), |known| (*known).into()),
            value,
            is_latin1,
        });
    }

    pub fn push(&mut self, header: Header) {
        self.0.push(header);
    }

    pub fn prepend(&mut self, name: &'static str, value: String) {
        self.0.insert(0, Header { name: name.into(), value, is_latin1: false });
    }

    pub fn append(&mut self, other: Self) {
        self.0.extend(other.0);
    }

    /// Copies the fields of this name as they came.
    pub fn copy_from(&mut self, other: &Self, name: &'static str) {
        self.0.extend(other.fields(name).map(|header| header.renamed(name)));
    }

    pub fn remove(&mut self, name: &str) {
        self.0.retain(|header| !header.name.eq_ignore_ascii_case(name));
    }

    pub fn set(&mut self, name: &'static str, value: impl Into<String>) {
        self.remove(name);
        self.add(name, value);
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|header| (header.name.as_ref(), header.value.as_str()))
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn fields<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a Header> {
        self.0.iter().filter(move |header| header.name.eq_ignore_ascii_case(name))
    }

    pub fn first_mut(&mut self, name: &str) -> Option<&mut String> {
        self.0
            .iter_mut()
            .find(|header| header.name.eq_ignore_ascii_case(name))
            .map(|header| &mut header.value)
    }

    pub fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        self.fields(name).map(|header| header.value.as_str())
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.all(name).next()
    }

    /// The items of a comma-separated header, over all its fields.
    pub fn list<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        self.all(name).flat_map(|value| split_unquoted(value, ',')).filter(|item| !item.is_empty())
    }

    pub fn lists(&self, name: &str, item: &str) -> bool {
        self.list(name).any(|listed| listed.eq_ignore_ascii_case(item))
    }

    pub fn supports(&self, extension: &str) -> bool {
        self.lists("Supported", extension) || self.lists("Require", extension)
    }

    /// The number that a value starts with, as in `1800;refresher=uac`.
    pub fn number(&self, name: &str) -> Option<u32> {
        self.get(name)?.split([';', ' ', '(']).next()?.parse().ok()
    }

    pub fn address(&self, name: &str) -> Option<NameAddr> {
        // A sloppy display name may hold a comma, so the whole value gets the first try.
        let is_single = name == "From" || name == "To";
        NameAddr::parse(if is_single { self.get(name)? } else { self.list(name).next()? })
    }

    /// The tag of From or To; empty if there is none.
    pub fn tag(&self, name: &str) -> &str {
        self.get(name).and_then(|value| parameter(value, ';', "tag")).unwrap_or_default()
    }

    pub fn call_id(&self) -> &str {
        self.get("Call-ID").unwrap_or_default()
    }

    pub fn cseq(&self) -> Option<(u32, &str)> {
        let (number, method) = self.get("CSeq")?.split_once(char::is_whitespace)?;
        Some((number.parse().ok()?, method.trim()))
    }

    pub fn sequence(&self) -> u32 {
        self.cseq().map_or(0, |(number, _)| number)
    }

    pub fn top_via(&self) -> Option<Via<'_>> {
        Via::parse(split_unquoted(self.get("Via")?, ',').next()?)
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        for header in self.0.iter().filter(|header| !header.name.eq_ignore_ascii_case("Content-Length")) {
            out.extend_from_slice(header.name.as_bytes());
            out.extend_from_slice(b": ");
            if header.is_latin1 {
                out.extend(header.value.chars().map(|c| u8::try_from(c).unwrap_or(b'?')));
            } else {
                out.extend_from_slice(header.value.as_bytes());
            }
            out.extend_from_slice(b"\r\n");
        }
    }
}
