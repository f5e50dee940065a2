//! How packets reach a peer, and how they are known to be the peer's.

pub mod dtls;
pub mod ice;
pub mod latch;
mod sdes;
pub mod srtp;
pub mod webrtc;

pub use self::dtls::{Fingerprint, Identity};
pub use self::ice::IceCredentials;
pub use self::sdes::{SdesKey, SdesSuite};
