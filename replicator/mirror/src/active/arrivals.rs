//! Keeping a binder that the standby has not heard of from writing unnoticed.
//!
//! A standby reckons that a failover loses nothing if the binders that its log lists hold all that it lacks. So under
//! a lease, a binder that has arrived since takes no write until the standby has its arrival, or the record names it.

use crate::site::Site;
use gemel_control::{Arrival, Record};
use gemel_wire::{BinderId, Position};
use std::collections::BTreeMap;

/// The arrivals that the standby has not acknowledged.
#[derive(Default)]
pub struct Arrivals {
    by_binder: BTreeMap<BinderId, Arrival>,
    /// It stays when its binder has left again.
    last: Option<Arrival>,
}

impl Arrivals {
    /// Notes that `binder` has been present since the entry at `position`, or longer.
    pub fn note(&mut self, binder: BinderId, position: Position) {
        let arrival = Arrival { incarnation: position.term.incarnation, number: position.number };
        self.by_binder.insert(binder, arrival);
        self.last = Some(arrival);
    }

    /// Forgets those up to entry `acknowledged`, and the binders that hold nothing.
    pub fn advance(&mut self, site: &Site, acknowledged: u64) {
        let holders = &site.log.ledger.holders;
        self.by_binder.retain(|binder, arrival| arrival.number > acknowledged && holders.contains_key(binder));
        self.last.take_if(|last| last.number <= acknowledged);
    }

    pub fn may_write(&self, binder: BinderId, record: &Record) -> bool {
        let unknown = self.by_binder.get(&binder).zip(record.lease);
        unknown.is_none_or(|(&arrival, lease)| lease.arrival >= Some(arrival))
    }

    /// What the record should name. No standby could ever have an entry that a power loss takes back.
    pub fn request(&self, site: &Site) -> Option<Arrival> {
        self.last.filter(|last| last.number <= site.log.durable.number)
    }
}
