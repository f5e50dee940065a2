//! Decoders and encoders that meet at one sample rate. Opus runs at the other codec's rate, which
//! costs far less than resampling to 48 kHz.

use audio_codec::CodecError;
use audio_codec::g722::{G722Decoder, G722Encoder};
use audio_codec::pcma::{PcmaDecoder, PcmaEncoder};
use audio_codec::pcmu::{PcmuDecoder, PcmuEncoder};
use opus::{Application, Bandwidth, Channels, Signal};

use super::conceal::Concealer;
use super::halfband::Narrowed;
use crate::config::Codec;
use crate::media::OpusLimits;

pub const MAX_PAYLOAD: usize = 1200;
const OPUS_BITRATE: u32 = 32_000;

/// The highest rate that both codecs can make use of.
pub fn common_rate(a: Codec, b: Codec) -> u32 {
    let rate = |codec| match codec {
        Codec::Opus => 48_000,
        Codec::G722 => 16_000,
        Codec::Pcmu | Codec::Pcma => 8_000,
    };
    rate(a).min(rate(b))
}

/// One packet's worth of a codec that works sample by sample.
type Convert<From, To> = Box<dyn FnMut(&[From], &mut [To]) -> Result<usize, CodecError> + Send>;

fn convert<Codec: Send + 'static, From, To>(
    mut codec: Codec,
    step: impl Fn(&mut Codec, &[From], &mut [To]) -> Result<usize, CodecError> + Send + 'static,
) -> Convert<From, To> {
    Box::new(move |input, output| step(&mut codec, input, output))
}

pub enum Decoder {
    Opus(opus::Decoder),
    Waveform(Convert<u8, i16>, Concealer),
}

impl Decoder {
    pub fn new(codec: Codec, rate: u32) -> Option<Self> {
        let decoder = match codec {
            Codec::Opus => return opus::Decoder::new(rate, Channels::Mono).ok().map(Self::Opus),
            Codec::G722 if rate == 8_000 => convert(Narrowed::new(), Narrowed::decode),
            Codec::G722 => convert(G722Decoder::new(), audio_codec::Decoder::decode_into),
            Codec::Pcmu => convert(PcmuDecoder::new(), audio_codec::Decoder::decode_into),
            Codec::Pcma => convert(PcmaDecoder::new(), audio_codec::Decoder::decode_into),
        };
        Some(Self::Waveform(decoder, Concealer::new(rate)))
    }

    /// Fills `samples`: its first `lost` stand in for missing packets, and the rest is `payload`.
    pub fn decode(&mut self, lost: usize, payload: &[u8], samples: &mut [i16]) {
        let (gap, frame) = samples.split_at_mut(lost);
        match self {
            Self::Opus(decoder) => {
                // With FEC asked for, libopus rebuilds the gap's end from this packet and conceals the rest.
                if lost > 0 && decoder.decode(payload, gap, true).is_err() {
                    gap.fill(0);
                }
                if decoder.decode(payload, frame, false).is_err()
                    && decoder.decode(&[], frame, false).is_err()
                {
                    frame.fill(0);
                }
            }
            Self::Waveform(decoder, concealer) => {
                if decoder(payload, frame).is_err() {
                    frame.fill(0);
                }
                concealer.bridge(gap, frame);
            }
        }
    }

    /// What the codec itself makes of a pause: Opus has its own comfort noise.
    pub fn decode_pause(&mut self, samples: &mut [i16]) -> bool {
        match self {
            Self::Opus(decoder) => decoder.decode(&[], samples, false).is_ok(),
            Self::Waveform(..) => false,
        }
    }
}

pub enum Encoder {
    Opus { encoder: opus::Encoder, takes_fec: bool, loss_percent: u8 },
    Waveform(Convert<i16, u8>),
}

impl Encoder {
    pub fn new(codec: Codec, rate: u32, limits: OpusLimits, complexity: u8) -> Option<Self> {
        Some(Self::Waveform(match codec {
            Codec::Opus => {
                let encoder = opus_encoder(rate, limits, complexity).ok()?;
                return Some(Self::Opus { encoder, takes_fec: limits.takes_fec, loss_percent: 0 });
            }
            Codec::G722 if rate == 8_000 => convert(Narrowed::new(), Narrowed::encode),
            Codec::G722 => convert(G722Encoder::new(), audio_codec::Encoder::encode_into),
            Codec::Pcmu => convert(PcmuEncoder::new(), audio_codec::Encoder::encode_into),
            Codec::Pcma => convert(PcmaEncoder::new(), audio_codec::Encoder::encode_into),
        }))
    }

    /// Spends bits on FEC only for a listener that reports loss.
    pub fn expect_loss(&mut self, percent: u8) {
        if let Self::Opus { encoder, takes_fec: true, loss_percent } = self
            && percent != *loss_percent
            && encoder.set_signal(if percent > 0 { Signal::Voice } else { Signal::Music }).is_ok()
            && encoder.set_inband_fec(percent > 0).and(encoder.set_packet_loss_perc(percent.into())).is_ok()
        {
            *loss_percent = percent;
        }
    }

    pub fn encode<'a>(&mut self, samples: &[i16], payload: &'a mut [u8; MAX_PAYLOAD]) -> Option<&'a [u8]> {
        let length = match self {
            Self::Opus { encoder, .. } => encoder.encode(samples, payload).ok()?,
            Self::Waveform(encoder) => encoder(samples, payload).ok()?,
        };
        Some(&payload[..length])
    }
}

fn opus_encoder(rate: u32, limits: OpusLimits, complexity: u8) -> opus::Result<opus::Encoder> {
    let mut encoder = opus::Encoder::new(rate, Channels::Mono, Application::Voip)?;
    let bitrate = limits.max_bitrate.map_or(OPUS_BITRATE, |limit| limit.clamp(6_000, OPUS_BITRATE));
    encoder.set_bitrate(opus::Bitrate::Bits(bitrate as i32))?;
    encoder.set_complexity(complexity.into())?;
    // This picks CELT, at half the cost of SILK. Only SILK has FEC, so it takes over when there is loss.
    encoder.set_signal(Signal::Music)?;
    // A variable rate overshoots its target, and a limit is a promise.
    encoder.set_vbr(!limits.wants_cbr && limits.max_bitrate.is_none_or(|limit| limit >= 2 * OPUS_BITRATE))?;
    encoder.set_max_bandwidth(match limits.max_playback_rate.unwrap_or(48_000) {
        ..12_000 => Bandwidth::Narrowband,
        12_000..16_000 => Bandwidth::Mediumband,
        16_000..24_000 => Bandwidth::Wideband,
        24_000..48_000 => Bandwidth::Superwideband,
        _ => Bandwidth::Fullband,
    })?;
    Ok(encoder)
}
