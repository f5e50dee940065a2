//! The JSON messages of the `/jsep` socket. `docs/jsep-socket.md` describes them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::JsepError;
use crate::config::Secret;

pub const SUBPROTOCOL: &str = "ringbridge.v1";
pub const MAX_MESSAGE_BYTES: usize = 128 * 1024;
const MAX_CALL_ID_BYTES: usize = 128;

pub type Headers = BTreeMap<String, String>;

/// A browser's message, and the fields that any message can have.
pub struct Envelope {
    /// Present in all but `hello` and `ping`.
    pub call: Option<String>,
    pub seq: Option<u64>,
    pub ack: Option<u64>,
    pub message: Result<FromBrowser, Refusal>,
}

#[derive(Debug, Deserialize)]
pub struct Hello {
    pub user: Option<String>,
    pub password: Option<Secret>,
    pub token: Option<Secret>,
    pub session: Option<Secret>,
    pub reload: Option<bool>,
}

#[derive(Debug, Deserialize)]
#[serde(tag = "type", rename_all = "lowercase")]
pub enum FromBrowser {
    Hello(Hello),
    Ping,
    Offer {
        sdp: String,
        to: Option<String>,
        warmup: Option<bool>,
        anonymous: Option<bool>,
        headers: Option<Headers>,
    },
    Ringing,
    Pranswer {
        sdp: String,
        warmup: Option<bool>,
    },
    Answer {
        sdp: String,
        headers: Option<Headers>,
    },
    Rollback {
        status: Option<u16>,
        reason: Option<String>,
    },
    Hangup {
        status: Option<u16>,
        reason: Option<String>,
    },
    /// ICE-lite has no use for the candidate itself.
    Candidate,
    Dtmf {
        digits: String,
        duration: Option<u32>,
    },
    Transfer {
        to: Option<String>,
        replaces: Option<String>,
    },
}

#[derive(Debug, Serialize)]
#[serde(tag = "type", rename_all = "lowercase")]
pub enum FromGateway<'a> {
    Welcome {
        session: &'a str,
        user: &'a str,
        #[serde(rename = "iceServers")]
        ice_servers: Vec<IceServer>,
        #[serde(skip_serializing_if = "Option::is_none")]
        node: Option<&'a str>,
        resumed: bool,
        calls: Vec<KeptCall<'a>>,
    },
    Pong {
        #[serde(rename = "iceServers", skip_serializing_if = "Option::is_none")]
        ice_servers: Option<Vec<IceServer>>,
    },
    Offer {
        call: &'a str,
        sdp: &'a str,
        #[serde(flatten)]
        caller: Option<Caller<'a>>,
    },
    Ringing {
        call: &'a str,
    },
    Pranswer {
        call: &'a str,
        sdp: &'a str,
        #[serde(skip_serializing_if = "std::ops::Not::not")]
        warmup: bool,
    },
    Answer {
        call: &'a str,
        sdp: &'a str,
        #[serde(skip_serializing_if = "Headers::is_empty")]
        headers: Headers,
    },
    Rollback {
        call: &'a str,
        status: u16,
        reason: &'a str,
        cause: &'a str,
    },
    Hangup {
        call: &'a str,
        status: u16,
        reason: &'a str,
        cause: &'a str,
    },
    Dtmf {
        call: &'a str,
        digits: char,
        duration: u32,
    },
    /// How a transfer that the browser asked for is going.
    Transfer {
        call: &'a str,
        status: u16,
        reason: &'a str,
    },
    Error {
        code: ErrorCode,
        message: &'a str,
        #[serde(skip_serializing_if = "Option::is_none")]
        call: Option<&'a str>,
    },
}

#[derive(Debug, Serialize)]
pub struct IceServer {
    pub urls: Vec<String>,
    pub username: String,
    pub credential: String,
}

/// A call of a session that is resumed.
#[derive(Debug, Serialize)]
pub struct KeptCall<'a> {
    pub call: &'a str,
    pub peer: &'a str,
    pub direction: &'a str,
    pub state: &'a str,
    pub held: bool,
    pub video: bool,
}

#[derive(Debug, Serialize)]
pub struct Caller<'a> {
    pub from: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<&'a str>,
    pub to: &'a str,
    #[serde(skip_serializing_if = "Headers::is_empty")]
    pub headers: Headers,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum ErrorCode {
    BadMessage,
    BadSdp,
    WrongState,
    UnknownCall,
    Unauthorized,
    Limit,
    Draining,
}

/// Why a browser's message was refused.
#[derive(Debug, PartialEq)]
pub struct Refusal {
    pub code: ErrorCode,
    pub message: String,
}

impl Refusal {
    pub fn new(code: ErrorCode, message: impl Into<String>) -> Self {
        Self { code, message: message.into() }
    }
}

impl From<JsepError> for Refusal {
    fn from(error: JsepError) -> Self {
        let code = if matches!(error, JsepError::WrongState { .. }) {
            ErrorCode::WrongState
        } else {
            ErrorCode::BadSdp
        };
        Self::new(code, error.to_string())
    }
}

impl Envelope {
    pub fn parse(text: &str) -> Self {
        let bad = |message: String| Err(Refusal::new(ErrorCode::BadMessage, message));
        let value = match serde_json::from_str::<serde_json::Value>(text) {
            Ok(value) => value,
            Err(error) => {
                return Self {
                    call: None,
                    seq: None,
                    ack: None,
                    message: bad(format!("the message is not JSON: {error}")),
                };
            }
        };
        let call = value["call"]
            .as_str()
            .filter(|call| (1..=MAX_CALL_ID_BYTES).contains(&call.len()))
            .map(str::to_owned);
        let (seq, ack) = (value["seq"].as_u64(), value["ack"].as_u64());
        let message = match value["type"].is_string().then(|| FromBrowser::deserialize(value)) {
            None => bad("a message is a JSON object with a string `type`".into()),
            Some(Ok(message))
                if call.is_some() || matches!(message, FromBrowser::Hello(_) | FromBrowser::Ping) =>
            {
                Ok(message)
            }
            Some(Ok(_)) => bad(format!("`call` must be a string of 1 to {MAX_CALL_ID_BYTES} bytes")),
            Some(Err(error)) => bad(format!("{:.300}", error.to_string())),
        };
        Self { call, seq, ack, message }
    }
}

impl FromGateway<'_> {
    pub fn to_json(&self, seq: Option<u64>, ack: Option<u64>) -> String {
        #[derive(Serialize)]
        struct Numbered<'a> {
            #[serde(flatten)]
            message: &'a FromGateway<'a>,
            #[serde(skip_serializing_if = "Option::is_none")]
            seq: Option<u64>,
            #[serde(skip_serializing_if = "Option::is_none")]
            ack: Option<u64>,
        }
        serde_json::to_string(&Numbered { message: self, seq, ack }).expect("every key is a string")
    }
}
