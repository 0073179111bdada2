//! Re-duplexing: the survivor sends its shards and its changes while it goes on serving.

use super::{Facility, Standing, name};
use crate::entry::{Entry, Loader};
use crate::messages::{Progress, Submit, ToPeer};
use crate::signals::Slot;
use crate::{MILLISECOND, Micros};
use gemel_control::Epoch;
use gemel_keyspace::SHARDS;
use gemel_structure::Id;
use gemel_wire::Wire;
use std::collections::BTreeMap;

/// Shards go in steps of this size, and the peer is probed at least so often.
const STEP_BYTES: u64 = 256 << 10;
const STEPS_IN_FLIGHT: u32 = 8;
/// Writes wait while the peer is further behind than this.
const BACKLOG_BYTES: u64 = 16 << 20;
/// The same for the end of the copy. Clients stall for as long as the peer takes over the last of it.
const LAST_BACKLOG_BYTES: u64 = 2 * STEP_BYTES;
/// A copy that holds up writes is given up when the peer has been silent for `breakAfter` and this long.
const GRACE: Micros = 400 * MILLISECOND;

pub struct Copy {
    epoch: Epoch,
    partner: Id,
    next_shard: u32,
    sent: Progress,
    probed_bytes: u64,
    taken: Progress,
    heard_at: Micros,
    deferred: BTreeMap<Slot, Submit>,
}

impl Copy {
    pub fn percent(&self) -> u8 {
        (self.next_shard * 100 / SHARDS) as u8
    }

    pub fn is_behind(&self) -> bool {
        self.sent.change_bytes.saturating_sub(self.taken.change_bytes)
            > if self.has_all_shards() { LAST_BACKLOG_BYTES } else { BACKLOG_BYTES }
    }

    pub fn defer(&mut self, submit: Submit) {
        self.deferred.insert(submit.round.slot, submit);
    }

    fn has_all_shards(&self) -> bool {
        self.next_shard == SHARDS && self.taken.steps == self.sent.steps
    }
}

impl Facility {
    pub fn is_copying(&self) -> bool {
        matches!(self.standing, Standing::Alone { copy: Some(_), .. })
    }

    /// Asks for a copy, begins one, or takes one a step further.
    pub(super) fn tend_copy(&mut self) {
        let (Some(peer), Some(orders)) = (&mut self.peer, &self.orders) else { return };
        let (record, epoch) = (&orders.record, orders.record.epoch);
        match &mut self.standing {
            Standing::Stopped { .. }
                if record.active != self.site && record.standby_instance.is_none() && peer.asked != Some(epoch) =>
            {
                peer.asked = Some(epoch);
                let instance = name(&mut self.random).0;
                self.tell_peer(ToPeer::Ask { epoch, instance });
            }
            Standing::Alone { copy: copy @ None, .. } => {
                let Some((_, partner)) = peer.wants.take_if(|(asked_in, _)| *asked_in == epoch) else { return };
                let opening = self.instance.opening(&partner);
                *copy = Some(Copy {
                    epoch,
                    partner,
                    next_shard: 0,
                    sent: Progress::default(),
                    probed_bytes: 0,
                    taken: Progress::default(),
                    heard_at: self.clock.awake(),
                    deferred: BTreeMap::new(),
                });
                self.tell_peer(ToPeer::Copy { epoch, instance: self.instance.name.0.clone() });
                self.forward(opening);
            }
            Standing::Alone { copy: Some(copy), .. } if copy.is_behind() => {}
            Standing::Alone { copy: Some(copy), .. } if copy.has_all_shards() => {
                let (partner, term) = (copy.partner.clone(), self.random.u64(..));
                let (epoch, clock_ms) = (copy.epoch, self.instance.level_clocks(self.clock.millis()));
                self.forward([Entry::Whole]);
                self.tell_peer(ToPeer::Pair { term, clock_ms });
                self.pair(term, partner, epoch);
            }
            Standing::Alone { copy: Some(copy), .. } => {
                let deferred = std::mem::take(&mut copy.deferred);
                if copy.next_shard < SHARDS && copy.sent.steps < copy.taken.steps + STEPS_IN_FLIGHT {
                    copy.sent.steps += 1;
                    let shards = self.instance.snapshot(&mut copy.next_shard, STEP_BYTES as usize);
                    self.forward(shards);
                    self.probe();
                }
                deferred.into_values().for_each(|submit| self.submit(submit));
            }
            _ => {}
        }
    }

    pub(super) fn watch_copy(&mut self) {
        match (&self.standing, self.fault()) {
            (Standing::Receiving { .. }, Some(fault)) => self.drop_peer(fault),
            (Standing::Receiving { .. }, None) => self.tell_peer_now(ToPeer::Alive),
            (Standing::Alone { copy: Some(copy), .. }, _)
                if !copy.deferred.is_empty() && self.clock.awake() > copy.heard_at + self.break_after() + GRACE =>
            {
                self.drop_peer("the peer does not take its copy");
            }
            _ => {}
        }
    }

    pub(super) fn end_copy(&mut self) {
        if let Standing::Alone { copy, .. } = &mut self.standing {
            let deferred = copy.take().map(|copy| copy.deferred).unwrap_or_default();
            deferred.into_values().for_each(|submit| self.submit(submit));
        }
    }

    /// Sends entries to the peer, if it is being given a copy.
    pub(super) fn forward(&mut self, entries: impl IntoIterator<Item = Entry>) {
        for entry in entries {
            let Standing::Alone { copy: Some(copy), .. } = &mut self.standing else { return };
            let (is_change, entry) = (matches!(entry, Entry::Prepared(_)), entry.encode());
            // A shard may be of any size, and must not hold up the writes by itself.
            copy.sent.change_bytes += if is_change { entry.len() as u64 } else { 0 };
            let is_due = copy.sent.change_bytes >= copy.probed_bytes + STEP_BYTES;
            self.tell_peer(ToPeer::Entry(entry));
            if is_due {
                self.probe();
            }
        }
    }

    fn probe(&mut self) {
        let Standing::Alone { copy: Some(copy), .. } = &mut self.standing else { return };
        let sent = copy.sent;
        copy.probed_bytes = sent.change_bytes;
        self.tell_peer(ToPeer::Probe(sent));
    }

    pub(super) fn hear_of_copy(&mut self, message: ToPeer) {
        let (Some(peer), record) = (&mut self.peer, self.orders.as_ref().map(|orders| &orders.record)) else { return };
        match (message, &mut self.standing) {
            (ToPeer::Ask { epoch, instance }, _) => peer.wants = Some((epoch, Id(instance))),
            (ToPeer::Probe(taken), Standing::Alone { copy: Some(copy), .. }) => copy.taken = taken,
            (ToPeer::Alive, Standing::Alone { copy: Some(copy), .. }) => copy.heard_at = self.clock.awake(),
            // This instance is given up only for the one that the record names.
            (ToPeer::Copy { epoch, instance }, Standing::Stopped { .. })
                if peer.asked == Some(epoch)
                    && record.is_some_and(|record| record.epoch == epoch && record.active_instance.0 == instance) =>
            {
                self.instance.empty(name(&mut self.random));
                self.out.discard();
                self.standing = Standing::Receiving { epoch, source: Id(instance), loader: Loader::default() };
            }
            (ToPeer::Entry(entry), Standing::Receiving { loader, .. }) => {
                let applied = Entry::decode(entry).and_then(|entry| {
                    self.out.log(&entry);
                    loader.apply(&mut self.instance, entry)
                });
                if let Err(malformed) = applied {
                    self.drop_peer(&format!("its copy has a {malformed}"));
                }
            }
            (ToPeer::Probe(progress), Standing::Receiving { .. }) => {
                self.out.await_all();
                self.tell_peer(ToPeer::Probe(progress));
            }
            (ToPeer::Pair { term, clock_ms }, Standing::Receiving { epoch, source, loader }) if loader.is_whole() => {
                let (epoch, source) = (*epoch, source.clone());
                self.clock.set(clock_ms);
                self.instance.level_clocks(clock_ms);
                self.pair(term, source, epoch);
            }
            // Heartbeats do not wait for the log, so they can overtake the message that pairs.
            (ToPeer::Beat { .. } | ToPeer::Grant { .. }, _) => {}
            _ => self.drop_peer("the peer has sent what does not fit the record"),
        }
    }
}
