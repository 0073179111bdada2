//! Which clients cache which keys.

use crate::messages::{Invalidation, Tracking};
use bytes::Bytes;
use gemel_keyspace::{ClientId, Command, Edits};
use std::collections::{BTreeMap, BTreeSet};

/// When the table passes this size, every client is told to drop everything.
const TABLE_BYTES: usize = 32 << 20;
/// About what one reader of one key takes, besides the key.
const READER_BYTES: usize = 96;

type Notices = Vec<(ClientId, Invalidation)>;

#[derive(Default)]
pub struct Watchers {
    clients: BTreeMap<ClientId, Tracking>,
    /// It may still name clients that have stopped tracking.
    readers: BTreeMap<Box<[u8]>, BTreeSet<ClientId>>,
    bytes: usize,
}

impl Watchers {
    pub fn track(&mut self, client: ClientId, tracking: Option<Tracking>) {
        match tracking {
            Some(tracking) => self.clients.insert(client, tracking),
            None => self.clients.remove(&client),
        };
    }

    pub fn forget_connector(&mut self, connector: u64) {
        self.clients.retain(|client, _| client.connector != connector);
    }

    /// Notes the keys that tracked commands read.
    pub fn note(&mut self, commands: &[Command]) -> Notices {
        let tracked = || commands.iter().filter(|command| command.tracked);
        let notices = if self.bytes > TABLE_BYTES && tracked().next().is_some() { self.flush() } else { Vec::new() };
        for command in tracked() {
            for key in command.keys() {
                if self.readers.entry(key[..].into()).or_default().insert(command.client) {
                    self.bytes += key.len() + READER_BYTES;
                }
            }
        }
        notices
    }

    /// Who must be told of the edits that these commands made.
    pub fn change(&mut self, commands: &[Command], edits: &Edits) -> Notices {
        if edits.flushes() {
            return self.flush();
        }
        if self.clients.is_empty() || edits.is_empty() {
            return Vec::new();
        }
        let broadcasts: Vec<_> =
            self.clients.iter().filter_map(|(client, it)| Some((*client, it.broadcast_prefixes.as_ref()?))).collect();
        // Only of the keys that one client alone names, if that one does not want to hear of its own changes.
        let mut authors = BTreeMap::<&[u8], Option<ClientId>>::new();
        let is_quiet = |client: &ClientId| self.clients.get(client).is_some_and(|tracking| tracking.no_loop);
        if commands.iter().any(|command| is_quiet(&command.client)) {
            for (key, command) in commands.iter().flat_map(|command| command.keys().map(move |key| (key, command))) {
                let author = Some(command.client).filter(is_quiet);
                authors.entry(key).or_insert(author).take_if(|first| Some(*first) != author);
            }
        }
        let mut notices = BTreeMap::<ClientId, BTreeSet<Bytes>>::new();
        for key in edits.keys() {
            let key = &key[..];
            let is_muted = |client: &ClientId| authors.get(key).is_some_and(|author| *author == Some(*client));
            // A reader that is not told stays a reader: it may have read the key again since its own write.
            let (kept, readers): (BTreeSet<_>, BTreeSet<_>) =
                self.readers.remove(key).unwrap_or_default().into_iter().partition(is_muted);
            self.bytes -= readers.len() * (key.len() + READER_BYTES);
            if !kept.is_empty() {
                self.readers.insert(key.into(), kept);
            }
            let listeners = broadcasts
                .iter()
                .filter(|(_, prefixes)| prefixes.is_empty() || prefixes.iter().any(|prefix| key.starts_with(prefix)))
                .map(|(client, _)| *client)
                .filter(|client| !is_muted(client));
            for client in readers.into_iter().filter(|client| self.clients.contains_key(client)).chain(listeners) {
                notices.entry(client).or_default().insert(Bytes::copy_from_slice(key));
            }
        }
        notices.into_iter().map(|(client, keys)| (client, Invalidation::Keys(keys.into_iter().collect()))).collect()
    }

    fn flush(&mut self) -> Notices {
        (self.readers, self.bytes) = Default::default();
        self.clients.keys().map(|&client| (client, Invalidation::Everything)).collect()
    }
}
