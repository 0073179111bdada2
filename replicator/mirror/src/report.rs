//! What a replicator says of itself.

use crate::machine::{Machine, Pause, Role};
use gemel_control::{Idle, Link, Report, Vote};
use std::time::Duration;

/// How long a swap waits for a moment without a checkpoint. Under heavy writes there may be none.
const CHECKPOINT_WAIT: Duration = Duration::from_secs(5);

impl Machine {
    pub fn report(&self) -> Report {
        let (site, log) = (&self.site, &self.site.log);
        let record = self.orders.as_ref().map(|orders| &orders.record);
        let leading = record.is_some_and(|record| record.active == site.name);
        let volumes = self.listing.borrow_mut().of(site, leading);
        let candidates = site.candidates.found.iter().filter(|(name, _)| !volumes.contains_key(*name));
        let mut report = Report {
            site: site.name.clone(),
            log: site.log_name.clone(),
            lineage: log.ledger.lineage.clone(),
            record: record.cloned(),
            link: if site.linked { Link::Connecting } else { Link::Down },
            fitness: log.fitness(leading),
            fault: log.fault().or(self.saving.fault.as_ref()).cloned(),
            head: log.head(),
            journal_bytes: log.capacity,
            candidates: candidates.map(|(name, found)| (name.clone(), found.image.clone())).collect(),
            volumes,
            room: site.growth.room.clone(),
            loss: log.survey.loss.clone(),
            binders_in_doubt: crate::votes::in_doubt(site),
            counters: site.counters,
            ..Report::default()
        };
        let marked = record.is_some_and(|record| record.swap.is_some());
        match (&self.role, &self.orders) {
            (Role::Active(active), Some(orders)) => {
                active.describe(site, orders, &mut report);
                report.pause_micros = if let Pause::Measured(micros) = self.pause { Some(micros) } else { None };
            }
            (Role::Standby(standby), Some(orders)) => standby.describe(site, orders, self.marked_at, &mut report),
            (Role::Idle(idle @ (Idle::Unconfirmed | Idle::Recovering | Idle::RollingBack)), _) => {
                report.idle = Some(*idle)
            }
            (Role::Idle(idle), _) => {
                (report.idle, report.vote) = (Some(*idle), marked.then(|| Vote::No(idle.to_string())))
            }
            (_, None) => report.idle = Some(Idle::NoOrders),
        }
        // The writers run until a checkpoint is over, rather than wait for it in the pause.
        let planned = self.orders.as_ref().is_some_and(|orders| !orders.quiesce && !orders.record.is_failing_over());
        if planned && log.is_checkpointing() && site.io.since(self.marked_at) < CHECKPOINT_WAIT {
            report.vote.iter_mut().filter(|vote| !matches!(vote, Vote::No(_))).for_each(|vote| *vote = Vote::Draining);
        }
        if let Some(fault) = report.fault.as_ref().filter(|_| marked) {
            report.vote = Some(Vote::No(format!("a disk fails: {fault}")));
        }
        report
    }
}
