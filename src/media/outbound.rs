//! What one endpoint sends: relayed packets where they fit the listener, and otherwise its own.

use std::time::{Duration, Instant};

use super::audio::Frame;
use super::audio::codec::{self, Encoder, MAX_PAYLOAD};
use super::audio::generator::{Generator, Sound};
use super::audio::transcoder::Transcoder;
use super::keys::{KeyWriter, Press};
use super::rtp::{Header, timestamp_step};
use super::stream::Stream;
use super::{Dropped, Sending, Source};
use crate::config::Codec;
use crate::timers::earliest;

const DEFAULT_PTIME: u32 = 20;
/// How overdue a packet must be before silence is sent in its place.
const SILENCE_AFTER: Duration = Duration::from_millis(100);

pub type Emit<'a> = &'a mut dyn FnMut(Header, &[u8]);

/// The part that only a call which needs it pays memory for.
#[derive(Default)]
struct Studio {
    transcoder: Option<Transcoder>,
    encoder: Option<(u32, Encoder)>,
    generator: Option<Generator>,
    generate_at: Option<Instant>,
    keys: KeyWriter,
    key_start: u32,
}

pub struct Outbound {
    pub stream: Stream,
    /// `None` while there is nobody to send to.
    sending: Option<Sending>,
    source: Source,
    studio: Option<Box<Studio>>,
    /// Smoothed bits a second of a relayed Opus source, to hold against the listener's limit.
    source_bitrate: u32,
    exceeds_limit: bool,
    opus_complexity: u8,
    pub reported_loss_percent: u8,
}

impl Outbound {
    pub fn new(stream: Stream, opus_complexity: u8) -> Self {
        Self {
            stream,
            sending: None,
            source: Source::Nothing,
            studio: None,
            source_bitrate: 0,
            exceeds_limit: false,
            opus_complexity,
            reported_loss_percent: 0,
        }
    }

    pub fn configure(&mut self, now: Instant, sending: Option<Sending>, source: Source) {
        if (sending, source) == (self.sending, self.source) {
            return;
        }
        let keeps_format = sending == self.sending;
        (self.sending, self.source, self.source_bitrate, self.exceeds_limit) = (sending, source, 0, false);
        self.stream.splice();
        if let Some(old) = self.studio.take().filter(|_| sending.is_some()) {
            let Studio { mut keys, key_start, encoder, .. } = *old;
            keys.release();
            let encoder = encoder.filter(|_| keeps_format);
            self.studio = Some(Box::new(Studio { keys, key_start, encoder, ..Studio::default() }));
        }
        match (sending, source) {
            (Some(_), Source::Ringback(tone)) => self.generate(Sound::Ringback(tone), now),
            (Some(sending), _) if sending.fills_silence => self.generate(Sound::Pause, now + SILENCE_AFTER),
            _ => {}
        }
    }

    pub fn takes_events(&self) -> bool {
        self.sending.is_some_and(|sending| sending.events.is_some())
    }

    pub fn is_transcoding(&self) -> bool {
        self.studio.as_ref().is_some_and(|studio| studio.transcoder.is_some())
    }

    fn generate(&mut self, sound: Sound, from: Instant) {
        let studio = self.studio.get_or_insert_default();
        (studio.generator, studio.generate_at) = (Some(Generator::new(sound)), Some(from));
    }

    pub fn handle_audio(&mut self, now: Instant, frame: &Frame, emit: Emit) {
        let Some(sending) = self.sending else { return };
        if let Some(studio) = &mut self.studio {
            if studio.keys.is_playing() {
                return;
            }
            let is_pausing = studio.generator.as_ref().is_some_and(Generator::has_started);
            if is_pausing
                && frame.is_dtx()
                && let Some(transcoder) = &mut studio.transcoder
            {
                return transcoder.skip(frame.header.sequence);
            }
            (studio.generator, studio.generate_at) = (None, None);
        }
        let length = Duration::from_millis(frame.milliseconds().into());
        if self.can_relay(frame, &sending) {
            match self.stream.relay(
                now,
                &frame.header,
                sending.payload_type,
                frame.duration,
                sending.codec.clock_rate(),
            ) {
                Some(header) => emit(header, frame.payload),
                None => Dropped::Late.count(),
            }
        } else {
            let transcoder = &mut self.studio.get_or_insert_default().transcoder;
            if !transcoder.as_ref().is_some_and(|transcoder| transcoder.is_continued_by(now, frame)) {
                *transcoder = Transcoder::new(now, frame, codec::common_rate(frame.codec, sending.codec));
            }
            let Some(transcoder) = transcoder else { return };
            transcoder.push(now, frame);
            if frame.is_dtx() {
                return self.generate(Sound::Pause, now + length + length / 4);
            }
        }
        if sending.fills_silence {
            self.generate(Sound::Pause, now + length + SILENCE_AFTER);
        }
    }

    fn can_relay(&mut self, frame: &Frame, sending: &Sending) -> bool {
        let milliseconds = frame.milliseconds().max(1);
        if let (Codec::Opus, Some(limit)) = (frame.codec, sending.opus.max_bitrate) {
            self.source_bitrate =
                (self.source_bitrate * 15 + frame.payload.len() as u32 * 8_000 / milliseconds) / 16;
            self.exceeds_limit |= self.source_bitrate > limit.saturating_add(limit / 10);
        }
        let fits_ptime =
            milliseconds <= sending.max_ptime && sending.ptime.is_none_or(|ptime| ptime == milliseconds);
        let fits = frame.codec == sending.codec && fits_ptime && !self.exceeds_limit;
        // A run that has needed reframing stays reframed, or part of a packet would be lost at each change.
        if let Some(studio) = &mut self.studio {
            studio.transcoder.take_if(|transcoder| transcoder.codec != frame.codec);
        }
        fits && !self.is_transcoding()
    }

    /// The source used this sequence number for something that is not sent on as it is.
    pub fn skip(&mut self, sequence: u16) {
        self.stream.splice();
        if let Some(transcoder) = self.studio.as_mut().and_then(|studio| studio.transcoder.as_mut()) {
            transcoder.skip(sequence);
        }
    }

    pub fn handle_noise(&mut self, now: Instant, level: u8) {
        match self.studio.as_mut().and_then(|studio| studio.generator.as_mut()) {
            Some(generator) if generator.has_started() => generator.sound = Sound::Noise(level),
            _ if self.sending.is_some() => self.generate(Sound::Noise(level), now),
            _ => {}
        }
    }

    pub fn handle_press(&mut self, now: Instant, press: Press) {
        if self.takes_events() {
            self.studio.get_or_insert_default().keys.update(now, press);
        }
    }

    /// When `work` next has something to do.
    pub fn deadline(&self) -> Option<Instant> {
        let (studio, sending) = (self.studio.as_ref()?, self.sending.as_ref()?);
        let transcoder =
            studio.transcoder.as_ref().and_then(|transcoder| transcoder.deadline(ptime(sending)));
        earliest([transcoder, studio.generate_at, studio.keys.deadline()])
    }

    /// Sends the packets of our own making that are due. This is where codecs run.
    pub fn work(&mut self, now: Instant, emit: Emit) {
        let (Some(studio), Some(sending)) = (&mut self.studio, &self.sending) else { return };
        studio.send_keys(now, sending, &mut self.stream, emit);
        let is_muted = studio.keys.is_playing();
        let (ptime, clock_rate) = (ptime(sending), sending.codec.clock_rate());
        let (stream, encoder) = (&mut self.stream, &mut studio.encoder);
        let mut send = |samples: &[i16], rate: u32, pause_ms: Option<u32>| {
            if encoder.as_ref().is_none_or(|(known, _)| *known != rate) {
                *encoder = Encoder::new(sending.codec, rate, sending.opus, self.opus_complexity)
                    .map(|encoder| (rate, encoder));
            }
            let Some((_, encoder)) = encoder.as_mut().filter(|_| !is_muted) else { return };
            encoder.expect_loss(self.reported_loss_percent);
            let by_clock = stream.splice_time(now);
            // A source's pause counts only as far as the clock bears it out.
            let is_believable = |time: &u32| {
                pause_ms == Some(0) || timestamp_step(by_clock, *time) <= i64::from(clock_rate / 5)
            };
            let by_source = pause_ms.map(|ms| stream.end_time().wrapping_add(ms * (clock_rate / 1000)));
            let timestamp = by_source.filter(is_believable).unwrap_or(by_clock);
            if let Some(payload) = encoder.encode(samples, &mut [0; MAX_PAYLOAD]) {
                let header = Header {
                    marker: pause_ms != Some(0),
                    payload_type: sending.payload_type,
                    sequence: 0,
                    timestamp,
                    ssrc: 0,
                };
                emit(stream.make(now, header, ptime * clock_rate / 1000, clock_rate), payload);
            }
        };

        if let Some(transcoder) = &mut studio.transcoder {
            let rate = transcoder.rate;
            while let Some(block) = transcoder.next_block(now, ptime, sending.is_paced) {
                send(block.samples, rate, block.pause_ms);
            }
        }
        if let (Some(generator), Some(due)) =
            (&mut studio.generator, studio.generate_at.filter(|at| *at <= now))
        {
            let step = Duration::from_millis(ptime.into());
            // After a stall the sound goes on from now, with no burst to catch up.
            let is_in_step = generator.has_started() && now - due < 3 * step;
            studio.generate_at = Some(if is_in_step { due } else { now } + step);
            let rate = studio.transcoder.as_ref().map_or(8_000, |transcoder| transcoder.rate);
            let samples = &mut [0; 48 * 60][..(rate / 1000 * ptime) as usize];
            generator.fill(samples, rate);
            if let Some(transcoder) = &mut studio.transcoder {
                transcoder.interrupt();
                if generator.sound == Sound::Pause && !transcoder.decode_pause(samples) {
                    samples.fill(0);
                }
            }
            send(samples, rate, is_in_step.then_some(0));
        }
    }
}

impl Studio {
    fn send_keys(&mut self, now: Instant, sending: &Sending, stream: &mut Stream, emit: Emit) {
        let Some((payload_type, event_rate)) = sending.events else {
            self.keys = KeyWriter::default();
            return;
        };
        let clock_rate = sending.codec.clock_rate();
        while let Some(packet) = self.keys.next_packet(now, event_rate) {
            if packet.is_first {
                self.key_start = stream.splice_time(now);
                self.transcoder = None;
            }
            // Timestamps stay on the audio's clock even where events were negotiated at another rate.
            let timestamp =
                self.key_start.wrapping_add(packet.segment_start * (clock_rate / event_rate).max(1));
            let header = Header { marker: packet.is_first, payload_type, sequence: 0, timestamp, ssrc: 0 };
            emit(
                stream.make(now, header, packet.segment_ms * (clock_rate / 1000), clock_rate),
                &packet.payload,
            );
        }
    }
}

/// The packet time of our own packets: the closest to the listener's wish that the codec has.
fn ptime(sending: &Sending) -> u32 {
    let wanted = sending.ptime.unwrap_or(DEFAULT_PTIME).min(sending.max_ptime).clamp(10, 60);
    match (sending.codec, wanted) {
        (Codec::Opus, ..15) => 10,
        (Codec::Opus, 15..=30) => 20,
        (Codec::Opus, 31..=50) => 40,
        (Codec::Opus, _) => 60,
        _ => wanted,
    }
}
