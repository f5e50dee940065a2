//! RTCP ends on each leg (RFC 3550 6): the gateway reports on what it hears, and reads the
//! peer's reports on what it sends.

use std::time::{Duration, Instant};

use bytes::BytesMut;
use rand::RngExt;
use rtc_rtcp::Packet;
use rtc_rtcp::receiver_report::ReceiverReport;
use rtc_rtcp::sender_report::SenderReport;
use rtc_rtcp::source_description::{
    SdesType, SourceDescription, SourceDescriptionChunk, SourceDescriptionItem,
};
use rtc_shared::marshal::Unmarshal;

use super::quality::Reception;
use super::{Context, Dropped};

const SENDER_REPORT: u8 = 200;
const RECEIVER_REPORT: u8 = 201;

/// The CNAME of a stream, in its SDP and in its reports.
pub fn cname(ssrc: u32) -> String {
    format!("rb{ssrc:08x}")
}

#[derive(Default)]
pub struct Reports {
    pub next_at: Option<Instant>,
    pub packets_sent: u64,
    octets_sent: u64,
    packets_at_last_report: u64,
    /// The middle of the NTP time in the peer's last sender report, and when it came.
    last_sender_report: Option<(u32, Instant)>,
    pub round_trip: Option<Duration>,
    /// Of our packets, as the peer reports it. Rises at once and falls slowly.
    pub loss_percent: f32,
}

impl Reports {
    /// RFC 3550 6.3.1: between half and one and a half times the mean.
    pub fn schedule(&mut self, mean: Option<Duration>, cx: &mut Context) {
        self.next_at = mean.map(|mean| cx.now + mean.mul_f32(cx.shared.random.random_range(0.5..1.5)));
    }

    pub fn note_sent(&mut self, octets: usize) {
        (self.packets_sent, self.octets_sent) = (self.packets_sent + 1, self.octets_sent + octets as u64);
    }

    /// `clock` is the stream's time now. All of a leg's streams have one `name`, by which a
    /// listener keeps lips and voice together.
    pub fn write(
        &mut self,
        (ssrc, clock): (u32, u32),
        name: &str,
        reception: &mut Reception,
        cx: &Context,
    ) -> Option<BytesMut> {
        let mut block = reception.report();
        if let (Some(block), Some((time, at))) = (&mut block, self.last_sender_report) {
            (block.last_sender_report, block.delay) = (time, ((cx.now - at).as_secs_f64() * 65_536.0) as u32);
        }
        let reports = Vec::from_iter(block);
        let has_sent =
            std::mem::replace(&mut self.packets_at_last_report, self.packets_sent) != self.packets_sent;
        let report: Box<dyn Packet> = if has_sent {
            Box::new(SenderReport {
                ssrc,
                ntp_time: cx.shared.ntp_time(cx.now),
                rtp_time: clock,
                packet_count: self.packets_sent as u32,
                octet_count: self.octets_sent as u32,
                reports,
                ..SenderReport::default()
            })
        } else {
            Box::new(ReceiverReport { ssrc, reports, ..ReceiverReport::default() })
        };
        let items =
            vec![SourceDescriptionItem { sdes_type: SdesType::SdesCname, text: name.to_owned().into() }];
        let description = SourceDescription { chunks: vec![SourceDescriptionChunk { source: ssrc, items }] };
        rtc_rtcp::packet::marshal(&[report, Box::new(description)]).ok()
    }

    pub fn read(
        &mut self,
        compound: &[u8],
        our_ssrc: u32,
        reception: &Reception,
        cx: &Context,
    ) -> Result<(), Dropped> {
        for (kind, mut packet) in packets(compound) {
            let blocks = match kind {
                SENDER_REPORT => {
                    let report = SenderReport::unmarshal(&mut packet).map_err(|_| Dropped::Malformed)?;
                    if reception.ssrc() == Some(report.ssrc) {
                        self.last_sender_report = Some(((report.ntp_time >> 16) as u32, cx.now));
                    }
                    report.reports
                }
                RECEIVER_REPORT => {
                    ReceiverReport::unmarshal(&mut packet).map_err(|_| Dropped::Malformed)?.reports
                }
                _ => continue,
            };
            for block in blocks.iter().filter(|block| block.ssrc == our_ssrc) {
                self.loss_percent = (f32::from(block.fraction_lost) / 2.56).max(self.loss_percent * 0.8);
                let now = (cx.shared.ntp_time(cx.now) >> 16) as u32;
                let round_trip = now.wrapping_sub(block.last_sender_report).wrapping_sub(block.delay) as i32;
                // Rounding can make a very short trip negative.
                if block.last_sender_report != 0 && (-655..10 << 16).contains(&round_trip) {
                    self.round_trip = Some(Duration::from_secs_f64(f64::from(round_trip.max(0)) / 65_536.0));
                }
            }
        }
        Ok(())
    }
}

/// The packets of a compound one, with their types. Taken one by one, a kind that the library
/// cannot read does not cost us the others.
pub fn packets(mut compound: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let &[_, kind, high, low, ..] = compound else { return None };
        let (packet, rest) =
            compound.split_at_checked(4 * (1 + usize::from(u16::from_be_bytes([high, low]))))?;
        compound = rest;
        Some((kind, packet))
    })
}
