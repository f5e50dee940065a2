//! Plays generated calls against the real core: random fork trees, answers, cancels and re-offers,
//! over a network that loses, repeats and reorders. One seed is one call.
//!
//! `SIMULATE_CALLS` and `SIMULATE_SEED` say how many and from where; `scripts/simulate` sets them.

mod browser;
mod checks;
mod network;
mod party;
mod phone;
mod proxy;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use rand::RngExt;

use self::browser::Browser;
use self::checks::Checks;
use self::network::{Delivery, Network};
use self::party::{Party, Phase, Signalling};
use self::phone::Phone;
use self::proxy::Proxy;
use super::world::{PEER_IP, World, peer, udp_from};
use crate::call::SocketId;
use crate::config::Config;
use crate::sip::wire::Message;

const STEP: Duration = Duration::from_millis(40);
const CALLER_PORT: u16 = 5060;
const TARGETS: [&str; 5] = [
    r#""trunk:a""#,
    r#""trunk:a", "trunk:b""#,
    r#""trunk:a", "user:bob", "trunk:b""#,
    r#""user:bob""#,
    r#""user:bob", "trunk:a""#,
];

static CONFIGS: LazyLock<Vec<Arc<Config>>> = LazyLock::new(|| {
    let trunk = |name, port| {
        format!(
            r#"{{ name = "{name}", address = "udp://{PEER_IP}:{port}", accept_from = "{PEER_IP}:{port}" }}"#
        )
    };
    let config = |variant: usize| {
        let (fork, answer) = (["sequential", "parallel"][variant % 2], ["first", "last"][variant / 2 % 2]);
        let toml = format!(
            r#"sip = {{ listen = "udp://203.0.113.1:5060", keepalive = "0s" }}
            media = {{ rtp_ports = "20000-20031", browser_codecs = "pcmu, pcma", sip_codecs = "pcmu, pcma", transcode = "{}" }}
            user = [{{ name = "alice", password = "p" }}, {{ name = "bob", password = "p" }}]
            trunk = [{}, {}, {}]
            route = [{{ match = "9", from = "user:alice, trunk:in", to = [{}], fork = "{fork}", answer = "{answer}", ring_timeout = "2s", settle_time = "500ms" }}]"#,
            ["avoid", "allow"][variant / 4 % 2],
            trunk("in", CALLER_PORT),
            trunk("a", 5070),
            trunk("b", 5072),
            TARGETS[variant / 8],
        );
        Arc::new(Config::from_toml(&toml, &[]).unwrap())
    };
    (0..8 * TARGETS.len()).map(config).collect()
});

/// What a party can reach while it acts.
pub struct Stage {
    pub world: World,
    pub network: Network,
    /// Until then parties hold, move and refuse; afterwards they only resume.
    pub calms_at: Instant,
}

impl Stage {
    pub fn chance(&mut self, probability: f64) -> bool {
        self.network.random.random_bool(probability)
    }

    pub fn within(&mut self, milliseconds: u64) -> Instant {
        self.world.now + Duration::from_millis(self.network.random.random_range(0..=milliseconds))
    }

    pub fn is_calm(&self) -> bool {
        self.world.now >= self.calms_at
    }
}

struct Simulation {
    stage: Stage,
    /// The caller first.
    parties: Vec<Party>,
    proxies: Vec<Proxy>,
    checks: Checks,
}

#[derive(Default, Debug)]
struct Tally {
    calls: u64,
    talked: u64,
    late_answers: u64,
    changes: u64,
}

impl Simulation {
    fn new(seed: u64) -> Self {
        let mut network = Network::new(seed);
        let world = World::new(CONFIGS[network.random.random_range(0..CONFIGS.len())].clone(), seed);
        let stage = Stage { calms_at: world.now + Duration::from_secs(3), world, network };
        Self { stage, parties: Vec::new(), proxies: Vec::new(), checks: Checks::default() }
    }

    fn play(&mut self, tally: &mut Tally) {
        let stage = &mut self.stage;
        let caller = if stage.chance(0.5) {
            Signalling::Browser(Browser::log_in(0, "alice", stage))
        } else {
            Signalling::Phone(Phone::caller())
        };
        self.parties.push(Party::new(0, caller, stage));
        for index in 1..=stage.network.random.random_range(0..=2) {
            let browser = Signalling::Browser(Browser::log_in(index, "bob", stage));
            self.parties.push(Party::new(index, browser, stage));
        }
        self.parties[0].dial(stage);
        if stage.chance(0.3) {
            self.parties[0].hangs_up_at = Some(stage.within(3000));
        }

        let is_settled = |this: &Self| {
            let is_restful = |party: &Party| {
                party.phase == Phase::Ended || party.phase == Phase::Idle || party.is_at_ease()
            };
            this.stage.is_calm()
                && this.stage.network.is_quiet()
                && this.parties.iter().all(is_restful)
                && this.proxies.iter().all(Proxy::is_done)
        };
        self.run_while("the call to settle", |this| !is_settled(this));
        if self.parties[0].phase == Phase::Talking {
            self.run_while("two-way audio with one winner", |this| {
                this.parties[0].phase == Phase::Talking
                    && !(is_settled(this) && this.checks.is_two_way(&this.parties, this.stage.world.now))
            });
            tally.talked += u64::from(self.parties[0].phase == Phase::Talking);
            assert!(
                self.parties[0].phase == Phase::Talking || self.parties.iter().any(|party| party.has_hung_up),
                "the call ended by itself"
            );
            let talking: Vec<usize> = (0..self.parties.len())
                .filter(|index| self.parties[*index].phase == Phase::Talking)
                .collect();
            if !talking.is_empty() {
                let leaver = talking[self.stage.network.random.random_range(0..talking.len())];
                self.parties[leaver].hangs_up_at = Some(self.stage.world.now);
            }
        }
        self.run_while("every party to be released, and every 200 acknowledged", |this| {
            !(this.parties.iter().all(Party::is_released)
                && this.proxies.iter().all(Proxy::is_done)
                && this.stage.network.is_quiet())
        });
        let end = self.stage.world.now + Duration::from_secs(100);
        self.stage.world.run_until(end);
        assert!(self.stage.world.is_idle(), "something is left of the call");
        assert_eq!(self.stage.world.outside.records.len(), 1, "one call has one record");
        tally.calls += 1;
        tally.late_answers +=
            u64::from(self.parties[1..].iter().filter(|party| party.has_answered).count() > 1);
        tally.changes += self.parties.iter().map(|party| party.changes).sum::<u64>();
    }

    fn run_while(&mut self, what: &str, goes_on: impl Fn(&Self) -> bool) {
        let gives_up_at = self.stage.world.now + Duration::from_secs(60);
        while goes_on(self) {
            assert!(self.stage.world.now < gives_up_at, "gave up waiting for {what}");
            self.step();
        }
    }

    fn step(&mut self) {
        let end = self.stage.world.now + STEP;
        for party in &mut self.parties {
            party.act(&mut self.stage);
        }
        for proxy in &mut self.proxies {
            proxy.act(&mut self.parties, &mut self.stage);
        }
        loop {
            let Stage { world, network, .. } = &mut self.stage;
            let next =
                [network.next_arrival(), world.deadline()].into_iter().flatten().min().filter(|at| *at < end);
            world.run_until(next.unwrap_or(end));
            if let Some(delivery) = network.take_due(world.now) {
                self.deliver(delivery);
            }
            self.collect();
            if next.is_none() {
                return;
            }
        }
    }

    /// Puts what the gateway has sent on its way.
    fn collect(&mut self) {
        let Stage { world, network, .. } = &mut self.stage;
        for (flow, message) in world.outside.sip.drain(..) {
            network.send(world.now, Delivery::SipOut(flow.remote.port(), message));
        }
        for (socket, text) in world.outside.json.drain(..) {
            network.send(world.now, Delivery::JsonOut(socket, text));
        }
        for (port, to, packet) in world.outside.rtp.drain(..) {
            self.checks.watch(world.now, port, to.port(), &packet, &self.parties);
        }
    }

    fn deliver(&mut self, delivery: Delivery) {
        let stage = &mut self.stage;
        match delivery {
            Delivery::SipIn(port, message) => stage.world.sip(udp_from(peer(port)), &message),
            Delivery::JsonIn(socket, text) => stage.world.json(socket, &text),
            Delivery::Rtp { from, to, packet } => stage.world.rtp(peer(from), to, &packet),
            Delivery::JsonOut(SocketId(index), text) => self.parties[index as usize].hear_json(&text, stage),
            Delivery::SipOut(port, bytes) => {
                let message = Message::parse(&bytes).expect("the gateway sent malformed SIP");
                if port == CALLER_PORT {
                    self.parties[0].hear_sip(&message, stage);
                } else {
                    Proxy::hear(&mut self.proxies, port, &message, &mut self.parties, stage);
                }
            }
        }
    }
}

fn setting(name: &str, usual: u64) -> u64 {
    std::env::var(name).map_or(usual, |value| value.parse().expect(name))
}

fn play_seeds(seeds: impl Iterator<Item = u64>) -> Tally {
    let mut tally = Tally::default();
    for seed in seeds {
        let mut simulation = Simulation::new(seed);
        if catch_unwind(AssertUnwindSafe(|| simulation.play(&mut tally))).is_err() {
            let ladder = simulation.stage.network.ladder(simulation.stage.world.started);
            panic!("seed {seed} fails; repeat it with: scripts/simulate 1 {seed}\n\n{ladder}");
        }
    }
    tally
}

#[test]
fn rare_races_stay_mended() {
    // Twice, packets kept from a new port that later ones have overtaken; then a transcoded source whose time leaps.
    assert_eq!(play_seeds([160_829, 180_716, 410_709].into_iter()).calls, 3);
}

#[test]
fn generated_calls_keep_every_promise() {
    let (first, count) = (setting("SIMULATE_SEED", 0), setting("SIMULATE_CALLS", 10_000));
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let tallies: Vec<Tally> = std::thread::scope(|scope| {
        let shares: Vec<_> = (0..threads)
            .map(|thread| {
                scope.spawn(move || play_seeds((first..first + count).skip(thread).step_by(threads)))
            })
            .collect();
        shares.into_iter().map(|share| share.join().expect("a generated call failed")).collect()
    });
    let sum = |field: fn(&Tally) -> u64| tallies.iter().map(field).sum::<u64>();
    let total = Tally {
        calls: sum(|t| t.calls),
        talked: sum(|t| t.talked),
        late_answers: sum(|t| t.late_answers),
        changes: sum(|t| t.changes),
    };
    println!("{total:?}");
    assert_eq!(total.calls, count);
    // A generator that stopped producing the hard cases would pass every check.
    assert!(
        count < 1000
            || total.talked > count / 3 && total.late_answers > count / 20 && total.changes > count / 4,
        "{total:?}"
    );
}
