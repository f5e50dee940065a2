//! Adds video to the gateway's offers and answers.

use std::net::{Ipv4Addr, SocketAddr};

use super::Session;
use crate::jsep::local::{LocalSecurity, Terms};
use crate::jsep::remote::Remote;
use crate::jsep::video::{VideoFormat, VideoLine, VideoWish};
use crate::media::{Feedback, SdesKey};
use crate::random::Random;

const MAX_LINES: usize = 32;

impl Session {
    fn standing_video(&self) -> Option<&VideoLine> {
        self.agreement()?.local.video.as_ref()
    }

    /// A line of ours with no formats yet. `None` for plain RTP with no port for it.
    fn own_video_line(&self, index: usize, wish: &VideoWish, terms: &Terms) -> Option<VideoLine> {
        let is_webrtc = matches!(terms.security, LocalSecurity::Dtls { .. });
        let address =
            if is_webrtc { None } else { Some(SocketAddr::from((Ipv4Addr::UNSPECIFIED, self.video_port?))) };
        let VideoWish { direction, bandwidth, image_sizes, .. } = wish.clone();
        Some(VideoLine {
            index,
            direction,
            formats: Vec::new(),
            bandwidth,
            image_sizes,
            address,
            rtcp_port: address.map(|rtp| rtp.port() + 1),
            key: None,
        })
    }

    /// The standing key if it is of this suite, since a new one would restart the rollover count.
    fn video_key(&self, like: &SdesKey, random: &mut Random) -> SdesKey {
        let kept =
            self.standing_video().and_then(|video| video.key.clone()).filter(|key| key.suite == like.suite);
        let mut key = kept.unwrap_or_else(|| SdesKey::generate(like.tag, like.suite, random));
        key.tag = like.tag;
        key
    }

    pub(super) fn offer_video(
        &self,
        terms: &mut Terms,
        wish: Option<&VideoWish>,
        random: &mut Random,
    ) -> Option<()> {
        let standing = terms.video.take();
        let is_webrtc = matches!(terms.security, LocalSecurity::Dtls { .. });
        let wish = wish.filter(|_| terms.is_bundled || !is_webrtc)?;
        // A line that was refused is recycled (RFC 8829 5.2.2).
        let index = standing
            .as_ref()
            .map(|video| video.index)
            .or(terms.lines.iter().position(|line| line.kind == "video"));
        let mut video = self
            .own_video_line(index.unwrap_or(terms.lines.len()), wish, terms)
            .filter(|video| video.index < MAX_LINES)?;

        let theirs =
            self.agreement().into_iter().flat_map(|agreement| agreement.remote.numbers.iter().copied());
        let taken: Vec<u8> = terms
            .formats
            .iter()
            .map(|format| format.number)
            .chain(standing.iter().flat_map(VideoLine::numbers))
            .chain(theirs)
            .collect();
        let mut free = (96..128).chain(35..64).filter(|number| !taken.contains(number));
        for encoding in &wish.encodings {
            let kept = standing.as_ref().and_then(|standing| standing.format_for(encoding));
            video.formats.push(match kept {
                Some(kept) => VideoFormat { encoding: encoding.answering(&kept.encoding), ..kept.clone() },
                None if is_webrtc => VideoFormat {
                    number: free.next()?,
                    rtx: free.next(),
                    encoding: encoding.clone().for_browser(),
                    feedback: Feedback { nack: true, pli: true, fir: true },
                },
                None => VideoFormat {
                    number: free.next()?,
                    rtx: None,
                    encoding: encoding.clone(),
                    feedback: Feedback { nack: false, pli: true, fir: true },
                },
            });
        }
        if let LocalSecurity::Sdes(keys) = &terms.security {
            video.key = keys.first().map(|audio| self.video_key(audio, random));
        }
        if standing.is_none() {
            let mut line = terms.lines[terms.audio].clone();
            // A mid is never used twice, and this description's version is new.
            (line.kind, line.mid) = ("video".into(), is_webrtc.then(|| format!("rbv{}", self.version)));
            terms.lines.splice(video.index..terms.lines.len().min(video.index + 1), [line]);
        }
        terms.video = Some(video);
        Some(())
    }

    /// With one format, as nothing could convert a second.
    pub(super) fn answer_video(
        &self,
        terms: &Terms,
        offer: &Remote,
        wish: Option<&VideoWish>,
        random: &mut Random,
    ) -> Option<VideoLine> {
        let (offered, wish) = offer.video.as_ref().zip(wish)?;
        let (encoding, format) =
            wish.encodings.iter().find_map(|encoding| Some((encoding, offered.format_for(encoding)?)))?;
        let mut video = self.own_video_line(offered.index, wish, terms)?;
        video.formats =
            vec![VideoFormat { encoding: encoding.answering(&format.encoding), ..format.clone() }];
        video.direction = video.direction & offered.direction.reversed();
        video.rtcp_port = video.rtcp_port.and(offered.rtcp_port);
        video.key = offered.key.as_ref().map(|theirs| self.video_key(theirs, random));
        Some(video)
    }
}

/// Narrows an offer of ours and its answer to the one format that they agree on, or to no video.
pub(super) fn settle_video(local: &mut Terms, remote: &mut Remote) {
    let agreed = local.video.take().zip(remote.video.take()).and_then(|(mut ours, mut theirs)| {
        theirs.formats.retain(|format| ours.format_for(&format.encoding).is_some());
        theirs.formats.truncate(1);
        ours.formats = vec![ours.format_for(&theirs.formats.first()?.encoding)?.clone()];
        theirs.direction = theirs.direction & ours.direction.reversed();
        // Keys that only one side gave leave the line in the clear, which only a plain profile allows.
        if ours.key.as_ref().map(|key| key.suite) != theirs.key.as_ref().map(|key| key.suite) {
            (ours.key, theirs.key) = (None, None);
            if theirs.address.is_some() && local.lines[ours.index].profile.contains("SAVP") {
                return None;
            }
        }
        Some((ours, theirs))
    });
    (local.video, remote.video) = agreed.unzip();
}
