//! Watches every packet that the gateway sends.

use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

use super::party::{Party, Phase};
use crate::call::tests::world::Voice;

/// How long a party must have heard one voice, and only that, for the audio to count as right.
const STEADY: Duration = Duration::from_millis(240);

struct Stream {
    ssrc: u32,
    sequence: u16,
    timestamp: u32,
    at: Instant,
}

struct Ear {
    voice: Option<u16>,
    since: Instant,
    last_at: Instant,
    payload_type: u8,
}

#[derive(Default)]
pub struct Checks {
    streams: FxHashMap<u16, Stream>,
    ears: FxHashMap<u16, Ear>,
    /// The branches that the caller has heard, in turn.
    heard: Vec<u16>,
}

fn party_of(parties: &[Party], kind: u16) -> &Party {
    parties
        .iter()
        .find(|party| Voice::kind(party.media.voice.port) == kind)
        .expect("a voice that is nobody's")
}

impl Checks {
    pub fn watch(&mut self, now: Instant, gateway_port: u16, to: u16, packet: &[u8], parties: &[Party]) {
        self.check_continuity(now, gateway_port, packet);
        let (voice, payload_type) = (Voice::recognise(packet), packet[1] & 0x7F);
        let ear = self.ears.entry(to).or_insert(Ear { voice, since: now, last_at: now, payload_type });
        if voice.is_some() && voice != ear.voice {
            (ear.voice, ear.since) = (voice, now);
        }
        (ear.last_at, ear.payload_type) = (if voice.is_some() { now } else { ear.last_at }, payload_type);
        let Some(voice) = voice else { return };
        let caller = Voice::kind(parties[0].media.voice.port);
        assert_ne!(
            Voice::kind(to) == caller,
            voice == caller,
            "a party hears itself, or one branch hears another"
        );
        if voice != caller && self.heard.last() != Some(&voice) {
            self.heard.push(voice);
            // A branch may come back after another's end, after describing its media anew, and by answering.
            // One whose description was lost may also be heard in a silent fork's place.
            let party = party_of(parties, voice);
            let returns = self.heard.iter().filter(|heard| **heard == voice).count();
            let others_gone = parties.iter().filter(|other| other.phase == Phase::Ended).count();
            assert!(
                returns <= party.descriptions + others_gone + 2,
                "branches are mixed or flap: {:?}",
                self.heard
            );
        }
    }

    fn check_continuity(&mut self, now: Instant, port: u16, packet: &[u8]) {
        let word = |at: usize| u32::from_be_bytes(packet[at..at + 4].try_into().unwrap());
        let next = Stream { ssrc: word(8), sequence: word(0) as u16, timestamp: word(4), at: now };
        if let Some(last) = self.streams.get(&port) {
            let step = next.sequence.wrapping_sub(last.sequence) as i16;
            let advance_ms = i64::from(next.timestamp.wrapping_sub(last.timestamp) as i32) / 8;
            let elapsed_ms = (now - last.at).as_millis() as i64;
            assert_eq!(next.ssrc, last.ssrc, "the SSRC changed");
            // Loss and reordering on the way in stay visible on the way out.
            assert!(step != 0 && (-4..=8).contains(&step), "the sequence jumped by {step}");
            assert!(
                advance_ms.signum() == i64::from(step.signum()) && (advance_ms - elapsed_ms).abs() <= 500,
                "time jumped by {advance_ms} ms in {elapsed_ms} ms"
            );
            if step < 0 {
                return;
            }
        }
        self.streams.insert(port, next);
    }

    /// Whether the caller and exactly one other hear each other, and nobody else gets anything.
    pub fn is_two_way(&self, parties: &[Party], now: Instant) -> bool {
        let talking: Vec<&Party> = parties.iter().filter(|party| party.phase == Phase::Talking).collect();
        let hears = |listener: &Party, speaker: &Party| {
            self.ears.get(&listener.media.voice.port).is_some_and(|ear| {
                let is_steady = now - ear.since >= STEADY && now - ear.last_at < STEADY / 2;
                ear.voice == Some(Voice::kind(speaker.media.voice.port))
                    && is_steady
                    && ear.payload_type == listener.media.voice.payload_type
            })
        };
        let fed = self.ears.values().filter(|ear| now - ear.last_at < STEADY / 2).count();
        matches!(talking[..], [a, b] if hears(a, b) && hears(b, a)) && fed == 2
    }
}
