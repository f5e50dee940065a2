//! The admin port.

use std::sync::Arc;

use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use axum::{Json, Router};
use metrics_exporter_prometheus::PrometheusHandle;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use super::hub::Hub;
use super::media::Workers;
use super::stream;
use super::web::http;
use crate::call::{CallStatus, Gateway};

/// Apart from the public listeners' limit, so that a flood there leaves the operator a way in.
const MAX_CONNECTIONS: usize = 64;

#[derive(Clone)]
pub struct Admin {
    pub hub: Arc<Hub>,
    pub workers: Workers,
    pub metrics: PrometheusHandle,
}

pub async fn serve(listener: TcpListener, admin: Admin) {
    let router = Router::new()
        .route("/metrics", get(metrics))
        .route("/healthz", get(health))
        .route("/readyz", get(readiness))
        .route("/calls", get(calls))
        .with_state(admin);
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

async fn metrics(State(admin): State<Admin>) -> impl IntoResponse {
    for (index, load) in admin.workers.loads().enumerate() {
        metrics::gauge!("ringbridge_worker_load_ratio", "worker" => index.to_string()).set(load);
    }
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4")], admin.metrics.render())
}

async fn health(State(admin): State<Admin>) -> impl IntoResponse {
    admin.hub.ask(|_| "ok\n").await.ok_or(StatusCode::SERVICE_UNAVAILABLE)
}

async fn readiness(State(admin): State<Admin>) -> impl IntoResponse {
    match admin.hub.ask(Gateway::refusal_of_new_calls).await {
        Some(None) if admin.workers.has_capacity() => (StatusCode::OK, "ready\n".to_owned()),
        refusal => (
            StatusCode::SERVICE_UNAVAILABLE,
            format!("{}\n", refusal.flatten().as_deref().unwrap_or("Media Capacity Reached")),
        ),
    }
}

async fn calls(State(admin): State<Admin>) -> Json<Vec<CallStatus>> {
    let mut calls = admin.hub.ask(Gateway::calls).await.unwrap_or_default();
    let mut qualities = admin.workers.measure().await;
    for leg in calls.iter_mut().flat_map(|call| &mut call.record.legs) {
        if let Some(quality) = qualities.remove(&leg.id) {
            leg.measure(quality);
        }
    }
    Json(calls)
}
