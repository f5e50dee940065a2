use std::collections::HashMap;

use rand::RngExt;

use super::*;

const NACK: Feedback = Feedback { nack: true, pli: false, fir: false };

/// Two peers with video on their one port. The listener has another payload type, and takes retransmissions.
fn rig(speaker: Feedback) -> Rig {
    let with_video = |peer, send, feedback| {
        let mut settings = settings(peer, Codec::Pcmu);
        rtp_of(&mut settings).rtcp_port = None;
        settings.video =
            Some(VideoSettings { direction: Direction::SENDRECV, send, receive: vec![send], feedback });
        settings
    };
    let mut rig = Rig::new(with_video(LISTENER, (120, Some(121)), NACK));
    rig.set(SPEAKER, with_video(SPEAKER, (99, None), speaker));
    rig
}

fn show(rig: &mut Rig, frames: std::ops::Range<u8>) {
    for frame in frames {
        let packet = rig.packet(99, &[frame], 9000);
        rig.hear(&packet);
        rig.wait(100);
    }
}

fn feed_back(rig: &mut Rig, kind: u8, format: u8, entries: &[u8]) {
    let header = [0x80 | format, kind, 0, 2 + entries.len() as u8 / 4, 0, 0, 0, 9];
    let packet = [&header, &rig.heard()[0].header().ssrc.to_be_bytes()[..], entries].concat();
    rig.deliver(Socket::Port(port_of(LISTENER)), address(port_of(LISTENER) + 1000), &packet);
}

/// The type and format of each feedback packet that the speaker has got.
fn requests(rig: &Rig) -> Vec<(u8, u8)> {
    let sent = rig.out.sent.iter().filter(|sent| sent.socket == Socket::Port(port_of(SPEAKER)));
    let all = sent.flat_map(|sent| rtcp::packets(&sent.bytes).map(|(kind, packet)| (kind, packet[0] & 31)));
    all.filter(|(kind, _)| matches!(kind, 205 | 206)).collect()
}

#[test]
fn a_nack_is_answered_here_by_retransmission() {
    let mut rig = rig(Feedback::default());
    show(&mut rig, 0..5);
    assert_one_stream(&rig.heard(), 90_000, 1);
    let [high, low] = rig.heard()[1].header().sequence.to_be_bytes();
    feed_back(&mut rig, 205, 1, &[high, low, 0, 0b10]);
    let heard = rig.heard();
    let resent: Vec<_> =
        heard[5..].iter().map(|sent| (sent.header().payload_type, sent.payload()[2])).collect();
    assert_eq!(resent, [(121, 1), (121, 3)]);
    assert_eq!(heard[5].payload()[..2], [high, low]);
    assert_eq!(requests(&rig), []);
}

#[test]
fn a_request_for_a_key_frame_takes_the_form_that_the_source_understands() {
    for (pli, fir, expected) in
        [(true, true, Some((206, 1))), (false, true, Some((206, 4))), (false, false, None)]
    {
        let mut rig = rig(Feedback { nack: false, pli, fir });
        show(&mut rig, 0..10);
        rig.out.events.clear();
        rig.out.sent.retain(|sent| sent.socket == Socket::Port(port_of(LISTENER)));
        // A burst of requests is one request.
        (0..3).for_each(|_| feed_back(&mut rig, 206, 1, &[]));
        assert_eq!(requests(&rig), Vec::from_iter(expected));
        let by_signalling =
            rig.out.events.iter().filter(|event| matches!(event, Event::KeyFrameWanted(SPEAKER)));
        assert_eq!(by_signalling.count(), usize::from(expected.is_none()));
    }
}

#[test]
fn a_gap_is_asked_of_the_source_and_filled_in_its_place() {
    let mut rig = rig(NACK);
    show(&mut rig, 0..2);
    let late = rig.packet(99, &[2], 9000);
    show(&mut rig, 3..4);
    assert_eq!(requests(&rig), [(205, 1)]);
    (0..2).for_each(|_| rig.hear(&late));
    let first = rig.heard()[0].header().sequence;
    let order: Vec<_> =
        rig.heard().iter().map(|sent| (sent.header().sequence - first, sent.payload()[0])).collect();
    assert_eq!(order, [(0, 0), (1, 1), (3, 3), (2, 2)]);
}

/// Under SRTP, two payloads with one number would give away the key stream.
#[test]
fn no_source_and_no_nack_gets_two_payloads_sent_under_one_number() {
    for (payload_type, widest) in [(0, 8), (99, 3), (99, 900)] {
        let (mut rig, mut random) = (rig(Feedback::default()), random::seeded(4));
        let mut plain = settings(LISTENER, Codec::Pcmu);
        rtp_of(&mut plain).rtcp_port = None;
        plain.video = Some(VideoSettings {
            direction: Direction::SENDRECV,
            send: (120, None),
            receive: vec![],
            feedback: NACK,
        });
        rig.set(LISTENER, plain);
        let (mut newest, mut highest, mut seen) = (0i32, None, HashMap::new());
        for count in 0..20_000u32 {
            newest += random.random_range(1..=widest);
            let back = [0, 0, 0, random.random_range(0..70), random.random_range(0..1000)]
                [random.random_range(0..5)];
            let number = newest - if payload_type == 0 { back.min(66) } else { back };
            (rig.next.sequence, rig.next.timestamp) = (number as u16, (number * 160) as u32);
            let packet = rig.packet(payload_type, &count.to_be_bytes().repeat(40), 0);
            rig.hear(&packet);
            if payload_type != 0 && !rig.heard().is_empty() {
                feed_back(&mut rig, 205, 1, &[random.random(), random.random(), 255, 255]);
            }
            for sent in rig.heard().iter().filter(|sent| Protocol::of(&sent.bytes) == Some(Protocol::Rtp)) {
                let highest = highest.get_or_insert(i32::from(sent.header().sequence));
                let index = *highest + rtp::sequence_step(*highest as u16, sent.header().sequence);
                *highest = index.max(*highest);
                assert_eq!(*seen.entry(index).or_insert(sent.payload()[..4].to_vec()), sent.payload()[..4]);
            }
            rig.out.sent.clear();
        }
        assert!(seen.len() > 10_000);
    }
}
