//! SIP messages on the wire.
//!
//! rsip gives the methods and status codes. Its parser and typed headers silently misread ordinary
//! input (`sip:john.doe@host`, compact names, comma-joined Via, Latin-1), and its request type
//! cannot hold a URI that it misreads, so framing, addresses and writing are ours. Headers are kept
//! as they came and read when asked for.

mod address;
mod body;
mod headers;
mod mask;
mod message;
mod parse;
#[cfg(test)]
mod tests;
mod text;
mod uri;

pub use rsip::Method;

pub use self::address::{NameAddr, Via};
pub use self::headers::{Header, Headers};
pub use self::mask::mask_secrets;
pub use self::message::{Message, Request, Response, reason_phrase};
pub use self::parse::{Frame, MAX_MESSAGE_BYTES, Malformed, next_frame};
pub use self::text::{parameter, quote, split_unquoted, unquote};
pub use self::uri::{Scheme, Uri, escape_user};
