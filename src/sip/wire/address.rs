//! The header values that hold addresses.

use super::Uri;
use super::text::{is_token, parameter, split_unquoted, unquote};
use crate::net::Host;

/// A value of From, To, Contact, Route and their like.
#[derive(Clone, Debug, PartialEq)]
pub struct NameAddr {
    pub display_name: Option<String>,
    pub uri: Uri,
    parameters: String,
}

impl NameAddr {
    pub fn parse(text: &str) -> Option<Self> {
        let text = text.trim();
        let name = split_unquoted(text, '<').next()?;
        let (name, uri, parameters) = match text[name.len()..].trim_start().strip_prefix('<') {
            Some(rest) => rest.split_once('>').map(|(uri, parameters)| (name, uri, parameters))?,
            // Without brackets, the parameters are the header's (RFC 3261 20.10).
            None => text.split_once(';').map_or(("", text, ""), |(uri, parameters)| ("", uri, parameters)),
        };
        let display_name = Some(unquote(name)).filter(|name| !name.is_empty());
        Some(Self { display_name, uri: Uri::parse(uri)?, parameters: parameters.to_owned() })
    }

    pub fn parameter(&self, name: &str) -> Option<&str> {
        parameter(&self.parameters, ';', name)
    }
}

#[derive(Debug, PartialEq)]
pub struct Via<'a> {
    pub host: Host,
    pub port: Option<u16>,
    parameters: &'a str,
}

impl<'a> Via<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        let (head, parameters) = text.split_once(';').map_or((text, None), |(head, rest)| (head, Some(rest)));
        let (transport, sent_by) = head.splitn(3, '/').nth(2)?.trim().split_once(char::is_whitespace)?;
        let (host, port) = Host::parse_with_port(sent_by.trim())?;
        let has_gap = parameters.is_some_and(|list| {
            split_unquoted(list.strip_suffix(';').unwrap_or(list), ';').any(str::is_empty)
        });
        (is_token(transport) && !has_gap).then_some(Self {
            host,
            port,
            parameters: parameters.unwrap_or_default(),
        })
    }

    pub fn parameter(&self, name: &str) -> Option<&'a str> {
        parameter(self.parameters, ';', name)
    }
}
