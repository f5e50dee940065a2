use super::*;

const NAMED: u16 = 21_002;

/// Sends one packet from `from`, a new stream unless `goes_on`; returns whether it was heard.
fn is_heard(rig: &mut Rig, from: SocketAddr, goes_on: bool) -> bool {
    rig.next.ssrc += u32::from(!goes_on);
    let (before, packet) = (rig.heard().len(), rig.packet(0, &[1; 160], 160));
    rig.deliver(Socket::Port(port_of(SPEAKER)), from, &packet);
    rig.heard().len() > before
}

fn destination(rig: &mut Rig) -> SocketAddr {
    let packet = rig.packet(0, &[1; 160], 160);
    rig.deliver(Socket::Port(port_of(LISTENER)), address(port_of(LISTENER) + 1000), &packet);
    rig.out.sent.last().unwrap().to
}

fn behind_nat(revision: u64) -> PeerSettings {
    let mut settings = settings(SPEAKER, Codec::Pcmu);
    (rtp_of(&mut settings).address, rtp_of(&mut settings).revision) =
        (Some("192.168.1.5:4000".parse().unwrap()), revision);
    settings
}

#[test]
fn only_a_plausible_source_latches_and_nobody_takes_the_latch_away() {
    let mut rig = Rig::new(settings(LISTENER, Codec::Pcmu));
    rig.set(SPEAKER, behind_nat(0));
    assert!(!is_heard(&mut rig, "203.0.113.66:4000".parse().unwrap(), false));
    assert!(is_heard(&mut rig, address(5000), false));
    rig.wait(10_000);
    assert!(!is_heard(&mut rig, address(5002), false));
    assert_eq!(destination(&mut rig), address(5000));
}

#[test]
fn the_latch_follows_a_nat_that_rebinds_and_reopens_on_renegotiation() {
    let mut rig = Rig::new(settings(LISTENER, Codec::Pcmu));
    rig.set(SPEAKER, behind_nat(0));
    assert!(is_heard(&mut rig, address(5000), false) && !is_heard(&mut rig, address(5002), true));
    rig.wait(400);
    assert!(is_heard(&mut rig, address(5002), true));
    rig.set(SPEAKER, behind_nat(1));
    rig.wait(400);
    assert!(is_heard(&mut rig, address(5004), false));
    assert_eq!(destination(&mut rig), address(5004));
}

#[test]
fn the_named_address_displaces_whoever_came_first() {
    let mut rig = Rig::new(settings(LISTENER, Codec::Pcmu));
    assert!(!is_heard(&mut rig, address(5000), false));
    rig.wait(400);
    assert!(
        is_heard(&mut rig, address(5000), false)
            && is_heard(&mut rig, address(NAMED), false)
            && !is_heard(&mut rig, address(5000), false)
    );
    assert_eq!(destination(&mut rig), address(NAMED));
}

#[test]
fn a_former_source_that_keeps_sending_is_not_latched_again() {
    let mut rig = Rig::new(settings(LISTENER, Codec::Pcmu));
    assert!(is_heard(&mut rig, address(NAMED), false));
    let mut moved = settings(SPEAKER, Codec::Pcmu);
    rtp_of(&mut moved).address = Some(address(5000));
    rig.set(SPEAKER, moved);
    rig.wait(1000);
    assert!(!is_heard(&mut rig, address(NAMED), true));
    assert_eq!(destination(&mut rig), address(5000));
}

#[test]
fn a_winner_behind_nat_gets_audio_though_a_silent_loser_had_its_packets() {
    let mut rig = Rig::new(settings(LISTENER, Codec::Pcmu));
    rig.wait(400);
    assert!(is_heard(&mut rig, address(5000), false));
    let winner = PeerId { fork: 1, ..SPEAKER };
    rig.set(winner, behind_nat(0));
    rig.command(Command::RemovePeer(SPEAKER));
    rig.command(Command::Feed(winner, Source::Peer(LISTENER)));
    rig.command(Command::Feed(LISTENER, Source::Peer(winner)));
    assert!(!is_heard(&mut rig, address(NAMED), false) && is_heard(&mut rig, address(5000), false));
    assert_eq!(destination(&mut rig), address(5000));
}
