//! One browser's call, signalled over a WebSocket of its own.

use std::net::TcpStream;
use std::time::Instant;

use md5::{Digest, Md5};
use tungstenite::{ClientRequestBuilder, Message, WebSocket};

use crate::speech::Talker;
use crate::webrtc::{Identity, WebRtc};
use crate::{Options, sip};

pub struct Browser {
    pub media: WebRtc,
    pub talker: Talker,
    pub since: Instant,
    pub is_hanging_up: bool,
    pub is_over: bool,
    pub is_refused: bool,
    socket: WebSocket<TcpStream>,
    id: String,
    offer: String,
    target: String,
    /// To, and any Route.
    dialog: String,
    sequence: u32,
}

impl Browser {
    pub fn dial(index: usize, options: &Options, identity: &Identity, talker: Talker) -> Self {
        let stream = TcpStream::connect("127.0.0.1:8080").unwrap();
        stream.set_nodelay(true).unwrap();
        let request = ClientRequestBuilder::new("ws://127.0.0.1:8080/sip".parse().unwrap())
            .with_sub_protocol("sip")
            .with_header("Origin", "http://127.0.0.1:8080");
        let config = tungstenite::protocol::WebSocketConfig::default().read_buffer_size(4096);
        let (socket, _) = tungstenite::client::client_with_config(request, stream, Some(config)).unwrap();
        socket.get_ref().set_nonblocking(true).unwrap();
        let (media, target) = (WebRtc::new(identity), format!("sip:{}{index}@gw.test", options.prefix));
        let mut browser = Self {
            offer: media.offer(options.opus),
            media,
            talker,
            since: Instant::now(),
            is_hanging_up: false,
            is_over: false,
            is_refused: false,
            socket,
            id: format!("{}-{index}", std::process::id()),
            dialog: format!("To: <{target}>\r\n"),
            target,
            sequence: 1,
        };
        browser.send("INVITE", "", "");
        browser
    }

    fn send(&mut self, method: &str, branch: &str, headers: &str) {
        let Self { id, target, dialog, sequence, .. } = &*self;
        let head = format!(
            "{method} {target} SIP/2.0\r\nVia: SIP/2.0/WS load.invalid;branch=z9hG4bK{id}-{sequence}{branch}\r\nMax-Forwards: 70\r\n\
             From: <sip:alice@gw.test>;tag={id}\r\n{dialog}Call-ID: {id}\r\nCSeq: {sequence} {method}\r\n\
             Contact: <sip:alice@load.invalid;transport=ws>\r\n{headers}"
        );
        let sent = self
            .socket
            .send(Message::text(sip::with_body(head, if method == "INVITE" { &self.offer } else { "" })));
        self.is_over |= sent.is_err();
    }

    pub fn hang_up(&mut self) {
        if !std::mem::replace(&mut self.is_hanging_up, true) {
            (self.sequence, self.since) = (self.sequence + 1, Instant::now());
            self.send("BYE", "", "");
        }
    }

    pub fn tend(&mut self) {
        // Reading also answers pings.
        while let Ok(message) = self.socket.read() {
            if let Some(response) = message.to_text().ok().filter(|text| text.starts_with("SIP/2.0 ")) {
                self.handle_response(response);
            }
        }
        self.media.tend();
    }

    fn handle_response(&mut self, response: &str) {
        let to = format!("To: {}\r\n", sip::value(response, "To: "));
        match &response[8..11] {
            _ if sip::value(response, "CSeq: ").ends_with("BYE") => self.is_over = true,
            "100" | "180" => {}
            "200" => {
                let routes =
                    sip::values(response, "Record-Route: ").rev().map(|route| format!("Route: {route}\r\n"));
                self.dialog = routes.chain([to]).collect();
                self.target = sip::between(sip::value(response, "Contact: "), "<", '>').to_owned();
                self.send("ACK", "ack", "");
                self.media.take_answer(response);
            }
            status => {
                let fresh = std::mem::replace(&mut self.dialog, to);
                self.send("ACK", "", "");
                (self.dialog, self.sequence) = (fresh, self.sequence + 1);
                match status {
                    "401" if self.sequence == 2 => self.authorize("Authorization", response),
                    "407" if self.sequence == 2 => self.authorize("Proxy-Authorization", response),
                    _ => (self.is_over, self.is_refused) = (true, true),
                }
            }
        }
    }

    fn authorize(&mut self, header: &str, challenge: &str) {
        let (md5, nonce, uri) = (
            |text: String| hex::encode(Md5::digest(text)),
            sip::between(challenge, "nonce=\"", '"'),
            &self.target,
        );
        let response = md5(format!(
            "{}:{nonce}:00000001:c:auth:{}",
            md5("alice:gw.test:correct horse".into()),
            md5(format!("INVITE:{uri}"))
        ));
        let fields = format!(
            "username=\"alice\", realm=\"gw.test\", nonce=\"{nonce}\", uri=\"{uri}\", response=\"{response}\", qop=auth, nc=00000001, cnonce=\"c\""
        );
        self.send("INVITE", "", &format!("{header}: Digest {fields}\r\n"));
    }

    pub fn flush(&mut self) {
        self.talker.flush(|packet| self.media.send(packet));
        if self.media.is_consent_due() {
            self.tend();
        }
    }

    pub fn receive(&mut self) {
        self.media.receive(|packet, at| self.talker.hear(packet, at));
    }
}
