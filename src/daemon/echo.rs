//! The demo's `echo`: a SIP phone of its own on loopback. It plays a tone as early media, answers,
//! and sends back what it hears.

use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use rand::RngExt;
use tokio::net::UdpSocket;
use tokio::sync::mpsc;

use super::clock;
use super::error::CommandError;
use super::media::{self, Workers};
use crate::config::{Codec, Latch, Media, SrtpPolicy, Tone, Transcode};
use crate::jsep::{self, Local, LocalMedia, SdpType, Wish};
use crate::media::{
    BridgeId, Command, EndpointId, Identity, LocalTransport, PeerId, PeerSettings, PeerTransport, RtpPeer,
    Source,
};
use crate::net::Transport;
use crate::random::Random;
use crate::sdp::Sdp;
use crate::sip::agent::{Agent, Event, Incoming, Profile, SessionEvent, SessionId};
use crate::sip::wire::MAX_MESSAGE_BYTES;
use crate::sip::{Flow, Headers, Method, Response};
use crate::timers::{Timers, earliest};

const TONE: Tone = Tone { hertz: [440, 0], cadence: [1000, 0, 0, 0] };
const RINGS_FOR: Duration = Duration::from_secs(2);
const MAX_CALLS: usize = 100;

struct Call {
    dialog: SessionId,
    negotiation: jsep::Session,
    answer: String,
}

struct Echo {
    agent: Agent,
    workers: Workers,
    calls: HashMap<u64, Call>,
    answers_at: Timers<u64>,
    random: Random,
}

/// Returns the address that it takes calls on.
pub async fn start(identity: &Identity) -> Result<SocketAddr, CommandError> {
    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let local = socket.local_addr()?;
    let workers = Workers::start(
        &Media { workers: 1, ..Media::default() },
        &[],
        identity,
        mpsc::unbounded_channel().0,
    )?;
    let agent = Agent::new(Instant::now(), clock::random());
    tokio::spawn(
        Echo {
            agent,
            workers,
            calls: HashMap::new(),
            answers_at: Timers::default(),
            random: clock::random(),
        }
        .run(socket, local),
    );
    Ok(local)
}

fn peer(id: u64) -> PeerId {
    PeerId { endpoint: EndpointId(id), fork: 0 }
}

impl Echo {
    async fn run(mut self, socket: UdpSocket, local: SocketAddr) {
        let mut buffer = vec![0; MAX_MESSAGE_BYTES];
        loop {
            tokio::select! {
                Ok((length, remote)) = socket.recv_from(&mut buffer) => {
                    let flow = Flow::arriving(Transport::Udp, local, remote);
                    if let Ok(Some(incoming)) = self.agent.handle_message(Instant::now(), flow, &buffer[..length]) {
                        self.handle_request(incoming);
                    }
                }
                () = clock::sleep_until(earliest([self.agent.deadline(), self.answers_at.next()])) => self.handle_timeout(Instant::now()),
            }
            while let Some(event) = self.agent.poll_event() {
                if let Event::Session(id, _, event) = event {
                    self.handle_event(id, event);
                }
            }
            while let Some((flow, message)) = self.agent.poll_transmit() {
                // A datagram that is lost is sent again.
                let _ = socket.send_to(&message, flow.remote).await;
            }
        }
    }

    fn command(&self, id: u64, command: Command) {
        self.workers.command(BridgeId(id), command, Vec::new());
    }

    fn handle_request(&mut self, incoming: Incoming) {
        let (id, ssrc) = (incoming.id.0, self.random.random());
        let is_callable = incoming.request.method == Method::Invite && self.calls.len() < MAX_CALLS;
        let mut ports = (0..20)
            .map(|_| SocketAddr::from((Ipv4Addr::LOCALHOST, 2 * self.random.random_range(20_000..30_000))));
        let Some((address, sockets)) = ports
            .find_map(|address| Some((address, media::bind_pair(address, 0).ok()?)))
            .filter(|_| is_callable)
        else {
            return self.agent.respond_statelessly(&incoming, Response::to(&incoming.request.headers, 486));
        };
        let media = LocalMedia::Rtp { address, srtp: SrtpPolicy::Off };
        let negotiation = jsep::Session::new(
            Local {
                media,
                codecs: vec![Codec::Pcmu, Codec::Pcma],
                video_codecs: Vec::new(),
                transcode: Transcode::Allow,
                ssrc,
            },
            &mut self.random,
        );
        self.workers.command(
            BridgeId(id),
            Command::Open {
                endpoint: EndpointId(id),
                leg: EndpointId(id),
                ssrc,
                transport: LocalTransport::Rtp { port: address.port() },
            },
            sockets,
        );
        let (offer, now) = (incoming.request.sdp(), Instant::now());
        let dialog = self.agent.take_invite(now, id, incoming, Profile::default());
        self.calls.insert(id, Call { dialog, negotiation, answer: String::new() });
        match self.negotiate(id, offer) {
            Some(answer) => {
                self.agent.with_session(now, dialog, |session, _| session.progress(Some(&answer)));
                self.command(id, Command::Feed(peer(id), Source::Ringback(TONE)));
                self.answers_at.set(id, Some(now + RINGS_FOR));
            }
            None => {
                self.agent
                    .with_session(now, dialog, |session, core| session.hang_up(488, "Only G.711 Here", core));
                self.end(id);
            }
        }
    }

    fn negotiate(&mut self, id: u64, offer: Option<String>) -> Option<String> {
        let call = self.calls.get_mut(&id)?;
        call.negotiation.set_remote(SdpType::Offer, &Sdp::parse(&offer?).ok()?).ok()?;
        call.answer =
            call.negotiation.answer(SdpType::Answer, &Wish::AUDIO, None, &mut self.random).ok()?.to_string();
        let agreement = call.negotiation.agreement()?;
        let address =
            agreement.rtp_address().map(|(address, _)| address).filter(|address| address.ip().is_loopback());
        let settings = PeerSettings {
            transport: PeerTransport::Rtp(RtpPeer {
                address,
                rtcp_port: Some(0),
                signalling_ip: Ipv4Addr::LOCALHOST.into(),
                latch: Latch::Plausible,
                revision: 0,
                keys: None,
            }),
            direction: agreement.direction(),
            receive: agreement.receivable().into(),
            send: agreement.sending(),
            video: None,
            report_interval: None,
            is_answered: true,
            timeout: None,
        };
        let answer = call.answer.clone();
        self.command(id, Command::SetPeer(peer(id), Box::new(settings)));
        Some(answer)
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.agent.handle_timeout(now);
        while let Some(id) = self.answers_at.pop_due(now) {
            let Some(call) = self.calls.get(&id) else { continue };
            self.agent.with_session(now, call.dialog, |session, _| {
                session.accept(&call.answer, Headers::default())
            });
            self.command(id, Command::Feed(peer(id), Source::Peer(peer(id))));
        }
    }

    fn handle_event(&mut self, id: u64, event: SessionEvent) {
        let Some(dialog) = self.calls.get(&id).map(|call| call.dialog) else { return };
        match event {
            SessionEvent::Offer(offer) => {
                let answer = self.negotiate(id, offer);
                self.agent.with_session(Instant::now(), dialog, |session, core| match answer {
                    Some(answer) => session.grant_offer(&answer, core),
                    None => session.refuse_offer(488, "Only G.711 Here", core),
                });
            }
            SessionEvent::Cancelled | SessionEvent::Ended(_) => self.end(id),
            _ => {}
        }
    }

    fn end(&mut self, id: u64) {
        self.calls.remove(&id);
        self.command(id, Command::Close(EndpointId(id)));
    }
}
