//! Video in descriptions. It is relayed, so unlike audio its codec must be agreed from end to end.

use std::net::SocketAddr;

use crate::config::VideoCodec;
use crate::media::{Feedback, SdesKey};
use crate::sdp::{Direction, Media, Section};

/// More would make an INVITE too large for UDP.
const MAX_FORMATS: usize = 4;
const BASELINE: u8 = 0x42;
/// The `fmtp` parameters that tell a sender what its receiver can take, or a receiver what is coming.
const CARRIED_PARAMETERS: [&str; 5] = ["max-fs", "max-fr", "max-mbps", "max-br", "sprop-parameter-sets"];

/// What a leg's peer would have, and so what the other leg is offered.
#[derive(Clone, Debug, PartialEq)]
pub struct Wish {
    pub audio: Direction,
    pub video: Option<VideoWish>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct VideoWish {
    pub direction: Direction,
    pub encodings: Vec<Encoding>,
    /// In kilobits a second.
    pub bandwidth: Option<u64>,
    /// The value of `a=imageattr` after its payload type (RFC 6236).
    pub image_sizes: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Encoding {
    codec: VideoCodec,
    /// H.264's profile, constraints and level, and its packetization mode.
    h264: ([u8; 3], u8),
    parameters: String,
}

#[derive(Clone, Debug, PartialEq)]
pub struct VideoFormat {
    pub number: u8,
    pub rtx: Option<u8>,
    pub encoding: Encoding,
    pub feedback: Feedback,
}

/// The video line of a description, ours or a peer's.
#[derive(Clone, Debug, PartialEq)]
pub struct VideoLine {
    pub index: usize,
    pub direction: Direction,
    pub formats: Vec<VideoFormat>,
    pub bandwidth: Option<u64>,
    pub image_sizes: Option<String>,
    /// For plain RTP. Ours has only the port.
    pub address: Option<SocketAddr>,
    /// `None` with `a=rtcp-mux`.
    pub rtcp_port: Option<u16>,
    pub key: Option<SdesKey>,
}

impl Wish {
    pub const AUDIO: Self = Self::audio(Direction::SENDRECV);

    pub const fn audio(audio: Direction) -> Self {
        Self { audio, video: None }
    }

    /// Without the video that a leg may not carry.
    pub fn limited_to(&self, codecs: &[VideoCodec]) -> Self {
        let mut wish = self.clone();
        wish.video
            .iter_mut()
            .for_each(|video| video.encodings.retain(|encoding| codecs.contains(&encoding.codec)));
        wish.video.take_if(|video| video.encodings.is_empty());
        wish
    }

    /// Whether a leg that has been told one of these need not be told the other.
    pub fn is_like(&self, other: &Self) -> bool {
        let is_same_video = match (&self.video, &other.video) {
            (Some(a), Some(b)) => {
                a.direction == b.direction
                    && a.encodings.iter().any(|a| b.encodings.iter().any(|b| a.fits(b)))
            }
            (a, b) => a.is_none() && b.is_none(),
        };
        self.audio == other.audio && is_same_video
    }
}

impl Encoding {
    /// Whether what one sends the other can decode. Levels and constraints are for the ends to keep to.
    pub fn fits(&self, other: &Self) -> bool {
        (self.codec, self.h264.0[0], self.h264.1) == (other.codec, other.h264.0[0], other.h264.1)
    }

    /// As an answer gives it: in the offerer's own profile, within the other leg's limits.
    pub fn answering(&self, offered: &Self) -> Self {
        let ([profile, constraints, level], mode) = offered.h264;
        Self { h264: ([profile, constraints, level.min(self.h264.0[2])], mode), ..self.clone() }
    }

    /// Phones call Baseline by many names, and browsers are sure to know only this one (RFC 7742 6.2).
    pub fn for_browser(mut self) -> Self {
        if self.h264.0[0] == BASELINE {
            self.h264.0[1] = 0xE0;
        }
        self
    }

    fn read(section: &Section, format: &str) -> Option<Self> {
        let name = section.for_format("rtpmap", format).next()?.split('/').next()?;
        let codec = [VideoCodec::H264, VideoCodec::Vp8]
            .into_iter()
            .find(|codec| name.eq_ignore_ascii_case(&codec.to_string()))?;
        let parameter = |name| section.format_parameter(format, name);
        let mut h264 = ([0; 3], 0);
        if codec == VideoCodec::H264 {
            h264.0 = hex::decode(parameter("profile-level-id").unwrap_or("42000a")).ok()?.try_into().ok()?;
            h264.1 = parameter("packetization-mode").unwrap_or("0").parse().ok().filter(|mode| *mode < 2)?;
        }
        let carried = CARRIED_PARAMETERS
            .iter()
            .filter_map(|name| Some(format!(";{name}={}", plain(parameter(name)?, "+/=,")?)));
        Some(Self { codec, h264, parameters: carried.collect() })
    }

    fn write(&self, number: u8, section: &mut Section) {
        section.add("rtpmap", format!("{number} {}/90000", self.codec.to_string().to_uppercase()));
        let own = match (self.codec, self.h264) {
            (VideoCodec::H264, (id, mode)) => format!(
                "profile-level-id={};packetization-mode={mode};level-asymmetry-allowed=1",
                hex::encode(id)
            ),
            (VideoCodec::Vp8, _) => String::new(),
        };
        match (own + &self.parameters).trim_start_matches(';') {
            "" => {}
            parameters => section.add("fmtp", format!("{number} {parameters}")),
        }
    }
}

/// Text that is safe to pass from one leg's description to another's.
fn plain(text: &str, signs: &str) -> Option<String> {
    (text.len() <= 256 && text.chars().all(|c| c.is_ascii_alphanumeric() || signs.contains(c)))
        .then(|| text.to_owned())
}

pub fn read_formats(media: &Media, codecs: &[VideoCodec]) -> Vec<VideoFormat> {
    let section = &media.section;
    let number = |text: &str| text.parse().ok().filter(|number| matches!(number, 0..64 | 96..128));
    let listed = || media.formats.iter().take(128);
    let mut formats: Vec<VideoFormat> = Vec::new();
    for text in listed() {
        let Some((own, encoding)) = number(text).zip(Encoding::read(section, text)) else { continue };
        if !codecs.contains(&encoding.codec) || formats.iter().any(|known| known.encoding.fits(&encoding)) {
            continue;
        }
        let has = |kind: &str| {
            section
                .for_format("rtcp-fb", text)
                .chain(section.for_format("rtcp-fb", "*"))
                .any(|value| value.eq_ignore_ascii_case(kind))
        };
        let rtx = listed()
            .find(|rtx| section.format_parameter(rtx, "apt") == Some(text))
            .and_then(|rtx| number(rtx));
        formats.push(VideoFormat {
            number: own,
            rtx,
            encoding,
            feedback: Feedback { nack: has("nack"), pli: has("nack pli"), fir: has("ccm fir") },
        });
    }
    formats
}

pub fn read_image_sizes(section: &Section, format: u8) -> Option<String> {
    plain(
        section
            .for_format("imageattr", &format.to_string())
            .chain(section.for_format("imageattr", "*"))
            .next()?,
        " []=,:.-*",
    )
}

impl VideoLine {
    pub fn wish(&self) -> VideoWish {
        let encodings = self.formats.iter().take(MAX_FORMATS).map(|format| format.encoding.clone()).collect();
        VideoWish {
            direction: self.direction,
            encodings,
            bandwidth: self.bandwidth,
            image_sizes: self.image_sizes.clone(),
        }
    }

    pub fn numbers(&self) -> impl Iterator<Item = u8> {
        self.formats.iter().flat_map(|format| std::iter::once(format.number).chain(format.rtx))
    }

    pub fn format_for(&self, encoding: &Encoding) -> Option<&VideoFormat> {
        self.formats.iter().find(|format| format.encoding.fits(encoding))
    }

    pub fn write(&self, media: &mut Media) {
        media.formats = self.numbers().map(|number| number.to_string()).collect();
        let section = &mut media.section;
        // Firefox reads only TIAS, and most phones only AS.
        section.bandwidths.extend(
            self.bandwidth.into_iter().flat_map(|kilobits| {
                [("AS".into(), kilobits), ("TIAS".into(), kilobits.saturating_mul(950))]
            }),
        );
        for VideoFormat { number, rtx, encoding, feedback } in &self.formats {
            encoding.write(*number, section);
            for (_, kind) in [(feedback.nack, "nack"), (feedback.pli, "nack pli"), (feedback.fir, "ccm fir")]
                .iter()
                .filter(|(is_taken, _)| *is_taken)
            {
                section.add("rtcp-fb", format!("{number} {kind}"));
            }
            if let Some(rtx) = rtx {
                section.add("rtpmap", format!("{rtx} rtx/90000"));
                section.add("fmtp", format!("{rtx} apt={number}"));
            }
        }
        self.image_sizes.iter().for_each(|sizes| section.add("imageattr", format!("* {sizes}")));
        section.add(self.direction.name(), "");
        if self.rtcp_port.is_none() {
            section.add("rtcp-mux", "");
        }
        self.key.iter().for_each(|key| section.add("crypto", key.attribute_value()));
    }
}
