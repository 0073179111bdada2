//! Runs a [`Machine`] on real connections.

use crate::{Config, Error, Machine, Output, Reply, Request, Session, Will};
use gemel_net::{Connection, Outbox, Purpose};
use gemel_wire::{ToBinder, ToReplicator, Wire};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::task::JoinSet;

/// More than [`gemel_wire::Limits`] lets a binder have outstanding.
const OUTBOX_MESSAGES: usize = 1 << 20;
/// The most calls or messages that are handled in one turn.
const BATCH: usize = 256;
const FIRST_RETRY: Duration = Duration::from_millis(20);
const LAST_RETRY: Duration = Duration::from_millis(250);

pub type Call = oneshot::Sender<Result<Reply, Error>>;

/// What the task and its handles know of each other, apart from calls.
#[derive(Default)]
pub struct Signals {
    pub connected: AtomicBool,
    /// Every attachment below this handle has failed.
    pub lost_below: AtomicU64,
    pub pairs: Mutex<Vec<String>>,
    pub abort: Notify,
}

enum Event {
    Connected(Session, mpsc::Sender<ToReplicator>),
    Message(ToBinder),
    Disconnected,
}

/// Ends when the last handle is dropped, or on abort. Calls that are still open then fail.
pub async fn run(
    config: Config,
    mut machine: Machine<Call>,
    will: Option<Arc<Will>>,
    mut calls: mpsc::Receiver<(Call, Request)>,
    signals: &Signals,
) {
    let mut stored = None;
    let (sender, mut events) = mpsc::channel(BATCH);
    let mut sessions = JoinSet::new();
    // A shadow has one replicator, and two sessions with it would end each other.
    for site in 0..if config.addresses[0] == config.addresses[1] { 1 } else { 2 } {
        sessions.spawn(keep_session(config.clone(), site, sender.clone()));
    }
    let mut outboxes = [None, None];
    let (start, mut called) = (Instant::now(), Vec::new());
    loop {
        let mut next = tokio::select! {
            () = signals.abort.notified() => return,
            count = calls.recv_many(&mut called, BATCH) => if count == 0 { return } else { None },
            event = events.recv() => event,
        };
        called.drain(..).for_each(|(call, request)| machine.handle_request(call, request));
        // All that is at hand shares one write of the will.
        let (now, mut room) = (start.elapsed(), BATCH);
        while let Some((site, event)) = next.take() {
            match event {
                Event::Connected(session, outbox) => {
                    outboxes[site] = Some(outbox);
                    machine.handle_connected(site, session);
                }
                Event::Message(message) => machine.handle_message(site, message, now),
                Event::Disconnected => {
                    outboxes[site] = None;
                    machine.handle_disconnected(site, now);
                    // What was meant for this connection must be dropped before the next can take its place.
                    break;
                }
            }
            room -= 1;
            next = if room > 0 { events.try_recv().ok() } else { None };
        }
        signals.connected.store(outboxes.iter().any(Option::is_some), Relaxed);
        if let Some(will) = &will
            && let legacy = machine.legacy()
            && stored.replace(legacy) != Some(legacy)
            && let Err(error) = will.write(&legacy)
        {
            tracing::error!(group = config.group, "failing the group's devices: cannot note what completed: {error}");
            return signals.lost_below.store(u64::MAX, Relaxed);
        }
        while let Some(output) = machine.poll_output() {
            match output {
                // Dropping an outbox ends its connection, so no later message passes one that was not sent.
                Output::Send(site, message) => drop(outboxes[site].take_if(|outbox| outbox.try_send(message).is_err())),
                Output::Complete(call, result) => drop(call.send(result)),
                Output::Lost(below) => {
                    if signals.lost_below.fetch_max(below.0, Relaxed) < below.0 {
                        tracing::error!(
                            group = config.group,
                            "failing the group's devices: completed writes were lost"
                        );
                    }
                }
                Output::Pairs(names) => *signals.pairs.lock().unwrap_or_else(PoisonError::into_inner) = names,
            }
        }
    }
}

async fn open(config: &Config, address: &str) -> Result<(Session, Connection), gemel_net::Error> {
    let connect = |purpose| gemel_net::connect(&config.tls, &config.namespace, &config.group, address, purpose);
    match connect(Purpose::VotingSession).await {
        Err(gemel_net::Error::Refused(_)) => Ok((Session::Plain, connect(Purpose::Session).await?)),
        other => Ok((Session::Voting, other?)),
    }
}

async fn keep_session(config: Config, site: usize, events: mpsc::Sender<(usize, Event)>) {
    let (group, address) = (&config.group, &config.addresses[site]);
    let (mut retry, mut last_error) = (FIRST_RETRY, String::new());
    loop {
        let error = match open(&config, address).await {
            Err(error) => error,
            Ok((session, connection)) => {
                (retry, last_error) = (FIRST_RETRY, String::new());
                let (outbox, messages) = mpsc::channel(OUTBOX_MESSAGES);
                let _ = events.send((site, Event::Connected(session, outbox))).await;
                let events = &events;
                let deliver = |payload| async move {
                    let message =
                        ToBinder::decode(payload).map_err(|bad| gemel_net::Error::Message(bad.to_string()))?;
                    events.send((site, Event::Message(message))).await.map_err(|_| gemel_net::Error::Closed)
                };
                let outbox = Outbox { messages, encode: Wire::put, compress: |_| false };
                let error = connection.pump(outbox, |_| {}, deliver).await;
                let _ = events.send((site, Event::Disconnected)).await;
                error
            }
        };
        if error.to_string() != last_error {
            last_error = error.to_string();
            tracing::warn!(group, address, "no session with the replicator: {error}");
        }
        tokio::time::sleep(retry).await;
        retry = (retry * 2).min(LAST_RETRY);
    }
}
