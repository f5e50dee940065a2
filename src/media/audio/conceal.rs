//! Hides lost packets of codecs that cannot do so themselves.
//!
//! A gap is noticed only when the packet after it has come, so both its sides are known. The
//! pitch period before it is repeated forward, the one after it backward, and the two are
//! cross-faded.

/// The range of human pitch, and the stretch compared to find it, in samples at 8 kHz.
const MIN_PERIOD: usize = 20;
const MAX_PERIOD: usize = 120;
const WINDOW: usize = 80;
/// A repeated period keeps its level this long, in samples at 8 kHz, and is silent after `FADED`.
const STEADY: usize = 120;
const FADED: usize = 480;

pub struct Concealer {
    /// Samples for each one at 8 kHz.
    scale: usize,
    history: Vec<i16>,
}

impl Concealer {
    pub fn new(rate: u32) -> Self {
        let scale = rate as usize / 8_000;
        Self { scale, history: vec![0; (MAX_PERIOD + WINDOW) * scale] }
    }

    /// Fills `gap`, which lies between the frames given before and `next`.
    pub fn bridge(&mut self, gap: &mut [i16], next: &[i16]) {
        if !gap.is_empty() {
            self.interpolate(gap, next);
            self.remember(gap);
        }
        self.remember(next);
    }

    fn interpolate(&self, gap: &mut [i16], next: &[i16]) {
        let reversed: Vec<i16> = next.iter().rev().copied().collect();
        let (forward, backward) = (self.continuation(&self.history), self.continuation(&reversed));
        let length = gap.len();
        for (index, sample) in gap.iter_mut().enumerate() {
            let weight = (index as f32 + 0.5) / length as f32;
            *sample = (forward(index) * (1.0 - weight) + backward(length - 1 - index) * weight) as i16;
        }
    }

    fn remember(&mut self, samples: &[i16]) {
        let size = self.history.len();
        let fresh = &samples[samples.len().saturating_sub(size)..];
        self.history.copy_within(fresh.len().., 0);
        self.history[size - fresh.len()..].copy_from_slice(fresh);
    }

    /// The samples that would follow `known`, by their distance from its end.
    fn continuation<'a>(&self, known: &'a [i16]) -> impl Fn(usize) -> f32 + use<'a> {
        let scale = self.scale;
        let period = self.period(known);
        let last = |back: usize| known.len().checked_sub(back).map_or(0.0, |index| f32::from(known[index]));
        // The step at the joint is spread over a quarter period, or it would click.
        let step = period.map_or(0.0, |period| last(1) - last(period + 1));
        move |distance| {
            let Some(period) = period else { return 0.0 };
            let repeated = f32::from(known[known.len() - period + distance % period]);
            let ease = 1.0 - ((distance % period + 1) as f32 * 4.0 / period as f32).min(1.0);
            let fade = (distance / scale).saturating_sub(STEADY) as f32 / (FADED - STEADY) as f32;
            (repeated + step * ease) * (1.0 - fade).max(0.0)
        }
    }

    /// The lag at which the end of `known` best matches itself.
    fn period(&self, known: &[i16]) -> Option<usize> {
        let window = (WINDOW * self.scale).min(known.len() * 3 / 8);
        let start = known.len() - window;
        let dot = |a: &[i16], b: &[i16]| {
            a.iter().zip(b).map(|(a, b)| i64::from(*a) * i64::from(*b)).sum::<i64>() as f32
        };
        let score = |lag: usize| {
            let earlier = &known[start - lag..][..window];
            dot(&known[start..], earlier) / (dot(earlier, earlier) + 1.0).sqrt()
        };
        let lags = MIN_PERIOD * self.scale..=(MAX_PERIOD * self.scale).min(start);
        lags.map(|lag| (lag, score(lag))).max_by(|a, b| a.1.total_cmp(&b.1)).map(|(lag, _)| lag)
    }
}
