//! Fuzz targets that reach into live calls. A `~` parts one message from the next.

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::json;

use super::script::*;
use super::world::{peer, udp_from};
use crate::sip::wire::{Frame, Message, next_frame};
use crate::sip::{Method, Response};

const SECRET: &str = "0123456789abcdef0123456789abcdef";

fn scene() -> (Script, Talk, crate::sip::Request) {
    let mut s = Script::with(
        &format!("auth.token_secret = '{SECRET}'\nsip.keepalive = '0s'\nmedia.rtp_ports = '20000-20019'"),
        "username = 'u'\npassword = 'p'",
    );
    let talk = s.talk();
    [ALICE, 7002].into_iter().for_each(|port| s.silence(port));
    s.tell(
        talk.tab,
        json!({ "type": "offer", "call": "d", "to": "9002", "sdp": talk.tab.offer("sendrecv") }),
    );
    let ringing = s.request(A, Method::Invite);
    (s, talk, ringing)
}

fn finish(mut s: Script) {
    s.input(|gateway, now, outside| gateway.hang_up_all(now, outside));
    s.assert_nothing_left();
}

/// A line `@call` stands for the headers of the answered call's dialog, and `@reply` for those of a
/// response to the INVITE that still rings. The word `Node` makes the gateway one of a cluster.
pub fn sip(bytes: &[u8]) {
    if let Frame::Message(length) | Frame::Broken(length) | Frame::KeepAlive { length, .. } =
        next_frame(bytes)
    {
        assert!((1..=bytes.len()).contains(&length));
    }
    let (mut s, talk, ringing) = scene();
    if bytes.windows(4).any(|word| word == b"Node") {
        s.join_cluster();
    }
    let lines = |headers: &crate::sip::Headers| {
        headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect::<String>()
    };
    let (call, reply) =
        (lines(&talk.trunk.identity), lines(&Response::to(&ringing.headers, 0).with_tag("f").headers));
    for message in bytes.split(|byte| *byte == b'~').take(8) {
        let expand = |line| match <[u8]>::trim_ascii(line) {
            b"@call" => call.as_bytes(),
            b"@reply" => reply.as_bytes(),
            _ => line,
        };
        s.sip(
            udp_from(peer(A)),
            &message.split_inclusive(|byte| *byte == b'\n').map(expand).collect::<Vec<_>>().concat(),
        );
        s.wait(300);
    }
    for (_, sent) in s.outside.sip.iter().filter(|(_, sent)| !sent.starts_with(b"SIP/2.0")) {
        assert!(
            !matches!(Message::parse(sent), Err(malformed) if malformed.cause == "Malformed Header Line")
        );
    }
    finish(s);
}

/// Each part is a message on the JSEP socket, and also the claims of a rightly signed token.
pub fn socket(bytes: &[u8]) {
    let (mut s, talk, _) = scene();
    for text in String::from_utf8_lossy(bytes).split('~').take(8) {
        s.json(talk.tab.0, text);
        let signed = [r#"{"alg":"HS256"}"#, text].map(|part| URL_SAFE_NO_PAD.encode(part)).join(".");
        let signature = ring::hmac::sign(
            &ring::hmac::Key::new(ring::hmac::HMAC_SHA256, SECRET.as_bytes()),
            signed.as_bytes(),
        );
        let guest = s.open_tab();
        s.json(guest.0, text);
        s.tell(
            guest,
            json!({ "type": "hello", "token": format!("{signed}.{}", URL_SAFE_NO_PAD.encode(signature)) }),
        );
        s.tell(guest, json!({ "type": "offer", "to": text, "sdp": guest.offer("sendrecv") }));
        s.wait(300);
    }
    finish(s);
}
