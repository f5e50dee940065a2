//! What an operator can ask of the gateway.

use serde::Serialize;

use super::Gateway;
use crate::call::joined::Call;
use crate::call::ledger::{LegRecord, Record};

/// A live call's record so far. Only the media workers know its legs' quality.
#[derive(Serialize)]
pub struct CallStatus {
    pub state: &'static str,
    #[serde(flatten)]
    pub record: Record,
}

impl Gateway {
    /// Why a new call would be refused, whoever made it.
    pub fn refusal_of_new_calls(&self) -> Option<String> {
        self.board.check_room(&self.services.config).err().map(|cause| cause.reason().to_owned())
    }

    pub fn calls(&self) -> Vec<CallStatus> {
        self.board.calls.values().filter_map(|call| self.status_of(call)).collect()
    }

    fn status_of(&self, call: &Call) -> Option<CallStatus> {
        let mut record = self.services.ledger.record(call.id)?.clone();
        record.legs.extend(call.legs().map(LegRecord::of));
        Some(CallStatus { state: if record.answered.is_some() { "answered" } else { "ringing" }, record })
    }
}
