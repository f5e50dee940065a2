//! What the user agent tells its owner.

use crate::sip::{Headers, Response, Uri};

/// The owner's own name for an INVITE or a lone request. It comes back with every event.
pub type Owner = u64;

/// One dialog, early or confirmed. A forked INVITE has several.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SessionId(pub u64);

#[derive(Debug)]
pub enum Event {
    Session(Owner, SessionId, SessionEvent),
    /// Our INVITE has reached somebody.
    Trying(Owner),
    /// Our INVITE is over, with all its early dialogs, and nobody accepted it.
    Failed(Owner, Final),
    /// The outcome of [`Agent::send_request`](super::Agent::send_request).
    Reply(Owner, Final),
}

#[derive(Debug)]
pub struct Final {
    pub response: Response,
    /// Nothing came from the peer, and the status is our own.
    pub is_local: bool,
}

#[derive(Debug)]
pub enum SessionEvent {
    /// A provisional response to our INVITE.
    Progress {
        status: u16,
        sdp: Option<String>,
        early_media: Option<String>,
    },
    /// A 2xx to our INVITE, already acknowledged.
    Accepted {
        sdp: Option<String>,
        headers: Headers,
    },
    /// One early dialog of our INVITE is over. Others may go on.
    EarlyEnded,
    /// The peer gave up its INVITE.
    Cancelled,
    /// Cancelled because another fork has answered (RFC 3326).
    AnsweredElsewhere,
    /// The peer has acknowledged our 2xx, so that we may offer.
    Acknowledged,
    /// With no description, the peer asks for an offer of ours.
    Offer(Option<String>),
    /// With no description, the peer has failed to answer where it had to.
    Answer(Option<String>),
    OfferRefused {
        status: u16,
        reason: String,
    },
    OfferWithdrawn,
    /// The session timer needs an offer, as the peer takes no UPDATE.
    RefreshDue,
    Key {
        symbol: char,
        duration_ms: Option<u32>,
    },
    /// The peer's decoder needs a key frame (RFC 5168).
    KeyFrameRequest,
    /// A REFER, already accepted. Its outcome is owed by NOTIFY.
    Refer(Uri),
    Ended(Ending),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    Bye,
    /// Our 2xx or reliable 18x was never acknowledged.
    NoAck,
    Expired,
    /// The peer no longer knows the dialog, or does not respond.
    Gone,
}
