//! A person at a phone or a browser, who rings, answers, holds, moves and hangs up at random.

use std::time::Instant;

use rand::RngExt;

use super::Stage;
use super::browser::Browser;
use super::network::Delivery;
use super::phone::Phone;
use crate::call::tests::world::{self, Voice, line};
use crate::sdp::{Direction, Sdp};
use crate::sip::wire::Message;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    Idle,
    Calling,
    Ringing,
    Talking,
    Ended,
}

pub enum Signalling {
    Browser(Browser),
    Phone(Phone),
}

pub enum Act {
    Dial,
    Ring,
    GiveEarlyMedia,
    Answer,
    Refuse,
    Reoffer,
    HangUp,
}

/// What the person has and wants, whatever the protocol.
pub struct Media {
    pub voice: Voice,
    pub wish: Direction,
    /// As last agreed.
    pub direction: Direction,
    pub gateway_port: Option<u16>,
    /// The payload types that the gateway's description allows.
    pub formats: Vec<u8>,
    offered: Option<Direction>,
    /// The peer has yet to hear of the wish.
    pub owes_offer: bool,
    last_description: Option<Sdp>,
}

pub struct Party {
    pub phase: Phase,
    pub media: Media,
    signalling: Signalling,
    pub is_sending: bool,
    pub has_answered: bool,
    pub has_hung_up: bool,
    pub changes: u64,
    /// Its early descriptions.
    pub descriptions: usize,
    pub hangs_up_at: Option<Instant>,
    acts_at: Instant,
}

impl Media {
    fn describe(&self, is_browser: bool, direction: Direction, setup: &str) -> String {
        world::sdp(is_browser, self.voice.port, &self.voice.payload_type.to_string(), direction.name(), setup)
            + "a=ptime:40\r\n"
    }

    pub fn offer(&mut self, is_browser: bool) -> String {
        (self.offered, self.owes_offer) = (Some(self.wish), false);
        self.describe(is_browser, self.wish, "actpass")
    }

    pub fn roll_back(&mut self) {
        self.owes_offer |= self.offered.take().is_some();
    }

    pub fn answer(&mut self, offer: &str, is_browser: bool, is_client: bool, stage: &Stage) -> String {
        self.direction = self.read(offer, stage).reversed() & self.wish;
        self.describe(is_browser, self.direction, if is_client { "active" } else { "passive" })
    }

    pub fn take_answer(&mut self, answer: &str, stage: &Stage) {
        let offered = self.offered.expect("an answer to no offer");
        self.direction = self.read(answer, stage).reversed();
        assert_eq!(self.direction & offered, self.direction, "the answer allows more than was offered");
    }

    pub fn finish_offer(&mut self) {
        self.offered = None;
    }

    /// Checks what must hold between one description from the gateway and the next.
    fn read(&mut self, text: &str, stage: &Stage) -> Direction {
        let sdp = Sdp::parse(text).unwrap();
        let port = stage.world.media_port(text);
        assert_eq!(*self.gateway_port.get_or_insert(port), port, "the gateway's transport changed");
        if let Some(previous) = self.last_description.replace(sdp.clone()) {
            let version = |sdp: &Sdp| sdp.version.parse::<u64>().unwrap();
            assert!(
                previous == sdp || version(&sdp) > version(&previous),
                "a new description has no new version"
            );
            assert_eq!(previous.media[0].section.get("ssrc"), sdp.media[0].section.get("ssrc"));
        }
        self.formats = line(text, "m=audio ")
            .unwrap()
            .split(' ')
            .skip(2)
            .map(|format| format.parse().unwrap())
            .collect();
        assert!(self.formats.contains(&self.voice.payload_type), "the party's codec is missing");
        sdp.media[0].section.direction().unwrap()
    }
}

impl Party {
    pub fn new(index: usize, signalling: Signalling, stage: &mut Stage) -> Self {
        let voice = Voice::new(6000 + 2 * index as u16, if stage.chance(0.5) { 0 } else { 8 });
        let media = Media {
            voice,
            wish: Direction::SENDRECV,
            direction: Direction::INACTIVE,
            gateway_port: None,
            formats: Vec::new(),
            offered: None,
            owes_offer: false,
            last_description: None,
        };
        let phase = if matches!(&signalling, Signalling::Phone(phone) if phone.is_callee()) {
            Phase::Ringing
        } else {
            Phase::Idle
        };
        Self {
            phase,
            media,
            signalling,
            is_sending: false,
            has_answered: false,
            has_hung_up: false,
            changes: 0,
            descriptions: 0,
            hangs_up_at: None,
            acts_at: stage.within(600),
        }
    }

    pub fn dial(&mut self, stage: &mut Stage) {
        (self.phase, self.is_sending) = (Phase::Calling, true);
        self.perform(Act::Dial, stage);
    }

    /// Returns whether the protocol allowed it just now.
    pub fn perform(&mut self, act: Act, stage: &mut Stage) -> bool {
        match &mut self.signalling {
            Signalling::Browser(browser) => browser.perform(act, &mut self.media, stage),
            Signalling::Phone(phone) => phone.perform(act, self.phase, &mut self.media, stage),
        }
    }

    pub fn hear_json(&mut self, text: &str, stage: &mut Stage) {
        let Signalling::Browser(browser) = &mut self.signalling else { unreachable!() };
        browser.hear(&serde_json::from_str(text).unwrap(), &mut self.phase, &mut self.media, stage);
    }

    pub fn hear_sip(&mut self, message: &Message, stage: &mut Stage) {
        let Signalling::Phone(phone) = &mut self.signalling else { unreachable!() };
        phone.hear(message, &mut self.phase, &mut self.media, stage);
    }

    pub fn stop_ringing(&mut self) {
        self.phase = Phase::Ended;
        if let Signalling::Phone(phone) = &mut self.signalling {
            phone.stop_ringing();
        }
    }

    fn is_waiting(&self) -> bool {
        match &self.signalling {
            Signalling::Browser(browser) => browser.is_negotiating(),
            Signalling::Phone(phone) => phone.is_waiting(),
        }
    }

    pub fn is_at_ease(&self) -> bool {
        self.phase == Phase::Talking
            && self.media.wish == Direction::SENDRECV
            && !self.media.owes_offer
            && !self.is_waiting()
    }

    pub fn is_released(&self) -> bool {
        matches!(self.phase, Phase::Idle | Phase::Ended) && !self.is_waiting()
    }

    pub fn act(&mut self, stage: &mut Stage) {
        let now = stage.world.now;
        if let Signalling::Phone(phone) = &mut self.signalling {
            phone.repeat(stage);
        }
        if self.hangs_up_at.is_some_and(|at| at <= now)
            && self.phase != Phase::Ended
            && self.perform(Act::HangUp, stage)
        {
            (self.phase, self.has_hung_up) = (Phase::Ended, true);
        }
        if self.acts_at <= now {
            self.acts_at = stage.within(700);
            match self.phase {
                Phase::Ringing => self.act_while_ringing(stage),
                Phase::Talking => self.act_while_talking(stage),
                _ => {}
            }
        }
        // The clock runs whether or not anything is sent.
        let packet = self.media.voice.packet(320);
        match self
            .media
            .gateway_port
            .filter(|_| self.is_sending && self.phase != Phase::Ended && self.media.direction.sends)
        {
            Some(to) => stage.network.send(now, Delivery::Rtp { from: self.media.voice.port, to, packet }),
            None => self.media.voice.sequence = self.media.voice.sequence.wrapping_sub(1),
        }
    }

    fn act_while_ringing(&mut self, stage: &mut Stage) {
        match stage.network.random.random_range(0..10) {
            0..2 => _ = self.perform(Act::Ring, stage),
            2..5 if self.perform(Act::GiveEarlyMedia, stage) => {
                self.descriptions += 1;
                self.is_sending |= stage.chance(0.8);
            }
            5..8 => {
                if stage.chance(0.3) {
                    self.change_media(stage);
                }
                if self.perform(Act::Answer, stage) {
                    (self.phase, self.is_sending, self.has_answered) = (Phase::Talking, true, true);
                    self.hangs_up_at = stage.chance(0.1).then(|| stage.within(2000));
                }
            }
            8 if self.perform(Act::Refuse, stage) => self.phase = Phase::Ended,
            _ => {}
        }
    }

    fn change_media(&mut self, stage: &mut Stage) {
        if matches!(&self.signalling, Signalling::Phone(phone) if phone.may_move()) {
            self.media.voice =
                Voice::new(self.media.voice.port + 2 * Voice::KINDS, if stage.chance(0.5) { 0 } else { 8 });
        }
    }

    fn act_while_talking(&mut self, stage: &mut Stage) {
        if self.is_waiting() {
            return;
        }
        if stage.is_calm() {
            self.media.owes_offer |=
                std::mem::replace(&mut self.media.wish, Direction::SENDRECV) != Direction::SENDRECV;
        } else if stage.chance(0.4) {
            (self.media.wish, self.media.owes_offer) =
                (Direction::ALL[stage.network.random.random_range(0..4)], true);
            if stage.chance(0.3) {
                self.change_media(stage);
            }
        }
        if self.media.owes_offer {
            self.changes += u64::from(self.perform(Act::Reoffer, stage));
        }
    }
}
