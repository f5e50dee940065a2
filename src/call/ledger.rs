//! The story of each call, told once in the log, in the metrics and in its record.

use std::borrow::Cow;
use std::time::{Duration, Instant, UNIX_EPOCH};

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::cause::Cause;
use super::dialling::Dial;
use super::leg::{Leg, LegId};
use super::routing::Destination;
use super::services::Context;
use crate::media::{BridgeId, Quality};
use crate::table;

/// Raised only when a field changes its meaning or goes away.
const RECORD_VERSION: u32 = 1;
const MAX_LISTED: usize = 256;

/// `docs/operations.md` describes the fields.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    version: u32,
    pub id: String,
    pub caller: String,
    pub from: String,
    pub to: String,
    pub started: String,
    pub answered: Option<String>,
    pub ended: Option<String>,
    pub duration_seconds: f64,
    pub cause: Option<Cow<'static, str>>,
    pub status: Option<u16>,
    pub reason: Option<String>,
    pub branches: Vec<BranchRecord>,
    pub transfers: Vec<String>,
    pub legs: Vec<LegRecord>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BranchRecord {
    pub to: String,
    pub result: Cow<'static, str>,
    pub status: u16,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LegRecord {
    #[serde(skip)]
    pub id: LegId,
    pub party: String,
    pub protocol: Cow<'static, str>,
    pub codec: Option<String>,
    #[serde(rename = "answered")]
    pub is_answered: bool,
    #[serde(flatten)]
    pub quality: Quality,
    pub mos: Option<f64>,
}

impl Record {
    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("every key is a string")
    }
}

impl LegRecord {
    pub fn of(leg: &Leg) -> Self {
        Self {
            id: leg.id,
            party: leg
                .peer
                .principal
                .as_ref()
                .map_or_else(|| format!("sip:{}", leg.peer.ip), |principal| principal.party.to_string()),
            protocol: leg.protocol().into(),
            codec: leg.codec().map(|codec| codec.to_string()),
            is_answered: leg.is_answered,
            quality: Quality::default(),
            mos: None,
        }
    }

    pub fn measure(&mut self, quality: Quality) {
        self.mos = (quality.packets_received > 0).then(|| (quality.mos() * 100.0).round() / 100.0);
        self.quality = quality;
    }
}

struct Entry {
    record: Record,
    started_at: Instant,
    answered_at: Option<Instant>,
    /// The record is written once these have reported their quality.
    closing_legs: usize,
}

#[derive(Default)]
pub struct Ledger {
    entries: FxHashMap<BridgeId, Entry>,
}

impl Ledger {
    pub fn record(&self, id: BridgeId) -> Option<&Record> {
        self.entries.get(&id).map(|entry| &entry.record)
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }
}

/// A call's id as operators see it.
pub fn call_id(id: BridgeId) -> String {
    format!("{:012x}", id.0)
}

/// Logs with the `CALL_ID` field by which the journal gathers one call's lines.
macro_rules! log_call {
    ($level:ident, $id:expr, $($message:tt)+) => {
        log::$level!(CALL_ID = $crate::call::ledger::call_id($id).as_str(); $($message)+)
    };
}
pub(super) use log_call;

fn timestamp(unix_time: Duration) -> String {
    humantime::format_rfc3339_millis(UNIX_EPOCH + unix_time).to_string()
}

impl Context<'_> {
    pub fn note_start(&mut self, id: BridgeId, dial: &Dial) {
        log_call!(
            info,
            id,
            "call from {} ({:?}) to {:?}",
            dial.principal.party,
            dial.caller.number,
            dial.number
        );
        self.traces.start(id);
        let record = Record {
            version: RECORD_VERSION,
            id: call_id(id),
            caller: dial.principal.party.to_string(),
            from: dial.caller.number.clone(),
            to: dial.number.clone(),
            started: timestamp(self.driver.unix_time()),
            answered: None,
            ended: None,
            duration_seconds: 0.0,
            cause: None,
            status: None,
            reason: None,
            branches: Vec::new(),
            transfers: Vec::new(),
            legs: Vec::new(),
        };
        self.services
            .ledger
            .entries
            .insert(id, Entry { record, started_at: self.now, answered_at: None, closing_legs: 0 });
    }

    /// With no cause, the branch answered.
    pub fn note_branch(&mut self, id: BridgeId, to: &Destination, cause: Option<&Cause>) {
        match cause {
            Some(cause) => log_call!(info, id, "branch to {to} ended: {cause}"),
            None => log_call!(info, id, "answered by {to}"),
        }
        let result = cause.map_or("answered", Cause::label);
        let branch = BranchRecord {
            to: to.to_string(),
            result: result.into(),
            status: cause.map_or(200, Cause::failure_status),
        };
        metrics::counter!("ringbridge_branches_total", "result" => result).increment(1);
        if let Some(entry) =
            self.ledger.entries.get_mut(&id).filter(|entry| entry.record.branches.len() < MAX_LISTED)
        {
            entry.record.branches.push(branch);
        }
    }

    pub fn note_answer(&mut self, id: BridgeId) {
        if let Some(entry) = self.services.ledger.entries.get_mut(&id) {
            (entry.answered_at, entry.record.answered) =
                (Some(self.now), Some(timestamp(self.driver.unix_time())));
            metrics::histogram!("ringbridge_call_setup_seconds").record(self.now - entry.started_at);
        }
    }

    pub fn note_transfer(&mut self, id: BridgeId, to: &str) {
        log_call!(info, id, "transfer to {to:?}");
        if let Some(entry) =
            self.ledger.entries.get_mut(&id).filter(|entry| entry.record.transfers.len() < MAX_LISTED)
        {
            entry.record.transfers.push(to.to_owned());
        }
    }

    pub fn note_leg_closing(&mut self, id: BridgeId, leg: &Leg) {
        let Some(entry) = self.ledger.entries.get_mut(&id) else { return };
        if (leg.is_open() || leg.codec().is_some()) && entry.record.legs.len() < MAX_LISTED {
            entry.record.legs.push(LegRecord::of(leg));
            entry.closing_legs += 1;
        }
    }

    pub fn note_leg_closed(&mut self, id: BridgeId, leg: LegId, quality: Quality) {
        let Some(entry) = self.ledger.entries.get_mut(&id) else { return };
        let Some(record) = entry.record.legs.iter_mut().find(|record| record.id == leg) else { return };
        record.measure(quality);
        entry.closing_legs -= 1;
        self.publish_if_whole(id);
    }

    pub fn note_end(&mut self, id: BridgeId, cause: &Cause) {
        let Some(entry) = self.services.ledger.entries.get_mut(&id) else { return };
        let record = &mut entry.record;
        record.ended = Some(timestamp(self.driver.unix_time()));
        record.duration_seconds =
            entry.answered_at.map_or(0.0, |at| (self.now - at).as_millis() as f64 / 1000.0);
        (record.cause, record.status, record.reason) =
            (Some(cause.label().into()), Some(cause.status()), Some(cause.reason().to_owned()));
        let outcome = if entry.answered_at.is_some() { "answered" } else { "unanswered" };
        metrics::counter!("ringbridge_calls_total", "outcome" => outcome, "cause" => cause.label())
            .increment(1);
        match cause {
            Cause::NoAck => log_call!(
                warn,
                id,
                "ended: {cause}; the caller cannot reach our Contact address, so check media.advertise and the firewall"
            ),
            _ => log_call!(info, id, "ended after {:.1} s: {cause}", record.duration_seconds),
        }
        self.publish_if_whole(id);
    }

    fn publish_if_whole(&mut self, id: BridgeId) {
        if self
            .ledger
            .entries
            .get(&id)
            .is_some_and(|entry| entry.closing_legs == 0 && entry.record.ended.is_some())
            && let Some(entry) = table::remove(&mut self.ledger.entries, &id)
        {
            self.driver.write_record(&entry.record);
            self.traces.finish(id, &entry.record);
        }
    }
}
