//! Turns one run of a source's packets into samples on an unbroken timeline, cut to the
//! listener's packet time.

use std::time::{Duration, Instant};

use super::Frame;
use super::codec::Decoder;
use super::reorder::Reorder;
use crate::config::Codec;
use crate::media::rtp::timestamp_step;
use crate::media::stream::Position;
use crate::timers::earliest;

/// Longer losses are left as a gap in time.
const MAX_CONCEALED_MS: usize = 120;
/// With more than this waiting, pacing gives way to catching up.
const MAX_BACKLOG_MS: usize = 200;

/// A stretch of samples to send as one packet.
pub struct Block<'a> {
    pub samples: &'a [i16],
    /// Milliseconds that the source left out before it; `None` at the start of the run.
    pub pause_ms: Option<u32>,
}

pub struct Transcoder {
    pub codec: Codec,
    pub rate: u32,
    newest: Position,
    reorder: Reorder,
    decoder: Decoder,
    /// The source's time at the end of what is decoded.
    decoded_until: Option<u32>,
    samples: Vec<i16>,
    /// How many of `samples` the last block lent out.
    taken: usize,
    pause_ms: Option<u32>,
    /// A pause that begins where `samples` ends.
    next_pause_ms: u32,
    not_before: Instant,
}

impl Transcoder {
    pub fn new(now: Instant, first: &Frame, rate: u32) -> Option<Self> {
        Some(Self {
            codec: first.codec,
            rate,
            newest: Position { header: first.header, at: now },
            reorder: Reorder::new(),
            decoder: Decoder::new(first.codec, rate)?,
            decoded_until: None,
            samples: Vec::new(),
            taken: 0,
            pause_ms: None,
            next_pause_ms: 0,
            not_before: now,
        })
    }

    pub fn is_continued_by(&self, now: Instant, frame: &Frame) -> bool {
        frame.codec == self.codec && self.newest.is_continued_by(now, &frame.header, self.codec.clock_rate())
    }

    pub fn push(&mut self, now: Instant, frame: &Frame) {
        if timestamp_step(self.newest.header.timestamp, frame.header.timestamp) > 0 {
            self.newest = Position { header: frame.header, at: now };
        }
        self.reorder.push(now, frame);
    }

    pub fn skip(&mut self, sequence: u16) {
        self.reorder.skip(sequence);
    }

    /// Something else has been sent meanwhile, so the timeline starts afresh with the next packet.
    pub fn interrupt(&mut self) {
        self.samples.clear();
        (self.taken, self.decoded_until, self.pause_ms, self.next_pause_ms) = (0, None, None, 0);
    }

    pub fn decode_pause(&mut self, samples: &mut [i16]) -> bool {
        self.decoder.decode_pause(samples)
    }

    fn per_ms(&self) -> usize {
        self.rate as usize / 1000
    }

    pub fn deadline(&self, ptime: u32) -> Option<Instant> {
        let has_block = self.samples.len() - self.taken >= ptime as usize * self.per_ms();
        earliest([has_block.then_some(self.not_before), self.reorder.ready_at()])
    }

    pub fn next_block(&mut self, now: Instant, ptime: u32, is_paced: bool) -> Option<Block<'_>> {
        self.samples.drain(..std::mem::take(&mut self.taken));
        let size = ptime as usize * self.per_ms();
        let was_waiting = self.samples.len() >= size;
        self.decode_ready(now);
        let is_behind = self.samples.len() > MAX_BACKLOG_MS * self.per_ms();
        if self.samples.len() < size || is_paced && !is_behind && now < self.not_before {
            return None;
        }
        if is_paced {
            // A little faster than real time, so that the delay which jitter built up drains
            // again, and a source with a fast clock is kept up with.
            let start = if was_waiting { self.not_before.min(now) } else { now };
            self.not_before = start + Duration::from_micros(u64::from(ptime) * 925);
        }
        self.taken = size;
        let pause_ms = self.pause_ms.replace(std::mem::take(&mut self.next_pause_ms));
        Some(Block { samples: &self.samples[..size], pause_ms })
    }

    fn decode_ready(&mut self, now: Instant) {
        let (per_ms, ticks_per_ms) = (self.per_ms(), self.codec.clock_rate() as usize / 1000);
        while let Some((frame, missing)) = self.reorder.pop(now) {
            let end = frame.header.timestamp.wrapping_add(frame.duration);
            let gap = self
                .decoded_until
                .replace(end)
                .map_or(0, |until| timestamp_step(until, frame.header.timestamp));
            let gap = gap.max(0) as usize * per_ms / ticks_per_ms;
            let mut lost = 0;
            if missing > 0 && gap <= MAX_CONCEALED_MS * per_ms {
                // Opus conceals in steps of 2.5 ms.
                lost = gap - gap % (per_ms * 5 / 2);
            } else if self.samples.is_empty() {
                self.pause_ms = self.pause_ms.map(|ms| ms + (gap / per_ms) as u32);
            } else {
                self.next_pause_ms += (gap / per_ms) as u32;
            }
            let start = self.samples.len();
            self.samples.resize(start + lost + frame.duration as usize * per_ms / ticks_per_ms, 0);
            self.decoder.decode(lost, &frame.payload, &mut self.samples[start..]);
            self.reorder.recycle(frame);
        }
    }
}
