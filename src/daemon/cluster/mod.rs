//! One connection to Redis, which carries the core's orders in batches and is made again when it breaks.

mod directory;

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rand::RngExt;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Client, ConnectionAddr, RedisResult};
use tokio::sync::mpsc;

use self::directory::{Directory, Pulse, Whereabouts};
use super::hub::{Hub, Input};
use super::{bind, clock};
use crate::call::{News, Node, Order};
use crate::config::{Config, Listener};
use crate::net::{Scope, Transport};

const MAX_WAITING_ORDERS: usize = 65_536;
const MAX_BATCH: usize = 512;
const HEARTBEAT: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(500);
const PATIENCE: Duration = Duration::from_secs(2);
/// After Redis comes back empty, those who held the leases get this long to take them again.
const HOLDERS_FIRST: Duration = Duration::from_secs(3);

/// The core's end.
pub struct Membership {
    orders: mpsc::Sender<Order>,
    has_overflowed: Arc<AtomicBool>,
}

impl Membership {
    /// Returns at once, whether Redis can be reached or not.
    pub async fn start(client: Client, hub: Arc<Hub>) -> io::Result<(Self, Node)> {
        let config = hub.settings().config.clone();
        let node = Node::new(clock::random().random(), own_address(&client, &config).await?);
        let (orders, queue) = mpsc::channel(MAX_WAITING_ORDERS);
        let has_overflowed = Arc::<AtomicBool>::default();
        let directory = Directory::new(&config.domain, node.clone());
        log::info!("cluster node {node}");
        let member = Member {
            hub,
            queue,
            has_overflowed: has_overflowed.clone(),
            directory,
            leases: None,
            is_joined: None,
        };
        tokio::spawn(member.run());
        Ok((Self { orders, has_overflowed }, node))
    }

    pub fn tell(&self, order: Order) {
        if self.orders.try_send(order).is_err() {
            self.has_overflowed.store(true, Ordering::Relaxed);
        }
    }
}

/// A SIP listener at the address from which this host reaches Redis, as the other nodes do too.
async fn own_address(client: &Client, config: &Config) -> io::Result<Listener> {
    if let Some(address) = config.cluster.address {
        return Ok(address);
    }
    let redis = match client.get_connection_info().addr() {
        ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } => {
            tokio::net::lookup_host((host.as_str(), *port)).await.ok().and_then(|mut found| found.next())
        }
        _ => None,
    };
    let own = bind::host_addresses()?
        .into_iter()
        .filter(|ip| matches!(Scope::of(*ip), Scope::Private | Scope::Public));
    let ips: Vec<_> = redis.and_then(|redis| bind::source_ip(redis.ip())).into_iter().chain(own).collect();
    let mut usable: Vec<_> =
        config.sip.listen.iter().filter(|listener| listener.transport != Transport::Tls).collect();
    usable.sort_by_key(|listener| listener.transport != Transport::Udp);
    let at = |ip: std::net::IpAddr| {
        let covers =
            |own: SocketAddr| own.ip() == ip || own.ip().is_unspecified() && own.is_ipv4() == ip.is_ipv4();
        let listener = usable.iter().find(|listener| covers(listener.address))?;
        Some(Listener { address: SocketAddr::new(ip, listener.address.port()), ..**listener })
    };
    let bound = usable.iter().map(|listener| listener.address.ip()).filter(|ip| !ip.is_unspecified());
    ips.into_iter()
        .chain(bound)
        .find_map(at)
        .ok_or(io::Error::other("this host has no address for the other nodes; set cluster.address"))
}

struct Member {
    hub: Arc<Hub>,
    queue: mpsc::Receiver<Order>,
    has_overflowed: Arc<AtomicBool>,
    directory: Directory,
    /// `None` until Redis has first been reached.
    leases: Option<Vec<String>>,
    /// `None` before the first attempt.
    is_joined: Option<bool>,
}

impl Member {
    async fn run(mut self) {
        // Taken afresh each time, as a reload may have changed `tls.ca`.
        while let Some(client) = self.hub.settings().redis.clone() {
            let Err(error) = self.stay_connected(&client).await;
            metrics::gauge!("ringbridge_cluster_joined").set(0);
            if self.is_joined.replace(false) != Some(false) {
                log::warn!("cannot use Redis: {error}; until it is back, calls reach only this node's users");
                self.hub.send(Input::Cluster(News::Lost)).await;
            }
            tokio::time::sleep(RETRY).await;
        }
    }

    async fn stay_connected(&mut self, client: &Client) -> RedisResult<Infallible> {
        let limits = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(PATIENCE))
            .set_response_timeout(Some(PATIENCE));
        let mut connection = client.get_multiplexed_async_connection_with_config(&limits).await?;
        let was_without_leases = self.leases.as_ref().is_some_and(Vec::is_empty);
        let takes_leases_at =
            Instant::now() + if was_without_leases { HOLDERS_FIRST } else { Duration::ZERO };
        let (mut secret, mut orders) = (None, Vec::new());
        let mut heartbeat = tokio::time::interval(HEARTBEAT);
        heartbeat.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                biased;
                _ = heartbeat.tick() => self.beat(&mut secret, takes_leases_at <= Instant::now(), &mut connection).await?,
                1.. = self.queue.recv_many(&mut orders, MAX_BATCH) => {
                    let was_leaving = self.directory.is_leaving;
                    self.carry(&mut orders, &mut connection).await?;
                    if self.directory.is_leaving != was_leaving {
                        self.beat(&mut secret, false, &mut connection).await?;
                    }
                }
            }
        }
    }

    /// `known` is the secret that the core has, or `None` if all has to be written afresh.
    async fn beat(
        &mut self,
        known: &mut Option<String>,
        may_take_leases: bool,
        connection: &mut MultiplexedConnection,
    ) -> RedisResult<()> {
        let mut pipeline = redis::pipe();
        known.take_if(|_| self.has_overflowed.swap(false, Ordering::Relaxed));
        if known.is_none() {
            // What waits may be out of date, and the core will say it all again.
            while let Ok(order) = self.queue.try_recv() {
                self.directory.is_leaving |= matches!(order, Order::Leave);
            }
            self.directory.start_afresh(&mut pipeline);
        }
        self.directory.heartbeat(may_take_leases, &self.hub.settings().config, &mut pipeline);
        let ((was_there, secret, leases),): (Pulse,) = pipeline.query_async(connection).await?;
        if !was_there || known.as_ref() != Some(&secret) {
            log::info!("joined the cluster");
            metrics::gauge!("ringbridge_cluster_joined").set(1);
            (*known, self.is_joined) = (Some(secret.clone()), Some(true));
            self.hub.send(Input::Cluster(News::Joined { secret })).await;
        }
        if self.leases.as_ref() != Some(&leases) {
            let trunks = leases.iter().filter_map(|lease| self.directory.trunk_of(lease)).collect();
            self.hub.send(Input::Cluster(News::Leases(trunks))).await;
            self.leases = Some(leases);
        }
        Ok(())
    }

    async fn carry(
        &mut self,
        orders: &mut Vec<Order>,
        connection: &mut MultiplexedConnection,
    ) -> RedisResult<()> {
        let (mut pipeline, config) = (redis::pipe(), self.hub.settings().config.clone());
        let asked: Vec<u64> = orders
            .drain(..)
            .filter_map(|order| self.directory.write(order, &config, &mut pipeline))
            .collect();
        if pipeline.is_empty() {
            return Ok(());
        }
        let replies: Vec<Whereabouts> = pipeline.query_async(connection).await?;
        for (id, reply) in asked.into_iter().zip(replies) {
            self.hub.send(Input::Cluster(News::Answer(id, self.directory.read(reply)))).await;
        }
        Ok(())
    }
}
