//! The simulated clients, and what they hold the structure to.

use crate::connector::{Answered, Request, Written};
use crate::messages::{Answer, Question};
use bytes::Bytes;
use gemel_keyspace::{ClientId, Command};
use std::collections::BTreeSet;
use tokio::sync::oneshot::{self, error::TryRecvError};

const CLIENTS: usize = 4;
const KEYS: usize = 3;

#[derive(Default)]
struct Counter {
    given: BTreeSet<u64>,
    /// The highest value that any client has been shown.
    shown: u64,
}

enum Awaited {
    Write(oneshot::Receiver<Written>),
    Read(oneshot::Receiver<Answered>),
}

struct Call {
    /// Each with what had been shown of it when the call began.
    keys: Vec<(usize, u64)>,
    counts: bool,
    awaited: Awaited,
}

#[derive(Default)]
pub struct Clients {
    calls: [Option<Call>; CLIENTS],
    counters: [Counter; KEYS],
    stopped: bool,
    /// With the connector that each is for.
    pub requests: Vec<(usize, Request)>,
}

impl Clients {
    pub fn stop(&mut self) {
        self.stopped = true;
    }

    pub fn are_idle(&self) -> bool {
        self.calls.iter().all(Option::is_none)
    }

    pub fn read_all(&mut self) {
        self.begin(0, (0..KEYS).collect(), false, true);
    }

    pub fn check_totals(&self) {
        for counter in &self.counters {
            assert!(counter.shown > 0 && counter.given.iter().copied().eq(1..=counter.shown), "a count is missing");
        }
    }

    pub fn step(&mut self, random: &mut fastrand::Rng) {
        for client in 0..CLIENTS {
            self.collect(client);
            if self.calls[client].is_none() && !self.stopped && random.u8(..4) == 0 {
                let (counts, count) = (random.u8(..3) > 0, random.usize(1..=2));
                self.begin(client, random.choose_multiple(0..KEYS, count), counts, counts);
            }
        }
    }

    fn begin(&mut self, number: usize, keys: Vec<usize>, counts: bool, as_write: bool) {
        let (connector, client) = (number % 2, number as u64);
        let id = ClientId { connector: connector as u64, number: client };
        let command = |key: &usize| {
            let args = vec![Bytes::from(if counts { "INCR" } else { "GET" }), Bytes::from(format!("counter-{key}"))];
            Command::new(id, false, args).unwrap()
        };
        let commands = keys.iter().map(command).collect();
        let (request, awaited) = if as_write {
            let (done, written) = oneshot::channel();
            (Request::Write { client, commands, done }, Awaited::Write(written))
        } else {
            let (done, answered) = oneshot::channel();
            (Request::Query { client, question: Question::Read(commands), done }, Awaited::Read(answered))
        };
        self.requests.push((connector, request));
        let keys = keys.into_iter().map(|key| (key, self.counters[key].shown)).collect();
        self.calls[number] = Some(Call { keys, counts, awaited });
    }

    fn collect(&mut self, client: usize) {
        let Some(call) = &mut self.calls[client] else { return };
        let replies = match &mut call.awaited {
            Awaited::Write(written) => match written.try_recv() {
                Err(TryRecvError::Empty) => return,
                Ok(Written::Done(replies)) if replies.len() == call.keys.len() => {
                    replies.into_iter().flatten().collect()
                }
                other => panic!("a write ended in {other:?}"),
            },
            Awaited::Read(answered) => match answered.try_recv() {
                Err(TryRecvError::Empty) => return,
                Ok(Ok(Answer::Replies(replies))) => replies,
                other => panic!("a read ended in {other:?}"),
            },
        };
        for (reply, &(key, shown)) in replies.iter().zip(&call.keys) {
            let text = std::str::from_utf8(reply).unwrap().lines().last().unwrap();
            let value = if text == "$-1" { 0 } else { text.trim_start_matches(':').parse().unwrap() };
            let counter = &mut self.counters[key];
            assert!(value >= shown + u64::from(call.counts), "counter {key} was at {shown}, and then at {value}");
            assert!(!call.counts || counter.given.insert(value), "counter {key} gave {value} twice");
            counter.shown = counter.shown.max(value);
        }
        self.calls[client] = None;
    }
}
