//! Acting on the record, and reporting to the operator.

use super::{Facility, Primary, Standing};
use crate::entry::Entry;
use crate::{Micros, SECOND};
use gemel_control::Epoch;
use gemel_structure::{Id, Orders, Record, Report, State};

/// A write to the log that takes longer is a fault.
const SLOWEST_WRITE: Micros = 5 * SECOND;

impl Facility {
    pub fn report(&self) -> Report {
        let record = self.orders.as_ref().map(|orders| &orders.record);
        let state = match &self.standing {
            Standing::Stopped { cause } if record.is_some_and(|record| names(record, &self.instance.name)) => {
                State::Broken { cause: cause.clone() }
            }
            Standing::Stopped { .. } => State::Idle,
            Standing::Receiving { .. } => State::Receiving,
            Standing::Waiting => State::Waiting,
            Standing::Alone { copy: None, .. } => State::Alone,
            Standing::Alone { copy: Some(copy), .. } => State::Copying { percent: copy.percent() },
            Standing::Duplexed(pairing) if !self.out.is_durable(pairing.copy_logged_at) => State::Receiving,
            Standing::Duplexed(pairing) => State::Duplexed { partner: pairing.partner.clone() },
        };
        Report {
            site: self.site.clone(),
            run: self.run.clone(),
            instance: self.instance.name.clone(),
            served_in: self.instance.served_in,
            revision: record.map_or(0, |record| record.revision),
            state,
            fault: self.fault().map(String::from),
            keys: self.instance.keyspace.keys(),
            used_bytes: self.instance.keyspace.used_bytes(),
            digest: self.term().map(|_| self.instance.digest()),
            connectors: self.connectors.len() as u32,
            clients: self.connectors.values().map(|attached| u64::from(attached.clients)).sum(),
            counters: self.counters.clone(),
        }
    }

    pub(super) fn fault(&self) -> Option<&'static str> {
        let hung = self.out.writing_since().is_some_and(|since| self.clock.awake() > since + SLOWEST_WRITE);
        hung.then_some("a write to its log has taken more than 5 s")
    }

    pub(super) fn obey(&mut self, orders: Orders) {
        if self.orders.as_ref().is_some_and(|held| held.record.revision > orders.record.revision || *held == orders) {
            return;
        }
        let record = orders.record.clone();
        self.instance.resize(orders.size_bytes);
        self.orders = Some(orders);
        let is_news = Some(record.epoch) > self.instance.served_in;
        match &self.standing {
            _ if is_news && record.active == self.site && record.run == self.run => self.survive(&record),
            Standing::Duplexed(pairing) if names(&record, &self.instance.name) && names(&record, &pairing.partner) => {
                self.serve_in(record.epoch);
                self.align();
            }
            Standing::Receiving { epoch, .. } if *epoch == record.epoch => {}
            Standing::Stopped { .. } => {}
            _ if is_news => self.stop("the record has moved on without it"),
            _ => {}
        }
    }

    /// Begins to serve alone, once no lease that this site may have granted can still run.
    pub(super) fn take_office(&mut self) {
        // An earlier run of this process may have granted one just before this run began.
        if matches!(self.standing, Standing::Waiting) && self.clock.now() >= self.granted_until.max(self.break_after())
        {
            tracing::info!(keys = self.instance.keyspace.keys(), "serving alone");
            self.standing = Standing::Alone { term: self.random.u64(..), copy: None };
            self.primary = Some(Primary::new(self.random.u64(..), self.clock.awake()));
        }
    }

    pub(super) fn serve_in(&mut self, epoch: Epoch) {
        if Some(epoch) > self.instance.served_in {
            self.instance.served_in = Some(epoch);
            self.out.log(&Entry::Served(epoch));
        }
    }

    fn survive(&mut self, record: &Record) {
        if !matches!(self.standing, Standing::Stopped { .. }) {
            self.stop("the record names a survivor");
        }
        if self.instance.name != record.active_instance || self.instance.served_in.is_none() {
            self.instance.empty(record.active_instance.clone());
            self.out.discard();
            self.instance.level_clocks(self.clock.millis());
            for entry in self.instance.opening(&record.active_instance).iter().chain([&Entry::Whole]) {
                self.out.log(entry);
            }
        }
        self.serve_in(record.epoch);
        self.standing = Standing::Waiting;
    }

    fn stop(&mut self, cause: &str) {
        (self.standing, self.primary) = match self.standing {
            // This must not run the commands that a copy has held back.
            Standing::Alone { .. } | Standing::Waiting => (Standing::Stopped { cause: cause.into() }, None),
            _ => return self.drop_peer(cause),
        };
        self.drop_peer(cause);
    }
}

fn names(record: &Record, instance: &Id) -> bool {
    record.active_instance == *instance || record.standby_instance.as_ref() == Some(instance)
}
