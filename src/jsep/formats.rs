//! Payload formats: their names in SDP, and their numbers.

use crate::config::Codec;
use crate::media::{Format, Payload};
use crate::sdp::{Media, Section};

/// Each payload with its `rtpmap` text and the number it has unless a peer has chosen one.
const KNOWN: [(Payload, &str, u8); 8] = [
    (Payload::Audio(Codec::Pcmu), "PCMU/8000", 0),
    (Payload::Audio(Codec::Pcma), "PCMA/8000", 8),
    (Payload::Audio(Codec::G722), "G722/8000", 9),
    (Payload::ComfortNoise, "CN/8000", 13),
    (Payload::Audio(Codec::Opus), "opus/48000/2", 111),
    (Payload::Events(8_000), "telephone-event/8000", 101),
    (Payload::Events(16_000), "telephone-event/16000", 102),
    (Payload::Events(48_000), "telephone-event/48000", 110),
];
const DYNAMIC: std::ops::RangeInclusive<u8> = 96..=127;

/// The formats that need no `rtpmap` (RFC 3551 6).
pub fn static_formats() -> impl Iterator<Item = Format> {
    let fixed = KNOWN.iter().filter(|(.., number)| !DYNAMIC.contains(number));
    fixed.map(|&(payload, _, number)| Format { number, payload })
}

/// The formats of a media line that the gateway knows, in the peer's order.
pub fn read(media: &Media) -> Vec<Format> {
    let known = |text: &String| {
        // 64 to 95 would be taken for RTCP (RFC 5761 4).
        let number = text.parse().ok().filter(|number| matches!(number, 0..64 | 96..128))?;
        match media.section.for_format("rtpmap", text).next() {
            Some(rtpmap) => Some(Format { number, payload: payload_named(rtpmap)? }),
            None => static_formats().find(|format| format.number == number),
        }
    };
    media.formats.iter().take(128).filter_map(known).collect()
}

fn payload_named(rtpmap: &str) -> Option<Payload> {
    let mut fields = rtpmap.split('/').map(str::trim);
    let (name, rate) = (fields.next()?, fields.next().unwrap_or("8000"));
    // Some phones give G.722 its sample rate, not its clock rate.
    let rate = if name.eq_ignore_ascii_case("G722") { "8000" } else { rate };
    let is_named = |text: &str| {
        text.split('/').zip([name, rate]).all(|(known, given)| known.eq_ignore_ascii_case(given))
    };
    KNOWN.iter().find(|(_, text, _)| is_named(text)).map(|(payload, ..)| *payload)
}

pub fn write(formats: &[Format], section: &mut Section) {
    for Format { number, payload } in formats {
        let Some((_, text, _)) = KNOWN.iter().find(|(known, ..)| known == payload) else { continue };
        section.add("rtpmap", format!("{number} {text}"));
        match payload {
            Payload::Audio(Codec::Opus) => {
                section.add("fmtp", format!("{number} minptime=10;useinbandfec=1"))
            }
            Payload::Events(_) => section.add("fmtp", format!("{number} 0-15")),
            _ => {}
        }
    }
}

pub fn codecs(formats: &[Format]) -> impl Iterator<Item = Codec> {
    formats
        .iter()
        .filter_map(|format| if let Payload::Audio(codec) = format.payload { Some(codec) } else { None })
}

pub fn find(formats: &[Format], payload: Payload) -> Option<Format> {
    formats.iter().copied().find(|format| format.payload == payload)
}

/// The events that go with `codec`: at its clock rate if they are there, else at any.
pub fn events_for(formats: &[Format], codec: Codec) -> Option<Format> {
    let any = || formats.iter().copied().find(|format| matches!(format.payload, Payload::Events(_)));
    find(formats, Payload::Events(codec.clock_rate())).or_else(any)
}

/// The formats of an offer. A number never changes its meaning within a session (RFC 3264 8.3.2),
/// so those in `established` are kept and those in `taken` avoided.
pub fn for_offer(codecs: &[Codec], established: &[Format], taken: &[u8]) -> Vec<Format> {
    let rates =
        [48_000, 8_000].into_iter().filter(|rate| codecs.iter().any(|codec| codec.clock_rate() == *rate));
    // Peers that read only the first telephone-event expect the one at 8 kHz.
    let payloads = codecs.iter().copied().map(Payload::Audio).chain(rates.rev().map(Payload::Events));
    let mut formats: Vec<Format> = Vec::new();
    for payload in payloads {
        let is_free = |number: &u8| {
            !taken.contains(number) && established.iter().chain(&formats).all(|f| f.number != *number)
        };
        let usual = KNOWN.iter().filter(|(known, ..)| *known == payload).map(|(.., number)| *number);
        let kept = find(established, payload).filter(|kept| formats.iter().all(|f| f.number != kept.number));
        let number = kept.map(|format| format.number).or_else(|| usual.chain(DYNAMIC).find(is_free));
        formats.extend(number.map(|number| Format { number, payload }));
    }
    formats
}
