//! What only the primary does: reads, the choice of keys to expire or evict, and clients' registrations.

use super::tracking::Watchers;
use super::waiters::Waiters;
use super::{Facility, Standing};
use crate::messages::{Answer, Question, ToConnector, ToFacility};
use crate::{MILLISECOND, Micros, SECOND};
use bytes::Bytes;
use gemel_keyspace::{ClientId, Command, Edits};
use std::collections::BTreeMap;

const CHORE_TIMEOUT: Micros = SECOND;
const SWEEP_EVERY: Micros = 250 * MILLISECOND;
/// The clients of a connector that has been away for this long are gone.
const ABSENCE: Micros = 5 * SECOND;

pub struct Primary {
    pub reign: u64,
    watchers: Watchers,
    waiters: Waiters,
    /// The last place that was given to a waiter.
    last_since: u64,
    next_expiry_at: Micros,
    swept_at: Micros,
    /// Since when each connector is missed whose clients hold something.
    absent: BTreeMap<u64, Micros>,
}

impl Primary {
    pub fn new(reign: u64, awake: Micros) -> Self {
        let (watchers, waiters) = Default::default();
        Self {
            reign,
            watchers,
            waiters,
            last_since: 0,
            next_expiry_at: awake,
            swept_at: awake,
            absent: BTreeMap::new(),
        }
    }
}

impl Facility {
    /// A connector repeats whatever it has sent to a facility that turns out not to be the primary.
    pub(super) fn serve(&mut self, connector: u64, message: ToFacility) {
        let Some(primary) = &mut self.primary else { return };
        let id = |number| ClientId { connector, number };
        match message {
            ToFacility::Query { ticket, question } => {
                let answer = self.answer(connector, question);
                self.tell(connector, ToConnector::Answer { ticket, answer });
            }
            ToFacility::Wait { ticket, since, command } => {
                let (client, now_ms) = (command.client.number, self.clock.millis());
                let is_ready = self.instance.keyspace.ready(&command, now_ms);
                // One that would only get an error has nothing to wait for.
                if !is_ready && self.instance.keyspace.read(&command, now_ms).is_some() {
                    return self.tell(connector, ToConnector::Turn { client });
                }
                let since = since.unwrap_or((now_ms * MILLISECOND).max(primary.last_since + 1));
                primary.last_since = primary.last_since.max(since);
                self.tell(connector, ToConnector::Queued { ticket, client, since, is_ready });
                let keys = self.primary.as_mut().map(|primary| primary.waiters.wait(since, command, is_ready));
                self.wake(keys.unwrap_or_default());
            }
            ToFacility::Leave { client } => {
                let keys = primary.waiters.leave(id(client));
                self.wake(keys);
            }
            ToFacility::Gone { client } => {
                primary.watchers.track(id(client), None);
                self.release(id(client));
            }
            ToFacility::ChoreDone => {
                primary.next_expiry_at = 0;
                self.expire();
            }
            ToFacility::Submit(_) | ToFacility::Forget(_) | ToFacility::Census(_) => {}
        }
    }

    /// Tells clients of a change that is being committed, and returns the changed keys on which some wait.
    pub(super) fn announce(&mut self, commands: &[Command], edits: &Edits) -> Vec<Bytes> {
        let Some(primary) = &mut self.primary else { return Vec::new() };
        // Reads are noted first, as one may come before a write in the same batch.
        let mut notices = primary.watchers.note(commands);
        notices.extend(primary.watchers.change(commands, edits));
        let awaited = primary.waiters.awaited(edits);
        for (client, what) in notices {
            self.tell(client.connector, ToConnector::Invalidate { client: client.number, what });
        }
        awaited
    }

    pub(super) fn wake(&mut self, keys: Vec<Bytes>) {
        let now_ms = self.clock.millis();
        for key in keys {
            let Some(primary) = &mut self.primary else { return };
            for client in primary.waiters.next_turns(&key, |command| self.instance.keyspace.ready(command, now_ms)) {
                self.tell(client.connector, ToConnector::Turn { client: client.number });
            }
        }
    }

    pub(super) fn forget_connector(&mut self, connector: u64) {
        if let Some(primary) = &mut self.primary {
            primary.watchers.forget_connector(connector);
            let keys = primary.waiters.forget_connector(connector);
            self.wake(keys);
        }
    }

    pub(super) fn do_chores(&mut self) {
        if self.primary.is_none() {
            // This also frees flushed data, a little at a time.
            self.instance.keyspace.expiry(self.clock.millis());
        }
        self.expire();
        let awake = self.clock.awake();
        let Some(primary) = self.primary.as_mut().filter(|it| awake >= it.swept_at + SWEEP_EVERY) else { return };
        primary.swept_at = awake;
        let holders = self.instance.keyspace.castout_holders();
        let missed = holders.iter().map(|client| client.connector).filter(|it| !self.connectors.contains_key(it));
        primary.absent = missed.map(|it| (it, primary.absent.get(&it).copied().unwrap_or(awake))).collect();
        let absent = primary.absent.clone();
        for client in holders {
            match absent.get(&client.connector) {
                None => self.tell(client.connector, ToConnector::IsPresent { client: client.number }),
                Some(since) if awake >= since + ABSENCE => self.release(client),
                Some(_) => {}
            }
        }
    }

    fn answer(&mut self, connector: u64, question: Question) -> Answer {
        let now_ms = self.clock.millis();
        match question {
            Question::Read(commands) => Answer::Replies(self.read(&commands)),
            Question::Resolve(command) => match self.instance.keyspace.resolve(&command, now_ms) {
                Ok(resolved) => Answer::Run(resolved),
                Err(reply) => Answer::Replies(vec![reply]),
            },
            Question::Evict(bytes) => {
                self.instance.keyspace.eviction(bytes, now_ms).map_or(Answer::Replies(Vec::new()), Answer::Run)
            }
            Question::Track { client, tracking } => {
                let client = ClientId { connector, number: client };
                self.primary.iter_mut().for_each(|primary| primary.watchers.track(client, tracking.clone()));
                Answer::Replies(Vec::new())
            }
        }
    }

    /// Without a lease it answers nothing, and the connector then sends the commands to both sides.
    fn read(&mut self, commands: &[Command]) -> Vec<Bytes> {
        let now_ms = self.clock.millis();
        let replies = if self.has_lease() { self.instance.keyspace.read_some(commands, now_ms) } else { Vec::new() };
        self.counters.reads += replies.len() as u64;
        self.announce(&commands[..replies.len()], &Edits::default());
        replies
    }

    fn has_lease(&self) -> bool {
        match &self.standing {
            Standing::Duplexed(pairing) => self.clock.now() < pairing.lease_until,
            standing => matches!(standing, Standing::Alone { .. }),
        }
    }

    fn expire(&mut self) {
        let awake = self.clock.awake();
        if let Some(primary) = self.primary.as_mut().filter(|it| awake >= it.next_expiry_at)
            && !self.connectors.is_empty()
            && let Some(command) = self.instance.keyspace.expiry(self.clock.millis())
        {
            primary.next_expiry_at = awake + CHORE_TIMEOUT;
            self.assign(command);
        }
    }

    fn release(&mut self, client: ClientId) {
        if let Some(command) = self.instance.keyspace.release(client) {
            self.assign(command);
        }
    }

    /// Any connector will do. One that cannot reach the peer is unlikely to be chosen many times in a row.
    fn assign(&mut self, chore: Command) {
        if let Some(&connector) = self.random.choice(self.connectors.keys()) {
            self.tell(connector, ToConnector::Chore(chore));
        }
    }
}
