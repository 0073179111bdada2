//! A facility's connections: from the operator and the connectors, and to or from its peer.

use super::Event;
use crate::link::link;
use gemel_net::{CALLER_IDLE, Connection, FacilityPurpose, Listener, MAX_CONNECTIONS, Tls};
use gemel_structure::FacilityConfig;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use tokio::net::TcpListener;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::timeout;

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
            let request = timeout(CALLER_IDLE, connection.receive()).await.ok()?.ok()?;
            let (reply, report) = oneshot::channel();
            self.events.send(Event::Call(request, reply)).await.ok()?;
            connection.send(&report.await.ok()?).await.ok()?;
        }
    }

    pub async fn dial(self: Arc<Self>) {
        let FacilityConfig { namespace, structure, peer_address, .. } = &self.config;
        let dial = || gemel_net::connect(&self.tls, namespace, structure, peer_address, FacilityPurpose::Peer);
        gemel_net::keep_link(peer_address, dial, |connection| self.link(None, connection)).await;
    }

    async fn link(&self, connector: Option<u64>, connection: Connection) {
        let (id, (end, pump)) = (self.links.fetch_add(1, Relaxed), link());
        let _ = self.events.send(Event::Opened(id, connector, end)).await;
        let error = pump.run(connection, &self.events, |piece| Event::Piece(id, piece)).await;
        tracing::debug!(?connector, "a link has ended: {error}");
        let _ = self.events.send(Event::Closed(id)).await;
    }
}
