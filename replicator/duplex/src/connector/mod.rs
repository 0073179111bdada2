//! A connector's end of the protocol. Clients send requests to one task, which owns the [`Hub`] and both links.

mod batches;
mod client;
mod hub;
mod route;
mod tally;

pub use client::Client;
pub use hub::{Hub, Input, Request};
pub use tally::Tally;
#[cfg(test)]
pub use {batches::Written, hub::Answered};

use crate::link::{Link, link};
use crate::messages::Invalidation;
use crate::{Error, Micros, seed};
use bytes::Bytes;
use gemel_keyspace::ClientId;
use gemel_net::{FacilityPurpose, Tls};
use gemel_structure::{ConnectorConfig, Report};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval, sleep};

const EVENTS: usize = 64;
const REDIAL: Duration = Duration::from_millis(100);
const TICK: Duration = Duration::from_millis(200);
const CENSUS: Duration = Duration::from_secs(1);
/// A client that has this many waiting is told to drop everything instead.
const INVALIDATIONS: usize = 1024;

/// A duplexed structure, as one connector sees it.
#[derive(Clone)]
pub struct Structure {
    connector: u64,
    /// Each client waits for its answer, so there are about as many requests here as clients, at most.
    requests: mpsc::UnboundedSender<Request>,
    status: watch::Receiver<Status>,
    clients: Arc<AtomicU64>,
    pub tally: Tally,
}

#[derive(Default)]
struct Status {
    is_ready: bool,
    reports: Vec<Bytes>,
}

enum Event {
    Opened(usize, Link),
    Piece(usize, Bytes),
    Closed(usize),
}

impl Structure {
    /// Dials in the background, until the last clone and the last client are dropped.
    ///
    /// Blocked clients are served strictly in order only on a runtime with one thread.
    pub fn connect(config: &ConnectorConfig) -> Result<Self, Error> {
        let (tls, connector) = (Tls::follow(&config.credentials)?, seed());
        let (requests, queued) = mpsc::unbounded_channel();
        let (shown, status) = watch::channel(Status::default());
        let tally = Tally::default();
        tokio::spawn(run(config.clone(), tls, connector, queued, shown, tally.clone()));
        Ok(Self { connector, requests, status, clients: Arc::default(), tally })
    }

    /// A new client, and what it is to drop from its cache once it tracks keys.
    ///
    /// An invalidation may come while the read that it cancels is still running. Pass on that reply first.
    pub fn client(&self) -> (Client, mpsc::Receiver<Invalidation>) {
        let id = ClientId { connector: self.connector, number: self.clients.fetch_add(1, Relaxed) + 1 };
        let (invalidations, receiver) = mpsc::channel(INVALIDATIONS);
        let _ = self.requests.send(Request::Open { client: id.number, invalidations });
        (Client::new(id, self.requests.clone(), self.tally.clone()), receiver)
    }

    /// The latest report of each facility that is connected.
    pub fn reports(&self) -> Vec<Report> {
        self.status.borrow().reports.iter().filter_map(|json| serde_json::from_slice(json).ok()).collect()
    }

    /// Whether a write could be sent now.
    pub fn is_ready(&self) -> bool {
        self.status.borrow().is_ready
    }
}

async fn run(
    config: ConnectorConfig,
    tls: Tls,
    connector: u64,
    mut requests: mpsc::UnboundedReceiver<Request>,
    status: watch::Sender<Status>,
    tally: Tally,
) {
    let (sender, mut events) = mpsc::channel(EVENTS);
    let _dialing: JoinSet<_> =
        (0..2).map(|side| dial(config.clone(), tls.clone(), connector, side, sender.clone())).collect();
    let (mut hub, mut links, started) = (Hub::new(connector), [None::<Link>, None], Instant::now());
    let mut ticks = interval(TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let (mut inputs, mut counted_at) = (Vec::new(), started);
    loop {
        tokio::select! {
            biased;
            _ = ticks.tick() => {
                inputs.push(Input::Tick);
                status.send_replace(Status { is_ready: hub.is_ready(), reports: hub.reports() });
                if counted_at.elapsed() >= CENSUS {
                    counted_at = Instant::now();
                    hub.send_census(|| tally.take());
                }
            }
            Some(event) = events.recv() => take(event, &mut links, &mut inputs),
            request = requests.recv() => match request {
                Some(request) => inputs.push(Input::Request(request)),
                None => return,
            },
        }
        while let Ok(event) = events.try_recv() {
            take(event, &mut links, &mut inputs);
        }
        inputs.extend(std::iter::from_fn(|| requests.try_recv().ok()).map(Input::Request));
        let now = started.elapsed().as_micros() as Micros;
        inputs.drain(..).for_each(|input| hub.handle(input, now));
        while let Some((side, message)) = hub.poll() {
            links[side].iter_mut().for_each(|link| link.send(&message));
        }
        for link in &mut links {
            link.take_if(|link| !link.flush());
        }
    }
}

fn take(event: Event, links: &mut [Option<Link>; 2], inputs: &mut Vec<Input>) {
    match event {
        Event::Opened(side, link) => links[side] = Some(link),
        Event::Piece(side, piece) => {
            let deliver = |message| inputs.push(Input::Message(side, message));
            if let Some(Err(malformed)) = links[side].as_mut().map(|link| link.receive(&piece, deliver)) {
                tracing::warn!("closing the link to a facility that has sent a {malformed}");
                links[side] = None;
            }
        }
        Event::Closed(side) => {
            links[side] = None;
            inputs.push(Input::Closed(side));
        }
    }
}

async fn dial(config: ConnectorConfig, tls: Tls, connector: u64, side: usize, events: mpsc::Sender<Event>) {
    let (address, mut last_error) = (&config.facilities[side], String::new());
    loop {
        let purpose = FacilityPurpose::Commands { connector };
        let error = match gemel_net::connect(&tls, &config.namespace, &config.structure, address, purpose).await {
            Ok(connection) => {
                let (end, pump) = link();
                let _ = events.send(Event::Opened(side, end)).await;
                let error = pump.run(connection, &events, |piece| Event::Piece(side, piece)).await;
                let _ = events.send(Event::Closed(side)).await;
                error
            }
            Err(error) => error,
        };
        if error.to_string() != last_error {
            last_error = error.to_string();
            tracing::warn!("no link to the facility at {address}: {error}");
        }
        sleep(REDIAL).await;
    }
}
