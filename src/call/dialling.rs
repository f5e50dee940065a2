//! What a caller asks for, read the way people type it.

use super::access::Principal;
use super::cause::Cause;
use super::services::Context;
use crate::config::Config;
use crate::sip::wire::Scheme;
use crate::sip::{Headers, Uri};

const MAX_NUMBER_BYTES: usize = 256;
const MAX_NAME_CHARS: usize = 64;
const MAX_PASSED_HEADERS: usize = 16;
const MAX_PASSED_VALUE_BYTES: usize = 1024;

/// Who a party is to the other.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Identity {
    /// A number or a user's name.
    pub number: String,
    pub name: Option<String>,
    pub is_private: bool,
    /// The number that a user shows to trunks.
    pub caller_id: Option<String>,
}

impl Identity {
    pub fn of_number(number: &str, name: Option<&str>) -> Self {
        Self {
            number: shortened(number),
            name: name.map(|name| name.chars().take(MAX_NAME_CHARS).collect()),
            ..Self::default()
        }
    }

    pub fn of_user(user: &str, name: Option<&str>, config: &Config) -> Self {
        // A display name is the user's to choose, short of being another user's.
        let name = name.filter(|name| config.user(name.trim()).is_none_or(|named| named.name == user));
        Self {
            caller_id: config.user(user).and_then(|user| user.caller_id.clone()),
            ..Self::of_number(user, name)
        }
    }

    /// The number and name that a callee may see.
    pub fn shown(&self) -> (&str, Option<&str>) {
        if self.is_private || self.number.is_empty() {
            ("anonymous", None)
        } else {
            (&self.number, self.name.as_deref())
        }
    }
}

/// A wish to reach somebody.
#[derive(Clone, Debug)]
pub struct Dial {
    /// Whose rights it uses: the caller's, or those of the party that transfers.
    pub principal: Principal,
    pub caller: Identity,
    pub number: String,
    pub headers: Headers,
    pub max_forwards: u8,
    /// How many the principal has at other nodes.
    pub calls_elsewhere: usize,
}

impl Dial {
    pub const MAX_FORWARDS: u8 = 70;
}

/// As much of a number as is worth keeping.
pub fn shortened(number: &str) -> String {
    number[..number.floor_char_boundary(MAX_NUMBER_BYTES)].to_owned()
}

/// The headers that `sip.pass_headers` lets through, under the names it gives them.
pub fn passed_headers<'a>(headers: impl Iterator<Item = (&'a str, &'a str)>, config: &Config) -> Headers {
    let allowed =
        headers.filter(|(_, value)| value.len() <= MAX_PASSED_VALUE_BYTES).filter_map(|(name, value)| {
            Some((config.sip.pass_headers.iter().find(|allowed| allowed.eq_ignore_ascii_case(name))?, value))
        });
    let mut passed = Headers::default();
    allowed.take(MAX_PASSED_HEADERS).for_each(|(name, value)| passed.add(name.clone(), value));
    passed
}

/// The user part of something typed or pasted: a name, a number, or a link.
pub fn read_typed(text: &str, cx: &Context) -> Result<String, Cause> {
    let text: String = text.chars().filter(|c| !is_invisible(*c)).collect();
    let text = text.trim();
    let text = text.split_once('<').and_then(|(_, rest)| rest.strip_suffix('>')).unwrap_or(text).trim();
    let is_link = text.split_once(':').is_some_and(|(scheme, _)| {
        ["sip", "sips", "tel"].iter().any(|known| known.eq_ignore_ascii_case(scheme))
    });
    if !is_link && !text.contains('@') {
        return read_number(text, &cx.config);
    }
    let link = if is_link { text.replacen("://", ":", 1) } else { format!("sip:{text}") };
    let uri = Uri::parse(&link.replace(char::is_whitespace, "")).ok_or(Cause::NotFound)?;
    match &uri.host {
        // `sip:bob` has nothing but what reads as a host.
        host if uri.scheme == Scheme::Sip && uri.user.is_empty() => {
            read_number(&host.to_string(), &cx.config)
        }
        _ => read_uri(&uri, cx),
    }
}

/// The user part of a URI of ours. The host of a dialled URI never says where a call goes.
pub fn read_uri(uri: &Uri, cx: &Context) -> Result<String, Cause> {
    match uri.scheme {
        Scheme::Sip if !cx.is_own_host(&uri.host) => Err(Cause::Forbidden),
        Scheme::Sip | Scheme::Tel => read_number(&uri.user, &cx.config),
        Scheme::Other => Err(Cause::NotFound),
    }
}

/// Takes the spaces, dashes, dots and brackets out of a telephone number, and leaves a name as it is.
pub fn read_number(text: &str, config: &Config) -> Result<String, Cause> {
    if text.len() > MAX_NUMBER_BYTES || text.contains(char::is_control) {
        return Err(Cause::NotFound);
    }
    // In "+44 (0)20", the 0 is for callers at home.
    let plain = if text.starts_with('+') { text.replacen("(0)", "", 1) } else { text.to_owned() };
    let is_separator =
        |c: &char| c.is_whitespace() || "-./()\u{2212}".contains(*c) || ('\u{2010}'..='\u{2015}').contains(c);
    let number: String = plain.chars().map(narrow).filter(|c| !is_separator(c)).collect();
    let is_number =
        !number.is_empty() && number.bytes().all(|byte| byte.is_ascii_digit() || b"+*#".contains(&byte));
    Ok(if is_number && config.user(text).is_none() { number } else { text.to_owned() })
}

/// The marks that address books put round a number to fix its direction.
fn is_invisible(c: char) -> bool {
    matches!(c, '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}')
}

/// East Asian keyboards type full-width digits and signs.
fn narrow(c: char) -> char {
    match c {
        '\u{ff01}'..='\u{ff5e}' => char::from((u32::from(c) - 0xFEE0) as u8),
        _ => c,
    }
}
