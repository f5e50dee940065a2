//! Starts the listeners and workers, and feeds the signalling core until it is told to stop.

use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use metrics_exporter_prometheus::PrometheusHandle;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, watch};

use super::admin::{self, Admin};
use super::cluster::Membership;
use super::dns::Lookups;
use super::driver::Sockets;
use super::error::CommandError;
use super::hep::Hep;
use super::hub::{Hub, Input};
use super::media::{self, Workers};
use super::records::RecordWriter;
use super::settings::Settings;
use super::state_file::StateFile;
use super::{bind, clock, logging, memory, sip_transport, systemd, telemetry, web};
use crate::call::{Gateway, Overview};
use crate::config::{Config, ConfigError};
use crate::media::{BridgeId, Event, Identity};
use crate::net::{self, Transport};
use crate::timers::{earliest, is_due};

const MAX_WAITING_INPUTS: usize = 1024;
/// CS3, which phones and switches expect of signalling.
const SIP_DSCP: u8 = 24;
const CHORE_INTERVAL: Duration = Duration::from_secs(1);
/// How long the last BYEs may take to be answered before the process exits.
const GOODBYE_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
enum Phase {
    Running,
    Draining { until: Instant },
    HangingUp { until: Instant },
}

pub struct Service {
    gateway: Gateway,
    sockets: Sockets,
    inputs: mpsc::Receiver<Input>,
    media_events: mpsc::UnboundedReceiver<(BridgeId, Event)>,
    settings: watch::Sender<Arc<Settings>>,
    path: Option<PathBuf>,
    metrics: PrometheusHandle,
    phase: Phase,
    state_file: StateFile,
    systemd: systemd::Reporter,
    /// Set while a reload is under way; `true` if another was asked for meanwhile.
    reloading: Option<bool>,
    _lookups: Lookups,
}

impl Service {
    pub async fn start(
        settings: Settings,
        path: Option<PathBuf>,
        identity: &Identity,
    ) -> Result<Self, CommandError> {
        let metrics = telemetry::start()?;
        let (config, redis) = (settings.config.clone(), settings.redis.clone());
        let (settings, current_settings) = watch::channel(Arc::new(settings));
        let (input_sender, inputs) = mpsc::channel(MAX_WAITING_INPUTS);
        let hub = Hub::new(input_sender, current_settings);

        let host_addresses = bind::host_addresses()?;
        let families = [true, false]
            .into_iter()
            .filter(|is_ipv4| host_addresses.iter().any(|ip| ip.is_ipv4() == *is_ipv4));
        let media_ips: Vec<_> = if config.media.bind.is_empty() {
            families.map(net::any_address).collect()
        } else {
            config.media.bind.iter().map(|ip| ip.0).collect()
        };
        let (event_sender, media_events) = mpsc::unbounded_channel();
        let workers = Workers::start(&config.media, &media_ips, identity, event_sender)?;
        for address in media_ips.iter().map(|ip| SocketAddr::new(*ip, config.media.webrtc_port)) {
            let listener =
                bind::tcp(address).map_err(CommandError::listen("media.webrtc_port", "TCP", address))?;
            tokio::spawn(media::tcp::serve(listener, workers.clone(), hub.clone()));
        }

        let mut sockets = Sockets::new(
            hub.clone(),
            workers.clone(),
            RecordWriter::start(config.service.records_file.clone())?,
            host_addresses,
        );
        let lookups = Lookups::start(&config, &hub).await;
        listen(&config, &hub, &mut sockets)?;
        let address = config.admin.listen.0;
        let listener = bind::tcp(address).map_err(CommandError::listen("admin.listen", "TCP", address))?;
        tokio::spawn(admin::serve(
            listener,
            Admin { hub, workers, metrics: metrics.clone(), started_at: Instant::now() },
        ));

        sockets.hep = config
            .service
            .hep_collector
            .map(|collector| Hep::new(collector.0, config.service.hep_id))
            .transpose()?;
        let (state_file, saved) = StateFile::open(config.service.state_file.clone());
        let mut gateway =
            Gateway::new(Instant::now(), config.clone(), identity.fingerprint(), clock::random());
        if let Some(client) = redis {
            let (membership, node) = Membership::start(client, sockets.hub.clone()).await?;
            let name = config.cluster.name.clone().unwrap_or_else(|| node.server.host.to_string());
            gateway.become_node(Instant::now(), node, name);
            sockets.cluster = Some(membership);
        }
        gateway.restore_registrations(Instant::now(), saved, &mut sockets);
        Ok(Self {
            gateway,
            sockets,
            inputs,
            media_events,
            settings,
            path,
            metrics,
            phase: Phase::Running,
            state_file,
            systemd: Default::default(),
            reloading: None,
            _lookups: lookups,
        })
    }

    /// `on_ready` runs once signals are being heard.
    pub async fn run(mut self, on_ready: impl FnOnce()) -> Result<(), CommandError> {
        let [mut hangup, mut terminate, mut interrupt] = [
            signal(SignalKind::hangup())?,
            signal(SignalKind::terminate())?,
            signal(SignalKind::interrupt())?,
        ];
        // The first DNS answers come before the first probe or registration.
        while let Ok(input) = self.inputs.try_recv() {
            self.guarded(|service, now| service.handle_input(now, input));
        }
        on_ready();
        systemd::ready();
        let mut chores_at = Instant::now();
        let mut timer = std::pin::pin!(tokio::time::sleep(Duration::ZERO));
        while !self.is_done(Instant::now()) {
            let deadline = earliest([self.gateway.deadline(), Some(chores_at)]).unwrap_or(chores_at);
            if timer.is_elapsed() || timer.deadline() > deadline.into() {
                timer.as_mut().reset(deadline.into());
            }
            tokio::select! {
                Some((bridge, event)) = self.media_events.recv() => self.guarded(|service, now| service.gateway.handle_media_event(now, bridge, event, &mut service.sockets)),
                Some(input) = self.inputs.recv() => self.guarded(|service, now| service.handle_input(now, input)),
                () = &mut timer => {
                    self.guarded(|service, now| service.gateway.handle_timeout(now, &mut service.sockets));
                    if chores_at <= Instant::now() {
                        self.do_chores().await;
                        chores_at = Instant::now() + CHORE_INTERVAL;
                    }
                }
                _ = hangup.recv() => self.reload(),
                _ = terminate.recv() => self.guarded(Self::stop_gently),
                _ = interrupt.recv() => self.guarded(Self::stop_now),
            }
        }
        self.state_file.wait().await;
        self.do_chores().await;
        self.state_file.wait().await;
        self.sockets.records.finish();
        // The connection tasks still have last words to write.
        tokio::time::sleep(Duration::from_millis(50)).await;
        log::info!("stopped");
        Ok(())
    }

    /// A bug that panics outside any call costs the one message that led to it.
    fn guarded(&mut self, step: impl FnOnce(&mut Self, Instant)) {
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            let now = Instant::now();
            step(self, now);
            while let Some(flow) = self.sockets.lost_flows.pop() {
                self.gateway.handle_flow_lost(now, &flow, &mut self.sockets);
            }
        }));
        if outcome.is_err() {
            log::error!("a bug in the gateway dropped a message; please report the panic logged above");
        }
    }

    fn handle_input(&mut self, now: Instant, input: Input) {
        let (gateway, sockets) = (&mut self.gateway, &mut self.sockets);
        match input {
            Input::Sip(flow, message) => {
                sockets.copy_to_collector(&flow, true, &message);
                gateway.handle_sip(now, flow, &message, sockets);
            }
            Input::Connected(flow, connection) => {
                _ = sockets.connections.insert((flow.transport, flow.remote), connection)
            }
            Input::Disconnected(flow, id) => {
                let key = (flow.transport, flow.remote);
                if sockets.connections.get(&key).is_none_or(|current| current.id == id) {
                    sockets.connections.remove(&key);
                    sockets.lost_flows.push(flow);
                }
            }
            Input::SocketOpened(socket, address, outgoing) => {
                sockets.browsers.insert(socket, outgoing);
                gateway.handle_socket_opened(now, socket, address);
            }
            Input::Json(socket, text) => gateway.handle_json(now, socket, &text, sockets),
            Input::SocketClosed(socket) => {
                sockets.browsers.remove(&socket);
                gateway.handle_socket_closed(now, socket, sockets);
            }
            Input::Resolved(server, addresses) => gateway.handle_resolved(server, addresses),
            Input::Cluster(news) => gateway.handle_cluster_news(now, news, sockets),
            Input::Ask(question) => question(gateway, sockets),
            Input::Reloaded(outcome) => self.finish_reload(now, *outcome),
        }
    }

    async fn do_chores(&mut self) {
        self.metrics.run_upkeep();
        self.sockets.refresh_addresses();
        let Overview { refusal, calls, browsers, phones, .. } = self.gateway.overview();
        if calls == 0 {
            memory::give_back();
        }
        let state = refusal.unwrap_or_else(|| "Taking calls".into());
        self.systemd.report(
            format!("{state}: {calls} calls, {browsers} browsers, {phones} phones"),
            self.sockets.workers.progress(),
        );
        if self.state_file.is_kept() {
            self.state_file
                .tend(self.gateway.changed_registrations(Instant::now(), clock::unix_time()))
                .await;
        }
    }

    /// Files and DNS can be slow, so they are read aside while calls go on.
    fn reload(&mut self) {
        let Some(path) = self.path.clone().filter(|_| matches!(self.phase, Phase::Running)) else {
            return log::warn!(
                "not reloading: the demo has no file, and a gateway that is stopping has no use for one"
            );
        };
        if self.reloading.replace(self.reloading.is_some()).is_some() {
            return;
        }
        systemd::reloading();
        let (hub, running) = (self.sockets.hub.clone(), self.settings.borrow().config.clone());
        tokio::spawn(async move {
            let loaded = tokio::task::spawn_blocking(move || Settings::load(&path, Some(&running))).await;
            let outcome = match loaded.unwrap_or_else(|panic| Err(ConfigError::at("", panic.to_string()))) {
                Ok(settings) => {
                    let lookups = Lookups::start(&settings.config, &hub).await;
                    Ok((settings, lookups))
                }
                Err(error) => Err(error),
            };
            hub.send(Input::Reloaded(Box::new(outcome))).await;
        });
    }

    fn finish_reload(&mut self, now: Instant, outcome: Result<(Settings, Lookups), ConfigError>) {
        metrics::counter!("ringbridge_reloads_total", "result" => if outcome.is_ok() { "applied" } else { "refused" }).increment(1);
        let is_wanted_again = self.reloading.take() == Some(true);
        match outcome {
            _ if !matches!(self.phase, Phase::Running) => return,
            Ok((settings, lookups)) => {
                logging::set_level(settings.config.service.log_level);
                self.gateway.reconfigure(now, settings.config.clone(), &mut self.sockets);
                self.settings.send_replace(Arc::new(settings));
                self._lookups = lookups;
                log::info!("reloaded the configuration");
            }
            Err(error) => log::error!("the configuration is not reloaded, and the old one stays: {error}"),
        }
        systemd::ready();
        if is_wanted_again {
            self.reload();
        }
    }

    fn stop_gently(&mut self, now: Instant) {
        if !matches!(self.phase, Phase::Running) {
            return self.stop_now(now);
        }
        let patience = self.settings.borrow().config.service.drain_timeout.0;
        log::info!(
            "draining: {} calls have up to {} s to finish",
            self.gateway.active_calls(),
            patience.as_secs()
        );
        self.phase = Phase::Draining { until: now + patience };
        systemd::stopping();
        self.gateway.drain(now, &mut self.sockets);
    }

    fn stop_now(&mut self, now: Instant) {
        if !matches!(self.phase, Phase::HangingUp { .. }) {
            self.phase = Phase::HangingUp { until: now + GOODBYE_PATIENCE };
            systemd::stopping();
            self.gateway.drain(now, &mut self.sockets);
            self.gateway.hang_up_all(now, &mut self.sockets);
        }
    }

    fn is_done(&mut self, now: Instant) -> bool {
        if matches!(self.phase, Phase::Draining { until } if until <= now || self.gateway.active_calls() == 0)
        {
            self.guarded(Self::stop_now);
        }
        matches!(self.phase, Phase::HangingUp { until } if is_due(Some(until), now) || self.gateway.has_said_goodbye())
    }
}

fn listen(config: &Config, hub: &Arc<Hub>, sockets: &mut Sockets) -> Result<(), CommandError> {
    for listener in config.sip.listen.iter() {
        let (transport, address) = (listener.transport, listener.address);
        if transport == Transport::Udp {
            for socket in bind::shared_udp(address, 1, SIP_DSCP).map_err(CommandError::listen(
                "sip.listen",
                "UDP",
                address,
            ))? {
                sockets.udp.push((address, socket.try_clone()?));
                tokio::spawn(sip_transport::receive_datagrams(
                    tokio::net::UdpSocket::from_std(socket)?,
                    address,
                    hub.clone(),
                ));
            }
        } else {
            let socket = bind::tcp(address).map_err(CommandError::listen("sip.listen", "TCP", address))?;
            tokio::spawn(sip_transport::accept_connections(socket, transport, address, hub.clone()));
        }
        log::info!("SIP on {}://{address}", transport.name());
    }
    for (key, is_tls, addresses) in
        [("web.listen", false, &config.web.listen), ("web.tls_listen", true, &config.web.tls_listen)]
    {
        for address in addresses.iter().map(|bind| bind.0) {
            tokio::spawn(web::serve(
                bind::tcp(address).map_err(CommandError::listen(key, "TCP", address))?,
                is_tls,
                hub.clone(),
            ));
            log::info!("web on {}://{address}/", if is_tls { "https" } else { "http" });
        }
    }
    Ok(())
}
