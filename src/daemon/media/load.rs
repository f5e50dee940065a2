//! How busy a worker is, and whether it can take another call.

use std::time::{Duration, Instant};

const WINDOW: Duration = Duration::from_millis(250);
const BUSY: f32 = 0.8;
const MOST_CODING: f32 = 0.35;
const LONGEST_ROUND: Duration = Duration::from_millis(6);
/// A worker that is starved worse than this has to refuse calls all the same.
const LEAST_OWN_SHARE: f32 = 0.5;
/// Codecs that have fallen behind get half of the time, and that must always count as full.
const LEAST_OWN_CODING: f32 = 0.75;

/// Averages that lean toward the latest windows.
#[derive(Clone, Copy, Default)]
pub struct Load {
    /// Shares of the worker's time: all work, and handshakes and codecs alone.
    pub busy: f32,
    coding: f32,
    round: Duration,
}

impl Load {
    /// Relaying gets cheaper as rounds get longer, so a worker that never rests can still have room.
    /// Codecs cost the same at any load.
    pub fn is_full(&self) -> bool {
        self.busy >= BUSY && (self.coding >= MOST_CODING || self.round >= LONGEST_ROUND)
    }
}

pub struct LoadMeter {
    pub rested: Duration,
    coded: Duration,
    rounds: u32,
    since: Instant,
    cpu: Duration,
    load: Load,
}

impl LoadMeter {
    pub fn new(now: Instant) -> Self {
        Self {
            rested: Duration::ZERO,
            coded: Duration::ZERO,
            rounds: 0,
            since: now,
            cpu: Duration::ZERO,
            load: Load::default(),
        }
    }

    /// Gives the load at the end of each window. `cpu` reads the time that the thread has been running.
    pub fn note_round(
        &mut self,
        now: Instant,
        coded: Duration,
        cpu: impl FnOnce() -> Duration,
    ) -> Option<Load> {
        (self.coded, self.rounds) = (self.coded + coded, self.rounds + 1);
        let window = Some(now - self.since).filter(|window| *window >= WINDOW)?;
        let worked = window.saturating_sub(self.rested);
        // Time that a host or another thread takes makes rounds look dearer than they are.
        let cpu = cpu();
        let own = cpu
            .saturating_sub(self.cpu)
            .div_duration_f32(worked.max(LONGEST_ROUND))
            .clamp(LEAST_OWN_SHARE, 1.0);
        let load = Load {
            busy: (self.load.busy + worked.div_duration_f32(window)) / 2.0,
            coding: (self.load.coding + own.max(LEAST_OWN_CODING) * self.coded.div_duration_f32(window))
                / 2.0,
            round: (self.load.round + worked.mul_f32(own) / self.rounds) / 2,
        };
        *self = Self { load, cpu, ..Self::new(now) };
        Some(load)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_worker_is_full_by_its_codecs_or_by_long_rounds() {
        // Each round's milliseconds of relaying, coding and rest, and how many of them the thread ran.
        for (round, is_full) in [
            ([3, 0, 0, 3], false),
            ([8, 0, 0, 8], true),
            ([1, 1, 0, 2], true),
            ([0, 1, 1, 1], false),
            ([8, 0, 8, 8], false),
            ([5, 3, 0, 4], false),
            ([1, 1, 0, 0], true),
        ] {
            let [relayed, coded, rested, ran] = round.map(Duration::from_millis);
            let start = Instant::now();
            let mut meter = LoadMeter::new(start);
            let loads = (1..1000).filter_map(|count| {
                meter.rested += rested;
                meter.note_round(start + (relayed + coded + rested) * count, coded, || ran * count)
            });
            assert_eq!(loads.fold(Load::default(), |_, load| load).is_full(), is_full, "{round:?}");
        }
    }
}
