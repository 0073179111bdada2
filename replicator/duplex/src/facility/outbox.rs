//! What a facility has to send and to log. Nothing is sent before the entries that it rests on are durable.

use super::{LinkId, Storage};
use crate::Micros;
use crate::entry::Entry;
use crate::instance::Instance;
use crate::log::{Job, Recovered};
use crate::messages::{ToConnector, ToPeer};
use bytes::{Bytes, BytesMut};
use gemel_keyspace::SHARDS;
use gemel_wire::Wire;
use std::collections::VecDeque;

/// A log is written anew when it has grown to twice the data and this much.
const SLACK_BYTES: u64 = if cfg!(test) { 64 << 10 } else { 16 << 20 };
/// Each write during a snapshot carries at least this much of it.
const STEP_BYTES: usize = 256 << 10;

pub enum Output {
    Peer(LinkId, ToPeer),
    Connector(LinkId, ToConnector),
    Close(LinkId),
}

#[derive(Default)]
pub struct Outbox {
    ready: VecDeque<Output>,
    /// Each with the number of entries that must be durable first.
    held: VecDeque<(u64, Output)>,
    log: Option<Writer>,
}

#[derive(Default)]
struct Writer {
    jobs: Vec<Job>,
    entries: BytesMut,
    /// Counts of entries: all, up to the last that output must wait for, and those on disk.
    appended: u64,
    awaited: u64,
    durable: u64,
    /// The count that the write in progress reaches, and when it began.
    writing: Option<(u64, Micros)>,
    hurried: bool,
    file_bytes: u64,
    /// Whether the file being written has a whole snapshot.
    whole: bool,
    next_shard: Option<u32>,
}

impl Outbox {
    pub fn new(storage: Storage) -> Self {
        let log = match storage {
            Storage::None => None,
            Storage::Blank => Some(Writer::default()),
            Storage::Recovered(Recovered { unfinished, bytes }) => {
                let (next_shard, whole) = (unfinished.next_shard, unfinished.next_shard.is_none());
                let mut writer = Writer { file_bytes: bytes, whole, next_shard, ..Writer::default() };
                unfinished.in_doubt.into_iter().for_each(|slot| writer.append(&Entry::Committed(slot)));
                Some(writer)
            }
        };
        Self { log, ..Self::default() }
    }

    pub fn send(&mut self, output: Output) {
        match &self.log {
            Some(log) if log.awaited > log.durable => self.held.push_back((log.awaited, output)),
            _ => self.ready.push_back(output),
        }
    }

    /// For what rests on nothing in the log.
    pub fn send_now(&mut self, output: Output) {
        self.ready.push_back(output);
    }

    pub fn has_log(&self) -> bool {
        self.log.is_some()
    }

    pub fn log(&mut self, entry: &Entry) {
        self.log.iter_mut().for_each(|log| log.append(entry));
    }

    /// Gives up what the log holds. A `Begin` must follow.
    pub fn discard(&mut self) {
        self.log.iter_mut().for_each(|log| log.begin_file(Job::Discard));
    }

    pub fn is_snapshot_due(&self, instance: &Instance) -> bool {
        let most_bytes = 2 * instance.keyspace.used_bytes() + instance.reply_bytes() + SLACK_BYTES;
        self.log.as_ref().is_some_and(|log| log.whole && log.file_bytes > most_bytes)
    }

    /// Begins a new file and its snapshot. `prepared` are the changes that are neither committed nor backed out.
    pub fn roll(&mut self, instance: &Instance, prepared: Vec<Bytes>) {
        let Some(log) = &mut self.log else { return };
        log.begin_file(Job::Roll);
        log.next_shard = Some(0);
        let rest = instance
            .served_in
            .map(Entry::Served)
            .into_iter()
            .chain([Entry::Skew(instance.skew_ms)])
            .chain(prepared.into_iter().map(Entry::Prepared));
        instance.opening(&instance.name).into_iter().chain(rest).for_each(|entry| log.append(&entry));
    }

    /// Lets the next write go even if nothing waits for it.
    pub fn hurry(&mut self) {
        self.log.iter_mut().for_each(|log| log.hurried = true);
    }

    pub fn logged(&mut self) {
        let Some(log) = &mut self.log else { return };
        log.durable = log.writing.take().map_or(log.durable, |(count, _)| count);
        while let Some((_, output)) = self.held.pop_front_if(|(count, _)| *count <= log.durable) {
            self.ready.push_back(output);
        }
    }

    /// Makes what is sent next wait for all that is logged so far.
    pub fn await_all(&mut self) {
        self.log.iter_mut().for_each(|log| log.awaited = log.appended);
    }

    /// A mark for all that is logged so far.
    pub fn position(&self) -> u64 {
        self.log.as_ref().map_or(0, |log| log.awaited)
    }

    pub fn is_durable(&self, position: u64) -> bool {
        self.log.as_ref().is_none_or(|log| log.durable >= position)
    }

    pub fn writing_since(&self) -> Option<Micros> {
        Some(self.log.as_ref()?.writing?.1)
    }

    pub fn poll(&mut self) -> Option<Output> {
        self.ready.pop_front()
    }

    pub fn poll_log(&mut self, instance: &Instance, now: Micros) -> Option<Vec<Job>> {
        self.log.as_mut()?.poll(instance, now)
    }
}

impl Writer {
    fn append(&mut self, entry: &Entry) {
        let before = self.entries.len();
        entry.put(&mut self.entries);
        self.file_bytes += (self.entries.len() - before) as u64;
        self.appended += 1;
        match entry {
            // Recovery commits what was prepared, and an unfinished snapshot adds nothing.
            Entry::Committed(_) | Entry::Shard { .. } | Entry::Result { .. } | Entry::Skew(_) => {}
            Entry::Whole => {
                self.push(Job::Promote);
                (self.awaited, self.whole, self.next_shard) = (self.appended, true, None);
            }
            _ => self.awaited = self.appended,
        }
    }

    fn begin_file(&mut self, job: Job) {
        self.push(job);
        (self.file_bytes, self.whole, self.next_shard) = (0, false, None);
    }

    fn push(&mut self, job: Job) {
        self.seal();
        self.jobs.push(job);
    }

    fn seal(&mut self) {
        if !self.entries.is_empty() {
            self.jobs.push(Job::Append(std::mem::take(&mut self.entries).into()));
        }
    }

    fn poll(&mut self, instance: &Instance, now: Micros) -> Option<Vec<Job>> {
        if self.writing.is_some() {
            return None;
        }
        // The snapshot keeps pace with the changes, which bounds the size of the file.
        let due = self.next_shard.is_some() || self.hurried || self.awaited > self.durable;
        if let Some(mut next) = self.next_shard {
            let shards = instance.snapshot(&mut next, STEP_BYTES.max(2 * self.entries.len()));
            self.next_shard = Some(next);
            shards.iter().chain((next == SHARDS).then_some(&Entry::Whole)).for_each(|entry| self.append(entry));
        }
        self.hurried = false;
        if !due || self.appended == self.durable {
            return None;
        }
        self.seal();
        self.writing = Some((self.appended, now));
        Some(std::mem::take(&mut self.jobs))
    }
}
