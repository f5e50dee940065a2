//! Every way that a call, a branch or an offer can end. A cause gives the SIP status, the log line,
//! the metric label and the call record.

use std::fmt;

use crate::sip::wire::reason_phrase;
use crate::sip::{Request, Response};

const MAX_REASON_CHARS: usize = 120;

#[derive(Clone, Debug, PartialEq)]
pub enum Cause {
    /// A party hung up an answered call.
    Hangup,
    Cancelled,
    /// The other end's own status and words.
    Refused {
        status: u16,
        reason: String,
    },
    /// To these URIs, which the node that called has to follow.
    Redirected(Vec<String>),
    AnsweredElsewhere,
    Transferred,
    /// By `ringbridge hangup`.
    Operator,
    NoAnswer,
    NoResponse,
    Unreachable,
    NotFound,
    NotLoggedIn,
    Forbidden,
    Loop,
    TooManyHops,
    /// With what is wrong with the description.
    BadMedia(String),
    Glare,
    /// With the limit that was met.
    Overloaded(&'static str),
    ShuttingDown,
    NoAck,
    SessionExpired,
    SocketClosed,
    NodeLost,
    MediaTimeout,
    WrongFingerprint,
    Fault,
}

impl Cause {
    pub fn refused(status: u16, reason: &str) -> Self {
        let reason: String = reason.trim().chars().take(MAX_REASON_CHARS).collect();
        Self::Refused { status, reason: if reason.is_empty() { reason_phrase(status) } else { reason } }
    }

    fn describe(&self) -> (u16, &'static str, &str) {
        match self {
            Self::Hangup => (200, "hangup", "Call Ended"),
            Self::Cancelled => (487, "cancelled", "Request Terminated"),
            // The challenge was for the gateway, and the caller could not meet it.
            Self::Refused { status: 401 | 407, .. } => (403, "refused", "Credentials Refused Downstream"),
            Self::Refused { status: status @ (486 | 600), reason } => (*status, "busy", reason),
            Self::Refused { status, reason } => (*status, "refused", reason),
            Self::Redirected(_) => (302, "redirected", "Moved Temporarily"),
            Self::AnsweredElsewhere => (200, "answered_elsewhere", "Call completed elsewhere"),
            Self::Transferred => (200, "transferred", "Call Transferred"),
            Self::Operator => (200, "operator", "Ended By The Operator"),
            Self::NoAnswer => (408, "no_answer", "No Answer"),
            Self::NoResponse => (408, "no_response", "No Response"),
            Self::Unreachable => (503, "unreachable", "Destination Unreachable"),
            Self::NotFound => (404, "not_found", "Not Found"),
            Self::NotLoggedIn => (480, "not_logged_in", "Not Logged In"),
            Self::Forbidden => (403, "forbidden", "Destination Not Allowed"),
            Self::Loop => (482, "loop", "Loop Detected"),
            Self::TooManyHops => (483, "loop", "Too Many Hops"),
            Self::BadMedia(fault) => (488, "bad_media", fault),
            Self::Glare => (491, "glare", "Request Pending"),
            Self::Overloaded(limit) => (503, "overloaded", limit),
            Self::ShuttingDown => (503, "shutdown", "Shutting Down"),
            Self::NoAck => (408, "no_ack", "No ACK"),
            Self::SessionExpired => (408, "session_expired", "Session Expired"),
            Self::SocketClosed => (480, "socket_closed", "Connection Closed"),
            Self::NodeLost => (503, "node_lost", "Gateway Node Lost"),
            Self::MediaTimeout => (408, "media_timeout", "Media Timeout"),
            Self::WrongFingerprint => {
                (488, "wrong_fingerprint", "DTLS Certificate Does Not Match Its Fingerprint")
            }
            Self::Fault => (500, "fault", "Server Internal Error"),
        }
    }

    /// 200 for the ends that are nobody's failure.
    pub fn status(&self) -> u16 {
        self.describe().0
    }

    pub fn label(&self) -> &'static str {
        self.describe().1
    }

    pub fn reason(&self) -> &str {
        self.describe().2
    }

    /// The status with which to refuse an offer.
    pub fn failure_status(&self) -> u16 {
        match self.status() {
            ..300 => 487,
            // These ask the receiver to do something that only the leg they came on could.
            300..400 | 405 | 415 | 420..=423 | 481 => 500,
            status => status,
        }
    }

    /// The response to a request that gets no further.
    pub fn refusal(&self, request: &Request) -> Response {
        let response = Response::to(&request.headers, self.failure_status()).with_reason(self.reason());
        if response.status == 503 { response.with("Retry-After", "5") } else { response }
    }

    /// Lower is better to tell the caller (RFC 3261 16.7): 6xx, then the lowest class, and within
    /// a class what a person said before what merely happened.
    pub fn rank(&self) -> (u16, u8) {
        let status = self.status();
        let detail = match self {
            Self::Refused { status: 484 | 486, .. } => 0,
            Self::Refused { .. } => 1,
            Self::NoAnswer => 2,
            _ => 3,
        };
        (status / 100 % 6, detail)
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({} {:?})", self.label(), self.status(), self.reason())
    }
}

impl From<crate::jsep::JsepError> for Cause {
    fn from(error: crate::jsep::JsepError) -> Self {
        Self::BadMedia(format!("Not Acceptable Here: {error}"))
    }
}
