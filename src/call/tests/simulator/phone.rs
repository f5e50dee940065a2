//! One end of a SIP dialog, written apart from the gateway's own user agent.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::network::Delivery;
use super::party::{Act, Media, Phase};
use super::{CALLER_PORT, Stage};
use crate::call::tests::world::peer;
use crate::sip::wire::Message;
use crate::sip::{Headers, Method, Request, Response};

/// What makes a message stop repeating.
#[derive(Clone, Copy, PartialEq)]
pub enum Awaited {
    Response(u32, Method),
    Ack(u32),
    Prack(u32),
}

/// Sends from one port, again and again until the awaited thing comes.
pub struct Sender {
    pub port: u16,
    pub repeating: Vec<(Awaited, Vec<u8>, Instant)>,
}

impl Sender {
    pub fn send(&mut self, bytes: Vec<u8>, awaited: Option<Awaited>, stage: &mut Stage) {
        self.repeating.extend(awaited.map(|awaited| (awaited, bytes.clone(), stage.world.now)));
        stage.network.send(stage.world.now, Delivery::SipIn(self.port, bytes));
    }

    pub fn stop(&mut self, awaited: Awaited) -> bool {
        self.repeating.extract_if(.., |(own, ..)| *own == awaited).count() > 0
    }

    pub fn repeat(&mut self, stage: &mut Stage) {
        for (_, bytes, sent_at) in
            self.repeating.iter_mut().filter(|(.., at)| stage.world.now - *at >= Duration::from_millis(400))
        {
            *sent_at = stage.world.now;
            stage.network.send(stage.world.now, Delivery::SipIn(self.port, bytes.clone()));
        }
    }
}

pub struct Phone {
    sender: Sender,
    /// The gateway's INVITE, for a callee.
    invite: Option<Request>,
    identity: Headers,
    sequence: u32,
    /// Our INVITE or re-INVITE that has no final response yet, and whether it had an offer.
    inviting: Option<(u32, bool)>,
    responses: HashMap<(u32, u8), Vec<u8>>,
    acks: HashMap<u32, Vec<u8>>,
    last_remote_sequence: u32,
    rseq: u32,
    /// The first description is fixed, since it went or came reliably.
    is_negotiated: bool,
    has_early_sdp: bool,
}

impl Phone {
    fn new(port: u16, invite: Option<Request>, identity: Headers) -> Self {
        let (responses, acks) = Default::default();
        let sender = Sender { port, repeating: Vec::new() };
        Self {
            sender,
            invite,
            identity,
            sequence: 0,
            inviting: None,
            responses,
            acks,
            last_remote_sequence: 0,
            rseq: 0,
            is_negotiated: false,
            has_early_sdp: false,
        }
    }

    pub fn caller() -> Self {
        Self::new(
            CALLER_PORT,
            None,
            Headers::default()
                .with("From", "<sip:1@in>;tag=party0")
                .with("To", "<sip:9@gw>")
                .with("Call-ID", "caller"),
        )
    }

    pub fn callee(index: usize, port: u16, invite: &Request) -> Self {
        let header = |name| invite.headers.get(name).unwrap();
        let identity = Headers::default()
            .with("From", format!("{};tag=party{index}", header("To")))
            .with("To", header("From"))
            .with("Call-ID", header("Call-ID"));
        Self::new(port, Some(invite.clone()), identity)
    }

    pub fn is_callee(&self) -> bool {
        self.invite.is_some()
    }

    pub fn is_waiting(&self) -> bool {
        !self.sender.repeating.is_empty() || self.inviting.is_some()
    }

    /// An answer that went reliably can be changed only by a new offer.
    pub fn may_move(&self) -> bool {
        !self.is_negotiated || self.rseq == 0
    }

    pub fn repeat(&mut self, stage: &mut Stage) {
        self.sender.repeat(stage);
    }

    fn request(&self, method: Method, sequence: u32, branch: &str) -> Request {
        let via = format!(
            "SIP/2.0/UDP {};branch=z9hG4bK{}{sequence}{branch}",
            peer(self.sender.port),
            self.identity.tag("From")
        );
        let mut headers = Headers::default()
            .with("Via", via)
            .with("CSeq", format!("{sequence} {method}"))
            .with("Contact", format!("<sip:{}>", peer(self.sender.port)));
        headers.append(self.identity.clone());
        Request::new(method, "sip:9@gw", headers)
    }

    fn start(&mut self, method: Method, change: impl FnOnce(Request) -> Request, stage: &mut Stage) {
        self.sequence += 1;
        let request = change(self.request(method, self.sequence, ""));
        if method == Method::Invite {
            self.inviting = Some((self.sequence, !request.body.is_empty()));
        }
        self.sender.send(request.to_bytes(), Some(Awaited::Response(self.sequence, method)), stage);
    }

    fn response(&self, request: &Request, status: u16) -> Response {
        Response::to(&request.headers, status)
            .with_tag(self.identity.tag("From"))
            .with("Contact", format!("<sip:{}>", peer(self.sender.port)))
    }

    pub fn perform(&mut self, act: Act, phase: Phase, media: &mut Media, stage: &mut Stage) -> bool {
        match (act, self.invite.clone()) {
            (Act::Dial | Act::Reoffer, _) => {
                // With no offer of its own, a phone says what it wants in its answer.
                let sdp = stage.chance(0.8).then(|| media.offer(false));
                let supported = if stage.chance(0.5) { "100rel" } else { "" };
                media.owes_offer = false;
                self.start(
                    Method::Invite,
                    |request| request.with_sdp(sdp.as_deref()).with("Supported", supported),
                    stage,
                );
            }
            (Act::HangUp, None) if phase == Phase::Calling => {
                // CANCEL must wait for a provisional response.
                if self
                    .sender
                    .repeating
                    .iter()
                    .any(|(awaited, ..)| *awaited == Awaited::Response(1, Method::Invite))
                {
                    return false;
                }
                let mut cancel = self.request(Method::Cancel, 1, "");
                cancel.headers.set("To", "<sip:9@gw>");
                self.sender.send(cancel.to_bytes(), Some(Awaited::Response(1, Method::Cancel)), stage);
            }
            _ if self.is_waiting() => return false,
            (Act::HangUp, _) => self.start(Method::Bye, |request| request, stage),
            (Act::Ring, Some(invite)) => {
                self.sender.send(self.response(&invite, 180).to_bytes(), None, stage)
            }
            (Act::Refuse, Some(invite)) => {
                self.sender.send(self.response(&invite, 199).to_bytes(), None, stage)
            }
            (Act::GiveEarlyMedia, Some(invite)) => {
                let sdp = media.answer(&invite.sdp().unwrap(), false, false, stage);
                let mut response =
                    self.response(&invite, if stage.chance(0.3) { 180 } else { 183 }).with_sdp(Some(&sdp));
                let awaited = stage.chance(0.4).then(|| {
                    (self.rseq, self.is_negotiated) = (self.rseq + 1, true);
                    response.headers.append(
                        Headers::default().with("Require", "100rel").with("RSeq", self.rseq.to_string()),
                    );
                    Awaited::Prack(self.rseq)
                });
                self.sender.send(response.to_bytes(), awaited, stage);
            }
            (Act::Answer, Some(invite)) => {
                let sdp = Some(media.answer(&invite.sdp().unwrap(), false, false, stage))
                    .filter(|_| !self.is_negotiated || stage.chance(0.5));
                (self.last_remote_sequence, self.rseq) = (invite.headers.sequence(), 0);
                self.sender.repeating.clear();
                self.sender.send(
                    self.response(&invite, 200).with_sdp(sdp.as_deref()).to_bytes(),
                    Some(Awaited::Ack(invite.headers.sequence())),
                    stage,
                );
            }
            (_, None) => unreachable!("a caller does not ring"),
        }
        true
    }

    pub fn hear(&mut self, message: &Message, phase: &mut Phase, media: &mut Media, stage: &mut Stage) {
        match message {
            Message::Request(request) => self.hear_request(request, phase, media, stage),
            Message::Response(response) => self.hear_response(response, phase, media, stage),
        }
    }

    pub fn stop_ringing(&mut self) {
        self.sender.repeating.clear();
    }

    fn hear_request(&mut self, request: &Request, phase: &mut Phase, media: &mut Media, stage: &mut Stage) {
        let sequence = request.headers.sequence();
        let key = (sequence, request.method as u8);
        if matches!(request.method, Method::Ack | Method::Cancel) {
            self.sender.stop(Awaited::Ack(sequence));
            return;
        }
        if let Some(known) = self.responses.get(&key) {
            return self.sender.send(known.clone(), None, stage);
        }
        let is_unacknowledged =
            self.sender.repeating.iter().any(|(awaited, ..)| matches!(awaited, Awaited::Ack(_)));
        let response = match request.method {
            Method::PRack => {
                self.sender.stop(Awaited::Prack(request.headers.number("RAck").unwrap()));
                self.response(request, 200)
            }
            Method::Bye => {
                assert_ne!(*phase, Phase::Ringing, "a BYE in an early dialog");
                assert!(
                    !request.headers.get("Reason").is_some_and(|reason| reason.contains("cause=500")),
                    "the gateway met a bug"
                );
                *phase = Phase::Ended;
                self.response(request, 200)
            }
            _ if *phase == Phase::Ended => self.response(request, 481),
            _ if sequence < self.last_remote_sequence => self.response(request, 500),
            _ if self.inviting.is_some() || is_unacknowledged => self.response(request, 491),
            _ if !stage.is_calm() && stage.chance(0.2) => self.response(request, 488),
            _ => self.response(request, 200).with_sdp(Some(&media.answer(
                &request.sdp().unwrap(),
                false,
                false,
                stage,
            ))),
        };
        self.last_remote_sequence = self.last_remote_sequence.max(sequence);
        self.responses.insert(key, response.to_bytes());
        self.sender.send(
            response.to_bytes(),
            (request.method == Method::Invite).then_some(Awaited::Ack(sequence)),
            stage,
        );
    }

    fn hear_response(
        &mut self,
        response: &Response,
        phase: &mut Phase,
        media: &mut Media,
        stage: &mut Stage,
    ) {
        let (sequence, method) = response.headers.cseq().unwrap();
        let (method, status) = (method.parse().unwrap(), response.status);
        let is_first = sequence == 1 && !self.is_callee();
        // Only a final response ends the repeats of a re-INVITE, so that a lost one is noticed.
        if status >= 200 || is_first {
            self.sender.stop(Awaited::Response(sequence, method));
        }
        if method != Method::Invite || status == 100 {
            return;
        }
        let Some((_, has_offered)) = self.inviting.filter(|(own, _)| *own == sequence) else {
            if let Some(ack) = self.acks.get(&sequence).filter(|_| status >= 200) {
                self.sender.send(ack.clone(), None, stage);
            }
            return;
        };
        if is_first {
            assert!(
                ["", response.headers.tag("To")].contains(&self.identity.tag("To")),
                "the caller sees a second dialog"
            );
            self.identity.set("To", response.headers.get("To").unwrap());
        }
        let rseq = response.headers.number("RSeq");
        if rseq.is_some_and(|rseq| rseq <= self.rseq) {
            return;
        }
        let mut answer = None;
        match response.sdp() {
            Some(sdp) if has_offered => {
                assert!(
                    !is_first || !self.has_early_sdp || sdp.contains("a=sendrecv"),
                    "the answer changed after the 183"
                );
                media.take_answer(&sdp, stage);
                self.has_early_sdp = status < 200;
            }
            Some(sdp) => answer = Some(media.answer(&sdp, false, false, stage)),
            None => assert!(!response.is_success() || self.is_negotiated, "a 200 with no description"),
        }
        if let Some(rseq) = rseq {
            (self.rseq, self.is_negotiated) = (rseq, true);
            self.start(
                Method::PRack,
                |request| request.with("RAck", format!("{rseq} 1 INVITE")).with_sdp(answer.as_deref()),
                stage,
            );
        }
        if status >= 200 {
            self.finish_invite(response, answer, phase, media, stage);
        }
    }

    fn finish_invite(
        &mut self,
        response: &Response,
        answer: Option<String>,
        phase: &mut Phase,
        media: &mut Media,
        stage: &mut Stage,
    ) {
        let sequence = response.headers.sequence();
        let ack = self
            .request(Method::Ack, sequence, if response.is_success() { "ack" } else { "" })
            .with_sdp(answer.as_deref())
            .to_bytes();
        self.acks.insert(sequence, ack.clone());
        self.sender.send(ack, None, stage);
        (self.inviting, self.rseq) = (None, 0);
        media.finish_offer();
        media.owes_offer |= !response.is_success();
        match (*phase, response.is_success()) {
            (Phase::Calling, true) => *phase = Phase::Talking,
            (Phase::Calling, false) => *phase = Phase::Ended,
            // The 200 crossed our CANCEL.
            (Phase::Ended, true) if sequence == 1 && !self.is_callee() => {
                self.start(Method::Bye, |request| request, stage)
            }
            _ => {}
        }
    }
}
