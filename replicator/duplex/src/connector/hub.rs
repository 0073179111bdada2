//! All that a connector has in flight. It sends each thing again whenever the facility that it was for may have lost it.

use super::batches::{Batches, Written};
use super::route::Route;
use crate::messages::{Answer, Invalidation, Question, ToConnector, ToFacility, Tracking, View};
use crate::{MILLISECOND, Micros, SECOND};
use bytes::Bytes;
use gemel_keyspace::Command;
use gemel_structure::{Census, Traffic};
use std::collections::{BTreeMap, VecDeque};
use tokio::sync::{mpsc, oneshot};

/// How long a command waits for a structure that does not serve.
const PATIENCE: Micros = 30 * SECOND;
/// A query whose answer nobody waits for.
const NO_TICKET: u64 = 0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    Lost,
    Unserved,
}

pub type Answered = Result<Answer, Refusal>;

/// What a blocked client hears.
pub enum Notice {
    Queued,
    Turn,
    Lost,
}

pub enum Request {
    Open {
        client: u64,
        invalidations: mpsc::Sender<Invalidation>,
    },
    Close {
        client: u64,
    },
    Write {
        client: u64,
        commands: Vec<Command>,
        done: oneshot::Sender<Written>,
    },
    Query {
        client: u64,
        question: Question,
        done: oneshot::Sender<Answered>,
    },
    /// Queues a blocking command, or ends its turn.
    Wait {
        command: Command,
        notices: mpsc::Sender<Notice>,
    },
    Leave {
        client: u64,
    },
}

pub enum Input {
    Request(Request),
    Message(usize, ToConnector),
    Closed(usize),
    Tick,
}

/// A message, and the side that it is for.
pub type Output = (usize, ToFacility);

/// Who waits for an answer.
struct Caller<T> {
    client: u64,
    /// If the primary has changed since, nobody has noted what this call has read.
    primaries: u64,
    done: oneshot::Sender<T>,
}

struct Query {
    question: Question,
    deadline: Micros,
    caller: Caller<Answered>,
}

struct Session {
    invalidations: mpsc::Sender<Invalidation>,
    tracking: Option<Tracking>,
}

struct Waiter {
    since: Option<u64>,
    /// Tells this wait from the client's last, and orders those that have no place yet.
    ticket: u64,
    command: Command,
    notices: mpsc::Sender<Notice>,
}

/// Numbers that grow across all connectors, since each follows the structure's clock.
#[derive(Default)]
struct Sequence {
    last: u64,
    offset_micros: i64,
    now: Micros,
}

pub struct Hub {
    sequence: Sequence,
    views: [Option<View>; 2],
    reports: [Option<Bytes>; 2],
    route: Route,
    /// How often the primary has changed.
    primaries: u64,
    /// A chore has no caller.
    batches: Batches<Option<Caller<Written>>>,
    queries: BTreeMap<u64, Query>,
    tickets: u64,
    sessions: BTreeMap<u64, Session>,
    waiters: BTreeMap<u64, Waiter>,
    waiters_are_parked: bool,
    /// At the last tick.
    was_ready: bool,
    out: VecDeque<Output>,
}

impl Sequence {
    fn next(&mut self) -> u64 {
        self.last = (self.last + 1).max(self.now.saturating_add_signed(self.offset_micros));
        self.last
    }
}

impl Session {
    /// The last place in the queue is for the order to drop everything, which covers whatever then does not fit.
    fn invalidate(&self, what: Invalidation) {
        if self.tracking.is_some() {
            let what = if self.invalidations.capacity() > 1 { what } else { Invalidation::Everything };
            let _ = self.invalidations.try_send(what);
        }
    }
}

impl Hub {
    pub fn new(connector: u64) -> Self {
        let (sequence, views, reports, route, queries, sessions, waiters, out) = Default::default();
        let batches = Batches::new(connector);
        Self {
            sequence,
            views,
            reports,
            route,
            primaries: 0,
            batches,
            queries,
            tickets: 0,
            sessions,
            waiters,
            waiters_are_parked: false,
            was_ready: true,
            out,
        }
    }

    pub fn is_ready(&self) -> bool {
        self.route.writers.is_some()
    }

    pub fn reports(&self) -> Vec<Bytes> {
        self.reports.iter().flatten().cloned().collect()
    }

    /// `traffic` is called once, unless no facility is connected.
    pub fn send_census(&mut self, traffic: impl FnOnce() -> Traffic) {
        let mut traffic = Some(traffic);
        for side in (0..2).filter(|&side| self.views[side].is_some()) {
            let traffic = traffic.take().map(|take| take()).unwrap_or_default();
            let json = serde_json::to_vec(&Census { clients: self.sessions.len() as u32, traffic });
            self.out.push_back((side, ToFacility::Census(json.expect("a census has only numbers").into())));
        }
    }

    pub fn handle(&mut self, input: Input, now: Micros) {
        self.sequence.now = now;
        match input {
            Input::Request(request) => self.take(request, now + PATIENCE),
            Input::Message(side, message) => self.hear(side, message, now + PATIENCE),
            Input::Closed(side) => {
                (self.views[side], self.reports[side]) = (None, None);
                self.reroute();
            }
            Input::Tick => {
                self.refuse(now, Refusal::Unserved);
                self.park_waiters();
            }
        }
        if self.route.lost {
            self.refuse(Micros::MAX, Refusal::Lost);
            std::mem::take(&mut self.waiters).into_values().for_each(|it| drop(it.notices.try_send(Notice::Lost)));
        }
        while let Some((caller, written)) = self.batches.ended.pop_front() {
            match caller {
                Some(caller) => self.answer(caller, written),
                None => self.tell_primary(ToFacility::ChoreDone),
            }
        }
    }

    /// Writes that were handled since the last call go in one batch, where they can.
    pub fn poll(&mut self) -> Option<Output> {
        if let Some(writers) = self.route.writers {
            self.batches.dispatch(writers, || self.sequence.next(), &mut self.out);
        }
        self.out.pop_front()
    }

    fn take(&mut self, request: Request, deadline: Micros) {
        let primaries = self.primaries;
        match request {
            Request::Open { client, invalidations } => {
                self.sessions.insert(client, Session { invalidations, tracking: None });
            }
            Request::Close { client } => {
                self.take(Request::Leave { client }, deadline);
                self.sessions.remove(&client);
                self.tell_primary(ToFacility::Gone { client });
            }
            Request::Write { client, commands, done } => {
                self.batches.push(commands, deadline, Some(Caller { client, primaries, done }));
            }
            Request::Query { client, question, done } => {
                if let (Question::Track { tracking, .. }, Some(session)) = (&question, self.sessions.get_mut(&client)) {
                    session.tracking.clone_from(tracking);
                }
                self.tickets += 1;
                self.tell_primary(ToFacility::Query { ticket: self.tickets, question: question.clone() });
                self.queries
                    .insert(self.tickets, Query { question, deadline, caller: Caller { client, primaries, done } });
            }
            Request::Wait { command, notices } => {
                let client = command.client.number;
                let (since, ticket) =
                    self.waiters.get(&client).map_or((None, self.tickets), |it| (it.since, it.ticket));
                self.tickets += 1;
                if !self.waiters_are_parked {
                    self.tell_primary(ToFacility::Wait { ticket, since, command: command.clone() });
                }
                self.waiters.insert(client, Waiter { since, ticket, command, notices });
            }
            Request::Leave { client } => {
                if self.waiters.remove(&client).is_some() {
                    self.tell_primary(ToFacility::Leave { client });
                }
            }
        }
    }

    fn hear(&mut self, side: usize, message: ToConnector, deadline: Micros) {
        match message {
            ToConnector::View { view, clock_ms } => {
                if view.term.is_some() {
                    self.sequence.offset_micros = (clock_ms * MILLISECOND) as i64 - self.sequence.now as i64;
                }
                self.views[side] = Some(view);
                self.reroute();
            }
            ToConnector::Report(json) => self.reports[side] = Some(Bytes::copy_from_slice(&json)),
            ToConnector::Verdict { term, round, verdict } => {
                self.batches.hear(side, term, round, verdict, &mut self.out)
            }
            ToConnector::Answer { ticket, answer } => {
                if let Some(query) = self.queries.remove(&ticket) {
                    self.answer(query.caller, Ok(answer));
                }
            }
            ToConnector::Queued { ticket, client, since, is_ready } => {
                let Some(waiter) = self.waiters.get_mut(&client).filter(|waiter| waiter.ticket == ticket) else {
                    return;
                };
                waiter.since = Some(since);
                if !is_ready {
                    self.notify(client, Notice::Queued);
                }
            }
            ToConnector::Turn { client } => self.notify(client, Notice::Turn),
            ToConnector::Invalidate { client, what } => {
                if let Some(session) = self.sessions.get(&client) {
                    session.invalidate(what);
                }
            }
            ToConnector::Chore(command) => self.batches.push(vec![command], deadline, None),
            ToConnector::IsPresent { client } if self.sessions.contains_key(&client) => {}
            ToConnector::IsPresent { client } => self.tell_primary(ToFacility::Gone { client }),
        }
    }

    fn reroute(&mut self) {
        let old = std::mem::replace(&mut self.route, Route::of(&self.views));
        if let Some(writers) = self.route.writers.filter(|&writers| Some(writers) != old.writers) {
            self.batches.resend(writers, &mut self.out);
        }
        if self.route.primary == old.primary {
            return;
        }
        self.primaries += 1;
        self.sessions.values().for_each(|session| session.invalidate(Invalidation::Everything));
        let Some((side, _)) = self.route.primary else { return };
        let tracks =
            self.sessions.iter().filter(|(_, it)| it.tracking.is_some()).map(|(&client, session)| ToFacility::Query {
                ticket: NO_TICKET,
                question: Question::Track { client, tracking: session.tracking.clone() },
            });
        let queries =
            self.queries.iter().map(|(&ticket, it)| ToFacility::Query { ticket, question: it.question.clone() });
        self.out.extend(tracks.chain(queries).map(|message| (side, message)));
        self.queue_waiters();
    }

    fn queue_waiters(&mut self) {
        let Some((side, _)) = self.route.primary.filter(|_| !self.waiters_are_parked) else { return };
        let mut waiters: Vec<_> = self.waiters.values().collect();
        waiters.sort_by_key(|waiter| (waiter.since.unwrap_or(u64::MAX), waiter.ticket));
        let waits = waiters.into_iter().map(|it| ToFacility::Wait {
            ticket: it.ticket,
            since: it.since,
            command: it.command.clone(),
        });
        self.out.extend(waits.map(|message| (side, message)));
    }

    /// A waiter that cannot take its turn would hold up those of other connectors. It keeps its place for later.
    fn park_waiters(&mut self) {
        let was_ready = std::mem::replace(&mut self.was_ready, self.route.writers.is_some());
        if was_ready || self.was_ready {
            if self.was_ready && std::mem::take(&mut self.waiters_are_parked) {
                self.queue_waiters();
            }
        } else if let (false, Some((side, _))) = (self.waiters_are_parked, self.route.primary) {
            self.waiters_are_parked = true;
            self.out.extend(self.waiters.keys().map(|&client| (side, ToFacility::Leave { client })));
        }
    }

    fn refuse(&mut self, time: Micros, refusal: Refusal) {
        self.batches.refuse(time, refusal);
        for (_, query) in self.queries.extract_if(.., |_, query| query.deadline <= time) {
            let _ = query.caller.done.send(Err(refusal));
        }
    }

    fn answer<T>(&self, caller: Caller<T>, answer: T) {
        let _ = caller.done.send(answer);
        if caller.primaries != self.primaries
            && let Some(session) = self.sessions.get(&caller.client)
        {
            session.invalidate(Invalidation::Everything);
        }
    }

    /// The last place in the queue is kept for what must not be missed.
    fn notify(&self, client: u64, notice: Notice) {
        if let Some(waiter) = self.waiters.get(&client)
            && (matches!(notice, Notice::Turn) || waiter.notices.capacity() > 1)
        {
            let _ = waiter.notices.try_send(notice);
        }
    }

    fn tell_primary(&mut self, message: ToFacility) {
        self.out.extend(self.route.primary.map(|(side, _)| (side, message)));
    }
}
