//! What signalling tells the media engine, and what it hears back.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use smallvec::SmallVec;

use super::{Fingerprint, IceCredentials, Key, Quality, SdesKey, VideoSettings};
use crate::config::{Codec, Latch, Tone};
use crate::sdp::Direction;

/// The media of one call.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct BridgeId(pub u64);

/// The gateway's end of one leg: one transport, one SSRC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct EndpointId(pub u64);

/// A far end. An endpoint has several when its INVITE forked downstream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PeerId {
    pub endpoint: EndpointId,
    pub fork: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Command {
    /// `leg` is the endpoint's own id, unless it is there only for that leg's video.
    Open {
        endpoint: EndpointId,
        leg: EndpointId,
        ssrc: u32,
        transport: LocalTransport,
    },
    SetPeer(PeerId, Box<PeerSettings>),
    RemovePeer(PeerId),
    /// Makes this the one peer that its endpoint sends to, and says what it hears.
    Feed(PeerId, Source),
    Press(EndpointId, Key),
    /// This leg's peer needs a key frame from whoever it sees.
    WantKeyFrame(EndpointId),
    /// Hands an endpoint to another call's bridge, which reports [`Event::Arrived`].
    Move(EndpointId, BridgeId),
    Close(EndpointId),
}

#[derive(Clone, Debug, PartialEq)]
pub enum LocalTransport {
    WebRtc(IceCredentials),
    Rtp { port: u16 },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Source {
    Nothing,
    Peer(PeerId),
    Ringback(Tone),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    /// A peer that has not answered began to send something audible, or stopped sending.
    Sending(PeerId, bool),
    /// A key for a listener that takes no RTP events.
    Key(PeerId, Key),
    /// This peer must be asked for a key frame, and takes no RTCP feedback.
    KeyFrameWanted(PeerId),
    Lost(EndpointId, Loss),
    Arrived(EndpointId),
    Closed(EndpointId, Box<Quality>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Loss {
    WrongFingerprint,
    Timeout,
    /// A bug in the gateway.
    Fault,
}

/// The outcome of offer and answer with one peer.
#[derive(Clone, Debug, PartialEq)]
pub struct PeerSettings {
    pub transport: PeerTransport,
    /// As seen from the gateway.
    pub direction: Direction,
    pub receive: SmallVec<[Format; 8]>,
    pub send: Sending,
    pub video: Option<VideoSettings>,
    /// The mean time between our RTCP reports, if the peer takes any.
    pub report_interval: Option<Duration>,
    pub is_answered: bool,
    /// How long a peer that has shown signs of life may show none.
    pub timeout: Option<Duration>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum PeerTransport {
    WebRtc { local_ice: IceCredentials, fingerprints: Vec<Fingerprint>, is_dtls_client: bool },
    Rtp(RtpPeer),
}

#[derive(Clone, Debug, PartialEq)]
pub struct RtpPeer {
    /// From the SDP, unless it is an address that we must not send to.
    pub address: Option<SocketAddr>,
    /// `None` when RTCP shares the RTP port; 0 when only the peer's own packets may show it.
    pub rtcp_port: Option<u16>,
    /// Where the peer's signalling comes from, and so its media if it is behind a NAT.
    pub signalling_ip: IpAddr,
    pub latch: Latch,
    /// Counts the peer's descriptions: each new one lets the latch move once.
    pub revision: u64,
    pub keys: Option<Box<SdesKeys>>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct SdesKeys {
    pub local: SdesKey,
    pub remote: SdesKey,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Format {
    pub number: u8,
    pub payload: Payload,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Payload {
    Audio(Codec),
    /// RFC 4733, with its clock rate.
    Events(u32),
    /// RFC 3389.
    ComfortNoise,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sending {
    pub codec: Codec,
    pub payload_type: u8,
    /// Payload type and clock rate of key presses; without them, keys go by signalling.
    pub events: Option<(u8, u32)>,
    /// The packet time in milliseconds that the peer needs; `None` if it takes any.
    pub ptime: Option<u32>,
    pub max_ptime: u32,
    pub opus: OpusLimits,
    /// Spread packets evenly, for phones with small jitter buffers.
    pub is_paced: bool,
    /// Never let the stream pause.
    pub fills_silence: bool,
}

/// What the peer's `fmtp` and `b=` lines ask of an Opus sender (RFC 7587 6.1).
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct OpusLimits {
    pub max_bitrate: Option<u32>,
    pub max_playback_rate: Option<u32>,
    pub takes_fec: bool,
    pub wants_cbr: bool,
}

impl Codec {
    /// G.722's RTP clock runs at half its sample rate (RFC 3551 4.5.2).
    pub fn clock_rate(self) -> u32 {
        if self == Self::Opus { 48_000 } else { 8_000 }
    }
}
