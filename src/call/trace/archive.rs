//! The records and messages of ended calls, in one ring of bytes.
//!
//! As thousands of small allocations, they would each hold on to a page of a heap that is otherwise free.

use std::collections::VecDeque;

use super::{Rung, Stamp};
use crate::call::ledger::Record;
use crate::media::BridgeId;

const MAX_BYTES: usize = 8 << 20;
const MAX_ENTRIES: usize = 16_384;

struct Entry {
    call: BridgeId,
    /// `None` for the record, which is a call's first entry.
    stamp: Option<Stamp>,
    /// Counted from the first byte ever kept.
    start: u64,
    length: usize,
}

#[derive(Default)]
pub struct Archive {
    bytes: VecDeque<u8>,
    entries: VecDeque<Entry>,
    dropped_bytes: u64,
}

impl Archive {
    /// Drops the oldest entry if `length` more bytes would not fit, and returns its call.
    pub fn make_room(&mut self, length: usize) -> Option<BridgeId> {
        let is_full = self.bytes.len() + length > MAX_BYTES || self.entries.len() == MAX_ENTRIES;
        let oldest = self.entries.pop_front_if(|_| is_full)?;
        self.bytes.drain(..oldest.length);
        self.dropped_bytes += oldest.length as u64;
        Some(oldest.call)
    }

    pub fn push(&mut self, call: BridgeId, stamp: Option<Stamp>, bytes: &[u8]) {
        if self.entries.is_empty() {
            self.bytes.reserve_exact(MAX_BYTES);
            self.entries.reserve_exact(MAX_ENTRIES);
        }
        let start = self.dropped_bytes + self.bytes.len() as u64;
        self.entries.push_back(Entry { call, stamp, start, length: bytes.len() });
        self.bytes.extend(bytes);
    }

    fn read(&self, entry: &Entry) -> Vec<u8> {
        let start = (entry.start - self.dropped_bytes) as usize;
        self.bytes.range(start..start + entry.length).copied().collect()
    }

    /// Of one call or of all, the newest first.
    pub fn records(&self, call: Option<BridgeId>) -> impl Iterator<Item = Record> {
        let is_wanted =
            move |entry: &&Entry| entry.stamp.is_none() && call.is_none_or(|call| call == entry.call);
        self.entries
            .iter()
            .rev()
            .filter(is_wanted)
            .filter_map(|entry| serde_json::from_slice(&self.read(entry)).ok())
    }

    pub fn rungs(&self, call: BridgeId) -> Vec<Rung> {
        let own = self.entries.iter().filter(|entry| entry.call == call);
        own.filter_map(|entry| Some(Rung { stamp: entry.stamp?, message: self.read(entry) })).collect()
    }
}
