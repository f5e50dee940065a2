//! What RFC 8829 5.8.3 and 5.10 require of a WebRTC description.

use super::JsepError;
use super::local::Line;
use crate::media::Fingerprint;
use crate::sdp::{Media, Sdp};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Setup {
    Either,
    Active,
    Passive,
}

/// The peer's ICE and DTLS parameters for one media line.
#[derive(Clone, Debug, PartialEq)]
pub struct Dtls {
    pub ice: (String, String),
    pub fingerprints: Vec<Fingerprint>,
    pub setup: Setup,
    pub tls_id: Option<String>,
}

impl Dtls {
    pub fn continues(&self, previous: &Self) -> bool {
        let same_id = self.tls_id.is_none() || previous.tls_id.is_none() || self.tls_id == previous.tls_id;
        same_id && self.fingerprints == previous.fingerprints
    }
}

pub fn is_in_use(media: &Media) -> bool {
    media.port != 0 || media.section.has("bundle-only")
}

/// The mids of the BUNDLE group that holds this line.
pub fn bundle_of<'a>(sdp: &'a Sdp, media: &Media) -> Option<Vec<&'a str>> {
    let mid = media.section.get("mid")?;
    bundles(sdp).find(|mids| mids.contains(&mid))
}

fn bundles(sdp: &Sdp) -> impl Iterator<Item = Vec<&str>> {
    sdp.session.all("group").filter_map(|group| {
        let mut fields = group.split_whitespace();
        fields.next()?.eq_ignore_ascii_case("BUNDLE").then(|| fields.take(64).collect())
    })
}

fn line_with_mid<'a>(sdp: &'a Sdp, mid: &str) -> Option<&'a Media> {
    sdp.media.iter().find(|media| media.section.get("mid") == Some(mid))
}

/// A transport attribute: the line's own, or its bundle's, or the session's.
pub fn inherited<'a>(sdp: &'a Sdp, media: &'a Media, name: &'a str) -> Vec<&'a str> {
    let tagged = bundle_of(sdp, media).and_then(|mids| line_with_mid(sdp, mids.first()?));
    let sections = [Some(&media.section), tagged.map(|media| &media.section), Some(&sdp.session)];
    let section = sections.into_iter().flatten().find(|section| section.has(name));
    section.map_or_else(Vec::new, |section| section.all(name).take(8).collect())
}

pub fn read_dtls(sdp: &Sdp, index: usize) -> Result<Dtls, JsepError> {
    let invalid = |fault| JsepError::Invalid { line: index + 1, fault };
    let values = |name| inherited(sdp, &sdp.media[index], name);
    let credential = |name, shortest| {
        let is_legal = |value: &&str| {
            (shortest..=256).contains(&value.len()) && value.bytes().all(|b| b.is_ascii_graphic())
        };
        values(name).first().copied().filter(is_legal).map(str::to_owned)
    };
    let ufrag = credential("ice-ufrag", 4).ok_or(invalid("needs an a=ice-ufrag of 4 to 256 characters"))?;
    let password = credential("ice-pwd", 22).ok_or(invalid("needs an a=ice-pwd of 22 to 256 characters"))?;
    let fingerprints: Vec<_> = values("fingerprint").into_iter().filter_map(Fingerprint::parse).collect();
    if fingerprints.is_empty() {
        return Err(invalid("needs a well-formed a=fingerprint with a SHA hash"));
    }
    let setup = match values("setup").first().map(|role| role.to_ascii_lowercase()).as_deref() {
        Some("actpass") => Setup::Either,
        Some("active") => Setup::Active,
        Some("passive") => Setup::Passive,
        _ => return Err(invalid("needs an a=setup of actpass, active or passive")),
    };
    let tls_id = credential("tls-id", 20);
    if tls_id.is_none() && !values("tls-id").is_empty() {
        return Err(invalid("has an a=tls-id that is not 20 to 255 characters"));
    }
    Ok(Dtls { ice: (ufrag, password), fingerprints, setup, tls_id })
}

/// The checks that need no earlier description.
pub fn check_consistency(sdp: &Sdp) -> Result<(), JsepError> {
    if bundles(sdp).flatten().any(|mid| line_with_mid(sdp, mid).is_none()) {
        return Err(JsepError::Mismatch("has a BUNDLE group with a mid that no m= line has"));
    }
    for (index, media) in sdp.media.iter().enumerate() {
        let mid = media.section.get("mid");
        let fault = if mid.is_some() && sdp.media[..index].iter().any(|other| other.section.get("mid") == mid)
        {
            Some("repeats the a=mid of an earlier line")
        } else if is_in_use(media) {
            read_dtls(sdp, index)?;
            rtp_fault(sdp, media)
        } else {
            None
        };
        if let Some(fault) = fault {
            return Err(JsepError::Invalid { line: index + 1, fault });
        }
    }
    Ok(())
}

fn rtp_fault(sdp: &Sdp, media: &Media) -> Option<&'static str> {
    let section = &media.section;
    if !media.profile.to_ascii_uppercase().contains("RTP/") {
        return None;
    }
    if inherited(sdp, media, "rtcp-mux").is_empty()
        || section.has("rtcp-mux-only") && !section.has("rtcp-mux")
    {
        return Some("needs a=rtcp-mux");
    }
    let has_rid = |id: &str| section.all("rid").any(|rid| rid.split_whitespace().next() == Some(id));
    let mut rids = section.all("simulcast").flat_map(|value| value.split([' ', ';', ','])).take(64);
    if rids.any(|id| !["send", "recv", ""].contains(&id) && !has_rid(id.trim_start_matches('~'))) {
        return Some("has an a=simulcast that names a rid with no a=rid line");
    }
    let is_rtx = |format: &&String| {
        section.for_format("rtpmap", format).any(|map| map.to_ascii_lowercase().starts_with("rtx/"))
    };
    let has_primary = |rtx: &String| {
        section.format_parameter(rtx, "apt").is_some_and(|apt| media.formats.iter().any(|f| f == apt))
    };
    if !media.formats.iter().take(128).filter(is_rtx).all(has_primary) {
        return Some("has an rtx format whose primary payload type is missing");
    }
    None
}

/// An answer has the offer's lines, in its order.
pub fn check_answer_lines(offered: &[Line], answered: &[Line]) -> Result<(), JsepError> {
    if offered.len() != answered.len() {
        return Err(JsepError::Mismatch("does not have as many m= lines as the offer"));
    }
    let differs = |(a, b): (&Line, &Line)| {
        a.kind != b.kind || !a.profile.eq_ignore_ascii_case(&b.profile) || b.mid.is_some() && a.mid != b.mid
    };
    match offered.iter().zip(answered).position(differs) {
        Some(index) => Err(JsepError::Invalid {
            line: index + 1,
            fault: "differs from the offer's in media, profile or mid",
        }),
        None => Ok(()),
    }
}

/// A later description may restart ICE, and may start a new DTLS association only if it does.
pub fn check_continuation(
    previous: &Dtls,
    next: &Dtls,
    is_offer: bool,
    we_are_client: bool,
) -> Result<(), JsepError> {
    let restarts_ice = next.ice != previous.ice;
    if restarts_ice && !is_offer {
        return Err(JsepError::Mismatch("changes the ICE credentials, but the offer did not restart ICE"));
    }
    if !next.continues(previous) {
        return if restarts_ice {
            Ok(())
        } else {
            Err(JsepError::Mismatch("changes the fingerprint or tls-id without an ICE restart"))
        };
    }
    if next.setup == if we_are_client { Setup::Active } else { Setup::Passive } {
        return Err(JsepError::Mismatch("changes the DTLS role of a running association"));
    }
    Ok(())
}
