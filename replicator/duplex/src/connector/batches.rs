//! Writes, gathered into batches, and sent again until both sides have committed them.

use super::hub::{Output, Refusal};
use super::route::Writers;
use crate::Micros;
use crate::messages::{Cause, KEPT_REPLY_BYTES, Replies, Submit, ToFacility, Verdict, reply_bytes};
use crate::signals::{Round, Slot};
use bytes::{Bytes, BytesMut};
use gemel_keyspace::{Command, SHARDS};
use gemel_wire::Wire;
use std::collections::{BTreeMap, VecDeque};

const SLOTS: usize = 32;
/// A batch takes no more jobs once it has this much.
pub const BATCH_COMMANDS: usize = 256;
pub const BATCH_BYTES: usize = 256 << 10;

/// How a job has ended.
#[derive(Debug)]
pub enum Written {
    Done(Replies),
    /// None of it has run.
    Halted(Cause),
    Refused(Refusal),
}

/// One client's commands, and who is waiting for them.
pub struct Job<T> {
    commands: Vec<Command>,
    latches: Vec<u32>,
    /// Whether it must have a batch to itself.
    solo: bool,
    deadline: Micros,
    owner: T,
}

struct Batch<T> {
    round: Round,
    jobs: Vec<Job<T>>,
    commands: Bytes,
    writers: Writers,
    verdicts: [Option<Verdict>; 2],
}

#[derive(Clone, Copy, PartialEq)]
enum Latch {
    Free,
    /// In a batch that has been sent.
    Busy,
    /// Wanted by a job that was passed over, which no later one may overtake.
    Wanted,
}

pub struct Batches<T> {
    connector: u64,
    queue: VecDeque<Job<T>>,
    sent: BTreeMap<u32, Batch<T>>,
    free_slots: Vec<u32>,
    slots_made: u32,
    latches: Vec<Latch>,
    /// Whether a job may have become free to go.
    changed: bool,
    pub ended: VecDeque<(T, Written)>,
}

impl<T> Batches<T> {
    pub fn new(connector: u64) -> Self {
        let (queue, sent, free_slots, ended) = Default::default();
        let latches = vec![Latch::Free; SHARDS as usize];
        Self { connector, queue, sent, free_slots, slots_made: 0, latches, changed: false, ended }
    }

    pub fn push(&mut self, commands: Vec<Command>, deadline: Micros, owner: T) {
        let latches = Command::latches(&commands);
        let solo = commands.iter().any(Command::is_slow);
        self.queue.push_back(Job { commands, latches, solo, deadline, owner });
        self.changed = true;
    }

    /// Sends what can go. A job that would only wait for a latch stays here, and others on its keys gather behind it.
    pub fn dispatch(&mut self, writers: Writers, mut sequence: impl FnMut() -> u64, out: &mut VecDeque<Output>) {
        while self.changed && self.sent.len() < SLOTS {
            let jobs = self.gather();
            self.changed = !jobs.is_empty() && !self.queue.is_empty();
            if jobs.is_empty() {
                return;
            }
            let mut commands = BytesMut::new();
            (jobs.iter().map(|job| job.commands.len()).sum::<usize>() as u32).put(&mut commands);
            jobs.iter().flat_map(|job| &job.commands).for_each(|command| command.put(&mut commands));
            mark(&mut self.latches, &jobs, Latch::Busy);
            let number = self.free_slots.pop().unwrap_or_else(|| {
                self.slots_made += 1;
                self.slots_made
            });
            let round = Round { sequence: sequence(), slot: Slot { connector: self.connector, number }, attempt: 0 };
            let batch = Batch { round, jobs, commands: commands.freeze(), writers, verdicts: [None, None] };
            batch.send(out);
            self.sent.insert(number, batch);
        }
    }

    /// Sends everything again, as a link or a facility's standing has changed.
    pub fn resend(&mut self, writers: Writers, out: &mut VecDeque<Output>) {
        for batch in self.sent.values_mut() {
            if batch.writers.term != writers.term {
                (batch.writers, batch.verdicts) = (writers, [None, None]);
            }
            batch.send(out);
        }
    }

    pub fn hear(&mut self, side: usize, term: u64, round: Round, verdict: Verdict, out: &mut VecDeque<Output>) {
        let number = round.slot.number;
        let Some(batch) = self.sent.get_mut(&number).filter(|it| it.round == round && it.writers.term == term) else {
            return;
        };
        batch.verdicts[side].get_or_insert(verdict);
        if batch.writers.sides().any(|side| batch.verdicts[side].is_none()) {
            return;
        }
        let mut verdicts = batch.writers.sides().filter_map(|side| batch.verdicts[side].take());
        let verdict = match (verdicts.next(), verdicts.next()) {
            (Some(Verdict::BackedOut(Cause::Retry)), Some(other @ Verdict::BackedOut(_))) => other,
            (Some(first), None) => first,
            (Some(first), Some(other)) if std::mem::discriminant(&first) == std::mem::discriminant(&other) => first,
            // The signals rule this out. The job's deadline ends it, with its outcome unknown.
            _ => return tracing::error!("one facility has committed what the other has backed out"),
        };
        drop(verdicts);
        if verdict == Verdict::BackedOut(Cause::Retry) {
            batch.round.attempt += 1;
            return batch.send(out);
        }
        let Some(Batch { mut jobs, writers, .. }) = self.take(number) else { return };
        self.free_slots.push(number);
        match verdict {
            Verdict::Committed(replies) => {
                if reply_bytes(&replies) > KEPT_REPLY_BYTES {
                    out.extend(writers.sides().map(|side| (side, ToFacility::Forget(round))));
                }
                let mut replies = replies.into_iter();
                for job in jobs {
                    self.ended
                        .push_back((job.owner, Written::Done(replies.by_ref().take(job.commands.len()).collect())));
                }
            }
            Verdict::BackedOut(cause) if jobs.len() == 1 => {
                self.ended.push_back((jobs.remove(0).owner, Written::Halted(cause)))
            }
            // Only the job that is to blame may fail.
            Verdict::BackedOut(_) => {
                jobs.into_iter().rev().for_each(|job| self.queue.push_front(Job { solo: true, ..job }))
            }
        }
    }

    /// Gives up the jobs that are due by `time`. The slot of one that was sent may still be in use, so it is retired.
    pub fn refuse(&mut self, time: Micros, refusal: Refusal) {
        let is_due = |job: &Job<T>| job.deadline <= time;
        let numbers: Vec<_> = self.sent.iter().filter(|(_, it)| it.jobs.iter().any(is_due)).map(|it| *it.0).collect();
        let (mut due, queue): (VecDeque<_>, _) = std::mem::take(&mut self.queue).into_iter().partition(is_due);
        self.queue = queue;
        due.extend(numbers.into_iter().filter_map(|number| self.take(number)).flat_map(|batch| batch.jobs));
        self.changed = true;
        self.ended.extend(due.into_iter().map(|job| (job.owner, Written::Refused(refusal))));
    }

    fn take(&mut self, number: u32) -> Option<Batch<T>> {
        let batch = self.sent.remove(&number)?;
        mark(&mut self.latches, &batch.jobs, Latch::Free);
        self.changed = true;
        Some(batch)
    }

    fn gather(&mut self) -> Vec<Job<T>> {
        let (mut jobs, mut passed, mut wanted) = (Vec::<Job<T>>::new(), Vec::new(), Vec::new());
        let (mut commands, mut bytes) = (0, 0);
        while commands < BATCH_COMMANDS
            && bytes < BATCH_BYTES
            && jobs.first().is_none_or(|first| !first.solo)
            && let Some(job) = self.queue.pop_front()
        {
            let is_free = job.latches.iter().all(|&latch| self.latches[latch as usize] == Latch::Free);
            if is_free && (!job.solo || jobs.is_empty()) {
                commands += job.commands.len();
                bytes += job.commands.iter().map(Command::bytes).sum::<usize>();
                jobs.push(job);
                continue;
            }
            for &latch in &job.latches {
                if self.latches[latch as usize] == Latch::Free {
                    self.latches[latch as usize] = Latch::Wanted;
                    wanted.push(latch);
                }
            }
            passed.push(job);
        }
        wanted.into_iter().for_each(|latch| self.latches[latch as usize] = Latch::Free);
        passed.into_iter().rev().for_each(|job| self.queue.push_front(job));
        jobs
    }
}

impl<T> Batch<T> {
    fn send(&self, out: &mut VecDeque<Output>) {
        let Self { round, writers: Writers { term, first, .. }, .. } = *self;
        for side in self.writers.sides().filter(|&side| self.verdicts[side].is_none()) {
            let submit = Submit { term, round, wants_replies: side == first, commands: self.commands.clone() };
            out.push_back((side, ToFacility::Submit(submit)));
        }
    }
}

fn mark<T>(latches: &mut [Latch], jobs: &[Job<T>], state: Latch) {
    jobs.iter().flat_map(|job| &job.latches).for_each(|&latch| latches[latch as usize] = state);
}
