//! Attended transfer, which is the one thing that concerns two calls at once.

use super::Switchboard;
use crate::call::cause::Cause;
use crate::call::joined::Call;
use crate::call::leg::{LegId, Signal, TransferTo};
use crate::call::services::Context;
use crate::config::Party;
use crate::media::BridgeId;

impl Switchboard {
    /// The call of a leg that belongs to `party`. Nobody may replace another's leg.
    pub(super) fn call_with_leg_of(&self, party: &Party, leg: LegId, cx: &Context) -> Option<&Call> {
        let call = self.calls.get(cx.call_of_leg.get(&leg)?)?;
        (call.leg(leg)?.peer.principal.as_ref()?.party == *party).then_some(call)
    }

    /// Joins the parties that one transferor has on leg `by` and on leg `consulting`.
    pub(super) fn join_calls(&mut self, id: BridgeId, by: LegId, consulting: LegId, cx: &mut Context) {
        let Some(call) = self.calls.get(&id) else { return };
        let transferor = call.leg(by).and_then(|leg| leg.peer.principal.as_ref());
        let other = transferor
            .and_then(|transferor| self.call_with_leg_of(&transferor.party, consulting, cx))
            .filter(|other| other.id != id);
        let Some(other) = other else {
            return self.with_call(id, cx, |call, cx| call.refuse_transfer(by, &Cause::Forbidden, cx));
        };
        let other_id = other.id;
        match other.ringing_for(consulting).map(str::to_owned) {
            // The transferor has not waited for the answer, so the party that stays rings in its place.
            Some(number) if call.is_established() => {
                self.end_call(other_id, Cause::Transferred, cx);
                self.with_call(id, cx, |call, cx| {
                    call.handle_signal(by, Signal::Transfer(TransferTo::Typed(number)), cx)
                });
            }
            None if call.is_established() && other.is_established() => {
                let mut target = None;
                self.with_call(other_id, cx, |other, _| target = other.release_other(consulting));
                if let Some(target) = target {
                    self.with_call(id, cx, |call, cx| call.complete_transfer(by, target, cx));
                }
            }
            _ => self.with_call(id, cx, |call, cx| call.refuse_transfer(by, &Cause::Glare, cx)),
        }
    }
}
