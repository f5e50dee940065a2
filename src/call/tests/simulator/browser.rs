//! A browser that holds the gateway to the states of RFC 8829, by a table of its own.

use serde_json::{Value, json};

use super::Stage;
use super::network::Delivery;
use super::party::{Act, Media, Phase};
use crate::call::SocketId;
use crate::call::tests::world::{line, peer};

#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    Stable,
    Offering,
    OfferingWithPranswer,
    Answering,
}

pub struct Browser {
    socket: SocketId,
    call: String,
    state: State,
    gateway_offer: String,
    early_answer: Option<String>,
    /// Our offer met the gateway's, and its 491 is still to come.
    is_owed_glare: bool,
    is_over: bool,
}

impl Browser {
    pub fn log_in(index: usize, user: &str, stage: &mut Stage) -> Self {
        let socket = SocketId(index as u64);
        stage.world.input(|gateway, now, _| gateway.handle_socket_opened(now, socket, peer(50_000)));
        stage.world.json(socket, &json!({ "type": "hello", "user": user, "password": "p" }).to_string());
        stage.world.outside.json.clear();
        Self {
            socket,
            call: "c".into(),
            state: State::Stable,
            gateway_offer: String::new(),
            early_answer: None,
            is_owed_glare: false,
            is_over: false,
        }
    }

    fn send(&self, mut message: Value, stage: &mut Stage) {
        message["call"] = self.call.as_str().into();
        stage.network.send(stage.world.now, Delivery::JsonIn(self.socket, message.to_string()));
    }

    pub fn is_negotiating(&self) -> bool {
        !self.is_over && (self.state != State::Stable || self.is_owed_glare)
    }

    pub fn perform(&mut self, act: Act, media: &mut Media, stage: &mut Stage) -> bool {
        let message = match act {
            Act::Dial | Act::Reoffer => {
                self.state = State::Offering;
                json!({ "type": "offer", "to": matches!(act, Act::Dial).then_some("9"), "sdp": media.offer(true), "warmup": stage.chance(0.5) })
            }
            Act::Ring => json!({ "type": "ringing" }),
            Act::GiveEarlyMedia => {
                json!({ "type": "pranswer", "sdp": media.answer(&self.gateway_offer, true, true, stage), "warmup": stage.chance(0.4) })
            }
            Act::Answer => {
                self.state = State::Stable;
                json!({ "type": "answer", "sdp": media.answer(&self.gateway_offer, true, true, stage) })
            }
            Act::Refuse | Act::HangUp => {
                self.is_over = true;
                json!({ "type": if matches!(act, Act::Refuse) { "rollback" } else { "hangup" }, "status": if stage.chance(0.2) { 603 } else { 486 } })
            }
        };
        self.send(message, stage);
        true
    }

    pub fn hear(&mut self, message: &Value, phase: &mut Phase, media: &mut Media, stage: &mut Stage) {
        let (kind, sdp) = (message["type"].as_str().unwrap(), message["sdp"].as_str().unwrap_or_default());
        assert!(
            kind != "error" || message["code"] == "unknown-call" && self.is_over,
            "the gateway refused a legal message: {message}"
        );
        assert_ne!(message["cause"], "fault");
        if self.is_over {
            return;
        }
        match (kind, self.state, *phase) {
            ("offer", State::Stable, Phase::Idle) => {
                (self.call, self.gateway_offer) = (message["call"].as_str().unwrap().into(), sdp.into());
                (self.state, *phase) = (State::Answering, Phase::Ringing);
            }
            ("offer", State::Stable | State::Offering, Phase::Talking) => {
                self.is_owed_glare |= self.state == State::Offering;
                self.state = State::Stable;
                media.roll_back();
                let is_refused = !stage.is_calm() && stage.chance(0.2);
                let reply = if is_refused {
                    json!({ "type": "rollback" })
                } else {
                    json!({ "type": "answer", "sdp": media.answer(sdp, true, true, stage) })
                };
                self.send(reply, stage);
            }
            ("ringing", State::Offering | State::OfferingWithPranswer, Phase::Calling) => {
                assert!(self.early_answer.is_none(), "ringing would cut early media")
            }
            ("pranswer" | "answer", State::Offering | State::OfferingWithPranswer, Phase::Calling)
            | ("answer", State::Offering, Phase::Talking) => {
                assert_eq!(line(sdp, "a=setup:"), Some("passive"), "the DTLS role changed");
                media.take_answer(sdp, stage);
                if let Some(early) = self.early_answer.take().filter(|_| sdp.contains("a=sendrecv")) {
                    assert_eq!(sdp, early, "the early description was not repeated");
                }
                if kind == "answer" {
                    (self.state, *phase) = (State::Stable, Phase::Talking);
                    media.finish_offer();
                } else {
                    (self.state, self.early_answer) =
                        (State::OfferingWithPranswer, message["warmup"].is_null().then(|| sdp.into()));
                }
            }
            ("rollback", _, Phase::Talking) if self.is_owed_glare && message["status"] == 491 => {
                self.is_owed_glare = false
            }
            ("rollback", State::Offering, Phase::Talking) => {
                self.state = State::Stable;
                media.roll_back();
            }
            // The end of a call that we had just answered: the gateway had not yet heard so.
            ("rollback", State::Stable, Phase::Talking) if !self.gateway_offer.is_empty() => {}
            ("rollback", _, Phase::Calling | Phase::Ringing) | ("hangup", _, Phase::Talking) => {
                (self.is_over, *phase) = (true, Phase::Ended)
            }
            (_, state, phase) => panic!("{kind} is illegal in {state:?} while {phase:?}: {message}"),
        }
    }
}
