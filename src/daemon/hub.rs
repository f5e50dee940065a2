//! What the connection tasks share, and what they send to signalling.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use tokio::sync::{mpsc, oneshot, watch};

use super::dns::Lookups;
use super::settings::Settings;
use crate::call::{Driver, Gateway, News, SocketId};
use crate::config::{ConfigError, Server};
use crate::sip::Flow;

/// Messages that may wait for a connection to take them. One that falls further behind is closed.
const MAX_UNSENT: usize = 4096;

pub type Question = Box<dyn FnOnce(&mut Gateway, &mut dyn Driver) + Send>;

pub enum Input {
    Sip(Flow, Vec<u8>),
    Connected(Flow, Connection),
    Disconnected(Flow, u64),
    SocketOpened(SocketId, SocketAddr, mpsc::Sender<Vec<u8>>),
    Json(SocketId, String),
    SocketClosed(SocketId),
    Resolved(Server, Vec<SocketAddr>),
    Cluster(News),
    Ask(Question),
    Reloaded(Box<Result<(Settings, Lookups), ConfigError>>),
}

/// The sending end of a SIP connection. Dropping it closes the connection.
pub struct Connection {
    /// Tells it from an earlier connection from the same address.
    pub id: u64,
    pub outgoing: mpsc::Sender<Vec<u8>>,
}

pub struct Hub {
    pub inputs: mpsc::Sender<Input>,
    pub settings: watch::Receiver<Arc<Settings>>,
    open: Mutex<Census>,
    last_id: AtomicU64,
}

#[derive(Default)]
struct Census {
    total: usize,
    by_address: HashMap<IpAddr, usize>,
}

/// One connection's place within the limits, given back when it is dropped.
pub struct Seat {
    hub: Arc<Hub>,
    ip: IpAddr,
}

impl Hub {
    pub fn new(inputs: mpsc::Sender<Input>, settings: watch::Receiver<Arc<Settings>>) -> Arc<Self> {
        Arc::new(Self { inputs, settings, open: Mutex::default(), last_id: AtomicU64::new(0) })
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.settings.borrow().clone()
    }

    /// Waits while signalling is behind, which slows the sender down and nobody else.
    pub async fn send(&self, input: Input) {
        // Signalling is gone only while the process exits.
        let _ = self.inputs.send(input).await;
    }

    pub async fn ask<T: Send + 'static>(
        &self,
        question: impl FnOnce(&mut Gateway, &mut dyn Driver) -> T + Send + 'static,
    ) -> Option<T> {
        let (reply, answer) = oneshot::channel();
        self.send(Input::Ask(Box::new(move |gateway, driver| _ = reply.send(question(gateway, driver)))))
            .await;
        answer.await.ok()
    }

    pub fn new_connection(&self) -> (Connection, mpsc::Receiver<Vec<u8>>) {
        let (outgoing, queue) = mpsc::channel(MAX_UNSENT);
        (Connection { id: self.last_id.fetch_add(1, Ordering::Relaxed), outgoing }, queue)
    }

    pub fn take_seat(self: &Arc<Self>, ip: IpAddr) -> Option<Seat> {
        let settings = self.settings();
        let limits = &settings.config.limits;
        let mut open = self.open.lock().unwrap_or_else(PoisonError::into_inner);
        if open.total >= limits.connections
            || open.by_address.get(&ip).copied().unwrap_or(0) >= limits.connections_per_address
        {
            metrics::counter!("ringbridge_connections_refused_total").increment(1);
            return None;
        }
        open.total += 1;
        *open.by_address.entry(ip).or_default() += 1;
        metrics::gauge!("ringbridge_connections").set(open.total as f64);
        Some(Seat { hub: self.clone(), ip })
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut open = self.hub.open.lock().unwrap_or_else(PoisonError::into_inner);
        open.total -= 1;
        match open.by_address.get_mut(&self.ip) {
            Some(count @ 2..) => *count -= 1,
            _ => _ = open.by_address.remove(&self.ip),
        }
        metrics::gauge!("ringbridge_connections").set(open.total as f64);
    }
}
