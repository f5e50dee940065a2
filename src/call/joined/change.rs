//! Changes to an established call.
//!
//! Only direction and video concern both legs. An offer that changes them waits for the other leg's answer, so
//! that a refusal rolls both back. Any other offer (a new address or codec, an ICE restart, a
//! refresh) is answered on its own leg. Whenever a leg has not heard the other's present wish, as
//! after a late offer, glare or a transfer, it is sent an offer that says so.

use std::time::{Duration, Instant};

use super::Call;
use crate::call::cause::Cause;
use crate::call::leg::{Leg, LegId};
use crate::call::services::Context;
use crate::jsep::Wish;
use crate::sdp::Direction;

/// Less than the 32 s after which an UPDATE's sender gives up the whole call.
const RELAY_PATIENCE: Duration = Duration::from_secs(25);

/// An offer that waits for the other leg.
pub struct Relay {
    from: LegId,
    wish: Wish,
    is_sent: bool,
    gives_up_at: Instant,
}

impl Relay {
    pub fn deadline(&self) -> Instant {
        self.gives_up_at
    }
}

impl Call {
    /// The leg with this id, and the one across from it.
    fn pair(&mut self, id: LegId) -> Option<(&mut Leg, Option<&mut Leg>)> {
        match &mut self.far {
            far if self.near.id == id => Some((&mut self.near, far.as_mut())),
            Some(far) if far.id == id => Some((far, Some(&mut self.near))),
            _ => None,
        }
    }

    pub(super) fn reconcile(&mut self, cx: &mut Context) {
        let ids = [Some(self.near.id), self.far.as_ref().map(|far| far.id)];
        let mut relay = self.relay.take();
        for step in [take_offer, make_offer] {
            for id in ids.into_iter().flatten() {
                if let Some((leg, other)) = self.pair(id) {
                    step(leg, other.as_deref(), &mut relay, cx);
                }
            }
        }
        self.relay = relay;
    }

    pub(super) fn offer_on_request(&mut self, id: LegId, cx: &mut Context) {
        if let Some((leg, other)) = self.pair(id) {
            // The peer may be ending a hold of its own, which its answer can show only if the offer
            // leaves room. Otherwise two legs that both hold could never resume.
            let (mut wish, own) = (wish_of(other.as_deref()), leg.wish.audio);
            wish.audio = Direction {
                sends: wish.audio.sends || !own.receives,
                receives: wish.audio.receives || !own.sends,
            };
            leg.offer_change(wish, true, cx);
        }
    }

    /// A leg has answered our offer, or has refused it.
    pub(super) fn finish_relay(&mut self, id: LegId, refusal: Option<Cause>, cx: &mut Context) {
        let relay = self.relay.as_mut().filter(|relay| relay.is_sent && relay.from != id);
        if refusal == Some(Cause::Glare) {
            // It is offered again when the leg's wait is over.
            return relay.into_iter().for_each(|relay| relay.is_sent = false);
        }
        let was_relayed = relay.is_some();
        self.relay.take_if(|_| was_relayed);
        let Some((leg, other)) = self.pair(id) else { return };
        if refusal.is_some() && !was_relayed {
            leg.note_lone_refusal(wish_of(other.as_deref()), cx.now);
        }
        match (other.filter(|_| was_relayed), refusal) {
            (Some(offerer), None) => offerer.answer_change(&leg.wish, cx),
            (Some(offerer), Some(cause)) => offerer.refuse_change(&cause, cx),
            (None, _) => {}
        }
    }

    /// A leg has left the call.
    pub(super) fn forget_relay_through(&mut self, id: LegId) {
        self.relay.take_if(|relay| relay.from == id);
        self.relay.iter_mut().for_each(|relay| relay.is_sent = false);
    }

    pub(super) fn expire_relay(&mut self, cx: &mut Context) {
        if let Some(relay) = self.relay.take_if(|relay| relay.gives_up_at <= cx.now)
            && let Some((offerer, _)) = self.pair(relay.from)
        {
            offerer.refuse_change(&Cause::NoResponse, cx);
        }
    }
}

/// While a transfer rings with its transferor gone, the gateway itself is the other party.
fn wish_of(leg: Option<&Leg>) -> Wish {
    leg.map_or(Wish::AUDIO, |leg| leg.wish.clone())
}

/// Answers a leg's pending offer, or starts to relay it.
fn take_offer(leg: &mut Leg, other: Option<&Leg>, relay: &mut Option<Relay>, cx: &mut Context) {
    relay.take_if(|relay| {
        relay.from == leg.id && (other.is_none() || leg.offered_wish().as_ref() != Some(&relay.wish))
    });
    let Some(wish) = leg.offered_wish() else { return };
    match relay {
        Some(relay) if relay.from == leg.id => {}
        None if !wish.is_like(&leg.wish) && other.is_some_and(|other| !other.is_away(cx)) => {
            *relay = Some(Relay { from: leg.id, wish, is_sent: false, gives_up_at: cx.now + RELAY_PATIENCE });
        }
        _ => leg.answer_change(&wish_of(other), cx),
    }
}

fn make_offer(leg: &mut Leg, other: Option<&Leg>, relay: &mut Option<Relay>, cx: &mut Context) {
    if let Some(other) = other {
        leg.follow_codec_of(other);
    }
    if !leg.may_offer(cx) {
        return;
    }
    match relay {
        Some(relay) if relay.from != leg.id && !relay.is_sent => {
            relay.is_sent = true;
            leg.offer_change(relay.wish.clone(), false, cx);
        }
        None if leg.owes_offer(&wish_of(other)) => leg.offer_change(wish_of(other), false, cx),
        _ => {}
    }
}
