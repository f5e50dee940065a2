use serde_json::json;

use super::script::*;
use super::world::peer;
use crate::sip::{Method, Response};

fn both(settings: &str) -> Script {
    Script::with(
        "",
        &format!("[[route]]\nmatch = '7*'\nfrom = 'user:*, trunk:b'\nto = 'trunk:a, trunk:b'\n{settings}"),
    )
}

#[test]
fn a_silent_target_gives_way_after_ring_timeout() {
    let mut s = both("ring_timeout = '5s'");
    let tab = s.dial("7001");
    let first = s.request(A, Method::Invite);
    s.reply(A, &first, 180, "a", None);
    s.wait(4999);
    assert_eq!(s.count(B, Method::Invite), 0);
    s.wait(1);
    assert_eq!(s.request(A, Method::Cancel).headers.get("Reason"), Some("SIP;cause=408;text=\"No Answer\""));
    assert_eq!(s.request(B, Method::Invite).uri, "sip:7001@198.51.100.1:5072");
    s.wait(5000);
    assert_eq!(s.messages(tab).pop().unwrap()["status"], 408);
    s.assert_nothing_left();
}

#[test]
fn the_best_failure_is_told() {
    for (first, second, best) in
        [(503, 486, 486), (404, 500, 404), (480, 486, 486), (404, 603, 603), (407, 503, 403)]
    {
        let mut s = both("fork = 'parallel'");
        let tab = s.dial("7001");
        for (port, status) in [(A, first), (B, second)] {
            let invite = s.request(port, Method::Invite);
            s.reply(port, &invite, status, "x", None);
            s.request(port, Method::Ack);
        }
        assert_eq!(s.gets(tab, "rollback")["status"], best);
    }
}

#[test]
fn a_6xx_stops_the_search() {
    let mut s = both("");
    let tab = s.dial("7001");
    let invite = s.request(A, Method::Invite);
    s.reply(A, &invite, 603, "a", None);
    assert_eq!((s.gets(tab, "rollback")["status"].as_u64(), s.count(B, Method::Invite)), (Some(603), 0));
}

#[test]
fn each_early_dialog_has_its_own_route_and_rseq() {
    let mut s = Script::new();
    s.dial("9001");
    let invite = s.request(A, Method::Invite);
    let progress = |tag: &str, port: u16, rseq: &str| {
        let response =
            Response::to(&invite.headers, 180).with_tag(tag).with("Require", "100rel").with("RSeq", rseq);
        response
            .with("Contact", format!("<sip:{tag}@10.0.0.1>"))
            .with("Record-Route", format!("<sip:far.example;lr>, <sip:{};lr>", peer(port)))
    };
    for (tag, port, rseq) in [("a", 5081, "10"), ("b", 5082, "3"), ("a", 5081, "11")] {
        s.respond(A, progress(tag, port, rseq));
        let prack = s.accept(port, Method::PRack, None);
        assert_eq!(
            (prack.uri.as_str(), prack.headers.tag("To")),
            (format!("sip:{tag}@10.0.0.1").as_str(), tag)
        );
        assert_eq!(prack.headers.get("RAck").unwrap(), format!("{rseq} 1 INVITE"));
        assert_eq!(
            prack.headers.all("Route").collect::<Vec<_>>(),
            [format!("<sip:{};lr>", peer(port)).as_str(), "<sip:far.example;lr>"]
        );
    }
    for stale in ["11", "13"] {
        s.respond(A, progress("a", 5081, stale));
    }
    assert_eq!(s.count(5081, Method::PRack), 0);
}

#[test]
fn an_unwanted_200_gets_ack_and_bye_along_its_own_route() {
    let mut s = Script::new();
    let Talk { tab, invite, .. } = s.talk();
    let late = Response::to(&invite.headers, 200)
        .with_tag("b")
        .with_sdp(Some(&pcmu(7004)))
        .with("Record-Route", format!("<sip:{};lr>", peer(5082)));
    s.respond(A, late.clone());
    s.respond(A, late);
    assert_eq!((s.count(5082, Method::Ack), s.count(5082, Method::Bye), s.kinds(tab).len()), (2, 1, 0));
    s.assert_hear_each_other(ALICE, 7002);
}

#[test]
fn giving_up_before_any_response_cancels_as_soon_as_one_comes() {
    let mut s = Script::new();
    let tab = s.dial("9001");
    let invite = s.request(A, Method::Invite);
    s.tell(tab, json!({ "type": "rollback" }));
    assert_eq!(s.count(A, Method::Cancel), 0);
    s.reply(A, &invite, 180, "a", None);
    assert_eq!(s.request(A, Method::Cancel).headers.get("Via"), invite.headers.get("Via"));
    s.reply(A, &invite, 200, "a", Some(&pcmu(7002)));
    assert_eq!((s.count(A, Method::Ack), s.count(A, Method::Bye)), (1, 1));
    s.assert_nothing_left();
}

#[test]
fn the_last_answer_within_the_settling_time_wins() {
    let mut s = both("fork = 'parallel'\nanswer = 'last'\nsettle_time = '1s'");
    let tab = s.dial("7001");
    let (first, second) = (s.accept(A, Method::Invite, Some(&pcmu(7002))), s.request(B, Method::Invite));
    let answer = s.gets_sdp(tab, "answer");
    s.play(ALICE, 0, &answer);
    for (port, invite) in [(7002, &first), (7004, &second), (7006, &second), (7008, &second)] {
        s.play(port, 0, &invite.sdp().unwrap());
    }
    s.assert_hear_each_other(ALICE, 7002);
    s.reply(B, &second, 200, "b", Some(&pcmu(7004)));
    s.accept(A, Method::Bye, None);
    s.reply(B, &second, 200, "c", Some(&pcmu(7006)));
    assert_eq!(s.accept(B, Method::Bye, None).headers.tag("To"), "b");
    s.wait(700);
    s.reply(B, &second, 200, "d", Some(&pcmu(7008)));
    assert_eq!(s.accept(B, Method::Bye, None).headers.tag("To"), "d");
    s.assert_hear_each_other(ALICE, 7006);
    assert!(s.kinds(tab).is_empty());
}

#[test]
fn a_users_browsers_and_phones_all_ring() {
    let mut s = Script::new();
    let (first, second) = (s.log_in("bob"), s.log_in("bob"));
    s.register("bob", 5090);
    s.send(A, &Dialog::new(A, "555", "BOB").invite(&pcmu(7002)));
    let phone = s.request(5090, Method::Invite);
    assert!(phone.sdp().unwrap().contains(" RTP/AVP 0 "));
    s.reply(5090, &phone, 180, "p", None);
    assert!(s.gets_sdp(first, "offer").contains(" UDP/TLS/RTP/SAVPF 0 "));
    let call = s.gets(second, "offer")["call"].clone();
    s.tell(second, json!({ "type": "answer", "call": call, "sdp": second.answer("sendrecv", "active") }));
    assert_eq!(s.gets(first, "rollback")["cause"], "answered_elsewhere");
    assert_eq!(
        s.request(5090, Method::Cancel).headers.get("Reason"),
        Some("SIP;cause=200;text=\"Call completed elsewhere\"")
    );
    assert_eq!(s.statuses(A), [100, 180, 200]);
}

fn redirect(s: &mut Script, port: u16, contact: &str) {
    let invite = s.request(port, Method::Invite);
    s.respond(port, Response::to(&invite.headers, 302).with_tag("r").with("Contact", contact));
}

#[test]
fn a_redirect_is_followed_only_where_routes_allow() {
    let mut s = Script::new();
    s.dial("9001");
    redirect(
        &mut s,
        A,
        "<sip:8002@198.51.100.9>, <sip:8003@gw.test>;q=0.1, <sip:8004@198.51.100.1:5072>;q=0.5",
    );
    assert_eq!(s.request(B, Method::Invite).uri, "sip:8004@198.51.100.1:5072");

    for contact in [
        "<sip:9002@198.51.100.9>",
        "<sip:1234@gw.test>",
        "<sip:9002@198.51.100.1:22>",
        "<http://198.51.100.1/>",
    ] {
        let mut s = Script::new();
        let tab = s.dial("9001");
        redirect(&mut s, A, contact);
        assert_eq!(s.gets(tab, "rollback")["status"], 403, "{contact}");
        assert_eq!(s.outside.sip.len(), 1, "only the ACK");
    }
}

#[test]
fn redirects_end() {
    for (contacts, expected) in [(vec![9001], 482), ((9002..9008).collect(), 482)] {
        let mut s = Script::new();
        let tab = s.dial("9001");
        contacts.iter().for_each(|number| redirect(&mut s, A, &format!("<tel:{number}>")));
        assert_eq!(s.gets(tab, "rollback")["status"], expected);
        s.assert_nothing_left();
    }
}

#[test]
fn loops_end() {
    let mut s = both("");
    s.send(B, &Dialog::new(B, "555", "7001").invite(&pcmu(7002)).with("Max-Forwards", "5"));
    let mut invite = s.request(A, Method::Invite);
    assert_eq!(invite.headers.get("Max-Forwards"), Some("4"));
    invite.headers.prepend("Via", format!("SIP/2.0/UDP {};branch=z9hG4bKloop", peer(A)));
    s.send(A, &invite);
    s.response(A, 482);
    s.send(B, &Dialog::new(B, "555", "7002").invite(&pcmu(7002)).with("Max-Forwards", "0"));
    s.response(B, 483);
}

#[test]
fn a_200_with_no_usable_answer_is_hung_up_and_the_next_target_tried() {
    let mut s = both("");
    s.dial("7001");
    s.accept(A, Method::Invite, Some(&audio(7002, "18", "sendrecv")));
    assert_eq!([s.count(A, Method::Ack), s.count(A, Method::Bye), s.count(B, Method::Invite)], [1; 3]);
}

#[test]
fn each_attempt_has_fresh_srtp_keys() {
    let mut s = Script::with("", "srtp = 'required'\n[[route]]\nmatch = '7*'\nto = 'trunk:a, trunk:a'");
    s.dial("7001");
    let first = s.request(A, Method::Invite);
    s.reply(A, &first, 480, "a", None);
    let keys = [first, s.request(A, Method::Invite)]
        .map(|invite| super::world::line(&invite.sdp().unwrap(), "a=crypto:1").unwrap().to_owned());
    assert_ne!(keys[0], keys[1]);
}
