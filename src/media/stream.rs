//! The one stream that a leg sends. Sequence and time run on, whatever the sources do.

use std::time::Instant;

use rand::RngExt;

use super::rtp::{Header, sequence_step, ticks, timestamp_step};
use crate::random::Random;

/// A source whose timestamps and the clock disagree by more than this, in milliseconds, has jumped.
const MAX_SKEW_MS: i64 = 500;
/// A longer gap in sequence is past concealing, so it is not passed on.
const MAX_GAP: i64 = 8;

/// The newest packet of a source, by which the next is judged.
#[derive(Clone, Copy)]
pub struct Position {
    pub header: Header,
    pub at: Instant,
}

impl Position {
    /// Whether `next` belongs to the same run of sequence and time, in or out of order.
    pub fn is_continued_by(&self, now: Instant, next: &Header, clock_rate: u32) -> bool {
        let per_ms = i64::from(clock_rate / 1000);
        let elapsed_ms = now.saturating_duration_since(self.at).as_millis() as i64;
        let step = i64::from(sequence_step(self.header.sequence, next.sequence));
        let advance = timestamp_step(self.header.timestamp, next.timestamp);
        let is_in_time = if step > 0 {
            advance > 0 && (advance / per_ms - elapsed_ms).abs() <= MAX_SKEW_MS
        } else {
            advance <= 0
        };
        next.ssrc == self.header.ssrc && is_in_time && (-64..=MAX_GAP).contains(&step)
    }
}

/// Offsets from a relayed source's numbers to ours. They keep its gaps and its order visible, so
/// that the listener can conceal loss and undo reordering.
struct Mapping {
    newest: Position,
    /// A bit for each of our latest numbers that is taken, the newest in bit 0. Those from before the splice all are.
    taken: u128,
    sequence_offset: u16,
    timestamp_offset: u32,
}

/// The newest audio sent.
#[derive(Clone, Copy)]
struct Sent {
    timestamp: u32,
    duration: u32,
    clock_rate: u32,
    at: Instant,
}

pub struct Stream {
    pub ssrc: u32,
    next_sequence: u16,
    first_timestamp: u32,
    newest: Option<Sent>,
    mapping: Option<Mapping>,
}

impl Stream {
    pub fn new(ssrc: u32, random: &mut Random) -> Self {
        // A low start keeps SRTP's rollover count at 0 for a listener that misses the first packets.
        let next_sequence = random.random_range(1..20_000);
        Self {
            ssrc,
            next_sequence,
            first_timestamp: random.random::<u32>() >> 1,
            newest: None,
            mapping: None,
        }
    }

    /// The next packet comes from another source.
    pub fn splice(&mut self) {
        self.mapping = None;
    }

    /// The stream's time at `now`, for RTCP.
    pub fn clock(&self, now: Instant) -> u32 {
        self.newest.map_or(self.first_timestamp, |sent| {
            sent.timestamp.wrapping_add(ticks(now.saturating_duration_since(sent.at), sent.clock_rate) as u32)
        })
    }

    /// Where a new source starts: with the clock, but never inside audio already sent.
    pub fn splice_time(&self, now: Instant) -> u32 {
        let Some(sent) = self.newest else { return self.first_timestamp };
        let elapsed = self.clock(now).wrapping_sub(sent.timestamp);
        let frame = sent.clock_rate / 50;
        let gap = elapsed.saturating_sub(sent.duration) / frame * frame;
        sent.timestamp.wrapping_add(sent.duration).wrapping_add(gap)
    }

    /// The time just after the newest audio.
    pub fn end_time(&self) -> u32 {
        self.newest.map_or(self.first_timestamp, |sent| sent.timestamp.wrapping_add(sent.duration))
    }

    /// Renumbers a relayed packet; `None` if its number is taken, as SRTP must never seal two things under one.
    pub fn relay(
        &mut self,
        now: Instant,
        source: &Header,
        payload_type: u8,
        duration: u32,
        clock_rate: u32,
    ) -> Option<Header> {
        let mut marker = source.marker;
        self.mapping.take_if(|mapping| !mapping.newest.is_continued_by(now, source, clock_rate));
        let position = Position { header: *source, at: now };
        let splice_time = if self.mapping.is_none() { self.splice_time(now) } else { 0 };
        let mapping = self.mapping.get_or_insert_with(|| {
            marker = true;
            Mapping {
                newest: position,
                taken: !1,
                sequence_offset: self.next_sequence.wrapping_sub(source.sequence),
                timestamp_offset: splice_time.wrapping_sub(source.timestamp),
            }
        });
        let step = sequence_step(mapping.newest.header.sequence, source.sequence);
        let (taken, bit) = (mapping.taken << step.max(0), 1 << (-step).max(0));
        if taken & bit != 0 {
            return None;
        }
        mapping.taken = taken | bit;
        let sequence = source.sequence.wrapping_add(mapping.sequence_offset);
        let timestamp = source.timestamp.wrapping_add(mapping.timestamp_offset);
        if step >= 0 {
            mapping.newest = position;
            self.next_sequence = sequence.wrapping_add(1);
            self.newest = Some(Sent { timestamp, duration, clock_rate, at: now });
        }
        Some(Header { marker, payload_type, sequence, timestamp, ssrc: self.ssrc })
    }

    /// Numbers a packet that the gateway made.
    pub fn make(&mut self, now: Instant, mut header: Header, duration: u32, clock_rate: u32) -> Header {
        self.splice();
        (header.sequence, header.ssrc) = (self.next_sequence, self.ssrc);
        self.next_sequence = self.next_sequence.wrapping_add(1);
        // A key press repeats its timestamp while its duration grows.
        let at = self.newest.filter(|sent| sent.timestamp == header.timestamp).map_or(now, |sent| sent.at);
        self.newest = Some(Sent { timestamp: header.timestamp, duration, clock_rate, at });
        header
    }
}
