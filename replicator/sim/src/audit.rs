//! Holding the two disks against the promises, at any moment.

use crate::chronicle::WriteId;
use crate::disk::image;
use crate::site::WALL_MICROS;
use crate::survivor::Survivor;
use crate::world::{SITES, World};
use crate::{Promise, Verdict};
use gemel_control::{Mode, Record, Report, Reports};
use gemel_wire::{Entry, Op};
use std::collections::BTreeSet;

/// A copy that could lead, with the writes that it holds.
type Fit = (Survivor, BTreeSet<WriteId>);

impl World {
    pub fn keep_auditing(&mut self) -> Verdict {
        self.after(0..4000, World::keep_auditing);
        self.audit()
    }

    /// Takes note of entries that a site journals or sends.
    pub fn witness(&mut self, site: usize, entries: &[Entry]) -> Verdict {
        for entry in entries {
            match &entry.op {
                _ if !self.chronicle.record(entry)? => {}
                Op::Add { name, size_bytes, .. } => {
                    let base = self.sites[site].disk.state().read(&image(name), *size_bytes);
                    self.chronicle.bases.insert(entry.position, base);
                }
                Op::Grow { .. } => self.note("growths"),
                Op::Open { .. } if entry.number() > 1 => {
                    self.note("terms");
                    let good = self.recover(site)?.is_some_and(|(copy, _)| !copy.fell_back);
                    Promise::OnlyAGoodCopyLeads
                        .requires(good, || format!("{} serves from an unfit copy", SITES[site]))?;
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// What the site would recover after a power loss, which must be a prefix of the group's writes.
    pub fn recover(&mut self, site: usize) -> Verdict<Option<Fit>> {
        let name = SITES[site];
        let recover = || Survivor::of(&self.sites[site].disk, self.rng.fork());
        let copy = tracing::subscriber::with_default(tracing::subscriber::NoSubscriber::new(), recover);
        let copy = copy.map_err(|error| Promise::Durable.broken(format!("{name} would not recover: {error}")))?;
        self.note("recoveries checked");
        copy.map(|copy| self.chronicle.check(name, &copy).map(|held| (copy, held))).transpose()
    }

    pub fn reports(&self) -> Vec<Report> {
        self.sites.iter().filter_map(|site| site.report()).collect()
    }

    /// Whether the status would say Protected if it were written now.
    pub fn is_protected(&self) -> bool {
        let max_lag = self.operator.settings.max_lag_millis;
        self.operator.record.as_ref().is_some_and(|record| record.protection(max_lag, Reports(&self.reports())).is_ok())
    }

    pub fn audit(&mut self) -> Verdict {
        let Some(record) = self.operator.record.clone() else { return Ok(()) };
        let leader = usize::from(record.active != SITES[0]);
        let (active, standby) = (self.recover(leader)?, self.recover(1 - leader)?);
        match &active {
            Some((_, held)) => self.require_flushed(Promise::Durable, &record.active, held)?,
            None => {
                let excused =
                    self.faults.harmed == Some(leader) || self.chronicle.flushed_beyond(&BTreeSet::new()).is_none();
                Promise::Durable.requires(excused, || format!("{} could not lead again", record.active))?;
            }
        }
        // A failover would need nobody's leave to lose data.
        if let Some((_, held)) = standby.as_ref().filter(|_| record.mode == Mode::Sync && record.stale.is_none()) {
            self.require_flushed(Promise::Durable, &record.standby, held)?;
        }
        if self.is_protected() && self.reports().iter().all(|report| !report.volumes.is_empty()) {
            self.note("audits while Protected");
            self.check_protected(&record, active.as_ref(), standby.as_ref())?;
            self.faults.harmed = None;
        }
        Ok(())
    }

    fn check_protected(&self, record: &Record, active: Option<&Fit>, standby: Option<&Fit>) -> Verdict {
        let Some(((active, _), (standby, held))) = active.zip(standby) else {
            return Err(Promise::StatusIsTrue.broken("Protected, with a copy that could not lead"));
        };
        let whole = standby.images.len() == standby.ledger.volumes.len();
        Promise::StatusIsTrue.requires(whole, || "Protected, with a volume set aside".into())?;
        if record.mode == Mode::Sync {
            return self.require_flushed(Promise::StatusIsTrue, &record.standby, held);
        }
        let lacking =
            self.chronicle.log(&active.ledger.history).filter(|entry| !standby.ledger.history.holds(entry.position));
        let oldest = lacking.filter(|entry| entry.op.change().is_some()).map(|entry| entry.time_micros).min();
        let lag_millis = oldest.map_or(0, |then| (WALL_MICROS + self.now.as_micros() as u64 - then) / 1000);
        // A report is as old as the machine's last turn.
        Promise::StatusIsTrue.requires(lag_millis <= self.operator.settings.max_lag_millis + 51, || {
            format!("Protected, with a lag of {lag_millis} ms")
        })
    }

    /// Unless the binders hold them, the writes that `copy` lacks lie within `limit_millis` of its consistency time.
    pub fn check_loss(&self, record: &Record, copy: &Survivor, limit_millis: u64) -> Verdict {
        let by_replay =
            self.sites.iter().filter_map(|site| site.report()?.watch).all(|watch| watch.loss_micros == Some(0));
        let back = self.chronicle.last_write_micros(record.epoch).saturating_sub(copy.ledger.time_micros) / 1000;
        Promise::StatusIsTrue.requires(by_replay || limit_millis == 0 || back <= limit_millis, || {
            format!("a failover went back {back} ms")
        })
    }

    fn require_flushed(&self, promise: Promise, site: &str, held: &BTreeSet<WriteId>) -> Verdict {
        let lost = self.chronicle.flushed_beyond(held);
        promise.requires(lost.is_none(), || format!("{site} would lose {lost:?}, which was flushed"))
    }
}
