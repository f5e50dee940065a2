//! The negotiation with one peer. A fork is a clone made while the offer is pending (RFC 8829 3.8).

mod agreement;
mod video;

use std::sync::Arc;

use rand::RngExt;

use self::agreement::Agreement;
pub use self::agreement::RtpAddress;
use super::checks::{self, Setup};
use super::local::{Line, Local, LocalMedia, LocalSecurity, Terms};
use super::remote::{Remote, Security};
use super::{JsepError, SdpType, Side, State, Wish, formats};
use crate::config::{Codec, SrtpPolicy, Transcode};
use crate::media::{Format, IceCredentials, Payload, SdesKey, SdesSuite};
use crate::random::{self, Random};
use crate::sdp::{Direction, Sdp};

#[derive(Clone, Debug)]
enum Offer {
    /// With the codecs that would spare the call from transcoding.
    Local(Terms, Vec<Codec>),
    Remote(Remote),
}

#[derive(Clone, Debug)]
pub struct Session {
    local: Arc<Local>,
    state: State,
    current: Option<Box<Agreement>>,
    provisional: Option<Box<Agreement>>,
    offer: Option<Box<Offer>>,
    id: u64,
    version: u64,
    last_described: Option<Terms>,
    /// Without one, plain RTP has no video.
    pub video_port: Option<u16>,
}

impl Session {
    pub fn new(local: Local, random: &mut Random) -> Self {
        // Small enough for the phones that read it as a signed 32-bit number.
        let id = random.random_range(1..1 << 31);
        Self {
            local: Arc::new(local),
            state: State::Stable,
            current: None,
            provisional: None,
            offer: None,
            id,
            version: 0,
            last_described: None,
            video_port: None,
        }
    }

    pub fn state(&self) -> State {
        self.state
    }

    /// The terms that media follows now.
    pub fn agreement(&self) -> Option<&Agreement> {
        self.provisional.as_deref().or(self.current.as_deref())
    }

    fn remote_offer(&self) -> Option<&Remote> {
        match self.offer.as_deref() {
            Some(Offer::Remote(remote)) => Some(remote),
            _ => None,
        }
    }

    /// What the peer's pending offer says.
    pub fn offered(&self) -> Option<Wish> {
        self.remote_offer().map(Remote::wish)
    }

    pub fn ssrc(&self) -> u32 {
        self.local.ssrc
    }

    /// The codecs that could be sent to the peer without another offer.
    pub fn usable_codecs(&self) -> Vec<Codec> {
        match (self.agreement(), self.remote_offer()) {
            (Some(agreement), _) if self.provisional.is_none() => vec![agreement.codec],
            (_, Some(offer)) => offer.codecs().collect(),
            _ => self.local.codecs.clone(),
        }
    }

    /// Later offers and answers have no other codec.
    pub fn keep_to(&mut self, codec: Codec) {
        Arc::make_mut(&mut self.local).codecs = vec![codec];
    }

    /// Carries on the `o=` version of a session that this one replaces.
    pub fn succeed(&mut self, previous: &Self) {
        (self.version, self.last_described) = (previous.version, previous.last_described.clone());
    }

    /// Makes and applies an offer with all our codecs, the `shared` ones first.
    pub fn offer(&mut self, wish: &Wish, shared: &[Codec], random: &mut Random) -> Result<Sdp, JsepError> {
        self.state = self.state.after(Side::Local, SdpType::Offer)?;
        let shared = match &self.current {
            Some(current) => vec![current.codec],
            None if self.local.transcode == Transcode::Avoid => shared.to_vec(),
            None => Vec::new(),
        };
        let mut codecs = self.local.codecs.clone();
        codecs.sort_by_key(|codec| !shared.contains(codec));
        let direction = wish.audio;
        let mut terms = match &self.current {
            None => first_offer(&self.local, direction, formats::for_offer(&codecs, &[], &[]), random),
            Some(current) => {
                let mut terms = current.local.clone();
                let established = [&terms.formats[..], &current.remote.formats].concat();
                let taken: Vec<u8> = terms
                    .video
                    .iter()
                    .flat_map(|video| video.numbers())
                    .chain(current.remote.numbers.iter().copied())
                    .collect();
                (terms.direction, terms.formats) =
                    (direction, formats::for_offer(&codecs, &established, &taken));
                if let LocalSecurity::Dtls { setup, .. } = &mut terms.security {
                    *setup = Setup::Either;
                }
                terms
            }
        };
        self.offer_video(&mut terms, wish.video.as_ref(), random);
        let sdp = self.describe(&terms);
        self.offer = Some(Box::new(Offer::Local(terms, shared)));
        Ok(sdp)
    }

    /// Makes and applies a pranswer or an answer, with `wanted` as its codec if that can be.
    pub fn answer(
        &mut self,
        kind: SdpType,
        wish: &Wish,
        wanted: Option<Codec>,
        random: &mut Random,
    ) -> Result<Sdp, JsepError> {
        let state = self.state.after(Side::Local, kind)?;
        let remote = self.remote_offer().cloned().ok_or(JsepError::WrongState { state: self.state, kind })?;
        let wanted = wanted.filter(|_| self.local.transcode == Transcode::Avoid);
        let mut preferences = wanted
            .into_iter()
            .chain(self.agreement().map(|a| a.codec))
            .chain(self.local.codecs.iter().copied());
        let chosen = preferences
            .find_map(|codec| Some((codec, formats::find(&remote.formats, Payload::Audio(codec))?)));
        let (codec, audio) = chosen.ok_or(JsepError::Unacceptable("there is no audio codec in common"))?;
        let is_plain_8k = codec != Codec::Opus && remote.dtls().is_none();
        let noise = formats::find(&remote.formats, Payload::ComfortNoise).filter(|_| is_plain_8k);
        let security = self.answering_security(&remote, random);
        let is_dtls_client = matches!(security, LocalSecurity::Dtls { setup: Setup::Active, .. });
        let mut local = Terms {
            lines: remote.lines.clone(),
            audio: remote.audio,
            is_bundled: remote.is_bundled,
            direction: wish.audio & remote.direction.reversed(),
            formats: [Some(audio), formats::events_for(&remote.formats, codec), noise]
                .into_iter()
                .flatten()
                .collect(),
            muxes_rtcp: remote.rtcp_port.is_none() || remote.dtls().is_some(),
            security,
            video: None,
        };
        local.video = self.answer_video(&local, &remote, wish.video.as_ref(), random);
        let sdp = self.describe(&local);
        self.agree(state, Agreement { local, remote, codec, is_dtls_client });
        Ok(sdp)
    }

    fn answering_security(&self, remote: &Remote, random: &mut Random) -> LocalSecurity {
        let standing = self.agreement();
        match (&remote.security, &self.local.media) {
            (Security::Sdes(theirs), _) => {
                // Our key stays, and with it the stream's rollover count.
                let kept = standing
                    .and_then(Agreement::sdes_keys)
                    .map(|keys| keys.local)
                    .filter(|key| key.suite == theirs.suite);
                let mut key = kept.unwrap_or_else(|| SdesKey::generate(theirs.tag, theirs.suite, random));
                key.tag = theirs.tag;
                LocalSecurity::Sdes(vec![key])
            }
            (Security::Dtls(theirs), LocalMedia::WebRtc { first_ice, .. }) => {
                let previous = standing.and_then(|agreement| Some((agreement, agreement.remote.dtls()?)));
                let continued = previous
                    .filter(|(_, previous)| theirs.continues(previous))
                    .map(|(agreement, _)| agreement);
                let ice = match previous.map(|(agreement, dtls)| (&agreement.local.security, dtls)) {
                    Some((LocalSecurity::Dtls { ice, .. }, previous)) if previous.ice == theirs.ice => {
                        ice.clone()
                    }
                    Some(_) => IceCredentials::generate(random),
                    None => first_ice.clone(),
                };
                // As the server we need not wait for the peer to finish ICE before it can hear us.
                let is_client =
                    continued.map_or(theirs.setup == Setup::Passive, |agreement| agreement.is_dtls_client);
                let tls_id = match continued.map(|agreement| &agreement.local.security) {
                    Some(LocalSecurity::Dtls { tls_id, .. }) => tls_id.clone(),
                    _ => theirs.tls_id.as_ref().map(|_| random::token(random, 24)),
                };
                let setup = if is_client { Setup::Active } else { Setup::Passive };
                LocalSecurity::Dtls { ice, setup, tls_id, ice_options: remote.ice_options.clone() }
            }
            _ => LocalSecurity::Plain,
        }
    }

    /// Applies the peer's offer, pranswer or answer, or refuses it and stays as it was.
    pub fn set_remote(&mut self, kind: SdpType, sdp: &Sdp) -> Result<(), JsepError> {
        let state = self.state.after(Side::Remote, kind)?;
        let offered = match self.offer.as_deref() {
            Some(Offer::Local(terms, shared)) => Some((terms, shared)),
            _ => None,
        };
        let standing =
            offered.map(|(terms, _)| terms).or(self.current.as_ref().map(|current| &current.local));
        let remote = Remote::read(sdp, &self.local, standing.map(|terms| terms.audio))?;
        if let Some(current) = &self.current
            && let (Some(previous), Some(next)) = (current.remote.dtls(), remote.dtls())
        {
            checks::check_continuation(previous, next, kind == SdpType::Offer, current.is_dtls_client)?;
            let audio = &current.local.lines[current.local.audio];
            let keeps_lines = remote.lines.len() >= current.local.lines.len()
                && remote.lines[current.local.audio].mid == audio.mid;
            if kind == SdpType::Offer && !keeps_lines {
                return Err(JsepError::Mismatch("removes or reorders m= lines"));
            }
        }
        match offered {
            Some((terms, shared)) => {
                let agreement = self.accept_answer(terms, shared, remote)?;
                self.agree(state, agreement);
            }
            None => (self.state, self.offer) = (state, Some(Box::new(Offer::Remote(remote)))),
        }
        Ok(())
    }

    fn accept_answer(
        &self,
        offer: &Terms,
        shared: &[Codec],
        mut remote: Remote,
    ) -> Result<Agreement, JsepError> {
        let allowed = remote.direction & offer.direction.reversed();
        match (&remote.security, &offer.security) {
            (Security::Dtls(dtls), _) => {
                checks::check_answer_lines(&offer.lines, &remote.lines)?;
                if dtls.setup == Setup::Either {
                    return Err(JsepError::Mismatch(
                        "is an answer, so its a=setup must be active or passive",
                    ));
                }
                if remote.direction != allowed || remote.audio != offer.audio {
                    return Err(JsepError::Mismatch("accepts a direction or a line that was not offered"));
                }
            }
            (Security::Sdes(theirs), LocalSecurity::Sdes(ours))
                if ours.iter().any(|key| key.suite == theirs.suite) => {}
            (Security::Sdes(_), LocalSecurity::Plain)
                if !remote.lines[remote.audio].profile.contains("SAVP") =>
            {
                remote.security = Security::Plain;
            }
            (Security::Plain, _) if !offer.lines[offer.audio].profile.contains("SAVP") => {}
            _ => return Err(JsepError::Unacceptable("the answer's SRTP does not match the offer's")),
        }
        remote.direction = allowed;
        let answered: Vec<Codec> = remote.codecs().collect();
        let ours = formats::codecs(&offer.formats).find(|codec| answered.contains(codec));
        let codec = match self.local.transcode {
            Transcode::Avoid => {
                answered.iter().find(|codec| shared.contains(codec)).or(answered.first()).copied()
            }
            Transcode::Allow => ours,
        };
        let codec = codec.ok_or(JsepError::Unacceptable("there is no audio codec in common"))?;
        let mut local = offer.clone();
        video::settle_video(&mut local, &mut remote);
        local.muxes_rtcp &= remote.rtcp_port.is_none() || remote.dtls().is_some();
        match (&mut local.security, &remote.security) {
            (LocalSecurity::Sdes(ours), Security::Sdes(theirs)) => {
                ours.retain(|key| key.suite == theirs.suite)
            }
            (security, Security::Plain) => *security = LocalSecurity::Plain,
            _ => {}
        }
        let is_dtls_client = remote.dtls().is_some_and(|dtls| dtls.setup == Setup::Passive);
        Ok(Agreement { local, remote, codec, is_dtls_client })
    }

    /// Forgets the pending offer and any pranswer to it.
    pub fn rollback(&mut self) -> Result<(), JsepError> {
        self.state = self.state.after(Side::Local, SdpType::Rollback)?;
        (self.offer, self.provisional) = (None, None);
        Ok(())
    }

    fn agree(&mut self, state: State, agreement: Agreement) {
        self.state = state;
        if state == State::Stable {
            (self.current, self.provisional, self.offer) = (Some(Box::new(agreement)), None, None);
        } else {
            self.provisional = Some(Box::new(agreement));
        }
    }

    /// The `o=` version rises exactly when the description changes (RFC 3264 8).
    fn describe(&mut self, terms: &Terms) -> Sdp {
        if self.last_described.as_ref() != Some(terms) {
            (self.version, self.last_described) = (self.version + 1, Some(terms.clone()));
        }
        terms.describe(&self.local, self.id, self.version)
    }
}

fn first_offer(local: &Local, direction: Direction, formats: Vec<Format>, random: &mut Random) -> Terms {
    let (profile, security) = match &local.media {
        LocalMedia::WebRtc { first_ice, .. } => {
            let (ice, tls_id) = (first_ice.clone(), Some(random::token(random, 24)));
            (
                "UDP/TLS/RTP/SAVPF",
                LocalSecurity::Dtls {
                    ice,
                    setup: Setup::Either,
                    tls_id,
                    ice_options: vec!["trickle", "ice2"],
                },
            )
        }
        LocalMedia::Rtp { srtp: SrtpPolicy::Off | SrtpPolicy::Accept, .. } => {
            ("RTP/AVP", LocalSecurity::Plain)
        }
        LocalMedia::Rtp { srtp, .. } => {
            let suites = [(1, SdesSuite::AesCm128Sha1_80), (2, SdesSuite::AesCm128Sha1_32)];
            let keys = suites.map(|(tag, suite)| SdesKey::generate(tag, suite, random)).into();
            // Keys under the plain profile leave the choice to the peer (RFC 8643).
            (if *srtp == SrtpPolicy::Required { "RTP/SAVP" } else { "RTP/AVP" }, LocalSecurity::Sdes(keys))
        }
    };
    let is_webrtc = matches!(security, LocalSecurity::Dtls { .. });
    let line = Line {
        kind: "audio".into(),
        profile: profile.into(),
        first_format: "0".into(),
        mid: is_webrtc.then(|| "0".into()),
    };
    Terms {
        lines: vec![line],
        audio: 0,
        is_bundled: is_webrtc,
        direction,
        formats,
        muxes_rtcp: is_webrtc,
        security,
        video: None,
    }
}
