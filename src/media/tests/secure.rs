use rand::RngExt;
use rtc_stun::attributes::{ATTR_USE_CANDIDATE, ATTR_USERNAME};
use rtc_stun::integrity::MessageIntegrity;
use rtc_stun::message::{BINDING_REQUEST, Message, Setter};

use super::*;
use crate::media::transport::dtls::{Handshake, Progress};
use crate::media::transport::srtp::MasterKey;

fn ice() -> IceCredentials {
    IceCredentials::generate(&mut random::seeded(5))
}

fn check(rig: &mut Rig, from: SocketAddr, ice: &IceCredentials, nominates: bool) -> bool {
    let mut message = Message::new();
    message.build(&[Box::new(BINDING_REQUEST)]).unwrap();
    message.add(ATTR_USERNAME, format!("{}:peer", ice.ufrag).as_bytes());
    if nominates {
        message.add(ATTR_USE_CANDIDATE, &[]);
    }
    MessageIntegrity::new_short_term_integrity_with_provider(ice.password.clone(), rig.identity.crypto())
        .add_to(&mut message)
        .unwrap();
    rig.deliver(Socket::Shared, from, &message.raw);
    rig.out.sent.extract_if(.., |sent| sent.to == from && sent.bytes[..2] == [1, 1]).count() == 1
}

fn browser_settings(ice: IceCredentials, certificate: &Identity, is_dtls_client: bool) -> PeerSettings {
    let transport = PeerTransport::WebRtc {
        local_ice: ice,
        fingerprints: vec![certificate.fingerprint()],
        is_dtls_client,
    };
    PeerSettings { transport, ..settings(LISTENER, Codec::Pcmu) }
}

pub(super) fn with_browser(named: &Identity, is_dtls_client: bool) -> Rig {
    let mut rig = Rig::empty();
    rig.open(
        SPEAKER,
        LocalTransport::Rtp { port: port_of(SPEAKER) },
        settings(SPEAKER, Codec::Pcmu),
        LISTENER,
    );
    rig.open(
        LISTENER,
        LocalTransport::WebRtc(ice()),
        browser_settings(ice(), named, is_dtls_client),
        SPEAKER,
    );
    // Chromium starts DTLS before it nominates.
    assert!(check(&mut rig, address(1), &ice(), false));
    rig
}

/// Returns the browser's sending and receiving keys, once both ends have theirs.
fn shake_hands(
    rig: &mut Rig,
    browser: &Identity,
    is_browser_client: bool,
    loss: f64,
    seed: u64,
) -> Option<(MasterKey, MasterKey)> {
    let mut handshake =
        Handshake::start(rig.now(), browser, vec![rig.identity.fingerprint()], is_browser_client).unwrap();
    let (mut random, mut keys) = (random::seeded(seed), None);
    for _ in 0..500 {
        for datagram in handshake.due_flight(rig.now()).to_vec().iter().filter(|_| !random.random_bool(loss))
        {
            rig.deliver(Socket::Shared, address(1), datagram);
        }
        rig.speak(1, 1);
        for sent in std::mem::take(&mut rig.out.sent).iter().filter(|_| !random.random_bool(loss)) {
            match Protocol::of(&sent.bytes) {
                Some(Protocol::Rtp) if keys.is_some() => return keys,
                Some(Protocol::Dtls) => {
                    if let Progress::Done { local, remote } =
                        handshake.handle_datagram(rig.now(), &sent.bytes)
                    {
                        keys = Some((local, remote));
                    }
                }
                _ => {}
            }
        }
    }
    None
}

#[test]
fn handshakes_finish_in_both_roles_with_a_fifth_of_packets_lost() {
    let browser = Identity::generate().unwrap();
    for seed in 0..80 {
        let is_browser_client = seed % 2 == 0;
        let mut rig = with_browser(&browser, !is_browser_client);
        let (_, receiving) = shake_hands(&mut rig, &browser, is_browser_client, 0.2, seed)
            .unwrap_or_else(|| panic!("seed {seed} stalled"));
        rig.speak(7, 1);
        let plain = receiving
            .context(browser.crypto())
            .unwrap()
            .decrypt_rtp(&rig.out.sent.last().unwrap().bytes)
            .unwrap();
        assert_eq!(plain[12..], [7; 160]);
    }
}

#[test]
fn a_clients_last_flight_is_repeated_under_new_record_numbers() {
    let (identity, now) = (IDENTITY.clone(), Instant::now());
    let [mut client, mut server] = [true, false]
        .map(|is_client| Handshake::start(now, &identity, vec![identity.fingerprint()], is_client).unwrap());
    let last = loop {
        let flight = client.due_flight(now).to_vec();
        flight.iter().for_each(|datagram| _ = server.handle_datagram(now, datagram));
        if server.is_done() {
            break flight;
        }
        server.due_flight(now).to_vec().iter().for_each(|datagram| _ = client.handle_datagram(now, datagram));
    };
    let again = client.due_flight(now + Duration::from_secs(1));
    assert_eq!(again.len(), last.len());
    assert!(again[0][5..11] > last[0][5..11]);
}

#[test]
fn a_certificate_that_is_not_the_one_described_ends_the_leg() {
    for is_browser_client in [true, false] {
        let mut rig = with_browser(&Identity::generate().unwrap(), !is_browser_client);
        assert!(shake_hands(&mut rig, &Identity::generate().unwrap(), is_browser_client, 0.0, 0).is_none());
        assert_eq!(rig.out.events, [Event::Lost(LISTENER.endpoint, Loss::WrongFingerprint)]);
    }
}

#[test]
fn only_authentic_packets_from_checked_addresses_count_and_dtls_outlives_an_ice_restart() {
    let browser = Identity::generate().unwrap();
    let mut rig = with_browser(&browser, false);
    let mut sender =
        shake_hands(&mut rig, &browser, true, 0.0, 0).unwrap().0.context(browser.crypto()).unwrap();
    let mut is_relayed = |rig: &mut Rig, from, spoil: fn(&mut [u8])| {
        let mut packet = sender.encrypt_rtp(&rig.packet(0, &[1; 160], 160)).unwrap();
        spoil(&mut packet);
        (0..2).for_each(|_| rig.deliver(Socket::Shared, from, &packet));
        std::mem::take(&mut rig.out.sent).len()
    };
    assert!(!check(&mut rig, address(2), &IceCredentials { password: "wrong".into(), ..ice() }, true));
    assert_eq!(
        [
            is_relayed(&mut rig, address(1), |_| {}),
            is_relayed(&mut rig, address(2), |_| {}),
            is_relayed(&mut rig, address(1), |packet| packet[20] ^= 1)
        ],
        [1, 0, 0]
    );

    let restarted = IceCredentials::generate(&mut random::seeded(6));
    rig.set(LISTENER, browser_settings(restarted.clone(), &browser, false));
    assert!(check(&mut rig, address(1), &ice(), true) && check(&mut rig, address(3), &restarted, true));
    rig.speak(1, 1);
    assert_eq!(rig.out.sent.pop().unwrap().to, address(3));
    assert_eq!(is_relayed(&mut rig, address(3), |_| {}), 1);
    rig.wait(60_000);
    assert_eq!(rig.out.events, [Event::Lost(LISTENER.endpoint, Loss::Timeout)]);
}

#[test]
fn srtp_survives_a_hold_after_the_sequence_has_wrapped_and_an_ssrc_that_comes_back() {
    [SdesSuite::AesCm128Sha1_80, SdesSuite::AesGcm128].into_iter().for_each(hold_after_a_wrap);
}

fn hold_after_a_wrap(suite: SdesSuite) {
    let mut random = random::seeded(1);
    let [ours, theirs] = [(); 2].map(|()| SdesKey::generate(1, suite, &mut random));
    let secured = |peer, direction| {
        let mut settings = PeerSettings { direction, ..settings(peer, Codec::Pcmu) };
        rtp_of(&mut settings).keys = Some(SdesKeys { local: ours.clone(), remote: theirs.clone() }.into());
        settings
    };
    let mut rig = Rig::new(secured(LISTENER, Direction::SENDRECV));
    rig.set(SPEAKER, secured(SPEAKER, Direction::SENDRECV));
    let [mut sender, mut receiver] =
        [&theirs, &ours].map(|key| key.master().context(rig.identity.crypto()).unwrap());
    let mut talk = |rig: &mut Rig, ssrc, packets| {
        rig.next.ssrc = ssrc;
        for _ in 0..packets {
            let packet = sender.encrypt_rtp(&rig.packet(0, &[5; 160], 160)).unwrap();
            rig.hear(&packet);
            assert_eq!(receiver.decrypt_rtp(&rig.out.sent.pop().unwrap().bytes).unwrap()[12..], [5; 160]);
            rig.wait(20);
        }
    };
    talk(&mut rig, 1, 66_000);
    for direction in [Direction::INACTIVE, Direction::SENDRECV] {
        [SPEAKER, LISTENER].into_iter().for_each(|peer| rig.set(peer, secured(peer, direction)));
        rig.wait(700_000);
    }
    talk(&mut rig, 2, 10);
    talk(&mut rig, 1, 10);
}

#[test]
fn a_key_that_is_taken_up_again_goes_on_counting() {
    let mut random = random::seeded(1);
    let keys = [(); 2].map(|()| SdesKey::generate(1, SdesSuite::AesCm128Sha1_80, &mut random));
    let mut rig = Rig::new(settings(LISTENER, Codec::Pcmu));
    let mut indexes = Vec::new();
    for key in [&keys[0], &keys[1], &keys[0]] {
        let mut settings =
            PeerSettings { report_interval: Some(Duration::from_secs(1)), ..settings(LISTENER, Codec::Pcmu) };
        rtp_of(&mut settings).keys = Some(SdesKeys { local: key.clone(), remote: key.clone() }.into());
        rig.set(LISTENER, settings);
        rig.speak(1, 100);
        let reports = rig.out.sent.drain(..).filter(|sent| Protocol::of(&sent.bytes) == Some(Protocol::Rtcp));
        // The index ends just before the tag's ten bytes.
        indexes.push(reports.map(|sent| sent.bytes[sent.bytes.len() - 11]).collect::<Vec<_>>());
    }
    assert_eq!(indexes[2][0], indexes[0].last().unwrap() + 1);
}
