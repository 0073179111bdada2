//! What the operator serves: its health and metrics here, and the [`page`] on a listener of its own.

mod metrics;
pub mod page;
mod server;
mod snapshot;

pub use snapshot::Snapshot;

use crate::{Key, StoreError};
use axum::extract::State;
use axum::http::{StatusCode, header::CONTENT_TYPE};
use axum::response::IntoResponse;
use axum::{Router, routing::get};
use gemel_crds::Loss;
use std::{convert::Infallible, sync::Arc};
use tokio::net::TcpListener;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// What the endpoints tell of.
pub trait Source: Send + Sync + 'static {
    /// Whether this replica could lead. That it does not lead is no fault.
    fn is_ready(&self) -> bool;

    fn snapshot(&self) -> Snapshot;

    /// The stored loss report of a plan that exists.
    fn loss(&self, plan: &Key) -> impl Future<Output = Result<Option<Loss>, StoreError>> + Send;
}

/// Serves `/healthz`, `/readyz` and `/metrics`.
pub async fn serve<S: Source>(listener: TcpListener, source: Arc<S>) -> Infallible {
    // Liveness does not rest on the API server: a restart would only lose the caches.
    let routes = Router::new()
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(ready::<S>))
        .route("/metrics", get(metrics::<S>));
    server::run(listener, routes.with_state(source)).await
}

async fn ready<S: Source>(State(source): State<Arc<S>>) -> impl IntoResponse {
    match source.is_ready() {
        true => (StatusCode::OK, "ok\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "the cluster's objects have not been listed yet\n"),
    }
}

async fn metrics<S: Source>(State(source): State<Arc<S>>) -> impl IntoResponse {
    ([(CONTENT_TYPE, OPEN_METRICS)], source.snapshot().encode())
}

#[cfg(test)]
mod tests {
    use super::*;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    struct Starting;

    impl Source for Starting {
        fn is_ready(&self) -> bool {
            false
        }

        fn snapshot(&self) -> Snapshot {
            Snapshot::default()
        }

        async fn loss(&self, _: &Key) -> Result<Option<Loss>, StoreError> {
            Ok(None)
        }
    }

    #[tokio::test]
    async fn a_replica_that_is_starting_is_alive_but_not_ready_however_many_callers_stall() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(serve(listener, Arc::new(Starting)));
        let mut stalled = Vec::new();
        for _ in 0..2 * server::MAX_CONNECTIONS {
            stalled.push(tokio::net::TcpStream::connect(address).await.unwrap());
        }
        for (path, status, body) in
            [("healthz", 200, "ok"), ("readyz", 503, "listed"), ("metrics", 200, "gemel_leader 0")]
        {
            let (mut stream, mut answer) = (tokio::net::TcpStream::connect(address).await.unwrap(), String::new());
            stream.write_all(format!("GET /{path} HTTP/1.0\r\n\r\n").as_bytes()).await.unwrap();
            stream.read_to_string(&mut answer).await.unwrap();
            assert!(answer.starts_with(&format!("HTTP/1.0 {status}")) && answer.contains(body), "{answer}");
        }
        // They were accepted before those requests, and the older half has been closed.
        tokio::task::yield_now().await;
        let closed = |stream: &&tokio::net::TcpStream| matches!(stream.try_read(&mut [0]), Ok(0));
        assert!(stalled.iter().take_while(closed).count() >= server::MAX_CONNECTIONS);
    }
}
