//! One WebSocket's task.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::ws::{CloseFrame, Message, WebSocket, close_code};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::Visitor;
use crate::call::SocketId;
use crate::daemon::clock;
use crate::daemon::hub::Input;
use crate::daemon::stream::PATIENCE;
use crate::jsep::message;
use crate::sip::wire;

/// A socket that is quiet this long is pinged, and is dead if it stays quiet as long again.
const PING_AFTER: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq)]
pub enum Protocol {
    Jsep,
    Sip,
}

impl Protocol {
    pub fn name(self) -> &'static str {
        if self == Self::Jsep { message::SUBPROTOCOL } else { "sip" }
    }

    /// SIP's is generous, so that a message just past its limit can still be told 513.
    pub fn max_message_bytes(self) -> usize {
        if self == Self::Jsep { message::MAX_MESSAGE_BYTES } else { 2 * wire::MAX_MESSAGE_BYTES }
    }
}

pub async fn run(protocol: Protocol, mut socket: WebSocket, visitor: Arc<Visitor>) {
    let Visitor { hub, flow, .. } = &*visitor;
    let (connection, queue) = hub.new_connection();
    let id = connection.id;
    let (opened, closed) = match protocol {
        Protocol::Jsep => (
            Input::SocketOpened(SocketId(id), flow.remote, connection.outgoing),
            Input::SocketClosed(SocketId(id)),
        ),
        Protocol::Sip => (Input::Connected(flow.clone(), connection), Input::Disconnected(flow.clone(), id)),
    };
    hub.send(opened).await;
    let farewell = converse(protocol, &mut socket, queue, id, &visitor).await;
    hub.send(closed).await;
    if let Some((code, reason)) = farewell {
        send(&mut socket, Message::Close(Some(CloseFrame { code, reason: reason.into() }))).await;
    }
    // Reading on sends the reply to the peer's own close frame.
    let _ = timeout(Duration::from_secs(1), socket.recv()).await;
}

async fn send(socket: &mut WebSocket, message: Message) -> Option<()> {
    timeout(PATIENCE, socket.send(message)).await.ok()?.ok()
}

/// Returns the close frame to send, if the socket can still take one.
async fn converse(
    protocol: Protocol,
    socket: &mut WebSocket,
    mut queue: mpsc::Receiver<Vec<u8>>,
    id: u64,
    visitor: &Visitor,
) -> Option<(u16, &'static str)> {
    let (mut quiet_until, mut is_pinged) = (Instant::now() + PING_AFTER, false);
    loop {
        tokio::select! {
            biased;
            outgoing = queue.recv() => {
                let Some(bytes) = outgoing else { return Some((close_code::AWAY, "closed by the gateway")) };
                send(socket, String::from_utf8(bytes).map_or_else(|latin1| Message::binary(latin1.into_bytes()), Message::text)).await?;
            }
            incoming = socket.recv() => {
                (quiet_until, is_pinged) = (Instant::now() + PING_AFTER, false);
                let bytes = match incoming? {
                    Ok(Message::Close(_)) => return None,
                    Ok(Message::Ping(_) | Message::Pong(_)) => continue,
                    Ok(message) => message.into_data(),
                    Err(_) => return Some((close_code::SIZE, "a message was too large or malformed")),
                };
                match protocol {
                    Protocol::Sip if &bytes[..] == b"\r\n\r\n" => send(socket, Message::text("\r\n")).await?,
                    Protocol::Sip => visitor.hub.send(Input::Sip(visitor.flow.clone(), bytes.to_vec())).await,
                    Protocol::Jsep => visitor.hub.send(Input::Json(SocketId(id), String::from_utf8_lossy(&bytes).into_owned())).await,
                }
            }
            () = clock::sleep_until(Some(quiet_until)) => {
                if std::mem::replace(&mut is_pinged, true) {
                    return None;
                }
                quiet_until += PING_AFTER;
                send(socket, Message::Ping(Default::default())).await?;
            }
        }
    }
}
