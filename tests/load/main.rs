//! The load of `scripts/bench` and `scripts/soak`: browsers that speak SIP over WebSocket with real
//! ICE and DTLS-SRTP, and the PCMU trunk that answers them. It shares no code with the gateway, and
//! prints what it measured as JSON.

mod browser;
mod meter;
mod sip;
mod speech;
mod trunk;
mod udp;
mod webrtc;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use clap::Parser;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};

use self::browser::Browser;
use self::meter::Usage;
use self::speech::{Speech, Talker};
use self::trunk::Trunk;

const TICK: Duration = Duration::from_micros(500);
const SETTLE: Duration = Duration::from_secs(2);
const SET_UP_PATIENCE: Duration = Duration::from_secs(15);

#[derive(Parser)]
pub struct Options {
    #[arg(long)]
    calls: usize,
    /// New calls a second
    #[arg(long, default_value_t = 100.0)]
    rate: f64,
    /// How long to measure once every call is up; with 0, each call ends as soon as audio flows
    #[arg(long, default_value_t = 12)]
    seconds: u64,
    /// With 0 seconds, a call falls silent instead of ending, so that set-up alone is measured
    #[arg(long)]
    linger: bool,
    /// Offer only Opus, so that the gateway has to transcode
    #[arg(long)]
    opus: bool,
    /// The share of packets that never reach the gateway
    #[arg(long, default_value_t = 0.0)]
    loss: f64,
    /// Each packet to the gateway is delayed by up to this many milliseconds
    #[arg(long, default_value_t = 0)]
    jitter: u64,
    /// Holds 8000.raw and 48000.raw, and gets the recordings; without it the calls carry a hum
    #[arg(long)]
    speech: Option<PathBuf>,
    /// How many calls to record
    #[arg(long, default_value_t = 0)]
    record: usize,
    /// The gateway's processes
    #[arg(long, value_delimiter = ',')]
    pids: Vec<u32>,
    #[arg(long, default_value_t = 5070)]
    trunk_port: u16,
    /// The dialled numbers start with this
    #[arg(long, default_value = "9")]
    prefix: String,
}

struct Load {
    options: Options,
    epoll: Epoll,
    ready: Vec<EpollEvent>,
    identity: webrtc::Identity,
    speech: Speech,
    trunk: Trunk,
    browsers: Vec<Option<Browser>>,
    /// Calls that are being set up or ended, which need a look on every tick.
    busy: Vec<usize>,
    /// For each half millisecond of a packet time, the calls that speak then.
    slots: Vec<Vec<usize>>,
    started: Instant,
    ticks: u32,
    /// How far the generator fell behind its own clock.
    worst_lag: Duration,
    refused: usize,
    failed: usize,
}

impl Load {
    fn new(options: Options) -> Self {
        Self {
            epoll: Epoll::new(EpollCreateFlags::empty()).unwrap(),
            ready: vec![EpollEvent::empty(); 1024],
            identity: webrtc::Identity::new(),
            speech: Speech::load(&options),
            trunk: Trunk::new(options.trunk_port),
            browsers: Vec::new(),
            busy: Vec::new(),
            slots: vec![Vec::new(); 40],
            started: Instant::now(),
            ticks: 0,
            worst_lag: Duration::ZERO,
            refused: 0,
            failed: 0,
            options,
        }
    }

    fn add_call(&mut self) {
        let index = self.browsers.len();
        let browser = Browser::dial(
            index,
            &self.options,
            &self.identity,
            Talker::new(index, self.options.opus, &self.options),
        );
        self.epoll.add(&browser.media.socket, EpollEvent::new(EpollFlags::EPOLLIN, index as u64)).unwrap();
        self.browsers.push(Some(browser));
        self.busy.push(index);
        self.slots[index * 17 % 40].push(index);
    }

    fn tick(&mut self) {
        self.ticks += 1;
        let (due, now) = (self.started + TICK * self.ticks, Instant::now());
        self.worst_lag = self.worst_lag.max(now.saturating_duration_since(due));
        std::thread::sleep(due.saturating_duration_since(now));
        let slot = self.ticks as usize % self.slots.len();
        self.slots[slot].retain(|index| self.browsers[*index].is_some());
        for &index in &self.slots[slot] {
            let Some(browser) = self.browsers[index].as_mut().filter(|browser| browser.media.is_secured())
            else {
                continue;
            };
            browser.talker.speak(&self.speech);
            self.trunk.speak(index, &self.speech);
        }
        let every_call = (0..self.browsers.len()).filter(|_| self.options.jitter > 0);
        for index in self.slots[slot].iter().copied().chain(every_call) {
            self.browsers[index].iter_mut().for_each(Browser::flush);
            self.trunk.flush(index);
        }
        let count = self.epoll.wait(&mut self.ready, EpollTimeout::ZERO).unwrap_or(0);
        for event in &self.ready[..count] {
            self.browsers[event.data() as usize].iter_mut().for_each(Browser::receive);
        }
        self.trunk.receive(&self.options);
        self.tend_busy_calls();
    }

    fn tend_busy_calls(&mut self) {
        self.busy.retain(|index| {
            let Some(browser) = &mut self.browsers[*index] else { return false };
            browser.tend();
            let is_up = browser.talker.received > 0
                && self.trunk.talker(*index).is_some_and(|talker| talker.received > 0);
            if is_up && self.options.linger {
                browser.talker.is_mute = true;
                self.trunk.talker(*index).into_iter().for_each(|talker| talker.is_mute = true);
            } else if is_up && self.options.seconds == 0 {
                browser.hang_up();
            }
            let is_stuck = browser.since.elapsed() > SET_UP_PATIENCE;
            if browser.is_over || is_stuck {
                self.refused += usize::from(browser.is_refused);
                self.failed += usize::from(is_stuck);
                self.browsers[*index] = None;
                return false;
            }
            !is_up || browser.is_hanging_up
        });
    }

    fn run_for(&mut self, time: Duration) {
        let end = Instant::now() + time;
        while Instant::now() < end {
            self.tick();
        }
    }

    fn set_up(&mut self) {
        while self.browsers.len() < self.options.calls || !self.busy.is_empty() {
            let due = (TICK * self.ticks).as_secs_f64() * self.options.rate;
            if self.browsers.len() < self.options.calls.min(due as usize) && self.busy.len() < 200 {
                self.add_call();
            }
            self.tick();
        }
    }

    fn talkers(&mut self) -> impl Iterator<Item = &mut Talker> {
        self.browsers.iter_mut().flatten().map(|browser| &mut browser.talker).chain(self.trunk.talkers())
    }

    fn measure(&mut self, idle: Usage) -> serde_json::Value {
        self.run_for(SETTLE);
        self.talkers().for_each(Talker::start_measuring);
        let stolen_before = meter::stolen();
        let (before, own_before, since) =
            (Usage::of(&self.options.pids), Usage::of(&[std::process::id()]), Instant::now());
        // Reading /proc took a while, and catching up would be a burst of our own making.
        (self.started, self.worst_lag) = (Instant::now() - TICK * self.ticks, Duration::ZERO);
        self.run_for(Duration::from_secs(self.options.seconds));
        let (cpu, elapsed, lag) =
            (meter::cpu(&self.options.pids) - before.cpu, since.elapsed(), self.worst_lag);
        let stolen = meter::stolen() - stolen_before;
        let own_cpu = meter::cpu(&[std::process::id()]) - own_before.cpu;
        self.talkers().for_each(|talker| talker.is_mute = true);
        self.run_for(Duration::from_millis(500));

        let calls = self.browsers.iter().flatten().count();
        let (sent, received) = self
            .talkers()
            .fold((0, 0), |(sent, received), talker| (sent + talker.sent, received + talker.received));
        let mut delays: Vec<u32> =
            self.talkers().flat_map(|talker| std::mem::take(&mut talker.delays_us)).collect();
        delays.sort_unstable();
        let delay_ms =
            |percent: usize| delays.get(delays.len() * percent / 100).map(|us| f64::from(*us) / 1000.0);
        if let Some(directory) = self.options.speech.clone() {
            self.talkers().for_each(|talker| talker.save(&directory));
        }
        serde_json::json!({
            "calls": calls,
            "cpu_us_per_call_second": cpu.as_secs_f64() * 1e6 / elapsed.as_secs_f64() / calls as f64,
            "memory_kib_per_call": (Usage::of(&self.options.pids).memory_kib - idle.memory_kib) as f64 / calls as f64,
            "loss": (1.0 - received as f64 / sent as f64).max(0.0),
            "delay_p50_ms": delay_ms(50),
            "delay_p99_ms": delay_ms(99),
            "stolen_cores": stolen.div_duration_f64(elapsed),
            "generator_load": own_cpu.div_duration_f64(elapsed),
            "generator_lag_ms": lag.as_secs_f64() * 1000.0,
        })
    }

    fn hang_up(&mut self) {
        for index in 0..self.browsers.len() {
            if let Some(browser) = &mut self.browsers[index] {
                browser.hang_up();
                self.busy.push(index);
                self.tick();
            }
        }
        while !self.busy.is_empty() {
            self.tick();
        }
    }
}

fn main() {
    rlimit::increase_nofile_limit(u64::MAX).unwrap();
    let options = Options::parse();
    let idle = Usage::of(&options.pids);
    let mut load = Load::new(options);
    load.set_up();
    let mut results = if load.options.seconds > 0 {
        load.measure(idle)
    } else {
        let cpu = meter::cpu(&load.options.pids) - idle.cpu;
        serde_json::json!({ "cpu_ms_per_set_up": cpu.as_secs_f64() * 1000.0 / load.options.calls as f64 })
    };
    (results["refused"], results["failed"]) = (load.refused.into(), load.failed.into());
    load.hang_up();
    println!("{results}");
}
