use serde_json::json;

use super::script::*;
use crate::sip::Method;

/// Returns the trunk's Call-ID.
fn call_and_hang_up(s: &mut Script, tab: Tab, number: usize) -> String {
    s.tell(tab, json!({ "type": "offer", "to": format!("9{number}"), "sdp": tab.offer("sendrecv") }));
    let invite = s.accept(A, Method::Invite, Some(&pcmu(7002)));
    s.tell(tab, json!({ "type": "hangup" }));
    s.accept(A, Method::Bye, None);
    s.wait(10);
    s.outside.sip.clear();
    invite.headers.call_id().to_owned()
}

#[test]
fn ended_calls_keep_their_record_and_ladder_until_newer_ones_push_them_out() {
    let mut s = Script::new();
    let tab = s.log_in("alice");
    let ids: Vec<String> = (0..2500).map(|number| call_and_hang_up(&mut s, tab, number)).collect();
    assert!(s.gateway.trace(&ids[0]).is_none());
    for number in [1500, 2499] {
        let (call, ladder) = s.gateway.trace(&ids[number]).unwrap();
        assert_eq!(call.record.to_json(), s.outside.records[number].to_json());
        let words = ladder.messages.iter().map(|message| message.summary.split(' ').next().unwrap());
        let mut words: Vec<_> = words.collect();
        words[3..5].sort();
        assert_eq!(words, ["offer", "INVITE", "200", "ACK", "answer", "hangup", "BYE", "200"]);
    }
    let recent = s.gateway.recent_calls(2);
    assert_eq!(recent.iter().map(|call| &call.record.to).collect::<Vec<_>>(), ["92499", "92498"]);
}

#[test]
fn a_flood_that_names_an_ended_call_pushes_no_other_out() {
    let mut s = Script::new();
    let tab = s.log_in("alice");
    let [first, second] = [1, 2].map(|number| call_and_hang_up(&mut s, tab, number));
    let mut request = Dialog::new(A, "x", "y").request(Method::Ack).with("X-Big", "x".repeat(8000));
    request.headers.set("Call-ID", &second);
    (0..2000).for_each(|_| s.send(A, &request));
    assert!(s.gateway.trace(&first).is_some());
    assert_eq!(s.gateway.trace(&second).unwrap().1.omitted, 1999);
}

#[test]
fn a_refused_number_is_recorded_as_it_was_dialled() {
    let mut s = Script::new();
    s.dial("bob@other.example");
    let mut phone = Dialog::new(5080, "bob", "sip:9001@other.example");
    s.send_as("bob", "p", &mut phone, |phone| phone.invite(&pcmu(7004)));
    let dialled: Vec<_> = s.outside.records.iter().map(|record| (&*record.to, record.status)).collect();
    assert_eq!(dialled, [("bob@other.example", Some(403)), ("sip:9001@other.example", Some(403))]);
}
