//! One group's part in a swap: mark, tally the votes, settle.
//!
//! The decision itself is the plan's: one compare-and-swap, made after every member's tally is [`Tally::Yes`].

use crate::{Epoch, Fitness, Idle, Lease, Mark, Record, Reports, Ticket, Unprotected, Vote};
use std::time::Duration;

/// How long a voter waits for the decision before it is reported as in doubt. In a swap that goes well, that write of
/// the status would add to the pause.
pub const DOUBT: Duration = Duration::from_secs(1);

/// Why a group cannot take part in a swap.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("swap {id} of plan {plan} is still in progress")]
    Marked { plan: String, id: String },
    #[error(transparent)]
    Unprotected(#[from] Unprotected),
    #[error("site {0} holds a blank or half-finished copy, which cannot lead")]
    Unfit(String),
    #[error("site {0} may lack writes that were flushed; allow data loss to fail over to it all the same")]
    MayLoseWrites(String),
    #[error("both sites must store the terms of automatic failover before it can stop the active one")]
    Unarmed,
    #[error("site {0} may lack more than maxDataLoss; allow data loss to fail over to it all the same")]
    BeyondMaxDataLoss(String),
}

/// Where a group's votes stand.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Tally {
    /// The backlog is too long to quiesce yet, or this site has not answered under the mark.
    Draining(String),
    /// Ready for [`crate::Orders::quiesce`]; this site's vote is still out.
    Drained(String),
    Yes,
    No(String),
}

impl Record {
    /// Whether the active site is gone or cannot serve, so that a swap must do without its vote.
    pub fn needs_failover(&self, reports: Reports) -> bool {
        let broken = |idle| matches!(idle, Some(Idle::WrongLog | Idle::Incomplete | Idle::Behind | Idle::Unreplayed));
        reports.of(&self.active).is_none_or(|active| broken(active.idle) || active.fault.is_some())
    }

    /// The record reserved for a swap to the standby, if that copy is good enough for `mark`.
    pub fn mark(&self, mark: Mark, max_lag_millis: u64, reports: Reports) -> Result<Record, Refusal> {
        if let Some(Mark { plan, id, .. }) = self.swap.clone() {
            return Err(Refusal::Marked { plan, id });
        }
        if mark.failover {
            self.check_failover(&mark, reports)?;
        } else {
            match self.protection(max_lag_millis, reports) {
                // Draining is the swap's first step.
                Ok(()) | Err(Unprotected::Lagging(_)) => {}
                Err(other) => return Err(other.into()),
            }
        }
        Ok(Record { revision: self.revision + 1, swap: Some(mark), ..self.clone() })
    }

    fn check_failover(&self, mark: &Mark, reports: Reports) -> Result<(), Refusal> {
        let site = self.standby.clone();
        let Some(standby) = reports.of(&site) else { return Err(Unprotected::Unreachable(site).into()) };
        let set_aside = self.torn.is_some() || standby.volumes.values().any(|volume| volume.fault.is_some());
        if self.is_behind(reports) {
            Err(Unprotected::RecordBehind.into())
        } else if let Some(fault) = &standby.fault {
            Err(Unprotected::DiskFault(site, fault.clone()).into())
        } else if !self.names(standby) || standby.fitness == Fitness::Unfit || standby.volumes.is_empty() {
            Err(Refusal::Unfit(site))
        } else if let Some(limit) = mark.max_loss_millis {
            let within =
                standby.watch.and_then(|watch| watch.loss_micros).is_some_and(|loss| loss.div_ceil(1000) <= limit);
            self.armed_lease().ok_or(Refusal::Unarmed)?;
            if set_aside || (self.may_lose_writes() && !within) {
                Err(Refusal::BeyondMaxDataLoss(site))
            } else {
                Ok(())
            }
        } else if (self.may_lose_writes() || set_aside) && !mark.allow_data_loss {
            Err(Refusal::MayLoseWrites(site))
        } else {
            Ok(())
        }
    }

    /// Counts the votes that were cast under this very record.
    pub fn tally(&self, reports: Reports) -> Tally {
        let Some(mark) = &self.swap else { return Tally::No("the group is not marked for a swap".into()) };
        let voters = [&self.standby, &self.active];
        let mut tally = Tally::Yes;
        for &site in &voters[..if mark.failover { 1 } else { 2 }] {
            match self.current(site, reports).and_then(|report| report.vote.as_ref()) {
                Some(Vote::No(why)) => return Tally::No(format!("site {site}: {why}")),
                None | Some(Vote::Draining) => tally = Tally::Draining(site.clone()),
                Some(Vote::Drained) if tally == Tally::Yes => tally = Tally::Drained(site.clone()),
                Some(Vote::Drained | Vote::Yes) => {}
            }
        }
        tally
    }

    /// The record after the plan has decided to commit.
    pub fn commit(&self) -> Record {
        let (restore, torn) = self.restores_after_swap();
        Record {
            epoch: Epoch(self.epoch.0 + 1),
            active: self.standby.clone(),
            standby: self.active.clone(),
            stale: self.is_failing_over().then(Ticket::default),
            lease: self.lease.map(|lease| Lease { granted: None, arrival: None, ..lease }),
            max_loss_millis: self
                .swap
                .as_ref()
                .filter(|_| self.may_lose_writes())
                .and_then(|mark| mark.max_loss_millis),
            restore,
            torn,
            ..self.back_out()
        }
    }

    /// The record after the plan has decided to back out.
    pub fn back_out(&self) -> Record {
        Record { revision: self.revision + 1, swap: None, ..self.clone() }
    }
}
