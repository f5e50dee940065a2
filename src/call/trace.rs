//! The signalling of live and recent calls, kept in bounded memory for `ringbridge trace`.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::time::Instant;

use rustc_hash::FxHashMap;
use serde::Serialize;

use super::ledger::Record;
use crate::media::BridgeId;
use crate::sip::wire::mask_secrets;

const MAX_MESSAGE_BYTES: usize = 8 << 10;
const MAX_CALL_BYTES: usize = 32 << 10;
/// A call that outgrows its share loses its middle: how it began and how it is going say the most.
const KEPT_AT_START: usize = 12;
const MAX_ALIASES: usize = 256;
const MAX_RECENT_CALLS: usize = 1000;

struct Rung {
    at: Instant,
    peer: SocketAddr,
    is_incoming: bool,
    message: Box<[u8]>,
}

#[derive(Default)]
struct Trace {
    rungs: VecDeque<Rung>,
    bytes: usize,
    omitted: usize,
    /// SIP Call-IDs and browsers' names for the call.
    aliases: Vec<String>,
    /// Set when the call is over.
    record: Option<Box<Record>>,
}

#[derive(Serialize)]
pub struct Ladder {
    pub messages: Vec<TracedMessage>,
    /// How many are missing from the middle.
    pub omitted: usize,
}

#[derive(Serialize)]
pub struct TracedMessage {
    pub seconds: f64,
    pub peer: SocketAddr,
    pub incoming: bool,
    pub summary: String,
    pub text: String,
}

#[derive(Default)]
pub struct Traces {
    by_call: FxHashMap<BridgeId, Trace>,
    by_alias: HashMap<String, BridgeId>,
    recent: VecDeque<BridgeId>,
    /// The message being handled, in case it starts a call.
    unclaimed: Option<Rung>,
}

impl Traces {
    pub fn start(&mut self, call: BridgeId) {
        self.by_call.insert(call, Trace::default());
        if let Some(rung) = self.unclaimed.take() {
            self.push(call, rung);
        }
    }

    pub fn add_alias(&mut self, call: BridgeId, alias: &str) {
        if let Some(trace) = self
            .by_call
            .get_mut(&call)
            .filter(|trace| trace.aliases.len() < MAX_ALIASES && alias.len() <= 256)
        {
            trace.aliases.push(alias.to_owned());
            self.by_alias.insert(alias.to_owned(), call);
        }
    }

    pub fn note(
        &mut self,
        at: Instant,
        call: Option<BridgeId>,
        peer: SocketAddr,
        is_incoming: bool,
        message: &[u8],
    ) {
        let rung = || Rung {
            at,
            peer,
            is_incoming,
            message: message[..message.len().min(MAX_MESSAGE_BYTES)].into(),
        };
        if is_incoming {
            self.unclaimed = Some(rung());
        }
        if let Some(call) = call {
            self.push(call, rung());
        }
    }

    pub fn note_sip(&mut self, at: Instant, peer: SocketAddr, is_incoming: bool, message: &[u8]) {
        let call = sip_call_id(message).and_then(|id| self.by_alias.get(id)).copied();
        self.note(at, call, peer, is_incoming, message);
    }

    fn push(&mut self, call: BridgeId, rung: Rung) {
        let Some(trace) = self.by_call.get_mut(&call) else { return };
        trace.bytes += rung.message.len() + size_of::<Rung>();
        trace.rungs.push_back(rung);
        while trace.bytes > MAX_CALL_BYTES
            && let Some(dropped) = trace.rungs.remove(KEPT_AT_START.min(trace.rungs.len() / 2))
        {
            trace.bytes -= dropped.message.len() + size_of::<Rung>();
            trace.omitted += 1;
        }
    }

    pub fn finish(&mut self, call: BridgeId, record: Record) {
        self.by_call.entry(call).or_default().record = Some(Box::new(record));
        self.recent.push_back(call);
        if self.recent.len() > MAX_RECENT_CALLS
            && let Some((oldest, trace)) =
                self.recent.pop_front().and_then(|oldest| self.by_call.remove_entry(&oldest))
        {
            for alias in trace.aliases {
                if self.by_alias.get(&alias) == Some(&oldest) {
                    self.by_alias.remove(&alias);
                }
            }
        }
    }

    /// By the gateway's id for it, or by any of its legs'.
    pub fn find(&self, name: &str) -> Option<BridgeId> {
        let own = u64::from_str_radix(name, 16).ok().map(BridgeId).filter(|id| self.by_call.contains_key(id));
        own.or_else(|| self.by_alias.get(name).copied())
    }

    pub fn record(&self, call: BridgeId) -> Option<&Record> {
        self.by_call.get(&call)?.record.as_deref()
    }

    /// The newest first.
    pub fn recent(&self) -> impl Iterator<Item = &Record> {
        self.recent.iter().rev().filter_map(|call| self.record(*call))
    }

    pub fn ladder(&self, call: BridgeId) -> Option<Ladder> {
        let trace = self.by_call.get(&call)?;
        let messages = trace.rungs.iter().map(|rung| {
            let text = String::from_utf8_lossy(&mask_secrets(&rung.message)).into_owned();
            let seconds = (rung.at - trace.rungs[0].at).as_millis() as f64 / 1000.0;
            TracedMessage {
                seconds,
                peer: rung.peer,
                incoming: rung.is_incoming,
                summary: summarise(&text),
                text,
            }
        });
        Some(Ladder { messages: messages.collect(), omitted: trace.omitted })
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

fn summarise(text: &str) -> String {
    let json = serde_json::from_str::<serde_json::Value>(text).unwrap_or_default();
    let line = |text: &str, prefix: &str| {
        text.lines().find_map(|line| {
            Some(
                line.get(..prefix.len())?
                    .eq_ignore_ascii_case(prefix)
                    .then(|| line[prefix.len()..].trim().to_owned()),
            )?
        })
    };
    let (head, sdp) = match json["type"].as_str() {
        Some(kind) => {
            let details = ["to", "status", "reason", "message"]
                .map(|name| &json[name])
                .into_iter()
                .filter(|value| !value.is_null());
            let kind = if json["warmup"] == true && kind == "pranswer" { "pranswer (warm-up)" } else { kind };
            (
                details.fold(kind.to_owned(), |head, value| format!("{head} {value}")),
                json["sdp"].as_str().unwrap_or_default(),
            )
        }
        None => {
            let start = text.lines().next().unwrap_or_default();
            let method = line(text, "CSeq:")
                .and_then(|cseq| Some(cseq.split_whitespace().nth(1)?.to_owned()))
                .unwrap_or_default();
            (
                start.strip_prefix("SIP/2.0 ").map_or_else(
                    || start.trim_end_matches(" SIP/2.0").to_owned(),
                    |status| format!("{status} ({method})"),
                ),
                text,
            )
        }
    };
    let direction = ["sendonly", "recvonly", "inactive"]
        .into_iter()
        .find(|name| line(sdp, &format!("a={name}")).is_some())
        .unwrap_or("sendrecv");
    let summary =
        line(sdp, "m=audio").map_or_else(|| head.clone(), |media| format!("{head} [{media} {direction}]"));
    summary.chars().take(160).collect()
}
