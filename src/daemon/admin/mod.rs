//! The admin port.

pub mod client;
mod guard;

use std::sync::Arc;
use std::time::Instant;

use axum::extract::{Path, State};
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::{get, post};
use axum::{Json, Router, middleware};
use metrics_exporter_prometheus::PrometheusHandle;
use serde::Serialize;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use super::hub::Hub;
use super::media::Workers;
use super::stream;
use super::web::{assets, http};
use crate::call::{CallStatus, Ladder, Overview, diagnose};

/// Apart from the public listeners' limit, so that a flood there leaves the operator a way in.
const MAX_CONNECTIONS: usize = 64;
const RECENT_CALLS_LISTED: usize = 50;

type Failure = (StatusCode, String);

#[derive(Clone)]
pub struct Admin {
    pub hub: Arc<Hub>,
    pub workers: Workers,
    pub metrics: PrometheusHandle,
    pub started_at: Instant,
}

#[derive(Serialize)]
struct Status {
    version: &'static str,
    uptime_seconds: u64,
    worker_loads: Vec<f64>,
    #[serde(flatten)]
    overview: Overview,
}

#[derive(Serialize)]
struct Trace {
    #[serde(flatten)]
    call: CallStatus,
    diagnosis: Vec<String>,
    #[serde(flatten)]
    ladder: Ladder,
}

pub async fn serve(listener: TcpListener, admin: Admin) {
    let router = Router::new()
        .route("/metrics", get(metrics))
        .route("/status", get(async |State(admin): State<Admin>| admin.status().await.map(Json)))
        .route("/calls", get(calls))
        .route("/recent", get(recent_calls))
        .route("/calls/{id}", get(trace))
        .route("/calls/{id}/hangup", post(hang_up))
        .route_layer(middleware::from_fn_with_state(admin.hub.clone(), guard::check))
        .route("/healthz", get(async |State(admin): State<Admin>| admin.status().await.map(|_| "ok\n")))
        .route("/readyz", get(readiness))
        .with_state(admin)
        .merge(assets::routes(assets::STATUS));
    let seats = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    stream::accept_each(listener, |stream, _| {
        let (router, seat) = (router.clone(), seats.clone().try_acquire_owned());
        async move {
            if let Ok(_seat) = seat {
                http::serve(Box::new(stream), router, ()).await;
            }
        }
    })
    .await;
}

fn stopping() -> Failure {
    (StatusCode::SERVICE_UNAVAILABLE, "the gateway is stopping\n".into())
}

impl Admin {
    async fn status(&self) -> Result<Status, Failure> {
        let mut overview = self.hub.ask(|gateway, _| gateway.overview()).await.ok_or_else(stopping)?;
        overview.refusal =
            overview.refusal.or((!self.workers.has_capacity()).then(|| "Media Capacity Reached".into()));
        Ok(Status {
            version: env!("CARGO_PKG_VERSION"),
            uptime_seconds: self.started_at.elapsed().as_secs(),
            worker_loads: self.workers.loads().collect(),
            overview,
        })
    }

    async fn measure(&self, calls: &mut [CallStatus]) {
        let mut qualities = self.workers.measure().await;
        for leg in calls.iter_mut().flat_map(|call| &mut call.record.legs) {
            if let Some(quality) = qualities.remove(&leg.id) {
                leg.measure(quality);
            }
        }
    }
}

async fn metrics(State(admin): State<Admin>) -> impl IntoResponse {
    for (index, load) in admin.workers.loads().enumerate() {
        metrics::gauge!("ringbridge_worker_load_ratio", "worker" => index.to_string()).set(load);
    }
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4")], admin.metrics.render())
}

async fn readiness(State(admin): State<Admin>) -> Result<&'static str, Failure> {
    admin
        .status()
        .await?
        .overview
        .refusal
        .map_or(Ok("ready\n"), |refusal| Err((StatusCode::SERVICE_UNAVAILABLE, refusal + "\n")))
}

async fn calls(State(admin): State<Admin>) -> Result<Json<Vec<CallStatus>>, Failure> {
    let mut calls = admin.hub.ask(|gateway, _| gateway.calls()).await.ok_or_else(stopping)?;
    admin.measure(&mut calls).await;
    Ok(Json(calls))
}

async fn recent_calls(State(admin): State<Admin>) -> Result<Json<Vec<CallStatus>>, Failure> {
    admin.hub.ask(|gateway, _| Json(gateway.recent_calls(RECENT_CALLS_LISTED))).await.ok_or_else(stopping)
}

async fn trace(State(admin): State<Admin>, Path(id): Path<String>) -> Result<Json<Trace>, Failure> {
    let unknown = (StatusCode::NOT_FOUND, format!("no live or recent call has the id {id:?}\n"));
    let (mut call, ladder) =
        admin.hub.ask(move |gateway, _| gateway.trace(&id)).await.ok_or_else(stopping)?.ok_or(unknown)?;
    admin.measure(std::slice::from_mut(&mut call)).await;
    Ok(Json(Trace { diagnosis: diagnose(&call.record), call, ladder }))
}

async fn hang_up(State(admin): State<Admin>, Path(id): Path<String>) -> Result<StatusCode, Failure> {
    let unknown = (StatusCode::NOT_FOUND, format!("no live call has the id {id:?}\n"));
    let was_live = admin
        .hub
        .ask(move |gateway, driver| gateway.hang_up(Instant::now(), &id, driver))
        .await
        .ok_or_else(stopping)?;
    was_live.then_some(StatusCode::NO_CONTENT).ok_or(unknown)
}
