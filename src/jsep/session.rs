//! The negotiation with one peer. A fork is a clone made while the offer is pending (RFC 8829 3.8).

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;

use super::checks::{self, Setup};
use super::local::{Line, Local, LocalMedia, LocalSecurity, Terms};
use super::remote::{Remote, Security};
use super::{JsepError, SdpType, Side, State, formats};
use crate::config::{Codec, SrtpPolicy, Transcode};
use crate::media::{Format, IceCredentials, Payload, PeerTransport, SdesKey, SdesKeys, SdesSuite, Sending};
use crate::random::{self, Random};
use crate::sdp::{Direction, Sdp};

const AVP_REPORT_INTERVAL: Duration = Duration::from_secs(5);
/// AVPF has no minimum interval (RFC 4585 3.4); this keeps RTCP within its 5% of a voice call.
const AVPF_REPORT_INTERVAL: Duration = Duration::from_millis(1500);

/// An offer and its answer, provisional or final.
#[derive(Clone, Debug, PartialEq)]
pub struct Agreement {
    local: Terms,
    remote: Remote,
    /// What the gateway sends.
    pub codec: Codec,
    is_dtls_client: bool,
}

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

    /// The direction in the peer's pending offer.
    pub fn offered_direction(&self) -> Option<Direction> {
        self.remote_offer().map(|remote| remote.direction)
    }

    /// The codecs that could be sent to the peer without another offer.
    pub fn usable_codecs(&self) -> Vec<Codec> {
        match (self.agreement(), self.remote_offer()) {
            (Some(agreement), _) if self.provisional.is_none() => vec![agreement.codec],
            (_, Some(offer)) => offer.codecs().collect(),
            _ => self.local.codecs.clone(),
        }
    }

    /// Carries on the `o=` version of a session that this one replaces.
    pub fn succeed(&mut self, previous: &Self) {
        (self.version, self.last_described) = (previous.version, previous.last_described.clone());
    }

    /// Makes and applies an offer with all our codecs, the `shared` ones first.
    pub fn offer(
        &mut self,
        direction: Direction,
        shared: &[Codec],
        random: &mut Random,
    ) -> Result<Sdp, JsepError> {
        self.state = self.state.after(Side::Local, SdpType::Offer)?;
        let shared = match &self.current {
            Some(current) => vec![current.codec],
            None if self.local.transcode == Transcode::Avoid => shared.to_vec(),
            None => Vec::new(),
        };
        let mut codecs = self.local.codecs.clone();
        codecs.sort_by_key(|codec| !shared.contains(codec));
        let terms = match &self.current {
            None => first_offer(&self.local, direction, formats::for_offer(&codecs, &[], &[]), random),
            Some(current) => {
                let mut terms = current.local.clone();
                let established = [&terms.formats[..], &current.remote.formats].concat();
                (terms.direction, terms.formats) =
                    (direction, formats::for_offer(&codecs, &established, &current.remote.numbers));
                if let LocalSecurity::Dtls { setup, .. } = &mut terms.security {
                    *setup = Setup::Either;
                }
                terms
            }
        };
        let sdp = self.describe(&terms);
        self.offer = Some(Box::new(Offer::Local(terms, shared)));
        Ok(sdp)
    }

    /// Makes and applies a pranswer or an answer, with `wanted` as its codec if that can be.
    pub fn answer(
        &mut self,
        kind: SdpType,
        direction: Direction,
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
        let local = Terms {
            lines: remote.lines.clone(),
            audio: remote.audio,
            is_bundled: remote.is_bundled,
            direction: direction & remote.direction.reversed(),
            formats: [Some(audio), formats::events_for(&remote.formats, codec), noise]
                .into_iter()
                .flatten()
                .collect(),
            muxes_rtcp: remote.rtcp_port.is_none() || remote.dtls().is_some(),
            security,
        };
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
    }
}

impl Agreement {
    /// As seen from the gateway.
    pub fn direction(&self) -> Direction {
        self.local.direction & self.remote.direction.reversed()
    }

    pub fn local_direction(&self) -> Direction {
        self.local.direction
    }

    pub fn remote_direction(&self) -> Direction {
        self.remote.direction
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

    /// Where the peer asks for RTP, and the port for RTCP unless that is muxed.
    pub fn rtp_address(&self) -> Option<(SocketAddr, Option<u16>)> {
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
