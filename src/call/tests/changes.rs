use serde_json::json;

use super::script::*;
use super::world::{PEER_IP, line};
use crate::sdp::Direction;
use crate::sip::Method;

fn browser_answers(s: &mut Script, tab: Tab, offered: &str, answered: &str) {
    assert_eq!(direction_in(&s.gets_sdp(tab, "offer")), offered);
    s.tell(tab, json!({ "type": "answer", "sdp": tab.answer(answered, "active") }));
}

fn trunk_answers(s: &mut Script, offered: &str, answered: &str) {
    assert_eq!(
        direction_in(&s.accept(A, Method::Invite, Some(&audio(7002, "0", answered))).sdp().unwrap()),
        offered
    );
}

fn assert_flow(s: &mut Script, trunk: Direction) {
    assert_eq!(
        (!s.hears(ALICE, 100).is_empty(), !s.hears(7002, 100).is_empty()),
        (trunk.sends, trunk.receives)
    );
}

#[test]
fn every_direction_passes_both_ways() {
    let mut s = Script::new();
    let Talk { tab, mut trunk, .. } = s.talk();
    for direction in Direction::ALL.into_iter().rev() {
        s.send(A, &trunk.invite(&audio(7002, "0", direction.name())));
        browser_answers(&mut s, tab, direction.name(), direction.reversed().name());
        assert_eq!(
            direction_in(&s.finish(&mut trunk, 200, None).sdp().unwrap()),
            direction.reversed().name()
        );
        assert_flow(&mut s, direction);
    }
    for direction in Direction::ALL.into_iter().rev() {
        s.tell(tab, json!({ "type": "offer", "sdp": tab.offer(direction.name()) }));
        trunk_answers(&mut s, direction.name(), direction.reversed().name());
        assert_eq!(direction_in(&s.gets_sdp(tab, "answer")), direction.reversed().name());
        assert_flow(&mut s, direction.reversed());
    }
}

#[test]
fn an_address_of_zeros_is_a_hold() {
    let mut s = Script::new();
    let Talk { tab, mut trunk, .. } = s.talk();
    s.send(A, &trunk.invite(&pcmu(7002).replace(&format!("c=IN IP4 {PEER_IP}"), "c=IN IP4 0.0.0.0")));
    browser_answers(&mut s, tab, "sendonly", "recvonly");
    s.finish(&mut trunk, 200, None);
    assert_eq!(s.hears(ALICE, 100), [7002]);
    assert!(s.outside.rtp.iter().all(|(_, to, _)| to.port() == ALICE));
}

#[test]
fn a_refused_hold_is_rolled_back_on_both_legs() {
    let mut s = Script::new();
    let Talk { tab, mut trunk, .. } = s.talk();
    s.send(A, &trunk.invite(&audio(7004, "8", "sendonly")));
    s.gets(tab, "offer");
    s.tell(tab, json!({ "type": "rollback", "status": 481 }));
    s.finish(&mut trunk, 488, None);
    s.assert_hear_each_other(ALICE, 7002);

    s.tell(tab, json!({ "type": "offer", "sdp": tab.offer("inactive") }));
    let invite = s.request(A, Method::Invite);
    s.reply(A, &invite, 488, "a", None);
    assert_eq!(s.gets(tab, "rollback")["status"], 488);
    s.wait(10_000);
    s.assert_hear_each_other(ALICE, 7002);
    assert_eq!((s.count(A, Method::Invite), s.kinds(tab).len()), (0, 0));
}

#[test]
fn a_new_address_codec_and_event_number_stay_on_their_leg() {
    let mut s = Script::new();
    let Talk { tab, mut trunk, invite } = s.talk();
    s.send(
        A,
        &trunk.request(Method::Update).with_sdp(Some(&audio(7004, "8", "sendrecv").replace("101", "96"))),
    );
    assert!(line(&s.response(A, 200).sdp().unwrap(), "m=audio").unwrap().ends_with(" 8 96"));
    s.play(7004, 8, &invite.sdp().unwrap());
    s.assert_hear_each_other(ALICE, 7004);
    s.tell(tab, json!({ "type": "dtmf", "digits": "5" }));
    s.wait(100);
    assert_eq!(s.packets_to(7004).last().unwrap()[1] & 0x7F, 96);
    assert!(s.kinds(tab).is_empty());
}

#[test]
fn glare_on_sip_gives_491_and_a_retry_after_the_callers_wait() {
    let mut s = Script::new();
    let Talk { tab, mut trunk, .. } = s.talk();
    s.tell(tab, json!({ "type": "offer", "sdp": tab.offer("sendonly") }));
    let ours = s.request(A, Method::Invite);
    s.send(A, &trunk.invite(&audio(7002, "0", "sendonly")));
    s.finish(&mut trunk, 491, None);
    s.reply(A, &ours, 491, "a", None);
    s.wait(2000);
    assert_eq!(s.count(A, Method::Invite), 0);
    s.send(A, &trunk.invite(&audio(7002, "0", "sendonly")));
    s.finish(&mut trunk, 200, None);
    s.wait(2000);
    trunk_answers(&mut s, "sendonly", "inactive");
    assert_eq!(direction_in(&s.gets_sdp(tab, "answer")), "inactive");
}

#[test]
fn a_cancelled_hold_is_undone_on_the_other_leg() {
    let mut s = Script::new();
    let Talk { tab, mut trunk, .. } = s.talk();
    s.send(A, &trunk.invite(&audio(7002, "0", "sendonly")));
    s.send(A, &trunk.request(Method::Cancel));
    s.finish(&mut trunk, 487, None);
    browser_answers(&mut s, tab, "sendonly", "recvonly");
    browser_answers(&mut s, tab, "sendrecv", "sendrecv");
    s.assert_hear_each_other(ALICE, 7002);
}

#[test]
fn a_browser_that_ignores_an_offer_keeps_its_call() {
    let mut s = Script::new();
    let Talk { tab, mut trunk, .. } = s.talk();
    s.send(A, &trunk.invite(&audio(7002, "0", "sendonly")));
    s.wait(20_000);
    s.finish(&mut trunk, 488, None);
    assert_eq!(s.kinds(tab), ["offer", "rollback"]);
    s.assert_hear_each_other(ALICE, 7002);
}

#[test]
fn a_late_offer_gets_a_full_offer_in_the_200() {
    let mut s = Script::with("", "srtp = 'optional'");
    let (tab, mut trunk) = (s.log_in("alice"), Dialog::new(A, "555", "alice"));
    s.send(A, &trunk.request(Method::Invite));
    let offer = s.gets(tab, "offer");
    s.tell(tab, json!({ "type": "answer", "call": offer["call"], "sdp": tab.answer("sendrecv", "active") }));
    let ours = s.finish(&mut trunk, 200, Some(&audio(7002, "8", "sendrecv"))).sdp().unwrap();
    assert!(
        line(&ours, "m=audio").unwrap().ends_with("RTP/AVP 0 111 9 8 101 110") && ours.contains("a=crypto:1"),
        "{ours}"
    );
    s.play(7002, 8, &ours);
    s.play(ALICE, 0, offer["sdp"].as_str().unwrap());
    s.assert_hear_each_other(ALICE, 7002);
}

#[test]
fn a_late_offer_with_no_answer_in_its_ack_is_hung_up() {
    let mut s = Script::new();
    let mut trunk = Dialog::new(A, "555", "bob");
    s.register("bob", 5090);
    s.send(A, &trunk.request(Method::Invite));
    s.accept(5090, Method::Invite, Some(&pcmu(7004)));
    s.finish(&mut trunk, 200, None);
    assert_eq!((s.count(A, Method::Bye), s.count(5090, Method::Bye)), (1, 1));
}

#[test]
fn a_reinvite_with_no_offer_resumes_a_hold() {
    let mut s = Script::new();
    let Talk { tab, mut trunk, .. } = s.talk();
    s.send(A, &trunk.invite(&audio(7002, "0", "inactive")));
    browser_answers(&mut s, tab, "inactive", "inactive");
    s.finish(&mut trunk, 200, None);
    s.send(A, &trunk.request(Method::Invite));
    assert_eq!(direction_in(&s.finish(&mut trunk, 200, Some(&pcmu(7002))).sdp().unwrap()), "sendrecv");
    browser_answers(&mut s, tab, "sendrecv", "sendrecv");
    s.assert_hear_each_other(ALICE, 7002);
}

#[test]
fn keys_cross_between_info_events_and_messages() {
    let mut s = Script::with("", "dtmf = 'info'");
    let Talk { tab, mut trunk, .. } = s.talk();
    for (kind, body, digit, duration) in [
        ("application/dtmf-relay", "Signal= 11\r\nDuration=250\r\n", "#", 250),
        ("application/dtmf", "a", "A", 100),
    ] {
        s.send(A, &trunk.request(Method::Info).with_body(kind, body));
        s.response(A, 200);
        let key = s.gets(tab, "dtmf");
        assert_eq!((&key["digits"], &key["duration"]), (&json!(digit), &json!(duration)));
    }
    s.tell(tab, json!({ "type": "dtmf", "digits": "1*", "duration": 160 }));
    for signal in ["1", "*"] {
        assert_eq!(
            s.accept(A, Method::Info, None).body,
            format!("Signal={signal}\r\nDuration=160\r\n").as_bytes()
        );
    }
}
