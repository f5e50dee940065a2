//! Puts packets in order for a decoder. One that is in order waits for nothing; only a gap makes
//! those behind it wait, for about as long as late packets have lately needed.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::{Frame, KeptFrame};
use crate::media::Dropped;
use crate::media::rtp::sequence_step;

const MIN_PATIENCE: Duration = Duration::from_millis(25);
const MAX_PATIENCE: Duration = Duration::from_millis(120);
const MARGIN: Duration = Duration::from_millis(10);
/// Taken off for each packet, so that a bad spell is forgotten within a minute.
const DECAY: Duration = Duration::from_micros(30);
const MAX_WAITING: usize = 32;

pub struct Reorder {
    waiting: VecDeque<(Instant, KeptFrame)>,
    expected: Option<u16>,
    patience: Duration,
    /// When the last gap that was given up on had opened.
    abandoned_gap: Option<Instant>,
    spare_buffers: Vec<Vec<u8>>,
}

impl Reorder {
    pub fn new() -> Self {
        Self {
            waiting: VecDeque::new(),
            expected: None,
            patience: MIN_PATIENCE,
            abandoned_gap: None,
            spare_buffers: Vec::new(),
        }
    }

    pub fn push(&mut self, now: Instant, frame: &Frame) {
        let sequence = frame.header.sequence;
        let expected = *self.expected.get_or_insert(sequence);
        let is_too_late = sequence_step(expected, sequence) < 0;
        let index =
            self.waiting.partition_point(|(_, kept)| sequence_step(kept.header.sequence, sequence) > 0);
        let missed_since =
            if is_too_late { self.abandoned_gap } else { self.waiting.get(index).map(|(at, _)| *at) };
        let needed = missed_since.map_or(MIN_PATIENCE, |since| now.saturating_duration_since(since) + MARGIN);
        self.patience = (self.patience - DECAY).max(needed).clamp(MIN_PATIENCE, MAX_PATIENCE);
        if is_too_late {
            Dropped::Late.count();
        } else if self.waiting.len() == MAX_WAITING {
            Dropped::Overflow.count();
        } else {
            self.waiting
                .insert(index, (now, KeptFrame::new(frame, self.spare_buffers.pop().unwrap_or_default())));
        }
    }

    /// A packet that is not audio used up this sequence number.
    pub fn skip(&mut self, sequence: u16) {
        if self.expected == Some(sequence) {
            self.expected = Some(sequence.wrapping_add(1));
        }
    }

    /// When the next frame can be taken.
    pub fn ready_at(&self) -> Option<Instant> {
        let (arrived, next) = self.waiting.front()?;
        if self.expected == Some(next.header.sequence) {
            return Some(*arrived);
        }
        self.waiting.iter().map(|(arrived, _)| *arrived + self.patience).min()
    }

    /// The next frame, and how many packets are missing before it.
    pub fn pop(&mut self, now: Instant) -> Option<(KeptFrame, u32)> {
        self.ready_at().filter(|at| *at <= now)?;
        let (arrived, frame) = self.waiting.pop_front()?;
        let expected = self.expected.replace(frame.header.sequence.wrapping_add(1))?;
        let missing = sequence_step(expected, frame.header.sequence).max(0) as u32;
        if missing > 0 {
            self.abandoned_gap = Some(arrived);
        }
        Some((frame, missing))
    }

    pub fn recycle(&mut self, frame: KeptFrame) {
        self.spare_buffers.push(frame.payload);
    }
}
