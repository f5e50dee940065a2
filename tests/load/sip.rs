//! Just enough SIP text for the two gateways under test.

use std::net::SocketAddr;

pub fn values<'a>(message: &'a str, prefix: &'a str) -> impl DoubleEndedIterator<Item = &'a str> {
    message.lines().filter_map(move |line| line.strip_prefix(prefix))
}

pub fn value<'a>(message: &'a str, prefix: &'a str) -> &'a str {
    values(message, prefix).next().unwrap_or_default()
}

pub fn between<'a>(text: &'a str, start: &str, end: char) -> &'a str {
    text.split_once(start).and_then(|(_, rest)| rest.split(end).next()).unwrap_or_default()
}

pub fn media_address(message: &str) -> SocketAddr {
    format!("{}:{}", value(message, "c=IN IP4 "), between(message, "m=audio ", ' ')).parse().unwrap()
}

pub fn with_body(head: String, sdp: &str) -> String {
    let content_type = if sdp.is_empty() { "" } else { "Content-Type: application/sdp\r\n" };
    format!("{head}{content_type}Content-Length: {}\r\n\r\n{sdp}", sdp.len())
}
