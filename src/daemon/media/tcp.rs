//! ICE-TCP (RFC 6544), for browsers on networks that block UDP. Its packets, framed as in RFC 4571,
//! reach the workers through their mailboxes.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::batch::MAX_DATAGRAM;
use super::{Message, Workers};
use crate::daemon::hub::Hub;
use crate::daemon::stream::{self, PATIENCE};
use crate::media::{Claim, Dropped, Route, Socket};

/// A browser that falls further behind loses packets, as it would on UDP.
const MAX_UNSENT: usize = 256;
/// A path in use has a consent check every few seconds (RFC 7675).
const IDLE: Duration = Duration::from_secs(35);

pub async fn serve(listener: TcpListener, workers: Workers, hub: Arc<Hub>) {
    stream::accept_each(listener, |stream, remote| {
        let (seat, workers) = (hub.take_seat(remote.ip()), workers.clone());
        async move {
            if let Some(_seat) = seat {
                carry(stream, remote, &workers).await;
            }
        }
    })
    .await;
}

async fn carry(stream: TcpStream, remote: SocketAddr, workers: &Workers) {
    let tell_all = |sender: Option<mpsc::Sender<Vec<u8>>>| {
        (0..workers.0.mailboxes.len())
            .for_each(|worker| workers.0.send(worker, Message::Stream(remote, sender.clone())))
    };
    let ((reader, writer), (sender, queue)) = (stream.into_split(), mpsc::channel(MAX_UNSENT));
    tell_all(Some(sender));
    tokio::select! {
        _ = read_frames(reader, (Socket::Stream, remote), workers) => {}
        _ = write_frames(writer, queue) => {}
    }
    tell_all(None);
}

/// A connection whose first frame belongs to no call gets no further.
async fn read_frames(reader: OwnedReadHalf, route: Route, workers: &Workers) -> Option<()> {
    let (mut reader, mut patience) = (BufReader::with_capacity(MAX_DATAGRAM, reader), PATIENCE);
    loop {
        let length = usize::from(timeout(patience, reader.read_u16()).await.ok()?.ok()?);
        let mut packet = vec![0; Some(length).filter(|length| *length <= MAX_DATAGRAM)?];
        timeout(PATIENCE, reader.read_exact(&mut packet)).await.ok()?.ok()?;
        let claim = Claim::of(route, &packet);
        let is_first = std::mem::replace(&mut patience, IDLE) == PATIENCE;
        if claim
            .and_then(|claim| workers.0.hand_over(&claim, route, packet, None))
            .map_err(Dropped::count)
            .is_err()
            && is_first
        {
            return None;
        }
    }
}

async fn write_frames(mut writer: OwnedWriteHalf, mut queue: mpsc::Receiver<Vec<u8>>) -> Option<()> {
    loop {
        timeout(PATIENCE, writer.write_all(&queue.recv().await?)).await.ok()?.ok()?;
    }
}
