//! What one peer sends: counted, freed of duplicates and sorted into audio, noise and keys.

use std::time::{Duration, Instant};

use super::audio::{Frame, KeptFrame};
use super::keys::{KeyReader, Press};
use super::quality::Reception;
use super::rtp::Header;
use super::{Dropped, Payload};
use crate::timers::{earliest, is_due};

/// A peer that sends nothing for this long has stopped.
const STOPPED_AFTER: Duration = Duration::from_millis(1000);
/// How much of a first word is kept while signalling catches up with it.
pub const MAX_ONSET: Duration = Duration::from_millis(300);
pub const MAX_ONSET_PACKETS: usize = 32;

pub enum Heard<'a> {
    Video(Header, &'a [u8]),
    KeyFrameRequest,
    Audio(Frame<'a>),
    Noise { sequence: u16, level: u8 },
    Keys { sequence: u16, presses: [Option<Press>; 2] },
}

#[derive(Default)]
pub struct Inbound {
    pub reception: Reception,
    pub keys: KeyReader,
    /// Kept only before the answer, when signalling chooses whom the caller hears.
    activity: Option<Activity>,
    /// The first packets of a peer that nobody hears yet.
    onset: Vec<KeptFrame>,
    onset_ends: Option<Instant>,
    last_audio_at: Option<Instant>,
}

struct Activity {
    stops_at: Instant,
}

impl Inbound {
    pub fn read<'a>(
        &mut self,
        now: Instant,
        header: Header,
        kind: Payload,
        payload: &'a [u8],
    ) -> Result<Heard<'a>, Dropped> {
        let clock_rate = if let Payload::Audio(codec) = kind { Some(codec.clock_rate()) } else { None };
        self.reception.record(now, &header, clock_rate)?;
        let sequence = header.sequence;
        Ok(match kind {
            Payload::Audio(codec) => {
                Heard::Audio(Frame::new(header, codec, payload).ok_or(Dropped::Malformed)?)
            }
            Payload::ComfortNoise => {
                Heard::Noise { sequence, level: payload.first().ok_or(Dropped::Malformed)? & 0x7F }
            }
            Payload::Events(rate) => {
                Heard::Keys { sequence, presses: self.keys.read(now, &header, payload, rate) }
            }
        })
    }

    /// Whether the peer has just begun to send. Digital silence keeps it sending but does not start it.
    pub fn starts_sending(&mut self, now: Instant, heard: &Heard) -> bool {
        let starts = self.activity.is_none() && matches!(heard, Heard::Audio(frame) if frame.is_audible());
        if starts || self.activity.is_some() {
            self.activity = Some(Activity { stops_at: now + STOPPED_AFTER });
        }
        starts
    }

    pub fn has_stopped_sending(&mut self, now: Instant) -> bool {
        self.activity.take_if(|activity| activity.stops_at <= now).is_some()
    }

    /// Notes a frame; keeps it if nobody heard it and it is among the first after a pause.
    pub fn note_audio(&mut self, now: Instant, frame: &Frame, was_heard: bool) {
        let is_first = self.last_audio_at.replace(now).is_none_or(|at| now - at > STOPPED_AFTER);
        if was_heard {
            return;
        }
        if is_first {
            self.onset_ends = Some(now + MAX_ONSET);
        }
        if self.onset_ends.is_some() && self.onset.len() < MAX_ONSET_PACKETS {
            self.onset.push(KeptFrame::new(frame, Vec::new()));
        }
    }

    pub fn take_onset(&mut self) -> Vec<KeptFrame> {
        self.onset_ends = None;
        std::mem::take(&mut self.onset)
    }

    pub fn expire_onset(&mut self, now: Instant) {
        if is_due(self.onset_ends, now) {
            self.take_onset();
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([
            self.keys.deadline(),
            self.activity.as_ref().map(|activity| activity.stops_at),
            self.onset_ends,
        ])
    }
}
