//! Serves HTTP on one connection, within limits that a slow or hostile client cannot stretch.

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;

use crate::daemon::stream::{PATIENCE, Stream};

const MAX_HEAD_BYTES: usize = 32 * 1024;

/// `context` is given to every request as an extension.
pub async fn serve<T: Clone + Send + Sync + 'static>(stream: Stream, router: Router, context: T) {
    let router = TowerToHyperService::new(router);
    let service = hyper::service::service_fn(move |mut request| {
        request.extensions_mut().insert(context.clone());
        hyper::service::Service::call(&router, request)
    });
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(PATIENCE).max_buf_size(MAX_HEAD_BYTES);
    // A WebSocket leaves this future when it is upgraded, so the limit is on plain requests alone.
    let _ = tokio::time::timeout(
        6 * PATIENCE,
        builder.serve_connection(TokioIo::new(stream), service).with_upgrades(),
    )
    .await;
}
