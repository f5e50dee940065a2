//! Reads all that is unambiguous, and skips the lines that the gateway has no use for.

use std::net::IpAddr;

use super::{Address, Media, Sdp, Section};

const MAX_BYTES: usize = 65_535;
const MAX_MEDIA_LINES: usize = 32;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum SdpError {
    #[error("the description is longer than {MAX_BYTES} bytes")]
    TooLong,
    #[error("the description has more than {MAX_MEDIA_LINES} m= lines")]
    TooManyMediaLines,
    #[error("the text is not SDP: it has no v=0 line")]
    NoVersion,
    #[error("line {0} is not of the form m=<media> <port> <proto> <formats>")]
    BadMediaLine(usize),
    #[error("line {0} is not of the form c=IN IP4 <address>")]
    BadConnection(usize),
}

impl Sdp {
    pub fn parse(text: &str) -> Result<Self, SdpError> {
        if text.len() > MAX_BYTES {
            return Err(SdpError::TooLong);
        }
        let mut sdp = Self::default();
        let mut has_version = false;
        let lines = text.trim_start_matches('\u{feff}').split(['\r', '\n']).filter(|line| !line.is_empty());
        for (index, line) in lines.enumerate() {
            let Some((kind, value)) = line.split_once('=') else { continue };
            let value = value.trim_matches(|c: char| c.is_whitespace() || c == '\0');
            let section = sdp.media.last_mut().map_or(&mut sdp.session, |media| &mut media.section);
            match kind.trim() {
                "v" | "V" => has_version = value == "0",
                "o" | "O" => {
                    // Counted from the end, as some phones put spaces in the user name.
                    let mut fields = value.split_whitespace().rev().skip(3);
                    sdp.version = fields.next().unwrap_or_default().to_owned();
                    sdp.session_id = fields.next().unwrap_or_default().to_owned();
                }
                "c" | "C" => {
                    section.address = Some(address(value).ok_or(SdpError::BadConnection(index + 1))?)
                }
                "b" | "B" => section.bandwidths.extend(bandwidth(value)),
                "a" | "A" => {
                    let (name, value) = value.split_once(':').unwrap_or((value, ""));
                    section.attributes.push((name.trim().to_ascii_lowercase(), value.trim().to_owned()));
                }
                "m" | "M" if sdp.media.len() == MAX_MEDIA_LINES => return Err(SdpError::TooManyMediaLines),
                "m" | "M" => sdp.media.push(media(value).ok_or(SdpError::BadMediaLine(index + 1))?),
                _ => {}
            }
        }
        if has_version { Ok(sdp) } else { Err(SdpError::NoVersion) }
    }
}

fn address(value: &str) -> Option<Address> {
    let host = value.split_whitespace().nth(2)?.split('/').next()?.trim_matches(['[', ']']);
    Some(host.parse::<IpAddr>().map_or(Address::Name, |ip| Address::Ip(ip.to_canonical())))
}

fn bandwidth(value: &str) -> Option<(String, u64)> {
    let (modifier, amount) = value.split_once(':')?;
    Some((modifier.trim().to_ascii_uppercase(), amount.trim().parse().ok()?))
}

fn media(value: &str) -> Option<Media> {
    let mut fields = value.split_whitespace();
    Some(Media {
        kind: fields.next()?.to_ascii_lowercase(),
        port: fields.next()?.split('/').next()?.parse().ok()?,
        profile: fields.next()?.to_owned(),
        formats: fields.map(str::to_owned).collect(),
        section: Section::default(),
    })
}
