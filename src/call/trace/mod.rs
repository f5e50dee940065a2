//! The signalling of live and recent calls, kept in bounded memory for `ringbridge trace`.

mod archive;
mod ladder;

use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::time::Instant;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use self::archive::Archive;
pub use self::ladder::Ladder;
use super::ledger::Record;
use crate::media::BridgeId;

const MAX_MESSAGE_BYTES: usize = 8 << 10;
const MAX_CALL_BYTES: usize = 32 << 10;
/// A call that outgrows its share loses its middle: how it began and how it is going say the most.
const KEPT_AT_START: usize = 12;
/// How much more is kept after a call's end, for its last responses.
const MAX_LATE_BYTES: usize = 16 << 10;
const MAX_ALIASES: usize = 256;

#[derive(Clone, Copy)]
struct Stamp {
    at: Instant,
    peer: SocketAddr,
    is_incoming: bool,
}

struct Rung {
    stamp: Stamp,
    message: Vec<u8>,
}

fn cost(message: &[u8]) -> usize {
    message.len() + size_of::<Rung>()
}

#[derive(Default)]
struct Trace {
    /// Once the call has ended, its messages are in the archive, and `bytes` counts the late ones.
    rungs: Vec<Rung>,
    has_ended: bool,
    bytes: usize,
    omitted: usize,
    /// The hashes of its SIP Call-IDs, and of browsers' names for it.
    aliases: SmallVec<[u64; 4]>,
}

#[derive(Default)]
pub struct Traces {
    by_call: FxHashMap<BridgeId, Trace>,
    by_alias: FxHashMap<u64, BridgeId>,
    hasher: RandomState,
    archive: Archive,
    /// The message being handled, in case it starts a call.
    unclaimed: Option<Stamp>,
    unclaimed_message: Vec<u8>,
}

impl Traces {
    pub fn start(&mut self, call: BridgeId) {
        self.by_call.insert(call, Trace::default());
        if let Some(stamp) = self.unclaimed.take() {
            let message = std::mem::take(&mut self.unclaimed_message);
            self.push(call, stamp, &message);
            self.unclaimed_message = message;
        }
    }

    pub fn add_alias(&mut self, call: BridgeId, alias: &str) {
        if let Some(trace) = self.by_call.get_mut(&call).filter(|trace| trace.aliases.len() < MAX_ALIASES) {
            let alias = self.hasher.hash_one(alias);
            trace.aliases.push(alias);
            self.by_alias.insert(alias, call);
        }
    }

    fn with_alias(&self, alias: &str) -> Option<BridgeId> {
        self.by_alias.get(&self.hasher.hash_one(alias)).copied()
    }

    pub fn note(
        &mut self,
        at: Instant,
        call: Option<BridgeId>,
        peer: SocketAddr,
        is_incoming: bool,
        message: &[u8],
    ) {
        let (stamp, message) =
            (Stamp { at, peer, is_incoming }, &message[..message.len().min(MAX_MESSAGE_BYTES)]);
        if is_incoming {
            self.unclaimed = Some(stamp);
            message.clone_into(&mut self.unclaimed_message);
        }
        if let Some(call) = call {
            self.push(call, stamp, message);
        }
    }

    pub fn note_sip(&mut self, at: Instant, peer: SocketAddr, is_incoming: bool, message: &[u8]) {
        let call = sip_call_id(message).and_then(|id| self.with_alias(id));
        self.note(at, call, peer, is_incoming, message);
    }

    fn push(&mut self, call: BridgeId, stamp: Stamp, message: &[u8]) {
        let Some(trace) = self.by_call.get_mut(&call) else { return };
        trace.bytes += cost(message);
        if !trace.has_ended {
            trace.rungs.push(Rung { stamp, message: message.to_vec() });
            while trace.bytes > MAX_CALL_BYTES {
                trace.bytes -= cost(&trace.rungs.remove(KEPT_AT_START.min(trace.rungs.len() / 2)).message);
                trace.omitted += 1;
            }
        } else if trace.bytes <= MAX_LATE_BYTES {
            self.keep(call, Some(stamp), message);
        } else {
            trace.omitted += 1;
        }
    }

    pub fn finish(&mut self, call: BridgeId, record: &Record) {
        let trace = self.by_call.entry(call).or_default();
        (trace.has_ended, trace.bytes) = (true, 0);
        let rungs = std::mem::take(&mut trace.rungs);
        self.keep(call, None, record.to_json().as_bytes());
        rungs.iter().for_each(|rung| self.keep(call, Some(rung.stamp), &rung.message));
    }

    /// Puts something in the archive, and forgets the calls that it pushes out.
    fn keep(&mut self, call: BridgeId, stamp: Option<Stamp>, bytes: &[u8]) {
        while let Some(oldest) = self.archive.make_room(bytes.len()) {
            for alias in self.by_call.remove(&oldest).into_iter().flat_map(|trace| trace.aliases) {
                if self.by_alias.get(&alias) == Some(&oldest) {
                    self.by_alias.remove(&alias);
                }
            }
        }
        self.archive.push(call, stamp, bytes);
    }

    /// By the gateway's id for it, or by any of its legs'.
    pub fn find(&self, name: &str) -> Option<BridgeId> {
        let own = u64::from_str_radix(name, 16).ok().map(BridgeId).filter(|id| self.by_call.contains_key(id));
        own.or_else(|| self.with_alias(name))
    }

    pub fn record(&self, call: BridgeId) -> Option<Record> {
        self.archive.records(Some(call)).next()
    }

    /// The newest first.
    pub fn recent(&self) -> impl Iterator<Item = Record> {
        self.archive.records(None)
    }

    pub fn ladder(&self, call: BridgeId) -> Option<Ladder> {
        let Trace { rungs, has_ended, omitted, .. } = self.by_call.get(&call)?;
        Some(if *has_ended {
            Ladder::of(&self.archive.rungs(call), *omitted)
        } else {
            Ladder::of(rungs, *omitted)
        })
    }
}

fn sip_call_id(message: &[u8]) -> Option<&str> {
    message.split(|byte| *byte == b'\n').find_map(|line| {
        let (name, value) = line.split_at(line.iter().take(16).position(|byte| *byte == b':')?);
        let is_call_id =
            [&b"Call-ID"[..], b"i"].iter().any(|known| name.trim_ascii().eq_ignore_ascii_case(known));
        is_call_id.then(|| std::str::from_utf8(value[1..].trim_ascii()).ok())?
    })
}
