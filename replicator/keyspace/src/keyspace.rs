//! One instance's data, and the two phases in which it changes.

use crate::{
    Command, Edits,
    budget::Budget,
    commands::is_queued,
    data::Store,
    reply::{Error, MAX_REPLY_BYTES},
    run::Run,
};
use bytes::Bytes;
use gemel_structure::Kind;
use gemel_wire::Malformed;

/// The reply to a write for which no room can be made.
pub const OUT_OF_MEMORY: &[u8] = b"-OOM command not allowed when used memory > 'maxmemory'.\r\n";

/// `read_some` begins no further command after this much work, or this many bytes of replies.
const READ_UNITS: usize = Budget::LIMIT / 20;
const READ_BYTES: usize = 1 << 20;
/// A batch of several commands is halted after this much work, to be run one command at a time.
const BATCH_UNITS: usize = Budget::LIMIT / 5;

/// What a batch would answer, and what it would change.
#[derive(Debug)]
pub struct Prepared {
    /// None for a blocking command that must wait. It may have edits all the same: its place in a lock's queue.
    pub replies: Vec<Option<Bytes>>,
    pub edits: Edits,
}

/// Why this instance cannot run a batch, though the other might. A smaller batch may pass.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Halt {
    /// So many bytes are missing.
    Full { needed_bytes: u64 },
    /// With an error reply.
    Failed(Bytes),
}

pub struct Keyspace {
    pub(crate) store: Store,
    pub(crate) kind: Kind,
    size_bytes: u64,
    reserved_bytes: u64,
    reads: u64,
    /// The shards at which the next expiry, eviction and castout begin to look.
    pub(crate) expiry_hand: u32,
    pub(crate) eviction_hand: u32,
    pub(crate) castout_hand: u32,
}

impl Keyspace {
    pub fn new(kind: Kind, size_bytes: u64) -> Self {
        let store = Store::new();
        Self { store, kind, size_bytes, reserved_bytes: 0, reads: 0, expiry_hand: 0, eviction_hand: 0, castout_hand: 0 }
    }

    /// What is stored stays, even if it is more than the new size.
    pub fn resize(&mut self, size_bytes: u64) {
        self.size_bytes = size_bytes;
    }

    /// Answers from committed data. None if the command would change it, as by expiry: it must then run as a write.
    pub fn read(&mut self, command: &Command, now_ms: u64) -> Option<Bytes> {
        self.read_counting(command, now_ms).map(|(reply, _)| reply)
    }

    /// Answers the first commands of a pipeline: up to one that `read` refuses, or until others should get a turn.
    pub fn read_some(&mut self, commands: &[Command], now_ms: u64) -> Vec<Bytes> {
        let (mut replies, mut work, mut bytes) = (Vec::new(), 0usize, 0);
        while let Some(command) = commands.get(replies.len()).filter(|_| work < READ_UNITS && bytes < READ_BYTES)
            && let Some((reply, units)) = self.read_counting(command, now_ms)
        {
            (work, bytes) = (work.saturating_add(units), bytes + reply.len());
            replies.push(reply);
        }
        replies
    }

    fn read_counting(&mut self, command: &Command, now_ms: u64) -> Option<(Bytes, usize)> {
        let mut run = Run::new(&mut self.store, now_ms, self.kind == Kind::Cache);
        self.reads += 1;
        run.seed = self.reads;
        let reply = run.command(command).map(|reply| (reply, run.budget.spent()));
        let unchanged = run.halt.is_none() & run.finish().is_empty();
        reply.filter(|_| unchanged)
    }

    /// Runs a batch in order, and leaves the data as it was. Room stays reserved until `commit` or `back_out`.
    /// Batches that are prepared at the same time must share no latch.
    pub fn prepare(&mut self, commands: &[Command], now_ms: u64) -> Result<Prepared, Halt> {
        if commands.len() > 1 {
            self.store.warm(commands.iter().flat_map(Command::keys));
        }
        let used_bytes = self.used_bytes();
        let mut run = Run::new(&mut self.store, now_ms, self.kind == Kind::Cache);
        run.reserve(commands.len());
        let (mut replies, mut work, mut reply_bytes) = (Vec::with_capacity(commands.len()), 0usize, 0);
        for command in commands {
            let reply = run.command(command);
            work = work.saturating_add(run.budget.spent());
            reply_bytes += reply.as_ref().map_or(0, Bytes::len);
            replies.push(reply);
            if commands.len() > 1 && (work > BATCH_UNITS || reply_bytes > MAX_REPLY_BYTES) {
                run.halt = Some(Error::fixed("ERR too much work for one batch of commands"));
            }
            if run.halt.is_some() {
                break;
            }
        }
        let (growth, halt) = (run.store.totals.bytes.saturating_sub(used_bytes), run.halt.take());
        let list = run.finish();
        if let Some(error) = halt {
            return Err(Halt::Failed(error.encode()));
        }
        let needed_bytes = (used_bytes + self.reserved_bytes + growth).saturating_sub(self.size_bytes);
        if growth > 0 && needed_bytes > 0 {
            // A cache is not emptied for a write that would not fit even then.
            let pinned_bytes = used_bytes - self.store.totals.evictable_bytes;
            let hopeless = self.kind == Kind::Cache && pinned_bytes + growth > self.size_bytes;
            return Err(if hopeless { Halt::Failed(OUT_OF_MEMORY.into()) } else { Halt::Full { needed_bytes } });
        }
        self.reserved_bytes += growth;
        Ok(Prepared { replies, edits: Edits { list, reserved_bytes: growth } })
    }

    pub fn commit(&mut self, edits: Edits) {
        self.reserved_bytes = self.reserved_bytes.saturating_sub(edits.reserved_bytes);
        self.replay(edits, |_| true);
    }

    pub fn back_out(&mut self, edits: Edits) {
        self.reserved_bytes = self.reserved_bytes.saturating_sub(edits.reserved_bytes);
    }

    /// Applies edits that were made elsewhere, in the shards that the filter admits, whatever the size.
    pub fn replay(&mut self, edits: Edits, shards: impl Fn(u32) -> bool) {
        self.store.sweep(edits.list.len() as u64);
        edits.list.into_iter().for_each(|edit| self.store.keep(edit, &shards));
    }

    /// A shard's committed data, in a stored format.
    pub fn dump(&self, shard: u32) -> Bytes {
        self.store.dump(shard)
    }

    /// Replaces a shard. On an error nothing has changed.
    pub fn restore(&mut self, shard: u32, dump: Bytes) -> Result<(), Malformed> {
        self.store.restore(shard, dump)
    }

    /// It is kept up to date, so asking costs nothing.
    pub fn digest(&self, shard: u32) -> u64 {
        self.store.digest(shard)
    }

    pub fn keys(&self) -> u64 {
        self.store.totals.keys
    }

    /// What counts against the size. It is the same on every instance.
    pub fn used_bytes(&self) -> u64 {
        self.store.totals.bytes
    }

    /// Whether a blocking command has something to take, or has yet to get its place in a lock's queue.
    pub fn ready(&self, command: &Command, now_ms: u64) -> bool {
        let Some((spec, args)) = command.single() else { return true };
        let mut entries = command.awaited().filter_map(|key| self.store.entry(key));
        if command.awaited_lock().is_some() {
            let lock = entries.next().and_then(|entry| entry.value.as_lock());
            return lock.is_none_or(|lock| !is_queued(lock, command.client, args));
        }
        let wanted = if spec.name.starts_with("bz") { "zset" } else { "list" };
        entries.any(|entry| entry.value.type_name() == wanted && !entry.is_expired(now_ms))
    }
}
