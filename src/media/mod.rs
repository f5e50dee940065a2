//! Carries audio between the legs of calls. Both ends of every stream are the gateway's own:
//! no RTP header passes through.

mod audio;
mod bridge;
mod command;
mod endpoint;
mod engine;
mod inbound;
mod keys;
mod outbound;
mod prefetch;
mod quality;
mod rtcp;
mod rtp;
mod stream;
#[cfg(any(test, fuzzing))]
pub mod tests;
mod transport;
mod video;

use std::net::SocketAddr;
use std::time::Instant;

pub use self::bridge::Bridge;
pub use self::command::*;
pub use self::endpoint::Endpoint;
pub use self::engine::{Claim, Engine};
pub use self::keys::Key;
pub use self::quality::{Quality, Stage};
pub use self::rtcp::cname;
pub use self::rtp::Protocol;
pub use self::transport::{Fingerprint, IceCredentials, Identity, SdesKey, SdesSuite};
pub use self::video::{Feedback, VideoSettings, video_ssrcs};

/// One of the gateway's media sockets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Socket {
    /// The port that every browser shares.
    Shared,
    /// The same port number, over TCP.
    Stream,
    /// A leg's own RTP port, or the odd one above it for RTCP.
    Port(u16),
}

/// One of our sockets, and a peer's address on it.
pub type Route = (Socket, SocketAddr);

/// Where the engine's packets and news go.
pub trait Wire {
    fn send(&mut self, socket: Socket, to: SocketAddr, packet: &[u8]);
    fn report(&mut self, bridge: BridgeId, event: Event);
    /// Packets on the shared port that match `claim` now belong to `bridge`, or no longer do.
    fn claim(&mut self, claim: &Claim, bridge: BridgeId, is_held: bool);
}

/// What every step inside a bridge needs.
struct Context<'a> {
    now: Instant,
    bridge: BridgeId,
    wire: &'a mut dyn Wire,
    shared: &'a mut engine::Shared,
}

impl Context<'_> {
    fn report(&mut self, event: Event) {
        self.wire.report(self.bridge, event);
    }
}

/// Why a packet went no further.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Dropped {
    /// From an address that no call knows.
    Stray,
    Malformed,
    Unauthenticated,
    UnknownPayload,
    Duplicate,
    Late,
    Overflow,
}

impl Dropped {
    pub fn count(self) {
        let reason = match self {
            Self::Stray => "stray",
            Self::Malformed => "malformed",
            Self::Unauthenticated => "unauthenticated",
            Self::UnknownPayload => "unknown_payload",
            Self::Duplicate => "duplicate",
            Self::Late => "late",
            Self::Overflow => "overflow",
        };
        metrics::counter!("ringbridge_packets_dropped_total", "reason" => reason).increment(1);
    }
}
