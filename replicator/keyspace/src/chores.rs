//! What the primary decides alone. Each decision becomes a command that names its keys, and checks them again.

use crate::{
    ClientId, Command, Keyspace, SHARDS,
    commands::claim_count,
    data::Blob,
    reply::{Error, Reply},
};
use bytes::Bytes;
use gemel_structure::Kind;
use std::collections::BTreeSet;

const CHORE_KEYS: usize = 256;
/// A chore, or the reply to a claim, takes no more keys once it has this many bytes.
const CHORE_BYTES: u64 = 4 << 20;
/// Eviction looks at this many entries for each that it takes.
const SAMPLE_FACTOR: u64 = 8;
const MIN_SAMPLE: usize = 64;

/// Takes keys until their weights pass `CHORE_BYTES`.
fn bounded<'a>(keys: impl Iterator<Item = (&'a Blob, u64)>) -> impl Iterator<Item = &'a Blob> {
    keys.scan(0, |total, (key, bytes)| (std::mem::replace(total, *total + bytes) < CHORE_BYTES).then_some(key))
}

fn names<'a>(keys: impl Iterator<Item = &'a Blob>) -> Vec<Bytes> {
    bounded(keys.map(|key| (key, key.len() as u64))).take(CHORE_KEYS).map(Blob::to_bytes).collect()
}

/// The shard after that of the last key.
fn after(keys: &[Bytes]) -> Option<u32> {
    keys.last().map(|key| (crate::shard_of(key) + 1) % SHARDS)
}

impl Keyspace {
    /// A command that removes some expired keys, and ends leases. None if nothing is due.
    pub fn expiry(&mut self, now_ms: u64) -> Option<Command> {
        self.store.sweep(0);
        if self.store.first_due_ms >= now_ms {
            return None;
        }
        let mut first_due_ms = u64::MAX;
        let due = self.store.round(self.expiry_hand).flat_map(|(_, shard)| {
            first_due_ms = first_due_ms.min(shard.first_due_ms());
            shard.due.iter().take_while(|(due_ms, _)| *due_ms < now_ms).map(|(_, key)| key)
        });
        let keys = names(due);
        match after(&keys) {
            Some(next) => self.expiry_hand = next,
            None => self.store.first_due_ms = first_due_ms,
        }
        Command::chore(ClientId::default(), "chore.expire", keys)
    }

    /// A command that frees some or all of `needed_bytes`. None if nothing can go.
    pub fn eviction(&mut self, needed_bytes: u64, now_ms: u64) -> Option<Command> {
        if let Some(expiry) = self.expiry(now_ms) {
            return Some(expiry);
        }
        if self.kind != Kind::Cache {
            return None;
        }
        let (mut sample, mut sample_bytes) = (Vec::new(), 0);
        for (number, shard) in self.store.round(self.eviction_hand) {
            if shard.totals.evictable_bytes > 0 {
                let entries = shard.unordered().filter(|(_, entry)| entry.is_evictable());
                sample.extend(entries.map(|(key, entry)| (entry.used, key, entry.bytes(key))));
                sample_bytes += shard.totals.evictable_bytes;
            }
            let enough = sample.len() >= MIN_SAMPLE && sample_bytes / SAMPLE_FACTOR >= needed_bytes;
            if enough || sample.len() >= CHORE_KEYS * SAMPLE_FACTOR as usize {
                self.eviction_hand = (number + 1) % SHARDS;
                break;
            }
        }
        sample.sort_unstable();
        let oldest = sample
            .into_iter()
            .scan(0, |freed, (_, key, bytes)| (std::mem::replace(freed, *freed + bytes) < needed_bytes).then_some(key));
        Command::chore(ClientId::default(), "chore.evict", names(oldest))
    }

    /// Picks the keys of a `Route::Scan` command. The error is its reply, when there is nothing to write.
    pub fn resolve(&mut self, command: &Command, now_ms: u64) -> Result<Command, Bytes> {
        let Some((_, args)) = command.single().filter(|_| command.route() == crate::Route::Scan) else {
            return Ok(command.clone());
        };
        let count = claim_count(args).map_err(Error::encode)?;
        let unclaimed = self.store.round(self.castout_hand).flat_map(|(_, shard)| {
            let entries = shard.unclaimed.iter().filter_map(|(_, key)| Some((key, shard.entry(key)?)));
            entries.filter(|(_, entry)| !entry.is_expired(now_ms)).map(|(key, entry)| (key, entry.bytes(key)))
        });
        let keys: Vec<_> = bounded(unclaimed).take(count).map(Blob::to_bytes).collect();
        self.castout_hand = after(&keys).unwrap_or(self.castout_hand);
        let claim = Command::chore(command.client, "chore.claim", keys);
        let claim = claim.ok_or_else(|| Reply::EMPTY.encode(command.resp3))?;
        Ok(Command { resp3: command.resp3, ..claim })
    }

    /// The clients that hold a castout lock or wait for a lock.
    pub fn castout_holders(&self) -> Vec<ClientId> {
        let clients = self.store.round(0).flat_map(|(_, shard)| shard.clients.iter().map(|(client, _)| *client));
        clients.collect::<BTreeSet<_>>().into_iter().collect()
    }

    /// A command that gives up castout locks and places in queues for a client that has gone. None once all are.
    pub fn release(&self, client: ClientId) -> Option<Command> {
        let held = self.store.round(0).filter(|(_, shard)| !shard.clients.is_empty()).flat_map(|(_, shard)| {
            let own = shard.clients.range((client, Blob::default())..).take_while(|(other, _)| *other == client);
            own.map(|(_, key)| key)
        });
        Command::chore(client, "chore.release", names(held))
    }
}
