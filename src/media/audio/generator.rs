//! Sound with no source: ringback, comfort noise and silence.

use std::f64::consts::TAU;

use crate::config::Tone;

/// Each frequency of a tone is at about -19 dBm0.
const TONE_AMPLITUDE: f64 = 2_500.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sound {
    Ringback(Tone),
    /// RFC 3389, at this many dB below full scale.
    Noise(u8),
    /// Whatever the source's decoder plays in a pause, or else silence.
    Pause,
}

pub struct Generator {
    pub sound: Sound,
    elapsed_ms: u64,
    noise_state: u32,
}

impl Generator {
    pub fn new(sound: Sound) -> Self {
        Self { sound, elapsed_ms: 0, noise_state: 0x9E37_79B9 }
    }

    pub fn has_started(&self) -> bool {
        self.elapsed_ms > 0
    }

    pub fn fill(&mut self, samples: &mut [i16], rate: u32) {
        let per_ms = u64::from(rate / 1000);
        match self.sound {
            Sound::Ringback(tone) => {
                for (sample, index) in samples.iter_mut().zip(self.elapsed_ms * per_ms..) {
                    let wave = |hertz: u16| {
                        (TAU * f64::from(hertz) * (index % u64::from(rate)) as f64 / f64::from(rate)).sin()
                    };
                    let level = if is_on(&tone, index / per_ms) {
                        wave(tone.hertz[0]) + wave(tone.hertz[1])
                    } else {
                        0.0
                    };
                    *sample = (level * TONE_AMPLITUDE) as i16;
                }
            }
            Sound::Noise(level) => {
                // Uniform noise peaks at √3 times its RMS. The floor keeps a wrong level from blaring.
                let peak = 3f32.sqrt() * 10f32.powf(-f32::from(level.max(30)) / 20.0);
                for sample in samples.iter_mut() {
                    self.noise_state = self.noise_state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
                    *sample = (f32::from((self.noise_state >> 16) as i16) * peak) as i16;
                }
            }
            Sound::Pause => samples.fill(0),
        }
        self.elapsed_ms += samples.len() as u64 / per_ms;
    }
}

fn is_on(tone: &Tone, ms: u64) -> bool {
    let [on, off, again, rest] = tone.cadence.map(u64::from);
    let phase = ms % (on + off + again + rest);
    phase < on || (on + off..on + off + again).contains(&phase)
}
