//! `sip:`, `sips:` and `tel:` URIs (RFC 3261 19.1, RFC 3966).

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::text::{decode, parameter};
use crate::net::Host;

/// Legal in a user part as they are. `;`, `?` and `/` are too, but many parsers stumble on them.
const ESCAPED_IN_USER: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'!')
    .remove(b'~')
    .remove(b'*')
    .remove(b'\'')
    .remove(b'(')
    .remove(b')')
    .remove(b'+')
    .remove(b'$')
    .remove(b'=');

pub fn escape_user(user: &str) -> String {
    utf8_percent_encode(user, ESCAPED_IN_USER).to_string()
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scheme {
    Sip,
    Tel,
    Other,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Uri {
    pub scheme: Scheme,
    /// Unescaped, and without a password or a telephone number's parameters.
    pub user: String,
    /// An empty name where the scheme has no host.
    pub host: Host,
    pub port: Option<u16>,
    parameters: String,
    headers: String,
    /// As it was written, less its headers.
    pub text: String,
}

impl Uri {
    pub fn parse(text: &str) -> Option<Self> {
        let text = text.trim();
        let (scheme, rest) = text.split_once(':')?;
        let is_scheme =
            scheme.starts_with(|c: char| c.is_ascii_alphabetic()) && super::text::is_token(scheme);
        if !is_scheme
            || rest.is_empty()
            || text.contains(|c: char| c.is_whitespace() || c.is_control() || "<>\"".contains(c))
        {
            return None;
        }
        let mut uri = Self {
            scheme: Scheme::Other,
            user: String::new(),
            host: Host::Name(String::new()),
            port: None,
            parameters: String::new(),
            headers: String::new(),
            text: text.to_owned(),
        };
        match scheme.to_ascii_lowercase().as_str() {
            "tel" => (uri.scheme, uri.user) = (Scheme::Tel, user_part(rest)),
            "sip" | "sips" => {
                // A `?` may stand in the user part, and an unescaped `@` in a sloppy header.
                let is_userinfo = |(user, _): &(&str, &str)| {
                    !user
                        .split_once('?')
                        .is_some_and(|(_, after)| after.to_ascii_lowercase().starts_with("replaces="))
                };
                let (user, rest) = rest.split_once('@').filter(is_userinfo).unwrap_or(("", rest));
                let (rest, headers) = rest.split_once('?').unwrap_or((rest, ""));
                let (host, parameters) = rest.split_once(';').unwrap_or((rest, ""));
                (uri.host, uri.port) = Host::parse_with_port(host)?;
                (uri.scheme, uri.user) = (Scheme::Sip, user_part(user));
                (uri.parameters, uri.headers) = (parameters.to_owned(), headers.to_owned());
                if !headers.is_empty() {
                    uri.text.truncate(text.len() - headers.len() - 1);
                }
            }
            _ => {}
        }
        Some(uri)
    }

    pub fn parameter(&self, name: &str) -> Option<&str> {
        parameter(&self.parameters, ';', name)
    }

    pub fn header(&self, name: &str) -> Option<String> {
        parameter(&self.headers, '&', name).map(unescape)
    }
}

fn user_part(text: &str) -> String {
    unescape(text.split([':', ';']).next().unwrap_or_default())
}

fn unescape(text: &str) -> String {
    decode(&percent_decode_str(text).collect::<Vec<_>>()).0
}
