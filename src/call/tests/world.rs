//! Stands in for the daemon: no sockets, and a clock that jumps to the next deadline.
//!
//! A browser's endpoint is opened as plain RTP, so that calls cost no handshake. ICE and DTLS have
//! tests of their own in `media`, and real browsers in `tests/e2e`.

use std::collections::{HashMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use crate::call::{Driver, Gateway, Order, Record, SocketId};
use crate::config::{Config, Latch};
use crate::media::{
    BridgeId, Claim, Command, Engine, Event, Identity, LocalTransport, PeerTransport, RtpPeer, Socket, Wire,
};
use crate::net::Transport;
use crate::random;
use crate::sip::Flow;
use crate::timers::earliest;

pub const GATEWAY_IP: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(203, 0, 113, 1));
pub const PEER_IP: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(198, 51, 100, 1));
pub const UNIX_START: u64 = 1_800_000_000;

static IDENTITY: LazyLock<Identity> = LazyLock::new(|| Identity::generate().unwrap());

pub fn peer(port: u16) -> SocketAddr {
    SocketAddr::new(PEER_IP, port)
}

pub fn udp_from(remote: SocketAddr) -> Flow {
    Flow::arriving(Transport::Udp, SocketAddr::new(GATEWAY_IP, 5060), remote)
}

/// A description of audio at `port`. A browser's has the port in its fingerprint.
pub fn sdp(is_browser: bool, port: u16, formats: &str, direction: &str, setup: &str) -> String {
    let head = format!("v=0\r\no=- 1 1 IN IP4 {PEER_IP}\r\ns=-\r\nc=IN IP4 {PEER_IP}\r\nt=0 0\r\n");
    let tail = format!("a={direction}\r\na=rtpmap:101 telephone-event/8000\r\na=rtpmap:111 opus/48000/2\r\n");
    if !is_browser {
        return format!("{head}m=audio {port} RTP/AVP {formats} 101\r\n{tail}");
    }
    let fingerprint = format!("{:02X}:{:02X}{}", port >> 8, port & 255, ":00".repeat(30));
    format!(
        "{head}m=audio 9 UDP/TLS/RTP/SAVPF {formats} 101\r\na=mid:0\r\n{tail}a=rtcp-mux\r\na=ice-ufrag:u{port:04}\r\n\
         a=ice-pwd:0123456789012345678901\r\na=fingerprint:sha-256 {fingerprint}\r\na=setup:{setup}\r\n"
    )
}

/// The rest of the first line that starts with `prefix`.
pub fn line<'a>(text: &'a str, prefix: &str) -> Option<&'a str> {
    text.lines().find_map(|line| line.strip_prefix(prefix))
}

#[derive(Default)]
pub struct Outside {
    pub sip: Vec<(Flow, Vec<u8>)>,
    pub json: Vec<(SocketId, String)>,
    pub closed_sockets: Vec<SocketId>,
    /// The gateway's port, the destination and the packet.
    pub rtp: Vec<(u16, SocketAddr, Vec<u8>)>,
    pub records: Vec<Record>,
    pub orders: Vec<Order>,
    pub is_overloaded: bool,
    /// Plants a bug: the next message to this socket panics.
    pub panics_at: Option<SocketId>,
    commands: VecDeque<(BridgeId, Command)>,
    events: VecDeque<(BridgeId, Event)>,
    ports_by_ufrag: HashMap<String, u16>,
    ports_by_endpoint: HashMap<u64, u16>,
    elapsed: Duration,
}

impl Driver for Outside {
    fn send_sip(&mut self, flow: &Flow, message: Vec<u8>) {
        self.sip.push((flow.clone(), message));
    }

    fn send_json(&mut self, socket: SocketId, text: String) {
        assert!(self.panics_at.take_if(|planted| *planted == socket).is_none(), "a planted bug");
        self.json.push((socket, text));
    }

    fn close_socket(&mut self, socket: SocketId) {
        self.closed_sockets.push(socket);
    }

    fn command_media(&mut self, bridge: BridgeId, mut command: Command) {
        match &mut command {
            Command::Open { endpoint, transport, .. } => {
                if let LocalTransport::WebRtc(ice) = transport {
                    let port = 40_000 + 2 * (endpoint.0 % 10_000) as u16;
                    self.ports_by_ufrag.insert(ice.ufrag.clone(), port);
                    self.ports_by_endpoint.insert(endpoint.0, port);
                    *transport = LocalTransport::Rtp { port };
                }
            }
            Command::SetPeer(id, settings) => {
                if let PeerTransport::WebRtc { fingerprints, local_ice, .. } = &settings.transport {
                    self.ports_by_ufrag
                        .insert(local_ice.ufrag.clone(), self.ports_by_endpoint[&id.endpoint.0]);
                    let port = u16::from_str_radix(&fingerprints[0].to_string()[8..13].replace(':', ""), 16)
                        .unwrap();
                    let address = Some(peer(port));
                    settings.transport = PeerTransport::Rtp(RtpPeer {
                        address,
                        rtcp_port: Some(0),
                        signalling_ip: PEER_IP,
                        latch: Latch::Off,
                        revision: 0,
                        keys: None,
                    });
                }
            }
            _ => {}
        }
        self.commands.push_back((bridge, command));
    }

    fn bind_rtp(&mut self, _: SocketAddr) -> std::io::Result<()> {
        Ok(())
    }

    fn write_record(&mut self, record: &Record) {
        self.records.push(record.clone());
    }

    fn tell_cluster(&mut self, order: Order) {
        self.orders.push(order);
    }

    fn has_media_capacity(&self) -> bool {
        !self.is_overloaded
    }

    fn source_ip(&mut self, _: IpAddr) -> Option<IpAddr> {
        Some(GATEWAY_IP)
    }

    fn host_addresses(&self) -> &[IpAddr] {
        &[GATEWAY_IP]
    }

    fn unix_time(&self) -> Duration {
        Duration::from_secs(UNIX_START) + self.elapsed
    }
}

impl Wire for Outside {
    fn send(&mut self, socket: Socket, to: SocketAddr, packet: &[u8]) {
        if let Socket::Port(port) = socket
            && port % 2 == 0
        {
            self.rtp.push((port, to, packet.to_vec()));
        }
    }

    fn report(&mut self, bridge: BridgeId, event: Event) {
        self.events.push_back((bridge, event));
    }

    fn claim(&mut self, _: &Claim, _: BridgeId, _: bool) {}
}

pub struct World {
    pub now: Instant,
    pub started: Instant,
    pub gateway: Gateway,
    pub outside: Outside,
    engine: Engine,
}

impl World {
    pub fn new(config: Arc<Config>, seed: u64) -> Self {
        let (now, mut random) = (Instant::now(), random::seeded(seed));
        let engine = Engine::new(
            now,
            Duration::from_secs(UNIX_START),
            IDENTITY.clone(),
            random::split(&mut random),
            0,
        );
        Self {
            now,
            started: now,
            gateway: Gateway::new(now, config, IDENTITY.fingerprint(), random),
            outside: Outside::default(),
            engine,
        }
    }

    /// Gives the gateway one input, and lets it and the engine finish talking about it.
    pub fn input(&mut self, step: impl FnOnce(&mut Gateway, Instant, &mut Outside)) {
        let (now, outside) = (self.now, &mut self.outside);
        step(&mut self.gateway, now, outside);
        loop {
            if let Some((bridge, command)) = outside.commands.pop_front() {
                match command {
                    Command::Move(endpoint, to) => {
                        let endpoint = self.engine.detach(bridge, endpoint, outside).unwrap();
                        self.engine.attach(now, to, endpoint, outside);
                    }
                    command => self.engine.handle_command(now, bridge, command, outside),
                }
            } else if let Some((bridge, event)) = outside.events.pop_front() {
                self.gateway.handle_media_event(now, bridge, event, outside);
            } else if !self.engine.work(now, outside) {
                return;
            }
        }
    }

    pub fn sip(&mut self, flow: Flow, message: &[u8]) {
        self.input(|gateway, now, outside| gateway.handle_sip(now, flow, message, outside));
    }

    pub fn json(&mut self, socket: SocketId, text: &str) {
        self.input(|gateway, now, outside| gateway.handle_json(now, socket, text, outside));
    }

    pub fn rtp(&mut self, from: SocketAddr, port: u16, packet: &[u8]) {
        self.engine.handle_packet(self.now, Socket::Port(port), from, packet, &mut self.outside);
        self.input(|_, _, _| {});
    }

    /// The gateway's port for a description that it wrote.
    pub fn media_port(&self, sdp: &str) -> u16 {
        match line(sdp, "a=ice-ufrag:") {
            Some(ufrag) => self.outside.ports_by_ufrag[ufrag],
            None => line(sdp, "m=audio ").unwrap().split(' ').next().unwrap().parse().unwrap(),
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.gateway.deadline(), self.engine.deadline()])
    }

    pub fn run_until(&mut self, end: Instant) {
        loop {
            let due = self.deadline().filter(|at| *at <= end);
            self.now = due.unwrap_or(end).max(self.now);
            self.outside.elapsed = self.now - self.started;
            if due.is_none() {
                return;
            }
            self.input(|gateway, now, outside| {
                if gateway.deadline().is_some_and(|at| at <= now) {
                    gateway.handle_timeout(now, outside);
                }
            });
        }
    }

    pub fn is_idle(&self) -> bool {
        self.gateway.is_idle() && self.engine.is_idle()
    }
}

/// A source of G.711 that holds one level, by which any listener can tell whose it is.
pub struct Voice {
    /// Its media port, which also sets its level.
    pub port: u16,
    pub payload_type: u8,
    pub sequence: u16,
    pub timestamp: u32,
}

impl Voice {
    const STEP: i32 = 1000;

    pub fn new(port: u16, payload_type: u8) -> Self {
        Self {
            port,
            payload_type,
            sequence: port.wrapping_mul(7919),
            timestamp: u32::from(port).wrapping_mul(0x9E37_79B9),
        }
    }

    /// Ports that differ by a multiple of this sound alike.
    pub const KINDS: u16 = 32;

    pub fn kind(port: u16) -> u16 {
        port / 2 % Self::KINDS
    }

    pub fn packet(&mut self, samples: usize) -> Vec<u8> {
        use audio_codec::Encoder as _;
        let kind = i32::from(Self::kind(self.port));
        let level = [((kind / 2 + 1) * Self::STEP * (1 - kind % 2 * 2)) as i16];
        let code = if self.payload_type == 0 {
            audio_codec::pcmu::PcmuEncoder::new().encode(&level)
        } else {
            audio_codec::pcma::PcmaEncoder::new().encode(&level)
        };
        (self.sequence, self.timestamp) =
            (self.sequence.wrapping_add(1), self.timestamp.wrapping_add(samples as u32));
        let mut packet = [
            &[0x80, self.payload_type][..],
            &self.sequence.to_be_bytes(),
            &self.timestamp.to_be_bytes(),
            &u32::from(self.port).to_be_bytes(),
        ]
        .concat();
        packet.resize(12 + samples, code[0]);
        packet
    }

    /// Whose a packet is, by [`kind`](Self::kind); `None` for ringback, silence and concealment.
    pub fn recognise(packet: &[u8]) -> Option<u16> {
        use audio_codec::Decoder as _;
        let payload = &packet[12..];
        let level = match packet[1] & 0x7F {
            _ if payload.iter().any(|code| *code != payload[0]) => return None,
            0 => audio_codec::pcmu::PcmuDecoder::new().decode(&payload[..1])[0],
            8 => audio_codec::pcma::PcmaDecoder::new().decode(&payload[..1])[0],
            _ => return None,
        };
        let size = ((i32::from(level).abs() + Self::STEP / 2) / Self::STEP) as u16;
        Some(size.checked_sub(1)? * 2 + u16::from(level < 0))
    }
}
