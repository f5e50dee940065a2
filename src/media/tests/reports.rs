use super::*;

fn reporting(interval_ms: u64, is_muxed: bool) -> Rig {
    let mut rig = Rig::new(settings(LISTENER, Codec::Pcmu));
    let mut speaker = settings(SPEAKER, Codec::Pcmu);
    speaker.report_interval = Some(Duration::from_millis(interval_ms));
    rtp_of(&mut speaker).rtcp_port.take_if(|_| is_muxed);
    rig.set(SPEAKER, speaker);
    rig
}

fn reports(rig: &Rig) -> Vec<Sent> {
    rig.out.sent.iter().filter(|sent| Protocol::of(&sent.bytes) == Some(Protocol::Rtcp)).cloned().collect()
}

fn receiver_report(last_sender_report: &[u8], fraction_lost: u8) -> Vec<u8> {
    [
        &[0x81, 201, 0, 7, 0, 0, 0, 1][..],
        &1001u32.to_be_bytes(),
        &[fraction_lost],
        &[0; 11],
        last_sender_report,
        &[0; 4],
    ]
    .concat()
}

fn close(rig: &mut Rig) -> Quality {
    rig.command(Command::Close(SPEAKER.endpoint));
    let Some(Event::Closed(_, quality)) = rig.out.events.pop() else { panic!() };
    *quality
}

#[test]
fn reports_keep_their_interval_and_their_port() {
    for (interval, is_muxed) in [(5000, false), (1500, true)] {
        let mut rig = reporting(interval, is_muxed);
        rig.wait(60_000);
        let (sent, offset) = (reports(&rig), u16::from(!is_muxed));
        assert!(
            sent.len() > 5
                && sent
                    .windows(2)
                    .all(|pair| (interval / 2..=interval * 3 / 2 + 1)
                        .contains(&(pair[1].at_ms - pair[0].at_ms)))
        );
        assert!(
            sent.iter().all(|report| report.socket == Socket::Port(20_002 + offset)
                && report.to == address(21_002 + offset))
        );
    }
}

#[test]
fn loss_jitter_and_round_trip_are_measured_and_rtcp_is_not_relayed() {
    let mut rig = reporting(5000, false);
    for index in 0..500 {
        let packet = rig.packet(0, &[1; 160], 160);
        if index % 10 != 5 {
            rig.hear(&packet);
        }
        rig.deliver(Socket::Port(port_of(LISTENER)), address(21_004), &packet);
        rig.wait([10, 30][index % 2]);
    }
    let report = reports(&rig).pop().unwrap();
    assert_eq!((report.bytes[1], report.bytes[32] / 4), (200, 25 / 4), "a sender report, with a tenth lost");
    let round_trip = rig.out.now_ms - report.at_ms;
    rig.deliver(Socket::Port(20_003), address(21_003), &receiver_report(&report.bytes[10..14], 0));
    let quality = close(&mut rig);
    assert_eq!(
        (quality.packets_received, quality.packets_lost, quality.round_trip_ms.map(|ms| ms.round() as u64)),
        (450, 50, Some(round_trip))
    );
    assert!(
        (8.0..=10.0).contains(&quality.jitter_ms)
            && quality.mos() < 3.6
            && Quality { packets_received: 1, ..Quality::default() }.mos() > 4.3
    );
    assert!(reports(&rig).iter().all(|sent| sent.to == address(21_003)));
}

#[test]
fn a_dead_path_ends_a_call_but_mute_and_hold_do_not() {
    let is_lost = |rig: &Rig| rig.out.events.contains(&Event::Lost(SPEAKER.endpoint, Loss::Timeout));
    let mut mute_without_rtcp = reporting(5000, true);
    mute_without_rtcp.speak(1, 5);
    mute_without_rtcp.wait(600_000);
    assert!(!is_lost(&mute_without_rtcp));

    let mut rig = reporting(5000, true);
    for _ in 0..30 {
        rig.hear(&receiver_report(&[0; 4], 0));
        rig.wait(5000);
    }
    rig.set(SPEAKER, PeerSettings { direction: Direction::SENDONLY, ..settings(SPEAKER, Codec::Pcmu) });
    rig.wait(600_000);
    rig.set(SPEAKER, settings(SPEAKER, Codec::Pcmu));
    rig.wait(59_999);
    assert!(!is_lost(&rig));
    rig.wait(1);
    assert!(is_lost(&rig));
}
