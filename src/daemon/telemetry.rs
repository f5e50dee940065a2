//! The Prometheus recorder, and the one list of what is measured.

use std::io;

use metrics_exporter_prometheus::{Matcher, PrometheusBuilder, PrometheusHandle};

enum Kind {
    /// Exists from the start, at zero.
    Counter,
    /// Appears with its first value, as it has labels or may not apply.
    LateCounter,
    Gauge,
    LateGauge,
    Histogram(&'static [f64]),
}

const DELAYS: &[f64] = &[0.002, 0.005, 0.01, 0.02, 0.04, 0.08, 0.16, 0.32, 0.64];

const METRICS: &[(&str, Kind, &str)] = &[
    ("ringbridge_calls_active", Kind::Gauge, "Calls in progress, ringing or answered"),
    ("ringbridge_calls_total", Kind::LateCounter, "Calls that have ended"),
    (
        "ringbridge_call_setup_seconds",
        Kind::Histogram(&[0.05, 0.1, 0.25, 0.5, 1.0, 2.0, 5.0, 10.0, 20.0, 40.0, 80.0]),
        "Time from dialling to the answer",
    ),
    ("ringbridge_branches_total", Kind::LateCounter, "Forks: the places that calls tried"),
    ("ringbridge_rtp_ports_in_use", Kind::Gauge, "RTP ports held by legs, each with its RTCP port"),
    ("ringbridge_connections", Kind::Gauge, "Open TCP, TLS and web connections from peers"),
    ("ringbridge_connections_refused_total", Kind::Counter, "Connections refused at a limit"),
    ("ringbridge_logins_failed_total", Kind::Counter, "Wrong passwords and bad tokens"),
    ("ringbridge_sip_malformed_total", Kind::Counter, "SIP messages that could not be read"),
    ("ringbridge_jsep_errors_total", Kind::Counter, "Messages refused on the JSEP socket"),
    ("ringbridge_packets_dropped_total", Kind::LateCounter, "Media packets that went no further"),
    ("ringbridge_trunk_up", Kind::LateGauge, "1 while a trunk has an address that is not known to be dead"),
    ("ringbridge_trunk_registered", Kind::LateGauge, "1 while the gateway is registered with a trunk"),
    (
        "ringbridge_leg_loss_ratio",
        Kind::Histogram(&[0.001, 0.005, 0.01, 0.03, 0.05, 0.1, 0.2]),
        "Share of a leg's packets that never came",
    ),
    ("ringbridge_leg_jitter_seconds", Kind::Histogram(DELAYS), "Jitter of a leg's packets"),
    ("ringbridge_leg_round_trip_seconds", Kind::Histogram(DELAYS), "A leg's round trip, from RTCP"),
    (
        "ringbridge_leg_mos",
        Kind::Histogram(&[2.0, 3.0, 3.5, 3.8, 4.0, 4.2, 4.5]),
        "A leg's estimated mean opinion score",
    ),
    ("ringbridge_worker_load_ratio", Kind::LateGauge, "Share of its time that a media worker is busy"),
    (
        "ringbridge_records_spilled_total",
        Kind::Counter,
        "Call records that went to the log, as their file could not take them",
    ),
    ("ringbridge_log_lines_dropped_total", Kind::Counter, "Lines that were lost, as the log had stalled"),
    ("ringbridge_reloads_total", Kind::LateCounter, "Reloads of the configuration"),
    ("ringbridge_cluster_joined", Kind::LateGauge, "1 while a node of a cluster can use Redis"),
];

pub fn start() -> io::Result<PrometheusHandle> {
    let builder = METRICS.iter().try_fold(PrometheusBuilder::new(), |builder, (name, kind, _)| match kind {
        Kind::Histogram(buckets) => builder.set_buckets_for_metric(Matcher::Full((*name).into()), buckets),
        _ => Ok(builder),
    });
    let handle = builder.and_then(PrometheusBuilder::install_recorder).map_err(io::Error::other)?;
    for (name, kind, help) in METRICS {
        match kind {
            Kind::Counter | Kind::LateCounter => metrics::describe_counter!(*name, *help),
            Kind::Gauge | Kind::LateGauge => metrics::describe_gauge!(*name, *help),
            Kind::Histogram(_) => metrics::describe_histogram!(*name, *help),
        }
        match kind {
            Kind::Counter => metrics::counter!(*name).increment(0),
            Kind::Gauge => metrics::gauge!(*name).set(0),
            _ => {}
        }
    }
    Ok(handle)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_lists_every_metric_and_no_other() {
        let rows = include_str!("../../docs/operations.md")
            .lines()
            .filter(|line| line.starts_with("| `ringbridge_"));
        let listed =
            rows.map(|row| row.split('|').map(|cell| cell.trim().trim_matches('`')).collect::<Vec<_>>());
        let measured = METRICS.iter().map(|(name, kind, help)| match kind {
            Kind::Counter | Kind::LateCounter => [*name, "counter", help],
            Kind::Gauge | Kind::LateGauge => [*name, "gauge", help],
            Kind::Histogram(_) => [*name, "histogram", help],
        });
        assert_eq!(
            listed.map(|cells| [cells[1], cells[2], cells[4]]).collect::<Vec<_>>(),
            measured.collect::<Vec<_>>()
        );
    }
}
