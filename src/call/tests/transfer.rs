use serde_json::json;

use super::script::*;
use crate::sip::Method;
use crate::sip::wire::escape_user;

const BOB: u16 = 5090;

/// Alice's browser talks to bob's phone, whose media is at 7004.
fn call_bob(s: &mut Script) -> (Tab, Dialog) {
    s.register("bob", BOB);
    let tab = s.dial("bob");
    let invite = s.accept(BOB, Method::Invite, Some(&pcmu(7004)));
    let answer = s.gets_sdp(tab, "answer");
    s.play(ALICE, 0, &answer);
    s.play(7004, 0, &invite.sdp().unwrap());
    (tab, Dialog::answering(BOB, &invite, "a"))
}

fn refer(s: &mut Script, dialog: &mut Dialog, target: &str) {
    s.send(dialog.port, &dialog.request(Method::Refer).with("Refer-To", format!("<{target}>")));
    s.response(dialog.port, 202);
    assert_eq!(s.accept(dialog.port, Method::Notify, None).body, b"SIP/2.0 100 Trying\r\n");
}

fn outcome(s: &mut Script, port: u16) -> String {
    let notify = s.accept(port, Method::Notify, None);
    assert!(notify.headers.get("Subscription-State").unwrap().starts_with("terminated"));
    String::from_utf8(notify.body).unwrap()[8..11].to_owned()
}

fn replaces(dialog: &Dialog) -> String {
    format!(
        "{};to-tag={};from-tag={}",
        dialog.identity.call_id(),
        dialog.identity.tag("To"),
        dialog.identity.tag("From")
    )
}

#[test]
fn a_phone_transfers_blind_and_the_page_sees_nothing() {
    let mut s = Script::new();
    let (tab, mut bob) = call_bob(&mut s);
    refer(&mut s, &mut bob, "sip:9002@gw.test");
    s.assert_hear_each_other(ALICE, 7004);
    let invite = s.accept(A, Method::Invite, Some(&audio(7002, "8", "sendrecv")));
    s.play(7002, 8, &invite.sdp().unwrap());
    assert_eq!(
        (s.count(BOB, Method::Bye), outcome(&mut s, BOB), s.count(BOB, Method::Bye)),
        (0, "200".into(), 1)
    );
    s.assert_hear_each_other(ALICE, 7002);
    assert!(s.kinds(tab).is_empty());
}

#[test]
fn a_transferor_may_leave_at_once_and_still_hears_the_outcome() {
    let mut s = Script::new();
    let (tab, mut bob) = call_bob(&mut s);
    refer(&mut s, &mut bob, "tel:9002");
    s.send(BOB, &bob.request(Method::Bye));
    let invite = s.request(A, Method::Invite);
    s.reply(A, &invite, 180, "a", None);
    assert_eq!(s.hears(ALICE, 500), [0]);
    s.reply(A, &invite, 486, "a", None);
    assert_eq!((outcome(&mut s, BOB), s.gets(tab, "hangup")["status"].as_u64()), ("486".into(), Some(486)));
    s.assert_nothing_left();
}

#[test]
fn a_transfer_has_the_transferors_rights_and_its_failure_keeps_the_call() {
    let mut s = Script::new();
    let Talk { tab, mut trunk, .. } = s.talk();
    // Alice may dial 8001, but the trunk may not.
    for (target, status) in
        [("sip:8001@gw.test", "404"), ("sip:bob@198.51.100.9", "403"), ("sip:bob@gw.test", "480")]
    {
        refer(&mut s, &mut trunk, target);
        assert_eq!(outcome(&mut s, A), status);
    }
    assert_eq!((s.count(B, Method::Invite), s.kinds(tab).len()), (0, 0));
    s.assert_hear_each_other(ALICE, 7002);
}

#[test]
fn a_phone_joins_its_two_calls() {
    let mut s = Script::new();
    let (tab, mut first) = call_bob(&mut s);
    s.send(BOB, &first.invite(&audio(7004, "0", "sendonly")));
    s.gets(tab, "offer");
    s.tell(tab, json!({ "type": "answer", "sdp": tab.answer("recvonly", "active") }));
    s.finish(&mut first, 200, None);
    let mut second = Dialog::new(BOB, "bob", "9002");
    s.send_as("bob", "p", &mut second, |dialog| dialog.invite(&pcmu(7006)));
    let invite = s.accept(A, Method::Invite, Some(&pcmu(7002)));
    s.play(7002, 0, &invite.sdp().unwrap());
    s.finish(&mut second, 200, None);

    refer(
        &mut s,
        &mut first,
        &format!("sip:9002@gw.test?Replaces={}", escape_user(&replaces(&second)).replace('=', "%3D")),
    );
    assert_eq!(
        (outcome(&mut s, BOB), s.count(BOB, Method::Bye), s.count(A, Method::Invite)),
        ("200".into(), 2, 0)
    );
    assert_eq!(direction_in(&s.gets_sdp(tab, "offer")), "sendrecv");
    s.tell(tab, json!({ "type": "answer", "sdp": tab.answer("sendrecv", "active") }));
    s.assert_hear_each_other(ALICE, 7002);
    s.tell(tab, json!({ "type": "hangup" }));
    s.accept(A, Method::Bye, None);
    s.assert_nothing_left();
    assert_eq!(s.outside.records.len(), 2);
}

#[test]
fn joining_a_call_that_still_rings_rings_for_the_party_that_stays() {
    let mut s = Script::new();
    let Talk { tab, .. } = s.talk();
    s.tell(tab, json!({ "type": "offer", "call": "second", "to": "8001", "sdp": tab.offer("sendrecv") }));
    let consultation = s.request(B, Method::Invite);
    s.reply(B, &consultation, 180, "b", None);
    s.tell(tab, json!({ "type": "transfer", "replaces": "second" }));
    s.request(B, Method::Cancel);
    let invite = s.accept(B, Method::Invite, Some(&pcmu(7004)));
    s.play(7004, 0, &invite.sdp().unwrap());
    s.assert_hear_each_other(7002, 7004);
    assert_eq!(s.kinds(tab), ["ringing", "rollback", "transfer", "hangup"]);
}

#[test]
fn replaces_for_a_dialog_elsewhere_goes_to_the_target() {
    let mut s = Script::new();
    let (_, mut bob) = call_bob(&mut s);
    refer(
        &mut s,
        &mut bob,
        "sip:9002@198.51.100.1:5070?Replaces=x%40pbx%3Bto-tag%3D1%3Bfrom-tag%3D2%0D%0AEvil:1",
    );
    let invite = s.request(A, Method::Invite);
    assert_eq!(
        (invite.headers.get("Replaces"), invite.headers.get("Evil")),
        (Some("x@pbx;to-tag=1;from-tag=2  Evil:1"), None)
    );
}

#[test]
fn an_invite_with_replaces_takes_over_only_its_senders_own_leg() {
    let mut s = Script::new();
    let Talk { tab, trunk, .. } = s.talk();
    s.send(B, &Dialog::new(B, "555", "alice").invite(&pcmu(7004)).with("Replaces", replaces(&trunk)));
    s.response(B, 403);
    s.send(
        A,
        &Dialog::new(A, "554", "alice").invite(&pcmu(7004)).with("Replaces", "none;to-tag=1;from-tag=2"),
    );
    s.response(A, 481);

    let mut new = Dialog::new(A, "555", "alice");
    s.send(A, &new.invite(&pcmu(7004)).with("Replaces", replaces(&trunk)));
    let answer = s.finish(&mut new, 200, None).sdp().unwrap();
    s.accept(A, Method::Bye, None);
    s.play(7004, 0, &answer);
    s.assert_hear_each_other(ALICE, 7004);
    assert!(s.kinds(tab).is_empty());
}
