//! An endpoint's way in: whose a packet is, whether it is authentic, and what it holds.

use std::net::SocketAddr;

use super::{Endpoint, Link};
use crate::media::inbound::{Heard, MAX_ONSET_PACKETS};
use crate::media::rtp::{Header, Protocol};
use crate::media::transport::ice::Check;
use crate::media::{Context, Dropped, Event, PeerId, Route, Socket};

impl Endpoint {
    pub(in crate::media) fn handle_check(
        &mut self,
        from: Route,
        check: &mut Check,
        cx: &mut Context,
    ) -> Result<(), Dropped> {
        let Link::WebRtc(webrtc) = &mut self.link else { return Err(Dropped::Stray) };
        webrtc.handle_check(from, check, cx)?;
        self.alive_at = Some(cx.now);
        Ok(())
    }

    /// Takes in a packet. If it holds something for the other leg, returns that and the index of the
    /// peer that sent it. `plain` lends the space for what is decrypted.
    pub(in crate::media) fn receive<'a>(
        &mut self,
        route: Route,
        packet: &'a [u8],
        plain: &'a mut Vec<u8>,
        cx: &mut Context,
    ) -> Result<Option<(usize, Heard<'a>)>, Dropped> {
        let protocol = Protocol::of(packet).ok_or(Dropped::Malformed)?;
        if let (Link::WebRtc(webrtc), Protocol::Dtls) = (&mut self.link, protocol) {
            webrtc.queue_dtls(route, packet);
            return Ok(None);
        }
        let fork = self.attribute(route, protocol, packet, cx);
        let index = self.peers.iter().position(|peer| Some(peer.fork) == fork).ok_or(Dropped::Stray)?;
        let clear: &[u8] = match &mut self.peers[index].decrypter {
            Some(decrypter) => {
                decrypter.decrypt(protocol, packet, plain, cx.shared.identity.crypto())?;
                plain
            }
            None => packet,
        };
        let heard = if protocol == Protocol::Rtcp {
            self.read_rtcp(index, clear, cx)
        } else {
            self.read_rtp(index, route, clear, cx)
        };
        Ok(heard?.map(|heard| (index, heard)))
    }

    fn attribute(
        &mut self,
        (socket, from): (Socket, SocketAddr),
        protocol: Protocol,
        packet: &[u8],
        cx: &Context,
    ) -> Option<u64> {
        let listener = self.feed.map(|(fork, _)| fork);
        let Link::Rtp(rtp) = &mut self.link else {
            return self.peers.iter().find(|peer| peer.decrypter.is_some()).map(|peer| peer.fork);
        };
        match (protocol, socket == Socket::Port(rtp.port)) {
            (Protocol::Rtcp, is_muxed) => listener.filter(|fork| rtp.paths.takes_rtcp(*fork, from, is_muxed)),
            (Protocol::Rtp, true) => {
                let fork = rtp.paths.attribute(cx.now, from, &Header::read(packet)?.0, listener);
                if fork.is_none() {
                    rtp.unexplained.drain(..rtp.unexplained.len().saturating_sub(MAX_ONSET_PACKETS - 1));
                    rtp.unexplained.push_back((cx.now, from, packet.to_vec()));
                } else {
                    // Played after this one, they would only be late.
                    rtp.unexplained.retain(|(_, source, _)| *source != from);
                }
                fork
            }
            _ => None,
        }
    }

    fn read_rtcp(
        &mut self,
        index: usize,
        compound: &[u8],
        cx: &mut Context,
    ) -> Result<Option<Heard<'static>>, Dropped> {
        self.reports.read(compound, self.outbound.stream.ssrc, &self.peers[index].inbound.reception, cx)?;
        self.outbound.reported_loss_percent = self.reports.loss_percent.round().min(30.0) as u8;
        self.alive_at = Some(cx.now);
        if let Some(video) = &mut self.video {
            video.reports.read(compound, video.ssrc, &video.reception, cx)?;
        }
        let wants_key_frame =
            self.send_video_with(cx, |video, settings, emit| video.read_feedback(compound, settings, emit));
        Ok((wants_key_frame == Some(true)).then_some(Heard::KeyFrameRequest))
    }

    fn read_rtp<'a>(
        &mut self,
        index: usize,
        route: Route,
        packet: &'a [u8],
        cx: &mut Context,
    ) -> Result<Option<Heard<'a>>, Dropped> {
        let (header, payload) = Header::read_plain(packet).ok_or(Dropped::Malformed)?;
        let (peer, number) = (&mut self.peers[index], header.payload_type);
        let video_format = peer.settings.video.as_ref().and_then(|video| {
            Some((
                video.receive.iter().find(|(own, rtx)| *own == number || *rtx == Some(number))?,
                video.direction,
            ))
        });
        let heard = match (video_format, &mut self.video) {
            (Some(((own, _), direction)), Some(video))
                if direction.receives && self.feed.is_some_and(|(fork, _)| fork == peer.fork) =>
            {
                video
                    .read(cx.now, header, payload, *own != number)?
                    .map(|(header, payload)| Heard::Video(header, payload))
            }
            (Some(_), _) => None,
            (None, _) => {
                let format = peer
                    .settings
                    .receive
                    .iter()
                    .find(|format| format.number == number)
                    .ok_or(Dropped::UnknownPayload)?;
                let heard = peer.inbound.read(cx.now, header, format.payload, payload)?;
                if !peer.settings.is_answered
                    && peer.is_received()
                    && peer.inbound.starts_sending(cx.now, &heard)
                {
                    cx.report(Event::Sending(PeerId { endpoint: self.id, fork: peer.fork }, true));
                }
                Some(heard)
            }
        };
        match &mut self.link {
            Link::WebRtc(webrtc) => webrtc.select(route),
            Link::Rtp(rtp) => rtp.paths.confirm(cx.now, peer.fork, route.1, header),
        }
        self.alive_at = self.alive_at.map(|_| cx.now);
        Ok(heard)
    }
}
