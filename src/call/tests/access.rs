use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};

use super::script::*;
use super::world::{PEER_IP, UNIX_START, peer, udp_from};
use crate::config::DigestAlgorithm;
use crate::net::Transport;
use crate::sip::digest::hash;
use crate::sip::{Flow, Method};

const PHONE: u16 = 5090;
const SECRET: &str = "auth.token_secret = '0123456789abcdef0123456789abcdef'";

fn invite(dialog: &mut Dialog) -> crate::sip::Request {
    dialog.invite(&pcmu(7002))
}

#[test]
fn nobody_calls_without_a_password_or_a_trunks_address() {
    let mut s = Script::new();
    for user in ["alice", "nobody"] {
        s.send_as(user, "wrong", &mut Dialog::new(PHONE, user, "9001"), invite);
        s.response(PHONE, 401);
    }
    let websocket = Flow { transport: Transport::Ws, ..udp_from(peer(A)) };
    s.sip(websocket, &invite(&mut Dialog::new(A, "555", "alice")).to_bytes());
    s.response(A, 401);
    assert!(s.outside.sip.is_empty() && s.is_idle(), "a stranger left state behind");
}

#[test]
fn a_trunk_uses_only_routes_that_name_it() {
    let mut s = Script::with("", "[[route]]\nmatch = '+1555*'\nfrom = 'trunk:a'\nto = 'user:alice'");
    let tab = s.log_in("alice");
    for (port, to, status) in
        [(A, "8001", 404), (B, "+15550100", 404), (A, "sip:+15550100@carrier.example", 100)]
    {
        s.send(port, &invite(&mut Dialog::new(port, "555", to)));
        s.response(port, status);
    }
    assert_eq!(s.gets(tab, "offer")["to"], "+15550100");
}

#[test]
fn a_user_cannot_pose_as_another_or_dial_a_host_of_its_own() {
    let mut s = Script::new();
    let tab = s.log_in("alice");
    for (from, to) in [("alice", "9001"), ("bob", "sip:9001@198.51.100.9")] {
        s.send_as("bob", "p", &mut Dialog::new(PHONE, from, to), invite);
        s.response(PHONE, 403);
    }
    s.send_as("bob", "p", &mut Dialog::new(PHONE, "bob", "alice"), |dialog| dialog.request(Method::Register));
    s.response(PHONE, 403);
    let mut dialog = Dialog::new(PHONE, "bob", "sip:alice@203.0.113.1");
    dialog.identity.set("From", "\"Alice\" <sip:bob@gw.test>;tag=1");
    s.send_as("bob", "p", &mut dialog, |dialog| {
        invite(dialog).with("P-Asserted-Identity", "<sip:alice@gw.test>")
    });
    let offer = s.gets(tab, "offer");
    assert_eq!((&offer["from"], &offer["name"]), (&json!("bob"), &Value::Null));
}

#[test]
fn a_digest_serves_once_for_its_own_number_and_not_after_its_time() {
    let mut s = Script::new();
    let mut signed = s.send_as("bob", "p", &mut Dialog::new(PHONE, "bob", "9001"), invite);
    s.response(PHONE, 100);
    signed.headers.set("Call-ID", "replayed");
    s.send(PHONE, &signed);
    assert!(s.response(PHONE, 401).headers.get("WWW-Authenticate").unwrap().contains("stale=true"));
    signed.uri = "sip:9900@gw.test".into();
    s.send(PHONE, &signed);
    assert!(!s.response(PHONE, 401).headers.get("WWW-Authenticate").unwrap().contains("stale"));
    assert_eq!(s.count(A, Method::Invite), 1);

    let mut dialog = Dialog::new(PHONE, "bob", "bob");
    s.send(PHONE, &dialog.request(Method::Register));
    let (challenge, mut late) = (s.response(PHONE, 401), dialog.request(Method::Register));
    let credentials = crate::sip::digest::Credentials {
        username: "bob".into(),
        password: crate::config::Secret("p".into()),
    };
    credentials.sign(&mut late, &challenge, &mut crate::random::seeded(0)).unwrap();
    s.wait(302_000);
    s.send(PHONE, &late);
    assert!(s.response(PHONE, 401).headers.get("WWW-Authenticate").unwrap().contains("stale=true"));
}

#[test]
fn passwords_may_be_stored_as_hashes() {
    for (algorithm, key) in
        [(DigestAlgorithm::Md5, "password_md5"), (DigestAlgorithm::Sha256, "password_sha256")]
    {
        let user = format!("[[user]]\nname = 'carol'\n{key} = '{}'", hash(algorithm, &["carol:gw.test:p"]));
        let mut s = Script::with("auth.algorithms = 'sha-256, md5'", &user);
        s.register("carol", PHONE);
        s.log_in("carol");
    }
}

#[test]
fn failed_logins_lock_one_name_at_one_address_for_a_minute() {
    let mut s = Script::new();
    let tab = s.open_tab();
    for (password, code) in [("guess", "unauthorized"); 10].into_iter().chain([("p", "limit")]) {
        s.tell(tab, json!({ "type": "hello", "user": "bob", "password": password }));
        assert_eq!(s.gets(tab, "error")["code"], code);
    }
    s.send_as("bob", "p", &mut Dialog::new(PHONE, "bob", "9001"), invite);
    s.response(PHONE, 403);
    s.log_in("alice");
    s.wait(60_000);
    s.log_in("bob");
}

fn token(header: Value, claims: Value, secret: &str) -> String {
    let signed = [header, claims].map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    let signature = ring::hmac::sign(
        &ring::hmac::Key::new(ring::hmac::HMAC_SHA256, secret.as_bytes()),
        signed.as_bytes(),
    );
    format!("{signed}.{}", URL_SAFE_NO_PAD.encode(signature))
}

fn guest_token(changes: Value) -> String {
    let mut claims = json!({ "sub": "Guest", "exp": UNIX_START + 60, "destinations": ["90[0-4]?"] });
    claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    token(json!({ "alg": "HS256" }), claims, SECRET.split('\'').nth(1).unwrap())
}

#[test]
fn a_token_logs_in_a_user_with_no_entry_and_limits_where_it_calls() {
    let mut s = Script::with(SECRET, "");
    let tab = s.open_tab();
    s.tell(tab, json!({ "type": "hello", "token": guest_token(json!({})) }));
    assert_eq!(s.gets(tab, "welcome")["user"], "guest");
    for to in ["9051", "alice"] {
        s.tell(tab, json!({ "type": "offer", "to": to, "sdp": tab.offer("sendrecv") }));
        assert_eq!(s.gets(tab, "rollback")["status"], 403);
    }
    s.tell(tab, json!({ "type": "offer", "to": "9001", "sdp": tab.offer("sendrecv") }));
    s.accept(A, Method::Invite, Some(&pcmu(7002)));
    s.gets(tab, "answer");
    s.tell(tab, json!({ "type": "transfer", "to": "8001" }));
    assert_eq!(s.gets(tab, "transfer")["status"], 403);
    s.send(B, &invite(&mut Dialog::new(B, "555", "guest")));
    s.gets(tab, "offer");

    s.send(
        PHONE,
        &invite(&mut Dialog::new(PHONE, "guest", "9002"))
            .with("Authorization", format!("Bearer {}", guest_token(json!({})))),
    );
    s.response(PHONE, 100);
}

#[test]
fn a_bad_token_is_refused_with_its_cause() {
    let claims = json!({ "sub": "guest", "exp": UNIX_START + 60 });
    let cases = [
        (guest_token(json!({ "exp": UNIX_START })), "expired"),
        (guest_token(json!({ "exp": UNIX_START + 86_400 })), "token_max_lifetime"),
        (guest_token(json!({ "exp": null })), "`exp`"),
        (guest_token(json!({ "nbf": UNIX_START + 600 })), "not valid yet"),
        (guest_token(json!({ "aud": "other.test" })), "`aud`"),
        (guest_token(json!({ "sub": "a b" })), "`sub`"),
        (token(json!({ "alg": "none" }), claims.clone(), ""), "HS256"),
        (token(json!({ "alg": "HS256" }), claims, "another secret"), "signature"),
    ];
    let mut s = Script::with(SECRET, "");
    let tab = s.open_tab();
    for (token, cause) in cases {
        s.tell(tab, json!({ "type": "hello", "token": token }));
        assert!(s.gets(tab, "error")["message"].as_str().unwrap().contains(cause), "{cause}");
    }
}

#[test]
fn media_is_not_aimed_at_this_host_or_at_a_strangers_network() {
    for (ip, port, is_sent) in [
        ("127.0.0.1", 6379, false),
        ("203.0.113.1", 6379, false),
        ("203.0.113.1", 5060, false),
        ("224.0.0.1", 7002, false),
        ("169.254.169.254", 7002, false),
        ("198.51.100.1", 53, false),
        ("198.51.100.77", 7002, true),
    ] {
        let mut s = Script::new();
        let tab = s.dial("9001");
        s.accept(A, Method::Invite, Some(&pcmu(port).replace(&PEER_IP.to_string(), ip)));
        let answer = s.gets_sdp(tab, "answer");
        s.play(ALICE, 0, &answer);
        s.wait(10_000);
        assert_eq!(s.outside.rtp.iter().any(|(_, to, _)| to.port() != ALICE), is_sent, "{ip}:{port}");
    }
}

#[test]
fn a_phone_behind_nat_is_reached_where_its_packets_come_from() {
    let mut s = Script::new();
    s.send_as("bob", "p", &mut Dialog::new(PHONE, "bob", "bob"), |dialog| {
        let mut register = dialog.request(Method::Register);
        register
            .headers
            .set("Via", format!("SIP/2.0/UDP 192.168.1.5:5060;branch=z9hG4bK{}", dialog.sequence));
        register.headers.set("Contact", "<sip:bob@192.168.1.5:5060>");
        register
    });
    assert!(s.response(PHONE, 200).headers.get("Via").unwrap().ends_with(";received=198.51.100.1"));
    s.wait(25_000);
    assert_eq!(
        s.outside.sip.pop().map(|(flow, bytes)| (flow.remote, bytes)),
        Some((peer(PHONE), b"\r\n\r\n".to_vec()))
    );

    let tab = s.dial("bob");
    let invite = s.request(PHONE, Method::Invite);
    let private = pcmu(4000).replace(&PEER_IP.to_string(), "192.168.1.5");
    s.respond(
        PHONE,
        crate::sip::Response::to(&invite.headers, 200)
            .with_tag("p")
            .with("Contact", "<sip:bob@192.168.1.5>")
            .with_sdp(Some(&private)),
    );
    assert_eq!(s.request(PHONE, Method::Ack).uri, "sip:bob@192.168.1.5");
    let answer = s.gets_sdp(tab, "answer");
    s.play(7002, 0, &invite.sdp().unwrap());
    s.play(ALICE, 0, &answer);
    s.assert_hear_each_other(ALICE, 7002);
}

#[test]
fn registrations_expire_and_can_be_removed() {
    let mut s = Script::new();
    let is_reachable = |s: &mut Script| {
        s.dial("bob");
        s.count(PHONE, Method::Invite) > 0
    };
    let mut dialog = s.register("bob", PHONE);
    s.send_as("bob", "p", &mut dialog, |dialog| dialog.request(Method::Register).with("Expires", "0"));
    assert_eq!(s.response(PHONE, 200).headers.get("Contact"), None);
    assert!(!is_reachable(&mut s));
    s.send_as("bob", "p", &mut dialog, |dialog| dialog.request(Method::Register).with("Expires", "99999"));
    assert_eq!(
        s.response(PHONE, 200).headers.get("Contact"),
        Some("<sip:peer@198.51.100.1:5090>;expires=3600")
    );
    s.wait(3_600_000);
    assert!(!is_reachable(&mut s));
}

#[test]
fn each_limit_gives_503_and_names_itself() {
    let cases = [
        ("limits.calls = 2", "Too Many Calls"),
        ("limits.calls_per_user = 2", "Too Many Calls For This User"),
        ("limits.call_rate = 2", "Too Many Calls A Second"),
        ("media.rtp_ports = '20000-20003'", "No Free RTP Port"),
    ];
    for (setting, reason) in cases {
        let mut s = Script::with(setting, "");
        let [first, _, third] = [(); 3].map(|()| s.dial("9001"));
        let refusal = s.gets(third, "rollback");
        assert_eq!((&refusal["status"], &refusal["reason"]), (&json!(503), &json!(reason)));
        s.tell(first, json!({ "type": "hangup" }));
        s.wait(1000);
        let fourth = s.dial("9001");
        assert!(s.kinds(fourth).is_empty(), "{setting} did not clear");
    }
}

#[test]
fn an_overloaded_or_draining_gateway_refuses_new_calls_and_keeps_the_old() {
    let mut s = Script::new();
    s.talk();
    s.outside.is_overloaded = true;
    s.send(B, &invite(&mut Dialog::new(B, "1", "alice")));
    assert_eq!(s.response(B, 503).reason, "Media Capacity Reached");
    s.input(|gateway, now, outside| gateway.drain(now, outside));
    s.send(B, &Dialog::new(B, "2", "alice").request(Method::Options));
    assert_eq!(s.response(B, 503).reason, "Shutting Down");
    s.assert_hear_each_other(ALICE, 7002);
}
