//! One leg's part in changing an established call.

use std::time::{Duration, Instant};

use rand::RngExt;

use super::{Leg, Line, Signal, Word};
use crate::call::cause::Cause;
use crate::call::services::Context;
use crate::jsep::{JsepError, SdpType, State, VideoWish, Wish};
use crate::sdp::{Direction, Sdp};
use crate::timers::earliest;

/// A SIP peer's silence is timed by its transaction; a browser's has to be timed here.
const BROWSER_PATIENCE: Duration = Duration::from_secs(20);
const INSIST_AFTER: Duration = Duration::from_secs(2);
const MAX_INSISTENCE: u32 = 3;

impl Leg {
    /// Applies the peer's offer to change the call.
    pub(super) fn take_change(&mut self, index: usize, sdp: &Sdp) -> Result<(), JsepError> {
        let fork = &mut self.forks[index];
        fork.session.set_remote(SdpType::Offer, sdp)?;
        fork.revision += 1;
        Ok(())
    }

    /// The wish in the peer's pending offer. An offer that repeats the standing direction wishes
    /// nothing new: a held phone's refresh says `recvonly` only because it is held.
    pub fn offered_wish(&self) -> Option<Wish> {
        let offered = self.session().offered().filter(|_| self.is_answered)?;
        let Some(standing) = self.session().agreement().map(|agreement| agreement.remote_wish()) else {
            return Some(offered);
        };
        let audio = if offered.audio == standing.audio { self.wish.audio } else { offered.audio };
        let is_video_repeated = Wish { audio: offered.audio, ..standing }.is_like(&offered);
        Some(Wish { audio, video: if is_video_repeated { self.wish.video.clone() } else { offered.video } })
    }

    /// Answers the peer's pending offer, within what the other leg wishes.
    pub fn answer_change(&mut self, other_wish: &Wish, cx: &mut Context) {
        self.wish = self.offered_wish().unwrap_or_else(|| self.wish.clone());
        self.told = other_wish.clone();
        // Video that only one side has is nobody's wish, or each would be offered it again.
        if self.wish.video.is_none() || self.told.video.is_none() {
            (self.wish.video, self.told.video) = (None, None);
        }
        self.prepare_video(0, &self.told.clone(), cx);
        match self.session_mut().answer(SdpType::Answer, other_wish, None, &mut cx.random) {
            Ok(sdp) => {
                self.update_media(0, cx);
                self.line.say(Word::Answer(&sdp.to_string()), cx);
            }
            Err(error) => self.refuse_change(&error.into(), cx),
        }
    }

    pub fn refuse_change(&mut self, cause: &Cause, cx: &mut Context) {
        if self.session_mut().rollback().is_ok() {
            self.line.say(Word::Rollback(cause), cx);
        }
    }

    /// A browser whose socket is down hears of changes when it is back, and holds none up meanwhile.
    pub fn is_away(&self, cx: &Context) -> bool {
        matches!(&self.line, Line::Jsep(line) if !line.is_connected(cx))
    }

    /// The peer has lost all memory of the offer that was pending, whoever made it.
    pub fn forget_offers(&mut self, cx: &mut Context) -> Signal {
        let signal = self.take_refusal(Cause::Glare, cx);
        let _ = self.session_mut().rollback();
        signal
    }

    pub fn may_offer(&self, cx: &Context) -> bool {
        let is_line_free = match &self.line {
            Line::Sip(line) => line.may_offer(cx),
            Line::Jsep(line) => line.is_connected(cx),
        };
        self.is_answered && self.session().state() == State::Stable && self.retry_at.is_none() && is_line_free
    }

    /// `is_requested` puts the offer in the response to the peer's request for one.
    pub fn offer_change(&mut self, wish: Wish, is_requested: bool, cx: &mut Context) {
        let Ok(sdp) = self.describe_offer(&wish, &[], cx) else { return };
        let gives_up_at = matches!(self.line, Line::Jsep(_)).then(|| cx.now + BROWSER_PATIENCE);
        (self.offering, self.needs_refresh) = (Some((wish, gives_up_at)), false);
        let sdp = sdp.to_string();
        self.line.say(if is_requested { Word::Answer(&sdp) } else { Word::Offer(&sdp) }, cx);
    }

    /// Applies the answer to an offer of ours, other than the first to a callee.
    pub(super) fn take_answer(&mut self, sdp: &Sdp, cx: &mut Context) -> Result<Signal, JsepError> {
        self.session_mut().set_remote(SdpType::Answer, sdp)?;
        self.forks[0].revision += 1;
        if let Some((offered, _)) = self.offering.take() {
            self.refusals = 0;
            self.note_answer(offered);
        }
        self.update_media(0, cx);
        Ok(Signal::Answer)
    }

    /// An answer shows the peer's wish only as far as the offer left it a choice.
    pub(super) fn note_answer(&mut self, mut offered: Wish) {
        let Some(answered) = self.session().agreement().map(|agreement| agreement.remote_wish()) else {
            return;
        };
        let learn = |known: Direction, offered: Direction, answered: Direction| Direction {
            sends: if offered.receives { answered.sends } else { known.sends },
            receives: if offered.sends { answered.receives } else { known.receives },
        };
        offered.video.take_if(|_| answered.video.is_none());
        let known = self.wish.video.as_ref().map_or(Direction::SENDRECV, |video| video.direction);
        let video = answered.video.zip(offered.video.as_ref()).map(|(video, offered)| VideoWish {
            direction: learn(known, offered.direction, video.direction),
            ..video
        });
        (self.wish, self.told) =
            (Wish { audio: learn(self.wish.audio, offered.audio, answered.audio), video }, offered);
    }

    /// Our offer has come to nothing, and the leg goes on as it was.
    pub(super) fn take_refusal(&mut self, cause: Cause, cx: &mut Context) -> Signal {
        if self.offering.take().is_none() || self.session_mut().rollback().is_err() {
            return Signal::Changed;
        }
        self.update_media(0, cx);
        if cause.status() != 491 {
            return Signal::Rollback(cause);
        }
        let delay = match &self.line {
            Line::Sip(line) => line.glare_delay(cx),
            Line::Jsep(_) => Duration::from_millis(cx.random.random_range(500..2000)),
        };
        self.retry_at = Some(cx.now + delay);
        Signal::Rollback(Cause::Glare)
    }

    /// Whether the peer has yet to hear the other leg's wish, or its session needs a refresh.
    pub fn owes_offer(&self, other_wish: &Wish) -> bool {
        !self.told.is_like(other_wish) && self.insists_at.is_none() || self.needs_refresh
    }

    /// The peer has refused a wish that cannot be rolled back, as the other leg has it already.
    /// Until it agrees the call may be silent, so it is asked a few times more.
    pub fn note_lone_refusal(&mut self, other_wish: Wish, now: Instant) {
        self.refusals += 1;
        if self.refusals <= MAX_INSISTENCE {
            self.insists_at = Some(now + INSIST_AFTER * self.refusals);
        } else {
            (self.told, self.refusals) = (other_wish, 0);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([
            self.retry_at,
            self.insists_at,
            self.offering.as_ref().and_then(|(_, gives_up_at)| *gives_up_at),
        ])
    }

    pub fn handle_timeout(&mut self, cx: &mut Context) -> Signal {
        self.retry_at.take_if(|at| *at <= cx.now);
        self.insists_at.take_if(|at| *at <= cx.now);
        let is_away = self.is_away(cx);
        if let Some((_, Some(gives_up_at))) = &mut self.offering
            && *gives_up_at <= cx.now
        {
            if is_away {
                *gives_up_at += BROWSER_PATIENCE;
                return Signal::Changed;
            }
            self.line.say(Word::Rollback(&Cause::NoResponse), cx);
            return self.take_refusal(Cause::NoResponse, cx);
        }
        Signal::Changed
    }
}
