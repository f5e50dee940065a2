//! The gateway's end of one leg: a transport, the peers behind it, and the one stream it sends.

mod receive;
mod send;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Instant;

use smallvec::SmallVec;

use super::inbound::{Inbound, MAX_ONSET};
use super::outbound::Outbound;
use super::rtcp::Reports;
use super::stream::Stream;
use super::transport::dtls::Progress;
use super::transport::latch::Paths;
use super::transport::srtp::{Decrypter, Encrypter};
use super::transport::webrtc::WebRtc;
use super::video::Video;
use super::{
    Context, EndpointId, Event, LocalTransport, Loss, PeerId, PeerSettings, PeerTransport, Quality, Route,
    SdesKey, Source, Stage,
};
use crate::timers::{earliest, is_due};

/// More than one offer has.
const MAX_RESTING_KEYS: usize = 8;

pub(super) struct Peer {
    pub fork: u64,
    settings: PeerSettings,
    decrypter: Option<Box<Decrypter>>,
    pub inbound: Inbound,
}

impl Peer {
    fn sdes_keys(&self) -> Option<&super::SdesKeys> {
        match &self.settings.transport {
            PeerTransport::Rtp(peer) => peer.keys.as_deref(),
            PeerTransport::WebRtc { .. } => None,
        }
    }

    pub fn is_received(&self) -> bool {
        self.settings.direction.receives
    }
}

enum Link {
    WebRtc(WebRtc),
    Rtp(RtpPort),
}

struct RtpPort {
    port: u16,
    paths: Paths,
    /// RTP often outruns the description that explains it.
    unexplained: VecDeque<(Instant, SocketAddr, Vec<u8>)>,
    sending_key: Option<Box<SdesKey>>,
    /// Those of other forks, oldest first. A key that is taken up again must not count from zero.
    resting: Vec<(Box<SdesKey>, Box<Encrypter>)>,
}

impl RtpPort {
    fn use_key(&mut self, key: Option<&SdesKey>, encrypter: &mut Option<Box<Encrypter>>, cx: &Context) {
        self.resting.extend(self.sending_key.take().zip(encrypter.take()));
        if let Some(key) = key {
            let known = self.resting.iter().position(|(known, _)| known.is_same_key(key));
            let fresh =
                || (key.clone().into(), Encrypter::new(key.master(), cx.shared.identity.crypto()).into());
            (self.sending_key, *encrypter) =
                Some(known.map_or_else(fresh, |index| self.resting.remove(index))).unzip();
        }
        self.resting.drain(..self.resting.len().saturating_sub(MAX_RESTING_KEYS));
    }
}

/// It is prefetched whole for each packet, so small things are inline, and large or rare ones are boxed.
pub struct Endpoint {
    pub id: EndpointId,
    /// The same, unless this is the second endpoint that plain RTP needs for a leg's video.
    pub(super) leg: EndpointId,
    link: Link,
    pub(super) peers: SmallVec<[Peer; 1]>,
    /// The fork that we send to, and what it hears.
    pub(super) feed: Option<(u64, Source)>,
    pub(super) outbound: Outbound,
    pub(super) video: Option<Box<Video>>,
    encrypter: Option<Box<Encrypter>>,
    reports: Reports,
    /// The last sign of life from a peer that has shown that it gives such signs even when mute.
    alive_at: Option<Instant>,
    was_transcoded: bool,
}

impl Endpoint {
    pub(super) fn new(
        id: EndpointId,
        leg: EndpointId,
        ssrc: u32,
        transport: LocalTransport,
        cx: &mut Context,
    ) -> Self {
        let link = match transport {
            LocalTransport::WebRtc(ice) => Link::WebRtc(WebRtc::new(ice)),
            LocalTransport::Rtp { port } => Link::Rtp(RtpPort {
                port,
                paths: Paths::default(),
                unexplained: VecDeque::new(),
                sending_key: None,
                resting: Vec::new(),
            }),
        };
        Self {
            id,
            leg,
            video: None,
            link,
            peers: SmallVec::new(),
            feed: None,
            outbound: Outbound::new(Stream::new(ssrc, &mut cx.shared.random), cx.shared.opus_complexity),
            encrypter: None,
            reports: Reports::default(),
            alive_at: None,
            was_transcoded: false,
        }
    }

    pub fn port(&self) -> Option<u16> {
        match &self.link {
            Link::Rtp(rtp) => Some(rtp.port),
            Link::WebRtc(_) => None,
        }
    }

    pub(super) fn webrtc(&self) -> Option<&WebRtc> {
        match &self.link {
            Link::WebRtc(webrtc) => Some(webrtc),
            Link::Rtp(_) => None,
        }
    }

    pub(super) fn forget_address(&mut self, address: Route) {
        if let Link::WebRtc(webrtc) = &mut self.link {
            webrtc.forget(address);
        }
    }

    /// Whether this is the one of its leg's endpoints that has the video.
    pub(super) fn has_video(&self) -> bool {
        self.listener().is_some_and(|peer| peer.settings.video.is_some())
    }

    fn listener(&self) -> Option<&Peer> {
        let (fork, _) = self.feed?;
        self.peers.iter().find(|peer| peer.fork == fork)
    }

    /// Returns the packets that came too early, to be received again.
    pub(super) fn set_peer(
        &mut self,
        fork: u64,
        settings: PeerSettings,
        cx: &mut Context,
    ) -> Vec<(SocketAddr, Vec<u8>)> {
        if settings.video.is_some() {
            self.video.get_or_insert_with(|| {
                Box::new(Video::new(cx.now, self.outbound.stream.ssrc, &mut cx.shared.random))
            });
        }
        let mut early = Vec::new();
        match (&mut self.link, &settings.transport) {
            (Link::WebRtc(webrtc), PeerTransport::WebRtc { local_ice, fingerprints, is_dtls_client }) => {
                webrtc.configure(local_ice, fingerprints, *is_dtls_client);
            }
            (Link::Rtp(rtp), PeerTransport::Rtp(peer)) => {
                rtp.paths.set(cx.now, fork, peer);
                let recent = std::mem::take(&mut rtp.unexplained)
                    .into_iter()
                    .filter(|(at, ..)| cx.now - *at <= MAX_ONSET);
                early.extend(recent.map(|(_, from, packet)| (from, packet)));
            }
            _ => return early,
        }
        let (index, old_key) = match self.peers.iter().position(|peer| peer.fork == fork) {
            Some(index) => {
                let old_key = self.peers[index].sdes_keys().map(|keys| keys.remote.clone());
                self.peers[index].settings = settings;
                (index, old_key)
            }
            None => {
                self.peers.push(Peer { fork, settings, decrypter: None, inbound: Inbound::default() });
                (self.peers.len() - 1, None)
            }
        };
        let (peer, crypto) = (&mut self.peers[index], cx.shared.identity.crypto());
        match (old_key, peer.sdes_keys()) {
            (Some(old), Some(new)) if old.is_same_key(&new.remote) => {}
            (None, None) => {}
            (_, new) => peer.decrypter = new.map(|keys| Decrypter::new(keys.remote.master(), crypto).into()),
        }
        // The peer gets a fresh period to show life under the new terms.
        self.alive_at = self.alive_at.map(|_| cx.now);
        self.refresh(cx);
        early
    }

    pub(super) fn remove_peer(&mut self, fork: u64, cx: &mut Context) {
        self.peers.retain(|peer| peer.fork != fork);
        self.peers.shrink_to_fit();
        if let Link::Rtp(rtp) = &mut self.link {
            rtp.paths.remove(fork);
        }
        self.refresh(cx);
    }

    pub(super) fn set_feed(&mut self, fork: u64, source: Source, cx: &mut Context) {
        if self.feed.replace((fork, source)).is_none_or(|(previous, _)| previous != fork) {
            self.alive_at = None;
        }
        self.refresh(cx);
    }

    /// Brings the sending side in line with the listener's settings.
    fn refresh(&mut self, cx: &mut Context) {
        let listener = self.peers.iter().find(|peer| self.feed.is_some_and(|(fork, _)| fork == peer.fork));
        if let (Link::Rtp(rtp), Some(listener)) = (&mut self.link, listener) {
            let key = listener.sdes_keys().map(|keys| &keys.local);
            rtp.use_key(key, &mut self.encrypter, cx);
        }
        let settings = listener.map(|peer| &peer.settings);
        let interval = settings.and_then(|settings| settings.report_interval);
        if interval.is_none() || self.reports.next_at.is_none() {
            self.reports.schedule(interval.map(|mean| mean / 2), cx);
        }
        let sending = settings
            .filter(|settings| settings.direction.sends && self.is_secured())
            .map(|settings| settings.send);
        self.was_transcoded |= self.outbound.is_transcoding();
        self.outbound.configure(cx.now, sending, self.feed.map_or(Source::Nothing, |(_, source)| source));
    }

    fn gives_up_at(&self) -> Option<Instant> {
        let settings = &self.listener()?.settings;
        // Phones on hold often stop RTCP too; browsers never stop their consent checks.
        let may_rest = self.port().is_some() && !(settings.direction.sends && settings.direction.receives);
        Some(self.alive_at? + settings.timeout.filter(|_| settings.is_answered && !may_rest)?)
    }

    pub(super) fn deadline(&self, now: Instant) -> Option<Instant> {
        let handshake =
            self.webrtc().and_then(|webrtc| if webrtc.has_work() { Some(now) } else { webrtc.deadline() });
        let peers = self.peers.iter().filter_map(|peer| peer.inbound.deadline()).min();
        earliest([
            handshake,
            peers,
            self.video.as_ref().and_then(|video| video.deadline(now)),
            self.outbound.deadline(),
            self.reports.next_at,
            self.gives_up_at(),
        ])
    }

    pub(super) fn handle_timeout(&mut self, cx: &mut Context) {
        self.advance_handshake(cx);
        if is_due(self.outbound.deadline(), cx.now) {
            self.send_with(cx, Outbound::work);
        }
        for peer in &mut self.peers {
            peer.inbound.expire_onset(cx.now);
            if peer.inbound.has_stopped_sending(cx.now) && !peer.settings.is_answered {
                cx.report(Event::Sending(PeerId { endpoint: self.id, fork: peer.fork }, false));
            }
        }
        self.send_rtcp(cx);
        if is_due(self.gives_up_at(), cx.now) {
            self.alive_at = None;
            cx.report(Event::Lost(self.id, Loss::Timeout));
        }
    }

    fn advance_handshake(&mut self, cx: &mut Context) {
        let Link::WebRtc(webrtc) = &mut self.link else { return };
        if !webrtc.has_work() {
            return webrtc.handle_timeout(cx);
        }
        match webrtc.work(cx) {
            Progress::Pending => {}
            Progress::WrongFingerprint => cx.report(Event::Lost(self.id, Loss::WrongFingerprint)),
            Progress::Done { local, remote } => {
                let crypto = cx.shared.identity.crypto();
                self.encrypter = Some(Encrypter::new(local, crypto).into());
                for peer in &mut self.peers {
                    peer.decrypter = Some(Decrypter::new(remote.clone(), crypto).into());
                }
                self.video.iter_mut().for_each(|video| video.splice());
                self.refresh(cx);
            }
        }
    }

    pub(super) fn quality(&self) -> Quality {
        let reception = self.listener().or(self.peers.last()).map(|peer| &peer.inbound.reception);
        Quality {
            remote_address: self.destination().map(|(_, address)| address),
            stray_source: if let Link::Rtp(rtp) = &self.link {
                rtp.unexplained.back().map(|(_, from, _)| *from)
            } else {
                None
            },
            stage: match self.webrtc().filter(|_| self.encrypter.is_none()) {
                Some(webrtc) => webrtc.selected().map_or(Stage::Ice, |_| Stage::Dtls),
                None => Stage::Ready,
            },
            packets_sent: self.reports.packets_sent,
            packets_received: reception.map_or(0, |reception| reception.received),
            packets_lost: reception.map_or(0, |reception| reception.lost()),
            jitter_ms: reception.map_or(0.0, |reception| reception.jitter_ms()),
            round_trip_ms: self.reports.round_trip.map(|time| time.as_secs_f64() * 1000.0),
            transcoded: self.was_transcoded || self.outbound.is_transcoding(),
        }
    }
}
