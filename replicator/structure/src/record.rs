//! Which instances hold a structure's data, and every way in which that can change.

use crate::{Id, Report, State};
use gemel_control::{Epoch, Mark};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The one place that says which instances hold the data.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(rename = "StructureRecord")]
pub struct Record {
    /// Grows with every change.
    pub revision: u64,
    /// Grows when a survivor is named, and when the sites change roles.
    pub epoch: Epoch,
    /// The site that answers reads.
    pub active: String,
    /// The other site.
    pub standby: String,
    /// The active site's instance.
    pub active_instance: Id,
    /// The standby's instance, while it is known to hold every acknowledged command.
    pub standby_instance: Option<Id>,
    /// The one process that may serve alone in this epoch. A facility that restarts needs a new epoch.
    pub run: Id,
    /// Whether both instances are gone.
    #[serde(default)]
    pub lost: bool,
    /// Reserves the structure for a swap. A break ends the reservation, so that no client waits for a plan.
    pub swap: Option<Mark>,
}

/// The latest report of each facility that answered its last call.
#[derive(Clone, Copy, Debug)]
pub struct Reports<'a>(pub &'a [Report]);

impl<'a> Reports<'a> {
    pub fn of(self, site: &str) -> Option<&'a Report> {
        self.0.iter().find(|report| report.site == site)
    }
}

/// Where a structure stands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Phase {
    #[default]
    Pending,
    Duplex,
    Simplex,
    Rebuilding,
    Lost,
}

/// Why a structure is not serving or not protected, or cannot do what was asked.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("swap {id} of plan {plan} is still in progress")]
    Marked { plan: String, id: String },
    #[error("the facility at site {0} does not answer")]
    Unreachable(String),
    #[error("the facility at site {0} cannot use its storage: {1}")]
    Fault(String, String),
    #[error("site {0} holds no current copy")]
    NoCopy(String),
    #[error("the facility at site {0} has broken duplexing: {1}")]
    Broken(String, String),
    #[error("the facility at site {0} has not yet acted on the record")]
    Behind(String),
    #[error("both instances are gone, and the data with them")]
    Lost,
    #[error("site {0} still holds the data")]
    NotLost(String),
    #[error("the facility at site {0} holds a newer record than the one stored")]
    Outdated(String),
}

impl Record {
    /// The first record, once both sites answer. Data found in storage leads, and otherwise the first site.
    pub fn found([first, second]: [&str; 2], reports: Reports) -> Result<Record, Refusal> {
        let (first, second) = (usable(first, reports)?, usable(second, reports)?);
        let (active, standby) = if second.served_in > first.served_in { (second, first) } else { (first, second) };
        Ok(Record {
            revision: first.revision.max(second.revision) + 1,
            epoch: Epoch(active.served_in.unwrap_or_default().0 + 1),
            active: active.site.clone(),
            standby: standby.site.clone(),
            active_instance: active.instance.clone(),
            standby_instance: None,
            run: active.run.clone(),
            lost: false,
            swap: None,
        })
    }

    /// The change that the reports call for, if any: a survivor, a new standby, or the loss of both instances.
    ///
    /// It does not wait for a swap. If that has yet to be decided, it is backed out. If it has been, the result is
    /// the same as that of a break just after the swap.
    pub fn advance(&self, reports: Reports) -> Option<Record> {
        self.is_newest(reports).ok()?;
        let (active, standby) = (self.holder(&self.active, reports), self.holder(&self.standby, reports));
        // Only a side that has itself asked is named, so a report from just before a death names nobody.
        if let Some(holder) = active.as_ref().or(standby.as_ref()).ok().filter(|holder| self.is_waiting(holder)) {
            return Some(self.led_by(holder));
        }
        // A report from before this record may predate the very instance that the record names.
        let gone = |site| usable(site, reports).is_ok_and(|it| it.revision == self.revision && !self.names(it));
        let lost = gone(&self.active) && (self.standby_instance.is_none() || gone(&self.standby));
        if lost && !self.lost {
            return Some(Record { lost, swap: None, ..self.next() });
        }
        let (active, standby) = (active.ok()?, usable(&self.standby, reports).ok()?);
        (self.standby_instance.is_none() && self.pairs(active, standby) && self.pairs(standby, active))
            .then(|| Record { standby_instance: Some(standby.instance.clone()), ..self.next() })
    }

    /// Gives up the data of instances that are gone or do not answer, and goes on with a facility that does.
    pub fn acknowledge_loss(&self, reports: Reports) -> Result<Record, Refusal> {
        self.is_newest(reports)?;
        if let Some(holder) = self.any_holder(reports) {
            return Err(Refusal::NotLost(holder.site.clone()));
        }
        // An instance that was left behind would bring back old locks and jobs, so the facility empties it.
        let fresh = usable(&self.active, reports).or_else(|why| usable(&self.standby, reports).or(Err(why)))?;
        let led = self.led_by(fresh);
        Ok(Record { active_instance: Id(format!("{}-{}", fresh.run.0, led.epoch)), ..led })
    }

    /// The report of a site that holds the data, if one answers.
    pub fn any_holder<'a>(&self, reports: Reports<'a>) -> Option<&'a Report> {
        self.holder(&self.active, reports).or(self.holder(&self.standby, reports)).ok()
    }

    /// Whether it counts on nothing that the site holds.
    pub fn can_spare(&self, site: &str) -> bool {
        self.lost || (self.standby == site && self.standby_instance.is_none())
    }

    pub fn phase(&self, reports: Reports) -> Phase {
        let state = self.holder(&self.active, reports).map(|active| &active.state);
        match state {
            _ if self.lost => Phase::Lost,
            _ if self.protection(reports).is_ok() => Phase::Duplex,
            Ok(State::Copying { .. }) => Phase::Rebuilding,
            Ok(State::Duplexed { .. }) if self.standby_instance.is_none() => Phase::Rebuilding,
            _ => Phase::Simplex,
        }
    }

    /// Whether the active site serves commands.
    pub fn service(&self, reports: Reports) -> Result<(), Refusal> {
        self.is_served(reports).map_err(|why| self.is_newest(reports).err().unwrap_or(why))
    }

    fn is_served(&self, reports: Reports) -> Result<(), Refusal> {
        if self.lost {
            return Err(Refusal::Lost);
        }
        match &self.holder(&self.active, reports)?.state {
            State::Alone | State::Copying { .. } | State::Duplexed { .. } => Ok(()),
            State::Broken { cause } => Err(Refusal::Broken(self.active.clone(), cause.clone())),
            State::Idle | State::Receiving | State::Waiting => Err(Refusal::Behind(self.active.clone())),
        }
    }

    /// Whether either site could be lost now with no loss of data.
    pub fn protection(&self, reports: Reports) -> Result<(), Refusal> {
        self.service(reports)?;
        self.is_newest(reports)?;
        for site in [&self.standby, &self.active] {
            match &self.holder(site, reports)?.state {
                State::Duplexed { .. } => {}
                State::Broken { cause } => return Err(Refusal::Broken(site.clone(), cause.clone())),
                _ => return Err(Refusal::NoCopy(self.standby.clone())),
            }
        }
        Ok(())
    }

    /// The record reserved for a swap to the standby, if that instance is current.
    pub fn mark(&self, mark: Mark, reports: Reports) -> Result<Record, Refusal> {
        self.unmarked()?;
        self.protection(reports)?;
        Ok(Record { swap: Some(mark), ..self.next() })
    }

    /// Whether both facilities have voted for the swap under this very record, or why they never will.
    pub fn tally(&self, reports: Reports) -> Result<bool, Refusal> {
        self.protection(reports)?;
        Ok(reports.0.iter().all(|report| report.revision == self.revision))
    }

    /// The record after the plan has decided to commit: the same two instances, with their roles exchanged.
    pub fn commit(&self) -> Record {
        let Some(instance) = self.standby_instance.clone() else { return self.back_out() };
        Record {
            epoch: Epoch(self.epoch.0 + 1),
            active: self.standby.clone(),
            standby: self.active.clone(),
            active_instance: instance,
            standby_instance: Some(self.active_instance.clone()),
            run: Id::default(),
            ..self.back_out()
        }
    }

    /// The record after the plan has decided to back out.
    pub fn back_out(&self) -> Record {
        Record { swap: None, ..self.next() }
    }

    /// Exchanges the roles outside a swap, as for a structure that a failure has moved away from its plan's site.
    pub fn hand_over(&self, reports: Reports) -> Result<Record, Refusal> {
        self.unmarked()?;
        self.protection(reports)?;
        Ok(self.commit())
    }

    fn next(&self) -> Record {
        Record { revision: self.revision + 1, ..self.clone() }
    }

    /// A record from a backup may count on an instance that was left behind since. A facility forgets its revision
    /// in a restart, but its log keeps the epoch.
    fn is_newest(&self, reports: Reports) -> Result<(), Refusal> {
        let ahead = reports.0.iter().find(|it| it.revision > self.revision || it.served_in > Some(self.epoch));
        ahead.map_or(Ok(()), |ahead| Err(Refusal::Outdated(ahead.site.clone())))
    }

    fn unmarked(&self) -> Result<(), Refusal> {
        self.swap.clone().map_or(Ok(()), |Mark { plan, id, .. }| Err(Refusal::Marked { plan, id }))
    }

    fn names(&self, report: &Report) -> bool {
        let named =
            if report.site == self.active { Some(&self.active_instance) } else { self.standby_instance.as_ref() };
        // A facility that is to start afresh takes on the instance's name only with its orders.
        named == Some(&report.instance) || (report.site == self.active && report.run == self.run)
    }

    /// The report of a site that holds the instance which the record counts on.
    fn holder<'a>(&self, site: &str, reports: Reports<'a>) -> Result<&'a Report, Refusal> {
        let report = usable(site, reports)?;
        if self.names(report) { Ok(report) } else { Err(Refusal::NoCopy(site.into())) }
    }

    /// Whether a holder serves nothing until it is named. One that turns up after a loss undoes it.
    fn is_waiting(&self, holder: &Report) -> bool {
        holder.revision == self.revision && (self.lost || matches!(holder.state, State::Broken { .. }))
    }

    fn pairs(&self, one: &Report, other: &Report) -> bool {
        one.served_in == Some(self.epoch) && one.state == State::Duplexed { partner: other.instance.clone() }
    }

    fn led_by(&self, survivor: &Report) -> Record {
        let other = if survivor.site == self.active { &self.standby } else { &self.active };
        Record {
            epoch: Epoch(self.epoch.0 + 1),
            active: survivor.site.clone(),
            standby: other.clone(),
            active_instance: survivor.instance.clone(),
            standby_instance: None,
            run: survivor.run.clone(),
            lost: false,
            swap: None,
            ..self.next()
        }
    }
}

fn usable<'a>(site: &str, reports: Reports<'a>) -> Result<&'a Report, Refusal> {
    let report = reports.of(site).ok_or_else(|| Refusal::Unreachable(site.into()))?;
    report.fault.clone().map_or(Ok(report), |fault| Err(Refusal::Fault(site.into(), fault)))
}
