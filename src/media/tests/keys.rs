use super::*;

/// Presses a key for `milliseconds`, with the three end packets unless they are `lost`.
fn press(
    rig: &mut Rig,
    (payload_type, per_ms): (u8, u32),
    event: u8,
    milliseconds: u32,
    are_ends_lost: bool,
) {
    let ends = std::iter::repeat_n((milliseconds, 0x80), if are_ends_lost { 0 } else { 3 });
    for (elapsed, end) in (20..milliseconds).step_by(20).map(|elapsed| (elapsed, 0)).chain(ends) {
        let [high, low] = ((elapsed * per_ms) as u16).to_be_bytes();
        let packet = rig.packet(payload_type, &[event, end | 10, high, low], 0);
        rig.hear(&packet);
        rig.wait(20);
    }
    rig.next.timestamp = rig.next.timestamp.wrapping_add((milliseconds + 40) * 8);
}

/// Each key's event and duration, from its end packets.
fn keys_heard(rig: &Rig) -> Vec<(u8, u16)> {
    let heard = rig.heard();
    let ends: Vec<_> = heard
        .iter()
        .filter(|sent| sent.header().payload_type == 96 && sent.payload()[1] & 0x80 != 0)
        .collect();
    let presses = ends.chunk_by(|a, b| a.header().timestamp == b.header().timestamp);
    presses
        .inspect(|copies| assert_eq!(copies.len(), 3))
        .map(|copies| copies[0].payload())
        .map(|end| (end[0], u16::from_be_bytes([end[2], end[3]])))
        .collect()
}

#[test]
fn each_key_arrives_once_with_its_duration_at_any_pair_of_rates() {
    for (codec, event_rate) in [(Codec::Pcmu, 8000), (Codec::Opus, 48_000), (Codec::Opus, 8000)] {
        for source in [(101, 8), (110, 48)] {
            let mut listener = settings(LISTENER, codec);
            listener.send.events = Some((96, event_rate));
            let mut rig = Rig::new(listener);
            rig.speak(1, 5);
            // No audio follows the last key.
            [(1, 100), (1, 60), (11, 240)]
                .into_iter()
                .for_each(|(event, milliseconds)| press(&mut rig, source, event, milliseconds, false));
            rig.wait(1000);
            let per_ms = event_rate as u16 / 1000;
            assert_eq!(keys_heard(&rig), [(1, 100 * per_ms), (1, 60 * per_ms), (11, 240 * per_ms)]);
            rig.speak(1, 5);
            let sequences: Vec<u16> = rig.heard().iter().map(|sent| sent.header().sequence).collect();
            assert!(sequences.windows(2).all(|pair| pair[1] == pair[0] + 1));
        }
    }
}

#[test]
fn a_key_whose_end_is_lost_still_ends() {
    let mut listener = settings(LISTENER, Codec::Pcmu);
    listener.send.events = None;
    let mut rig = Rig::new(listener);
    press(&mut rig, (101, 8), 4, 100, true);
    press(&mut rig, (101, 8), 5, 100, true);
    rig.wait(1000);
    assert_eq!(rig.out.events, ['4', '5'].map(|symbol| Event::Key(SPEAKER, Key::new(symbol, 80).unwrap())));
}

#[test]
fn signalled_keys_play_in_turn_and_a_long_one_is_cut_into_segments() {
    let mut listener = settings(LISTENER, Codec::Opus);
    listener.send.events = Some((96, 48_000));
    let mut rig = Rig::new(listener);
    for (symbol, milliseconds) in [('7', 100), ('#', 2000)] {
        rig.command(Command::Press(LISTENER.endpoint, Key::new(symbol, milliseconds).unwrap()));
    }
    rig.speak(1, 150);
    assert_eq!(keys_heard(&rig), [(7, 4800), (11, (96_000 - 65_535) as u16)]);
}
