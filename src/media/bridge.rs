//! The endpoints of one call, and who hears whom.

use std::net::SocketAddr;
use std::time::Instant;

use super::inbound::Heard;
use super::keys::Press;
use super::{Claim, Command, Context, Dropped, Endpoint, EndpointId, Event, PeerId, Socket, Source};
use crate::timers::is_due;

#[derive(Default)]
pub struct Bridge {
    pub(super) endpoints: Vec<Endpoint>,
    /// What the engine's tables hold for this bridge.
    pub(super) claims: Vec<Claim>,
    pub(super) ports: Vec<u16>,
    pub(super) wakes_at: Option<Instant>,
}

impl Bridge {
    /// The even ports of its legs.
    pub fn ports(&self) -> impl Iterator<Item = (EndpointId, u16)> {
        self.endpoints.iter().filter_map(|endpoint| Some((endpoint.id, endpoint.port()?)))
    }

    fn position(&self, id: EndpointId) -> Option<usize> {
        self.endpoints.iter().position(|endpoint| endpoint.id == id)
    }

    pub(super) fn take(&mut self, id: EndpointId) -> Option<Endpoint> {
        self.position(id).map(|index| self.endpoints.remove(index))
    }

    pub(super) fn add(&mut self, endpoint: Endpoint) {
        self.endpoints.reserve_exact(1);
        self.endpoints.push(endpoint);
    }

    /// `None` if the command names an endpoint that is not here.
    pub(super) fn handle_command(&mut self, command: Command, cx: &mut Context) -> Option<()> {
        match command {
            Command::Open { endpoint, leg, ssrc, transport } => {
                self.add(Endpoint::new(endpoint, leg, ssrc, transport, cx))
            }
            Command::SetPeer(peer, settings) => {
                let index = self.position(peer.endpoint)?;
                for (from, packet) in self.endpoints[index].set_peer(peer.fork, *settings, cx) {
                    // Each was counted as a stray when it came.
                    let _ =
                        self.receive(index, Socket::Port(self.endpoints[index].port()?), from, &packet, cx);
                }
                self.play_onset(peer, cx);
            }
            Command::RemovePeer(peer) => {
                let index = self.position(peer.endpoint)?;
                self.endpoints[index].remove_peer(peer.fork, cx);
            }
            Command::Feed(listener, source) => {
                let index = self.position(listener.endpoint)?;
                self.endpoints[index].set_feed(listener.fork, source, cx);
                if let Source::Peer(speaker) = source {
                    self.play_onset(speaker, cx);
                }
            }
            Command::Press(endpoint, key) => {
                let index = self.position(endpoint)?;
                self.endpoints[index].outbound.handle_press(cx.now, Press { key, is_over: true });
            }
            Command::WantKeyFrame(leg) => self.ask_for_key_frame(self.video_partner(self.position(leg)?)?),
            Command::Close(id) => {
                let endpoint = self.take(id)?;
                let quality = endpoint.quality();
                quality.publish(if endpoint.port().is_some() { "rtp" } else { "webrtc" });
                cx.report(Event::Closed(id, Box::new(quality)));
            }
            // The engine's owner carries the endpoint across, perhaps to another thread.
            Command::Move(..) => {}
        }
        Some(())
    }

    fn listener_of(&self, speaker: PeerId) -> Option<usize> {
        self.endpoints.iter().position(|endpoint| {
            endpoint.id == endpoint.leg
                && matches!(endpoint.feed, Some((_, source)) if source == Source::Peer(speaker))
        })
    }

    /// Plays the first word of a speaker who began just before being connected.
    fn play_onset(&mut self, speaker: PeerId, cx: &mut Context) -> Option<()> {
        let (listener, index) = (self.listener_of(speaker)?, self.position(speaker.endpoint)?);
        let peer = self.endpoints[index]
            .peers
            .iter_mut()
            .find(|peer| peer.fork == speaker.fork && peer.is_received())?;
        for kept in peer.inbound.take_onset() {
            self.endpoints[listener]
                .send_with(cx, |outbound, now, emit| outbound.handle_audio(now, &kept.frame(), emit));
        }
        Some(())
    }

    pub(super) fn receive(
        &mut self,
        index: usize,
        socket: Socket,
        from: SocketAddr,
        packet: &[u8],
        cx: &mut Context,
    ) -> Result<(), Dropped> {
        let mut plain = std::mem::take(&mut cx.shared.plain);
        let outcome = self.endpoints[index].receive((socket, from), packet, &mut plain, cx);
        let outcome = outcome
            .map(|heard| heard.into_iter().for_each(|(peer, heard)| self.pass_on(index, peer, heard, cx)));
        cx.shared.plain = plain;
        outcome
    }

    /// Gives what a peer has sent to whoever hears or sees it.
    fn pass_on(&mut self, index: usize, peer: usize, heard: Heard, cx: &mut Context) {
        if matches!(heard, Heard::Video(..) | Heard::KeyFrameRequest) {
            return self.pass_video(index, &heard, cx);
        }
        let (speaker, listener) = self.wiring(index, peer);
        if let Heard::Audio(frame) = &heard {
            self.endpoints[index].peers[peer].inbound.note_audio(cx.now, frame, listener.is_some());
        }
        let Some(listener) = listener else { return };
        let endpoint = &mut self.endpoints[listener];
        match heard {
            Heard::Video(..) | Heard::KeyFrameRequest => {}
            Heard::Audio(frame) => {
                endpoint.send_with(cx, |outbound, now, emit| outbound.handle_audio(now, &frame, emit))
            }
            Heard::Noise { sequence, level } => {
                endpoint.outbound.skip(sequence);
                endpoint.outbound.handle_noise(cx.now, level);
            }
            Heard::Keys { sequence, presses } => {
                endpoint.outbound.skip(sequence);
                presses
                    .into_iter()
                    .flatten()
                    .for_each(|press| self.deliver_press(speaker, listener, press, cx));
            }
        }
    }

    /// The other leg's endpoint for video. Two legs see each other if either hears the other, since
    /// a caller who hears ringback should still see who is at the door.
    fn video_partner(&self, index: usize) -> Option<usize> {
        let own = &self.endpoints[index];
        let hears = |listener: &Endpoint, speaker: &Endpoint| matches!(listener.feed, Some((_, Source::Peer(peer))) if peer.endpoint == speaker.leg);
        self.endpoints.iter().position(|other| other.has_video() && (hears(own, other) || hears(other, own)))
    }

    fn pass_video(&mut self, index: usize, heard: &Heard, cx: &mut Context) {
        let (Some(partner), now) = (self.video_partner(index), cx.now) else { return };
        let Heard::Video(header, payload) = heard else { return self.ask_for_key_frame(partner) };
        if self.endpoints[partner]
            .send_video_with(cx, |video, settings, emit| video.relay(now, header, payload, settings, emit))
            == Some(true)
        {
            self.ask_for_key_frame(index);
        }
    }

    fn ask_for_key_frame(&mut self, source: usize) {
        self.endpoints[source].video.iter_mut().for_each(|video| video.ask_for_key_frame());
    }

    /// A peer's id, and the endpoint that may hear it.
    fn wiring(&self, endpoint: usize, peer: usize) -> (PeerId, Option<usize>) {
        let endpoint = &self.endpoints[endpoint];
        let speaker = PeerId { endpoint: endpoint.id, fork: endpoint.peers[peer].fork };
        (speaker, self.listener_of(speaker).filter(|_| endpoint.peers[peer].is_received()))
    }

    fn deliver_press(&mut self, speaker: PeerId, listener: usize, press: Press, cx: &mut Context) {
        let outbound = &mut self.endpoints[listener].outbound;
        if outbound.takes_events() {
            outbound.handle_press(cx.now, press);
        } else if press.is_over {
            cx.report(Event::Key(speaker, press.key));
        }
    }

    pub(super) fn deadline(&self, now: Instant) -> Option<Instant> {
        self.endpoints.iter().filter_map(|endpoint| endpoint.deadline(now)).min()
    }

    pub(super) fn handle_timeout(&mut self, cx: &mut Context) {
        for index in 0..self.endpoints.len() {
            for peer in 0..self.endpoints[index].peers.len() {
                let keys = &mut self.endpoints[index].peers[peer].inbound.keys;
                if is_due(keys.deadline(), cx.now)
                    && let Some(press) = keys.finish()
                    && let (speaker, Some(listener)) = self.wiring(index, peer)
                {
                    self.deliver_press(speaker, listener, press, cx);
                }
            }
            self.endpoints[index].handle_timeout(cx);
        }
    }
}
