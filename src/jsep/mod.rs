//! Offer and answer as RFC 8829 defines them, and the messages of the JSEP socket.
//!
//! Every leg negotiates through a [`Session`], whether its media is WebRTC or plain RTP. A browser
//! is held to the RFC's checks; a phone is read as generously as its meaning allows.

mod checks;
mod error;
mod formats;
mod local;
pub mod message;
mod remote;
mod session;
mod state;
#[cfg(any(test, fuzzing))]
pub mod tests;
mod video;

pub use self::error::JsepError;
pub use self::local::{Local, LocalMedia};
pub use self::remote::{audio_address, offers_webrtc};
pub use self::session::{RtpAddress, Session};
pub use self::state::{SdpType, Side, State};
pub use self::video::{VideoWish, Wish};
