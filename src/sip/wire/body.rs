//! Finds the session description in a body (RFC 5621).

use super::Headers;
use super::parse::{read_fields, split_head};
use super::text::{decode, parameter, unquote};

const MAX_NESTING: u32 = 3;
const MAX_PARTS: usize = 16;

fn media_type(headers: &Headers) -> Option<String> {
    Some(headers.get("Content-Type")?.split(';').next()?.replace(' ', "").to_ascii_lowercase())
}

pub fn is_multipart(headers: &Headers) -> bool {
    media_type(headers).is_some_and(|kind| kind.starts_with("multipart/"))
}

pub fn find_sdp(headers: &Headers, body: &[u8]) -> Option<String> {
    find_nested(headers, body, MAX_NESTING)
}

fn find_nested(headers: &Headers, body: &[u8], depth: u32) -> Option<String> {
    let is_session = headers
        .get("Content-Disposition")
        .is_none_or(|value| !value.to_ascii_lowercase().starts_with("early-session"));
    match media_type(headers).as_deref() {
        _ if body.trim_ascii().is_empty() || !is_session => None,
        Some("application/sdp") => Some(decode(body).0),
        None if body.starts_with(b"v=0") => Some(decode(body).0),
        _ if is_multipart(headers) && depth > 0 => {
            let boundary =
                format!("--{}", unquote(parameter(headers.get("Content-Type")?, ';', "boundary")?));
            parts(body, boundary.as_bytes()).take(MAX_PARTS).find_map(|part| {
                let (head, content) = split_head(part)?;
                find_nested(&read_fields(head).0, content, depth - 1)
            })
        }
        _ => None,
    }
}

fn parts<'a>(body: &'a [u8], boundary: &'a [u8]) -> impl Iterator<Item = &'a [u8]> {
    let (mut offset, mut start) = (0, None);
    let mut lines = body.split_inclusive(|byte| *byte == b'\n');
    std::iter::from_fn(move || {
        for line in lines.by_ref() {
            let line_start = offset;
            offset += line.len();
            let is_boundary = line
                .trim_ascii_end()
                .strip_prefix(boundary)
                .is_some_and(|rest| rest.is_empty() || rest == b"--");
            if is_boundary && let Some(start) = start.replace(offset) {
                return Some(&body[start..line_start]);
            }
        }
        // The closing boundary is sometimes left out.
        start.take().map(|start| &body[start..])
    })
}
