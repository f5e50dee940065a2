//! A call: two legs joined, or one leg and the hunt for the other.

mod change;
mod transfer;

use std::time::Instant;

use self::change::Relay;
use super::cause::Cause;
use super::cluster::Answer;
use super::dialling::Dial;
use super::hunt::Hunt;
use super::leg::{Leg, LegId, Line, Signal};
use super::routing::Plan;
use super::services::Context;
use crate::config::Party;
use crate::media::{BridgeId, Key, PeerId, Source};
use crate::sip::Headers;
use crate::timers::earliest;

pub struct Call {
    pub id: BridgeId,
    /// Whose quota the call counts against.
    pub payer: Party,
    /// The caller; after a transfer, the party that stayed.
    near: Leg,
    /// Replaced by whoever answers the hunt: a later answer, or a transfer's target.
    far: Option<Leg>,
    hunt: Option<Box<Hunt>>,
    relay: Option<Relay>,
    /// Who is owed the outcome of a transfer.
    transferor: Option<Line>,
    /// Set when the call is over, for its owner to see and [`finish`](Self::finish) it.
    pub ended: Option<Cause>,
}

impl Call {
    pub fn new(id: BridgeId, caller: Leg, payer: Party) -> Self {
        Self { id, payer, near: caller, far: None, hunt: None, relay: None, transferor: None, ended: None }
    }

    /// Starts the hunt for the far leg.
    pub fn start(&mut self, dial: Dial, plan: Plan, cx: &mut Context) {
        self.hunt.insert(Box::new(Hunt::new(self.id, dial, plan))).advance(&self.near, cx);
    }

    pub fn legs(&self) -> impl Iterator<Item = &Leg> {
        let branches = self.hunt.iter().flat_map(|hunt| &hunt.branches).map(|branch| &branch.leg);
        std::iter::once(&self.near).chain(&self.far).chain(branches)
    }

    fn legs_mut(&mut self) -> impl Iterator<Item = &mut Leg> {
        let branches = self.hunt.iter_mut().flat_map(|hunt| &mut hunt.branches).map(|branch| &mut branch.leg);
        std::iter::once(&mut self.near).chain(&mut self.far).chain(branches)
    }

    pub fn leg(&self, id: LegId) -> Option<&Leg> {
        self.legs().find(|leg| leg.id == id)
    }

    /// The number or name that a leg's peer is talking to, or trying to.
    pub fn across_from(&self, id: LegId) -> &str {
        match (&self.far, &self.hunt) {
            _ if id != self.near.id => self.near.peer.identity.shown().0,
            (Some(far), _) => far.peer.identity.shown().0,
            (None, hunt) => hunt.as_ref().map_or("", |hunt| &hunt.dial.number),
        }
    }

    pub fn leg_mut(&mut self, id: LegId) -> Option<&mut Leg> {
        self.legs_mut().find(|leg| leg.id == id)
    }

    pub fn handle_signal(&mut self, leg: LegId, signal: Signal, cx: &mut Context) {
        if let Some(index) = self.hunt.as_ref().and_then(|hunt| hunt.position(leg)) {
            return self.handle_branch_signal(index, signal, cx);
        }
        match signal {
            Signal::Accept { fork, .. } => self.far.iter_mut().for_each(|far| far.choose(fork, cx)),
            Signal::OfferRequest => self.offer_on_request(leg, cx),
            Signal::Answer => self.finish_relay(leg, None, cx),
            Signal::Rollback(cause) => self.finish_relay(leg, Some(cause), cx),
            // A transferor need not stay to see how it goes.
            Signal::Hangup(cause) if leg != self.near.id && self.transferor.is_some() => {
                self.replace_far(None, &cause, cx)
            }
            Signal::Hangup(cause) => self.ended = Some(cause),
            Signal::Keys(keys) => self.pass_keys(leg, &keys, cx),
            Signal::Transfer(target) => self.transfer(leg, target, cx),
            Signal::Changed
            | Signal::Trying
            | Signal::Progress { .. }
            | Signal::ForkEnded(_)
            | Signal::Redirect(_) => {}
        }
    }

    fn handle_branch_signal(&mut self, index: usize, signal: Signal, cx: &mut Context) {
        let Some(hunt) = &mut self.hunt else { return };
        hunt.note_response(index);
        let leg = &hunt.branches[index].leg;
        let id = leg.id;
        match signal {
            Signal::Progress { fork, is_ringing, has_new_media } => {
                let (has_media, codec, video) =
                    (leg.has_early_media(fork), leg.codec_of(fork), leg.video_of(fork));
                hunt.early.note_progress(
                    cx.now,
                    PeerId { endpoint: id, fork },
                    has_media,
                    is_ringing,
                    has_new_media,
                );
                if has_new_media {
                    self.near.give_early_media(codec, video, cx);
                } else if is_ringing {
                    self.near.ring(cx);
                }
            }
            Signal::ForkEnded(fork) => hunt.early.forget(id, Some(fork)),
            Signal::Accept { fork, headers } => {
                let mut winner = hunt.take_winner(index, cx);
                winner.choose(fork, cx);
                self.join(winner, headers, cx);
            }
            Signal::Redirect(contacts) => hunt.redirect(index, &contacts, &self.near, cx),
            Signal::Hangup(cause) => hunt.fail(index, cause, &self.near, cx),
            Signal::Keys(keys) => self.pass_keys(id, &keys, cx),
            _ => {}
        }
    }

    fn join(&mut self, winner: Leg, headers: Headers, cx: &mut Context) {
        if !self.near.is_answered {
            self.ended = self.near.accept(&winner, headers, cx).err();
            cx.note_answer(self.id);
        }
        let cause =
            if self.report_transfer(200, "OK", cx) { Cause::Transferred } else { Cause::AnsweredElsewhere };
        self.replace_far(Some(winner), &cause, cx);
    }

    fn replace_far(&mut self, new: Option<Leg>, cause: &Cause, cx: &mut Context) {
        if let Some(old) = std::mem::replace(&mut self.far, new) {
            self.forget_relay_through(old.id);
            old.hang_up(cause, cx);
        }
    }

    pub fn hear_whereabouts(&mut self, question: u64, answer: Option<Answer>, cx: &mut Context) {
        if let Some(hunt) = &mut self.hunt {
            hunt.hear_whereabouts(question, answer, &self.near, cx);
        }
    }

    pub fn note_sending(&mut self, peer: PeerId, is_sending: bool) {
        if let Some(hunt) = &mut self.hunt {
            hunt.early.note_sending(peer, is_sending);
        }
    }

    /// Keys go to whoever hears the leg that they came from.
    pub fn pass_keys(&mut self, from: LegId, keys: &[Key], cx: &mut Context) {
        if let Some(listener) = self.legs().find(|leg| leg.hears(from)) {
            keys.iter().for_each(|key| listener.press(*key, cx));
        }
    }

    /// Draws the consequences of whatever has just happened.
    pub fn follow_up(&mut self, cx: &mut Context) {
        self.conclude_hunt(cx);
        if self.ended.is_none() {
            self.reconcile(cx);
            self.wire(cx);
            self.legs_mut().for_each(|leg| leg.release_idle_video(cx));
        }
    }

    fn conclude_hunt(&mut self, cx: &mut Context) {
        if let Some(mut hunt) = self.hunt.take_if(|hunt| hunt.has_settled(cx.now)) {
            hunt.stop(&Cause::AnsweredElsewhere, cx);
            self.far.iter_mut().for_each(|far| far.settle(cx));
        }
        if let Some(cause) = self.hunt.as_ref().and_then(|hunt| hunt.failure()) {
            self.hunt = None;
            self.report_transfer(cause.failure_status(), cause.reason(), cx);
            if self.far.is_none() {
                self.ended.get_or_insert(cause);
            }
        }
    }

    /// Says who hears whom.
    fn wire(&mut self, cx: &mut Context) {
        let near = self.near.peer_id();
        let early = self.hunt.as_mut().map(|hunt| hunt.early.choose(cx.now, self.near.is_open()));
        let (partner, plays_ringback) = match (&self.far, early) {
            (Some(far), _) => (Some(far.peer_id()), false),
            (None, Some(choice)) => (choice.branch, choice.plays_ringback),
            (None, None) => return,
        };
        // A speaker has one listener, so the old one is cut before the new one is fed.
        self.legs_mut()
            .skip(1)
            .filter(|leg| partner.is_none_or(|partner| partner.endpoint != leg.id))
            .for_each(|leg| leg.stop_feed(cx));
        if let Some((partner, leg)) =
            partner.and_then(|partner| Some((partner, self.leg_mut(partner.endpoint)?)))
        {
            leg.feed(partner.fork, Source::Peer(near), cx);
        }
        let source = if plays_ringback {
            Source::Ringback(cx.config.media.ringback)
        } else {
            partner.map_or(Source::Nothing, Source::Peer)
        };
        self.near.feed(near.fork, source, cx);
    }

    pub fn deadline(&self) -> Option<Instant> {
        let hunt = self.hunt.as_ref().and_then(|hunt| hunt.deadline());
        earliest([
            hunt,
            self.near.deadline(),
            self.far.as_ref().and_then(Leg::deadline),
            self.relay.as_ref().map(Relay::deadline),
        ])
    }

    pub fn handle_timeout(&mut self, cx: &mut Context) {
        if let Some(hunt) = &mut self.hunt {
            hunt.handle_timeout(&self.near, cx);
        }
        for id in [Some(self.near.id), self.far.as_ref().map(|far| far.id)].into_iter().flatten() {
            if let Some(signal) = self.leg_mut(id).map(|leg| leg.handle_timeout(cx)) {
                self.handle_signal(id, signal, cx);
            }
        }
        self.expire_relay(cx);
    }

    /// Hangs up every leg.
    pub fn finish(mut self, cause: &Cause, cx: &mut Context) {
        self.report_transfer(cause.failure_status(), cause.reason(), cx);
        if let Some(mut hunt) = self.hunt {
            let is_cancelled = cause.status() == 200 && *cause != Cause::AnsweredElsewhere;
            hunt.stop(if is_cancelled { &Cause::Cancelled } else { cause }, cx);
        }
        self.far.into_iter().chain([self.near]).for_each(|leg| leg.hang_up(cause, cx));
    }
}
