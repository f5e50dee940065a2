use rand::RngExt;

use super::*;
use crate::config::Tone;

#[test]
fn leaps_in_the_source_never_reach_the_listener() {
    let leaps: [fn(&mut Header); 5] = [
        |next| next.ssrc += 1,
        |next| next.timestamp = next.timestamp.wrapping_sub(80_000),
        |next| next.timestamp = next.timestamp.wrapping_add(1 << 30),
        |next| next.sequence = next.sequence.wrapping_add(20_000),
        |next| next.sequence = next.sequence.wrapping_sub(1000),
    ];
    for codec in [Codec::Pcmu, Codec::Pcma, Codec::Opus] {
        let mut rig = Rig::new(settings(LISTENER, codec));
        rig.speak(1, 50);
        for leap in leaps {
            leap(&mut rig.next);
            rig.speak(1, 50);
        }
        let heard = rig.heard();
        assert_one_stream(&heard, codec.clock_rate(), 0);
        assert_eq!((heard.len(), heard.iter().filter(|sent| sent.header().marker).count()), (300, 6));
    }
}

#[test]
fn time_runs_on_through_ringback_a_pause_and_a_source_whose_clock_stood_still() {
    let mut rig = Rig::new(settings(LISTENER, Codec::Pcmu));
    rig.command(Command::Feed(LISTENER, Source::Ringback(Tone::US)));
    rig.wait(6500);
    let is_loud: Vec<bool> =
        rig.heard().iter().map(|sent| sent.payload().iter().any(|code| *code != 0xFF)).collect();
    assert_eq!(is_loud.chunk_by(|a, b| a == b).map(<[bool]>::len).collect::<Vec<_>>(), [100, 200, 26]);
    rig.command(Command::Feed(LISTENER, Source::Peer(SPEAKER)));
    rig.speak(1, 10);
    rig.wait(700_000);
    rig.speak(1, 10);
    assert_one_stream(&rig.heard(), 8000, 20);
}

#[test]
fn relaying_keeps_loss_and_order_visible_and_drops_duplicates() {
    let mut rig = Rig::new(settings(LISTENER, Codec::Pcmu));
    let packets: Vec<_> = (0..6).map(|code| rig.packet(0, &[code; 160], 160)).collect();
    for index in [0, 2, 1, 1, 5, 2] {
        rig.hear(&packets[index]);
    }
    let first = rig.heard()[0].header();
    let offsets = |sent: &Sent| {
        (
            sent.payload()[0],
            sent.header().sequence - first.sequence,
            sent.header().timestamp - first.timestamp,
        )
    };
    assert_eq!(
        rig.heard().iter().map(offsets).collect::<Vec<_>>(),
        [(0, 0, 0), (2, 2, 320), (1, 1, 160), (5, 5, 800)]
    );
}

#[test]
fn extensions_and_padding_are_not_passed_on() {
    let mut rig = Rig::new(settings(LISTENER, Codec::Pcmu));
    let mut packet = rig.packet(
        0,
        &[&[9, 9, 9, 9, 0xBE, 0xDE, 0, 1, 1, 2, 3, 4][..], &[7; 160], &[0, 0, 3]].concat(),
        160,
    );
    packet[0] |= 0x31;
    rig.hear(&packet);
    assert_eq!((rig.heard()[0].bytes[0], rig.heard()[0].payload()), (0x80, &[7; 160][..]));
}

#[test]
fn no_packet_panics_the_engine() {
    for codec in [Codec::Pcmu, Codec::Opus, Codec::G722] {
        let (mut rig, mut random) = (Rig::new(settings(LISTENER, codec)), random::seeded(3));
        for _ in 0..5000 {
            let payload: Vec<u8> = (0..random.random_range(0..400)).map(|_| random.random()).collect();
            let mut packet = rig.packet(
                [0, 9, 13, 101, 110, 111, 200, 201][random.random_range(0..8)],
                &payload,
                random.random_range(0..2000),
            );
            if random.random_bool(0.3) {
                packet[random.random_range(0..12)] = random.random();
            }
            rig.hear(&packet);
            rig.deliver(Socket::Shared, address(1), &payload);
            rig.wait(random.random_range(0..30));
        }
        assert!(
            !rig.heard().is_empty() && !rig.out.events.iter().any(|event| matches!(event, Event::Lost(..)))
        );
    }
}
