//! A forking proxy behind a trunk: one INVITE, and up to three phones that respond to it.

use std::ops::Range;
use std::time::Instant;

use rand::RngExt;

use super::Stage;
use super::party::{Party, Phase, Signalling};
use super::phone::{Awaited, Phone, Sender};
use crate::sip::wire::Message;
use crate::sip::{Method, Request, Response};

pub struct Proxy {
    invite: Request,
    sender: Sender,
    forks: Range<usize>,
    /// The phones that still ring stop then, after an answer or a CANCEL.
    stops_at: Option<Instant>,
    has_ended: bool,
}

impl Proxy {
    pub fn hear(
        proxies: &mut Vec<Self>,
        port: u16,
        message: &Message,
        parties: &mut Vec<Party>,
        stage: &mut Stage,
    ) {
        let (headers, our_tag) = match message {
            Message::Request(request) => (&request.headers, request.headers.tag("To")),
            Message::Response(response) => (&response.headers, response.headers.tag("From")),
        };
        if let Some(index) = our_tag.strip_prefix("party") {
            return parties[index.parse::<usize>().unwrap()].hear_sip(message, stage);
        }
        let Message::Request(request) = message else { panic!("a response to nothing") };
        let position = proxies.iter().position(|proxy| proxy.invite.headers.call_id() == headers.call_id());
        let position = position.unwrap_or_else(|| {
            assert_eq!(request.method, Method::Invite);
            let forks = parties.len()..parties.len() + stage.network.random.random_range(1..=3);
            parties.extend(forks.clone().map(|index| {
                Party::new(index, Signalling::Phone(Phone::callee(index, port, request)), stage)
            }));
            proxies.push(Self {
                invite: request.clone(),
                sender: Sender { port, repeating: Vec::new() },
                forks,
                stops_at: None,
                has_ended: false,
            });
            proxies.len() - 1
        });
        let proxy = &mut proxies[position];
        match request.method {
            Method::Invite => proxy.sender.send(Response::to(headers, 100).to_bytes(), None, stage),
            Method::Cancel => {
                assert!(headers.get("Reason").is_some(), "a CANCEL with no Reason");
                proxy.sender.send(Response::to(headers, 200).to_bytes(), None, stage);
                proxy.stops_at.get_or_insert(stage.within(150));
            }
            _ => _ = proxy.sender.stop(Awaited::Ack(1)),
        }
    }

    pub fn is_done(&self) -> bool {
        self.has_ended && self.sender.repeating.is_empty()
    }

    pub fn act(&mut self, parties: &mut [Party], stage: &mut Stage) {
        self.sender.repeat(stage);
        let forks = &mut parties[self.forks.clone()];
        let is_answered = forks.iter().any(|fork| fork.has_answered);
        if is_answered && self.stops_at.is_none() {
            self.stops_at = Some(stage.within(600));
        }
        if self.stops_at.is_some_and(|at| at <= stage.world.now) {
            forks.iter_mut().filter(|fork| fork.phase == Phase::Ringing).for_each(Party::stop_ringing);
        }
        if forks.iter().all(|fork| fork.phase != Phase::Ringing)
            && !std::mem::replace(&mut self.has_ended, true)
            && !is_answered
        {
            let status = if self.stops_at.is_some() {
                487
            } else {
                [404, 486, 503, 603][stage.network.random.random_range(0..4)]
            };
            self.sender.send(
                Response::to(&self.invite.headers, status).with_tag("proxy").to_bytes(),
                Some(Awaited::Ack(1)),
                stage,
            );
        }
    }
}
