//! Serving routes, so that callers who stall keep nobody out.

use axum::{Router, serve::Listener};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use std::{collections::VecDeque, convert::Infallible, time::Duration};
use tokio::task::{AbortHandle, JoinSet};

/// One more takes the place of the oldest.
pub const MAX_CONNECTIONS: usize = 128;
const HEAD_BYTES: usize = 64 << 10;
/// For the head of each request, and so also for a connection that is idle.
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);

pub async fn run(mut listener: impl Listener, routes: Router) -> Infallible {
    let (mut connections, mut order) = (JoinSet::new(), VecDeque::<AbortHandle>::new());
    let mut settings = http1::Builder::new();
    settings.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).max_buf_size(HEAD_BYTES);
    loop {
        let (stream, _) = listener.accept().await;
        while connections.try_join_next().is_some() {}
        order.retain(|connection| !connection.is_finished());
        if order.len() == MAX_CONNECTIONS {
            order.pop_front().inspect(AbortHandle::abort);
        }
        let service = TowerToHyperService::new(routes.clone());
        order.push_back(connections.spawn(settings.serve_connection(TokioIo::new(stream), service)));
    }
}
