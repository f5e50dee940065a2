//! The words that pass between a call and its legs, whatever protocol a leg speaks.

use super::LegId;
use crate::call::cause::Cause;
use crate::media::Key;
use crate::sip::{Headers, Uri};

/// What a call tells a leg's peer.
pub enum Word<'a> {
    /// To change an established call.
    Offer(&'a str),
    Ringing,
    ProvisionalAnswer {
        sdp: &'a str,
        is_warmup: bool,
    },
    /// Takes the call.
    Accept {
        sdp: &'a str,
        headers: Headers,
    },
    /// Gives the description that a change asked for.
    Answer(&'a str),
    /// Refuses a change.
    Rollback(&'a Cause),
    Hangup(&'a Cause),
    Key(Key),
    KeyFrame,
    TransferStatus(u16, &'a str),
}

/// What a leg tells its call. Any description that came with it has been applied.
pub enum Signal {
    /// Something changed that the call will see when it next looks at its legs.
    Changed,
    /// Somebody has our offer.
    Trying,
    /// Ringing, or a provisional answer, or both.
    Progress {
        fork: u64,
        is_ringing: bool,
        has_new_media: bool,
    },
    ForkEnded(u64),
    Accept {
        fork: u64,
        headers: Headers,
    },
    Redirect(Vec<Uri>),
    /// The peer wants an offer from us.
    OfferRequest,
    /// Our offer to change the call is taken.
    Answer,
    /// Our offer to change the call is refused.
    Rollback(Cause),
    /// The leg is over, answered or not.
    Hangup(Cause),
    Keys(Vec<Key>),
    Transfer(TransferTo),
}

pub enum TransferTo {
    Typed(String),
    Uri(Uri),
    /// The other party of the call that this leg is in.
    Replacing(LegId),
}
