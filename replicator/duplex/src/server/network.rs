//! A facility's connections: from the operator and the connectors, and to or from its peer.

use super::Event;
use crate::link::link;
use gemel_net::{Connection, FacilityPurpose, Listener, Tls};
use gemel_structure::FacilityConfig;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{sync::Arc, time::Duration};
use tokio::net::TcpListener;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

/// Further callers wait in the listener's backlog.
const MAX_CONNECTIONS: usize = 4096;
const REDIAL: Duration = Duration::from_millis(100);
/// An operator that has been silent for this long is gone.
const CONTROL_IDLE: Duration = Duration::from_secs(120);

pub struct Network {
    pub config: FacilityConfig,
    pub tls: Tls,
    pub events: mpsc::Sender<Event>,
    pub links: AtomicU64,
}

impl Network {
    pub async fn listen(self: Arc<Self>, listener: TcpListener) {
        let mut listener = Listener::new(listener, &self.tls, &self.config.namespace, &self.config.structure);
        let mut tasks = JoinSet::new();
        loop {
            tokio::select! {
                (purpose, connection) = listener.admit(), if tasks.len() < MAX_CONNECTIONS => {
                    tasks.spawn(self.clone().answer(purpose, connection));
                }
                Some(_) = tasks.join_next() => {}
            }
        }
    }

    async fn answer(self: Arc<Self>, purpose: FacilityPurpose, connection: Connection) {
        match purpose {
            FacilityPurpose::Control => drop(self.control(connection).await),
            FacilityPurpose::Commands { connector } => self.link(Some(connector), connection).await,
            FacilityPurpose::Peer => self.link(None, connection).await,
        }
    }

    async fn control(&self, mut connection: Connection) -> Option<()> {
        loop {
            let request = timeout(CONTROL_IDLE, connection.receive()).await.ok()?.ok()?;
            let (reply, report) = oneshot::channel();
            self.events.send(Event::Call(request, reply)).await.ok()?;
            connection.send(&report.await.ok()?).await.ok()?;
        }
    }

    pub async fn dial(self: Arc<Self>) {
        let FacilityConfig { namespace, structure, peer_address, .. } = &self.config;
        let mut last_error = String::new();
        loop {
            match gemel_net::connect(&self.tls, namespace, structure, peer_address, FacilityPurpose::Peer).await {
                Ok(connection) => {
                    last_error.clear();
                    self.link(None, connection).await;
                }
                Err(error) if error.to_string() != last_error => {
                    last_error = error.to_string();
                    tracing::warn!("cannot reach the other site at {peer_address}: {error}");
                }
                Err(_) => {}
            }
            sleep(REDIAL).await;
        }
    }

    async fn link(&self, connector: Option<u64>, connection: Connection) {
        let (id, (end, pump)) = (self.links.fetch_add(1, Relaxed), link());
        let _ = self.events.send(Event::Opened(id, connector, end)).await;
        let error = pump.run(connection, &self.events, |piece| Event::Piece(id, piece)).await;
        tracing::debug!(?connector, "a link has ended: {error}");
        let _ = self.events.send(Event::Closed(id)).await;
    }
}
