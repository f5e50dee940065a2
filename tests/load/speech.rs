//! What the calls say, how the network mistreats it, and what comes out at the other end.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, Instant};

use audio_codec::{Decoder as _, Encoder as _, pcmu};
use opus::{Application, Bitrate, Channels};
use rand::{RngExt, SeedableRng};

use crate::{Options, udp};

/// Twenty milliseconds a packet, encoded beforehand.
pub struct Speech {
    pcmu: Vec<Vec<u8>>,
    opus: Vec<Vec<u8>>,
}

impl Speech {
    pub fn load(options: &Options) -> Self {
        let samples = |rate: usize| -> Vec<i16> {
            let Some(directory) = &options.speech else {
                return (0..rate).map(|index| (index * 200 * 8000 / rate % 8000) as i16 - 4000).collect();
            };
            std::fs::read(directory.join(format!("{rate}.raw")))
                .unwrap()
                .as_chunks()
                .0
                .iter()
                .copied()
                .map(i16::from_le_bytes)
                .collect()
        };
        // As a browser sets it up, once it has heard of the loss.
        let mut encoder = opus::Encoder::new(48_000, Channels::Mono, Application::Voip).unwrap();
        encoder
            .set_bitrate(Bitrate::Bits(32_000))
            .and(encoder.set_inband_fec(true))
            .and(encoder.set_packet_loss_perc((options.loss * 100.0) as i32))
            .unwrap();
        Self {
            pcmu: samples(8000)
                .chunks_exact(160)
                .map(|frame| pcmu::PcmuEncoder::new().encode(frame))
                .collect(),
            opus: samples(48_000)
                .chunks_exact(960)
                .map(|frame| encoder.encode_vec(frame, 1200).unwrap())
                .collect(),
        }
    }
}

/// One end of one call.
pub struct Talker {
    pub sent: u64,
    pub received: u64,
    pub delays_us: Vec<u32>,
    pub is_mute: bool,
    name: String,
    ssrc: u32,
    is_opus: bool,
    /// A relayed packet carries the time that it was sent, in place of its last samples.
    is_stamped: bool,
    loss: f64,
    jitter_us: u64,
    random: rand::rngs::StdRng,
    sequence: u32,
    position: usize,
    delayed: Vec<(Instant, Vec<u8>)>,
    recording: Option<Recording>,
}

#[derive(Default)]
struct Recording {
    /// When the first packet of the speech was sent.
    began: Option<Duration>,
    first_timestamp: Option<u32>,
    /// By their time in the stream: when each came, and its payload.
    packets: BTreeMap<i32, (Duration, Vec<u8>)>,
}

impl Talker {
    pub fn new(index: usize, is_opus: bool, options: &Options) -> Self {
        let recording = (index < options.record).then(Recording::default);
        Self {
            sent: 0,
            received: 0,
            delays_us: Vec::new(),
            is_mute: false,
            name: format!("browser-{index}"),
            ssrc: 2 * index as u32 + 2,
            is_opus,
            is_stamped: !options.opus && recording.is_none(),
            loss: options.loss,
            jitter_us: options.jitter * 1000,
            random: SeedableRng::seed_from_u64(index as u64),
            sequence: 1000,
            position: index * 37,
            delayed: Vec::new(),
            recording,
        }
    }

    pub fn at_trunk(self) -> Self {
        Self {
            name: self.name.replace("browser", "trunk"),
            ssrc: self.ssrc + 1,
            random: SeedableRng::seed_from_u64(!u64::from(self.ssrc)),
            ..self
        }
    }

    pub fn start_measuring(&mut self) {
        (self.sent, self.received, self.delays_us) = (0, 0, Vec::new());
        if let Some(recording) = &mut self.recording {
            (*recording, self.position) = (Recording::default(), 0);
        }
    }

    pub fn speak(&mut self, speech: &Speech) {
        if self.is_mute {
            return;
        }
        let (frames, payload_type, ticks) =
            if self.is_opus { (&speech.opus, 111, 960) } else { (&speech.pcmu, 0, 160) };
        let header =
            [0x8000_0000 | payload_type << 16 | self.sequence & 0xFFFF, self.sequence * ticks, self.ssrc]
                .map(u32::to_be_bytes);
        let packet = [header.as_flattened(), &frames[self.position % frames.len()]].concat();
        (self.sequence, self.position, self.sent) = (self.sequence + 1, self.position + 1, self.sent + 1);
        if let Some(recording) = &mut self.recording {
            recording.began.get_or_insert_with(udp::wall_time);
        }
        if !self.random.random_bool(self.loss) {
            self.delayed.push((
                Instant::now() + Duration::from_micros(self.random.random_range(0..=self.jitter_us)),
                packet,
            ));
        }
    }

    pub fn flush(&mut self, mut send: impl FnMut(&[u8])) {
        let now = Instant::now();
        for (_, mut packet) in self.delayed.extract_if(.., |(at, _)| *at <= now) {
            if let Some(tail) = packet.last_chunk_mut().filter(|_| self.is_stamped) {
                *tail = (udp::wall_time().as_micros() as u32).to_be_bytes();
            }
            send(&packet);
        }
    }

    pub fn hear(&mut self, packet: &[u8], at: Duration) {
        let (Some(header), Some(tail)) = (packet.first_chunk::<12>(), packet.last_chunk()) else { return };
        self.received += 1;
        if self.is_stamped {
            self.delays_us.push((at.as_micros() as u32).wrapping_sub(u32::from_be_bytes(*tail)));
        } else if let Some(recording) = &mut self.recording {
            let timestamp = u32::from_be_bytes([header[4], header[5], header[6], header[7]]);
            let offset = timestamp.wrapping_sub(*recording.first_timestamp.get_or_insert(timestamp)) as i32;
            recording.packets.insert(offset / if self.is_opus { 6 } else { 1 }, (at, packet[12..].to_vec()));
        }
    }

    /// Plays the recording as an endless jitter buffer would. Gaps get Opus's own concealment at the
    /// browser, and none at the trunk.
    pub fn save(&mut self, directory: &Path) {
        let Some(recording) = self.recording.take() else { return };
        let mut decoder = opus::Decoder::new(8000, Channels::Mono).unwrap();
        let (mut samples, mut arrivals) = (Vec::<i16>::new(), Vec::new());
        for (position, (at, payload)) in recording.packets.range(0..8000 * 600) {
            let (position, known) = (*position as usize, samples.len());
            samples.resize(position, 0);
            if self.is_opus {
                if let Some(gap) = samples.get_mut(known..).filter(|gap| !gap.is_empty()) {
                    let _ = decoder.decode(payload, gap, true);
                }
                let mut frame = [0; 960];
                let length = decoder.decode(payload, &mut frame, false).unwrap_or(0);
                samples.extend(&frame[..length]);
            } else {
                samples.extend(pcmu::PcmuDecoder::new().decode(payload));
            }
            arrivals.push((position, at.as_secs_f64()));
        }
        let json = serde_json::json!({ "began": recording.began.map(|at| at.as_secs_f64()), "arrivals": arrivals, "samples": samples });
        std::fs::write(directory.join(format!("{}.json", self.name)), json.to_string()).unwrap();
    }
}
