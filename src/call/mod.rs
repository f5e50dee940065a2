//! Calls: who may make one, where it goes, and how its legs are joined.
//!
//! [`Gateway`] takes messages from the world and turns them into calls. A `Call` joins two legs
//! and reads neither SIP nor JSON. `leg/sip.rs` and `leg/jsep.rs` translate for it.

mod access;
mod addresses;
mod cause;
mod cluster;
mod diagnosis;
mod dialling;
mod early_media;
mod gateway;
mod hunt;
mod invitation;
mod joined;
mod ledger;
mod leg;
mod logins;
mod outgoing;
mod ports;
mod routing;
mod services;
#[cfg(any(test, fuzzing))]
pub mod tests;
mod token;
mod trace;
mod trunks;

pub use self::cluster::{Answer, News, Node, Order, Presence};
pub use self::diagnosis::diagnose;
pub use self::gateway::{CallStatus, Gateway, Overview};
pub use self::ledger::Record;
pub use self::logins::SocketId;
pub use self::services::Driver;
pub use self::trace::Ladder;
