//! A batch of commands, from its arrival to its verdict.

use super::{Facility, Standing, clock::SLOT_LIFE};
use crate::Micros;
use crate::entry::{Change, Entry};
use crate::messages::{Cause, Replies, Submit, ToConnector, ToPeer, Verdict};
use crate::signals::{Action, Round, Signal};
use bytes::Bytes;
use gemel_keyspace::Command;
use gemel_structure::SignalCounters;
use gemel_wire::Wire;
use xxhash_rust::xxh3::xxh3_64;

pub struct Pending {
    pub round: Round,
    /// When it arrived or became ready, in time awake.
    pub moved_at: Micros,
    arrived_at: Micros,
    commands: Vec<Command>,
    latches: Vec<u32>,
    wants_replies: bool,
    change: Option<Change>,
    cause: Cause,
}

impl Pending {
    pub fn is_ready(&self) -> bool {
        self.change.is_some()
    }

    pub fn encoded_change(&self) -> Option<Bytes> {
        self.change.as_ref().map(Wire::encode)
    }
}

impl Facility {
    pub(super) fn submit(&mut self, submit: Submit) {
        let Submit { term, round, wants_replies, .. } = submit;
        // Its slot may have been forgotten, and then it would run twice.
        let too_old = round.sequence < self.clock.oldest_sequence() + SLOT_LIFE / 2;
        if self.term() != Some(term) || too_old {
            return;
        }
        match self.instance.result(round.slot) {
            Some((last, _)) if last.sequence > round.sequence => return,
            Some((last, replies)) if last.sequence == round.sequence => {
                let replies = if wants_replies { replies.clone() } else { Replies::new() };
                return self.judge(round, Verdict::Committed(replies));
            }
            _ => {}
        }
        if let Standing::Alone { copy: Some(copy), .. } = &mut self.standing
            && copy.is_behind()
        {
            return copy.defer(submit);
        }
        let Ok(commands) = Vec::<Command>::decode(submit.commands) else {
            let reply =
                Bytes::from_static(b"-ERR the facility does not know this command; it may be an older release\r\n");
            return self.judge(round, Verdict::BackedOut(Cause::Failed(reply)));
        };
        let latches = Command::latches(&commands);
        let (arrived_at, moved_at, cause) = (self.clock.now(), self.clock.awake(), Cause::Retry);
        let pending = Pending { round, moved_at, arrived_at, commands, latches, wants_replies, change: None, cause };
        let Standing::Duplexed(pairing) = &mut self.standing else { return self.run_alone(pending) };
        if pairing.signals.arrive(round, pending.latches.clone(), self.clock.millis()) {
            pairing.pending.insert(round.slot, pending);
        }
        self.drive();
    }

    pub(super) fn forget_replies(&mut self, round: Round) {
        if self.term().is_some()
            && self.instance.result(round.slot).is_some_and(|(last, _)| last.sequence == round.sequence)
        {
            self.instance.remember(round, Replies::new());
            self.out.log(&Entry::Result { round, replies: Replies::new() });
        }
    }

    pub(super) fn hear_signal(&mut self, round: Round, signal: Signal) {
        let (waited, counters) = self.count(round, signal);
        counters.received += 1;
        counters.delay_micros += waited;
        if let Standing::Duplexed(pairing) = &mut self.standing {
            pairing.signals.hear(round, signal);
        }
        self.drive();
    }

    /// Does all that the signals call for.
    pub(super) fn drive(&mut self) {
        while let Standing::Duplexed(pairing) = &mut self.standing {
            match pairing.signals.poll() {
                None if pairing.signals.resolve().is_some() => self.counters.gave_way += 1,
                None => return,
                Some(Action::Send(round, signal)) => {
                    let (waited, counters) = self.count(round, signal);
                    counters.sent += 1;
                    counters.service_micros += waited;
                    self.tell_peer(ToPeer::Signal { round, signal });
                }
                Some(Action::Execute { round, clock_ms }) => {
                    let pending = pairing.pending.get_mut(&round.slot).expect("a command is kept until it ends");
                    match self.instance.prepare(round, &pending.commands, &pending.latches, clock_ms) {
                        Ok(change) => {
                            let encoded = change.encode();
                            pairing.signals.executed(round, xxh3_64(&encoded));
                            (pending.change, pending.moved_at) = (Some(change), self.clock.awake());
                            self.out.log(&Entry::Prepared(encoded));
                        }
                        Err(cause) => {
                            pending.cause = cause;
                            pairing.signals.halt(round);
                        }
                    }
                }
                Some(Action::Commit(round)) => {
                    let pending = pairing.pending.remove(&round.slot).expect("a command is kept until it ends");
                    self.commit(pending);
                }
                Some(Action::BackOut(round)) => {
                    let pending = pairing.pending.remove(&round.slot);
                    let (change, cause) = pending.map_or((None, Cause::Retry), |it| (it.change, it.cause));
                    if let Some(change) = change {
                        self.instance.back_out(change);
                        self.out.log(&Entry::BackedOut(round.slot));
                    }
                    self.judge(round, Verdict::BackedOut(cause));
                }
                Some(Action::Break(cause)) => self.drop_peer(cause),
            }
        }
    }

    pub(super) fn commit(&mut self, pending: Pending) {
        let Some(change) = pending.change else { return };
        let replies = if pending.wants_replies { change.replies.clone() } else { Replies::new() };
        self.counters.commits += pending.commands.len() as u64;
        self.out.log(&Entry::Committed(pending.round.slot));
        self.judge(pending.round, Verdict::Committed(replies));
        let awaited = self.announce(&pending.commands, &change.edits);
        self.instance.commit(change, &pending.latches);
        self.wake(awaited);
    }

    fn run_alone(&mut self, mut pending: Pending) {
        let change =
            match self.instance.prepare(pending.round, &pending.commands, &pending.latches, self.clock.millis()) {
                Ok(change) => change,
                Err(cause) => return self.judge(pending.round, Verdict::BackedOut(cause)),
            };
        if self.out.has_log() || matches!(self.standing, Standing::Alone { copy: Some(_), .. }) {
            let prepared = Entry::Prepared(change.encode());
            self.out.log(&prepared);
            self.forward([prepared, Entry::Committed(pending.round.slot)]);
        }
        pending.change = Some(change);
        self.commit(pending);
    }

    /// Tells the connector, unless this side has stopped serving.
    fn judge(&mut self, round: Round, verdict: Verdict) {
        if let Some(term) = self.term() {
            self.tell(round.slot.connector, ToConnector::Verdict { term, round, verdict });
        }
    }

    /// How long the round has been here, and the counters of the signal's type.
    fn count(&mut self, round: Round, signal: Signal) -> (Micros, &mut SignalCounters) {
        let waited = match &self.standing {
            Standing::Duplexed(pairing) => pairing.pending.get(&round.slot).map(|it| self.clock.now() - it.arrived_at),
            _ => None,
        };
        let name = match signal {
            Signal::ReadyToExecute { .. } => "readyToExecute",
            Signal::ReadyToComplete { .. } => "readyToComplete",
            Signal::Halt => "halt",
            Signal::RequestForSuppression => "requestForSuppression",
            Signal::SuppressionAccepted => "suppressionAccepted",
        };
        if !self.counters.signals.contains_key(name) {
            self.counters.signals.insert(name.into(), SignalCounters::default());
        }
        (waited.unwrap_or(0), self.counters.signals.get_mut(name).expect("it was just made"))
    }
}
