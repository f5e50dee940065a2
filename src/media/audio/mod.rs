//! Sound that the gateway makes itself: transcoded, concealed or generated.

pub mod codec;
mod conceal;
pub mod generator;
mod halfband;
mod reorder;
pub mod transcoder;

use super::rtp::Header;
use crate::config::Codec;

/// One packet of audio from a peer.
#[derive(Clone, Copy)]
pub struct Frame<'a> {
    pub header: Header,
    pub codec: Codec,
    /// In ticks of the codec's clock.
    pub duration: u32,
    pub payload: &'a [u8],
}

impl<'a> Frame<'a> {
    const MAX_MS: u32 = 120;

    pub fn new(header: Header, codec: Codec, payload: &'a [u8]) -> Option<Self> {
        let duration = match codec {
            Codec::Opus if payload.is_empty() => 0,
            Codec::Opus => opus::packet::get_nb_samples(payload, codec.clock_rate()).ok()?,
            _ => payload.len(),
        };
        let frame = Self { header, codec, duration: duration as u32, payload };
        (duration > 0 && frame.duration <= Self::MAX_MS * codec.clock_rate() / 1000).then_some(frame)
    }

    pub fn milliseconds(&self) -> u32 {
        self.duration * 1000 / self.codec.clock_rate()
    }

    /// An Opus packet with no content announces a pause (RFC 7587 3.1.3).
    pub fn is_dtx(&self) -> bool {
        self.codec == Codec::Opus && self.payload.len() <= 2
    }

    /// Whether this is more than digital silence, as far as shows without a decoder's state.
    pub fn is_audible(&self) -> bool {
        match self.codec {
            // The loudness of a G.711 sample is in its low seven bits, inverted or masked.
            Codec::Pcmu => self.payload.iter().any(|byte| !byte & 0x7F > 4),
            Codec::Pcma => self.payload.iter().any(|byte| (byte ^ 0x55) & 0x7F > 2),
            Codec::Opus => self.payload.len() > 10,
            Codec::G722 => true,
        }
    }
}

/// A copy of a frame, for the queues that frames wait in.
pub struct KeptFrame {
    pub header: Header,
    pub codec: Codec,
    pub duration: u32,
    pub payload: Vec<u8>,
}

impl KeptFrame {
    pub fn new(frame: &Frame, mut buffer: Vec<u8>) -> Self {
        buffer.clear();
        buffer.extend_from_slice(frame.payload);
        Self { header: frame.header, codec: frame.codec, duration: frame.duration, payload: buffer }
    }

    pub fn frame(&self) -> Frame<'_> {
        Frame { header: self.header, codec: self.codec, duration: self.duration, payload: &self.payload }
    }
}
