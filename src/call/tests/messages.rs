//! Input as it really comes.

use rand::RngExt;
use serde_json::json;

use super::script::*;
use super::world::{line, peer, udp_from};
use crate::random;
use crate::sip::Method;

#[test]
fn numbers_are_read_as_people_type_them() {
    let cases = [
        ("+1 (555) 010-0100", "+15550100100"),
        ("*21#", "*21%23"),
        (" tel:+1-555-0100;ext=1 ", "+15550100"),
        ("SIP:555.0100@GW.TEST;user=phone", "5550100"),
        ("Desk <sip:%2A21%23@203.0.113.1:5060>", "*21%23"),
        ("\u{202a}+44 (0)20\u{a0}7946\u{2011}0000\u{202c}", "+442079460000"),
        ("５５５０１００", "5550100"),
        ("john.doe@gw.test", "john.doe"),
        ("a b;x>?\"", "a%20b%3Bx%3E%3F%22"),
    ];
    for (typed, user) in cases {
        let mut s = Script::with("", "[[route]]\nmatch = '*'\nto = 'trunk:a'");
        s.dial(typed);
        assert_eq!(s.request(A, Method::Invite).uri, format!("sip:{user}@198.51.100.1:5070"), "{typed}");
    }
}

const SLOPPY_INVITE: &[u8] = b"invite sip:alice@gw.test sip/2.0\n\
    v : SIP / 2.0 / udp 198.51.100.1:5070 ; BRANCH = z9hG4bK1 , SIP/2.0/UDP inner.example\n\
    f: \"J\xFCrgen, Sales\"\n\t<tel:+49-30-123>; TAG=1\n\
    T: sip:alice@gw.test\n\
    i: odd\n\
    cseq: 01   INVITE\n\
    k:\n\
    m: sip:198.51.100.1:5070\n\
    c: Multipart/Mixed; boundary=\"b\"\n\
    \n\
    --b\nContent-Type: application/isup\n\n\x00\xFF\x01\n\
    --b\ncontent-type: APPLICATION/SDP\n\n\
    v=0\ns=J\xFCrgen\nm=video 5000 RTP/AVP 34\nm=audio 5002 RTP/AVP 18\nm=image 5004 udptl t38\nm=audio 7002 rtp/avp 8 \nc=IN IP4 198.51.100.1\n\
    --b--\n";

#[test]
fn a_sloppy_invite_gives_the_same_call_as_a_clean_one() {
    let mut s = Script::new();
    let tab = s.log_in("alice");
    s.sip(udp_from(peer(A)), SLOPPY_INVITE);
    let offer = s.gets(tab, "offer");
    assert_eq!((&offer["from"], &offer["name"]), (&json!("+4930123"), &json!("Jürgen, Sales")));
    s.tell(tab, json!({ "type": "answer", "call": offer["call"], "sdp": tab.answer("sendrecv", "active") }));
    assert!(
        s.outside.sip[1].1.windows(6).any(|window| window == b"J\xFCrgen"),
        "From is not echoed as it came"
    );
    let answer = s.response(A, 200).sdp().unwrap();
    let lines: Vec<_> = answer.lines().filter(|line| line.starts_with("m=")).collect();
    assert_eq!(
        lines,
        ["m=video 0 RTP/AVP 34", "m=audio 0 RTP/AVP 18", "m=image 0 udptl t38", "m=audio 20000 rtp/avp 8"]
    );
    s.play(7002, 8, lines[3]);
    s.play(ALICE, 0, offer["sdp"].as_str().unwrap());
    s.assert_hear_each_other(ALICE, 7002);
}

#[test]
fn a_faulty_request_gets_the_status_that_names_its_fault() {
    let good = String::from_utf8(Dialog::new(A, "555", "alice").invite(&pcmu(7002)).to_bytes()).unwrap();
    let add = |header: &str| good.replacen("\r\n", &format!("\r\n{header}\r\n"), 1);
    let cases = [
        (good.replace("CSeq: 1 INVITE", "CSeq: one"), 400, "Bad CSeq"),
        (good.replace("CSeq: 1 INVITE", "CSeq: 1 BYE"), 400, "CSeq Names Another Method"),
        (good.replace("Call-ID", "X-Id"), 400, "Missing Or Repeated Call-ID"),
        (good.replace("Content-Length: ", "Content-Length: 9"), 400, "Content-Length Exceeds The Message"),
        (good.replace("INVITE sip:alice@gw.test", "INVITE sip:alice@[zz]"), 400, "Malformed Request-URI"),
        (
            good.replace("m=audio 7002", "m=audio port"),
            400,
            "Bad SDP: line 6 is not of the form m=<media> <port> <proto> <formats>",
        ),
        (add("no colon here"), 400, "Malformed Header Line"),
        (
            add(&["X: 1"; 300].join("\r\n")).replacen(
                "\r\n",
                &format!("\r\nVia: {}\r\n", line(&good, "Via: ").unwrap()),
                1,
            ),
            513,
            "More Than 256 Headers",
        ),
        (good.replace("SIP/2.0\r\n", "SIP/3.0\r\n"), 505, "Version Not Supported"),
        (good.replace("INVITE", "DANCE"), 501, "Not Implemented"),
        (good.replace("INVITE", "PUBLISH"), 405, "Method Not Allowed"),
        (good.replace("INVITE", "BYE"), 481, "Call/Transaction Does Not Exist"),
        (good.replace("INVITE sip:", "INVITE gopher:"), 416, "Unsupported URI Scheme"),
        (add("Require: precondition"), 420, "Bad Extension"),
        (add("Accept: text/html"), 406, "Not Acceptable"),
        (good.replace("application/sdp", "text/plain"), 415, "Unsupported Media Type"),
        (good.replace("AVP 0 ", "AVP 3 "), 488, "Not Acceptable Here: there is no audio codec in common"),
    ];
    for (request, status, reason) in cases {
        let mut s = Script::new();
        s.sip(udp_from(peer(A)), request.as_bytes());
        let first_line = String::from_utf8_lossy(&s.outside.sip[0].1).lines().next().unwrap().to_owned();
        assert_eq!(first_line, format!("SIP/2.0 {status} {reason}"));
        s.assert_nothing_left();
    }
}

#[test]
fn responses_go_to_the_source_port_only_when_rport_asks() {
    let mut s = Script::new();
    for (parameter, port) in [("", 5090), (";rport", 40_000)] {
        let mut options = Dialog::new(5090, "x", "y").request(Method::Options);
        options.headers.first_mut("Via").unwrap().push_str(parameter);
        s.send(40_000, &options);
        assert_eq!(
            s.response(port, 200).headers.get("Via").unwrap().ends_with("rport=40000"),
            port == 40_000
        );
    }
}

#[test]
fn damaged_messages_harm_no_call() {
    let mut s = Script::new();
    let Talk { tab, .. } = s.talk();
    let mut random = random::seeded(7);
    for _ in 0..5000 {
        let mut bytes = SLOPPY_INVITE.to_vec();
        for _ in 0..random.random_range(1..6) {
            let at = random.random_range(0..bytes.len());
            match random.random_range(0..3) {
                0 => bytes[at] = random.random(),
                1 => bytes.insert(at, b"<>\";,:=\\\n @"[random.random_range(0..11)]),
                _ => _ = bytes.remove(at),
            }
        }
        s.sip(udp_from(peer(A)), &bytes);
    }
    assert!(s.messages(tab).iter().all(|message| message["call"] != "c"));
    assert!(s.outside.records.iter().all(|record| record.cause.as_deref() != Some("fault")));
    s.assert_hear_each_other(ALICE, 7002);
}
