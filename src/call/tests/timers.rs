use serde_json::json;

use super::script::*;
use crate::sip::{Method, Response};

/// When each copy of something came, in milliseconds, over 40 s.
fn copies(s: &mut Script, mut count: impl FnMut(&mut Script) -> usize) -> Vec<u64> {
    let step = |index: u64| {
        let found = count(s);
        s.wait(500);
        std::iter::repeat_n(index * 500, found)
    };
    (0..80).flat_map(step).collect()
}

fn answered_call_from_trunk(s: &mut Script, headers: &[(&'static str, &str)]) -> (Tab, Dialog) {
    let (tab, mut trunk) = (s.log_in("alice"), Dialog::new(A, "555", "alice"));
    s.send(
        A,
        &headers.iter().fold(trunk.invite(&pcmu(7002)), |invite, (name, value)| invite.with(name, *value)),
    );
    let call = s.gets(tab, "offer")["call"].clone();
    s.tell(tab, json!({ "type": "answer", "call": call, "sdp": tab.answer("sendrecv", "active") }));
    (tab, trunk)
}

#[test]
fn an_invite_repeats_on_timer_a_and_fails_on_timer_b() {
    let mut s = Script::new();
    let tab = s.dial("9001");
    assert_eq!(copies(&mut s, |s| s.count(A, Method::Invite)), [0, 500, 1500, 3500, 7500, 15_500, 31_500]);
    assert_eq!(s.gets(tab, "rollback")["cause"], "no_response");
    s.assert_nothing_left();
}

#[test]
fn a_bye_repeats_on_timer_e_up_to_t2() {
    let mut s = Script::new();
    let Talk { tab, .. } = s.talk();
    s.tell(tab, json!({ "type": "hangup" }));
    assert_eq!(
        copies(&mut s, |s| s.count(A, Method::Bye)),
        [0, 500, 1500, 3500, 7500, 11_500, 15_500, 19_500, 23_500, 27_500, 31_500]
    );
    s.assert_nothing_left();
}

#[test]
fn a_200_that_is_never_acknowledged_repeats_and_then_ends_the_call() {
    let mut s = Script::new();
    let (tab, _) = answered_call_from_trunk(&mut s, &[]);
    assert_eq!(copies(&mut s, |s| s.statuses(A).iter().filter(|status| **status == 200).count()).len(), 11);
    s.request(A, Method::Bye);
    assert_eq!(s.gets(tab, "hangup")["cause"], "no_ack");
    s.assert_nothing_left();
}

#[test]
fn a_bye_waits_for_the_ack() {
    let mut s = Script::new();
    let (tab, mut trunk) = answered_call_from_trunk(&mut s, &[]);
    s.close_tab(tab);
    s.input(|gateway, now, outside| gateway.hang_up_all(now, outside));
    assert_eq!(s.count(A, Method::Bye), 0);
    s.finish(&mut trunk, 200, None);
    assert_eq!(s.count(A, Method::Bye), 1);
}

#[test]
fn a_repeated_invite_starts_no_second_call_and_a_failure_repeats_until_its_ack() {
    let mut s = Script::new();
    let (tab, mut trunk) = (s.log_in("alice"), Dialog::new(A, "555", "alice"));
    let invite = trunk.invite(&pcmu(7002));
    s.send(A, &invite);
    s.send(A, &invite);
    let call = s.gets(tab, "offer")["call"].clone();
    s.tell(tab, json!({ "type": "rollback", "call": call, "status": 486, "reason": "Busy\r\nX-Evil: 1" }));
    s.wait(500);
    assert_eq!(s.statuses(A), [100, 100, 486, 486]);
    s.send(A, &invite);
    assert_eq!(s.finish(&mut trunk, 486, None).reason, "Busy  X-Evil: 1");
    s.assert_nothing_left();
    assert_eq!((s.statuses(A).len(), s.kinds(tab).len()), (0, 0));
}

#[test]
fn a_call_can_be_picked_up_after_a_long_ring() {
    let mut s = Script::new();
    let (tab, mut trunk) = (s.log_in("alice"), Dialog::new(A, "555", "alice"));
    s.send(A, &trunk.invite(&pcmu(7002)));
    let offer = s.gets(tab, "offer");
    s.tell(tab, json!({ "type": "ringing", "call": offer["call"] }));
    s.wait(90_000);
    assert_eq!(s.statuses(A), [100, 180, 180]);
    s.tell(tab, json!({ "type": "answer", "call": offer["call"], "sdp": tab.answer("sendrecv", "active") }));
    let answer = s.finish(&mut trunk, 200, None).sdp().unwrap();
    s.play(7002, 0, &answer);
    s.play(ALICE, 0, offer["sdp"].as_str().unwrap());
    s.assert_hear_each_other(ALICE, 7002);
}

#[test]
fn we_refresh_by_update_after_a_422_and_the_page_sees_nothing() {
    let mut s = Script::with("sip.session_expires = '90s'", "");
    let tab = s.dial("9001");
    let first = s.request(A, Method::Invite);
    s.respond(A, Response::to(&first.headers, 422).with_tag("x").with("Min-SE", "600"));
    let second = s.request(A, Method::Invite);
    assert_eq!(
        (second.headers.get("Session-Expires"), second.headers.get("Min-SE"), second.headers.sequence()),
        (Some("600"), Some("600"), 2)
    );
    let granted = |request: &crate::sip::Request| {
        Response::to(&request.headers, 200)
            .with_tag("a")
            .with("Session-Expires", "600;refresher=uac")
            .with("Allow", "UPDATE")
    };
    s.respond(A, granted(&second).with_sdp(Some(&pcmu(7002))));
    for _ in 0..4 {
        s.wait(299_000);
        assert_eq!(s.count(A, Method::Update), 0);
        s.wait(1000);
        let refresh = s.request(A, Method::Update);
        s.respond(A, granted(&refresh));
    }
    assert_eq!(s.kinds(tab), ["answer"]);
    s.wait(340_000);
    assert_eq!(s.gets(tab, "hangup")["cause"], "no_response");
}

#[test]
fn we_refresh_by_reinvite_where_there_is_no_update() {
    let mut s = Script::with("sip.session_expires = '90s'", "");
    let Talk { tab, .. } = s.talk();
    let mut offers = Vec::new();
    for _ in 0..3 {
        s.wait(45_000);
        offers.push(s.accept(A, Method::Invite, Some(&pcmu(7002))).sdp().unwrap());
    }
    assert!(offers[0] == offers[1] && offers[1] == offers[2], "a refresh must not look like a change");
    assert!(s.kinds(tab).is_empty());
    s.assert_hear_each_other(ALICE, 7002);
}

#[test]
fn the_peers_refreshes_are_answered_and_their_absence_ends_the_call() {
    let mut s = Script::new();
    let timer = [("Supported", "timer"), ("Session-Expires", "90")];
    let (tab, mut trunk) = answered_call_from_trunk(&mut s, &timer);
    assert_eq!(s.finish(&mut trunk, 200, None).headers.get("Session-Expires"), Some("90;refresher=uac"));
    for _ in 0..3 {
        s.wait(45_000);
        s.send(
            A,
            &timer.iter().fold(trunk.invite(&pcmu(7002)), |invite, (name, value)| invite.with(name, *value)),
        );
        s.finish(&mut trunk, 200, None);
    }
    s.wait(59_000);
    assert!(s.kinds(tab).is_empty());
    s.wait(1000);
    assert_eq!(
        (s.gets(tab, "hangup")["cause"].as_str(), s.count(A, Method::Bye)),
        (Some("session_expired"), 1)
    );
}

#[test]
fn too_short_a_session_gets_422() {
    let mut s = Script::new();
    s.send(
        A,
        &Dialog::new(A, "555", "alice")
            .invite(&pcmu(7002))
            .with("Supported", "timer")
            .with("Session-Expires", "10"),
    );
    assert_eq!(s.response(A, 422).headers.get("Min-SE"), Some("90"));
}

#[test]
fn a_panic_ends_its_own_call_and_no_other() {
    let mut s = Script::new();
    s.talk();
    let tab = s.dial("8001");
    let invite = s.request(B, Method::Invite);
    s.outside.panics_at = Some(tab.0);
    s.reply(B, &invite, 180, "b", None);
    assert_eq!(s.gets(tab, "rollback")["cause"], "fault");
    assert_eq!((s.count(B, Method::Cancel), s.gateway.active_calls()), (1, 1));
    s.assert_hear_each_other(ALICE, 7002);
}

#[test]
fn a_panic_while_forking_or_ending_leaves_no_branch_ringing() {
    let mut s = Script::with("", "[[route]]\nmatch = '7*'\nfork = 'parallel'\nto = 'trunk:a, user:bob'");
    s.outside.panics_at = Some(s.log_in("bob").0);
    let tab = s.dial("7001");
    assert_eq!(s.gets(tab, "rollback")["cause"], "fault");
    let invite = s.request(A, Method::Invite);
    s.reply(A, &invite, 100, "a", None);
    assert_eq!(s.count(A, Method::Cancel), 1);

    let mut s = Script::new();
    let mut talk = s.talk();
    s.outside.panics_at = Some(talk.tab.0);
    s.send(A, &talk.trunk.request(Method::Bye));
    assert_eq!((s.statuses(A), s.outside.records.len()), (vec![200], 1));
}
