//! Keeps the addresses of the configured servers fresh (RFC 3263), so that no call waits for DNS.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hickory_resolver::config::{ConnectionConfig, LookupIpStrategy, NameServerConfig, ResolverConfig};
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::RData;
use hickory_resolver::{Resolver, TokioResolver};
use rand::RngExt;
use tokio::task::JoinSet;

use super::clock;
use super::hub::{Hub, Input};
use crate::config::{Config, Server};
use crate::net::{Host, Transport};

const SHORTEST_REFRESH: Duration = Duration::from_secs(2);
const LONGEST_REFRESH: Duration = Duration::from_secs(300);
/// How long a start or a reload waits for the first answers.
const FIRST_PATIENCE: Duration = Duration::from_secs(3);
const MAX_ADDRESSES: usize = 8;

/// Dropping it ends the lookups.
pub struct Lookups(#[expect(dead_code, reason = "held for its Drop")] JoinSet<()>);

impl Lookups {
    /// Returns once every name has had its first answer, or has been slow about it.
    pub async fn start(config: &Config, hub: &Arc<Hub>) -> Self {
        let named: BTreeSet<&Server> =
            config.servers().filter(|server| matches!(server.host, Host::Name(_))).collect();
        let mut tasks = JoinSet::new();
        if named.is_empty() {
            return Self(tasks);
        }
        match resolver(config) {
            Ok(resolver) => {
                let (first_round, mut all_done) = tokio::sync::mpsc::channel::<()>(1);
                for server in named {
                    tasks.spawn(keep_fresh(
                        server.clone(),
                        resolver.clone(),
                        hub.clone(),
                        first_round.clone(),
                    ));
                }
                drop(first_round);
                let _ = tokio::time::timeout(FIRST_PATIENCE, all_done.recv()).await;
            }
            Err(error) => log::error!(
                "cannot look up host names: {error}; mend /etc/resolv.conf or set sip.dns_servers"
            ),
        }
        Self(tasks)
    }
}

fn resolver(config: &Config) -> Result<TokioResolver, NetError> {
    let name_server = |address: SocketAddr| {
        let mut connections = vec![ConnectionConfig::udp(), ConnectionConfig::tcp()];
        connections.iter_mut().for_each(|connection| connection.port = address.port());
        NameServerConfig::new(address.ip(), true, connections)
    };
    let servers: Vec<_> = config.sip.dns_servers.iter().map(|bind| name_server(bind.0)).collect();
    let mut builder = match servers.is_empty() {
        true => Resolver::builder_tokio()?,
        false => Resolver::builder_with_config(
            ResolverConfig::from_parts(None, Vec::new(), servers),
            TokioRuntimeProvider::default(),
        ),
    };
    builder.options_mut().ip_strategy = LookupIpStrategy::Ipv4AndIpv6;
    builder.options_mut().timeout = SHORTEST_REFRESH;
    builder.build()
}

async fn keep_fresh(
    server: Server,
    resolver: TokioResolver,
    hub: Arc<Hub>,
    first_round: tokio::sync::mpsc::Sender<()>,
) {
    let (mut first_round, mut is_failing) = (Some(first_round), false);
    loop {
        let mut valid_until = Instant::now() + LONGEST_REFRESH;
        match look_up(&server, &resolver, &mut valid_until).await {
            Ok(addresses) => {
                is_failing = false;
                hub.send(Input::Resolved(server.clone(), addresses)).await;
            }
            // The last addresses stay in use: DNS being down does not mean that the carrier is.
            Err(error) => {
                if !std::mem::replace(&mut is_failing, true) {
                    log::warn!("cannot resolve {server}: {error}");
                }
                valid_until = Instant::now() + 2 * SHORTEST_REFRESH;
            }
        }
        first_round.take();
        clock::sleep_until(Some(valid_until.max(Instant::now() + SHORTEST_REFRESH))).await;
    }
}

async fn look_up(
    server: &Server,
    resolver: &TokioResolver,
    valid_until: &mut Instant,
) -> Result<Vec<SocketAddr>, NetError> {
    let mut targets = vec![(server.host.to_string(), server.port_or_default())];
    if server.port.is_none() {
        let service = match server.transport {
            Transport::Udp => "_sip._udp",
            Transport::Tls => "_sips._tcp",
            _ => "_sip._tcp",
        };
        if let Ok(lookup) = resolver.srv_lookup(format!("{service}.{}.", server.host)).await {
            let mut random = clock::random();
            // Sorting by an exponential draw gives RFC 2782's order by weight.
            let mut ranked: Vec<_> = (lookup.answers().iter())
                .filter_map(|record| if let RData::SRV(srv) = &record.data { Some(srv) } else { None })
                .map(|srv| {
                    (
                        (
                            srv.priority,
                            (-random.random::<f64>().ln() * 1e9 / (f64::from(srv.weight) + 0.01)) as u64,
                        ),
                        srv,
                    )
                })
                .collect();
            ranked.sort_by_key(|(rank, _)| *rank);
            targets =
                ranked.iter().take(MAX_ADDRESSES).map(|(_, srv)| (srv.target.to_ascii(), srv.port)).collect();
            *valid_until = lookup.valid_until().min(*valid_until);
        }
    }
    let (mut addresses, mut failure) = (Vec::new(), None);
    for (name, port) in targets {
        match resolver.lookup_ip(name).await {
            Ok(lookup) => {
                let mut ips: Vec<_> = lookup.iter().collect();
                ips.sort_by_key(|ip| ip.is_ipv6());
                addresses.extend(ips.into_iter().map(|ip| SocketAddr::new(ip, port)));
                *valid_until = lookup.valid_until().min(*valid_until);
            }
            Err(error) => failure = Some(error),
        }
    }
    addresses.truncate(MAX_ADDRESSES);
    failure.filter(|_| addresses.is_empty()).map_or(Ok(addresses), Err)
}
