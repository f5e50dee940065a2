//! Chooses the one thing that a caller hears before the answer (RFC 3960), by the four rules under
//! "Early media" in `docs/sip-and-jsep.md`.

use std::time::{Duration, Instant};

use crate::media::{EndpointId, PeerId};

/// Time for a new description's first packets to come, so that no scrap of ringback precedes them.
const RINGBACK_GRACE: Duration = Duration::from_millis(600);

struct Branch {
    peer: PeerId,
    has_media: bool,
    is_ringing: bool,
    is_sending: bool,
    has_sent: bool,
}

#[derive(Default)]
pub struct EarlyMedia {
    /// The newest description last.
    branches: Vec<Branch>,
    chosen: Option<PeerId>,
    no_ringback_until: Option<Instant>,
    is_playing_ringback: bool,
}

pub struct Choice {
    pub branch: Option<PeerId>,
    pub plays_ringback: bool,
}

impl EarlyMedia {
    fn position(&self, peer: PeerId) -> Option<usize> {
        self.branches.iter().position(|branch| branch.peer == peer)
    }

    pub fn note_progress(
        &mut self,
        now: Instant,
        peer: PeerId,
        has_media: bool,
        is_ringing: bool,
        has_new_media: bool,
    ) {
        let index = self.position(peer).unwrap_or_else(|| {
            self.branches.push(Branch { peer, has_media, is_ringing, is_sending: false, has_sent: false });
            self.branches.len() - 1
        });
        let branch = &mut self.branches[index];
        branch.has_media = has_media;
        branch.is_sending &= has_media;
        branch.is_ringing = is_ringing || branch.is_ringing && !has_new_media;
        if has_new_media {
            branch.has_sent = branch.is_sending;
            self.branches[index..].rotate_left(1);
            self.no_ringback_until = (!self.is_playing_ringback).then(|| now + RINGBACK_GRACE);
        }
    }

    pub fn note_sending(&mut self, peer: PeerId, is_sending: bool) {
        let Some(index) = self.position(peer) else { return };
        let is_newer = self.chosen.and_then(|chosen| self.position(chosen)) < Some(index);
        let branch = &mut self.branches[index];
        branch.is_sending = is_sending;
        if is_sending {
            branch.is_ringing = false;
            if !std::mem::replace(&mut branch.has_sent, true) && is_newer {
                self.chosen = Some(peer);
            }
        }
    }

    /// Forgets one fork of a leg, or all of them.
    pub fn forget(&mut self, leg: EndpointId, fork: Option<u64>) {
        self.branches.retain(|branch| {
            branch.peer.endpoint != leg || fork.is_some_and(|fork| fork != branch.peer.fork)
        });
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.no_ringback_until
    }

    pub fn choose(&mut self, now: Instant, is_caller_listening: bool) -> Choice {
        self.no_ringback_until.take_if(|at| *at <= now);
        let with_media = self.branches.iter().filter(|branch| branch.has_media);
        let best = with_media
            .max_by_key(|branch| (branch.is_sending, branch.is_sending && Some(branch.peer) == self.chosen));
        let wants_ringback =
            best.is_none_or(|best| !best.is_sending && self.branches.iter().any(|branch| branch.is_ringing));
        self.chosen = best.map(|branch| branch.peer);
        self.is_playing_ringback = is_caller_listening && wants_ringback && self.no_ringback_until.is_none();
        Choice { branch: self.chosen, plays_ringback: self.is_playing_ringback }
    }
}
