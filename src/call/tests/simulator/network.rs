//! Delays everything; loses and repeats what goes by UDP; and remembers the signalling for a ladder.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use rand::RngExt;

use crate::call::SocketId;
use crate::call::tests::world::line;
use crate::random::{self, Random};

/// Each way loses no more copies of one message than this, so that every outcome is certain.
const MAX_LOSSES: u32 = 2;

#[derive(Clone)]
pub enum Delivery {
    SipIn(u16, Vec<u8>),
    SipOut(u16, Vec<u8>),
    JsonIn(SocketId, String),
    JsonOut(SocketId, String),
    Rtp { from: u16, to: u16, packet: Vec<u8> },
}

pub struct Network {
    pub random: Random,
    loss: f64,
    longest_delay_ms: u64,
    under_way: BTreeMap<(Instant, u64), Delivery>,
    sent: u64,
    signalling_under_way: usize,
    losses: HashMap<Vec<u8>, u32>,
    /// A WebSocket keeps its order.
    last_json_at: Option<Instant>,
    log: Vec<(Instant, Delivery, bool)>,
}

impl Network {
    pub fn new(seed: u64) -> Self {
        let mut random = random::seeded(!seed);
        let (loss, longest_delay_ms) =
            [(0.0, 2), (0.0, 60), (0.1, 30), (0.25, 90)][random.random_range(0..4)];
        Self {
            random,
            loss,
            longest_delay_ms,
            under_way: BTreeMap::new(),
            sent: 0,
            signalling_under_way: 0,
            losses: HashMap::new(),
            last_json_at: None,
            log: Vec::new(),
        }
    }

    pub fn send(&mut self, now: Instant, delivery: Delivery) {
        let is_lost = match &delivery {
            Delivery::SipIn(_, bytes) | Delivery::SipOut(_, bytes) if self.random.random_bool(self.loss) => {
                *self.losses.entry(bytes.clone()).and_modify(|count| *count += 1).or_insert(1) <= MAX_LOSSES
            }
            Delivery::Rtp { .. } => self.random.random_bool(self.loss / 10.0),
            _ => false,
        };
        let is_json = matches!(delivery, Delivery::JsonIn(..) | Delivery::JsonOut(..));
        if is_lost {
            self.note(now, &delivery, true);
        } else {
            if !is_json && self.random.random_bool(self.loss / 2.0) {
                self.schedule(now, delivery.clone(), false);
            }
            self.schedule(now, delivery, is_json);
        }
    }

    fn schedule(&mut self, now: Instant, delivery: Delivery, keeps_order: bool) {
        let mut at = now + Duration::from_millis(self.random.random_range(0..=self.longest_delay_ms));
        if keeps_order {
            at = *self.last_json_at.insert(self.last_json_at.map_or(at, |last| last.max(at)));
        }
        self.sent += 1;
        self.signalling_under_way += usize::from(!matches!(delivery, Delivery::Rtp { .. }));
        self.under_way.insert((at, self.sent), delivery);
    }

    fn note(&mut self, now: Instant, delivery: &Delivery, is_lost: bool) {
        if !matches!(delivery, Delivery::Rtp { .. }) {
            self.signalling_under_way -= usize::from(!is_lost);
            self.log.push((now, delivery.clone(), is_lost));
        }
    }

    pub fn next_arrival(&self) -> Option<Instant> {
        self.under_way.first_key_value().map(|((at, _), _)| *at)
    }

    pub fn take_due(&mut self, now: Instant) -> Option<Delivery> {
        let delivery = self.under_way.first_entry().filter(|entry| entry.key().0 <= now)?.remove();
        self.note(now, &delivery, false);
        Some(delivery)
    }

    pub fn is_quiet(&self) -> bool {
        self.signalling_under_way == 0
    }

    pub fn ladder(&self, start: Instant) -> String {
        let rungs = self.log.iter().filter_map(|(at, delivery, is_lost)| {
            let (peer, is_incoming, label) = match delivery {
                Delivery::SipIn(port, bytes) | Delivery::SipOut(port, bytes) => {
                    (format!("sip :{port}"), matches!(delivery, Delivery::SipIn(..)), sip_label(bytes))
                }
                Delivery::JsonIn(socket, text) | Delivery::JsonOut(socket, text) => (
                    format!("browser {}", socket.0),
                    matches!(delivery, Delivery::JsonIn(..)),
                    json_label(text),
                ),
                Delivery::Rtp { .. } => return None,
            };
            let arrow =
                [["<-----", "x-----"], ["----->", "-----x"]][usize::from(is_incoming)][usize::from(*is_lost)];
            Some(format!("{:7.3} {peer:>10} {arrow} gateway  {label}\n", (*at - start).as_secs_f32()))
        });
        rungs.collect()
    }
}

fn media_label(sdp: &str) -> String {
    let direction = ["sendrecv", "sendonly", "recvonly", "inactive"]
        .into_iter()
        .find(|name| sdp.contains(&format!("a={name}")));
    line(sdp, "m=audio ")
        .map_or(String::new(), |media| format!("[{media} {}]", direction.unwrap_or_default()))
}

fn sip_label(bytes: &[u8]) -> String {
    let text = String::from_utf8_lossy(bytes);
    let start: Vec<&str> = text.split(' ').take(2).collect();
    let tag = [line(&text, "To: "), line(&text, "From: ")]
        .into_iter()
        .flatten()
        .find_map(|value| value.split_once("tag=party"))
        .map_or("", |(_, tag)| tag);
    format!(
        "{} ({}) party {tag} {}",
        start[usize::from(start[0] == "SIP/2.0")],
        line(&text, "CSeq: ").unwrap_or_default(),
        media_label(&text)
    )
}

fn json_label(text: &str) -> String {
    let message: serde_json::Value = serde_json::from_str(text).unwrap();
    let fields = ["type", "warmup", "status", "cause", "message"]
        .map(|name| &message[name])
        .into_iter()
        .filter(|value| !value.is_null());
    fields
        .map(|value| format!("{value} "))
        .chain([media_label(message["sdp"].as_str().unwrap_or_default())])
        .collect()
}
