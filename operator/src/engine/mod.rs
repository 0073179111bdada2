//! The loop that both drivers share.

use crate::{Change, Driver};
use gemel_net::Tls;
use std::sync::Arc;
use tokio::sync::mpsc;

/// Runs until `changes` is closed. Dropping the future stops all of its work.
pub async fn run<D: Driver>(_driver: Arc<D>, _tls: Tls, mut changes: mpsc::Receiver<Change>) {
    while changes.recv().await.is_some() {}
}
