//! One media thread's loop.
//!
//! Relaying costs little but wake-ups and system calls. So while packets flow, the worker wakes on
//! a short tick and handles all that has gathered, rather than waking for each.

use std::io;
use std::net::UdpSocket;
use std::sync::atomic::Ordering;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use nix::sys::epoll::{EpollEvent, EpollTimeout};
use rustc_hash::FxHashMap;

use super::batch::{self, Inbox};
use super::load::LoadMeter;
use super::sockets::{BELL, Sockets};
use super::tray::Tray;
use super::{Mailbox, Message, Parcel, Post};
use crate::daemon::clock;
use crate::media::{BridgeId, Command, Dropped, Engine, Identity, Protocol, Route, Socket};

const TICK: Duration = Duration::from_millis(2);
const LONGEST_SLEEP: Duration = Duration::from_millis(500);
const MAX_READY: usize = 1024;
/// For each round, so that a flood on one socket cannot starve the others.
const MAX_SHARED_BATCHES: usize = 32;
const MAX_PORT_PACKETS: usize = 16;
/// 60 ms of G.711, with headers.
const LARGEST_AUDIO: usize = 520;

pub struct Worker {
    index: usize,
    post: Arc<Post>,
    mail: mpsc::Receiver<Message>,
    /// Taken out of the mailbox while making sure that it was empty.
    early_mail: Option<Message>,
    engine: Engine,
    sockets: Sockets,
    /// The bridges whose home this is, and that have moved.
    moved: FxHashMap<BridgeId, usize>,
    meter: LoadMeter,
    round: u32,
}

impl Worker {
    pub fn spawn(
        index: usize,
        post: Arc<Post>,
        mail: mpsc::Receiver<Message>,
        shared: Vec<UdpSocket>,
        identity: Identity,
        opus_complexity: u8,
    ) -> io::Result<()> {
        let (started, outcome) = mpsc::channel();
        std::thread::Builder::new().name(format!("media-{index}")).spawn(move || {
            match Sockets::new(index, post.clone(), shared) {
                Ok(sockets) => {
                    let _ = started.send(Ok(()));
                    let now = Instant::now();
                    let engine =
                        Engine::new(now, clock::unix_time(), identity, clock::random(), opus_complexity);
                    Self {
                        index,
                        post,
                        mail,
                        early_mail: None,
                        engine,
                        sockets,
                        moved: FxHashMap::default(),
                        meter: LoadMeter::new(now),
                        round: 0,
                    }
                    .run();
                }
                Err(error) => _ = started.send(Err(error)),
            }
        })?;
        outcome.recv().map_err(io::Error::other)?
    }

    fn mailbox(&self) -> &Mailbox {
        &self.post.mailboxes[self.index]
    }

    fn run(mut self) {
        let (mut inbox, mut tray, mut next_tick) = (Inbox::new(), Tray::default(), Instant::now());
        let mut ready = vec![EpollEvent::empty(); MAX_READY];
        loop {
            let mut count = self.sockets.epoll.wait(&mut ready, EpollTimeout::ZERO).unwrap_or(0);
            if count == 0 {
                count = self.sleep_until_needed(&mut ready);
            }
            let now = Instant::now();
            while let Some(message) = self.early_mail.take().or_else(|| self.mail.try_recv().ok()) {
                self.handle_message(now, message);
            }
            // One direction is sent on before the other is read, so that neither waits for a whole round.
            self.read_ports(now, &ready[..count], &mut tray);
            self.sockets.flush();
            for token in ready[..count].iter().map(EpollEvent::data).filter(|token| *token >= BELL) {
                self.read_shared(now, token, &mut inbox);
            }
            self.sockets.flush();

            // Waking takes a moment, which must not lengthen the tick.
            let is_on_tick = (next_tick..next_tick + TICK / 4).contains(&now);
            next_tick = if is_on_tick { next_tick } else { now } + TICK;
            // Handshakes and codecs have the rest of the tick, and at least as long as relaying took.
            let relayed_at = Instant::now();
            let works_until = next_tick.max(relayed_at + (relayed_at - now));
            let mut now = relayed_at;
            while now < works_until && self.engine.work(now, &mut self.sockets) {
                now = Instant::now();
            }
            self.sockets.flush();
            if let Some(load) = self.meter.note_round(now, now - relayed_at, clock::thread_time) {
                let mailbox = self.mailbox();
                mailbox.load.store((load.busy * 1000.0) as u32, Ordering::Relaxed);
                mailbox.is_full.store(load.is_full(), Ordering::Relaxed);
                mailbox.rounds.fetch_add(1, Ordering::Relaxed);
            }
            let now = Instant::now();
            if (1..MAX_READY).contains(&count) && now < next_tick {
                self.meter.rested += next_tick - now;
                std::thread::sleep(next_tick - now);
            }
        }
    }

    fn sleep_until_needed(&mut self, ready: &mut [EpollEvent]) -> usize {
        let now = Instant::now();
        let wait = self
            .engine
            .deadline()
            .map_or(LONGEST_SLEEP, |at| at.saturating_duration_since(now).min(LONGEST_SLEEP));
        self.mailbox().is_asleep.store(true, Ordering::SeqCst);
        self.early_mail = self.mail.try_recv().ok();
        let mut count = 0;
        if self.early_mail.is_none() && !wait.is_zero() {
            count = self.sockets.epoll.wait(ready, wait.as_micros().div_ceil(1000) as u16).unwrap_or(0);
            self.meter.rested += now.elapsed();
        }
        self.mailbox().is_asleep.store(false, Ordering::SeqCst);
        count
    }

    fn read_ports(&mut self, now: Instant, ready: &[EpollEvent], tray: &mut Tray) {
        self.round = self.round.wrapping_add(1);
        let mut buffer = [0; _];
        let mut ports = ready.iter().filter_map(|event| u16::try_from(event.data()).ok()).peekable();
        while let Some(port) = ports.next() {
            if let Some((socket, is_busy)) = self.sockets.ready_port(port, self.round) {
                // Audio leaves one packet on a port, so only video or a backlog is worth asking for more.
                let first = tray.receive(port, socket, &mut buffer);
                if first.is_some_and(|length| is_busy || length > LARGEST_AUDIO) {
                    (1..MAX_PORT_PACKETS).all(|_| tray.receive(port, socket, &mut buffer).is_some());
                }
            }
            if tray.is_full() || ports.peek().is_none() {
                tray.empty(|port, from, packet| self.take_in(now, (Socket::Port(port), from), packet));
            }
        }
    }

    fn read_shared(&mut self, now: Instant, token: u64, inbox: &mut Inbox) {
        if token == BELL {
            // Reading silences it; the mail has been seen to.
            let _ = self.mailbox().bell.read();
            return;
        }
        for _ in 0..MAX_SHARED_BATCHES {
            let count = self.sockets.shared(token).map_or(0, |socket| inbox.fill(socket));
            inbox
                .datagrams()
                .take(count)
                .for_each(|(from, packet)| self.take_in(now, (Socket::Shared, from), packet));
            if count < batch::CAPACITY {
                return;
            }
        }
    }

    fn take_in(&mut self, now: Instant, route: Route, packet: &[u8]) {
        if let Some(claim) = self.engine.handle_packet(now, route.0, route.1, packet, &mut self.sockets) {
            self.post
                .hand_over(&claim, route, packet.to_vec(), Some(self.index))
                .unwrap_or_else(Dropped::count);
        }
    }

    fn handle_message(&mut self, now: Instant, message: Message) {
        match message {
            Message::ForBridge(id, parcel) => {
                if matches!(parcel, Parcel::Packet { .. }) {
                    self.mailbox().packets_waiting.fetch_sub(1, Ordering::Relaxed);
                }
                let home = self.post.home_of(id);
                match self.moved.get(&id) {
                    Some(owner) => self.post.forward(*owner, id, parcel),
                    None if home == self.index || self.engine.bridge(id).is_some() => {
                        self.handle_parcel(now, id, parcel)
                    }
                    // The bridge has ended here. Its home must hear that before it sees the parcel again.
                    None => {
                        self.post.send(home, Message::Forget(id));
                        self.post.forward(home, id, parcel);
                    }
                }
            }
            Message::Adopt(id, bridge, mut sockets) => {
                for (endpoint, port) in bridge.ports() {
                    self.sockets
                        .add(endpoint, sockets.extract_if(.., |(own, _)| *own & !1 == port).collect());
                }
                self.engine.adopt(now, id, bridge, &mut self.sockets);
            }
            Message::Stream(address, Some(sender)) => _ = self.sockets.streams.insert(address, sender),
            Message::Stream(address, None) => _ = self.sockets.streams.remove(&address),
            Message::Forget(id) => _ = self.moved.remove(&id),
            Message::Measure(reply) => _ = reply.send(self.engine.qualities().collect()),
        }
    }

    fn handle_parcel(&mut self, now: Instant, id: BridgeId, parcel: Parcel) {
        let home = self.post.home_of(id);
        match parcel {
            Parcel::Command(Command::Move(endpoint, to), _) => {
                if let Some(detached) = self.engine.detach(id, endpoint, &mut self.sockets) {
                    let sockets = self.sockets.take(endpoint);
                    self.post.forward(self.post.home_of(to), to, Parcel::Attach(Box::new(detached), sockets));
                }
            }
            Parcel::Command(command, sockets) => {
                if let Command::Open { endpoint, .. } = command {
                    self.sockets.add(endpoint, sockets);
                }
                self.engine.handle_command(now, id, command, &mut self.sockets);
            }
            Parcel::Attach(endpoint, sockets) => {
                self.sockets.add(endpoint.id, sockets);
                self.engine.attach(now, id, *endpoint, &mut self.sockets);
            }
            Parcel::Packet { route: (socket, from), bytes, arrived_at } => {
                if self.engine.handle_packet(now, socket, from, &bytes, &mut self.sockets).is_some() {
                    Dropped::Stray.count();
                } else if let Some(arrived_at) =
                    arrived_at.filter(|worker| home == self.index && *worker != home)
                    && Protocol::of(&bytes) == Some(Protocol::Rtp)
                {
                    self.move_bridge(id, arrived_at);
                }
            }
        }
        if home != self.index && self.engine.bridge(id).is_none() {
            self.post.send(home, Message::Forget(id));
        }
    }

    fn move_bridge(&mut self, id: BridgeId, to: usize) {
        let Some(bridge) = self.engine.release(id) else { return };
        // What is queued here must not be overtaken by what the new owner sends.
        self.sockets.flush();
        let sockets = bridge.ports().flat_map(|(endpoint, _)| self.sockets.take(endpoint)).collect();
        self.moved.insert(id, to);
        self.post.send(to, Message::Adopt(id, bridge, sockets));
    }
}
