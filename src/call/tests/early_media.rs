use serde_json::json;

use super::script::*;
use super::world::line;
use crate::sip::{Method, Request, Response};

fn dial(s: &mut Script) -> (Tab, Request, String) {
    let tab = s.dial("9001");
    let invite = s.request(A, Method::Invite);
    let offer = invite.sdp().unwrap();
    (tab, invite, offer)
}

fn give_media(s: &mut Script, invite: &Request, tag: &str, port: u16, payload_type: u8) {
    s.reply(A, invite, 183, tag, Some(&audio(port, &payload_type.to_string(), "sendrecv")));
    s.play(port, payload_type, &invite.sdp().unwrap());
}

#[test]
fn the_body_decides_and_a_bare_180_cuts_nothing() {
    let mut s = Script::new();
    let (tab, invite, offer) = dial(&mut s);
    s.reply(A, &invite, 183, "a", None);
    assert_eq!(s.kinds(tab), ["ringing"]);
    for _ in 0..2 {
        s.reply(A, &invite, 180, "a", Some(&pcmu(7002)));
    }
    assert_eq!(s.kinds(tab), ["pranswer"]);
    s.play(7002, 0, &offer);
    s.wait(100);
    s.reply(A, &invite, 180, "a", None);
    assert_eq!(s.hears(ALICE, 3000), [7002]);
    assert!(s.kinds(tab).is_empty());
}

#[test]
fn early_media_moves_once_to_a_newer_server_while_the_first_keeps_sending() {
    let mut s = Script::new();
    let (tab, invite, _) = dial(&mut s);
    give_media(&mut s, &invite, "a", 7002, 0);
    let first = s.gets_sdp(tab, "pranswer");
    assert_eq!(s.hears(ALICE, 200), [7002]);
    give_media(&mut s, &invite, "b", 7004, 8);
    assert_eq!(s.hears(ALICE, 5000), [7002, 7004]);
    assert_eq!(s.gets_sdp(tab, "pranswer"), first);
    s.play(ALICE, 0, &first);
    assert_eq!((s.hears(7004, 100), s.hears(7002, 100)), (vec![ALICE], vec![]));
    assert!(
        s.outside
            .rtp
            .iter()
            .filter(|(_, to, _)| to.port() == 7004)
            .all(|(from, ..)| *from == s.media_port(&invite.sdp().unwrap()))
    );
}

#[test]
fn a_branch_that_only_describes_media_does_not_take_the_ear() {
    let mut s = Script::new();
    let (_, invite, _) = dial(&mut s);
    give_media(&mut s, &invite, "a", 7002, 0);
    s.wait(100);
    s.reply(A, &invite, 183, "b", Some(&pcmu(7004)));
    assert_eq!(s.hears(ALICE, 3000), [7002]);
}

#[test]
fn when_the_branch_dies_another_takes_over_and_then_ringback() {
    let mut s = Script::new();
    let (_, invite, _) = dial(&mut s);
    s.reply(A, &invite, 180, "ringing", None);
    give_media(&mut s, &invite, "a", 7002, 0);
    s.wait(100);
    give_media(&mut s, &invite, "b", 7004, 0);
    s.wait(100);
    s.reply(A, &invite, 199, "b", None);
    assert_eq!(s.hears(ALICE, 500), [7002]);
    s.silence(7002);
    assert_eq!(s.hears(ALICE, 2000), [0]);
}

#[test]
fn a_menu_that_pauses_gets_no_ringback_over_it() {
    let mut s = Script::new();
    let (_, invite, _) = dial(&mut s);
    s.reply(A, &invite, 180, "a", None);
    give_media(&mut s, &invite, "a", 7002, 0);
    s.wait(500);
    s.silence(7002);
    assert!(s.hears(ALICE, 5000).is_empty());
}

#[test]
fn direction_follows_the_final_answer() {
    let mut s = Script::new();
    let (tab, invite, offer) = dial(&mut s);
    s.reply(A, &invite, 183, "a", Some(&audio(7002, "0", "sendonly")));
    let early = s.gets_sdp(tab, "pranswer");
    s.play(ALICE, 0, &early);
    s.play(7002, 0, &offer);
    assert!(s.hears(7002, 200).is_empty());
    s.reply(A, &invite, 200, "a", Some(&pcmu(7002)));
    assert_eq!(s.gets_sdp(tab, "answer"), early);
    s.assert_hear_each_other(ALICE, 7002);
}

#[test]
fn the_first_word_survives_outrunning_its_200() {
    let mut s = Script::new();
    let (tab, invite, offer) = dial(&mut s);
    s.reply(A, &invite, 183, "a", Some(&pcmu(7002)));
    s.play(7004, 8, &offer);
    s.wait(200);
    s.reply(A, &invite, 200, "b", Some(&audio(7004, "8", "sendrecv")));
    s.wait(200);
    let winner =
        s.packets_to(ALICE).iter().filter(|packet| super::world::Voice::recognise(packet).is_some()).count();
    assert_eq!((winner, s.kinds(tab)), (20, vec!["pranswer".to_owned(), "answer".to_owned()]));
}

#[test]
fn p_early_media_gates_each_direction_until_the_answer() {
    let mut s = Script::new();
    let (tab, invite, offer) = dial(&mut s);
    assert_eq!(invite.headers.get("P-Early-Media"), Some("supported"));
    let progress = |allowed| {
        Response::to(&invite.headers, 183)
            .with_tag("a")
            .with_sdp(Some(&pcmu(7002)))
            .with("P-Early-Media", allowed)
    };
    s.respond(A, progress("inactive"));
    s.play(7002, 0, &offer);
    assert_eq!((s.hears(ALICE, 400), s.kinds(tab)), (vec![], vec!["ringing".to_owned()]));
    s.respond(A, progress("sendonly"));
    let early = s.gets_sdp(tab, "pranswer");
    s.play(ALICE, 0, &early);
    assert_eq!((s.hears(ALICE, 200), s.hears(7002, 200)), (vec![7002], vec![]));
    s.reply(A, &invite, 200, "a", Some(&pcmu(7002)));
    s.assert_hear_each_other(ALICE, 7002);
}

#[test]
fn an_update_in_an_early_dialog_moves_its_media() {
    let mut s = Script::new();
    let (tab, invite, offer) = dial(&mut s);
    s.respond(
        A,
        Response::to(&invite.headers, 183)
            .with_tag("a")
            .with_sdp(Some(&pcmu(7002)))
            .with("Require", "100rel")
            .with("RSeq", "1"),
    );
    s.accept(A, Method::PRack, None);
    s.send(
        A,
        &Dialog::answering(A, &invite, "a")
            .request(Method::Update)
            .with_sdp(Some(&audio(7004, "8", "sendrecv"))),
    );
    assert!(line(&s.response(A, 200).sdp().unwrap(), "m=audio").unwrap().ends_with("RTP/AVP 8 101"));
    let early = s.gets_sdp(tab, "pranswer");
    s.play(ALICE, 0, &early);
    s.play(7004, 8, &offer);
    s.assert_hear_each_other(ALICE, 7004);
    // The 200 repeats the first answer, as RFC 6337 has it, and that undoes nothing.
    s.reply(A, &invite, 200, "a", Some(&pcmu(7002)));
    s.assert_hear_each_other(ALICE, 7004);
}

#[test]
fn a_reliable_183_repeats_until_its_prack_and_holds_back_the_200() {
    let mut s = Script::new();
    let (tab, mut trunk) = (s.log_in("alice"), Dialog::new(A, "555", "alice"));
    s.send(A, &trunk.invite(&pcmu(7002)).with("Supported", "100rel"));
    let call = s.gets(tab, "offer")["call"].clone();
    for kind in ["pranswer", "pranswer", "answer"] {
        s.tell(tab, json!({ "type": kind, "call": call, "sdp": tab.answer("sendrecv", "active") }));
    }
    s.wait(1600);
    let mut responses = s.responses(A);
    assert_eq!(responses.iter().map(|response| response.status).collect::<Vec<_>>(), [100, 183, 183, 183]);
    let progress = responses.pop().unwrap();
    trunk.identity.set("To", progress.headers.get("To").unwrap());
    s.send(A, &trunk.request(Method::PRack).with("RAck", "1 1 INVITE"));
    s.response(A, 481);
    s.send(
        A,
        &trunk
            .request(Method::PRack)
            .with("RAck", format!("{} 1 INVITE", progress.headers.get("RSeq").unwrap())),
    );
    assert_eq!(s.finish(&mut trunk, 200, None).sdp(), progress.sdp());
}

#[test]
fn warm_up_answers_nothing_carries_nothing_and_fixes_no_codec() {
    let mut s = Script::new();
    let tab = s.log_in("alice");
    s.tell(tab, json!({ "type": "offer", "to": "9001", "sdp": tab.offer("sendrecv"), "warmup": true }));
    let warm = s.gets(tab, "pranswer");
    assert_eq!((&warm["warmup"], direction_in(warm["sdp"].as_str().unwrap())), (&json!(true), "inactive"));
    s.accept(A, Method::Invite, Some(&audio(7002, "8", "sendrecv")));
    assert!(line(&s.gets_sdp(tab, "answer"), "m=audio").unwrap().ends_with("SAVPF 8 101"));

    s.send(B, &Dialog::new(B, "555", "alice").invite(&pcmu(7004)));
    let offer = s.gets(tab, "offer");
    s.tell(tab, json!({ "type": "pranswer", "call": offer["call"], "sdp": tab.answer("sendrecv", "active"), "warmup": true }));
    s.play(ALICE, 0, offer["sdp"].as_str().unwrap());
    assert_eq!((s.hears(7004, 500), s.statuses(B)), (vec![], vec![100]));
}
