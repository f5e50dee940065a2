//! Says in plain words what is likely to be wrong with a call.

use super::ledger::{LegRecord, Record};
use crate::media::Stage;

const NOTABLE_LOSS: f64 = 0.03;

pub fn diagnose(record: &Record) -> Vec<String> {
    let reason = record.reason.as_deref().unwrap_or_default();
    let ending = match (record.cause.as_deref().unwrap_or_default(), record.status) {
        ("no_ack", _) => Some("No ACK came for our 200. The caller cannot reach the address in our Contact: check media.advertise and the firewall.".into()),
        ("bad_media", _) | (_, Some(488 | 606)) => Some(format!("No common codec or media security ({reason:?}): compare the descriptions with the codec lists and `srtp`.")),
        ("no_response" | "unreachable", _) => Some("The other side did not respond: check its address, DNS and the firewall.".into()),
        ("not_found", _) => Some(format!("No user is called {:?}, and no route that is open to {} matches it.", record.to, record.caller)),
        ("not_logged_in", _) => Some("The user has no browser logged in and no phone registered.".into()),
        ("media_timeout", _) => Some("One side stopped sending even RTCP and ICE checks, so its path was taken for dead.".into()),
        _ => None,
    };
    let media = record
        .legs
        .iter()
        .filter(|leg| record.answered.is_some() && leg.is_answered)
        .filter_map(diagnose_leg);
    ending.into_iter().chain(media).collect()
}

fn diagnose_leg(leg: &LegRecord) -> Option<String> {
    let (party, quality) = (&leg.party, &leg.quality);
    let address = quality
        .remote_address
        .map_or_else(|| "an address that we may send to".into(), |address| address.to_string());
    Some(match (quality.stage, quality.stray_source) {
        (Stage::Ice, _) => format!(
            "ICE was never checked: no packet from {party} reached media.webrtc_port. Check the firewall and media.advertise."
        ),
        (Stage::Dtls, _) => format!(
            "DTLS did not finish with {party} at {address}, though ICE did. Something drops large packets, or the fingerprint is wrong."
        ),
        (_, Some(source)) if quality.packets_received == 0 => {
            format!(
                "No RTP from {address} ({party}), but some came from {source}, which its SDP does not name. If that is its NAT, set media.latch = \"any\"."
            )
        }
        _ if quality.packets_received == 0 => format!(
            "No RTP from {address} ({party}). It is mute or on hold, or a firewall blocks media.rtp_ports, or media.advertise is wrong."
        ),
        _ if quality.loss_ratio() > NOTABLE_LOSS => format!(
            "{:.0}% of the packets from {party} at {address} were lost.",
            100.0 * quality.loss_ratio()
        ),
        _ => return None,
    })
}
