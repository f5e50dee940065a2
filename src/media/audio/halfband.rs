//! G.722 at 8 kHz, for calls whose other leg is G.711. The codec crate's own 8 kHz encoder writes
//! wrong codes, and the lower band taken alone has audible images.

use std::f32::consts::PI;
use std::sync::LazyLock;

use audio_codec::g722::{G722Decoder, G722Encoder};
use audio_codec::{CodecError, Decoder, Encoder};

const TAPS: usize = 47;

/// A windowed sinc that passes up to 4 kHz at 16 kHz.
static LOW_PASS: LazyLock<[f32; TAPS]> = LazyLock::new(|| {
    std::array::from_fn(|index| {
        let offset = index as f32 - (TAPS / 2) as f32;
        let sinc = if index == TAPS / 2 { 0.5 } else { (PI * offset / 2.0).sin() / (PI * offset) };
        sinc * (0.54 + 0.46 * (PI * offset / (TAPS / 2) as f32).cos())
    })
});

pub struct Narrowed<Codec> {
    codec: Codec,
    /// At 16 kHz: the filter's memory, then the packet.
    window: Vec<f32>,
    wide: Vec<i16>,
}

impl<Codec: Default> Narrowed<Codec> {
    pub fn new() -> Self {
        Self { codec: Codec::default(), window: vec![0.0; TAPS - 1], wide: Vec::new() }
    }
}

fn filter(window: &[f32]) -> i16 {
    window.iter().zip(&*LOW_PASS).map(|(sample, tap)| sample * tap).sum::<f32>() as i16
}

impl Narrowed<G722Decoder> {
    pub fn decode(&mut self, payload: &[u8], samples: &mut [i16]) -> Result<usize, CodecError> {
        self.wide.resize(2 * payload.len(), 0);
        self.codec.decode_into(payload, &mut self.wide)?;
        self.window.extend(self.wide.iter().copied().map(f32::from));
        samples
            .iter_mut()
            .zip(self.window.windows(TAPS).step_by(2))
            .for_each(|(sample, window)| *sample = filter(window));
        self.window.drain(..self.wide.len());
        Ok(payload.len())
    }
}

impl Narrowed<G722Encoder> {
    pub fn encode(&mut self, samples: &[i16], payload: &mut [u8]) -> Result<usize, CodecError> {
        self.window.extend(samples.iter().flat_map(|sample| [2.0 * f32::from(*sample), 0.0]));
        self.wide.clear();
        self.wide.extend(self.window.windows(TAPS).map(filter));
        self.window.drain(..self.wide.len());
        self.codec.encode_into(&self.wide, payload)
    }
}
