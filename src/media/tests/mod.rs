//! The engine alone, under virtual time.

mod continuity;
pub mod fuzz;
mod keys;
mod latching;
mod reports;
mod secure;
mod sound;
mod srtp;
mod video;

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use super::rtp::Header;
use super::*;
use crate::config::{Codec, Latch};
use crate::random;
use crate::sdp::Direction;

static IDENTITY: LazyLock<Identity> = LazyLock::new(|| Identity::generate().unwrap());

const BRIDGE: BridgeId = BridgeId(1);
const SPEAKER: PeerId = PeerId { endpoint: EndpointId(1), fork: 0 };
const LISTENER: PeerId = PeerId { endpoint: EndpointId(2), fork: 0 };

fn address(port: u16) -> SocketAddr {
    (Ipv4Addr::new(198, 51, 100, 1), port).into()
}

/// The gateway's port for a peer; the peer's own is 1,000 above it.
fn port_of(peer: PeerId) -> u16 {
    20_000 + 2 * peer.endpoint.0 as u16
}

fn payload_type(codec: Codec) -> u8 {
    [(Codec::Pcmu, 0), (Codec::Pcma, 8), (Codec::G722, 9), (Codec::Opus, 111)]
        .into_iter()
        .find(|(known, _)| *known == codec)
        .unwrap()
        .1
}

fn settings(peer: PeerId, codec: Codec) -> PeerSettings {
    let port = port_of(peer) + 1000;
    let rtp = RtpPeer {
        address: Some(address(port)),
        rtcp_port: Some(port + 1),
        signalling_ip: address(0).ip(),
        latch: Latch::Plausible,
        revision: 0,
        keys: None,
    };
    let others = [(101, Payload::Events(8000)), (110, Payload::Events(48_000)), (13, Payload::ComfortNoise)];
    let formats = [Codec::Pcmu, Codec::Pcma, Codec::G722, Codec::Opus]
        .map(|codec| (payload_type(codec), Payload::Audio(codec)))
        .into_iter()
        .chain(others);
    PeerSettings {
        transport: PeerTransport::Rtp(rtp),
        direction: Direction::SENDRECV,
        receive: formats.map(|(number, payload)| Format { number, payload }).collect(),
        send: Sending {
            codec,
            payload_type: payload_type(codec),
            events: Some((96, 8000)),
            ptime: None,
            max_ptime: 120,
            opus: OpusLimits::default(),
            is_paced: false,
            fills_silence: false,
        },
        video: None,
        report_interval: None,
        is_answered: true,
        timeout: Some(Duration::from_secs(60)),
    }
}

fn rtp_of(settings: &mut PeerSettings) -> &mut RtpPeer {
    let PeerTransport::Rtp(rtp) = &mut settings.transport else { panic!() };
    rtp
}

#[derive(Clone)]
struct Sent {
    at_ms: u64,
    socket: Socket,
    to: SocketAddr,
    bytes: Vec<u8>,
}

impl Sent {
    fn header(&self) -> Header {
        Header::read(&self.bytes).unwrap().0
    }

    fn payload(&self) -> &[u8] {
        &self.bytes[12..]
    }
}

#[derive(Default)]
struct Capture {
    now_ms: u64,
    sent: Vec<Sent>,
    events: Vec<Event>,
}

impl Wire for Capture {
    fn send(&mut self, socket: Socket, to: SocketAddr, packet: &[u8]) {
        self.sent.push(Sent { at_ms: self.now_ms, socket, to, bytes: packet.to_vec() });
    }

    fn report(&mut self, _: BridgeId, event: Event) {
        self.events.push(event);
    }

    fn claim(&mut self, _: &Claim, _: BridgeId, _: bool) {}
}

struct Rig {
    engine: Engine,
    identity: Identity,
    start: Instant,
    out: Capture,
    /// The speaker's next header.
    next: Header,
}

impl Rig {
    fn empty() -> Self {
        let (start, identity) = (Instant::now(), IDENTITY.clone());
        let engine = Engine::new(
            start,
            Duration::from_secs(1_800_000_000),
            identity.clone(),
            random::seeded(1),
            crate::config::Media::default().opus_complexity,
        );
        Self {
            engine,
            identity,
            start,
            out: Capture::default(),
            next: Header {
                marker: false,
                payload_type: 0,
                sequence: 65_500,
                timestamp: u32::MAX - 5000,
                ssrc: 1,
            },
        }
    }

    /// A speaker and a listener who hear each other.
    fn new(listener: PeerSettings) -> Self {
        let mut rig = Self::empty();
        rig.open(
            SPEAKER,
            LocalTransport::Rtp { port: port_of(SPEAKER) },
            settings(SPEAKER, Codec::Pcmu),
            LISTENER,
        );
        rig.open(LISTENER, LocalTransport::Rtp { port: port_of(LISTENER) }, listener, SPEAKER);
        rig
    }

    fn open(&mut self, peer: PeerId, transport: LocalTransport, settings: PeerSettings, hears: PeerId) {
        self.command(Command::Open {
            endpoint: peer.endpoint,
            leg: peer.endpoint,
            ssrc: 1000 + peer.endpoint.0 as u32,
            transport,
        });
        self.set(peer, settings);
        self.command(Command::Feed(peer, Source::Peer(hears)));
    }

    fn now(&self) -> Instant {
        self.start + Duration::from_millis(self.out.now_ms)
    }

    fn command(&mut self, command: Command) {
        self.engine.handle_command(self.now(), BRIDGE, command, &mut self.out);
    }

    fn set(&mut self, peer: PeerId, settings: PeerSettings) {
        self.command(Command::SetPeer(peer, Box::new(settings)));
    }

    fn deliver(&mut self, socket: Socket, from: SocketAddr, packet: &[u8]) {
        self.engine.handle_packet(self.now(), socket, from, packet, &mut self.out);
        self.wait(0);
    }

    fn wait(&mut self, milliseconds: u64) {
        let end = self.out.now_ms + milliseconds;
        loop {
            while self.engine.work(self.now(), &mut self.out) {}
            if self.out.now_ms == end {
                return;
            }
            let next =
                self.engine.deadline().map_or(end, |at| (at - self.start).as_micros().div_ceil(1000) as u64);
            self.out.now_ms = next.min(end);
        }
    }

    /// The speaker's next packet, which takes up `ticks` of its clock.
    fn packet(&mut self, payload_type: u8, payload: &[u8], ticks: u32) -> Vec<u8> {
        let mut packet = Vec::new();
        Header { payload_type, ..self.next }.write(payload, &mut packet);
        (self.next.sequence, self.next.timestamp) =
            (self.next.sequence.wrapping_add(1), self.next.timestamp.wrapping_add(ticks));
        packet
    }

    fn hear(&mut self, packet: &[u8]) {
        self.deliver(Socket::Port(port_of(SPEAKER)), address(port_of(SPEAKER) + 1000), packet);
    }

    /// Speaks PCMU in real time, with every sample `code`.
    fn speak(&mut self, code: u8, packets: usize) {
        for _ in 0..packets {
            let packet = self.packet(0, &[code; 160], 160);
            self.hear(&packet);
            self.wait(20);
        }
    }

    fn heard(&self) -> Vec<Sent> {
        self.out.sent.iter().filter(|sent| sent.socket == Socket::Port(port_of(LISTENER))).cloned().collect()
    }
}

/// One SSRC, no gap in sequence, and time that keeps within `slack_ms` of the clock.
#[track_caller]
fn assert_one_stream(packets: &[Sent], clock_rate: u32, slack_ms: i64) {
    assert!(packets.len() > 1);
    for pair in packets.windows(2) {
        let (a, b) = (pair[0].header(), pair[1].header());
        assert_eq!((b.ssrc, b.sequence), (a.ssrc, a.sequence.wrapping_add(1)));
        let advance_ms = rtp::timestamp_step(a.timestamp, b.timestamp) * 1000 / i64::from(clock_rate);
        let elapsed_ms = (pair[1].at_ms - pair[0].at_ms) as i64;
        assert!(
            advance_ms >= 0 && (advance_ms - elapsed_ms).abs() <= slack_ms,
            "{advance_ms} ms in {elapsed_ms} ms, at {} ms",
            pair[1].at_ms
        );
    }
}
