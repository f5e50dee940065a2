//! Video is relayed, never transcoded. Its feedback ends here like all RTCP: the gateway resends
//! what a browser missed, and asks the source for a key frame in whatever way that understands.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use rand::RngExt;

use super::Dropped;
use super::outbound::Emit;
use super::quality::Reception;
use super::rtcp::{self, Reports};
use super::rtp::{Header, sequence_step, ticks};
use crate::random::Random;
use crate::sdp::Direction;

const CLOCK_RATE: u32 = 90_000;
const MAX_KEPT: usize = 512;
const KEPT_FOR: Duration = Duration::from_secs(1);
/// For one NACK packet, so that a small request cannot draw a flood.
const MAX_RESENT: usize = 128;
const KEY_FRAME_INTERVAL: Duration = Duration::from_millis(500);
/// Another SSRC takes over only once the present one is this quiet, so layers are never mixed.
const SOURCE_QUIET: Duration = Duration::from_millis(300);
const MAX_GAP: i32 = 1000;

const TRANSPORT_FEEDBACK: u8 = 205;
const PAYLOAD_FEEDBACK: u8 = 206;
const NACK: u8 = 1;
const PLI: u8 = 1;
const FIR: u8 = 4;

/// The outcome of offer and answer for video with one peer.
#[derive(Clone, Debug, PartialEq)]
pub struct VideoSettings {
    /// As seen from the gateway.
    pub direction: Direction,
    /// A payload type, and the one of its retransmissions (RFC 4588).
    pub send: (u8, Option<u8>),
    pub receive: Vec<(u8, Option<u8>)>,
    pub feedback: Feedback,
}

/// What a peer understands (RFC 4585, RFC 5104).
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Feedback {
    pub nack: bool,
    pub pli: bool,
    pub fir: bool,
}

/// The SSRCs of a leg's video and of its retransmissions.
pub fn video_ssrcs(audio_ssrc: u32) -> (u32, u32) {
    (audio_ssrc ^ 1, audio_ssrc ^ 2)
}

/// From the source's numbers to ours.
struct Mapping {
    newest: Header,
    /// How far behind `newest` a gap may still be filled: not past the splice, nor past a packet no longer kept.
    run: i32,
    sequence_offset: u16,
    timestamp_offset: u32,
}

pub struct Video {
    pub ssrc: u32,
    rtx_ssrc: u32,
    /// The newest packet sent, and when.
    newest: (Header, Instant),
    rtx_sequence: u16,
    mapping: Option<Mapping>,
    kept: VecDeque<(Instant, Header, Vec<u8>)>,
    pub reports: Reports,
    pub reception: Reception,
    /// The newest packet from our own peer, and when it came.
    source: Option<(Header, Instant)>,
    missing: Vec<u16>,
    key_frame_asked_at: Option<Instant>,
    wants_key_frame: bool,
    fir_sequence: u8,
}

impl Video {
    pub fn new(now: Instant, audio_ssrc: u32, random: &mut Random) -> Self {
        let (ssrc, rtx_ssrc) = video_ssrcs(audio_ssrc);
        let start = Header {
            marker: false,
            payload_type: 0,
            sequence: random.random_range(0..20_000),
            timestamp: random.random(),
            ssrc,
        };
        Self {
            ssrc,
            rtx_ssrc,
            newest: (start, now),
            rtx_sequence: random.random_range(0..20_000),
            mapping: None,
            kept: VecDeque::new(),
            reports: Reports::default(),
            reception: Reception::default(),
            source: None,
            missing: Vec::new(),
            key_frame_asked_at: None,
            wants_key_frame: false,
            fir_sequence: 0,
        }
    }

    pub fn clock(&self, now: Instant) -> u32 {
        self.newest
            .0
            .timestamp
            .wrapping_add(ticks(now.saturating_duration_since(self.newest.1), CLOCK_RATE) as u32)
    }

    /// Takes in a packet from our own peer. A retransmission comes out as the packet that it repeats.
    pub fn read<'a>(
        &mut self,
        now: Instant,
        mut header: Header,
        mut payload: &'a [u8],
        is_rtx: bool,
    ) -> Result<Option<(Header, &'a [u8])>, Dropped> {
        if is_rtx {
            // One with no payload only probes the bandwidth.
            let (Some((sequence, original)), Some((source, _))) = (payload.split_first_chunk(), self.source)
            else {
                return Ok(None);
            };
            (header.sequence, header.ssrc, payload) = (u16::from_be_bytes(*sequence), source.ssrc, original);
        }
        let step = match self.source {
            Some((source, _)) if source.ssrc == header.ssrc => {
                sequence_step(source.sequence, header.sequence)
            }
            Some((_, at)) if now - at < SOURCE_QUIET => return Err(Dropped::Stray),
            _ => 1,
        };
        // The statistics' window is too short for a late retransmission, which would look like a restart.
        if !(-MAX_GAP..-60).contains(&step) {
            self.reception.record(now, &header, Some(CLOCK_RATE))?;
        }
        if !(-MAX_GAP..=0).contains(&step) {
            self.missing =
                (1..step.min(17) as u16).rev().map(|back| header.sequence.wrapping_sub(back)).collect();
            self.source = Some((header, now));
        }
        Ok(Some((header, payload)))
    }

    /// The next packet starts a new run, for which the listener needs a key frame.
    pub fn splice(&mut self) {
        self.mapping = None;
    }

    /// Sends a packet on to our own peer. Returns whether that peer now needs a key frame which it cannot ask for.
    pub fn relay(
        &mut self,
        now: Instant,
        source: &Header,
        payload: &[u8],
        settings: &VideoSettings,
        emit: Emit,
    ) -> bool {
        let step_from = |mapping: &Mapping| sequence_step(mapping.newest.sequence, source.sequence);
        self.mapping
            .take_if(|mapping| mapping.newest.ssrc != source.ssrc || step_from(mapping).abs() > MAX_GAP);
        let (is_spliced, clock) = (self.mapping.is_none(), self.clock(now));
        let mapping = self.mapping.get_or_insert(Mapping {
            newest: Header { sequence: source.sequence.wrapping_sub(1), ..*source },
            run: -1,
            sequence_offset: self.newest.0.sequence.wrapping_add(1).wrapping_sub(source.sequence),
            timestamp_offset: clock.wrapping_add(1).wrapping_sub(source.timestamp),
        });
        let step = step_from(mapping);
        let sequence = source.sequence.wrapping_add(mapping.sequence_offset);
        // SRTP must never encrypt two things under one number.
        if step <= 0
            && (mapping.run + step < 0 || self.kept.iter().any(|(_, kept, _)| kept.sequence == sequence))
        {
            return false;
        }
        let header = Header {
            payload_type: settings.send.0,
            sequence,
            timestamp: source.timestamp.wrapping_add(mapping.timestamp_offset),
            ssrc: self.ssrc,
            ..*source
        };
        if step > 0 {
            (mapping.newest, mapping.run, self.newest) =
                (*source, (mapping.run + step).min(1 << 16), (header, now));
        }
        emit(header, payload);
        self.reports.note_sent(payload.len());
        let is_full = self.kept.len() == MAX_KEPT;
        let mut buffer = Vec::new();
        if let Some((_, oldest, reused)) = self.kept.pop_front_if(|(at, ..)| is_full || now - *at > KEPT_FOR)
        {
            let age = self.newest.0.sequence.wrapping_sub(oldest.sequence);
            (mapping.run, buffer) = (mapping.run.min(i32::from(age) - 1), reused);
        }
        buffer.clear();
        buffer.extend_from_slice(payload);
        self.kept.push_back((now, header, buffer));
        is_spliced || step > 1 && !settings.feedback.nack
    }

    fn find(&self, sequence: u16) -> Option<usize> {
        // Much further back, SRTP would take the number for one that is yet to come.
        let is_recent = (0..=MAX_GAP).contains(&sequence_step(sequence, self.newest.0.sequence));
        self.kept.iter().rposition(|(_, header, _)| is_recent && header.sequence == sequence)
    }

    /// Answers our peer's NACKs. Returns whether it asks for a key frame.
    pub fn read_feedback(&mut self, compound: &[u8], settings: &VideoSettings, emit: Emit) -> bool {
        let mut wants_key_frame = false;
        for (kind, packet) in rtcp::packets(compound) {
            match (kind, packet[0] & 0x1F, packet.get(12..)) {
                // 192 is the FIR of RFC 2032, which old phones still send.
                (PAYLOAD_FEEDBACK, PLI | FIR, _) | (192, ..) => wants_key_frame = true,
                (TRANSPORT_FEEDBACK, NACK, Some(entries)) if packet[8..12] == self.ssrc.to_be_bytes() => {
                    let lost = entries.as_chunks().0.iter().flat_map(|&[high, low, mask_high, mask_low]| {
                        let mask = u32::from(u16::from_be_bytes([mask_high, mask_low])) << 1 | 1;
                        (0..17)
                            .filter(move |bit| mask >> bit & 1 == 1)
                            .map(move |bit| u16::from_be_bytes([high, low]).wrapping_add(bit))
                    });
                    lost.take(MAX_RESENT).for_each(|sequence| self.resend(sequence, settings, emit));
                }
                _ => {}
            }
        }
        wants_key_frame
    }

    fn resend(&mut self, sequence: u16, settings: &VideoSettings, emit: Emit) {
        let Some((_, header, payload)) = self.find(sequence).map(|index| &self.kept[index]) else { return };
        let Some(payload_type) = settings.send.1 else { return emit(*header, payload) };
        self.rtx_sequence = self.rtx_sequence.wrapping_add(1);
        emit(
            Header { payload_type, sequence: self.rtx_sequence, ssrc: self.rtx_ssrc, ..*header },
            &[&sequence.to_be_bytes(), &payload[..]].concat(),
        );
    }

    pub fn ask_for_key_frame(&mut self) {
        self.wants_key_frame = true;
    }

    /// When there is next something to ask of our peer.
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        let key_frame =
            self.wants_key_frame.then(|| self.key_frame_asked_at.map_or(now, |at| at + KEY_FRAME_INTERVAL));
        if self.missing.is_empty() { key_frame } else { Some(now) }
    }

    /// The feedback packets that are due, and whether a key frame has to be asked for by signalling instead.
    pub fn requests(&mut self, now: Instant, feedback: Feedback) -> (Vec<u8>, bool) {
        let source = self.source.map_or(0, |(header, _)| header.ssrc);
        let mut packets = Vec::new();
        let mut write = |kind, format: u8, words: &[u32]| {
            packets.extend([0x80 | format, kind, 0, 1 + words.len() as u8]);
            packets.extend([self.ssrc].iter().chain(words).flat_map(|word| word.to_be_bytes()));
        };
        if let Some((first, rest)) = std::mem::take(&mut self.missing).split_first().filter(|_| feedback.nack)
        {
            write(TRANSPORT_FEEDBACK, NACK, &[source, u32::from(*first) << 16 | ((1 << rest.len()) - 1)]);
        }
        let is_due =
            self.wants_key_frame && self.key_frame_asked_at.is_none_or(|at| at + KEY_FRAME_INTERVAL <= now);
        if is_due {
            (self.wants_key_frame, self.key_frame_asked_at, self.fir_sequence) =
                (false, Some(now), self.fir_sequence.wrapping_add(1));
            match feedback {
                Feedback { pli: true, .. } => write(PAYLOAD_FEEDBACK, PLI, &[source]),
                Feedback { fir: true, .. } => {
                    write(PAYLOAD_FEEDBACK, FIR, &[0, source, u32::from(self.fir_sequence) << 24])
                }
                _ => {}
            }
        }
        (packets, is_due && !feedback.pli && !feedback.fir)
    }
}
