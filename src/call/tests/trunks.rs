use std::net::SocketAddr;

use serde_json::json;

use super::script::*;
use super::world::{line, peer, udp_from};
use crate::config::{DigestAlgorithm, FromText, Server};
use crate::net::Transport;
use crate::sip::digest::{Fields, Signed, hash};
use crate::sip::wire::Message;
use crate::sip::{Flow, Method, Request, Response};

const ACCOUNT: &str = "username = 'acct'\npassword = 'secret'\n";

fn challenge(request: &Request, status: u16, fields: &str) -> Response {
    let name = if status == 401 { "WWW-Authenticate" } else { "Proxy-Authenticate" };
    Response::to(&request.headers, status)
        .with_tag("x")
        .with(name, format!("Digest realm=\"carrier\", {fields}"))
}

fn with_two_servers(settings: &str) -> Script {
    let mut s = Script::with("", &format!("address = 'udp://carrier.test'\n{settings}"));
    s.gateway.handle_resolved(Server::from_text("udp://carrier.test").unwrap(), vec![peer(5081), peer(5082)]);
    s
}

#[test]
fn a_challenge_is_met_over_the_exact_request_uri() {
    let mut s = Script::with("", ACCOUNT);
    s.dial("9001");
    let first = s.request(A, Method::Invite);
    s.respond(
        A,
        challenge(&first, 407, "nonce=\"n\", qop=\"auth-int, auth\", algorithm=SHA-256, opaque=\"o\""),
    );
    let second = s.accept(A, Method::Invite, Some(&pcmu(7002)));
    let fields = Fields::parse(second.headers.get("Proxy-Authorization").unwrap()).unwrap();
    let cnonce = fields.get("cnonce").unwrap();
    let signed = Signed {
        algorithm: DigestAlgorithm::Sha256,
        method: "INVITE",
        uri: "sip:9001@198.51.100.1:5070",
        nonce: "n",
        counted: Some(("00000001", &cnonce)),
    };
    assert_eq!(
        fields.get("response").unwrap(),
        signed.response(&hash(DigestAlgorithm::Sha256, &["acct:carrier:secret"]))
    );
    assert_eq!(
        (fields.get("opaque").as_deref(), second.headers.call_id()),
        (Some("o"), first.headers.call_id())
    );
    s.wait(40_000);
    assert_eq!(s.gateway.active_calls(), 1, "the challenged transaction's end took the call with it");
}

#[test]
fn new_nonces_are_tried_a_bounded_number_of_times() {
    let mut s = Script::with("", ACCOUNT);
    let tab = s.dial("9001");
    for nonce in 0..4 {
        let invite = s.request(A, Method::Invite);
        s.respond(A, challenge(&invite, 401, &format!("nonce=\"{nonce}\"")));
    }
    assert_eq!((s.gets(tab, "rollback")["status"].as_u64(), s.count(A, Method::Invite)), (Some(403), 0));
    s.assert_nothing_left();
}

#[test]
fn a_registration_refreshes_backs_off_and_ends_with_the_gateway() {
    let mut s = Script::with("", &format!("{ACCOUNT}register = true"));
    s.wait(1);
    let first = s.request(A, Method::Register);
    s.respond(
        A,
        Response::to(&first.headers, 200)
            .with("Contact", "<sip:other@10.0.0.1>;expires=5, <sip:acct@203.0.113.1:5060>;expires=100"),
    );
    let mut waits = Vec::new();
    for _ in 0..5 {
        let since = s.now;
        let register =
            std::iter::repeat_with(|| (s.wait(100), s.requests_to(peer(A), Method::Register).pop()).1)
                .flatten()
                .next()
                .unwrap();
        waits.push((s.now - since).as_secs_f32());
        assert_eq!(register.headers.call_id(), first.headers.call_id());
        s.reply(A, &register, if waits.len() < 5 { 500 } else { 200 }, "x", None);
    }
    assert!(
        waits
            .iter()
            .zip([80.0, 2.0, 4.0, 8.0, 16.0])
            .all(|(wait, longest)| (0.8 * longest..=longest + 0.1).contains(wait)),
        "{waits:?}"
    );
    s.input(|gateway, now, outside| gateway.drain(now, outside));
    assert_eq!(s.request(A, Method::Register).headers.get("Expires"), Some("0"));
}

#[test]
fn a_503_or_silence_moves_on_to_the_next_server() {
    let mut s = with_two_servers("");
    s.dial("9001");
    let invite = s.request(5081, Method::Invite);
    s.reply(5081, &invite, 503, "x", None);
    assert_eq!(
        (s.count(5081, Method::Ack), s.request(5082, Method::Invite).uri.as_str()),
        (1, "sip:9001@carrier.test")
    );

    let mut s = with_two_servers("");
    s.dial("9001");
    s.wait(4000);
    s.request(5082, Method::Invite);
}

#[test]
fn calls_prefer_the_server_that_we_registered_with_and_are_taken_from_it() {
    let mut s = with_two_servers(&format!(
        "{ACCOUNT}register = true\n[[route]]\nmatch = '5550100'\nfrom = 'trunk:a'\nto = 'user:alice'"
    ));
    s.wait(6100);
    s.accept(5082, Method::Register, None);
    let tab = s.dial("9001");
    s.request(5082, Method::Invite);
    let mut call = Dialog { uri: "sip:acct@203.0.113.1".into(), ..Dialog::new(5082, "555", "5550100") };
    s.send(5082, &call.invite(&pcmu(7002)));
    assert_eq!(s.gets(tab, "offer")["to"], "5550100");
}

#[test]
fn two_accounts_at_one_carrier_are_told_apart() {
    let second = "[[trunk]]\nname = 'c'\naddress = 'udp://carrier.test'\nusername = 'other'\npassword = 'p'\nregister = true";
    let route = "[[route]]\nmatch = '5550100'\nfrom = 'trunk:c'\nto = 'user:alice'";
    let mut s = with_two_servers(&format!("{ACCOUNT}register = true\n{second}\n{route}"));
    s.wait(1);
    for register in s.requests_to(peer(5081), Method::Register) {
        s.reply(5081, &register, 200, "x", None);
    }
    let tab = s.log_in("alice");
    let mut call = Dialog { uri: "sip:other@203.0.113.1".into(), ..Dialog::new(5081, "555", "5550100") };
    s.send(5081, &call.invite(&pcmu(7002)));
    assert_eq!(s.gets(tab, "offer")["to"], "5550100");
}

#[test]
fn a_caller_with_no_number_shows_the_account() {
    let mut s =
        Script::with("", &format!("{ACCOUNT}[[route]]\nmatch = '7*'\nfrom = 'trunk:b'\nto = 'trunk:a'"));
    let mut invite = Dialog::new(B, "x", "7001").invite(&pcmu(7002));
    invite.headers.set("From", "<sip:carrier.test>;tag=1");
    s.send(B, &invite);
    assert_eq!(s.request(A, Method::Invite).headers.address("From").unwrap().uri.user, "acct");
}

#[test]
fn a_tls_trunk_that_called_us_is_dialled_back_by_its_name() {
    let mut s = Script::with("", "address = 'tls://carrier.test'");
    let tab = s.log_in("alice");
    let flow = Flow { transport: Transport::Tls, ..udp_from(peer(A)) };
    let mut call = Dialog::new(A, "555", "alice");
    s.sip(flow, &call.invite(&pcmu(7002)).to_bytes());
    let id = s.gets(tab, "offer")["call"].clone();
    s.tell(tab, json!({ "type": "answer", "call": id, "sdp": tab.answer("sendrecv", "active") }));
    s.wait(33_000);
    let is_bye = |_: &Flow, message: &Message| matches!(message, Message::Request(request) if request.method == Method::Bye);
    assert_eq!(s.take_sip(is_bye)[0].0.server_name.as_deref(), Some("carrier.test"));
}

#[test]
fn probes_take_a_dead_trunk_out_of_routes_and_bring_it_back() {
    let mut s = Script::with("", "probe_interval = '10s'\n[[route]]\nmatch = '7*'\nto = 'trunk:a, trunk:b'");
    s.wait(4000);
    s.dial("7001");
    assert_eq!((s.count(A, Method::Invite), s.count(B, Method::Invite)), (0, 1));
    s.wait(5000);
    s.outside.sip.clear();
    s.wait(1000);
    let probe = s.request(A, Method::Options);
    s.reply(A, &probe, 404, "x", None);
    s.dial("7002");
    assert_eq!(s.count(A, Method::Invite), 1);
}

#[test]
fn numbers_are_rewritten_and_go_through_the_outbound_proxy() {
    let mut s = Script::with(
        "",
        "address = 'udp://carrier.test'\nproxy = 'udp://198.51.100.1:5081'\nprefix = '+'\n[[route]]\nmatch = '00*'\nstrip = 2\nto = 'trunk:a'",
    );
    s.dial("0044 20 7946");
    let invite = s.request(5081, Method::Invite);
    assert_eq!(
        (invite.uri.as_str(), invite.headers.get("Route")),
        ("sip:+44207946@carrier.test", Some("<sip:198.51.100.1:5081;lr>"))
    );
}

#[test]
fn identity_and_privacy_cross_in_both_directions() {
    let mut s = Script::with(
        "",
        "assert_identity = true\n[[user]]\nname = 'carol'\npassword = 'p'\ncaller_id = '+15550111'",
    );
    let tab = s.log_in("carol");
    for (anonymous, from, privacy) in [
        (false, "<sip:+15550111@gw.test>", None),
        (true, "\"Anonymous\" <sip:anonymous@anonymous.invalid>", Some("id")),
    ] {
        s.tell(tab, json!({ "type": "offer", "call": from, "to": "9001", "sdp": tab.offer("sendrecv"), "anonymous": anonymous }));
        let headers = s.request(A, Method::Invite).headers;
        assert!(headers.get("From").unwrap().starts_with(from));
        assert_eq!(
            (headers.get("P-Asserted-Identity"), headers.get("Privacy")),
            (Some("<sip:+15550111@gw.test>"), privacy)
        );
    }
    for (privacy, shown) in [("none", "+15550122"), ("id", "anonymous")] {
        let invite = Dialog::new(A, privacy, "carol").invite(&pcmu(7002));
        s.send(A, &invite.with("P-Asserted-Identity", "<tel:+1-555-0122>").with("Privacy", privacy));
        assert_eq!(s.gets(tab, "offer")["from"], shown);
    }
}

#[test]
fn only_listed_headers_pass_and_they_stay_text() {
    let mut s = Script::with("sip.pass_headers = ['X-Ticket']", "");
    let tab = s.log_in("alice");
    s.tell(tab, json!({ "type": "offer", "to": "9001", "sdp": tab.offer("sendrecv"), "headers": { "x-ticket": "1\r\nRoute: evil", "X-Other": "2" } }));
    let invite = s.request(A, Method::Invite);
    assert_eq!(
        ["X-Ticket", "X-Other", "Route"].map(|name| invite.headers.get(name)),
        [Some("1  Route: evil"), None, None]
    );
    s.respond(
        A,
        Response::to(&invite.headers, 200)
            .with_tag("a")
            .with_sdp(Some(&pcmu(7002)))
            .with("X-TICKET", "3")
            .with("X-Other", "4"),
    );
    assert_eq!(s.gets(tab, "answer")["headers"], json!({ "X-Ticket": "3" }));
}

#[test]
fn a_large_request_tries_tcp_and_falls_back_to_udp() {
    let mut s = Script::with("sip.pass_headers = ['X-Big']", "");
    let tab = s.log_in("alice");
    s.tell(tab, json!({ "type": "offer", "to": "9001", "sdp": tab.offer("sendrecv"), "headers": { "X-Big": "x".repeat(900) } }));
    for transport in [Transport::Tcp, Transport::Udp] {
        let (flow, Message::Request(invite)) = s.take_sip(|_, _| true).remove(0) else { panic!() };
        assert_eq!(
            (flow.transport, &invite.headers.get("Via").unwrap()[8..11]),
            (transport, transport.name().to_uppercase().as_str())
        );
        s.input(|gateway, now, outside| gateway.handle_flow_lost(now, &flow, outside));
    }
    assert_eq!(s.gets(tab, "rollback")["cause"], "unreachable");
}

#[test]
fn an_ordinary_invite_fits_a_datagram() {
    let mut s = Script::with("", &format!("{ACCOUNT}assert_identity = true"));
    s.dial("9001");
    assert!(s.outside.sip[0].1.len() < 1100);
}

#[test]
fn the_advertised_address_depends_on_the_peers_network() {
    let mut s = Script::with(
        "media.advertise = '192.0.2.1'",
        "[[network]]\nrange = '10.0.0.0/8'\n[[trunk]]\nname = 'lan'\naddress = 'udp://10.0.0.5'\naccept_from = '10.0.0.0/24'",
    );
    s.register("bob", 5090);
    let lan: SocketAddr = "10.0.0.5:5060".parse().unwrap();
    s.sip(udp_from(lan), &Dialog::new(5060, "555", "bob").invite(&pcmu(7002)).to_bytes());
    let outer = s.accept(5090, Method::Invite, Some(&pcmu(7004)));
    assert_eq!(
        (outer.headers.get("Contact"), line(&outer.sdp().unwrap(), "c=")),
        (Some("<sip:ringbridge@192.0.2.1:5060>"), Some("IN IP4 192.0.2.1"))
    );
    let Some((_, Message::Response(inner))) = s.take_sip(|flow, _| flow.remote == lan).pop() else {
        panic!()
    };
    assert_eq!(
        (inner.headers.get("Contact"), line(&inner.sdp().unwrap(), "c=")),
        (Some("<sip:ringbridge@203.0.113.1:5060>"), Some("IN IP4 203.0.113.1"))
    );
}
