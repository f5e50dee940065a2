//! What can be measured of a leg's sound: loss, jitter, round trip, and the score they suggest.

use std::net::SocketAddr;
use std::time::Instant;

use rtc_rtcp::reception_report::ReceptionReport;

use super::Dropped;
use super::rtp::{Header, sequence_step, ticks, timestamp_step};

/// A larger step in sequence is a restart, not loss (RFC 3550 A.1).
const MAX_DROPOUT: i32 = 3000;

/// What a leg's transport still waits for.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Stage {
    Ice,
    Dtls,
    #[default]
    Ready,
}

#[derive(Clone, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Quality {
    /// Where packets go.
    pub remote_address: Option<SocketAddr>,
    /// Where RTP last came from that was not taken for the peer's.
    pub stray_source: Option<SocketAddr>,
    pub stage: Stage,
    pub packets_sent: u64,
    pub packets_received: u64,
    pub packets_lost: u64,
    pub jitter_ms: f64,
    pub round_trip_ms: Option<f64>,
    pub transcoded: bool,
}

impl Quality {
    pub fn loss_ratio(&self) -> f64 {
        self.packets_lost as f64 / (self.packets_received + self.packets_lost).max(1) as f64
    }

    /// Adds this leg's figures to the histograms of all legs.
    pub fn publish(&self, leg: &'static str) {
        if self.packets_received == 0 {
            return;
        }
        metrics::histogram!("ringbridge_leg_loss_ratio", "leg" => leg).record(self.loss_ratio());
        metrics::histogram!("ringbridge_leg_jitter_seconds", "leg" => leg).record(self.jitter_ms / 1000.0);
        metrics::histogram!("ringbridge_leg_mos", "leg" => leg).record(self.mos());
        if let Some(milliseconds) = self.round_trip_ms {
            metrics::histogram!("ringbridge_leg_round_trip_seconds", "leg" => leg)
                .record(milliseconds / 1000.0);
        }
    }

    /// The E-model of ITU-T G.107, with the loss robustness of G.711 with concealment.
    pub fn mos(&self) -> f64 {
        let delay = self.round_trip_ms.unwrap_or(0.0) / 2.0 + 2.0 * self.jitter_ms + 40.0;
        let delay_impairment = 0.024 * delay + 0.11 * (delay - 177.3).max(0.0);
        let loss = 100.0 * self.loss_ratio();
        let r = (93.2 - delay_impairment - 95.0 * loss / (loss + 25.1)).clamp(6.5, 100.0);
        1.0 + 0.035 * r + 7e-6 * r * (r - 60.0) * (100.0 - r)
    }
}

/// One SSRC's run of sequence numbers.
struct Run {
    ssrc: u32,
    /// With the count of wraps in its high bits.
    highest: u32,
    /// A bit for each of the last 64 numbers, the highest in bit 0.
    seen: u64,
    previous_audio: Option<(Instant, u32)>,
}

/// The receiver's statistics of RFC 3550 6.4.1, over all of a peer's SSRCs in turn.
#[derive(Default)]
pub struct Reception {
    run: Option<Run>,
    pub received: u64,
    expected: u64,
    at_last_report: (u64, u64),
    /// In ticks of `clock_rate`.
    jitter: f32,
    clock_rate: u32,
}

impl Reception {
    pub fn record(&mut self, now: Instant, header: &Header, clock_rate: Option<u32>) -> Result<(), Dropped> {
        let step_from = |run: &Run| sequence_step(run.highest as u16, header.sequence);
        self.run.take_if(|run| run.ssrc != header.ssrc || !(-63..MAX_DROPOUT).contains(&step_from(run)));
        let run = self.run.get_or_insert(Run {
            ssrc: header.ssrc,
            highest: u32::from(header.sequence).wrapping_sub(1),
            seen: 0,
            previous_audio: None,
        });
        let step = step_from(run);
        if step > 0 {
            run.seen = run.seen.unbounded_shl(step as u32) | 1;
            run.highest = run.highest.wrapping_add(step as u32);
            self.expected += step as u64;
        } else if run.seen & (1 << -step) != 0 {
            return Err(Dropped::Duplicate);
        } else {
            run.seen |= 1 << -step;
        }
        self.received += 1;
        if let Some(clock_rate) = clock_rate
            && let Some((at, timestamp)) = run.previous_audio.replace((now, header.timestamp))
        {
            let deviation = (ticks(now.saturating_duration_since(at), clock_rate)
                - timestamp_step(timestamp, header.timestamp))
            .abs();
            // A leap in the source's time says nothing of the network.
            if deviation < i64::from(clock_rate) {
                self.jitter += (deviation as f32 - self.jitter) / 16.0;
            }
            self.clock_rate = clock_rate;
        }
        Ok(())
    }

    pub fn ssrc(&self) -> Option<u32> {
        self.run.as_ref().map(|run| run.ssrc)
    }

    pub fn lost(&self) -> u64 {
        self.expected.saturating_sub(self.received)
    }

    pub fn jitter_ms(&self) -> f64 {
        f64::from(self.jitter) * 1000.0 / f64::from(self.clock_rate.max(1))
    }

    /// The block for an RTCP report, if anything came since the last.
    pub fn report(&mut self) -> Option<ReceptionReport> {
        let (expected_before, received_before) =
            std::mem::replace(&mut self.at_last_report, (self.expected, self.received));
        let (expected, received) = (self.expected - expected_before, self.received - received_before);
        let run = self.run.as_ref().filter(|_| received > 0)?;
        Some(ReceptionReport {
            ssrc: run.ssrc,
            fraction_lost: (expected.saturating_sub(received) * 256 / expected.max(1)) as u8,
            total_lost: self.lost().min(0x7F_FFFF) as u32,
            last_sequence_number: run.highest,
            jitter: self.jitter as u32,
            ..ReceptionReport::default()
        })
    }
}
