//! A leg's video. WebRTC bundles it with the audio; plain RTP needs a second port, and so a second
//! endpoint, which the leg has only while it needs one.

use super::media::MediaKind;
use super::{Leg, Line, Word};
use crate::call::services::Context;
use crate::jsep::{State, Wish};
use crate::media::{Command, EndpointId, LocalTransport, PeerId, PeerSettings, PeerTransport, Source};
use crate::sdp::Direction;

impl Leg {
    /// Readies a fork to describe this wish.
    pub(super) fn prepare_video(&mut self, index: usize, wish: &Wish, cx: &mut Context) {
        if let (MediaKind::Rtp(ip), Some(_), None) = (self.carriage.kind, &wish.video, self.video) {
            let endpoint = EndpointId(cx.next_id());
            // With no port to spare, the call goes on with audio.
            let port = cx
                .rtp_addresses(ip)
                .and_then(|(bound, _)| cx.services.ports.open(endpoint, bound, cx.driver));
            let Some(port) = port else { return };
            self.video = Some((endpoint, port));
            // Straight to the driver, which holds the sockets for the next command.
            cx.driver.command_media(
                self.bridge,
                Command::Open {
                    endpoint,
                    leg: self.id,
                    ssrc: self.session().ssrc(),
                    transport: LocalTransport::Rtp { port },
                },
            );
            self.feed.into_iter().for_each(|(fork, source)| self.feed_video(fork, source, cx));
        }
        self.forks[index].session.video_port = self.video.map(|(_, port)| port);
    }

    pub(super) fn feed_video(&self, fork: u64, source: Source, cx: &mut Context) {
        if let Some((endpoint, _)) = self.video {
            self.command(Command::Feed(PeerId { endpoint, fork }, source), cx);
        }
    }

    /// Gives a fork's video to the endpoint that carries it. `audio` is what the main endpoint is about to get.
    pub(super) fn update_video(&self, index: usize, audio: &mut PeerSettings, cx: &mut Context) {
        let fork = &self.forks[index];
        let Some(agreement) = fork.session.agreement() else { return };
        let mut video = agreement.video_settings();
        video.iter_mut().for_each(|video| video.direction = video.direction & self.gate(index));
        let Some((endpoint, _)) = self.video else {
            audio.video = video;
            return;
        };
        let peer = PeerId { endpoint, fork: fork.id };
        let (address, keys) = agreement.video_transport();
        let transport = PeerTransport::Rtp(self.rtp_peer(index, address, keys, cx));
        let settings = PeerSettings {
            transport,
            direction: Direction::INACTIVE,
            receive: Default::default(),
            timeout: None,
            video,
            ..audio.clone()
        };
        self.command(
            if settings.video.is_some() {
                Command::SetPeer(peer, Box::new(settings))
            } else {
                Command::RemovePeer(peer)
            },
            cx,
        );
    }

    /// Frees the video port once nothing that is agreed or offered names it.
    pub fn release_idle_video(&mut self, cx: &mut Context) {
        let is_idle = |fork: &super::Fork| {
            fork.session.state() == State::Stable
                && fork.session.agreement().is_none_or(|agreement| !agreement.has_video())
        };
        if self.video.is_some() && self.forks.iter().all(is_idle) {
            self.close_video(cx);
        }
    }

    pub(super) fn close_video(&mut self, cx: &mut Context) {
        if let Some((endpoint, _)) = self.video.take() {
            self.command(Command::Close(endpoint), cx);
        }
    }

    /// The peer asked by signalling, for a key frame from whoever it sees.
    pub(super) fn want_key_frame(&self, cx: &mut Context) {
        self.command(Command::WantKeyFrame(self.id), cx);
    }

    /// Asks a peer that has no RTCP feedback for a key frame.
    pub fn ask_for_key_frame(&self, fork: u64, cx: &mut Context) {
        if let Line::Sip(line) = &self.line {
            line.in_fork(fork).say(Word::KeyFrame, cx);
        }
    }
}
