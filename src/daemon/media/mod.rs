//! The media threads, and how signalling talks to them without ever waiting.
//!
//! Every worker has its own socket on the shared port, and the kernel picks the one that a browser's
//! packets arrive on. A call starts at its home worker, and moves once to the worker where its
//! browser's media lands. From then on its packets cross no lock and no channel. Only a second
//! browser in the same call, landing elsewhere, has its packets handed over.

mod batch;
mod load;
mod sockets;
pub mod tcp;
mod tray;
mod worker;

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError, mpsc};

use nix::sys::eventfd::{EfdFlags, EventFd};
use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::oneshot;

use self::worker::Worker;
use super::bind;
use super::error::CommandError;
use crate::config::Media;
use crate::media::{
    Bridge, BridgeId, Claim, Command, Dropped, Endpoint, EndpointId, Event, Identity, Quality, Route,
};

const MAX_HANDED_PACKETS: usize = 8192;

/// RTP and RTCP sockets by port.
type PortSockets = Vec<(u16, UdpSocket)>;

enum Message {
    ForBridge(BridgeId, Parcel),
    Adopt(BridgeId, Bridge, PortSockets),
    /// To a bridge's home: it has ended at the worker that it moved to.
    Forget(BridgeId),
    /// A browser's TCP connection has opened, or with `None` has closed.
    Stream(SocketAddr, Option<tokio::sync::mpsc::Sender<Vec<u8>>>),
    Measure(oneshot::Sender<Vec<(EndpointId, Quality)>>),
}

enum Parcel {
    Command(Command, PortSockets),
    Attach(Box<Endpoint>, PortSockets),
    /// `arrived_at` is the worker on whose socket it landed, if any.
    Packet {
        route: Route,
        bytes: Vec<u8>,
        arrived_at: Option<usize>,
    },
}

struct Mailbox {
    /// Commands are bounded by the number of calls, and packets by `packets_waiting`.
    sender: mpsc::Sender<Message>,
    packets_waiting: AtomicUsize,
    bell: EventFd,
    /// A worker that is ticking looks in its mailbox anyway, and needs no system call to wake it.
    is_asleep: AtomicBool,
    is_full: AtomicBool,
    load: AtomicU32,
    rounds: AtomicU64,
}

/// What all workers share.
struct Post {
    mailboxes: Vec<Mailbox>,
    /// Consulted only for a packet that the worker where it landed does not know.
    directory: Mutex<HashMap<Claim, BridgeId>>,
    events: UnboundedSender<(BridgeId, Event)>,
}

impl Post {
    fn home_of(&self, bridge: BridgeId) -> usize {
        bridge.0 as usize % self.mailboxes.len()
    }

    /// Sends a packet from the shared port to the bridge that claims it, by way of that bridge's home.
    fn hand_over(
        &self,
        claim: &Claim,
        route: Route,
        bytes: Vec<u8>,
        arrived_at: Option<usize>,
    ) -> Result<(), Dropped> {
        let bridge = self
            .directory
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .get(claim)
            .copied()
            .ok_or(Dropped::Stray)?;
        self.forward(self.home_of(bridge), bridge, Parcel::Packet { route, bytes, arrived_at });
        Ok(())
    }

    fn forward(&self, worker: usize, bridge: BridgeId, parcel: Parcel) {
        let waiting = &self.mailboxes[worker].packets_waiting;
        if matches!(parcel, Parcel::Packet { .. })
            && waiting.fetch_add(1, Ordering::Relaxed) >= MAX_HANDED_PACKETS
        {
            waiting.fetch_sub(1, Ordering::Relaxed);
            return Dropped::Overflow.count();
        }
        self.send(worker, Message::ForBridge(bridge, parcel));
    }

    fn send(&self, worker: usize, message: Message) {
        let mailbox = &self.mailboxes[worker];
        if mailbox.sender.send(message).is_ok() && mailbox.is_asleep.swap(false, Ordering::SeqCst) {
            // It fails only if the bell has been rung 2^64 times unheard.
            let _ = mailbox.bell.write(1);
        }
    }
}

#[derive(Clone)]
pub struct Workers(Arc<Post>);

impl Workers {
    /// With no `shared` addresses, the workers carry plain RTP only.
    pub fn start(
        settings: &Media,
        shared: &[IpAddr],
        identity: &Identity,
        events: UnboundedSender<(BridgeId, Event)>,
    ) -> Result<Self, CommandError> {
        let count = if settings.workers > 0 {
            settings.workers
        } else {
            std::thread::available_parallelism().map_or(1, usize::from)
        };
        let mut sockets: Vec<Vec<UdpSocket>> = (0..count).map(|_| Vec::new()).collect();
        for ip in shared {
            let address = SocketAddr::new(*ip, settings.webrtc_port);
            let group = bind::shared_udp(address, count, settings.dscp).map_err(CommandError::listen(
                "media.webrtc_port",
                "UDP",
                address,
            ))?;
            sockets.iter_mut().zip(group).for_each(|(own, socket)| own.push(socket));
        }
        let mailbox = |_| {
            let (sender, receiver) = mpsc::channel();
            let bell = EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?;
            let (packets_waiting, is_asleep, is_full, load, rounds) = Default::default();
            Ok((Mailbox { sender, packets_waiting, bell, is_asleep, is_full, load, rounds }, receiver))
        };
        let (mailboxes, receivers): (Vec<_>, Vec<_>) = (0..count).map(mailbox).collect::<io::Result<_>>()?;
        let post = Arc::new(Post { mailboxes, directory: Mutex::default(), events });
        for (index, (receiver, shared)) in receivers.into_iter().zip(sockets).enumerate() {
            Worker::spawn(index, post.clone(), receiver, shared, identity.clone(), settings.opus_complexity)?;
        }
        Ok(Self(post))
    }

    /// `sockets` are those that an `Open` command needs.
    pub fn command(&self, bridge: BridgeId, command: Command, sockets: PortSockets) {
        self.0.send(self.0.home_of(bridge), Message::ForBridge(bridge, Parcel::Command(command, sockets)));
    }

    /// Each worker's share of time spent working, from 0 to 1.
    pub fn loads(&self) -> impl Iterator<Item = f64> {
        self.0.mailboxes.iter().map(|mailbox| f64::from(mailbox.load.load(Ordering::Relaxed)) / 1000.0)
    }

    /// A new call may end up on any worker, so the busiest decides.
    pub fn has_capacity(&self) -> bool {
        self.0.mailboxes.iter().all(|mailbox| !mailbox.is_full.load(Ordering::Relaxed))
    }

    /// Counters that rise at least once a second in every worker that is not stuck.
    pub fn progress(&self) -> Vec<u64> {
        self.0.mailboxes.iter().map(|mailbox| mailbox.rounds.load(Ordering::Relaxed)).collect()
    }

    pub async fn measure(&self) -> HashMap<EndpointId, Quality> {
        let mut qualities = HashMap::new();
        for worker in 0..self.0.mailboxes.len() {
            let (reply, answer) = oneshot::channel();
            self.0.send(worker, Message::Measure(reply));
            qualities.extend(answer.await.unwrap_or_default());
        }
        qualities
    }
}

/// Binds an even port and the odd one above it.
pub fn bind_pair(address: SocketAddr, dscp: u8) -> io::Result<PortSockets> {
    let bind = |port| Ok((port, bind::udp(SocketAddr::new(address.ip(), port), dscp)?));
    [address.port(), address.port() + 1].into_iter().map(bind).collect()
}
