//! One side of a call: its signalling, its negotiation and its media endpoint.

mod change;
mod jsep;
mod media;
mod signal;
mod sip;
mod video;

use std::net::IpAddr;
use std::time::Instant;

pub use self::jsep::JsepLine;
pub use self::media::{Carriage, MediaKind};
pub use self::signal::{Signal, TransferTo, Word};
pub use self::sip::{SipLine, leg_named_by};
use super::access::Principal;
use super::cause::Cause;
use super::dialling::Identity;
use super::services::Context;
use crate::config::{Codec, Party};
use crate::jsep::{JsepError, SdpType, Session, Side, VideoWish, Wish};
use crate::media::{BridgeId, Command, EndpointId, PeerId, Source};
use crate::sdp::{Direction, Sdp};
use crate::sip::Headers;

/// A leg has the id of its media endpoint.
pub type LegId = EndpointId;

/// How words reach a leg's peer.
#[derive(Clone)]
pub enum Line {
    Sip(SipLine),
    Jsep(JsepLine),
}

impl Line {
    pub fn say(&self, word: Word, cx: &mut Context) {
        match self {
            Self::Sip(line) => line.say(word, cx),
            Self::Jsep(line) => line.say(word, cx),
        }
    }
}

/// Who is at the other end of a leg.
pub struct Peer {
    /// `None` for a bare URI, which has no rights here.
    pub principal: Option<Principal>,
    pub identity: Identity,
    /// Where its signalling comes from.
    pub ip: IpAddr,
}

/// The negotiation with one far end. Only a SIP callee has more than one.
struct Fork {
    id: u64,
    session: Session,
    /// What may flow before the answer, whatever the descriptions say.
    early_gate: Direction,
    /// Counts the peer's descriptions.
    revision: u64,
}

pub struct Leg {
    pub id: LegId,
    bridge: BridgeId,
    pub line: Line,
    pub peer: Peer,
    carriage: Carriage,
    /// The first is the one that the call talks to.
    forks: Vec<Fork>,
    pub is_caller: bool,
    pub is_answered: bool,
    /// The description that gave a caller early media.
    early_sdp: Option<String>,
    has_rung: bool,
    feed: Option<(u64, Source)>,
    /// The second endpoint and its port, while plain RTP has video.
    video: Option<(EndpointId, u16)>,
    /// What the peer would have if we let it.
    pub wish: Wish,
    /// The other leg's wish, as this one last heard it.
    told: Wish,
    /// Our offer to change the call, and when to stop waiting for its answer.
    offering: Option<(Wish, Option<Instant>)>,
    /// After glare, no offer is made before this.
    retry_at: Option<Instant>,
    /// After a refusal, the other leg's wish is not put again before this.
    insists_at: Option<Instant>,
    refusals: u32,
    needs_refresh: bool,
}

impl Leg {
    /// Opens the media endpoint. The leg has fork 0, with nothing negotiated.
    pub fn open(
        id: LegId,
        bridge: BridgeId,
        line: Line,
        peer: Peer,
        carriage: Carriage,
        cx: &mut Context,
    ) -> Result<Self, Cause> {
        let local = carriage.open_endpoint(id, bridge, &peer, cx)?;
        cx.call_of_leg.insert(id, bridge);
        let fork = Fork {
            id: 0,
            session: Session::new(local, &mut cx.random),
            early_gate: Direction::SENDRECV,
            revision: 0,
        };
        Ok(Self {
            id,
            bridge,
            line,
            peer,
            carriage,
            forks: vec![fork],
            is_caller: true,
            is_answered: false,
            early_sdp: None,
            has_rung: false,
            feed: None,
            video: None,
            wish: Wish::AUDIO,
            told: Wish::AUDIO,
            offering: None,
            retry_at: None,
            insists_at: None,
            refusals: 0,
            needs_refresh: false,
        })
    }

    fn session(&self) -> &Session {
        &self.forks[0].session
    }

    fn session_mut(&mut self) -> &mut Session {
        &mut self.forks[0].session
    }

    fn fork_index(&self, fork: u64) -> Option<usize> {
        self.forks.iter().position(|known| known.id == fork)
    }

    /// How it is signalled, for records and status.
    pub fn protocol(&self) -> &'static str {
        if matches!(self.line, Line::Sip(_)) { "sip" } else { "jsep" }
    }

    /// The node of the cluster that it leads to, if it does.
    pub fn node(&self) -> Option<&str> {
        if let Party::Node(node) = &self.peer.principal.as_ref()?.party { Some(node) } else { None }
    }

    pub fn peer_id(&self) -> PeerId {
        PeerId { endpoint: self.id, fork: self.forks[0].id }
    }

    pub fn codec(&self) -> Option<Codec> {
        self.codec_of(self.forks[0].id)
    }

    pub fn codec_of(&self, fork: u64) -> Option<Codec> {
        Some(self.forks[self.fork_index(fork)?].session.agreement()?.codec)
    }

    /// The codecs with which another leg would need no transcoding.
    pub fn shared_codecs(&self) -> Vec<Codec> {
        self.codec()
            .filter(|_| self.is_open())
            .map_or_else(|| self.session().usable_codecs(), |codec| vec![codec])
    }

    /// Whether the peer plays what we send, so that it no longer makes its own ringback.
    pub fn is_open(&self) -> bool {
        self.is_answered || self.early_sdp.is_some()
    }

    /// Applies a caller's first offer.
    pub fn take_offer(&mut self, sdp: &Sdp) -> Result<(), JsepError> {
        self.session_mut().set_remote(SdpType::Offer, sdp)?;
        self.wish = self.session().offered().unwrap_or(Wish::AUDIO);
        Ok(())
    }

    /// Makes the first offer to a callee.
    pub fn make_offer(&mut self, caller: &Self, cx: &mut Context) -> Result<String, Cause> {
        (self.is_caller, self.told) = (false, caller.wish.clone());
        Ok(self.describe_offer(&caller.wish, &caller.shared_codecs(), cx)?.to_string())
    }

    fn describe_offer(&mut self, wish: &Wish, shared: &[Codec], cx: &mut Context) -> Result<Sdp, JsepError> {
        let wish = wish.limited_to(&self.carriage.video_codecs);
        self.prepare_video(0, &wish, cx);
        self.session_mut().offer(&wish, shared, &mut cx.random)
    }

    /// Lets ICE and DTLS finish while the call rings, with no media flowing (RFC 8829 7.3).
    pub fn warm_up(&mut self, cx: &mut Context) {
        // A refused line could not come back, so video is kept, at rest.
        let video =
            self.wish.video.clone().map(|video| VideoWish { direction: Direction::INACTIVE, ..video });
        if let Ok(sdp) =
            self.describe_to_caller(SdpType::Pranswer, &Wish { audio: Direction::INACTIVE, video }, None, cx)
        {
            self.line.say(Word::ProvisionalAnswer { sdp: &sdp, is_warmup: true }, cx);
        }
    }

    /// Tells a caller that it rings.
    pub fn ring(&mut self, cx: &mut Context) {
        if matches!(&self.line, Line::Sip(line) if line.must_send_early_sdp(cx)) {
            self.give_early_media(None, None, cx);
        } else {
            self.say_ringing(cx);
        }
    }

    /// Once, and never where it would cut the early media that the caller is playing.
    fn say_ringing(&mut self, cx: &mut Context) {
        if !self.is_open() && !std::mem::replace(&mut self.has_rung, true) {
            self.line.say(Word::Ringing, cx);
        }
    }

    /// Gives a caller a provisional answer. It is two-way and never changes, so that the final
    /// answer can repeat it whichever branch wins.
    pub fn give_early_media(&mut self, codec: Option<Codec>, video: Option<VideoWish>, cx: &mut Context) {
        let kind = match &self.line {
            _ if self.is_answered || self.standing_answer().is_some() => return,
            Line::Sip(line) => line.early_sdp_type(cx),
            Line::Jsep(_) => Some(SdpType::Pranswer),
        };
        let Some(kind) = kind else { return self.say_ringing(cx) };
        if self.early_sdp.is_none() {
            self.told.video = video;
        }
        if let Ok(sdp) = self.describe_to_caller(kind, &self.told.clone(), codec, cx) {
            self.line.say(Word::ProvisionalAnswer { sdp: &sdp, is_warmup: false }, cx);
            self.early_sdp = Some(sdp);
        }
    }

    /// Tells a caller that `callee` has answered.
    pub fn accept(&mut self, callee: &Self, headers: Headers, cx: &mut Context) -> Result<(), Cause> {
        self.is_answered = true;
        let sdp = match self.standing_answer().cloned() {
            // If the callee's direction differs, a re-INVITE will say so.
            Some(early) => early,
            None => {
                // Video that the early answer refused can come only by a new offer.
                let video = callee
                    .wish
                    .video
                    .clone()
                    .filter(|_| self.early_sdp.is_none() || self.told.video.is_some());
                self.told = Wish { audio: callee.wish.audio, video };
                self.describe_to_caller(SdpType::Answer, &self.told.clone(), callee.codec(), cx)?
            }
        };
        self.early_sdp = None;
        self.wish.video.take_if(|_| callee.wish.video.is_none());
        self.update_media(0, cx);
        self.line.say(Word::Accept { sdp: &sdp, headers }, cx);
        Ok(())
    }

    /// The answer to a caller's offer, or our offer if it made none.
    fn describe_to_caller(
        &mut self,
        kind: SdpType,
        wish: &Wish,
        codec: Option<Codec>,
        cx: &mut Context,
    ) -> Result<String, JsepError> {
        let codec = codec.filter(|_| self.early_sdp.is_none());
        let sdp = if self.session().state().offerer() == Some(Side::Remote) {
            self.prepare_video(0, wish, cx);
            self.session_mut().answer(kind, wish, codec, &mut cx.random)?
        } else {
            self.offering = Some((wish.clone(), None));
            self.describe_offer(wish, codec.as_slice(), cx)?
        };
        self.update_media(0, cx);
        Ok(sdp.to_string())
    }

    /// Whether a callee's fork could be heard, or could hear, before it answers.
    pub fn has_early_media(&self, fork: u64) -> bool {
        let Some(index) = self.fork_index(fork) else { return false };
        let video = self.video_of(fork).map(|video| video.direction.reversed() & self.gate(index));
        self.media_direction(index).into_iter().chain(video).any(|direction| direction != Direction::INACTIVE)
    }

    /// The video in a callee's answer.
    pub fn video_of(&self, fork: u64) -> Option<VideoWish> {
        self.forks[self.fork_index(fork)?].session.agreement()?.remote_wish().video
    }

    /// Makes the fork that answered the one that the call talks to, and hangs up any that was.
    pub fn choose(&mut self, fork: u64, cx: &mut Context) {
        let Some(index) = self.fork_index(fork) else { return };
        let previous = self.forks[0].id;
        self.forks.swap(0, index);
        if let Line::Sip(line) = &mut self.line {
            line.choose(fork, cx);
        }
        if std::mem::replace(&mut self.is_answered, true) {
            self.end_fork(previous, cx);
            self.told = self.session().agreement().map_or(Wish::AUDIO, |agreement| agreement.local_wish());
        }
        (self.wish, self.offering, self.retry_at) = (Wish::AUDIO, None, None);
        self.note_answer(self.told.clone());
        self.update_media(0, cx);
    }

    /// Wants no other fork to answer any more.
    pub fn settle(&mut self, cx: &mut Context) {
        if let Line::Sip(line) = &mut self.line {
            line.stop_calling(&Cause::AnsweredElsewhere, cx);
        }
        while let Some(other) = self.forks.get(1) {
            self.end_fork(other.id, cx);
        }
        self.forks.shrink_to_fit();
    }

    fn end_fork(&mut self, fork: u64, cx: &mut Context) {
        if let Some(index) = self.fork_index(fork).filter(|index| *index > 0) {
            self.forks.remove(index);
            for endpoint in self.video.map(|(video, _)| video).into_iter().chain([self.id]) {
                self.command(Command::RemovePeer(PeerId { endpoint, fork }), cx);
            }
            if let Line::Sip(line) = &mut self.line {
                line.forget_fork(fork);
            }
        }
    }

    pub fn hang_up(self, cause: &Cause, cx: &mut Context) {
        match &self.line {
            Line::Jsep(line) if !self.is_answered => line.abandon(cause, cx),
            line => line.say(Word::Hangup(cause), cx),
        }
        self.close(cx);
    }

    /// Frees a leg whose peer needs no word from us, or has not heard of it.
    pub fn close(mut self, cx: &mut Context) {
        self.close_video(cx);
        cx.note_leg_closing(self.bridge, &self);
        self.command(Command::Close(self.id), cx);
        cx.call_of_leg.remove(&self.id);
    }
}
