use super::*;
use crate::config::{Codec, SrtpPolicy, Transcode, VideoCodec};
use crate::media::{Fingerprint, IceCredentials, PeerTransport};
use crate::random::{self, Random};
use crate::sdp::{Direction, Sdp};

fn transport(setup: &str) -> String {
    format!(
        "a=ice-ufrag:frag\r\na=ice-pwd:0123456789012345678901\r\na=fingerprint:sha-256 {}\r\na=setup:{setup}\r\na=rtcp-mux\r\n",
        ["AB"; 32].join(":")
    )
}

fn description(setup: &str) -> String {
    let formats = "a=rtpmap:109 opus/48000/2\r\na=rtpmap:111 telephone-event/8000\r\n";
    format!(
        "v=0\r\no=- 1 1 IN IP4 0.0.0.0\r\ns=-\r\nt=0 0\r\na=group:BUNDLE 0\r\nm=audio 9 UDP/TLS/RTP/SAVPF 109 0 111\r\na=mid:0\r\n{formats}{}",
        transport(setup)
    )
}

struct Peer {
    session: Session,
    random: Random,
}

impl Peer {
    fn with(media: LocalMedia) -> Self {
        let mut random = random::seeded(1);
        Self {
            session: Session::new(
                Local {
                    media,
                    codecs: vec![Codec::Opus, Codec::Pcmu, Codec::Pcma],
                    video_codecs: vec![VideoCodec::H264, VideoCodec::Vp8],
                    transcode: Transcode::Avoid,
                    ssrc: 7,
                },
                &mut random,
            ),
            random,
        }
    }

    fn browser() -> Self {
        let fingerprint = Fingerprint::parse(&format!("sha-256 {}", ["CD"; 32].join(":"))).unwrap();
        Self::with(LocalMedia::WebRtc {
            candidates: vec!["192.0.2.1:10000".parse().unwrap()],
            fingerprint,
            first_ice: IceCredentials::generate(&mut random::seeded(2)),
        })
    }

    fn phone(srtp: SrtpPolicy) -> Self {
        Self::with(LocalMedia::Rtp { address: "192.0.2.1:20000".parse().unwrap(), srtp })
    }

    fn remote(&mut self, kind: SdpType, text: &str) -> Result<(), JsepError> {
        self.session.set_remote(kind, &Sdp::parse(text)?)
    }

    fn offer(&mut self) -> String {
        self.session.offer(&Wish::AUDIO, &[], &mut self.random).unwrap().to_string()
    }

    fn answer(&mut self, offer: &str) -> Result<String, JsepError> {
        self.remote(SdpType::Offer, offer)?;
        self.session.video_port = Some(20_002);
        let video = self.session.offered().and_then(|offered| offered.video);
        Ok(self
            .session
            .answer(SdpType::Answer, &Wish { video, ..Wish::AUDIO }, None, &mut self.random)?
            .to_string())
    }

    fn apply(&mut self, side: Side, kind: SdpType) -> Result<(), JsepError> {
        match (side, kind) {
            (_, SdpType::Rollback) => self.session.rollback(),
            (Side::Local, SdpType::Offer) => {
                self.session.offer(&Wish::AUDIO, &[], &mut self.random).map(drop)
            }
            (Side::Local, _) => self.session.answer(kind, &Wish::AUDIO, None, &mut self.random).map(drop),
            (Side::Remote, SdpType::Offer) => self.remote(kind, &description("actpass")),
            (Side::Remote, _) => self.remote(kind, &description("active")),
        }
    }

    /// Asserts that the description is refused for this cause, and that nothing has changed.
    #[track_caller]
    fn refuses(&mut self, kind: SdpType, text: &str, cause: &str) {
        let before = format!("{:?}", self.session);
        let error = self.remote(kind, text).expect_err(cause).to_string();
        assert!(error.contains(cause), "{error}");
        assert_eq!(format!("{:?}", self.session), before);
    }
}

fn lines<'a>(sdp: &'a str, prefix: &str) -> Vec<&'a str> {
    sdp.lines().filter(|line| line.starts_with(prefix)).collect()
}

#[test]
fn every_state_meets_every_description_type() {
    use SdpType::*;
    use Side::*;
    use State::*;
    const NO: Option<State> = None;
    let [stable, local, remote, local_pr, remote_pr] =
        [Stable, HaveLocalOffer, HaveRemoteOffer, HaveLocalPranswer, HaveRemotePranswer].map(Some);
    #[rustfmt::skip]
    let table: [(&[_], _); 5] = [
        // The way to the state.                  Local:  offer  pranswer  answer  rollback | Remote: the same
        (&[],                                             [local, NO,       NO,     NO,       remote, NO,        NO,     NO]),
        (&[(Local, Offer)],                               [local, NO,       NO,     stable,   NO,     remote_pr, stable, stable]),
        (&[(Remote, Offer)],                              [NO,    local_pr, stable, stable,   remote, NO,        NO,     stable]),
        (&[(Remote, Offer), (Local, Pranswer)],           [NO,    local_pr, stable, stable,   NO,     NO,        NO,     stable]),
        (&[(Local, Offer), (Remote, Pranswer)],           [NO,    NO,       NO,     stable,   NO,     remote_pr, stable, stable]),
    ];
    let steps =
        [Local, Remote].map(|side| [Offer, Pranswer, Answer, Rollback].map(|kind| (side, kind))).concat();
    for (way, outcomes) in table {
        for ((side, kind), expected) in steps.iter().copied().zip(outcomes) {
            let mut peer = Peer::browser();
            way.iter().for_each(|(side, kind)| peer.apply(*side, *kind).unwrap());
            let (state, before) = (peer.session.state(), format!("{:?}", peer.session));
            match peer.apply(side, kind) {
                Ok(()) => assert_eq!(Some(peer.session.state()), expected, "{side:?} {kind} in {state}"),
                Err(error) => assert_eq!(
                    (error, expected, format!("{:?}", peer.session)),
                    (JsepError::WrongState { state, kind }, None, before)
                ),
            }
        }
    }
}

#[test]
fn rollback_from_a_pranswer_restores_the_standing_terms() {
    let mut peer = Peer::browser();
    peer.answer(&description("actpass")).unwrap();
    let standing = peer.session.agreement().cloned();
    peer.offer();
    peer.remote(SdpType::Pranswer, &(description("active") + "a=inactive\r\n")).unwrap();
    assert_eq!(peer.session.agreement().unwrap().direction(), Direction::INACTIVE);
    peer.session.rollback().unwrap();
    assert_eq!(peer.session.agreement().cloned(), standing);
}

#[test]
fn all_eight_profiles_are_accepted_and_echoed() {
    for profile in ["RTP/", "RTP/S", "TCP/DTLS/RTP/S", "UDP/TLS/RTP/S"]
        .into_iter()
        .flat_map(|stem| ["AVP", "AVPF"].map(|end| format!("{stem}{end}")))
    {
        let answer =
            Peer::browser().answer(&description("actpass").replace("UDP/TLS/RTP/SAVPF", &profile)).unwrap();
        assert_eq!(lines(&answer, "m="), [format!("m=audio 10000 {profile} 109 111")]);
    }
}

#[test]
fn every_line_is_answered_in_order_and_only_the_carried_one_is_bundled() {
    let others = "m=application 0 UDP/DTLS/SCTP webrtc-datachannel\r\na=mid:d\r\na=bundle-only\r\nm=audio 0 UDP/TLS/RTP/SAVPF 8\r\na=mid:second\r\na=bundle-only\r\n";
    let mut peer = Peer::browser();
    let answer =
        peer.answer(&(description("actpass").replace("BUNDLE 0", "BUNDLE 0 d second") + others)).unwrap();
    for sdp in [answer, peer.offer()] {
        assert_eq!(
            lines(&sdp, "m=")[1..],
            ["m=application 0 UDP/DTLS/SCTP webrtc-datachannel", "m=audio 0 UDP/TLS/RTP/SAVPF 8"]
        );
        assert_eq!(
            (lines(&sdp, "a=mid"), lines(&sdp, "a=group")),
            (vec!["a=mid:0", "a=mid:d", "a=mid:second"], vec!["a=group:BUNDLE 0"])
        );
    }
    assert!(
        !Peer::browser()
            .answer(&description("actpass").replace("a=group:BUNDLE 0\r\n", ""))
            .unwrap()
            .contains("BUNDLE")
    );
}

#[test]
fn transport_attributes_may_stand_at_session_level() {
    let offer = description("actpass")
        .replace(&transport("actpass"), "a=rtcp-mux\r\n")
        .replace("t=0 0\r\n", &format!("t=0 0\r\n{}", transport("actpass")));
    assert!(Peer::browser().answer(&offer).unwrap().contains("a=setup:passive"));
}

#[test]
fn an_offer_must_pass_the_checks_of_the_rfc() {
    let good = description("actpass");
    let video = |extra: &str| {
        format!("{good}m=video 9 UDP/TLS/RTP/SAVPF 96 97\r\na=mid:v\r\n{}{extra}", transport("actpass"))
    };
    let cases = [
        (good.replace("ufrag:frag", "ufrag:abc"), "ice-ufrag"),
        (good.replace("pwd:0", "pwd:"), "ice-pwd"),
        (good.replace("sha-256 AB:", "sha-256 "), "fingerprint"),
        (good.replace("actpass", "holdconn"), "a=setup"),
        (good.replace("a=rtcp-mux", "a=rtcp-mux-only"), "rtcp-mux"),
        (good.clone() + "a=tls-id:short\r\n", "tls-id"),
        (good.replace("BUNDLE 0", "BUNDLE 0 1"), "BUNDLE"),
        (video("").replace("mid:v", "mid:0"), "repeats the a=mid"),
        (video("a=rid:1 send\r\na=simulcast:send 1;~2\r\n"), "simulcast"),
        (video("a=rtpmap:97 rtx/90000\r\na=fmtp:97 apt=100\r\n"), "rtx"),
        (good.replace(" 109 0 ", " 18 "), "no audio codec in common"),
        (good.replace("m=audio 9", "m=audio 0"), "no audio"),
    ];
    cases.iter().for_each(|(offer, cause)| Peer::browser().refuses(SdpType::Offer, offer, cause));
}

#[test]
fn an_answer_must_fit_its_offer() {
    let good = description("active");
    let mut peer = Peer::browser();
    peer.session.offer(&Wish::audio(Direction::SENDONLY), &[], &mut peer.random).unwrap();
    peer.refuses(SdpType::Answer, &good, "direction");
    peer.refuses(SdpType::Pranswer, &description("actpass"), "active or passive");
    peer.refuses(SdpType::Answer, &good.replace("UDP/TLS/", ""), "differs from the offer's");
    peer.refuses(
        SdpType::Answer,
        &good.replace("mid:0", "mid:1").replace("BUNDLE 0", "BUNDLE 1"),
        "differs from the offer's",
    );
    peer.refuses(SdpType::Answer, &(good + "m=video 0 RTP/AVP 1\r\n"), "as many m= lines");
}

#[test]
fn the_dtls_role_holds_and_only_an_ice_restart_brings_new_credentials() {
    let mut peer = Peer::browser();
    let first = peer.offer();
    peer.remote(SdpType::Answer, &description("passive")).unwrap();
    let same = peer.answer(&description("actpass")).unwrap();
    assert_eq!(
        (lines(&same, "a=setup"), lines(&same, "a=ice-ufrag")),
        (vec!["a=setup:active"], lines(&first, "a=ice-ufrag"))
    );
    peer.refuses(SdpType::Offer, &description("active"), "DTLS role");
    peer.refuses(SdpType::Offer, &description("actpass").replace("AB", "EF"), "without an ICE restart");

    let restarted = peer.answer(&description("actpass").replace("frag\r", "next\r")).unwrap();
    assert!(
        lines(&restarted, "a=ice-ufrag") != lines(&first, "a=ice-ufrag")
            && restarted.contains("a=setup:active")
    );
    assert!(matches!(
        peer.session.agreement().unwrap().webrtc_transport(),
        Some(PeerTransport::WebRtc { is_dtls_client: true, .. })
    ));
    peer.offer();
    peer.refuses(SdpType::Answer, &description("passive"), "did not restart ICE");
}

#[test]
fn payload_numbers_keep_their_meaning_in_later_offers() {
    let mut peer = Peer::browser();
    peer.answer(&description("actpass")).unwrap();
    let offer = peer.offer();
    assert_eq!(
        lines(&offer, "a=rtpmap:1"),
        [
            "a=rtpmap:109 opus/48000/2",
            "a=rtpmap:111 telephone-event/8000",
            "a=rtpmap:110 telephone-event/48000"
        ]
    );
}

#[test]
fn bandwidth_lines_and_fmtp_limit_what_we_send() {
    for (extra, limit) in [
        ("", None),
        ("b=AS:40\r\n", Some(22_000)),
        ("b=AS:40\r\nb=TIAS:30000\r\n", Some(30_000)),
        ("b=TIAS:30000\r\na=fmtp:109 maxaveragebitrate=9000; cbr=1\r\n", Some(9000)),
    ] {
        let mut peer = Peer::browser();
        peer.remote(SdpType::Offer, &(description("actpass").replace("t=0 0", "b=AS:1\r\nt=0 0") + extra))
            .unwrap();
        peer.session.answer(SdpType::Answer, &Wish::AUDIO, Some(Codec::Pcmu), &mut peer.random).unwrap();
        let sending = peer.session.agreement().unwrap().sending();
        assert_eq!(
            (sending.codec, sending.opus.max_bitrate),
            (if limit.is_some() { Codec::Opus } else { Codec::Pcmu }, limit)
        );
    }
}

#[test]
fn srtp_policy_decides_what_is_offered_and_taken() {
    let key = "a=crypto:5 AES_CM_128_HMAC_SHA1_80 inline:AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA|2^31\r\n";
    let offer = |profile, key| format!("v=0\r\nc=IN IP4 192.0.2.9\r\nm=audio 4000 {profile} 0\r\n{key}");
    let outcomes = [
        (SrtpPolicy::Off, ("RTP/AVP", false), [Some(false), Some(false), None]),
        (SrtpPolicy::Accept, ("RTP/AVP", false), [Some(false), Some(true), Some(true)]),
        (SrtpPolicy::Optional, ("RTP/AVP", true), [Some(false), Some(true), Some(true)]),
        (SrtpPolicy::Required, ("RTP/SAVP", true), [None, Some(true), Some(true)]),
    ];
    for (policy, (profile, has_key), expected) in outcomes {
        let ours = Peer::phone(policy).offer();
        assert_eq!((ours.contains(profile), ours.contains("a=crypto")), (true, has_key));
        let answers = [offer("RTP/AVP", ""), offer("RTP/AVP", key), offer("RTP/SAVP", key)]
            .map(|offer| Peer::phone(policy).answer(&offer).ok());
        assert_eq!(
            answers.map(|answer| answer.map(|answer| answer.contains("a=crypto:5 "))),
            expected,
            "{policy}"
        );
    }
    let mut strict = Peer::phone(SrtpPolicy::Required);
    strict.offer();
    strict.refuses(SdpType::Answer, &offer("RTP/AVP", ""), "SRTP is required");
    assert!(!Peer::browser().answer(&(description("actpass") + key)).unwrap().contains("crypto"));
}

/// A fuzz target: the text as an offer and as an answer, for each kind of leg.
pub fn negotiate(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    for make in [Peer::browser, || Peer::phone(SrtpPolicy::Optional)] {
        let mut peer = make();
        if let Ok(answer) = peer.answer(&text) {
            assert_eq!(
                Sdp::parse(&answer).map(|sdp| sdp.media.len()).ok(),
                Sdp::parse(&text).map(|sdp| sdp.media.len()).ok().filter(|_| answer.len() < 65_536)
            );
        }
        peer.offer();
        if peer.remote(SdpType::Answer, &text).is_ok() {
            assert!(peer.session.agreement().unwrap().sending().payload_type < 128);
        }
    }
}
