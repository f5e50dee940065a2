//! The checks of RFC 3261 8.2 that need no state, and so come before authentication.

use super::{ALLOW, EXTENSIONS, session_timer};
use crate::sip::wire::Scheme;
use crate::sip::{Method, Request, Response, Uri};

/// Whether the method means something to us outside a dialog.
pub fn may_stand_alone(method: Method) -> bool {
    matches!(method, Method::Invite | Method::Register | Method::Options)
}

pub fn refusal(request: &Request) -> Option<Response> {
    let (method, headers) = (request.method, &request.headers);
    let refuse = |status| Response::to(headers, status);
    if method == Method::Ack {
        return None;
    }
    if matches!(method, Method::Message | Method::Publish | Method::Subscribe) {
        return Some(refuse(405).with("Allow", ALLOW));
    }
    if Uri::parse(&request.uri).is_none_or(|uri| uri.scheme == Scheme::Other) {
        return Some(refuse(416));
    }
    let unknown: Vec<_> = headers
        .list("Require")
        .filter(|name| !EXTENSIONS.iter().any(|known| known.eq_ignore_ascii_case(name)))
        .collect();
    if !unknown.is_empty() {
        return Some(refuse(420).with("Unsupported", unknown.join(", ")));
    }
    if !matches!(method, Method::Invite | Method::Update) {
        return None;
    }
    if request.has_foreign_body()
        || headers.list("Content-Encoding").any(|coding| !coding.eq_ignore_ascii_case("identity"))
    {
        return Some(
            refuse(415)
                .with("Accept", "application/sdp, multipart/mixed")
                .with("Accept-Encoding", "identity"),
        );
    }
    let is_sdp = |range: &str| {
        ["application/sdp", "application/*", "*/*"]
            .iter()
            .any(|known| range.to_ascii_lowercase().starts_with(known))
    };
    if method == Method::Invite
        && headers.list("Accept").next().is_some()
        && !headers.list("Accept").any(is_sdp)
    {
        return Some(refuse(406));
    }
    session_timer::refusal(headers)
}
