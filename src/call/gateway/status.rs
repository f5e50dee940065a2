//! What an operator can ask of the gateway.

use std::time::Instant;

use serde::Serialize;

use super::Gateway;
use crate::call::cause::Cause;
use crate::call::ledger::{LegRecord, Record};
use crate::call::services::Driver;
use crate::call::trace::Ladder;
use crate::media::BridgeId;

/// A call's record so far. While it is live, only the media workers know its legs' quality.
#[derive(Serialize)]
pub struct CallStatus {
    pub state: &'static str,
    #[serde(flatten)]
    pub record: Record,
}

#[derive(Serialize)]
pub struct Overview {
    /// Why a new call would be refused, whoever made it.
    pub refusal: Option<String>,
    pub calls: usize,
    pub rtp_ports: usize,
    pub browsers: usize,
    pub phones: usize,
    pub trunks: Vec<TrunkStatus>,
}

#[derive(Serialize)]
pub struct TrunkStatus {
    name: String,
    up: bool,
    registered: Option<bool>,
}

impl Gateway {
    pub fn overview(&self) -> Overview {
        let services = &self.services;
        let trunks = services.config.trunks.iter().map(|trunk| TrunkStatus {
            name: trunk.name.clone(),
            up: services.trunks.is_up(trunk),
            registered: services.trunks.must_register(trunk).then(|| services.trunks.is_registered(trunk)),
        });
        Overview {
            refusal: self.board.check_room(&services.config).err().map(|cause| cause.reason().to_owned()),
            calls: self.board.calls.len(),
            rtp_ports: services.ports.in_use(),
            browsers: services.logins.connected(),
            phones: services.registrar.bindings().len(),
            trunks: trunks.collect(),
        }
    }

    pub fn calls(&self) -> Vec<CallStatus> {
        self.board.calls.keys().filter_map(|id| self.status_of(*id)).collect()
    }

    /// The newest first.
    pub fn recent_calls(&self, most: usize) -> Vec<CallStatus> {
        self.services.traces.recent().take(most).map(|record| CallStatus { state: "ended", record }).collect()
    }

    pub fn trace(&self, name: &str) -> Option<(CallStatus, Ladder)> {
        let id = self.services.traces.find(name)?;
        self.status_of(id).zip(self.services.traces.ladder(id))
    }

    /// Returns whether there was such a call.
    pub fn hang_up(&mut self, now: Instant, name: &str, driver: &mut dyn Driver) -> bool {
        let id = self.services.traces.find(name).filter(|id| self.board.calls.contains_key(id));
        id.map(|id| self.run(now, driver, |board, cx| board.end_call(id, Cause::Operator, cx))).is_some()
    }

    fn status_of(&self, id: BridgeId) -> Option<CallStatus> {
        let mut record =
            self.services.ledger.record(id).cloned().or_else(|| self.services.traces.record(id))?;
        let Some(call) = self.board.calls.get(&id) else {
            return Some(CallStatus { state: "ended", record });
        };
        record.legs.extend(call.legs().map(LegRecord::of));
        Some(CallStatus { state: if record.answered.is_some() { "answered" } else { "ringing" }, record })
    }
}
