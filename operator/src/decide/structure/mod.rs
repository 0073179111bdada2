//! A structure's next status, which holds its next record.

pub mod member;
pub(super) mod plan;

use super::Now;
use super::conditions::{Verdict, condition};
use crate::{Obstacle, StructureSurroundings};
use gemel_control::Mark;
use gemel_crds::{DuplexedStructure, Force, PROTECTED, READY, SETTLED, StructureStatus, SwapPlan, Usage};
use gemel_structure::{Orders, Phase, Record, Refusal, Reports, State};
use kube::ResourceExt;

/// All that is known of one structure.
#[derive(Clone, Copy, Debug)]
pub struct Watched<'a> {
    /// As it is stored.
    pub structure: &'a DuplexedStructure,
    pub around: &'a StructureSurroundings,
    pub reports: Reports<'a>,
    /// Both facilities have been called. Until then a missing report means nothing.
    pub fresh: bool,
}

impl<'a> Watched<'a> {
    fn record(&self) -> Option<&'a Record> {
        self.structure.record()
    }

    pub(super) fn forced(&self) -> Option<&'a Force> {
        self.structure.status.as_ref()?.forced.as_ref()
    }

    fn remembers(&self, request: &str) -> bool {
        self.structure.status.iter().flat_map(|status| &status.recent_requests).any(|id| id == request)
    }

    /// Whether connectors reach every site that a write needs, which in Duplex is both.
    fn is_reached(&self, record: &Record) -> Result<(), Obstacle> {
        let duplexed = self.reports.of(&record.active).is_some_and(|it| matches!(it.state, State::Duplexed { .. }));
        let mut needed = self.reports.0.iter().filter(|report| duplexed || report.site == record.active);
        needed.find(|report| report.connectors == 0).map_or(Ok(()), |report| {
            Err(Obstacle::new("NoConnector", format!("no connector reaches site {}", report.site)))
        })
    }

    fn explain(&self, why: &Refusal) -> Obstacle {
        let reason = match why {
            Refusal::Unreachable(site) => match self.around.sites.get(site) {
                Some(known) => return known.clone(),
                None => "Unreachable",
            },
            Refusal::Lost => {
                let advice = format!("to go on empty, run `gemel acknowledge-loss {}`", self.structure.name_any());
                return Obstacle::new("Lost", format!("{why}; {advice}"));
            }
            Refusal::Marked { .. } => "Swapping",
            Refusal::Fault(..) => "DiskFault",
            Refusal::NoCopy(_) => "NoCopy",
            Refusal::Broken(..) => "Broken",
            Refusal::Behind(_) | Refusal::NotLost(_) => "NotServing",
            Refusal::Outdated(_) => "RecordBehind",
        };
        Obstacle::new(reason, why)
    }
}

/// What both facilities are told, once the structure has a record.
pub fn orders(Watched { structure, around, .. }: Watched) -> Option<Orders> {
    Some(Orders {
        record: structure.record()?.clone(),
        size_bytes: structure.spec.size.bytes().min(around.room_bytes.unwrap_or(u64::MAX)),
        break_after_millis: structure.spec.break_after.millis(),
    })
}

/// `plans` are those that name the structure, or have it in a swap. `home` is the site where its plan wants it.
pub fn status(seen: Watched, plans: &[&SwapPlan], home: Option<&str>, now: Now) -> StructureStatus {
    let Watched { structure, around, reports, .. } = seen;
    let mut next = structure.status.clone().unwrap_or_default();
    let record = match seen.record() {
        None => Record::found(structure.spec.site_names(), reports),
        Some(record) => {
            let stepped = member::step(seen, record, plans, &mut next.recent_requests);
            let astray = home == Some(&record.standby) && seen.is_reached(record).is_ok();
            let aligned = || record.hand_over(reports).ok().filter(|_| astray);
            let changed = repaired(seen, record).or(stepped).or_else(|| member::force(seen, record, &mut next));
            Ok(changed.or_else(aligned).unwrap_or_else(|| record.clone()))
        }
    };
    next.record = record.clone().ok();
    next.active_site = next.record.as_ref().map(|record| record.active.clone());
    next.epoch = next.record.as_ref().map(|record| record.epoch);
    // The conditions wait for both sites to be called, but they must not outlast the record that they describe.
    if !seen.fresh && next.epoch == seen.record().map(|record| record.epoch) {
        return next;
    }

    let (ready, protected) = match &record {
        Ok(record) => {
            let (holder, id) = (record.any_holder(reports), next.loss_id.take());
            let offered = record.lost || record.acknowledge_loss(reports).is_ok();
            let id = id.or_else(|| offered.then(|| format!("{}-{:x}", record.epoch, now.wall.as_microsecond())));
            next.loss_id = id.filter(|_| holder.is_none());
            next.usage = holder.map(|holder| Usage { keys: holder.keys, bytes: holder.used_bytes });
            (ready(seen, record), protected(seen, record))
        }
        Err(why) => {
            // Of two silent sites, name one whose silence has a known cause.
            let known = around.sites.iter().find(|(site, _)| reports.of(site).is_none());
            let obstacle = known.map_or_else(|| seen.explain(why), |(_, obstacle)| obstacle.clone());
            (Err(obstacle.clone()), Err(obstacle))
        }
    };
    next.phase = record.map_or(Phase::Pending, |record| record.phase(reports));
    next.conditions = vec![condition(structure, READY, ready, now), condition(structure, PROTECTED, protected, now)];
    let settled = next.record.as_ref().map(|record| settled(structure, record, plans));
    next.conditions.extend(settled.map(|verdict| condition(structure, SETTLED, verdict, now)));
    next.observed_generation = structure.metadata.generation;
    next.endpoint = around.endpoint.clone();
    next.endpoints = around.endpoints.clone();
    next.password_secret = around.password_secret.clone();
    next
}

/// The record that a failure calls for, or a person who has given the data up.
fn repaired(seen: Watched, record: &Record) -> Option<Record> {
    if !seen.fresh {
        // The active site has the first claim to survive.
        return seen.reports.of(&record.active).and_then(|_| record.advance(seen.reports));
    }
    let offer = seen.structure.status.as_ref().and_then(|status| status.loss_id.as_ref());
    let acknowledged = offer.is_some() && offer == seen.structure.spec.acknowledge_loss.as_ref();
    record.acknowledge_loss(seen.reports).ok().filter(|_| acknowledged).or_else(|| record.advance(seen.reports))
}

fn ready(seen: Watched, record: &Record) -> Verdict {
    record.service(seen.reports).map_err(|why| seen.explain(&why))?;
    match &seen.around.connectors {
        Some(obstacle) => Err(obstacle.clone()),
        None => seen.is_reached(record).map(|()| format!("site {} serves", record.active)),
    }
}

fn protected(seen: Watched, record: &Record) -> Verdict {
    match record.protection(seen.reports) {
        Ok(()) => Ok("both sites have every acknowledged command".into()),
        Err(Refusal::NoCopy(site)) if record.phase(seen.reports) == Phase::Rebuilding => {
            Err(Obstacle::new("Rebuilding", format!("the data is being copied to site {site}")))
        }
        Err(why) => Err(seen.explain(&why)),
    }
}

fn settled(structure: &DuplexedStructure, record: &Record, plans: &[&SwapPlan]) -> Verdict {
    let Some(Mark { plan, id, .. }) = member::stray_mark(record, plans.iter().copied()) else {
        return Ok("no swap is left without its plan".into());
    };
    let advice = format!("settle it with `gemel force --structure {} commit|back-out`", structure.name_any());
    Err(Obstacle::new("InDoubt", format!("plan {plan} was removed during swap {id}; {advice}")))
}
