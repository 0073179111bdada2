//! Runs a [`Facility`] on real sockets and a real disk. One task owns it, and the others send it events.

use crate::facility::{Facility, Input, LinkId, Output, Storage, TICK};
use crate::instance::Instance;
use crate::link::{Link, link};
use crate::log::{self, Job, Log};
use crate::{Error, Micros};
use bytes::Bytes;
use gemel_net::{Connection, FacilityPurpose, Pem, Tls};
use gemel_structure::{FacilityConfig, Id, Report, Request};
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc as thread_mpsc};
use std::time::{Duration, Instant, SystemTime};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, oneshot};
use tokio::task::{JoinSet, spawn_blocking, yield_now};
use tokio::time::{MissedTickBehavior, interval, sleep, timeout};

/// Connections wait when this many of their events do.
const EVENTS: usize = 64;
/// Further callers wait in the listener's backlog.
const MAX_CONNECTIONS: usize = 4096;
const REDIAL: Duration = Duration::from_millis(100);
const REOPEN: Duration = Duration::from_secs(2);
/// An operator that has been silent for this long is gone.
const CONTROL_IDLE: Duration = Duration::from_secs(120);
/// After working for this long, the facility lets its heartbeats out.
const TURN: Duration = Duration::from_millis(5);

enum Event {
    Call(Request, oneshot::Sender<Report>),
    /// With the connector's number, unless it is the peer.
    Opened(LinkId, Option<u64>, Link),
    Piece(LinkId, Bytes),
    Closed(LinkId),
}

struct Network {
    config: FacilityConfig,
    tls: Tls,
    events: mpsc::Sender<Event>,
    links: AtomicU64,
}

struct Server {
    facility: Facility,
    started: Instant,
    links: BTreeMap<LinkId, (Option<u64>, Link)>,
    jobs: thread_mpsc::Sender<Vec<Job>>,
}

/// Runs a facility until it is dropped. All that it has acknowledged is durable by then, if it has storage.
pub async fn run_facility(config: FacilityConfig) -> Result<(), Error> {
    let tls = Tls::new(&Pem::read(&config.credentials)?)?;
    let listener = TcpListener::bind(config.listen).await.map_err(|error| Error::Listen(config.listen, error))?;
    let (sender, mut events) = mpsc::channel(EVENTS);
    let network = Arc::new(Network { config: config.clone(), tls, events: sender, links: AtomicU64::new(0) });
    let mut tasks = JoinSet::new();
    if config.site < config.peer_site {
        tasks.spawn(network.clone().dial());
    }
    tasks.spawn(network.listen(listener));
    let mut fault = "it is reading its log".to_owned();
    // After an error nothing is known of the disk, so the facility starts again from what it can read there.
    loop {
        let opening = spawn_blocking({
            let config = config.clone();
            move || open(&config)
        });
        let opened =
            if config.storage.is_some() { excuse(&config, &fault, &mut events, opening).await } else { opening.await };
        let error = match opened.expect("reading a log does not panic") {
            Ok((facility, log)) => Server::run(facility, log, &mut events).await,
            Err(error) => error,
        };
        if fault != error.to_string() {
            fault = error.to_string();
            tracing::error!("cannot use the log: {fault}");
        }
        excuse(&config, &fault, &mut events, sleep(REOPEN)).await;
    }
}

fn open(config: &FacilityConfig) -> Result<(Facility, Option<Log>), log::Error> {
    let mut instance = Instance::new(config.kind, Id::default());
    let (log, storage) = match config.storage.as_deref().map(|folder| Log::open(folder, &mut instance)).transpose()? {
        Some((log, recovered)) => (Some(log), recovered.map_or(Storage::Blank, Storage::Recovered)),
        None => (None, Storage::None),
    };
    Ok((Facility::new(config.site.clone(), instance, storage, wall_ms(), seed()), log))
}

/// Reports a fault and turns links away, until `until` is done.
async fn excuse<T>(
    config: &FacilityConfig,
    fault: &str,
    events: &mut mpsc::Receiver<Event>,
    until: impl Future<Output = T>,
) -> T {
    let mut until = std::pin::pin!(until);
    loop {
        tokio::select! {
            done = &mut until => return done,
            Some(event) = events.recv() => if let Event::Call(_, reply) = event {
                let _ = reply.send(Report { site: config.site.clone(), fault: Some(fault.into()), ..Report::default() });
            },
        }
    }
}

impl Server {
    async fn run(facility: Facility, log: Option<Log>, events: &mut mpsc::Receiver<Event>) -> log::Error {
        let (jobs, queued) = thread_mpsc::channel::<Vec<Job>>();
        let (done, mut logged) = mpsc::channel(1);
        if let Some(mut log) = log {
            std::thread::spawn(move || {
                for jobs in queued {
                    let _ = done.blocking_send(jobs.into_iter().try_for_each(|job| log.run(job)));
                }
            });
        }
        let mut server = Self { facility, started: Instant::now(), links: BTreeMap::new(), jobs };
        let mut ticks = interval(Duration::from_micros(TICK));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let began;
            tokio::select! {
                biased;
                _ = ticks.tick() => {
                    began = Instant::now();
                    server.handle(Input::Tick { wall_ms: wall_ms() });
                }
                Some(result) = logged.recv() => {
                    began = Instant::now();
                    match result {
                        Ok(()) => server.handle(Input::Logged),
                        Err(error) => return error,
                    }
                }
                Some(event) = events.recv() => {
                    began = Instant::now();
                    server.take(event);
                }
            }
            while began.elapsed() < TURN
                && let Ok(event) = events.try_recv()
            {
                server.take(event);
            }
            server.flush();
            if began.elapsed() >= TURN {
                yield_now().await;
            }
        }
    }

    fn take(&mut self, event: Event) {
        match event {
            Event::Call(request, reply) => {
                request.orders.into_iter().for_each(|orders| self.handle(Input::Orders(orders)));
                let _ = reply.send(self.facility.report());
            }
            Event::Opened(link, connector, end) => {
                self.links.insert(link, (connector, end));
                self.handle(
                    connector.map_or(Input::PeerOpened(link), |connector| Input::ConnectorOpened { connector, link }),
                );
            }
            Event::Piece(id, piece) => {
                let inputs: Result<Vec<_>, _> = match self.links.get_mut(&id) {
                    None => return,
                    Some((None, link)) => {
                        link.receive(&piece).map(|all| all.into_iter().map(|it| Input::Peer(id, it)).collect())
                    }
                    Some((Some(connector), link)) => link
                        .receive(&piece)
                        .map(|all| all.into_iter().map(|it| Input::Connector(*connector, it)).collect()),
                };
                let inputs = inputs.unwrap_or_else(|malformed| {
                    tracing::warn!("closing a link that has sent a {malformed}");
                    vec![Input::Closed(id)]
                });
                inputs.into_iter().for_each(|input| self.handle(input));
            }
            Event::Closed(link) => self.handle(Input::Closed(link)),
        }
    }

    fn handle(&mut self, input: Input) {
        if let Input::Closed(link) = input {
            self.links.remove(&link);
        }
        self.facility.handle(input, self.started.elapsed().as_micros() as Micros);
    }

    fn flush(&mut self) {
        while let Some(output) = self.facility.poll() {
            match output {
                Output::Peer(id, message) => self.links.get_mut(&id).into_iter().for_each(|it| it.1.send(&message)),
                Output::Connector(id, message) => {
                    self.links.get_mut(&id).into_iter().for_each(|it| it.1.send(&message))
                }
                Output::Close(id) => drop(self.links.remove(&id)),
                Output::Log(jobs) => drop(self.jobs.send(jobs)),
            }
        }
        // The peer goes first, as it is waiting for a signal. The task of a link that is dropped here reports its end.
        for is_peer in [true, false] {
            self.links.retain(|_, (connector, link)| connector.is_none() != is_peer || link.flush());
        }
    }
}

impl Network {
    async fn listen(self: Arc<Self>, listener: TcpListener) {
        let mut tasks = JoinSet::new();
        loop {
            tokio::select! {
                accepted = listener.accept(), if tasks.len() < MAX_CONNECTIONS => match accepted {
                    Ok((socket, _)) => drop(tasks.spawn(self.clone().answer(socket))),
                    Err(error) => {
                        tracing::warn!("cannot accept a connection: {error}");
                        sleep(REDIAL).await;
                    }
                },
                Some(_) = tasks.join_next() => {}
            }
        }
    }

    async fn answer(self: Arc<Self>, socket: TcpStream) {
        let from = socket.peer_addr().map(|address| address.to_string()).unwrap_or_default();
        match gemel_net::accept(&self.tls, &self.config.namespace, &self.config.structure, socket).await {
            Ok((FacilityPurpose::Control, connection)) => drop(self.control(connection).await),
            Ok((FacilityPurpose::Commands { connector }, connection)) => self.link(Some(connector), connection).await,
            Ok((FacilityPurpose::Peer, connection)) => self.link(None, connection).await,
            // A probe of the port is no news.
            Err(gemel_net::Error::Io(error)) if error.kind() != std::io::ErrorKind::InvalidData => {}
            Err(error) => tracing::warn!(from, "turned a caller away: {error}"),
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

    async fn dial(self: Arc<Self>) {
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

fn wall_ms() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
}

/// A number from the system's randomness, which differs even between processes that start together.
pub(crate) fn seed() -> u64 {
    std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0)
}
