//! The RTP header (RFC 3550 5.1), read in place: `rtc-rtp` allocates for each packet, and
//! `rtc-srtp` panics on extensions that this reader refuses.

pub const HEADER_SIZE: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Header {
    pub marker: bool,
    pub payload_type: u8,
    pub sequence: u16,
    pub timestamp: u32,
    pub ssrc: u32,
}

impl Header {
    /// The header and all that follows it, which may still be encrypted.
    pub fn read(packet: &[u8]) -> Option<(Self, &[u8])> {
        let (fixed, rest) = packet.split_first_chunk::<HEADER_SIZE>()?;
        if fixed[0] >> 6 != 2 {
            return None;
        }
        let mut rest = rest.get(4 * usize::from(fixed[0] & 0x0F)..)?;
        if fixed[0] & 0x10 != 0 {
            let (&[_, _, high, low], extension) = rest.split_first_chunk()?;
            rest = extension.get(4 * usize::from(u16::from_be_bytes([high, low]))..)?;
        }
        let word = |at: usize| u32::from_be_bytes([fixed[at], fixed[at + 1], fixed[at + 2], fixed[at + 3]]);
        let header = Self {
            marker: fixed[1] & 0x80 != 0,
            payload_type: fixed[1] & 0x7F,
            sequence: word(0) as u16,
            timestamp: word(4),
            ssrc: word(8),
        };
        Some((header, rest))
    }

    /// The header and the payload without its padding.
    pub fn read_plain(packet: &[u8]) -> Option<(Self, &[u8])> {
        let (header, rest) = Self::read(packet)?;
        let padding = if packet[0] & 0x20 != 0 { usize::from(*rest.last()?) } else { 0 };
        Some((header, &rest[..rest.len().checked_sub(padding)?]))
    }

    /// Replaces the contents of `packet`.
    pub fn write(&self, payload: &[u8], packet: &mut Vec<u8>) {
        packet.clear();
        packet.extend_from_slice(&[0x80, u8::from(self.marker) << 7 | self.payload_type]);
        packet.extend_from_slice(&self.sequence.to_be_bytes());
        packet.extend_from_slice(&self.timestamp.to_be_bytes());
        packet.extend_from_slice(&self.ssrc.to_be_bytes());
        packet.extend_from_slice(payload);
    }
}

/// The protocols that share a port (RFC 7983, RFC 5761 4).
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Protocol {
    Stun,
    Dtls,
    Rtp,
    Rtcp,
}

impl Protocol {
    pub fn of(packet: &[u8]) -> Option<Self> {
        match packet {
            [0..=3, ..] => Some(Self::Stun),
            [20..=63, ..] => Some(Self::Dtls),
            [128..=191, 192..=223, ..] => Some(Self::Rtcp),
            [128..=191, ..] => Some(Self::Rtp),
            _ => None,
        }
    }
}

/// How far `later` is ahead of `earlier`, across the wrap.
pub fn sequence_step(earlier: u16, later: u16) -> i32 {
    i32::from(later.wrapping_sub(earlier) as i16)
}

pub fn timestamp_step(earlier: u32, later: u32) -> i64 {
    i64::from(later.wrapping_sub(earlier) as i32)
}

pub fn ticks(span: std::time::Duration, clock_rate: u32) -> i64 {
    span.as_micros() as i64 * i64::from(clock_rate) / 1_000_000
}
