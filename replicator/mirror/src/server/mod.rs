//! Runs a [`Machine`] on real sockets and disks.
//!
//! One task owns the machine. Connections and the two disk threads send it events, and get their work from it.

mod causes;
mod connections;
mod disks;

use crate::{CallId, Config, Input, Machine, Now, Output, SessionId};
use connections::Network;
use disks::Disks;
use gemel_control::{Request, Response};
use gemel_net::{Connection, Tls};
use gemel_wire::{Answer, Limits, PeerMessage, Question, ToBinder};
use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};
use std::{iter, pin::pin, sync::Arc};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::{task::JoinSet, time::sleep};

/// Connections wait when this many of their events do.
const EVENTS: usize = 256;
/// How long a stop may take on a slow disk.
const STOP_LIMIT: Duration = Duration::from_secs(20);

/// Why a replicator cannot run. Trouble with its disks is not among these: it reports that, and keeps trying.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Network(#[from] gemel_net::Error),
    #[error("a disk thread has ended")]
    Disks,
}

enum Event {
    Call(Request, oneshot::Sender<Response>),
    Feed(Question, oneshot::Sender<Answer>),
    SessionOpened(SessionId, mpsc::Sender<ToBinder>),
    /// With an outbox for each lane.
    LinkOpened(u64, Vec<mpsc::Sender<PeerMessage>>),
    LinkClosed(u64),
    Peer(u64, PeerMessage),
    Input(Input),
    Inputs(Vec<Input>),
}

/// A part of the same process that stands between the operator and the replicator.
pub struct Host {
    /// Gets the operator's connections.
    pub operators: mpsc::Sender<Connection>,
    pub calls: mpsc::Receiver<(Request, oneshot::Sender<Response>)>,
}

/// Runs the replicator until `stop`. It then drains to its standby, and leaves its images complete.
pub async fn serve(config: Config, stop: impl Future<Output = ()>) -> Result<(), Error> {
    serve_for(None, config, stop).await
}

/// The same, with orders from `host` if there is one.
pub async fn serve_for(host: Option<Host>, config: Config, stop: impl Future<Output = ()>) -> Result<(), Error> {
    let (operators, calls) = host.map(|host| (host.operators, host.calls)).unzip();
    let tls = Tls::follow(&config.credentials)?;
    let listener = gemel_net::bind(config.listen).await?;
    let (sender, events) = mpsc::channel(EVENTS);
    let (unavailable, why) = watch::channel(Some("it is opening its journal".to_owned()));
    let link_sent_bytes = Arc::new(AtomicU64::new(0));
    let network = Arc::new(Network {
        operators,
        config: config.clone(),
        tls,
        events: sender.clone(),
        unavailable: why,
        causes: Default::default(),
        link_sent_bytes: link_sent_bytes.clone(),
    });
    let mut tasks = JoinSet::new();
    calls.into_iter().for_each(|calls| drop(tasks.spawn(network.clone().obey(calls))));
    tasks.spawn(network.run(listener));

    let mut stop = pin!(stop);
    let (disks, recovered) = tokio::select! {
        () = &mut stop => return Ok(()),
        opened = Disks::open(&config, sender, &unavailable) => opened?,
    };
    unavailable.send_replace(None);
    tracing::info!(site = config.site, log = %recovered.log, incarnation = recovered.incarnation, "opened the journal");
    let mut server = Server {
        machine: Machine::new(config.site, Limits::default(), recovered),
        started: Instant::now(),
        disks,
        calls: HashMap::new(),
        questions: HashMap::new(),
        last_call: 0,
        sessions: HashMap::new(),
        link: None,
        link_sent_bytes,
    };
    let result = server.run(events, stop).await;
    tasks.shutdown().await;
    server.disks.close().await;
    result
}

struct Server {
    machine: Machine,
    started: Instant,
    disks: Disks,
    calls: HashMap<u64, oneshot::Sender<Response>>,
    questions: HashMap<u64, oneshot::Sender<Answer>>,
    last_call: u64,
    sessions: HashMap<u64, mpsc::Sender<ToBinder>>,
    link: Option<(u64, Vec<mpsc::Sender<PeerMessage>>)>,
    link_sent_bytes: Arc<AtomicU64>,
}

impl Server {
    async fn run(&mut self, mut events: mpsc::Receiver<Event>, stop: impl Future<Output = ()>) -> Result<(), Error> {
        let mut stop = pin!(stop);
        let mut stopping: Option<Instant> = None;
        let mut batch = Vec::new();
        loop {
            let patience = self.machine.advance(self.now());
            self.carry_out()?;
            if self.machine.has_stopped() || stopping.is_some_and(|since| since.elapsed() > STOP_LIMIT) {
                return Ok(());
            }
            tokio::select! {
                _ = events.recv_many(&mut batch, EVENTS) => {
                    let now = self.now();
                    batch.drain(..).for_each(|event| self.handle(now, event));
                }
                () = &mut stop, if stopping.is_none() => {
                    stopping = Some(Instant::now());
                    self.machine.handle(self.now(), Input::Stop);
                }
                () = sleep(patience) => {}
            }
        }
    }

    fn now(&self) -> Now {
        let wall = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Now { uptime: self.started.elapsed(), wall_micros: wall.as_micros() as u64 }
    }

    fn handle(&mut self, now: Now, event: Event) {
        let current = self.link.as_ref().map(|(link, _)| *link);
        let input = match event {
            Event::Call(request, reply) => {
                self.last_call += 1;
                self.calls.insert(self.last_call, reply);
                Input::Call(CallId(self.last_call), request)
            }
            Event::Feed(question, reply) => {
                self.last_call += 1;
                self.questions.insert(self.last_call, reply);
                Input::Feed(CallId(self.last_call), question)
            }
            Event::SessionOpened(session, outbox) => return drop(self.sessions.insert(session.0, outbox)),
            Event::LinkOpened(link, outboxes) => {
                self.link = Some((link, outboxes));
                Input::LinkUp
            }
            Event::LinkClosed(link) if current == Some(link) => {
                self.link = None;
                Input::LinkDown
            }
            Event::Peer(link, message) if current == Some(link) => Input::Peer(message),
            Event::LinkClosed(_) | Event::Peer(..) => return,
            Event::Input(Input::SessionClosed(session)) => {
                self.sessions.remove(&session.0);
                Input::SessionClosed(session)
            }
            Event::Input(Input::Binder(session, _)) if !self.sessions.contains_key(&session.0) => return,
            Event::Input(input) => input,
            Event::Inputs(inputs) => return inputs.into_iter().for_each(|input| self.machine.handle(now, input)),
        };
        self.machine.handle(now, input);
    }

    fn carry_out(&mut self) -> Result<(), Error> {
        // A commit waits longest for the other site, so its connections are woken first.
        let outputs = iter::from_fn(|| self.machine.poll_output());
        let (first, rest): (Vec<_>, Vec<_>) = outputs.partition(|output| matches!(output, Output::Peer(..)));
        first.into_iter().chain(rest).try_for_each(|output| self.deliver(output))
    }

    /// Dropping an outbox ends its connection, so no later message passes one that could not be sent.
    fn deliver(&mut self, output: Output) -> Result<(), Error> {
        match output {
            Output::Reply(call, mut response) => {
                if let Response::Report(report) = &mut response {
                    report.counters.link_sent_bytes = self.link_sent_bytes.load(Relaxed);
                }
                let _ = self.calls.remove(&call.0).map(|reply| reply.send(response));
            }
            Output::Feed(call, answer) => _ = self.questions.remove(&call.0).map(|reply| drop(reply.send(answer))),
            Output::Binder(session, message) => {
                if self.sessions.get(&session.0).is_some_and(|outbox| outbox.try_send(message).is_err()) {
                    self.sessions.remove(&session.0);
                }
            }
            Output::CloseSession(session) => drop(self.sessions.remove(&session.0)),
            Output::Peer(lane, message) => {
                if let Some((_, outboxes)) = &mut self.link
                    && outboxes.get(usize::from(lane)).is_some_and(|outbox| outbox.try_send(message).is_err())
                {
                    outboxes.clear();
                }
            }
            Output::Journal(job) => self.disks.journal.send(job).map_err(|_| Error::Disks)?,
            Output::Image(job, policy) => self.disks.images.send((job, policy)).map_err(|_| Error::Disks)?,
        }
        Ok(())
    }
}
