//! Being duplexed: heartbeats, leases, the primary's role, and breaking.

use super::commands::Pending;
use super::{Facility, Output, Primary, Standing};
use crate::messages::ToPeer;
use crate::signals::{Signals, Slot};
use crate::{Micros, SECOND};
use bytes::Bytes;
use gemel_control::Epoch;
use gemel_structure::Id;
use std::collections::BTreeMap;

/// How long a signal may go unanswered by a peer that is still heard.
const PATIENCE: Micros = 10 * SECOND;
const BEATS_PER_BREAK: u64 = 6;

pub struct Pairing {
    pub term: u64,
    pub partner: Id,
    pub signals: Signals,
    pub pending: BTreeMap<Slot, Pending>,
    pub copy_logged_at: u64,
    /// Until when this side may serve reads, if it is the primary.
    pub lease_until: Micros,
    /// The epoch in which the primary got its role.
    role_epoch: Epoch,
    heard_at: Micros,
    beat_at: Micros,
}

impl Pairing {
    pub fn prepared(&self) -> Vec<Bytes> {
        self.pending.values().filter_map(Pending::encoded_change).collect()
    }
}

impl Facility {
    pub(super) fn pair(&mut self, term: u64, partner: Id, epoch: Epoch) {
        tracing::info!(keys = self.instance.keyspace.keys(), "duplexed");
        self.serve_in(epoch);
        self.standing = Standing::Duplexed(Box::new(Pairing {
            term,
            partner,
            signals: Signals::default(),
            pending: BTreeMap::new(),
            copy_logged_at: if self.primary.is_some() { 0 } else { self.out.position() },
            lease_until: 0,
            role_epoch: epoch,
            heard_at: self.clock.awake(),
            beat_at: 0,
        }));
        self.beat();
    }

    pub(super) fn hear_peer(&mut self, message: ToPeer) {
        let Standing::Duplexed(pairing) = &mut self.standing else { return self.hear_of_copy(message) };
        pairing.heard_at = self.clock.awake();
        match message {
            ToPeer::Signal { round, signal } => self.hear_signal(round, signal),
            ToPeer::Beat { stamp, lease_micros, clock_ms } => {
                if let Some(clock_ms) = clock_ms.filter(|_| self.primary.is_none()) {
                    self.clock.follow(clock_ms);
                }
                self.granted_until = self.granted_until.max(self.clock.now() + lease_micros);
                // The holder gives up a tenth, so the two steady clocks may differ in rate by that much.
                self.tell_peer_now(ToPeer::Grant { until: stamp + lease_micros / 10 * 9 });
            }
            ToPeer::Grant { until } => pairing.lease_until = until,
            ToPeer::Handover { epoch } => {
                pairing.role_epoch = epoch;
                self.primary = Some(Primary::new(self.random.u64(..), self.clock.awake()));
                self.serve_in(epoch);
                self.align();
            }
            // The end of the copy.
            _ => {}
        }
    }

    /// Hands over the primary's role, if the record has since given it to the peer.
    ///
    /// The message follows this side's signals, so the new primary has committed all that the old one has shown.
    pub(super) fn align(&mut self) {
        let (Standing::Duplexed(pairing), Some(orders)) = (&self.standing, &self.orders) else { return };
        let epoch = orders.record.epoch;
        if epoch > pairing.role_epoch && orders.record.active != self.site && self.primary.take().is_some() {
            self.tell_peer(ToPeer::Handover { epoch });
        }
    }

    pub(super) fn watch_peer(&mut self) {
        let (awake, break_after, fault) = (self.clock.awake(), self.break_after(), self.fault());
        let Standing::Duplexed(pairing) = &mut self.standing else { return };
        let overdue = |pending: &&Pending| awake > pending.moved_at + PATIENCE + break_after;
        let (ready, unready): (Vec<_>, Vec<_>) = pairing.pending.values().filter(overdue).partition(|it| it.is_ready());
        if let Some(fault) = fault {
            return self.drop_peer(fault);
        } else if awake > pairing.heard_at + break_after {
            return self.drop_peer("nothing was heard from the peer in time");
        } else if !ready.is_empty() {
            return self.drop_peer("the peer has not answered a ready to complete");
        }
        for pending in unready {
            if pairing.signals.is_unanswered(pending.round) {
                pairing.signals.halt(pending.round);
            }
        }
        if self.clock.now() >= pairing.beat_at + break_after / BEATS_PER_BREAK {
            self.beat();
        }
        self.drive();
    }

    /// Stops serving. Either this instance survives or it is discarded, so it may commit what is in doubt at once.
    pub(super) fn break_duplexing(&mut self, cause: &str) {
        let Standing::Duplexed(mut pairing) =
            std::mem::replace(&mut self.standing, Standing::Stopped { cause: cause.into() })
        else {
            return;
        };
        tracing::warn!("duplexing is broken: {cause}");
        self.counters.breaks += 1;
        // The peer of a primary serves no reads.
        if self.primary.take().is_some() {
            self.granted_until = 0;
        }
        for round in pairing.signals.in_doubt() {
            if let Some(pending) = pairing.pending.remove(&round.slot) {
                self.commit(pending);
            }
        }
    }

    fn beat(&mut self) {
        let (stamp, lease_micros) = (self.clock.now(), self.break_after());
        if let Standing::Duplexed(pairing) = &mut self.standing {
            pairing.beat_at = stamp;
        }
        let clock_ms = self.primary.is_some().then(|| self.clock.millis());
        self.tell_peer_now(ToPeer::Beat { stamp, lease_micros, clock_ms });
    }

    pub(super) fn tell_peer_now(&mut self, message: ToPeer) {
        if let Some(peer) = &self.peer {
            self.out.send_now(Output::Peer(peer.link, message));
        }
    }
}
