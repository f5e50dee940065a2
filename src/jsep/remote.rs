//! Finds the audio that the gateway can carry in a peer's description.

use std::net::{IpAddr, SocketAddr};

use super::checks::{self, Dtls};
use super::local::{Line, Local, LocalMedia};
use super::video::{self, VideoLine, Wish};
use super::{JsepError, formats};
use crate::config::{Codec, SrtpPolicy};
use crate::media::{Format, OpusLimits, Payload, SdesKey};
use crate::sdp::{Address, Direction, Media, Sdp};

/// RFC 8829 5.1.2.
const PROFILES: [&str; 8] = [
    "RTP/AVP",
    "RTP/AVPF",
    "RTP/SAVP",
    "RTP/SAVPF",
    "TCP/DTLS/RTP/SAVP",
    "TCP/DTLS/RTP/SAVPF",
    "UDP/TLS/RTP/SAVP",
    "UDP/TLS/RTP/SAVPF",
];
/// Phones write `b=AS:64` for G.711, which RFC 8829's formula turns into this. Below it they mean it.
const NOMINAL_64K: u32 = 44_800;

#[derive(Clone, Debug, PartialEq)]
pub enum Security {
    Plain,
    Sdes(SdesKey),
    Dtls(Dtls),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Remote {
    pub lines: Vec<Line>,
    /// The index of the line that is carried.
    pub audio: usize,
    pub is_bundled: bool,
    pub ice_options: Vec<&'static str>,
    pub direction: Direction,
    pub formats: Vec<Format>,
    /// Every payload number in the description, known to us or not.
    pub numbers: Vec<u8>,
    pub ptime: Option<u32>,
    pub max_ptime: Option<u32>,
    pub opus: OpusLimits,
    pub address: Option<SocketAddr>,
    /// `None` with `a=rtcp-mux`.
    pub rtcp_port: Option<u16>,
    pub takes_rtcp: bool,
    pub takes_feedback: bool,
    pub security: Security,
    pub video: Option<VideoLine>,
}

pub fn offers_webrtc(sdp: &Sdp) -> bool {
    let has = |media, name| !checks::inherited(sdp, media, name).is_empty();
    audio_lines(sdp).next().is_some_and(|(_, media)| has(media, "fingerprint") && has(media, "ice-ufrag"))
}

pub fn audio_address(sdp: &Sdp) -> Option<IpAddr> {
    audio_lines(sdp).find_map(|(_, media)| ip_of(sdp, media))
}

fn audio_lines(sdp: &Sdp) -> impl Iterator<Item = (usize, &Media)> {
    sdp.media.iter().enumerate().filter(|(_, media)| media.kind == "audio" && checks::is_in_use(media))
}

fn ip_of(sdp: &Sdp, media: &Media) -> Option<IpAddr> {
    match media.section.address.as_ref().or(sdp.session.address.as_ref()) {
        Some(Address::Ip(ip)) => Some(*ip),
        _ => None,
    }
}

impl Remote {
    /// Takes the line at `current` if it is still usable, else the first that is.
    pub fn read(sdp: &Sdp, local: &Local, current: Option<usize>) -> Result<Self, JsepError> {
        if matches!(local.media, LocalMedia::WebRtc { .. }) {
            checks::check_consistency(sdp)?;
        }
        let mut candidates: Vec<_> = audio_lines(sdp).map(|(index, _)| index).collect();
        candidates.sort_by_key(|index| Some(*index) != current);
        let mut first_error = None;
        for index in candidates {
            match Self::read_line(sdp, index, local) {
                Ok(remote) => return Ok(remote),
                Err(error) => first_error = first_error.or(Some(error)),
            }
        }
        Err(first_error.unwrap_or(JsepError::Unacceptable("the description has no audio")))
    }

    fn read_line(sdp: &Sdp, index: usize, local: &Local) -> Result<Self, JsepError> {
        let media = &sdp.media[index];
        let section = &media.section;
        let profile = media.profile.to_ascii_uppercase();
        if !PROFILES.contains(&profile.as_str()) {
            return Err(JsepError::Unacceptable("the audio has a profile that is not RTP"));
        }
        let bitrate = bitrate_limit(sdp, media);
        let formats = usable_formats(media, &local.codecs, bitrate);
        if formats::codecs(&formats).next().is_none() {
            return Err(JsepError::Unacceptable("there is no audio codec in common"));
        }
        let mut direction = section.direction().or(sdp.session.direction()).unwrap_or(Direction::SENDRECV);
        let ip = ip_of(sdp, media);
        let security = match local.media {
            LocalMedia::WebRtc { .. } => Security::Dtls(checks::read_dtls(sdp, index)?),
            LocalMedia::Rtp { address, srtp } => {
                match ip {
                    // RFC 2543's way to hold.
                    Some(ip) if ip.is_unspecified() => direction.receives = false,
                    Some(ip) if ip.is_ipv4() != address.is_ipv4() => {
                        return Err(JsepError::Unacceptable(
                            "the audio is in an address family that this leg does not use",
                        ));
                    }
                    _ => {}
                }
                sdes_security(media, &profile, srtp)?
            }
        };
        let milliseconds = |name| {
            section
                .get(name)
                .or(sdp.session.get(name))?
                .parse::<f32>()
                .ok()
                .map(|ms| ms as u32)
                .filter(|ms| *ms > 0)
        };
        let is_zero = |modifier| section.bandwidth(modifier).or(sdp.session.bandwidth(modifier)) == Some(0);
        let ice_options = checks::inherited(sdp, media, "ice-options").join(" ");
        Ok(Self {
            lines: sdp.media.iter().map(Line::of).collect(),
            audio: index,
            is_bundled: checks::bundle_of(sdp, media).is_some(),
            ice_options: ["trickle", "ice2"]
                .into_iter()
                .filter(|known| ice_options.split(' ').any(|o| o == *known))
                .collect(),
            direction,
            numbers: sdp
                .media
                .iter()
                .flat_map(|media| &media.formats)
                .take(512)
                .filter_map(|format| format.parse().ok())
                .collect(),
            video: (0..sdp.media.len()).find_map(|video| read_video(sdp, video, media, local)),
            ptime: milliseconds("ptime"),
            max_ptime: milliseconds("maxptime"),
            opus: opus_limits(media, &formats, bitrate),
            formats,
            address: ip.filter(|ip| !ip.is_unspecified()).map(|ip| SocketAddr::new(ip, media.port)),
            rtcp_port: rtcp_port(media),
            takes_rtcp: !(is_zero("RS") && is_zero("RR")),
            takes_feedback: profile.ends_with('F') || section.has("rtcp-fb"),
            security,
        })
    }

    pub fn wish(&self) -> Wish {
        Wish { audio: self.direction, video: self.video.as_ref().map(VideoLine::wish) }
    }

    pub fn codecs(&self) -> impl Iterator<Item = Codec> {
        formats::codecs(&self.formats)
    }

    pub fn dtls(&self) -> Option<&Dtls> {
        if let Security::Dtls(dtls) = &self.security { Some(dtls) } else { None }
    }
}

fn rtcp_port(media: &Media) -> Option<u16> {
    let named = media.section.get("rtcp").and_then(|value| value.split_whitespace().next()?.parse().ok());
    (!media.section.has("rtcp-mux")).then(|| named.unwrap_or(media.port.saturating_add(1)))
}

/// `None` for a line that is not video, or that cannot be carried beside this audio.
fn read_video(sdp: &Sdp, index: usize, audio: &Media, local: &Local) -> Option<VideoLine> {
    let media = Some(&sdp.media[index]).filter(|media| media.kind == "video" && checks::is_in_use(media))?;
    let (section, profile) = (&media.section, media.profile.to_ascii_uppercase());
    let formats = video::read_formats(media, &local.video_codecs);
    let mut line = VideoLine {
        index,
        direction: section.direction().or(sdp.session.direction()).unwrap_or(Direction::SENDRECV),
        bandwidth: section
            .bandwidth("TIAS")
            .map(|bits| bits / 950)
            .or(section.bandwidth("AS"))
            .or(sdp.session.bandwidth("CT"))
            .filter(|kilobits| (1..1 << 20).contains(kilobits)),
        image_sizes: video::read_image_sizes(
            section,
            formats.first().filter(|_| PROFILES.contains(&profile.as_str()))?.number,
        ),
        formats,
        address: None,
        rtcp_port: None,
        key: None,
    };
    let LocalMedia::Rtp { address, srtp } = local.media else {
        return checks::bundle_of(sdp, audio)?.contains(&section.get("mid")?).then_some(line);
    };
    let ip = ip_of(sdp, media).filter(|ip| ip.is_ipv4() == address.is_ipv4())?;
    line.direction.receives &= !ip.is_unspecified();
    (line.address, line.rtcp_port) = (Some(SocketAddr::new(ip, media.port)), rtcp_port(media));
    if let Security::Sdes(key) = sdes_security(media, &profile, srtp).ok()? {
        line.key = Some(key);
    }
    Some(line)
}

fn usable_formats(media: &Media, ours: &[Codec], bitrate: Option<u32>) -> Vec<Format> {
    let mut formats = formats::read(media);
    formats.retain(|format| !matches!(format.payload, Payload::Audio(codec) if !ours.contains(&codec)));
    // Only Opus can go below 64 kbit/s.
    if bitrate.is_some_and(|limit| limit < NOMINAL_64K)
        && formats::codecs(&formats).any(|codec| codec == Codec::Opus)
    {
        formats.retain(|format| !matches!(format.payload, Payload::Audio(codec) if codec != Codec::Opus));
    }
    formats
}

fn sdes_security(media: &Media, profile: &str, policy: SrtpPolicy) -> Result<Security, JsepError> {
    if profile.contains("TLS") {
        return Err(JsepError::Unacceptable("DTLS-SRTP is carried only with ICE, from the start of a call"));
    }
    let key = media.section.all("crypto").find_map(SdesKey::parse).filter(|_| policy != SrtpPolicy::Off);
    match (key, policy) {
        (Some(key), _) => Ok(Security::Sdes(key)),
        (None, SrtpPolicy::Required) => {
            Err(JsepError::Unacceptable("SRTP is required, and there is no usable a=crypto"))
        }
        (None, SrtpPolicy::Off) if profile.contains("SAVP") => {
            Err(JsepError::Unacceptable("SRTP is off for this peer"))
        }
        (None, _) if profile.contains("SAVP") => {
            Err(JsepError::Unacceptable("the SRTP audio has no usable a=crypto"))
        }
        (None, _) => Ok(Security::Plain),
    }
}

/// In bits a second of payload, by the rules of RFC 8829 5.10.
fn bitrate_limit(sdp: &Sdp, media: &Media) -> Option<u32> {
    let payload_share = |kilobits: u64| kilobits.saturating_mul(950).saturating_sub(50 * 40 * 8);
    let own = media.section.bandwidth("TIAS").or(media.section.bandwidth("AS").map(payload_share));
    let limit = own.into_iter().chain(sdp.session.bandwidth("CT").map(payload_share)).min()?;
    Some(limit.try_into().unwrap_or(u32::MAX))
}

fn opus_limits(media: &Media, formats: &[Format], bitrate: Option<u32>) -> OpusLimits {
    let Some(opus) = formats::find(formats, Payload::Audio(Codec::Opus)) else {
        return OpusLimits::default();
    };
    let number = opus.number.to_string();
    let parameter = |name| media.section.format_parameter(&number, name)?.parse::<u32>().ok();
    OpusLimits {
        max_bitrate: bitrate.into_iter().chain(parameter("maxaveragebitrate")).min(),
        max_playback_rate: parameter("maxplaybackrate"),
        takes_fec: parameter("useinbandfec") == Some(1),
        wants_cbr: parameter("cbr") == Some(1),
    }
}
