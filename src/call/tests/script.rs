//! For tests that spell out every message. What the gateway sends piles up until a test takes it.

use std::net::SocketAddr;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};

use super::world::{self, PEER_IP, Voice, World, peer, udp_from};
use crate::call::{News, Node, SocketId};
use crate::config::{Config, Secret};
use crate::media::Protocol;
use crate::random;
use crate::sip::digest::Credentials;
use crate::sip::wire::Message;
use crate::sip::{Flow, Headers, Method, Request, Response};

pub const A: u16 = 5070;
pub const B: u16 = 5072;
/// The media port of a test's first browser.
pub const ALICE: u16 = 6000;

const BASE: &str = r#"
    domain = "gw.test"
    sip.listen = "udp://203.0.113.1:5060"
    [[user]]
    name = "alice"
    password = "p"
    [[user]]
    name = "bob"
    password = "p"
    [[trunk]]
    name = "b"
    address = "udp://198.51.100.1:5072"
    accept_from = "198.51.100.1:5072"
    [[route]]
    match = "9*"
    to = "trunk:a"
    [[route]]
    match = "8*"
    to = "trunk:b"
    [[trunk]]
    name = "a"
    accept_from = "198.51.100.1:5070"
"#;

/// `top` is keys in dotted form. `rest` follows the keys of trunk `a`, and can add tables.
pub fn config(top: &str, rest: &str) -> Arc<Config> {
    let address = if rest.starts_with("address") { "" } else { "address = 'udp://198.51.100.1:5070'" };
    Arc::new(Config::from_toml(&format!("{top}\n{BASE}\n{address}\n{rest}"), &[]).unwrap())
}

pub fn audio(port: u16, formats: &str, direction: &str) -> String {
    world::sdp(false, port, formats, direction, "")
}

pub fn pcmu(port: u16) -> String {
    audio(port, "0", "sendrecv")
}

pub fn direction_in(sdp: &str) -> &'static str {
    ["sendrecv", "sendonly", "recvonly", "inactive"]
        .into_iter()
        .find(|name| sdp.contains(&format!("a={name}")))
        .unwrap()
}

#[derive(Clone, Copy)]
pub struct Tab(pub SocketId);

impl Tab {
    pub fn media_port(self) -> u16 {
        ALICE + 2 * self.0.0 as u16
    }

    pub fn offer(self, direction: &str) -> String {
        world::sdp(true, self.media_port(), "0 8", direction, "actpass")
    }

    pub fn answer(self, direction: &str, setup: &str) -> String {
        world::sdp(true, self.media_port(), "0 8", direction, setup)
    }
}

/// Our end of a dialog, or of one to be.
#[derive(Clone)]
pub struct Dialog {
    pub port: u16,
    pub uri: String,
    pub identity: Headers,
    pub sequence: u32,
}

impl Dialog {
    pub fn new(port: u16, from: &str, to: &str) -> Self {
        let uri = if to.contains(':') { to.to_owned() } else { format!("sip:{to}@gw.test") };
        let identity = Headers::default()
            .with("From", format!("<sip:{from}@gw.test>;tag=t{port}"))
            .with("To", format!("<{uri}>"));
        Self { port, identity: identity.with("Call-ID", format!("{port}-{from}-{to}")), uri, sequence: 0 }
    }

    pub fn answering(port: u16, invite: &Request, tag: &str) -> Self {
        let header = |name| invite.headers.get(name).unwrap();
        let identity = Headers::default()
            .with("From", format!("{};tag={tag}", header("To")))
            .with("To", header("From"))
            .with("Call-ID", header("Call-ID"));
        Self { port, uri: "sip:ringbridge@203.0.113.1".into(), identity, sequence: 0 }
    }

    /// ACK and CANCEL belong to the request before them.
    pub fn request(&mut self, method: Method) -> Request {
        self.sequence += u32::from(!matches!(method, Method::Ack | Method::Cancel));
        let via = format!("SIP/2.0/UDP {};branch=z9hG4bK{}", peer(self.port), self.sequence);
        let mut headers =
            Headers::default().with("Via", via).with("CSeq", format!("{} {method}", self.sequence));
        headers.append(self.identity.clone().with("Contact", format!("<sip:peer@{}>", peer(self.port))));
        Request::new(method, &self.uri, headers)
    }

    pub fn invite(&mut self, sdp: &str) -> Request {
        self.request(Method::Invite).with_sdp(Some(sdp))
    }
}

pub struct Script {
    world: World,
    tabs: u64,
    voices: Vec<(Voice, u16)>,
}

impl Deref for Script {
    type Target = World;
    fn deref(&self) -> &World {
        &self.world
    }
}

impl DerefMut for Script {
    fn deref_mut(&mut self) -> &mut World {
        &mut self.world
    }
}

/// Alice in a browser, talking to trunk `a` with media at port 7002.
pub struct Talk {
    pub tab: Tab,
    pub trunk: Dialog,
    pub invite: Request,
}

impl Script {
    pub fn new() -> Self {
        Self::with("", "")
    }

    pub fn with(top: &str, rest: &str) -> Self {
        Self { world: World::new(config(top, rest), 1), tabs: 0, voices: Vec::new() }
    }

    pub fn join_cluster(&mut self) {
        self.input(|gateway, now, outside| {
            gateway.become_node(now, Node::parse("1@udp://203.0.113.1:5060").unwrap(), "one".into());
            gateway.handle_cluster_news(now, News::Joined { secret: "secret".into() }, outside);
        });
    }

    pub fn wait(&mut self, milliseconds: u64) {
        let end = self.now + Duration::from_millis(milliseconds);
        while self.now < end {
            for (voice, to) in &mut self.voices {
                self.world.rtp(peer(voice.port), *to, &voice.packet(160));
            }
            let next =
                if self.voices.is_empty() { end } else { end.min(self.now + Duration::from_millis(20)) };
            self.run_until(next);
        }
    }

    /// Sends audio from `port` to the gateway's description, from now on.
    pub fn play(&mut self, port: u16, payload_type: u8, gateway_sdp: &str) {
        self.voices.push((Voice::new(port, payload_type), self.world.media_port(gateway_sdp)));
    }

    pub fn silence(&mut self, port: u16) {
        self.voices.retain(|(voice, _)| voice.port != port);
    }

    /// What comes to `port` in the next `milliseconds`, in turn: the ports of voices, and 0 for the gateway's own sound.
    pub fn hears(&mut self, port: u16, milliseconds: u64) -> Vec<u16> {
        self.outside.rtp.clear();
        self.wait(milliseconds);
        let port_of = |kind| {
            self.voices.iter().map(|(voice, _)| voice.port).find(|port| Voice::kind(*port) == kind).unwrap()
        };
        let mut heard: Vec<u16> =
            self.packets_to(port).iter().map(|packet| Voice::recognise(packet).map_or(0, port_of)).collect();
        heard.dedup();
        heard
    }

    pub fn packets_to(&self, port: u16) -> Vec<Vec<u8>> {
        self.outside
            .rtp
            .iter()
            .filter(|(_, to, packet)| *to == peer(port) && Protocol::of(packet) == Some(Protocol::Rtp))
            .map(|(.., packet)| packet.clone())
            .collect()
    }

    pub fn open_tab(&mut self) -> Tab {
        let socket = SocketId(self.tabs);
        self.tabs += 1;
        self.input(|gateway, now, _| gateway.handle_socket_opened(now, socket, peer(50_000)));
        Tab(socket)
    }

    pub fn close_tab(&mut self, tab: Tab) {
        self.input(|gateway, now, outside| gateway.handle_socket_closed(now, tab.0, outside));
    }

    pub fn log_in(&mut self, user: &str) -> Tab {
        let tab = self.open_tab();
        self.tell(tab, json!({ "type": "hello", "user": user, "password": "p" }));
        self.gets(tab, "welcome");
        tab
    }

    /// `call` is "c" unless the message says otherwise.
    pub fn tell(&mut self, tab: Tab, mut message: Value) {
        message.as_object_mut().unwrap().entry("call").or_insert("c".into());
        self.json(tab.0, &message.to_string());
    }

    pub fn messages(&mut self, tab: Tab) -> Vec<Value> {
        self.outside
            .json
            .extract_if(.., |(socket, _)| *socket == tab.0)
            .map(|(_, text)| serde_json::from_str(&text).unwrap())
            .collect()
    }

    pub fn kinds(&mut self, tab: Tab) -> Vec<String> {
        self.messages(tab).iter().map(|message| message["type"].as_str().unwrap().to_owned()).collect()
    }

    /// The next message, which must be of this type.
    #[track_caller]
    pub fn gets(&mut self, tab: Tab, kind: &str) -> Value {
        let index = self
            .outside
            .json
            .iter()
            .position(|(socket, _)| *socket == tab.0)
            .unwrap_or_else(|| panic!("no {kind} came"));
        let message: Value = serde_json::from_str(&self.outside.json.remove(index).1).unwrap();
        assert_eq!(message["type"], kind, "{message}");
        message
    }

    #[track_caller]
    pub fn gets_sdp(&mut self, tab: Tab, kind: &str) -> String {
        self.gets(tab, kind)["sdp"].as_str().unwrap().to_owned()
    }

    pub fn dial(&mut self, to: &str) -> Tab {
        let tab = self.log_in("alice");
        self.tell(tab, json!({ "type": "offer", "to": to, "sdp": tab.offer("sendrecv") }));
        tab
    }

    pub fn take_sip(&mut self, matches: impl Fn(&Flow, &Message) -> bool) -> Vec<(Flow, Message)> {
        let is_wanted = |(flow, bytes): &mut (Flow, Vec<u8>)| {
            Message::parse(bytes).is_ok_and(|message| matches(flow, &message))
        };
        self.outside
            .sip
            .extract_if(.., is_wanted)
            .map(|(flow, bytes)| (flow, Message::parse(&bytes).unwrap()))
            .collect()
    }

    pub fn requests_to(&mut self, to: SocketAddr, method: Method) -> Vec<Request> {
        let taken = self.take_sip(|flow, message| {
            flow.remote == to && matches!(message, Message::Request(request) if request.method == method)
        });
        taken
            .into_iter()
            .filter_map(
                |(_, message)| if let Message::Request(request) = message { Some(request) } else { None },
            )
            .collect()
    }

    pub fn count(&mut self, port: u16, method: Method) -> usize {
        self.requests_to(peer(port), method).len()
    }

    /// The one request of this method that has come, perhaps several times.
    #[track_caller]
    pub fn request(&mut self, port: u16, method: Method) -> Request {
        let mut requests = self.requests_to(peer(port), method);
        requests.dedup();
        assert_eq!(requests.len(), 1, "{method} at {port}: {requests:?}");
        requests.remove(0)
    }

    pub fn responses(&mut self, port: u16) -> Vec<Response> {
        let taken = self
            .take_sip(|flow, message| flow.remote == peer(port) && matches!(message, Message::Response(_)));
        taken
            .into_iter()
            .filter_map(
                |(_, message)| if let Message::Response(response) = message { Some(response) } else { None },
            )
            .collect()
    }

    pub fn statuses(&mut self, port: u16) -> Vec<u16> {
        self.responses(port).iter().map(|response| response.status).collect()
    }

    /// The latest response, which must have this status.
    #[track_caller]
    pub fn response(&mut self, port: u16, status: u16) -> Response {
        let response = self.responses(port).pop().unwrap_or_else(|| panic!("no {status} came"));
        assert_eq!(response.status, status, "{response:?}");
        response
    }

    pub fn send(&mut self, port: u16, request: &Request) {
        self.sip(udp_from(peer(port)), &request.to_bytes());
    }

    pub fn respond(&mut self, port: u16, response: Response) {
        let response = if response.headers.get("Contact").is_some() {
            response
        } else {
            response.with("Contact", format!("<sip:peer@{PEER_IP}:{port}>"))
        };
        self.sip(udp_from(peer(port)), &response.to_bytes());
    }

    pub fn reply(&mut self, port: u16, request: &Request, status: u16, tag: &str, sdp: Option<&str>) {
        self.respond(port, Response::to(&request.headers, status).with_tag(tag).with_sdp(sdp));
    }

    /// Takes the next request, and replies 200.
    #[track_caller]
    pub fn accept(&mut self, port: u16, method: Method, sdp: Option<&str>) -> Request {
        let request = self.request(port, method);
        self.reply(port, &request, 200, "a", sdp);
        request
    }

    /// Acknowledges the final response that has come, which must have this status.
    #[track_caller]
    pub fn finish(&mut self, dialog: &mut Dialog, status: u16, answer: Option<&str>) -> Response {
        let response = self.response(dialog.port, status);
        dialog.identity.set("To", response.headers.get("To").unwrap());
        let mut ack = dialog.request(Method::Ack).with_sdp(answer);
        ack.headers.set("CSeq", format!("{} ACK", response.headers.sequence()));
        self.send(dialog.port, &ack);
        response
    }

    /// Sends a request, meets its challenge, and returns what was sent the second time.
    pub fn send_as(
        &mut self,
        user: &str,
        password: &str,
        dialog: &mut Dialog,
        make: impl Fn(&mut Dialog) -> Request,
    ) -> Request {
        self.send(dialog.port, &make(dialog));
        let (challenge, mut request) = (self.response(dialog.port, 401), make(dialog));
        Credentials { username: user.into(), password: Secret(password.into()) }
            .sign(&mut request, &challenge, &mut random::seeded(0))
            .unwrap();
        self.send(dialog.port, &request);
        request
    }

    pub fn register(&mut self, user: &str, port: u16) -> Dialog {
        let mut dialog = Dialog { uri: "sip:gw.test".into(), ..Dialog::new(port, user, user) };
        self.send_as(user, "p", &mut dialog, |dialog| dialog.request(Method::Register));
        self.response(port, 200);
        dialog
    }

    pub fn talk(&mut self) -> Talk {
        let tab = self.dial("9001");
        let invite = self.accept(A, Method::Invite, Some(&pcmu(7002)));
        self.request(A, Method::Ack);
        let answer = self.gets_sdp(tab, "answer");
        self.play(tab.media_port(), 0, &answer);
        self.play(7002, 0, &invite.sdp().unwrap());
        Talk { tab, trunk: Dialog::answering(A, &invite, "a"), invite }
    }

    #[track_caller]
    pub fn assert_hear_each_other(&mut self, a: u16, b: u16) {
        assert_eq!((self.hears(a, 200), self.hears(b, 200)), (vec![b], vec![a]));
    }

    #[track_caller]
    pub fn assert_nothing_left(&mut self) {
        self.voices.clear();
        self.wait(100_000);
        assert!(self.is_idle());
    }
}
