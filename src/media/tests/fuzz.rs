//! The fuzz target of the media input path.

use super::secure::with_browser;
use super::*;

/// The first byte picks the listener's codec. Then each packet has a byte for its way in and the
/// wait after it, a byte for its length, and its contents.
pub fn media(bytes: &[u8]) {
    let Some((first, mut rest)) = bytes.split_first() else { return };
    let mut listener =
        settings(LISTENER, [Codec::Pcmu, Codec::Opus, Codec::G722, Codec::Pcma][usize::from(first % 4)]);
    (listener.send.ptime, listener.send.is_paced, listener.send.fills_silence) =
        (Some(u32::from(first >> 2)), true, first & 4 != 0);
    listener.report_interval = Some(Duration::from_millis(100));
    let (mut plain, mut secure) = (Rig::new(listener), with_browser(&IDENTITY, first & 8 != 0));
    let mut keyed = settings(SPEAKER, Codec::Pcmu);
    let key = SdesKey::generate(
        1,
        [SdesSuite::AesCm128Sha1_32, SdesSuite::AesGcm128][usize::from(first % 2)],
        &mut random::seeded(1),
    );
    rtp_of(&mut keyed).keys = Some(SdesKeys { local: key.clone(), remote: key }.into());
    secure.set(SPEAKER, keyed);
    while let [way, length, tail @ ..] = rest {
        let packet;
        (packet, rest) = tail.split_at(tail.len().min(usize::from(*length)));
        match way % 8 {
            0..3 => plain.hear(packet),
            3 => plain.deliver(Socket::Port(port_of(SPEAKER) + 1), address(port_of(SPEAKER) + 1001), packet),
            4 => secure.hear(packet),
            5 => secure.deliver(Socket::Port(port_of(SPEAKER) + 1), address(port_of(SPEAKER) + 1001), packet),
            _ => secure.deliver(Socket::Shared, address(1), packet),
        }
        [&mut plain, &mut secure].into_iter().for_each(|rig| rig.wait(u64::from(way >> 3) * 4));
    }
    assert!(
        !plain
            .out
            .events
            .iter()
            .chain(&secure.out.events)
            .any(|event| matches!(event, Event::Lost(_, Loss::Fault)))
    );
}
