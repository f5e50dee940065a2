//! One node, with the test in the place of the directory and the other nodes.

use serde_json::json;

use super::script::*;
use crate::call::{Answer, News, Node, Order, Presence};
use crate::sip::Method;

const OTHER: u16 = 5090;

fn node(text: &str) -> Node {
    Node::parse(text).unwrap()
}

fn hear(s: &mut Script, news: News) {
    s.input(|gateway, now, outside| gateway.handle_cluster_news(now, news, outside));
}

fn joined() -> Script {
    let mut s = Script::new();
    s.join_cluster();
    s
}

/// Answers the one question that is out.
#[track_caller]
fn reply(s: &mut Script, about: &str, answer: Answer) {
    let questions = std::mem::take(&mut s.outside.orders).into_iter().filter_map(|order| match order {
        Order::Ask(id, question) => Some((id, question.user)),
        _ => None,
    });
    let [(id, user)] = &questions.collect::<Vec<_>>()[..] else { panic!("not one question") };
    assert_eq!(user, about);
    hear(s, News::Answer(*id, answer));
}

fn at_other_node() -> Answer {
    let other = node(&format!("2@udp://198.51.100.1:{OTHER}"));
    Answer { nodes: vec![(other, Presence { browsers: 1, ..Presence::default() })], ..Answer::default() }
}

/// Alice has dialled bob, and the directory is being asked where he is.
fn dial_bob(s: &mut Script) -> Tab {
    let tab = s.open_tab();
    s.tell(tab, json!({ "type": "hello", "user": "alice", "password": "p" }));
    s.tell(tab, json!({ "type": "offer", "to": "bob", "sdp": tab.offer("sendrecv") }));
    reply(s, "alice", Answer::default());
    s.gets(tab, "welcome");
    tab
}

#[test]
fn a_silent_directory_only_delays_a_call() {
    let mut s = joined();
    let tab = dial_bob(&mut s);
    s.wait(499);
    assert_eq!(s.kinds(tab), [""; 0]);
    s.wait(2);
    assert_eq!(s.gets(tab, "rollback")["cause"], "not_logged_in");
    s.assert_nothing_left();
}

#[test]
fn an_answer_that_comes_after_the_hang_up_rings_nobody() {
    let mut s = joined();
    let tab = dial_bob(&mut s);
    s.tell(tab, json!({ "type": "hangup" }));
    reply(&mut s, "bob", at_other_node());
    assert_eq!(s.count(OTHER, Method::Invite), 0);
    s.assert_nothing_left();
}

#[test]
fn a_user_between_nodes_is_waited_for_and_a_dead_node_ends_the_call() {
    let mut s = joined();
    let tab = dial_bob(&mut s);
    reply(&mut s, "bob", Answer { is_moving: true, ..Answer::default() });
    s.wait(250);
    reply(&mut s, "bob", at_other_node());
    let offer = s.accept(OTHER, Method::Invite, Some(&pcmu(7002))).sdp().unwrap();
    assert!(offer.contains("PCMA") && !offer.contains("opus"), "only the caller's codecs");
    s.gets(tab, "answer");
    s.wait(5900);
    assert_eq!(s.kinds(tab), [""; 0]);
    s.wait(1200);
    assert_eq!(s.gets(tab, "hangup")["cause"], "node_lost");
    s.assert_nothing_left();
}

#[test]
fn the_leg_to_another_node_follows_the_callers_codec() {
    let mut s = joined();
    let tab = dial_bob(&mut s);
    reply(&mut s, "bob", at_other_node());
    s.accept(OTHER, Method::Invite, Some(&pcmu(7002)));
    s.tell(tab, json!({ "type": "offer", "sdp": tab.offer("sendrecv").replace("SAVPF 0 8", "SAVPF 8") }));
    let offer = s.accept(OTHER, Method::Invite, Some(&audio(7002, "8", "sendrecv"))).sdp().unwrap();
    assert!(offer.contains("PCMA") && !offer.contains("PCMU"), "{offer}");
    s.wait(3000);
    assert_eq!(s.count(OTHER, Method::Invite), 0);
}

#[test]
fn a_cancel_that_comes_while_the_directory_is_asked_is_not_lost() {
    let mut s = joined();
    let mut phone = Dialog::new(5080, "bob", "9001");
    let mut cancel = s.send_as("bob", "p", &mut phone, |phone| phone.invite(&pcmu(7004)));
    cancel.method = Method::Cancel;
    cancel.headers.set("CSeq", format!("{} CANCEL", cancel.headers.sequence()));
    s.send(5080, &cancel);
    reply(&mut s, "bob", Answer::default());
    assert_eq!((s.statuses(5080), s.count(A, Method::Invite)), (vec![200, 487], 0));
}
