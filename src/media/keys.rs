//! Key presses as RTP events (RFC 4733). They are read and made anew, never relayed, so payload
//! numbers and clock rates need not match.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::Dropped;
use super::rtp::Header;

const SYMBOLS: &str = "0123456789*#ABCD";
const MAX_QUEUED: usize = 256;
const INTERVAL_MS: u32 = 20;
/// The end packet is sent this often (RFC 4733 2.5.1.4).
const END_REPEATS: u32 = 3;
/// A press with no news for this long has lost all its end packets.
const LOST_END: Duration = Duration::from_millis(400);
const MAX_SEGMENT: u32 = 0xFFFF;
const VOLUME: u8 = 10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Key {
    event: u8,
    pub duration_ms: u32,
}

impl Key {
    pub const DEFAULT_DURATION_MS: u32 = 100;

    pub fn new(symbol: char, duration_ms: u32) -> Option<Self> {
        Self::from_event(SYMBOLS.find(symbol.to_ascii_uppercase())? as u8, duration_ms)
    }

    pub fn from_event(event: u8, duration_ms: u32) -> Option<Self> {
        (usize::from(event) < SYMBOLS.len())
            .then_some(Self { event, duration_ms: duration_ms.clamp(40, 10_000) })
    }

    pub fn symbol(self) -> char {
        char::from(SYMBOLS.as_bytes()[usize::from(self.event)])
    }
}

/// A press as far as it is known.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Press {
    pub key: Key,
    pub is_over: bool,
}

struct Held {
    event: u8,
    timestamp: u32,
    /// The length of the earlier segments of a long press.
    earlier: u32,
    key: Key,
    heard_at: Instant,
}

/// Turns a peer's event packets into presses, each of which ends exactly once.
#[derive(Default)]
pub struct KeyReader {
    held: Option<Held>,
    finished: VecDeque<u32>,
}

impl KeyReader {
    /// Up to two updates: a packet can show that the previous press is over.
    pub fn read(
        &mut self,
        now: Instant,
        header: &Header,
        payload: &[u8],
        clock_rate: u32,
    ) -> [Option<Press>; 2] {
        let &[event, flags, high, low, ..] = payload else { return [None; 2] };
        if self.finished.contains(&header.timestamp) {
            return [None; 2];
        }
        let mut earlier = 0;
        let mut previous = None;
        match &self.held {
            Some(held) if held.timestamp == header.timestamp => earlier = held.earlier,
            Some(held)
                if held.event == event && header.timestamp.wrapping_sub(held.timestamp) == MAX_SEGMENT =>
            {
                earlier = held.earlier.saturating_add(MAX_SEGMENT);
                self.finish();
            }
            _ => previous = self.finish(),
        }
        let units = earlier.saturating_add(u16::from_be_bytes([high, low]).into());
        let so_far = self.held.as_ref().map_or(0, |held| held.key.duration_ms);
        let Some(key) = Key::from_event(event, (units / (clock_rate / 1000).max(1)).max(so_far)) else {
            return [previous, None];
        };
        self.held = Some(Held { event, timestamp: header.timestamp, earlier, key, heard_at: now });
        [previous, if flags & 0x80 != 0 { self.finish() } else { Some(Press { key, is_over: false }) }]
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.held.as_ref().map(|held| held.heard_at + LOST_END)
    }

    pub fn finish(&mut self) -> Option<Press> {
        let held = self.held.take()?;
        self.finished.truncate(7);
        self.finished.push_front(held.timestamp);
        Some(Press { key: held.key, is_over: true })
    }
}

/// One packet of a press.
pub struct KeyPacket {
    pub is_first: bool,
    /// In ticks from the start of the press; above 0 in the later segments of a long one.
    pub segment_start: u32,
    pub segment_ms: u32,
    pub payload: [u8; 4],
}

/// Plays presses one after another, in real time.
#[derive(Default)]
pub struct KeyWriter {
    queue: VecDeque<Press>,
    packets: u32,
    ends: u32,
    segment_start: u32,
    next_at: Option<Instant>,
}

impl KeyWriter {
    pub fn update(&mut self, now: Instant, press: Press) {
        let is_full = self.queue.len() == MAX_QUEUED;
        match self.queue.iter_mut().rfind(|queued| !queued.is_over && queued.key.event == press.key.event) {
            Some(held) => *held = press,
            None if is_full => Dropped::Overflow.count(),
            None => self.queue.push_back(press),
        }
        self.next_at.get_or_insert(now);
    }

    /// The source is gone, and will not end the press that it began.
    pub fn release(&mut self) {
        self.queue.iter_mut().for_each(|press| press.is_over = true);
    }

    /// Audio pauses while a key is down.
    pub fn is_playing(&self) -> bool {
        self.packets > 0
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.next_at
    }

    pub fn next_packet(&mut self, now: Instant, clock_rate: u32) -> Option<KeyPacket> {
        let due = self.next_at.take_if(|at| *at <= now)?;
        let press = *self.queue.front()?;
        let per_ms = (clock_rate / 1000).max(1);
        self.packets += 1;
        let played_ms = (self.packets * INTERVAL_MS).min(press.key.duration_ms);
        let units = played_ms * per_ms - self.segment_start;
        let is_end = press.is_over && played_ms == press.key.duration_ms && units <= MAX_SEGMENT;
        let [high, low] = (units.min(MAX_SEGMENT) as u16).to_be_bytes();
        let packet = KeyPacket {
            is_first: self.packets == 1,
            segment_start: self.segment_start,
            segment_ms: units.min(MAX_SEGMENT) / per_ms,
            payload: [press.key.event, u8::from(is_end) << 7 | VOLUME, high, low],
        };
        if units > MAX_SEGMENT {
            self.segment_start += MAX_SEGMENT;
        }
        self.ends += u32::from(is_end);
        let mut wait = INTERVAL_MS;
        if self.ends == END_REPEATS {
            self.queue.pop_front();
            (self.packets, self.ends, self.segment_start) = (0, 0, 0);
            // With the repeats, this leaves the pause between keys that receivers need.
            wait *= 2;
        }
        self.next_at = Some(due + Duration::from_millis(wait.into()));
        Some(packet)
    }
}
