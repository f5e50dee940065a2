use std::f64::consts::TAU;

use rand::RngExt;

use super::*;
use crate::media::audio::Frame;
use crate::media::audio::codec::{Decoder, Encoder, MAX_PAYLOAD};

const CODECS: [Codec; 4] = [Codec::Pcmu, Codec::Pcma, Codec::G722, Codec::Opus];
/// It does not repeat from one packet to the next, so a packet out of place shows.
const HERTZ: f64 = 430.0;
const PEAK: f64 = 8000.0;

fn rate_of(codec: Codec) -> u32 {
    if matches!(codec, Codec::Pcmu | Codec::Pcma) { 8000 } else { 16_000 }
}

/// The tone as packets of these lengths, each with the time at which it is spoken.
fn packets(rig: &mut Rig, codec: Codec, lengths_ms: impl Iterator<Item = u32>) -> Vec<(u64, Vec<u8>)> {
    let (rate, mut at_ms) = (rate_of(codec), 0);
    let mut encoder =
        Encoder::new(codec, rate, OpusLimits { takes_fec: true, ..OpusLimits::default() }, 5).unwrap();
    encoder.expect_loss(10);
    let packet = |length_ms: u32| {
        let indices = at_ms * rate / 1000..(at_ms + length_ms) * rate / 1000;
        let samples: Vec<i16> = indices
            .map(|index| (PEAK * (TAU * HERTZ * f64::from(index) / f64::from(rate)).sin()) as i16)
            .collect();
        at_ms += length_ms;
        (
            u64::from(at_ms),
            rig.packet(
                payload_type(codec),
                encoder.encode(&samples, &mut [0; MAX_PAYLOAD]).unwrap(),
                length_ms * codec.clock_rate() / 1000,
            ),
        )
    };
    lengths_ms.map(packet).collect()
}

fn play(rig: &mut Rig, mut packets: Vec<(u64, Vec<u8>)>) {
    packets.sort_by_key(|(at_ms, _)| *at_ms);
    for (at_ms, packet) in packets {
        rig.wait(at_ms - rig.out.now_ms);
        rig.hear(&packet);
    }
    rig.wait(300);
}

fn decode(sent: &[Sent], codec: Codec) -> Vec<i16> {
    let mut decoder = Decoder::new(codec, rate_of(codec)).unwrap();
    let decode = |sent: &Sent| {
        let frame = Frame::new(sent.header(), codec, sent.payload()).unwrap();
        let mut samples = vec![0; (frame.milliseconds() * rate_of(codec) / 1000) as usize];
        decoder.decode(0, frame.payload, &mut samples);
        samples
    };
    sent.iter().flat_map(decode).collect()
}

fn level(samples: &[i16]) -> f64 {
    (2.0 * samples.iter().map(|sample| f64::from(*sample).powi(2)).sum::<f64>() / samples.len() as f64).sqrt()
        / PEAK
}

/// The share of the power that is one unbroken tone, after the codecs have settled.
fn purity(samples: &[i16], codec: Codec) -> f64 {
    let samples = &samples[rate_of(codec) as usize / 5..];
    let project = |wave: fn(f64) -> f64| {
        (0..)
            .zip(samples)
            .map(|(index, sample)| {
                f64::from(*sample) * wave(TAU * HERTZ * f64::from(index) / f64::from(rate_of(codec)))
            })
            .sum::<f64>()
    };
    (2.0 * project(f64::sin).hypot(project(f64::cos)) / samples.len() as f64 / PEAK / level(samples)).powi(2)
}

#[track_caller]
fn assert_tone(rig: &Rig, codec: Codec, least_purity: f64) {
    let samples = decode(&rig.heard(), codec);
    let (level, purity) = (level(&samples), purity(&samples, codec));
    assert!(
        (0.85..1.1).contains(&level) && purity > least_purity,
        "{codec}: level {level:.2}, purity {purity:.3}"
    );
}

fn phone(codec: Codec, ptime: u32) -> PeerSettings {
    let mut settings = settings(LISTENER, codec);
    (settings.send.ptime, settings.send.is_paced) = (Some(ptime), true);
    settings
}

#[test]
fn every_codec_becomes_every_other_and_packets_in_order_do_not_wait() {
    for (from, to) in CODECS.into_iter().flat_map(|from| CODECS.map(|to| (from, to))) {
        let mut rig = Rig::new(phone(to, 20));
        let spoken = packets(&mut rig, from, std::iter::repeat_n(20, 100));
        play(&mut rig, spoken.clone());
        assert_tone(&rig, to, 0.98);
        assert!(
            rig.heard().iter().map(|sent| sent.at_ms).eq(spoken.iter().map(|(at_ms, _)| *at_ms)),
            "{from} to {to}"
        );
    }
}

#[test]
fn any_packet_time_comes_in_and_the_listeners_goes_out_steadily() {
    for (from, to, ptime) in [
        (Codec::Pcmu, Codec::Pcmu, 20),
        (Codec::Pcma, Codec::Opus, 20),
        (Codec::Opus, Codec::Pcmu, 30),
        (Codec::G722, Codec::G722, 10),
    ] {
        let mut rig = Rig::new(phone(to, ptime));
        let odd = if from == Codec::Opus { 40 } else { 30 };
        let spoken =
            packets(&mut rig, from, [60, 10, odd, 20, 40].into_iter().flat_map(|length| [length; 24]));
        play(&mut rig, spoken);
        assert_tone(&rig, to, 0.95);
        for pair in rig.heard().windows(2) {
            assert_eq!(
                pair[1].header().timestamp - pair[0].header().timestamp,
                ptime * to.clock_rate() / 1000
            );
            assert!(pair[1].at_ms - pair[0].at_ms >= u64::from(ptime) * 8 / 10, "a burst");
        }
    }
}

#[test]
fn loss_is_concealed_in_both_directions() {
    for (from, to) in [(Codec::Opus, Codec::Pcmu), (Codec::Pcmu, Codec::Opus)] {
        let (mut rig, mut random) = (Rig::new(phone(to, 20)), random::seeded(1));
        let mut spoken = packets(&mut rig, from, std::iter::repeat_n(20, 500));
        spoken.retain(|(at_ms, _)| *at_ms % 9980 == 20 || !random.random_bool(0.1));
        play(&mut rig, spoken);
        assert_eq!(rig.heard().len(), 500);
        // SILK takes a steady tone for background and lets it fade over a loss, so only silence counts there.
        let audible_below = if from == Codec::Opus { 0.05 } else { 0.4 };
        let holes = decode(&rig.heard(), to)
            .chunks(rate_of(to) as usize / 50)
            .filter(|block| level(block) < audible_below)
            .count();
        assert!(holes < 5, "{holes} of about 50 gaps are audible from {from}");
    }
}

#[test]
fn jitter_reordering_and_duplicates_are_undone() {
    let (mut rig, mut random) = (Rig::new(phone(Codec::Pcmu, 20)), random::seeded(2));
    let spoken = packets(&mut rig, Codec::Opus, std::iter::repeat_n(20, 500));
    let copies = spoken.iter().flat_map(|packet| [packet; 2]).cloned();
    let jittered = copies
        .map(|(at_ms, packet)| (at_ms + if at_ms == 20 { 0 } else { random.random_range(0..60) }, packet))
        .collect();
    play(&mut rig, jittered);
    assert_eq!(rig.heard().len(), 500);
    assert_tone(&rig, Codec::Pcmu, 0.98);
    let late_gaps = rig.heard().windows(2).filter(|pair| pair[1].at_ms - pair[0].at_ms > 40).count();
    assert!(late_gaps < 10, "{late_gaps} uneven gaps");
}

#[test]
fn a_drifting_clock_builds_up_no_delay() {
    for thousandths in [990, 1010] {
        let mut rig = Rig::new(phone(Codec::Pcma, 20));
        let spoken: Vec<_> = packets(&mut rig, Codec::Pcmu, std::iter::repeat_n(20, 3000))
            .into_iter()
            .map(|(at_ms, packet)| (at_ms * thousandths / 1000, packet))
            .collect();
        play(&mut rig, spoken.clone());
        assert_eq!((rig.heard().len(), rig.heard()[2999].at_ms), (3000, spoken[2999].0));
    }
}

#[test]
fn comfort_noise_and_dtx_become_a_steady_quiet_stream() {
    for (from, marker, levels) in
        [(Codec::Pcmu, (13, &[50u8][..]), 0.01..0.03), (Codec::Opus, (111, &[0x48][..]), 0.0..0.3)]
    {
        let mut rig = Rig::new(phone(Codec::Pcma, 20));
        let mut spoken = packets(&mut rig, from, std::iter::repeat_n(20, 10));
        spoken.push((220, rig.packet(marker.0, marker.1, 2 * from.clock_rate())));
        spoken.extend(
            packets(&mut rig, from, std::iter::repeat_n(20, 10))
                .into_iter()
                .map(|(at_ms, packet)| (at_ms + 2200, packet)),
        );
        play(&mut rig, spoken);
        let heard = rig.heard();
        assert_one_stream(&heard, 8000, 20);
        assert!((119..=121).contains(&heard.len()), "{} packets", heard.len());
        let pause = level(&decode(&heard[60..100], Codec::Pcma));
        assert!(levels.contains(&pause), "{from}: {pause}");
    }
}

#[test]
fn a_carrier_that_needs_it_gets_silence_while_the_source_sends_nothing() {
    let mut listener = phone(Codec::Pcmu, 20);
    listener.send.fills_silence = true;
    let mut rig = Rig::new(listener);
    for _ in 0..2 {
        rig.wait(1000);
        rig.speak(1, 50);
    }
    let heard = rig.heard();
    assert_one_stream(&heard, 8000, 20);
    assert_eq!(heard.iter().filter(|sent| sent.payload() == [1; 160]).count(), 100);
    assert!(heard.iter().filter(|sent| sent.payload() == [0xFF; 160]).count() > 85);
}

#[test]
fn a_bitrate_limit_holds_for_transcoded_and_for_relayed_opus() {
    for from in [Codec::Pcmu, Codec::Opus] {
        let mut listener = settings(LISTENER, Codec::Opus);
        listener.send.opus.max_bitrate = Some(12_000);
        let mut rig = Rig::new(listener);
        let spoken = packets(&mut rig, from, std::iter::repeat_n(20, 100));
        play(&mut rig, spoken);
        assert!(rig.heard().len() == 100 && rig.heard()[50..].iter().all(|sent| sent.payload().len() <= 30));
    }
}
