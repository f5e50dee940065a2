//! The web listener: the phone page, the JSEP socket and SIP over WebSocket.

pub mod assets;
pub mod http;
mod proxy;
mod socket;

use std::net::SocketAddr;
use std::sync::Arc;

use axum::Extension;
use axum::extract::WebSocketUpgrade;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpListener;

use self::socket::Protocol;
use super::hub::{Hub, Seat};
use super::stream;
use crate::config::Config;
use crate::net::{Host, Transport};
use crate::sip::Flow;

const READ_BUFFER_BYTES: usize = 1024;
const TOO_MANY: &[u8] =
    b"HTTP/1.1 503 Too Many Connections\r\nRetry-After: 10\r\nConnection: close\r\nContent-Length: 0\r\n\r\n";

/// One connection, which a WebSocket keeps for as long as it lasts.
pub struct Visitor {
    hub: Arc<Hub>,
    flow: Flow,
    _seat: Seat,
}

pub async fn serve(listener: TcpListener, is_tls: bool, hub: Arc<Hub>) {
    let socket = |protocol| {
        get(move |Extension(visitor), headers, request| async move {
            upgrade(protocol, visitor, &headers, request)
        })
    };
    let router = assets::routes(assets::PHONE)
        .route("/jsep", socket(Protocol::Jsep))
        .route("/sip", socket(Protocol::Sip));
    stream::accept_each(listener, |mut stream, remote| {
        let (hub, router) = (hub.clone(), router.clone());
        async move {
            let config = hub.settings().config.clone();
            let Some(remote) = proxy::client_of(&mut stream, remote, &config).await else { return };
            drop(config);
            let (Some(seat), Ok(local)) = (hub.take_seat(remote.ip()), stream.local_addr()) else {
                // An empty send buffer takes this at once.
                return drop(stream.write_all(if is_tls { b"" } else { TOO_MANY }).await);
            };
            let Some(stream) = stream::secure(stream, is_tls, &hub).await else { return };
            let flow = Flow::arriving(if is_tls { Transport::Wss } else { Transport::Ws }, local, remote);
            http::serve(stream, router, Arc::new(Visitor { hub, flow, _seat: seat })).await;
        }
    })
    .await;
}

fn upgrade(
    protocol: Protocol,
    visitor: Arc<Visitor>,
    headers: &HeaderMap,
    request: WebSocketUpgrade,
) -> Response {
    if !is_origin_allowed(headers, visitor.flow.remote, &visitor.hub.settings().config) {
        return (StatusCode::FORBIDDEN, "this page's origin is not in web.origins\n").into_response();
    }
    let request = request.protocols([protocol.name()]);
    if request.selected_protocol().is_none() {
        return (StatusCode::BAD_REQUEST, format!("this socket needs the subprotocol {}\n", protocol.name()))
            .into_response();
    }
    let limit = protocol.max_message_bytes();
    let request = request
        .read_buffer_size(READ_BUFFER_BYTES)
        .write_buffer_size(0)
        .max_message_size(limit)
        .max_frame_size(limit);
    request.on_upgrade(move |socket| socket::run(protocol, socket, visitor))
}

/// Without a list, pages of the gateway's own host may connect. Only browsers send an origin, and
/// only they need protecting from other sites.
fn is_origin_allowed(headers: &HeaderMap, remote: SocketAddr, config: &Config) -> bool {
    let Some(origin) = headers.get(header::ORIGIN) else { return true };
    let origin = origin.to_str().unwrap_or_default().to_ascii_lowercase();
    if config.web.origins.iter().any(|allowed| allowed == "*" || *allowed == origin) {
        return true;
    }
    let host_of = |authority: &str| Host::parse_with_port(authority).map(|(host, _)| host);
    let Some(page) = origin.split_once("://").and_then(|(_, authority)| host_of(authority)) else {
        return false;
    };
    let asked = headers.get(header::HOST).and_then(|host| host_of(host.to_str().ok()?));
    let is_local = |host: &Host| host.ip().map_or(host.to_string() == "localhost", |ip| ip.is_loopback());
    let is_developer = remote.ip().is_loopback() && is_local(&page) && asked.as_ref().is_some_and(is_local);
    asked.as_ref() == Some(&page) || page.to_string() == config.domain || is_developer
}
