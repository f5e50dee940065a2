//! The gateway's own descriptions (RFC 8829 5.2 and 5.3). Nothing of one leg's SDP reaches another.

use std::net::{Ipv4Addr, SocketAddr};

use super::checks::Setup;
use super::formats;
use super::video::VideoLine;
use crate::config::{Codec, SrtpPolicy, Transcode, VideoCodec};
use crate::media::{Fingerprint, Format, IceCredentials, SdesKey, cname, video_ssrcs};
use crate::sdp::{Address, Direction, Media, Sdp, Section};

/// RFC 8445 5.1.2.1, for a host candidate of component 1.
const HOST_PRIORITY: u32 = 126 << 24 | 65_535 << 8 | 255;

/// What the gateway brings to one leg, for the leg's whole life.
#[derive(Clone, Debug)]
pub struct Local {
    pub media: LocalMedia,
    pub codecs: Vec<Codec>,
    pub video_codecs: Vec<VideoCodec>,
    pub transcode: Transcode,
    pub ssrc: u32,
}

#[derive(Clone, Debug)]
pub enum LocalMedia {
    WebRtc { candidates: Vec<SocketAddr>, fingerprint: Fingerprint, first_ice: IceCredentials },
    Rtp { address: SocketAddr, srtp: SrtpPolicy },
}

/// What an answer repeats of a media line, carried or not.
#[derive(Clone, Debug, PartialEq)]
pub struct Line {
    pub kind: String,
    pub profile: String,
    pub first_format: String,
    pub mid: Option<String>,
}

impl Line {
    pub fn of(media: &Media) -> Self {
        Self {
            kind: media.kind.clone(),
            profile: media.profile.clone(),
            first_format: media.formats.first().map_or("0", String::as_str).to_owned(),
            mid: media.section.get("mid").map(str::to_owned),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum LocalSecurity {
    Plain,
    Sdes(Vec<SdesKey>),
    Dtls { ice: IceCredentials, setup: Setup, tls_id: Option<String>, ice_options: Vec<&'static str> },
}

/// The content of one offer or answer of ours.
#[derive(Clone, Debug, PartialEq)]
pub struct Terms {
    pub lines: Vec<Line>,
    pub audio: usize,
    pub is_bundled: bool,
    pub direction: Direction,
    pub formats: Vec<Format>,
    pub muxes_rtcp: bool,
    pub security: LocalSecurity,
    pub video: Option<VideoLine>,
}

impl Terms {
    pub fn describe(&self, local: &Local, session_id: u64, version: u64) -> Sdp {
        let mut session = Section::default();
        let port = match &local.media {
            LocalMedia::Rtp { address, .. } => {
                session.address = Some(Address::Ip(address.ip()));
                address.port()
            }
            LocalMedia::WebRtc { candidates, .. } => {
                session.add("ice-lite", "");
                if let LocalSecurity::Dtls { ice_options, .. } = &self.security
                    && !ice_options.is_empty()
                {
                    session.add("ice-options", ice_options.join(" "));
                }
                let carried = self.lines.iter().enumerate().filter(|(index, _)| {
                    *index == self.audio || self.video.as_ref().is_some_and(|video| video.index == *index)
                });
                if self.is_bundled {
                    session.add(
                        "group",
                        carried
                            .filter_map(|(_, line)| line.mid.as_ref())
                            .fold("BUNDLE".to_owned(), |group, mid| format!("{group} {mid}")),
                    );
                }
                candidates.first().map_or(9, SocketAddr::port)
            }
        };
        let media = self.lines.iter().enumerate().map(|(index, line)| {
            let mut media =
                Media { kind: line.kind.clone(), profile: line.profile.clone(), ..Media::default() };
            if let Some(mid) = &line.mid {
                media.section.add("mid", mid);
            }
            if index == self.audio {
                media.port = port;
                media.formats = self.formats.iter().map(|format| format.number.to_string()).collect();
                self.describe_audio(local, &mut media.section);
                self.describe_webrtc(local, "audio", &[local.ssrc], &mut media.section);
            } else if let Some(video) = self.video.as_ref().filter(|video| video.index == index) {
                media.port = video.address.map_or(port, |address| address.port());
                video.write(&mut media);
                let (ssrc, rtx_ssrc) = video_ssrcs(local.ssrc);
                let has_rtx = video.formats.iter().any(|format| format.rtx.is_some());
                self.describe_webrtc(
                    local,
                    "video",
                    &[ssrc, rtx_ssrc][..1 + usize::from(has_rtx)],
                    &mut media.section,
                );
            } else {
                media.formats = vec![line.first_format.clone()];
                media.section.address =
                    session.address.is_none().then_some(Address::Ip(Ipv4Addr::UNSPECIFIED.into()));
            }
            media
        });
        Sdp {
            session_id: session_id.to_string(),
            version: version.to_string(),
            media: media.collect(),
            session,
        }
    }

    fn describe_audio(&self, local: &Local, section: &mut Section) {
        formats::write(&self.formats, section);
        section.add(self.direction.name(), "");
        if self.muxes_rtcp {
            section.add("rtcp-mux", "");
        }
        if let LocalSecurity::Sdes(keys) = &self.security {
            keys.iter().for_each(|key| section.add("crypto", key.attribute_value()));
        }
        match local.media {
            LocalMedia::WebRtc { .. } => section.add("maxptime", "120"),
            LocalMedia::Rtp { .. } => section.add("ptime", "20"),
        }
    }

    /// Every bundled line repeats the transport, as browsers expect (RFC 8829 1.3).
    fn describe_webrtc(&self, local: &Local, kind: &str, ssrcs: &[u32], section: &mut Section) {
        let (
            LocalMedia::WebRtc { candidates, fingerprint, .. },
            LocalSecurity::Dtls { ice, setup, tls_id, .. },
        ) = (&local.media, &self.security)
        else {
            return;
        };
        let name = cname(local.ssrc);
        section.address = candidates.first().map(|candidate| Address::Ip(candidate.ip()));
        section.add("msid", format!("{name} {name}-{kind}"));
        if let [ssrc, rtx_ssrc] = ssrcs {
            section.add("ssrc-group", format!("FID {ssrc} {rtx_ssrc}"));
        }
        ssrcs.iter().for_each(|ssrc| section.add("ssrc", format!("{ssrc} cname:{name}")));
        section.add("ice-ufrag", &ice.ufrag);
        section.add("ice-pwd", &ice.password);
        section.add("fingerprint", fingerprint.to_string());
        section.add(
            "setup",
            match setup {
                Setup::Either => "actpass",
                Setup::Active => "active",
                Setup::Passive => "passive",
            },
        );
        if let Some(tls_id) = tls_id {
            section.add("tls-id", tls_id);
        }
        for (rank, candidate) in (0..).zip(candidates) {
            let (priority, ip, port) = (HOST_PRIORITY - (rank << 8), candidate.ip(), candidate.port());
            section.add("candidate", format!("{} 1 udp {priority} {ip} {port} typ host", 2 * rank + 1));
            section.add(
                "candidate",
                format!("{} 1 tcp {} {ip} {port} typ host tcptype passive", 2 * rank + 2, priority / 2),
            );
        }
        section.add("end-of-candidates", "");
    }
}
