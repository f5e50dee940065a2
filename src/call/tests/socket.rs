use serde_json::{Value, json};

use super::script::*;
use super::world::line;
use crate::sip::Method;

#[test]
fn a_bad_message_gets_an_error_and_changes_nothing() {
    let mut s = Script::new();
    let Talk { tab, .. } = s.talk();
    let offer = tab.offer("sendonly");
    let cases = [
        (json!({ "type": "dance" }), "bad-message"),
        (json!({ "type": "offer" }), "bad-message"),
        (json!({ "type": "offer", "call": 7, "sdp": offer }), "bad-message"),
        (json!({ "type": "offer", "call": "new", "sdp": offer }), "bad-message"),
        (json!({ "type": "offer", "call": "new", "to": "9001", "sdp": "nonsense" }), "bad-sdp"),
        (json!({ "type": "offer", "sdp": offer.replace("a=rtcp-mux\r\n", "") }), "bad-sdp"),
        (json!({ "type": "answer", "sdp": offer }), "wrong-state"),
        (json!({ "type": "pranswer", "sdp": offer }), "wrong-state"),
        (json!({ "type": "rollback" }), "wrong-state"),
        (json!({ "type": "ringing" }), "wrong-state"),
        (json!({ "type": "hello", "user": "bob", "password": "p" }), "wrong-state"),
        (json!({ "type": "dtmf", "digits": "1x" }), "bad-message"),
        (json!({ "type": "hangup", "call": "other" }), "unknown-call"),
    ];
    for (message, code) in cases {
        s.tell(tab, message.clone());
        assert_eq!(s.gets(tab, "error")["code"], code, "{message}");
    }
    for text in ["", "[]", "{", "null", &"[".repeat(100_000)] {
        s.json(tab.0, text);
        assert_eq!(s.gets(tab, "error")["code"], "bad-message");
    }
    s.tell(tab, json!({ "type": "candidate", "candidate": null, "unknown": 1 }));
    assert!(s.kinds(tab).is_empty() && s.outside.sip.is_empty() && s.outside.records.is_empty());
    s.assert_hear_each_other(ALICE, 7002);
}

#[test]
fn nothing_happens_before_hello_and_a_silent_socket_is_closed() {
    let mut s = Script::new();
    let tab = s.open_tab();
    s.tell(tab, json!({ "type": "offer", "to": "9001", "sdp": tab.offer("sendrecv") }));
    assert_eq!((s.gets(tab, "error")["code"].as_str(), s.outside.sip.len()), (Some("unauthorized"), 0));
    s.wait(30_000);
    assert_eq!(s.outside.closed_sockets, [tab.0]);
}

#[test]
fn calls_that_cannot_start_are_rolled_back_with_their_status() {
    for (to, status) in [("1234", 404), ("bob", 480), ("9001@elsewhere.test", 403), ("", 404)] {
        let mut s = Script::new();
        let tab = s.dial(to);
        assert_eq!(s.gets(tab, "rollback")["status"], status, "{to}");
        s.assert_nothing_left();
    }
    let mut s = Script::with("media.browser_codecs = 'opus'", "");
    let tab = s.dial("9001");
    assert_eq!(s.gets(tab, "rollback")["status"], 488);
}

#[test]
fn transcode_chooses_between_one_codec_and_each_lists_first() {
    for (policy, offered, answered) in [("avoid", "8 0 9", "8"), ("allow", "9 8 0", "0")] {
        let mut s = Script::with(
            &format!("media = {{ transcode = '{policy}', sip_codecs = 'g722, pcma, pcmu' }}"),
            "",
        );
        let tab = s.dial("9001");
        let invite = s.accept(A, Method::Invite, Some(&audio(7002, "8", "sendrecv")));
        assert!(line(&invite.sdp().unwrap(), "m=audio").unwrap().ends_with(&format!("AVP {offered} 101")));
        assert!(
            line(&s.gets_sdp(tab, "answer"), "m=audio").unwrap().ends_with(&format!("SAVPF {answered} 101"))
        );
    }
}

fn hello(s: &mut Script, user: &str, extra: Value) -> (Tab, Value) {
    let (tab, mut message) = (s.open_tab(), json!({ "type": "hello", "user": user, "password": "p" }));
    message.as_object_mut().unwrap().extend(extra.as_object().unwrap().clone());
    s.tell(tab, message);
    (tab, s.gets(tab, "welcome"))
}

/// A call whose answer, message 1, the browser has acknowledged.
fn resumable_call(s: &mut Script) -> (Tab, Value, Dialog) {
    let (tab, welcome) = hello(s, "alice", json!({}));
    s.tell(tab, json!({ "type": "offer", "to": "9001", "sdp": tab.offer("sendrecv"), "seq": 1, "ack": 0 }));
    let invite = s.accept(A, Method::Invite, Some(&pcmu(7002)));
    let answer = s.gets_sdp(tab, "answer");
    s.play(ALICE, 0, &answer);
    s.play(7002, 0, &invite.sdp().unwrap());
    s.outside.sip.clear();
    (tab, welcome["session"].clone(), Dialog::answering(A, &invite, "a"))
}

#[test]
fn a_resumed_session_loses_nothing_and_repeats_nothing() {
    let mut s = Script::new();
    let (tab, session, mut trunk) = resumable_call(&mut s);
    s.tell(tab, json!({ "type": "dtmf", "digits": "1", "seq": 2, "ack": 1 }));
    // The hold is written to a socket that is already dead.
    s.send(A, &trunk.invite(&audio(7002, "0", "sendonly")));
    s.close_tab(tab);
    s.wait(10_000);
    s.send(A, &trunk.clone().request(Method::Info).with_body("application/dtmf", "9"));
    s.assert_hear_each_other(ALICE, 7002);

    let (again, welcome) = hello(&mut s, "alice", json!({ "session": session, "ack": 1 }));
    assert_eq!(
        (&welcome["resumed"], &welcome["ack"], &welcome["session"]),
        (&json!(true), &json!(2), &session)
    );
    assert_eq!(s.kinds(again), ["offer", "dtmf"]);
    s.tell(again, json!({ "type": "dtmf", "digits": "1", "seq": 2 }));
    s.tell(again, json!({ "type": "answer", "sdp": tab.answer("recvonly", "active"), "seq": 3 }));
    s.finish(&mut trunk, 200, None);
    assert!(s.hears(7002, 500).is_empty() && s.kinds(again).is_empty());
}

#[test]
fn a_hold_while_the_browser_is_away_is_granted_and_told_on_its_return() {
    let mut s = Script::new();
    let (tab, session, mut trunk) = resumable_call(&mut s);
    s.close_tab(tab);
    s.send(A, &trunk.invite(&audio(7002, "0", "sendonly")));
    s.finish(&mut trunk, 200, None);
    s.wait(29_000);
    let (again, _) = hello(&mut s, "alice", json!({ "session": session, "ack": 1 }));
    assert_eq!(direction_in(&s.gets_sdp(again, "offer")), "sendonly");
}

#[test]
fn a_reloaded_page_takes_its_call_up_on_a_new_connection() {
    let mut s = Script::new();
    let (tab, session, _) = resumable_call(&mut s);
    let (again, welcome) = hello(&mut s, "alice", json!({ "session": session, "reload": true }));
    assert_eq!(
        welcome["calls"],
        json!([{ "call": "c", "peer": "9001", "direction": "outgoing", "state": "active", "held": false, "video": false }])
    );
    assert!(welcome["session"] != session && s.outside.closed_sockets == [tab.0]);
    s.tell(again, json!({ "type": "offer", "sdp": again.offer("sendrecv") }));
    let answer = s.gets_sdp(again, "answer");
    s.play(again.media_port(), 0, &answer);
    s.assert_hear_each_other(again.media_port(), 7002);
    assert!(s.outside.sip.is_empty());
}

#[test]
fn only_its_own_user_resumes_a_session_and_an_abandoned_call_gets_bye() {
    let mut s = Script::new();
    let (tab, session, _) = resumable_call(&mut s);
    s.close_tab(tab);
    let (_, welcome) = hello(&mut s, "bob", json!({ "session": session }));
    assert_eq!((&welcome["resumed"], &welcome["calls"]), (&json!(false), &json!([])));
    s.send(B, &Dialog::new(B, "555", "alice").invite(&pcmu(7004)));
    s.response(B, 480);
    s.wait(29_999);
    assert_eq!(s.count(A, Method::Bye), 0);
    s.wait(1);
    s.accept(A, Method::Bye, None);
    assert_eq!(hello(&mut s, "alice", json!({ "session": session })).1["resumed"], false);
    s.assert_nothing_left();
}

#[test]
fn turn_credentials_expire_and_are_renewed() {
    let mut s = Script::with("turn = { urls = 'turn:turn.test', secret = 'north', lifetime = '10m' }", "");
    let (tab, welcome) = hello(&mut s, "alice", json!({}));
    // printf '1800000600:alice' | openssl dgst -sha1 -hmac north -binary | base64
    assert_eq!(
        welcome["iceServers"],
        json!([{ "urls": ["turn:turn.test"], "username": "1800000600:alice", "credential": "8ZET7dsUGGXZ8WEDxmkDf0cN13Y=" }])
    );
    s.tell(tab, json!({ "type": "ping" }));
    assert!(s.gets(tab, "pong")["iceServers"].is_null());
    s.wait(300_000);
    s.tell(tab, json!({ "type": "ping" }));
    assert_eq!(s.gets(tab, "pong")["iceServers"][0]["username"], "1800000900:alice");
}
