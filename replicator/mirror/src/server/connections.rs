//! The connections from the operator and the binders, and the link between the sites.

use crate::server::{Event, causes::Causes};
use crate::{Config, Input, SessionId};
use futures::future::{select_all, try_join_all};
use gemel_control::{Request, Response};
use gemel_net::{CALLER_IDLE, Connection, ControlConnection, Error, Listener, MAX_CONNECTIONS, Outbox, Purpose, Tls};
use gemel_wire::{DATA_LANES, PeerMessage, Wire};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use tokio::net::TcpListener;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinSet;
use tokio::time::timeout;

/// More than the windows of the protocols allow to be waiting.
const OUTBOX_MESSAGES: usize = 1 << 20;

pub struct Network {
    /// Where the operator's connections go, if they are a host's to answer.
    pub operators: Option<mpsc::Sender<Connection>>,
    pub config: Config,
    pub tls: Tls,
    pub events: mpsc::Sender<Event>,
    /// Why the store is not open yet.
    pub unavailable: watch::Receiver<Option<String>>,
    pub causes: Causes,
    pub link_sent_bytes: Arc<AtomicU64>,
}

/// One lane that the peer has dialed.
type Lane = (u64, u8, Connection);

impl Network {
    pub async fn run(self: Arc<Self>, listener: TcpListener) {
        let mut listener = Listener::new(listener, &self.tls, &self.config.namespace, &self.config.group);
        let mut tasks = JoinSet::new();
        if self.config.site < self.config.peer_site {
            tasks.spawn(self.clone().dial());
        }
        let (lanes, mut arrived) = mpsc::channel::<Lane>(8);
        let mut forming = (0, BTreeMap::new());
        for serial in 0.. {
            tokio::select! {
                caller = listener.admit(), if tasks.len() < MAX_CONNECTIONS => {
                    tasks.spawn(self.clone().answer(caller, SessionId(serial), lanes.clone()));
                }
                Some((link, lane, connection)) = arrived.recv() => {
                    if forming.0 != link {
                        forming = (link, BTreeMap::new());
                    }
                    forming.1.insert(lane, connection);
                    if forming.1.keys().copied().eq(0..=DATA_LANES) {
                        let (network, lanes) = (self.clone(), std::mem::take(&mut forming.1).into_values().collect());
                        tasks.spawn(async move { network.link(link, lanes).await });
                    }
                }
                Some(_) = tasks.join_next() => {}
            }
        }
    }

    async fn answer(self: Arc<Self>, caller: (Purpose, Connection), session: SessionId, lanes: mpsc::Sender<Lane>) {
        let (purpose, connection) = caller;
        match purpose {
            Purpose::Control if let Some(host) = &self.operators => drop(host.send(connection).await),
            Purpose::Control => drop(self.control(ControlConnection::new(connection)).await),
            Purpose::Renewal => drop(self.tls.pass_on(connection).await),
            _ if self.unavailable.borrow().is_some() => {}
            Purpose::Feed => drop(self.feed(connection).await),
            Purpose::Session | Purpose::VotingSession => self.session(session, connection).await,
            Purpose::Failure => drop(timeout(CALLER_IDLE, self.failure(connection)).await),
            Purpose::Peer { link, lane } => drop(lanes.send((link, lane, connection)).await),
        }
    }

    async fn control(&self, mut connection: ControlConnection) -> Result<(), Error> {
        loop {
            let request = timeout(CALLER_IDLE, connection.next_request()).await.map_err(|_| Error::Silent)??;
            connection.respond(self.call(request).await?).await?;
        }
    }

    async fn call(&self, request: Request) -> Result<Response, Error> {
        if let Some(why) = self.unavailable.borrow().clone() {
            return Ok(Response::Unavailable(why));
        }
        let (reply, response) = oneshot::channel();
        self.send(Event::Call(request, reply)).await?;
        let mut response = response.await.map_err(|_| Error::Closed)?;
        if let Response::Report(report) = &mut response {
            self.causes.add_to(report);
        }
        Ok(response)
    }

    async fn failure(&self, mut connection: Connection) -> Result<(), Error> {
        let failure = connection.receive().await?;
        if let Response::Report(report) = self.call(Request::Report).await? {
            self.causes.note(failure, &report);
        }
        connection.send(&()).await
    }

    pub async fn obey(self: Arc<Self>, mut calls: mpsc::Receiver<(Request, oneshot::Sender<Response>)>) {
        while let Some((request, reply)) = calls.recv().await {
            let _ = self.call(request).await.map(|response| reply.send(response));
        }
    }

    async fn feed(&self, mut connection: Connection) -> Result<(), Error> {
        loop {
            let question = timeout(CALLER_IDLE, connection.receive_bytes()).await.map_err(|_| Error::Silent)??;
            let (reply, answer) = oneshot::channel();
            self.send(Event::Feed(decode(question)?, reply)).await?;
            connection.send_bytes(&answer.await.map_err(|_| Error::Closed)?.encode()).await?;
        }
    }

    async fn session(&self, session: SessionId, connection: Connection) {
        let (outbox, messages) = mpsc::channel(OUTBOX_MESSAGES);
        let _ = self.send(Event::SessionOpened(session, outbox)).await;
        let deliver = |payload| async move { self.send(Event::Input(Input::Binder(session, decode(payload)?))).await };
        let error = connection.pump(Outbox { messages, encode: Wire::put, compress: |_| false }, |_| {}, deliver).await;
        tracing::debug!("a binder's session has ended: {error}");
        let _ = self.send(Event::Input(Input::SessionClosed(session))).await;
    }

    async fn dial(self: Arc<Self>) {
        let Config { namespace, group, peer_address, .. } = &self.config;
        let _ = self.unavailable.clone().wait_for(Option::is_none).await;
        let dial = || async {
            let link = fastrand::u64(..);
            let lane =
                |lane| gemel_net::connect(&self.tls, namespace, group, peer_address, Purpose::Peer { link, lane });
            Ok((link, try_join_all((0..=DATA_LANES).map(lane)).await?))
        };
        gemel_net::keep_link(peer_address, dial, |(link, lanes)| self.link(link, lanes)).await;
    }

    /// Runs the lanes of one link until any of them fails.
    async fn link(&self, link: u64, lanes: Vec<Connection>) {
        let (outboxes, queues): (Vec<_>, Vec<_>) = lanes.iter().map(|_| mpsc::channel(OUTBOX_MESSAGES)).unzip();
        let _ = self.send(Event::LinkOpened(link, outboxes)).await;
        let pumps = lanes.into_iter().zip(queues).map(|(connection, messages)| {
            let compress = |message: &PeerMessage| !matches!(message, PeerMessage::Data { compress: false, .. });
            let sent = |bytes: usize| _ = self.link_sent_bytes.fetch_add(bytes as u64, Relaxed);
            let deliver = move |payload| async move { self.send(Event::Peer(link, decode(payload)?)).await };
            Box::pin(connection.pump(Outbox { messages, encode: Wire::put, compress }, sent, deliver))
        });
        let error = select_all(pumps).await.0;
        tracing::warn!("the link to the other site has ended: {error}");
        let _ = self.send(Event::LinkClosed(link)).await;
    }

    async fn send(&self, event: Event) -> Result<(), Error> {
        self.events.send(event).await.map_err(|_| Error::Closed)
    }
}

fn decode<M: Wire>(payload: bytes::Bytes) -> Result<M, Error> {
    M::decode(payload).map_err(|bad| Error::Message(bad.to_string()))
}
