//! Runs a [`Facility`] on real sockets and a real disk. One task owns it, and the others send it events.

mod network;

use crate::facility::{Facility, Input, LinkId, Output, Storage, TICK};
use crate::instance::Instance;
use crate::link::Link;
use crate::log::{self, Job, Log};
use crate::{Error, Micros, seed};
use bytes::Bytes;
use gemel_net::Tls;
use gemel_structure::{FacilityConfig, Id, Report, Request};
use gemel_wire::Malformed;
use network::Network;
use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, atomic::AtomicU64, mpsc as thread_mpsc};
use std::time::{Duration, Instant, SystemTime};
use tokio::sync::{mpsc, oneshot};
use tokio::task::{JoinSet, spawn_blocking, yield_now};
use tokio::time::{MissedTickBehavior, interval, sleep};

/// Connections wait when this many of their events do.
const EVENTS: usize = 64;
const REOPEN: Duration = Duration::from_secs(2);
/// After working for this long, the facility lets its heartbeats out.
const TURN: Duration = Duration::from_millis(5);
/// A connector that has sent this much while the log hangs loses its link. It gives up on commands and sends others, so
/// its slots are no bound then.
const STALLED_BYTES: usize = 64 << 20;

enum Event {
    Call(Request, oneshot::Sender<Report>),
    /// With the connector's number, unless it is the peer.
    Opened(LinkId, Option<u64>, Link),
    Piece(LinkId, Bytes),
    Closed(LinkId),
}

struct End {
    link: Link,
    /// None for the peer.
    connector: Option<u64>,
    /// What has arrived and not been handled. The other end's slots, clients and windows bound it.
    inputs: VecDeque<Input>,
    /// What has arrived since the log began to hang.
    stalled_bytes: usize,
}

struct Server {
    facility: Facility,
    started: Instant,
    ends: BTreeMap<LinkId, End>,
    /// The link that was served last.
    served: LinkId,
    jobs: thread_mpsc::Sender<Vec<Job>>,
}

/// Runs a facility until it is dropped. All that it has acknowledged is durable by then, if it has storage.
pub async fn run_facility(config: FacilityConfig) -> Result<(), Error> {
    let tls = Tls::follow(&config.credentials)?;
    let listener = gemel_net::bind(config.listen).await?;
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
        let mut server = Self { facility, started: Instant::now(), ends: BTreeMap::new(), served: 0, jobs };
        let mut ticks = interval(Duration::from_micros(TICK));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                biased;
                _ = ticks.tick() => server.handle(Input::Tick { wall_ms: wall_ms() }),
                Some(result) = logged.recv() => match result {
                    Ok(()) => server.handle(Input::Logged),
                    Err(error) => return error,
                },
                Some(event) = events.recv() => server.take(event),
                () = std::future::ready(()), if server.next_link().is_some() => {}
            }
            while let Ok(event) = events.try_recv() {
                server.take(event);
            }
            let began = Instant::now();
            while began.elapsed() < TURN && server.serve() {}
            server.flush();
            if server.next_link().is_some() || began.elapsed() >= TURN {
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
            Event::Opened(id, connector, link) => {
                self.ends.insert(id, End { link, connector, inputs: VecDeque::new(), stalled_bytes: 0 });
                let opened = connector.map(|connector| Input::ConnectorOpened { connector, link: id });
                self.handle(opened.unwrap_or(Input::PeerOpened(id)));
            }
            Event::Piece(id, piece) => {
                let Some(end) = self.ends.get_mut(&id) else { return };
                let waits = end.connector.is_some() && self.facility.is_stalled();
                end.stalled_bytes = if waits { end.stalled_bytes + piece.len() } else { 0 };
                match end.receive(id, &piece) {
                    Err(malformed) => tracing::warn!("closing a link that has sent a {malformed}"),
                    Ok(()) if end.stalled_bytes > STALLED_BYTES => tracing::warn!("closing a link while the log hangs"),
                    Ok(()) => return,
                }
                self.take(Event::Closed(id));
            }
            Event::Closed(id) => {
                self.ends.remove(&id);
                self.handle(Input::Closed(id));
            }
        }
    }

    /// The links take turns, and a connector waits while its replies cannot leave. A duplexed peer goes first. One that
    /// is being sent a copy does not, since each of its answers starts another step and the next is always waiting.
    fn next_link(&self) -> Option<LinkId> {
        let (after, up_to) = (self.ends.range(self.served + 1..), self.ends.range(..=self.served));
        let may_go = |end: &End| end.connector.is_none() || !(end.link.is_congested() || self.facility.is_stalled());
        let waiting = after.chain(up_to).filter(|(_, end)| !end.inputs.is_empty() && may_go(end));
        waiting.min_by_key(|(_, end)| end.connector.is_some() && !self.facility.is_copying()).map(|(id, _)| *id)
    }

    /// Handles one message, if one can be.
    fn serve(&mut self) -> bool {
        let Some(id) = self.next_link() else { return false };
        self.served = id;
        self.ends.get_mut(&id).and_then(|end| end.inputs.pop_front()).into_iter().for_each(|input| self.handle(input));
        true
    }

    fn handle(&mut self, input: Input) {
        self.facility.handle(input, self.started.elapsed().as_micros() as Micros);
        self.send();
    }

    fn send(&mut self) {
        while let Some(output) = self.facility.poll() {
            match output {
                Output::Peer(id, message) => self.ends.get_mut(&id).into_iter().for_each(|it| it.link.send(&message)),
                Output::Connector(id, message) => {
                    self.ends.get_mut(&id).into_iter().for_each(|it| it.link.send(&message))
                }
                Output::Close(id) => drop(self.ends.remove(&id)),
            }
        }
    }

    fn flush(&mut self) {
        self.facility.poll_log().into_iter().for_each(|jobs| drop(self.jobs.send(jobs)));
        // The peer goes first, as it is waiting for a signal. The task of a link that is dropped here reports its end.
        for is_peer in [true, false] {
            self.ends.retain(|_, end| end.connector.is_none() != is_peer || end.link.flush());
        }
    }
}

impl End {
    fn receive(&mut self, id: LinkId, piece: &[u8]) -> Result<(), Malformed> {
        match self.connector {
            None => self.link.receive(piece, |message| self.inputs.push_back(Input::Peer(id, message))),
            Some(from) => self.link.receive(piece, |message| self.inputs.push_back(Input::Connector(from, message))),
        }
    }
}

fn wall_ms() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{SECOND, entry::Unfinished, link::link, log::Recovered};

    #[test]
    fn a_connector_loses_its_link_if_it_sends_too_much_while_the_log_hangs() {
        let unfinished = Unfinished { in_doubt: vec![], next_shard: Some(0) };
        let instance = Instance::new(gemel_structure::Kind::List, Id::default());
        let facility =
            Facility::new("east".into(), instance, Storage::Recovered(Recovered { unfinished, bytes: 0 }), 0, 1);
        let jobs = thread_mpsc::channel().0;
        let mut server = Server { facility, started: Instant::now(), ends: BTreeMap::new(), served: 0, jobs };
        let (link, _pump) = link();
        server.take(Event::Opened(1, Some(7), link));
        // The pieces of a message that never ends.
        let piece = Bytes::from(vec![0xff; STALLED_BYTES / 4]);
        let survives = |server: &mut Server, pieces| {
            (0..pieces).for_each(|_| server.take(Event::Piece(1, piece.clone())));
            server.ends.contains_key(&1)
        };
        assert!(survives(&mut server, 5));

        assert!(server.facility.poll_log().is_some());
        for now in (0..6 * SECOND).step_by(TICK as usize) {
            server.facility.handle(Input::Tick { wall_ms: 0 }, now);
        }
        assert!(survives(&mut server, 4));
        assert!(!survives(&mut server, 1));
    }
}
