//! What an offer and its answer mean for the media.

use std::net::SocketAddr;
use std::time::Duration;

use crate::config::Codec;
use crate::jsep::local::{LocalSecurity, Terms};
use crate::jsep::remote::{Remote, Security};
use crate::jsep::{Wish, formats};
use crate::media::{Format, Payload, PeerTransport, SdesKeys, Sending, VideoSettings};
use crate::sdp::Direction;

/// Where a peer asks for RTP, and its port for RTCP unless that is muxed.
pub type RtpAddress = (SocketAddr, Option<u16>);

const AVP_REPORT_INTERVAL: Duration = Duration::from_secs(5);
/// AVPF has no minimum interval (RFC 4585 3.4); this keeps RTCP within its 5% of a voice call.
const AVPF_REPORT_INTERVAL: Duration = Duration::from_millis(1500);

/// An offer and its answer, provisional or final.
#[derive(Clone, Debug, PartialEq)]
pub struct Agreement {
    pub(super) local: Terms,
    pub(super) remote: Remote,
    /// What the gateway sends.
    pub codec: Codec,
    pub(super) is_dtls_client: bool,
}

impl Agreement {
    /// As seen from the gateway.
    pub fn direction(&self) -> Direction {
        self.local.direction & self.remote.direction.reversed()
    }

    /// What our side of it says.
    pub fn local_wish(&self) -> Wish {
        Wish { audio: self.local.direction, video: self.local.video.as_ref().map(|video| video.wish()) }
    }

    /// What the peer's side says, with any video that we refused.
    pub fn remote_wish(&self) -> Wish {
        self.remote.wish()
    }

    pub fn has_video(&self) -> bool {
        self.local.video.is_some()
    }

    pub fn video_settings(&self) -> Option<VideoSettings> {
        let (local, remote) = self.local.video.as_ref().zip(self.remote.video.as_ref())?;
        let ours = local.formats.first()?;
        let theirs = remote.format_for(&ours.encoding)?;
        Some(VideoSettings {
            direction: local.direction & remote.direction.reversed(),
            send: (theirs.number, theirs.rtx.filter(|_| ours.rtx.is_some())),
            receive: vec![(ours.number, ours.rtx), (theirs.number, theirs.rtx)],
            feedback: theirs.feedback,
        })
    }

    pub fn video_transport(&self) -> (Option<RtpAddress>, Option<SdesKeys>) {
        let Some((local, remote)) = self.local.video.as_ref().zip(self.remote.video.as_ref()) else {
            return (None, None);
        };
        let rtcp_port = |rtp: SocketAddr| {
            local.rtcp_port.map(|_| remote.rtcp_port.unwrap_or(rtp.port().saturating_add(1)))
        };
        let keys =
            local.key.clone().zip(remote.key.clone()).map(|(local, remote)| SdesKeys { local, remote });
        (remote.address.map(|rtp| (rtp, rtcp_port(rtp))), keys)
    }

    /// A peer should send with our numbers, but some use their own, or a static one never agreed.
    pub fn receivable(&self) -> Vec<Format> {
        let mut receivable: Vec<Format> = Vec::new();
        for format in
            self.local.formats.iter().chain(&self.remote.formats).copied().chain(formats::static_formats())
        {
            if receivable.iter().all(|known| known.number != format.number) {
                receivable.push(format);
            }
        }
        receivable
    }

    pub fn sending(&self) -> Sending {
        let remote = &self.remote;
        let is_phone = remote.dtls().is_none();
        let events =
            formats::events_for(&remote.formats, self.codec).and_then(|format| match format.payload {
                Payload::Events(rate) => Some((format.number, rate)),
                _ => None,
            });
        Sending {
            codec: self.codec,
            payload_type: formats::find(&remote.formats, Payload::Audio(self.codec))
                .map_or(0, |format| format.number),
            events,
            ptime: remote.ptime.or((is_phone && self.codec != Codec::Opus).then_some(20)),
            max_ptime: remote.max_ptime.unwrap_or(120),
            opus: remote.opus,
            is_paced: is_phone,
            fills_silence: false,
        }
    }

    pub fn report_interval(&self) -> Option<Duration> {
        self.remote.takes_rtcp.then_some(if self.remote.takes_feedback {
            AVPF_REPORT_INTERVAL
        } else {
            AVP_REPORT_INTERVAL
        })
    }

    pub fn webrtc_transport(&self) -> Option<PeerTransport> {
        let LocalSecurity::Dtls { ice, .. } = &self.local.security else { return None };
        let fingerprints = self.remote.dtls()?.fingerprints.clone();
        Some(PeerTransport::WebRtc {
            local_ice: ice.clone(),
            fingerprints,
            is_dtls_client: self.is_dtls_client,
        })
    }

    pub fn rtp_address(&self) -> Option<RtpAddress> {
        let address = self.remote.address?;
        let rtcp_port = self.remote.rtcp_port.unwrap_or(address.port().saturating_add(1));
        Some((address, (!self.local.muxes_rtcp).then_some(rtcp_port)))
    }

    pub fn sdes_keys(&self) -> Option<SdesKeys> {
        let (LocalSecurity::Sdes(ours), Security::Sdes(theirs)) =
            (&self.local.security, &self.remote.security)
        else {
            return None;
        };
        Some(SdesKeys { local: ours.first()?.clone(), remote: theirs.clone() })
    }
}
