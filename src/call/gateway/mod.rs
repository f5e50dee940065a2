//! The signalling core. Messages and the time come in; messages, media commands and the next
//! deadline go out through a [`Driver`].

mod cluster_door;
mod jsep_door;
mod jsep_login;
mod lifecycle;
mod sip_door;
mod sip_identity;
mod sip_register;
mod status;
mod transfer;

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Instant;

use rand::RngExt;

pub use self::status::{CallStatus, Overview};
use super::access::{CallQuota, LoginGuard};
use super::cause::Cause;
use super::dialling::Dial;
use super::joined::Call;
use super::ledger::log_call;
use super::leg::{Leg, LegId, Signal, TransferTo};
use super::logins::SocketId;
use super::ports::Ports;
use super::routing::Plan;
use super::services::{Context, Driver, Services};
use crate::config::{Config, Server};
use crate::media::{self, BridgeId, EndpointId, Fingerprint, Loss};
use crate::random::{self, Random};
use crate::sip::agent::{self, Agent};
use crate::sip::authenticator::Authenticator;
use crate::timers::{Timers, earliest};

pub struct Gateway {
    board: Switchboard,
    services: Services,
}

/// The calls, and what guards the way to them.
struct Switchboard {
    calls: BTreeMap<BridgeId, Box<Call>>,
    timers: Timers<BridgeId>,
    authenticator: Authenticator,
    guard: LoginGuard,
    quota: CallQuota,
    /// JSEP sockets that have yet to log in.
    strangers: HashMap<SocketId, SocketAddr>,
    hello_timers: Timers<SocketId>,
    /// The messages of sockets that wait for the cluster.
    parked: HashMap<SocketId, Vec<String>>,
    keepalive_at: Option<Instant>,
    is_draining: bool,
    last_call: u64,
}

impl Gateway {
    pub fn new(now: Instant, config: Arc<Config>, fingerprint: Fingerprint, mut random: Random) -> Self {
        let board = Switchboard {
            calls: BTreeMap::new(),
            timers: Timers::default(),
            authenticator: Authenticator::new(&mut random),
            guard: LoginGuard::default(),
            quota: CallQuota::default(),
            strangers: HashMap::new(),
            hello_timers: Timers::default(),
            parked: HashMap::new(),
            keepalive_at: config.sip.keepalive.unless_zero().map(|interval| now + interval),
            is_draining: false,
            // A random start keeps the ids of one run from those of another in the log.
            last_call: random.random_range(0..1 << 47),
        };
        let mut services = Services {
            agent: Agent::new(now, random::split(&mut random)),
            ports: Ports::new(config.media.rtp_ports),
            config: config.clone(),
            random,
            fingerprint,
            registrar: Default::default(),
            logins: Default::default(),
            trunks: Default::default(),
            cluster: Default::default(),
            ledger: Default::default(),
            traces: Default::default(),
            call_of_leg: Default::default(),
            held_commands: Default::default(),
            last_id: 0,
        };
        services.trunks.configure(now, &config);
        board.publish();
        Self { board, services }
    }

    /// Runs one input, and all that follows from it.
    fn run(
        &mut self,
        now: Instant,
        driver: &mut dyn Driver,
        input: impl FnOnce(&mut Switchboard, &mut Context),
    ) {
        let mut cx = Context { now, driver, services: &mut self.services };
        input(&mut self.board, &mut cx);
        while let Some(event) = cx.agent.poll_event() {
            self.board.handle_agent_event(event, &mut cx);
        }
        self.board.share_changes(&mut cx);
        while let Some((flow, message)) = cx.agent.poll_transmit() {
            cx.traces.note_sip(now, flow.remote, false, &message);
            cx.driver.send_sip(&flow, message);
        }
    }

    pub fn handle_media_event(
        &mut self,
        now: Instant,
        bridge: BridgeId,
        event: media::Event,
        driver: &mut dyn Driver,
    ) {
        self.run(now, driver, |board, cx| match event {
            media::Event::Sending(peer, is_sending) => {
                board.with_call(bridge, cx, |call, _| call.note_sending(peer, is_sending))
            }
            media::Event::Key(peer, key) => {
                board.with_call(bridge, cx, |call, cx| call.pass_keys(peer.endpoint, &[key], cx))
            }
            media::Event::Lost(leg, loss) => board.end_leg(
                leg,
                cx,
                match loss {
                    Loss::WrongFingerprint => Cause::WrongFingerprint,
                    Loss::Timeout => Cause::MediaTimeout,
                    Loss::Fault => Cause::Fault,
                },
            ),
            media::Event::KeyFrameWanted(peer) => board.with_call(bridge, cx, |call, cx| {
                call.leg(peer.endpoint).into_iter().for_each(|leg| leg.ask_for_key_frame(peer.fork, cx))
            }),
            media::Event::Arrived(leg) => {
                for (bridge, command) in cx.held_commands.remove(&leg).unwrap_or_default() {
                    let is_moving_on = matches!(command, media::Command::Move(..));
                    cx.command_media(leg, bridge, command);
                    if is_moving_on {
                        cx.held_commands.entry(leg).or_default();
                    }
                }
            }
            media::Event::Closed(leg, quality) => {
                cx.ports.release(leg);
                cx.note_leg_closed(bridge, leg, *quality);
            }
        });
    }

    /// The addresses that DNS gives for a configured server, in the order to try them.
    pub fn handle_resolved(&mut self, server: Server, addresses: Vec<SocketAddr>) {
        let Services { trunks, config, .. } = &mut self.services;
        trunks.set_addresses(server, addresses);
        config.trunks.iter().for_each(|trunk| trunks.publish(trunk));
    }

    pub fn deadline(&self) -> Option<Instant> {
        let (board, services) = (&self.board, &self.services);
        let own = [
            board.timers.next(),
            board.hello_timers.next(),
            board.keepalive_at,
            services.logins.expiries.next(),
        ];
        earliest(own.into_iter().chain([
            services.agent.deadline(),
            services.registrar.deadline(),
            services.trunks.deadline(),
            services.cluster.deadline(),
        ]))
    }

    pub fn handle_timeout(&mut self, now: Instant, driver: &mut dyn Driver) {
        self.run(now, driver, |_, cx| cx.agent.handle_timeout(now));
        self.run(now, driver, |board, cx| {
            while let Some(id) = board.timers.pop_due(now) {
                board.with_call(id, cx, Call::handle_timeout);
            }
            board.expire_logins(cx);
            cx.registrar.handle_timeout(now);
            cx.tend_trunks();
            board.tend_cluster(cx);
            board.keep_flows_alive(cx);
        });
    }

    pub fn active_calls(&self) -> usize {
        self.board.calls.len()
    }

    /// Whether nothing at all is left of any call.
    #[cfg(any(test, fuzzing))]
    pub fn is_idle(&self) -> bool {
        let services = &self.services;
        let sizes = [
            self.board.calls.len(),
            services.ports.in_use(),
            services.call_of_leg.len(),
            services.held_commands.len(),
        ];
        sizes == [0; 4]
            && services.agent.is_idle()
            && services.ledger.is_empty()
            && services.logins.iter().all(|(_, login)| login.calls.is_empty())
    }
}

impl Switchboard {
    fn publish(&self) {
        metrics::gauge!("ringbridge_calls_active").set(self.calls.len() as f64);
    }

    fn next_call_id(&mut self) -> BridgeId {
        self.last_call += 1;
        BridgeId(self.last_call)
    }

    fn check_room(&self, config: &Config) -> Result<(), Cause> {
        if self.is_draining {
            Err(Cause::ShuttingDown)
        } else if self.calls.len() >= config.limits.calls {
            Err(Cause::Overloaded("Too Many Calls"))
        } else {
            Ok(())
        }
    }

    /// Decides whether a call may start.
    fn admit(&mut self, dial: &Dial, cx: &mut Context) -> Result<(), Cause> {
        // A user who is still here while we drain cannot be reached anywhere else.
        self.check_room(&cx.config).or_else(|cause| {
            if cause == Cause::ShuttingDown && dial.principal.is_node() { Ok(()) } else { Err(cause) }
        })?;
        if !cx.driver.has_media_capacity() {
            return Err(Cause::Overloaded("Media Capacity Reached"));
        }
        self.quota.check(cx.now, &dial.principal.party, dial.calls_elsewhere, &cx.config.limits)
    }

    fn start_call(&mut self, id: BridgeId, caller: Leg, dial: Dial, plan: Plan, cx: &mut Context) {
        self.quota.add(&dial.principal.party);
        self.calls.insert(id, Box::new(Call::new(id, caller, dial.principal.party.clone())));
        self.publish();
        self.with_call(id, cx, |call, cx| call.start(dial, plan, cx));
    }

    /// Every step in a call goes through here. A bug that panics ends that call alone.
    fn with_call(&mut self, id: BridgeId, cx: &mut Context, step: impl FnOnce(&mut Call, &mut Context)) {
        let Some(call) = self.calls.get_mut(&id) else { return };
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            step(call, cx);
            call.follow_up(cx);
        }));
        if outcome.is_err() {
            log_call!(error, id, "a bug in the gateway ends this call; please report the panic logged above");
            call.ended = Some(Cause::Fault);
        }
        let Some(cause) = call.ended.take() else { return self.timers.set(id, call.deadline()) };
        self.timers.set(id, None);
        if let Some(call) = self.calls.remove(&id) {
            self.quota.remove(&call.payer);
            if catch_unwind(AssertUnwindSafe(|| call.finish(&cause, cx))).is_err() {
                log_call!(
                    error,
                    id,
                    "a bug in the gateway cut this call's ending short; please report the panic logged above"
                );
            }
            cx.note_end(id, &cause);
            self.publish();
        }
    }

    fn end_call(&mut self, id: BridgeId, cause: Cause, cx: &mut Context) {
        self.with_call(id, cx, |call, _| call.ended = Some(cause));
    }

    /// Lets a leg hear from its peer, and passes what it makes of that to its call.
    fn with_leg(&mut self, id: LegId, cx: &mut Context, hear: impl FnOnce(&mut Leg, &mut Context) -> Signal) {
        let Some(&bridge) = cx.call_of_leg.get(&id) else { return };
        let mut replaced = None;
        self.with_call(bridge, cx, |call, cx| match call.leg_mut(id).map(|leg| hear(leg, cx)) {
            Some(Signal::Transfer(TransferTo::Replacing(other))) => replaced = Some(other),
            Some(signal) => call.handle_signal(id, signal, cx),
            None => {}
        });
        if let Some(other) = replaced {
            self.join_calls(bridge, id, other, cx);
        }
    }

    fn end_leg(&mut self, id: LegId, cx: &mut Context, cause: Cause) {
        self.with_leg(id, cx, |_, _| Signal::Hangup(cause));
    }

    fn handle_agent_event(&mut self, event: agent::Event, cx: &mut Context) {
        match event {
            agent::Event::Session(leg, session, event) => {
                self.with_leg(EndpointId(leg), cx, |leg, cx| leg.hear_sip(session, event, cx))
            }
            agent::Event::Trying(leg) => self.with_leg(EndpointId(leg), cx, |_, _| Signal::Trying),
            agent::Event::Failed(leg, failure) => {
                self.with_leg(EndpointId(leg), cx, |_, _| Leg::hear_failure(failure))
            }
            agent::Event::Reply(owner, reply) => {
                cx.handle_probe_reply(owner, &reply);
                cx.handle_trunk_reply(owner, Some(reply));
            }
        }
    }
}
