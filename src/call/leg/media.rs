//! Keeps a leg's media endpoint in step with what has been negotiated.

use std::net::{IpAddr, SocketAddr};

use rand::RngExt;

use super::{Leg, LegId, Line, Peer, Word};
use crate::call::cause::Cause;
use crate::call::services::Context;
use crate::config::{Codec, Config, DtmfMode, Party, SrtpPolicy, Transcode, VideoCodec};
use crate::jsep::{Local, LocalMedia, RtpAddress};
use crate::media::{
    BridgeId, Command, IceCredentials, Key, LocalTransport, PeerId, PeerSettings, PeerTransport, RtpPeer,
    SdesKeys, Source,
};
use crate::sdp::Direction;

#[derive(Clone, Copy, PartialEq)]
pub enum MediaKind {
    /// WebRTC, to a page that can see key presses only in signalling.
    Browser,
    /// WebRTC, to some other SIP peer.
    WebRtc,
    /// Plain RTP or SDES, with a peer at about this address.
    Rtp(IpAddr),
}

/// How a leg's media is carried.
pub struct Carriage {
    pub(super) kind: MediaKind,
    codecs: Vec<Codec>,
    pub(super) video_codecs: Vec<VideoCodec>,
    srtp: SrtpPolicy,
    signals_keys: bool,
    fills_silence: bool,
    /// The operator named it: a trunk, a node or a route's URI.
    is_trusted: bool,
}

impl Carriage {
    pub fn new(kind: MediaKind, party: Option<&Party>, config: &Config) -> Self {
        let (user, trunk) = match party {
            Some(Party::User(name)) => (config.user(name), None),
            Some(Party::Trunk(name)) => (None, config.trunk(name)),
            Some(Party::Node(_)) | None => (None, None),
        };
        let (srtp, dtmf) = user
            .map(|user| (user.srtp, user.dtmf))
            .or(trunk.map(|trunk| (trunk.srtp, trunk.dtmf)))
            .unwrap_or_default();
        let usual: &[Codec] = match (party, kind) {
            (Some(Party::Node(_)), _) => &[Codec::Opus, Codec::G722, Codec::Pcmu, Codec::Pcma],
            (_, MediaKind::Browser) => &config.media.browser_codecs,
            _ => &config.media.sip_codecs,
        };
        Self {
            kind,
            codecs: trunk.and_then(|trunk| trunk.codecs.as_deref()).unwrap_or(usual).to_vec(),
            video_codecs: trunk
                .and_then(|trunk| trunk.video_codecs.as_ref())
                .unwrap_or(&config.media.video_codecs)
                .to_vec(),
            srtp,
            signals_keys: kind == MediaKind::Browser || dtmf == DtmfMode::Info,
            fills_silence: trunk.is_some_and(|trunk| trunk.send_silence),
            is_trusted: !matches!(party, Some(Party::User(_))),
        }
    }

    /// Another node is offered only what the caller can have, so that it alone may transcode.
    pub fn keep_to_codecs_of(&mut self, caller: &Leg, config: &Config) {
        let shared = caller.shared_codecs();
        self.codecs = caller.carriage.codecs.iter().copied().filter(|codec| shared.contains(codec)).collect();
        if config.media.transcode == Transcode::Allow {
            self.codecs.truncate(1);
        }
    }

    pub(super) fn open_endpoint(
        &self,
        id: LegId,
        bridge: BridgeId,
        peer: &Peer,
        cx: &mut Context,
    ) -> Result<Local, Cause> {
        let (media, transport) = match self.kind {
            MediaKind::Browser | MediaKind::WebRtc => {
                let ice = IceCredentials::generate(&mut cx.random);
                let media = LocalMedia::WebRtc {
                    candidates: cx.ice_candidates(peer.ip),
                    fingerprint: cx.fingerprint.clone(),
                    first_ice: ice.clone(),
                };
                (media, LocalTransport::WebRtc(ice))
            }
            MediaKind::Rtp(ip) => {
                let (bound, advertised) = cx.rtp_addresses(ip).ok_or(Cause::Unreachable)?;
                let port = cx
                    .services
                    .ports
                    .open(id, bound, cx.driver)
                    .ok_or(Cause::Overloaded("No Free RTP Port"))?;
                (
                    LocalMedia::Rtp { address: SocketAddr::new(advertised, port), srtp: self.srtp },
                    LocalTransport::Rtp { port },
                )
            }
        };
        let ssrc = cx.random.random_range(4..u32::MAX);
        cx.command_media(id, bridge, Command::Open { endpoint: id, leg: id, ssrc, transport });
        Ok(Local {
            media,
            codecs: self.codecs.clone(),
            video_codecs: self.video_codecs.clone(),
            transcode: cx.config.media.transcode,
            ssrc,
        })
    }
}

impl Leg {
    pub(super) fn command(&self, command: Command, cx: &mut Context) {
        cx.command_media(self.id, self.bridge, command);
    }

    /// Keeps a leg to another node in the codec of the leg across from it, whatever that changes to.
    pub fn follow_codec_of(&mut self, other: &Self) {
        let leads_to_node = |leg: &Self| leg.node().is_some() && !leg.is_caller;
        // Of two such legs only the newer follows, or they would swap codecs for ever.
        let follows = leads_to_node(self) && (!leads_to_node(other) || self.id.0 > other.id.0);
        let differs = |codec: &Codec| self.codec() != Some(*codec) && self.carriage.codecs != [*codec];
        if let Some(codec) = other.codec().filter(|codec| follows && differs(codec)) {
            (self.carriage.codecs, self.needs_refresh) = (vec![codec], true);
            self.session_mut().keep_to(codec);
        }
    }

    fn is_fork_answered(&self, index: usize) -> bool {
        self.is_answered && index == 0
    }

    /// What may flow whatever the descriptions say, as seen from the gateway.
    pub(super) fn gate(&self, index: usize) -> Direction {
        if self.is_fork_answered(index) { Direction::SENDRECV } else { self.forks[index].early_gate }
    }

    /// The audio that may flow, as seen from the gateway.
    pub(super) fn media_direction(&self, index: usize) -> Option<Direction> {
        Some(self.forks[index].session.agreement()?.direction() & self.gate(index))
    }

    pub(super) fn rtp_peer(
        &self,
        index: usize,
        named: Option<RtpAddress>,
        keys: Option<SdesKeys>,
        cx: &Context,
    ) -> RtpPeer {
        let may_send_to =
            |address: SocketAddr| cx.may_send_media_to(address, self.peer.ip, self.carriage.is_trusted);
        RtpPeer {
            address: named.map(|(rtp, _)| rtp).filter(|rtp| may_send_to(*rtp)),
            rtcp_port: named.and_then(|(rtp, rtcp)| {
                rtcp.map(|port| if may_send_to(SocketAddr::new(rtp.ip(), port)) { port } else { 0 })
            }),
            signalling_ip: self.peer.ip,
            latch: cx.config.media.latch,
            revision: self.forks[index].revision,
            keys: keys.map(Box::new),
        }
    }

    pub(super) fn update_media(&self, index: usize, cx: &mut Context) {
        let fork = &self.forks[index];
        let (Some(agreement), Some(direction)) = (fork.session.agreement(), self.media_direction(index))
        else {
            return;
        };
        let transport = agreement.webrtc_transport().unwrap_or_else(|| {
            PeerTransport::Rtp(self.rtp_peer(index, agreement.rtp_address(), agreement.sdes_keys(), cx))
        });
        let mut send = agreement.sending();
        send.events.take_if(|_| self.carriage.signals_keys);
        send.fills_silence = self.carriage.fills_silence;
        let mut settings = PeerSettings {
            video: None,
            transport,
            direction,
            receive: agreement.receivable().into(),
            send,
            report_interval: agreement.report_interval(),
            is_answered: self.is_fork_answered(index),
            timeout: cx.config.media.timeout.unless_zero(),
        };
        self.update_video(index, &mut settings, cx);
        self.command(Command::SetPeer(PeerId { endpoint: self.id, fork: fork.id }, Box::new(settings)), cx);
    }

    /// Says what this leg's peer hears; `fork` is that peer.
    pub fn feed(&mut self, fork: u64, source: Source, cx: &mut Context) {
        if self.feed.replace((fork, source)) != Some((fork, source)) {
            self.command(Command::Feed(PeerId { endpoint: self.id, fork }, source), cx);
            self.feed_video(fork, source, cx);
        }
    }

    pub fn hears(&self, speaker: LegId) -> bool {
        matches!(self.feed, Some((_, Source::Peer(peer))) if peer.endpoint == speaker)
    }

    pub fn stop_feed(&mut self, cx: &mut Context) {
        if let Some((fork, _)) = self.feed {
            self.feed(fork, Source::Nothing, cx);
        }
    }

    /// Gives a key to the peer that is being fed, as an RTP event if it can take one.
    pub fn press(&self, key: Key, cx: &mut Context) {
        let Some(index) = self.feed.and_then(|(fork, _)| self.fork_index(fork)) else { return };
        let has_events = self.forks[index]
            .session
            .agreement()
            .is_some_and(|agreement| agreement.sending().events.is_some());
        if has_events
            && !self.carriage.signals_keys
            && self.media_direction(index).is_some_and(|direction| direction.sends)
        {
            return self.command(Command::Press(self.id, key), cx);
        }
        match &self.line {
            Line::Sip(line) => line.in_fork(self.forks[index].id).say(Word::Key(key), cx),
            line => line.say(Word::Key(key), cx),
        }
    }

    /// Takes the leg, with its endpoint, into another call.
    pub fn move_to(&mut self, bridge: BridgeId, cx: &mut Context) {
        // The video goes first, so that it is there when the leg's arrival is reported.
        self.video.into_iter().for_each(|(endpoint, _)| self.command(Command::Move(endpoint, bridge), cx));
        self.command(Command::Move(self.id, bridge), cx);
        cx.held_commands.entry(self.id).or_default();
        cx.call_of_leg.insert(self.id, bridge);
        self.bridge = bridge;
    }
}
