//! Requests and responses, and how they are written.

use std::net::SocketAddr;

use rsip::{Method, StatusCode};

use super::text::{one_line, split_unquoted};
use super::{Headers, body};

#[derive(Clone, Debug, PartialEq)]
pub enum Message {
    Request(Request),
    Response(Response),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Request {
    pub method: Method,
    pub uri: String,
    pub headers: Headers,
    pub body: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Response {
    pub status: u16,
    pub reason: String,
    pub headers: Headers,
    pub body: Vec<u8>,
}

pub fn reason_phrase(status: u16) -> String {
    let name = match (status, StatusCode::from(status)) {
        // Where rsip's name is wrong, or is not the phrase in camel case.
        (200, _) => return "OK".into(),
        (202, _) => return "Accepted".into(),
        (416, _) => return "Unsupported URI Scheme".into(),
        (481, _) => return "Call/Transaction Does Not Exist".into(),
        (_, StatusCode::Other(..)) => return "Call Failed".into(),
        (_, known) => format!("{known:?}"),
    };
    name.chars().flat_map(|c| c.is_uppercase().then_some(' ').into_iter().chain([c])).skip(1).collect()
}

macro_rules! body_methods {
    () => {
        /// The session description, alone or as a part of a multipart body.
        pub fn sdp(&self) -> Option<String> {
            body::find_sdp(&self.headers, &self.body)
        }

        pub fn with_body(mut self, content_type: &'static str, body: impl Into<Vec<u8>>) -> Self {
            self.headers.set("Content-Type", content_type);
            self.body = body.into();
            self
        }

        pub fn with_sdp(self, sdp: Option<&str>) -> Self {
            match sdp {
                Some(sdp) => self.with_body("application/sdp", sdp),
                None => self,
            }
        }

        pub fn with(mut self, name: &'static str, value: impl Into<String>) -> Self {
            self.headers.add(name, value);
            self
        }
    };
}

impl Request {
    body_methods!();

    pub fn new(method: Method, uri: impl Into<String>, headers: Headers) -> Self {
        Self { method, uri: uri.into(), headers, body: Vec::new() }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        write(format!("{} {} SIP/2.0", self.method, self.uri), &self.headers, &self.body)
    }

    /// Whether the body holds nothing that the gateway reads, though it is not empty.
    pub fn has_foreign_body(&self) -> bool {
        !self.body.trim_ascii().is_empty() && self.sdp().is_none() && !body::is_multipart(&self.headers)
    }
}

impl Response {
    body_methods!();

    /// A response with the headers that RFC 3261 8.2.6.2 copies from the request.
    pub fn to(request: &Headers, status: u16) -> Self {
        let mut headers = Headers::roomy();
        for name in ["Via", "From", "To", "Call-ID", "CSeq"] {
            headers.copy_from(request, name);
        }
        Self { status, reason: reason_phrase(status), headers, body: Vec::new() }
    }

    pub fn with_reason(self, reason: impl Into<String>) -> Self {
        Self { reason: reason.into(), ..self }
    }

    /// Adds a To tag if there is none.
    pub fn with_tag(mut self, tag: &str) -> Self {
        if self.headers.tag("To").is_empty()
            && let Some(to) = self.headers.first_mut("To")
        {
            to.push_str(";tag=");
            to.push_str(tag);
        }
        self
    }

    pub fn is_success(&self) -> bool {
        (200..300).contains(&self.status)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        write(format!("SIP/2.0 {} {}", self.status, self.reason), &self.headers, &self.body)
    }
}

impl Headers {
    /// Notes in the top Via where a request really came from (RFC 3261 18.2.1, RFC 3581).
    pub fn stamp_source(&mut self, source: SocketAddr) {
        let Some(via) = self.top_via() else { return };
        let wants_port = via.parameter("rport").is_some();
        if !wants_port && via.host.ip() == Some(source.ip()) {
            return;
        }
        let Some(value) = self.first_mut("Via") else { return };
        let top = split_unquoted(value, ',').next().unwrap_or_default();
        let is_ours = |piece: &&str| {
            ["rport", "received", ""]
                .iter()
                .any(|name| piece.split('=').next().is_some_and(|key| key.trim().eq_ignore_ascii_case(name)))
        };
        let mut stamped =
            split_unquoted(top, ';').filter(|piece| !is_ours(piece)).collect::<Vec<_>>().join(";");
        stamped += &format!(";received={}", source.ip());
        if wants_port {
            stamped += &format!(";rport={}", source.port());
        }
        let start = value.len() - value.trim_start().len();
        value.replace_range(..start + top.len(), &stamped);
    }
}

fn write(start_line: String, headers: &Headers, body: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(1000 + body.len());
    out.extend_from_slice(one_line(start_line).as_bytes());
    out.extend_from_slice(b"\r\n");
    headers.write(&mut out);
    out.extend_from_slice(format!("Content-Length: {}\r\n\r\n", body.len()).as_bytes());
    out.extend_from_slice(body);
    out
}
