//! Transfers. The gateway carries them out itself, so the party that stays sees no more than the
//! end of its hold, and needs no support for REFER.

use super::Call;
use crate::call::cause::Cause;
use crate::call::dialling::{self, Dial};
use crate::call::leg::{Leg, LegId, TransferTo, Word};
use crate::call::routing::{self, Plan};
use crate::call::services::Context;
use crate::sip::Headers;

impl Call {
    /// Whether two parties are talking, with no search under way.
    pub fn is_established(&self) -> bool {
        self.far.is_some() && self.hunt.is_none()
    }

    /// Makes `leaving` the far leg, which is the one that gets replaced.
    fn put_far(&mut self, leaving: LegId) {
        if let Some(far) = self.far.as_mut().filter(|_| self.near.id == leaving) {
            std::mem::swap(&mut self.near, far);
        }
    }

    pub fn refuse_transfer(&mut self, by: LegId, cause: &Cause, cx: &mut Context) {
        if let Some(leg) = self.leg_mut(by) {
            leg.line.say(Word::TransferStatus(cause.failure_status(), cause.reason()), cx);
        }
    }

    /// Returns whether anybody was waiting for it.
    pub(super) fn report_transfer(&mut self, status: u16, reason: &str, cx: &mut Context) -> bool {
        self.transferor.take().map(|line| line.say(Word::TransferStatus(status, reason), cx)).is_some()
    }

    /// A blind transfer: the call stays as it is until the target answers.
    pub(super) fn transfer(&mut self, by: LegId, target: TransferTo, cx: &mut Context) {
        if !self.is_established() {
            return self.refuse_transfer(by, &Cause::Glare, cx);
        }
        self.put_far(by);
        match self.plan_transfer(target, cx) {
            Ok((dial, plan)) => {
                cx.note_transfer(self.id, &dial.number);
                self.transferor = self.far.as_ref().map(|far| far.line.clone());
                self.start(dial, plan, cx);
            }
            Err(cause) => self.refuse_transfer(by, &cause, cx),
        }
    }

    fn plan_transfer(&self, target: TransferTo, cx: &Context) -> Result<(Dial, Plan), Cause> {
        let principal =
            self.far.as_ref().and_then(|far| far.peer.principal.clone()).ok_or(Cause::Forbidden)?;
        let mut headers = Headers::default();
        let (number, plan) = match target {
            TransferTo::Typed(text) => {
                let number = dialling::read_typed(&text, cx)?;
                let plan = routing::plan(&principal, &number, cx)?;
                (number, plan)
            }
            TransferTo::Uri(uri) => {
                // The dialog is not ours, so it is for the target's own server to find.
                if let Some(replaces) = uri.header("Replaces") {
                    headers.add("Replaces", replaces);
                }
                routing::plan_for_uri(&principal, &uri, cx)?
            }
            TransferTo::Replacing(_) => return Err(Cause::Forbidden),
        };
        Ok((
            Dial {
                principal,
                caller: self.near.peer.identity.clone(),
                number,
                headers,
                max_forwards: Dial::MAX_FORWARDS,
                calls_elsewhere: 0,
            },
            plan,
        ))
    }

    /// The number that `caller` is still ringing, if it is.
    pub fn ringing_for(&self, caller: LegId) -> Option<&str> {
        self.hunt
            .as_ref()
            .filter(|_| self.near.id == caller && !self.near.is_answered)
            .map(|hunt| hunt.dial.number.as_str())
    }

    /// Gives up the party that `transferor` was consulting. The call is then over.
    pub fn release_other(&mut self, transferor: LegId) -> Option<Leg> {
        if self.near.id != transferor {
            self.put_far(self.near.id);
        }
        self.ended = Some(Cause::Transferred);
        self.far.take()
    }

    /// An attended transfer: `target`, from another call, takes the place of `by`.
    pub fn complete_transfer(&mut self, by: LegId, mut target: Leg, cx: &mut Context) {
        self.put_far(by);
        cx.note_transfer(self.id, &target.peer.identity.number);
        self.transferor = self.far.as_ref().map(|far| far.line.clone());
        target.move_to(self.id, cx);
        self.join(target, Headers::default(), cx);
    }

    /// A caller with Replaces takes the place of the leg that it named (RFC 3891).
    pub fn replace(&mut self, old: LegId, mut new: Leg, cx: &mut Context) {
        self.put_far(old);
        match new.accept(&self.near, Headers::default(), cx) {
            Ok(()) => self.replace_far(Some(new), &Cause::Transferred, cx),
            Err(cause) => new.hang_up(&cause, cx),
        }
    }
}
