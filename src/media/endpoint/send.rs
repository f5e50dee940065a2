//! An endpoint's way out: audio, video and RTCP, encrypted where that is agreed.

use std::time::Instant;

use super::{Endpoint, Link};
use crate::media::outbound::{Emit, Outbound};
use crate::media::rtp::Header;
use crate::media::transport::srtp::Encrypter;
use crate::media::video::Video;
use crate::media::{Context, Event, PeerId, Route, Socket, VideoSettings, cname};
use crate::timers::is_due;

fn send_rtp(
    header: Header,
    payload: &[u8],
    (socket, to): Route,
    encrypter: &mut Option<Box<Encrypter>>,
    cx: &mut Context,
) {
    let (packet, crypto) = (&mut cx.shared.packet, cx.shared.identity.crypto());
    header.write(payload, packet);
    if encrypter.as_mut().is_none_or(|encrypter| encrypter.encrypt_rtp(packet, crypto).is_some()) {
        cx.wire.send(socket, to, packet);
    }
}

impl Endpoint {
    pub(super) fn destination(&self) -> Option<Route> {
        match &self.link {
            Link::WebRtc(webrtc) => webrtc.selected(),
            Link::Rtp(rtp) => Some((Socket::Port(rtp.port), rtp.paths.destination(self.feed?.0)?)),
        }
    }

    /// Whether RTP may leave: WebRTC's never does in the clear.
    pub(super) fn is_secured(&self) -> bool {
        self.encrypter.is_some() || self.port().is_some()
    }

    /// Runs a step of the audio's outbound side with a way to reach the listener.
    pub(in crate::media) fn send_with(
        &mut self,
        cx: &mut Context,
        step: impl FnOnce(&mut Outbound, Instant, Emit),
    ) {
        let destination = self.destination();
        step(&mut self.outbound, cx.now, &mut |header, payload| {
            if let Some(route) = destination {
                send_rtp(header, payload, route, &mut self.encrypter, cx);
                self.reports.note_sent(payload.len());
            }
        });
    }

    /// The same for video. `None` if the listener cannot be sent any just now.
    pub(in crate::media) fn send_video_with<T>(
        &mut self,
        cx: &mut Context,
        step: impl FnOnce(&mut Video, &VideoSettings, Emit) -> T,
    ) -> Option<T> {
        let route = self.destination().filter(|_| self.is_secured());
        let (video, (fork, _)) = self.video.as_mut().zip(self.feed)?;
        let settings = self
            .peers
            .iter()
            .find(|peer| peer.fork == fork)?
            .settings
            .video
            .as_ref()
            .filter(|video| video.direction.sends);
        let Some((settings, route)) = settings.zip(route) else {
            video.splice();
            return None;
        };
        Some(step(video, settings, &mut |header, payload| {
            send_rtp(header, payload, route, &mut self.encrypter, cx)
        }))
    }

    /// Sends the reports and the video feedback that are due.
    pub(super) fn send_rtcp(&mut self, cx: &mut Context) {
        let listener = self.listener().map(|peer| {
            (
                peer.fork,
                peer.settings.report_interval,
                peer.settings.video.as_ref().map(|video| video.feedback),
            )
        });
        let is_regular = is_due(self.reports.next_at, cx.now);
        if is_regular {
            self.reports.schedule(listener.and_then(|(_, interval, _)| interval), cx);
        }
        let feedback = listener.and_then(|(.., feedback)| feedback);
        let (requests, needs_signalling) = self
            .video
            .as_mut()
            .map(|video| video.requests(cx.now, feedback.unwrap_or_default()))
            .unwrap_or_default();
        let Some((fork, ..)) = listener.filter(|_| is_regular || needs_signalling || !requests.is_empty())
        else {
            return;
        };
        if needs_signalling && feedback.is_some() {
            cx.report(Event::KeyFrameWanted(PeerId { endpoint: self.leg, fork }));
        }
        let (stream, name) = (&self.outbound.stream, cname(self.outbound.stream.ssrc));
        let audio = self
            .peers
            .iter_mut()
            .find(|peer| peer.fork == fork)
            .filter(|_| is_regular && self.id == self.leg);
        let audio = audio.and_then(|peer| {
            self.reports.write((stream.ssrc, stream.clock(cx.now)), &name, &mut peer.inbound.reception, cx)
        });
        // Feedback travels behind a report (RFC 4585 3.1).
        let video = self.video.as_mut().filter(|_| feedback.is_some());
        let mut video = video.and_then(|video| {
            video.reports.write((video.ssrc, video.clock(cx.now)), &name, &mut video.reception, cx)
        });
        video.iter_mut().for_each(|report| report.extend(&requests));
        for compound in audio.into_iter().chain(video) {
            self.send_compound(fork, &compound, cx);
        }
    }

    fn send_compound(&mut self, fork: u64, compound: &[u8], cx: &mut Context) -> Option<()> {
        let (socket, to) = match &self.link {
            Link::WebRtc(webrtc) => webrtc.selected().filter(|_| self.is_secured())?,
            Link::Rtp(rtp) => {
                let (to, is_muxed) = rtp.paths.rtcp_destination(fork)?;
                (Socket::Port(rtp.port + u16::from(!is_muxed)), to)
            }
        };
        match &mut self.encrypter {
            Some(encrypter) => {
                cx.wire.send(socket, to, &encrypter.encrypt_rtcp(compound, cx.shared.identity.crypto())?)
            }
            None => cx.wire.send(socket, to, compound),
        }
        Some(())
    }
}
