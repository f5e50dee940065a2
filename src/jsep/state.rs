//! The signalling states of RFC 8829 3.2.

use std::fmt;

use super::JsepError;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Stable,
    HaveLocalOffer,
    HaveRemoteOffer,
    HaveLocalPranswer,
    HaveRemotePranswer,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SdpType {
    Offer,
    Pranswer,
    Answer,
    Rollback,
}

/// Whose description it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Local,
    Remote,
}

impl State {
    pub fn after(self, side: Side, kind: SdpType) -> Result<Self, JsepError> {
        use SdpType::*;
        use State::*;
        match (self, side, kind) {
            (Stable | HaveLocalOffer, Side::Local, Offer) => Ok(HaveLocalOffer),
            (Stable | HaveRemoteOffer, Side::Remote, Offer) => Ok(HaveRemoteOffer),
            (HaveRemoteOffer | HaveLocalPranswer, Side::Local, Pranswer) => Ok(HaveLocalPranswer),
            (HaveLocalOffer | HaveRemotePranswer, Side::Remote, Pranswer) => Ok(HaveRemotePranswer),
            (HaveRemoteOffer | HaveLocalPranswer, Side::Local, Answer) => Ok(Stable),
            (HaveLocalOffer | HaveRemotePranswer, Side::Remote, Answer) => Ok(Stable),
            // RFC 8829 5.7: from any state but stable, by either side.
            (state, _, Rollback) if state != Stable => Ok(Stable),
            _ => Err(JsepError::WrongState { state: self, kind }),
        }
    }

    /// Who made the offer that is pending.
    pub fn offerer(self) -> Option<Side> {
        match self {
            Self::Stable => None,
            Self::HaveLocalOffer | Self::HaveRemotePranswer => Some(Side::Local),
            Self::HaveRemoteOffer | Self::HaveLocalPranswer => Some(Side::Remote),
        }
    }
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Stable => "stable",
            Self::HaveLocalOffer => "have-local-offer",
            Self::HaveRemoteOffer => "have-remote-offer",
            Self::HaveLocalPranswer => "have-local-pranswer",
            Self::HaveRemotePranswer => "have-remote-pranswer",
        })
    }
}

impl fmt::Display for SdpType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Offer => "offer",
            Self::Pranswer => "pranswer",
            Self::Answer => "answer",
            Self::Rollback => "rollback",
        })
    }
}
