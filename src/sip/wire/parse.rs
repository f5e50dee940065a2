//! Reads messages from datagrams and streams.

use std::borrow::Cow;

use rsip::Method;

use super::text::{decode, is_token};
use super::{Headers, Message, Request, Response, Uri};

pub const MAX_MESSAGE_BYTES: usize = 65_535;
const MAX_HEADERS: usize = 256;

/// A message that cannot be processed.
#[derive(Debug, PartialEq)]
pub struct Malformed {
    pub status: u16,
    /// Fit for a reason phrase.
    pub cause: &'static str,
    /// What could be read, if it is a request that may be answered.
    pub request_headers: Option<Headers>,
}

type Fault = (u16, &'static str);

impl Message {
    /// Reads one message; anything after its body is ignored (RFC 3261 18.3).
    pub fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        let bytes = bytes.trim_ascii_start();
        // A datagram that ends with its last header is complete all the same.
        let (head, rest) = split_head(bytes).unwrap_or((bytes, &[]));
        let (start_line, fields) =
            head.split_at(head.iter().position(|byte| *byte == b'\n').unwrap_or(head.len()));
        let start_line = decode(start_line.trim_ascii()).0;
        let (headers, field_fault) = read_fields(fields);
        let size_fault = (bytes.len() > MAX_MESSAGE_BYTES).then_some((513, "Message Too Large"));
        let limit_fault = size_fault.or(field_fault.filter(|(status, _)| *status == 513));
        let body = limit_fault.or(field_fault).map_or_else(|| read_body(&headers, rest), Err);

        if start_line.get(..4).is_some_and(|prefix| prefix.eq_ignore_ascii_case("SIP/")) {
            let checked =
                body.and_then(|body| Ok((read_status_line(&start_line)?, check_identity(&headers)?, body)));
            return match checked {
                Ok(((status, reason), _, body)) => {
                    Ok(Self::Response(Response { status, reason, headers, body }))
                }
                Err((status, cause)) => Err(Malformed { status, cause, request_headers: None }),
            };
        }
        let checked = limit_fault
            .map_or_else(|| read_request_line(&start_line, &headers), Err)
            .and_then(|line| Ok((line, body?)));
        match checked {
            Ok(((method, uri), body)) => Ok(Self::Request(Request { method, uri, headers, body })),
            Err((status, cause)) => {
                let is_answerable =
                    headers.get("Via").is_some() && !start_line.to_ascii_uppercase().starts_with("ACK ");
                Err(Malformed { status, cause, request_headers: is_answerable.then_some(headers) })
            }
        }
    }
}

/// The lines before the first empty one, and what follows it.
pub(super) fn split_head(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let mut offset = 0;
    for line in bytes.split_inclusive(|byte| *byte == b'\n') {
        if line == b"\r\n" || line == b"\n" {
            return Some((&bytes[..offset], &bytes[offset + line.len()..]));
        }
        offset += line.len();
    }
    None
}

/// The fields that could be read, and the first fault among the others.
pub(super) fn read_fields(head: &[u8]) -> (Headers, Option<Fault>) {
    let mut headers = Headers::roomy();
    let mut fault = None;
    let mut lines = head
        .split(|byte| *byte == b'\n')
        .map(<[u8]>::trim_ascii_end)
        .filter(|line| !line.is_empty())
        .peekable();
    while let Some(line) = lines.next() {
        let mut field = Cow::Borrowed(line);
        while let Some(folded) = lines.next_if(|line| matches!(line[0], b' ' | b'\t')) {
            let field = field.to_mut();
            field.push(b' ');
            field.extend_from_slice(folded.trim_ascii_start());
        }
        if headers.len() == MAX_HEADERS {
            return (headers, Some((513, "More Than 256 Headers")));
        }
        let colon = field.iter().position(|byte| *byte == b':').unwrap_or(0);
        // A bare CR would end the line for whoever reads our echo of it.
        match std::str::from_utf8(field[..colon].trim_ascii())
            .ok()
            .filter(|name| is_token(name) && !field.contains(&b'\r'))
        {
            Some(name) => headers.add_received(name, &field[colon + 1..]),
            None => fault = fault.or(Some((400, "Malformed Header Line"))),
        }
    }
    (headers, fault)
}

fn content_length(headers: &Headers) -> Result<Option<usize>, Fault> {
    let mut values = headers.all("Content-Length");
    let Some(first) = values.next() else { return Ok(None) };
    if values.any(|other| other != first) {
        return Err((400, "Conflicting Content-Length Headers"));
    }
    first.parse().map(Some).map_err(|_| (400, "Bad Content-Length"))
}

fn read_body(headers: &Headers, rest: &[u8]) -> Result<Vec<u8>, Fault> {
    match content_length(headers)?.unwrap_or(rest.len()) {
        length if length > MAX_MESSAGE_BYTES => Err((513, "Message Too Large")),
        length => rest.get(..length).map(<[u8]>::to_vec).ok_or((400, "Content-Length Exceeds The Message")),
    }
}

fn read_status_line(line: &str) -> Result<(u16, String), Fault> {
    let rest = line
        .split_once(' ')
        .filter(|(version, _)| version.eq_ignore_ascii_case("SIP/2.0"))
        .ok_or((505, "Version Not Supported"))?
        .1
        .trim_start();
    let (status, reason) = rest.split_once(' ').unwrap_or((rest, ""));
    let status =
        status.parse().ok().filter(|status| (100..700).contains(status)).ok_or((400, "Bad Status Code"))?;
    Ok((status, reason.trim().to_owned()))
}

fn read_request_line(line: &str, headers: &Headers) -> Result<(Method, String), Fault> {
    let [method, uri, version] = line.split_whitespace().collect::<Vec<_>>()[..] else {
        return Err((400, "Malformed Request Line"));
    };
    match version.to_ascii_uppercase().as_str() {
        "SIP/2.0" => {}
        other if other.starts_with("SIP/") => return Err((505, "Version Not Supported")),
        _ => return Err((400, "Malformed Request Line")),
    }
    if !check_identity(headers)?.eq_ignore_ascii_case(method) {
        return Err((400, "CSeq Names Another Method"));
    }
    let uri = Uri::parse(uri).map(|_| uri.to_owned()).ok_or((400, "Malformed Request-URI"))?;
    headers.top_via().ok_or((400, "Malformed Via"))?;
    headers.address("From").ok_or((400, "Malformed From"))?;
    headers.address("To").ok_or((400, "Malformed To"))?;
    if headers.get("Max-Forwards").is_some_and(|hops| hops.parse::<u8>().is_err()) {
        return Err((400, "Bad Max-Forwards"));
    }
    Ok((method.parse().map_err(|_| (501, "Not Implemented"))?, uri))
}

/// Checks the headers that identify a transaction, and returns the method in CSeq.
fn check_identity(headers: &Headers) -> Result<&str, Fault> {
    let singles = [
        ("From", "Missing Or Repeated From"),
        ("To", "Missing Or Repeated To"),
        ("Call-ID", "Missing Or Repeated Call-ID"),
        ("CSeq", "Missing Or Repeated CSeq"),
    ];
    for (name, cause) in singles {
        if headers.all(name).count() != 1 || headers.get(name) == Some("") {
            return Err((400, cause));
        }
    }
    headers.cseq().map(|(_, method)| method).ok_or((400, "Bad CSeq"))
}

/// What the front of a stream holds.
#[derive(Debug, PartialEq)]
pub enum Frame {
    /// Nothing whole until there are this many bytes.
    Incomplete(usize),
    /// Line ends between messages; two CRLFs ask for one back (RFC 5626 4.4.1).
    KeepAlive {
        length: usize,
        wants_reply: bool,
    },
    Message(usize),
    /// The stream cannot be read past these bytes, which may still earn an error response.
    Broken(usize),
}

pub fn next_frame(buffer: &[u8]) -> Frame {
    let blank = buffer.iter().take_while(|byte| matches!(byte, b'\r' | b'\n')).count();
    if blank >= 4 || blank > 0 && blank < buffer.len() {
        return Frame::KeepAlive { length: blank, wants_reply: blank >= 4 };
    }
    let Some((head, rest)) = split_head(buffer).filter(|_| blank == 0) else {
        return if buffer.len() > MAX_MESSAGE_BYTES {
            Frame::Broken(buffer.len())
        } else {
            Frame::Incomplete(buffer.len() + 1)
        };
    };
    let head_length = buffer.len() - rest.len();
    let (headers, fault) = read_fields(head);
    let is_read_whole = fault.is_none_or(|(status, _)| status != 513);
    match content_length(&headers).map(|length| head_length.saturating_add(length.unwrap_or(0))) {
        Ok(length) if length > MAX_MESSAGE_BYTES || !is_read_whole => Frame::Broken(head_length),
        Ok(length) if length > buffer.len() => Frame::Incomplete(length),
        Ok(length) => Frame::Message(length),
        Err(_) => Frame::Broken(head_length),
    }
}
