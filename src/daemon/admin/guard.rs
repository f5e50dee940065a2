//! Who may use the admin port.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use rtc_crypto::constant_time_eq;

use crate::config::Admin;
use crate::daemon::hub::Hub;
use crate::net::Host;

pub async fn check(State(hub): State<Arc<Hub>>, request: Request, next: Next) -> Response {
    match refusal(&request, &hub.settings().config.admin) {
        Some(refusal) => refusal.into_response(),
        None => next.run(request).await,
    }
}

fn refusal(request: &Request, settings: &Admin) -> Option<(StatusCode, &'static str)> {
    let value = |name| request.headers().get(name).map(|value| value.to_str().unwrap_or_default());
    let host = value(header::HOST).unwrap_or("localhost");
    if value(header::ORIGIN)
        .is_some_and(|origin| origin.split_once("://").is_none_or(|(_, page)| page != host))
    {
        return Some((StatusCode::FORBIDDEN, "another site's page may not use the admin port\n"));
    }
    if let Some(token) = &settings.token {
        let given =
            value(header::AUTHORIZATION).and_then(|value| value.strip_prefix("Bearer ")).unwrap_or_default();
        return (!constant_time_eq(given.as_bytes(), token.0.as_bytes()))
            .then_some((StatusCode::UNAUTHORIZED, "this needs admin.token, as a Bearer token\n"));
    }
    // A site can point its own name at 127.0.0.1, and then its pages count as the same origin.
    let is_local_name = Host::parse_with_port(host)
        .is_some_and(|(host, _)| host.ip().is_some() || host.to_string() == "localhost");
    (!settings.listen.0.ip().is_loopback() || !is_local_name)
        .then_some((StatusCode::FORBIDDEN, "anywhere but on loopback, this needs admin.token to be set\n"))
}
