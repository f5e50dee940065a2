//! SIP over UDP, TCP and TLS.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, UdpSocket};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::clock;
use super::hub::{Hub, Input};
use super::stream::{self, PATIENCE, Stream};
use crate::net::Transport;
use crate::sip::Flow;
use crate::sip::wire::{Frame, MAX_MESSAGE_BYTES, next_frame};

/// Beyond the longest registration, so that a phone which only refreshes keeps its connection.
const IDLE_MARGIN: Duration = Duration::from_secs(3600);
/// After the peer stops sending, the responses to what it sent still get this long.
const LINGER: Duration = Duration::from_millis(500);

pub async fn receive_datagrams(socket: UdpSocket, local: SocketAddr, hub: Arc<Hub>) {
    let mut buffer = vec![0; MAX_MESSAGE_BYTES];
    loop {
        if let Ok((length, remote)) = socket.recv_from(&mut buffer).await {
            hub.send(Input::Sip(Flow::arriving(Transport::Udp, local, remote), buffer[..length].to_vec()))
                .await;
        }
    }
}

pub async fn accept_connections(
    listener: TcpListener,
    transport: Transport,
    local: SocketAddr,
    hub: Arc<Hub>,
) {
    stream::accept_each(listener, |stream, remote| {
        let hub = hub.clone();
        async move {
            let Some(_seat) = hub.take_seat(remote.ip()) else { return };
            let Some(stream) = stream::secure(stream, transport == Transport::Tls, &hub).await else {
                return;
            };
            let flow = Flow::arriving(transport, local, remote);
            let (connection, queue) = hub.new_connection();
            let id = connection.id;
            hub.send(Input::Connected(flow.clone(), connection)).await;
            converse(stream, &flow, queue, &hub).await;
            hub.send(Input::Disconnected(flow, id)).await;
        }
    })
    .await;
}

/// Makes the connection that `queue` is already filling for.
pub async fn dial(flow: Flow, port: u16, id: u64, queue: mpsc::Receiver<Vec<u8>>, hub: Arc<Hub>) {
    match stream::connect(&flow, port, &hub).await {
        Ok(stream) => converse(stream, &flow, queue, &hub).await,
        Err(error) => log::warn!(
            "cannot connect to {}://{}: {error}",
            flow.transport.name(),
            SocketAddr::new(flow.remote.ip(), port)
        ),
    }
    hub.send(Input::Disconnected(flow, id)).await;
}

async fn write(stream: &mut Stream, bytes: &[u8]) -> Option<()> {
    let written = async { stream.write_all(bytes).await.and(stream.flush().await) };
    timeout(PATIENCE, written).await.ok()?.ok()
}

/// Reading stops while a write is stuck, so a peer that does not read cannot make its queue grow.
async fn converse(mut stream: Stream, flow: &Flow, mut queue: mpsc::Receiver<Vec<u8>>, hub: &Hub) {
    let idle = hub.settings().config.sip.max_registration.0 + IDLE_MARGIN;
    let mut framer = Framer { buffer: Vec::new(), needed: 1 };
    let mut gives_up_at = Instant::now() + 3 * PATIENCE;
    loop {
        framer.buffer.reserve(1024);
        let was_between_messages = framer.buffer.trim_ascii().is_empty();
        tokio::select! {
            biased;
            outgoing = queue.recv() => match outgoing {
                Some(bytes) if write(&mut stream, &bytes).await.is_some() => {}
                _ => return,
            },
            read = stream.read_buf(&mut framer.buffer) => {
                let Some(count) = framer.deliver(&mut stream, flow, hub).await.filter(|_| matches!(read, Ok(1..))) else { break };
                let is_between_messages = framer.buffer.trim_ascii().is_empty();
                if count > 0 || was_between_messages && !is_between_messages {
                    gives_up_at = Instant::now() + if is_between_messages { idle } else { PATIENCE };
                }
            }
            () = clock::sleep_until(Some(gives_up_at)) => return,
        }
    }
    let closes_at = Instant::now() + LINGER;
    while let Ok(Some(bytes)) = tokio::time::timeout_at(closes_at.into(), queue.recv()).await {
        write(&mut stream, &bytes).await;
    }
    let _ = timeout(LINGER, stream.shutdown()).await;
}

struct Framer {
    buffer: Vec<u8>,
    /// There is no whole message in fewer bytes than this.
    needed: usize,
}

impl Framer {
    /// Passes on the whole messages and returns their number, or `None` if the stream is broken.
    async fn deliver(&mut self, stream: &mut Stream, flow: &Flow, hub: &Hub) -> Option<usize> {
        let mut count = 0;
        while self.buffer.len() >= self.needed {
            self.needed = 1;
            match next_frame(&self.buffer) {
                Frame::Incomplete(needed) => self.needed = needed,
                Frame::KeepAlive { length, wants_reply } => {
                    self.buffer.drain(..length);
                    if wants_reply {
                        write(stream, b"\r\n").await?;
                    }
                }
                frame @ (Frame::Message(length) | Frame::Broken(length)) => {
                    hub.send(Input::Sip(flow.clone(), self.buffer.drain(..length).collect())).await;
                    count += 1;
                    if matches!(frame, Frame::Broken(_)) {
                        return None;
                    }
                }
            }
        }
        self.buffer.shrink_to(self.buffer.len().max(4096));
        Some(count)
    }
}
