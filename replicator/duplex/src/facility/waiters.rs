//! The blocked clients of each key, in order of arrival.
//!
//! A waiter that may get an answer is given a turn: its connector runs its command, and then it leaves or waits again.
//! Turns on one key go to one connector at a time, which runs them in the order given.

use bytes::Bytes;
use gemel_keyspace::{ClientId, Command, Edits};
use std::collections::{BTreeMap, BTreeSet};

/// How many waiters on one key may have a turn at once.
const TURNS: usize = 32;

#[derive(Default)]
pub struct Waiters {
    queues: BTreeMap<Bytes, BTreeSet<(u64, ClientId)>>,
    waiters: BTreeMap<ClientId, Waiter>,
}

struct Waiter {
    since: u64,
    command: Command,
    has_turn: bool,
}

/// What adds or removes a waiter returns the keys whose queues must be looked at again.
impl Waiters {
    pub fn wait(&mut self, since: u64, command: Command) -> Vec<Bytes> {
        let (client, mut keys) = (command.client, self.leave(command.client));
        for key in command.awaited() {
            self.queues.entry(key.clone()).or_default().insert((since, client));
            keys.push(key.clone());
        }
        self.waiters.insert(client, Waiter { since, command, has_turn: false });
        keys
    }

    pub fn leave(&mut self, client: ClientId) -> Vec<Bytes> {
        let Some(waiter) = self.waiters.remove(&client) else { return Vec::new() };
        for key in waiter.command.awaited() {
            if self.queues.get_mut(key).is_some_and(|queue| queue.remove(&(waiter.since, client)) && queue.is_empty()) {
                self.queues.remove(key);
            }
        }
        waiter.command.awaited().cloned().collect()
    }

    pub fn forget_connector(&mut self, connector: u64) -> Vec<Bytes> {
        let clients: Vec<_> = self.waiters.keys().copied().filter(|client| client.connector == connector).collect();
        clients.into_iter().flat_map(|client| self.leave(client)).collect()
    }

    /// The keys that have waiters, among those that the edits change.
    pub fn awaited(&self, edits: &Edits) -> Vec<Bytes> {
        if self.queues.is_empty() || edits.flushes() {
            return self.queues.keys().cloned().collect();
        }
        edits.keys().filter_map(|key| Some(self.queues.get_key_value(&key[..])?.0.clone())).collect()
    }

    pub fn next_turns(&mut self, key: &Bytes, is_ready: impl Fn(&Command) -> bool) -> Vec<ClientId> {
        let Some(queue) = self.queues.get(key) else { return Vec::new() };
        let waiters = || queue.iter().map(|(_, client)| &self.waiters[client]);
        if waiters().any(|waiter| waiter.has_turn) {
            return Vec::new();
        }
        let mut ready =
            waiters().map(|waiter| &waiter.command).filter(|it| is_ready(it)).map(|it| it.client).peekable();
        let connector = ready.peek().map(|first| first.connector);
        let turns: Vec<_> = ready.take_while(|client| Some(client.connector) == connector).take(TURNS).collect();
        for client in &turns {
            self.waiters.entry(*client).and_modify(|waiter| waiter.has_turn = true);
        }
        turns
    }
}
