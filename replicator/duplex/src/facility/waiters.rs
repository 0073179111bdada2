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
    /// One that is new and not ready changes nothing for the others.
    pub fn wait(&mut self, since: u64, command: Command, is_ready: bool) -> Vec<Bytes> {
        let (client, mut keys) = (command.client, self.leave(command.client));
        for key in command.awaited() {
            self.queues.entry(key.clone()).or_default().insert((since, client));
        }
        if is_ready && keys.is_empty() {
            keys.extend(command.awaited().cloned());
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
        clients.into_iter().flat_map(|client| self.leave(client)).collect::<BTreeSet<_>>().into_iter().collect()
    }

    /// The keys that have waiters, among those that the edits change.
    pub fn awaited(&self, edits: &Edits) -> Vec<Bytes> {
        if self.queues.is_empty() || edits.flushes() {
            return self.queues.keys().cloned().collect();
        }
        edits.keys().filter_map(|key| Some(self.queues.get_key_value(&key[..])?.0.clone())).collect()
    }

    pub fn next_turns(&mut self, key: &Bytes, is_ready: impl Fn(&Command) -> bool) -> Vec<ClientId> {
        if self.queue(key).any(|waiter| waiter.has_turn) {
            return Vec::new();
        }
        let mut turns = Vec::<ClientId>::new();
        for waiter in self.queue(key).filter(|waiter| is_ready(&waiter.command)).take(TURNS) {
            let client = waiter.command.client;
            // It may take from any of its keys, so it must be next on all of them.
            let is_next_on = |key| {
                let mut earlier = self.queue(key).take_while(|other| other.command.client != client);
                earlier
                    .all(|other| turns.contains(&other.command.client) || !(other.has_turn || is_ready(&other.command)))
            };
            let is_next = waiter.command.awaited().filter(|other| *other != key).all(is_next_on);
            if !is_next || turns.first().is_some_and(|first| first.connector != client.connector) {
                break;
            }
            turns.push(client);
        }
        for client in &turns {
            self.waiters.entry(*client).and_modify(|waiter| waiter.has_turn = true);
        }
        turns
    }

    fn queue(&self, key: &Bytes) -> impl Iterator<Item = &Waiter> {
        self.queues.get(key).into_iter().flatten().map(|(_, client)| &self.waiters[client])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn wait(waiters: &mut Waiters, connector: u64, number: u64, keys: &[&'static str]) -> ClientId {
        let client = ClientId { connector, number };
        let args = [&["BLPOP"], keys, &["0"]].concat().into_iter().map(Bytes::from).collect();
        waiters.wait(number, Command::new(client, false, args).unwrap(), false);
        client
    }

    fn turns(waiters: &mut Waiters, key: &'static str) -> Vec<u64> {
        waiters.next_turns(&key.into(), |_| true).iter().map(|client| client.number).collect()
    }

    #[test]
    fn turns_go_by_arrival_and_to_one_connector_at_a_time() {
        let mut waiters = Waiters::default();
        let clients =
            [(7, 4), (8, 3), (7, 2), (7, 1)].map(|(connector, number)| wait(&mut waiters, connector, number, &["a"]));
        assert_eq!(turns(&mut waiters, "a"), [1, 2]);
        waiters.leave(clients[3]);
        assert!(turns(&mut waiters, "a").is_empty());
        waiters.leave(clients[2]);
        assert_eq!(turns(&mut waiters, "a"), [3]);
        assert_eq!(waiters.forget_connector(8), ["a"]);
        assert_eq!(turns(&mut waiters, "a"), [4]);
    }

    #[test]
    fn a_second_key_is_no_way_past_an_earlier_waiter() {
        let mut waiters = Waiters::default();
        let first = wait(&mut waiters, 7, 1, &["b"]);
        wait(&mut waiters, 8, 2, &["a", "b"]);
        assert!(turns(&mut waiters, "a").is_empty());
        assert_eq!(turns(&mut waiters, "b"), [1]);
        assert!(turns(&mut waiters, "a").is_empty());
        assert_eq!(waiters.leave(first), ["b"]);
        assert_eq!(turns(&mut waiters, "b"), [2]);
    }
}
