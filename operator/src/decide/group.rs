//! A group's next status, which holds its next record.

use super::conditions::{Verdict, condition, micro_time, unprotected};
use super::roster::{Roster, Standing};
use super::{Now, Seen, automatic, member, upkeep};
use crate::Obstacle;
use gemel_control::{Link, Mark, Mode, Record, SecondaryLoss, Unfounded, Unprotected, VerifyReport};
use gemel_crds::{Condition, GroupPhase, GroupStatus, Kind, PROTECTED, READY, SwapPlan, Truth};
use kube::ResourceExt;
use std::collections::BTreeSet;

/// `plans` are those that name the group, or have it in a swap.
pub fn status(seen: Seen, roster: &Roster, plans: &[&SwapPlan], now: Now) -> GroupStatus {
    let (group, spec) = (seen.group, &seen.group.spec);
    let mut next = seen.status().cloned().unwrap_or_default();
    let mut unfounded = None;
    match seen.record() {
        None => match Record::found(spec.site_names(), spec.mode, seen.reports) {
            Ok(record) => next.record = Some(record),
            Err(why) => unfounded = Some(why),
        },
        Some(record) => {
            let stepped = member::step(seen, record, plans, &mut next.recent_requests);
            let stepped = stepped.or_else(|| member::force(seen, record, &mut next));
            let stepped = stepped.or_else(|| member::accept_loss(seen, record, plans));
            let lease_millis = automatic::lease_millis(&group.name_any(), plans);
            next.record = stepped.or_else(|| record.advance(spec.mode, lease_millis, seen.reports)).or(next.record);
        }
    }
    next.active_site = next.record.as_ref().map(|record| record.active.clone());
    next.epoch = next.record.as_ref().map(|record| record.epoch);
    next.removing = removing(seen, roster);
    if !seen.fresh {
        withdraw_protection(seen, &mut next, now);
        return next;
    }

    verify(seen, &mut next);
    let swapping = member::in_swap(group, plans);
    let stray = member::stray_mark(group, plans).filter(|_| next.record.as_ref() == seen.record());
    let (ready, protected) = match (&next.record, unfounded) {
        (Some(_), _) if let Some(Mark { plan, id, .. }) = stray => {
            let advice = format!("settle it with `gemel force {} commit|back-out`", group.name_any());
            let obstacle = Obstacle::new("InDoubt", format!("plan {plan} was removed during swap {id}; {advice}"));
            (Err(obstacle.clone()), Err(obstacle))
        }
        (Some(record), _) => (ready(seen, record, swapping), protected(seen, record, roster, next.unrepaired_bytes)),
        (None, Some(Unfounded::Waiting(site))) => {
            // Of two silent sites, name one whose silence has a known cause.
            let explained = |site: &&str| seen.reports.of(site).is_none() && seen.around.sites.contains_key(*site);
            let obstacle = seen.silence(spec.site_names().into_iter().find(explained).unwrap_or(&site));
            (Err(obstacle.clone()), Err(obstacle))
        }
        (None, why) => {
            let obstacle = Obstacle::new("NoGoodCopy", why.map(|why| why.to_string()).unwrap_or_default());
            (Err(obstacle.clone()), Err(obstacle))
        }
    };
    next.phase = match (&ready, &protected) {
        _ if group.is_deleting() => GroupPhase::Deleting,
        _ if next.record.is_none() => GroupPhase::Pending,
        _ if swapping => GroupPhase::Swapping,
        (Err(_), _) => GroupPhase::Unavailable,
        (_, Ok(_)) => GroupPhase::Protected,
        // The two reports are of different ages, and either may be the first to say so.
        (_, Err(obstacle)) if obstacle.reason == "Suspended" => GroupPhase::Suspended,
        _ if seen.active().is_some_and(|active| matches!(active.link, Link::Suspended(_))) => GroupPhase::Suspended,
        _ => GroupPhase::Degraded,
    };
    next.conditions = vec![condition(group, READY, ready, now), condition(group, PROTECTED, protected, now)];
    next.conditions.extend(upkeep::settled(seen, plans, now));
    next.observed_generation = group.metadata.generation;
    if let Some(standby) = next.record.as_ref().and_then(|record| seen.reports.of(&record.standby)) {
        next.consistency_time = standby.consistency_time_micros.and_then(micro_time);
    }
    next
}

/// The conditions wait for fresh reports, but a record that lets a site go on alone must not wait with them.
fn withdraw_protection(seen: Seen, next: &mut GroupStatus, now: Now) {
    let alone = |record: &&Record| record.stale > seen.record().and_then(|old| old.stale);
    let Some(record) = next.record.as_ref().filter(alone) else { return };
    let obstacle = unprotected(seen, &Unprotected::CatchingUp(record.standby.clone()));
    if let Some(old) = next.conditions.iter_mut().find(|old| old.type_ == PROTECTED && old.status == Truth::True) {
        let new = condition(seen.group, PROTECTED, Err(obstacle), now);
        *old = Condition { observed_generation: old.observed_generation, ..new };
        next.phase = GroupPhase::Degraded;
    }
}

fn ready(seen: Seen, record: &Record, swapping: bool) -> Verdict {
    let site = &record.active;
    let serves = Ok(format!("site {site} serves"));
    let Some(active) = seen.reports.of(site) else { return Err(seen.silence(site)) };
    let spec = &seen.group.spec;
    // A stale mark does not lift the hold: a site that was promoted has one, and waits for its standby all the same.
    let blocks = spec.on_secondary_loss == SecondaryLoss::Block
        && record.mode == Mode::Sync
        && spec.suspend.is_none()
        && record.restore.is_none();
    match (active.idle, &active.fault) {
        // The pause of a planned swap is no outage.
        (_, None) if swapping && seen.group.holds(READY) => serves,
        (Some(idle), _) => Err(unprotected(seen, &Unprotected::NotServing(site.clone(), idle))),
        (None, Some(fault)) => Err(unprotected(seen, &Unprotected::DiskFault(site.clone(), fault.clone()))),
        (None, None) if blocks && active.link == Link::Down => Err(Obstacle::new(
            "WritesHeld",
            format!(
                "writes wait for site {}, because spec.onSecondaryLoss is Block; Continue goes on alone",
                record.standby
            ),
        )),
        (None, None) => serves,
    }
}

fn protected(seen: Seen, record: &Record, roster: &Roster, unrepaired_bytes: u64) -> Verdict {
    record.protection(seen.max_lag_millis(), seen.reports).map_err(|why| unprotected(seen, &why))?;
    if seen.group.spec.suspend.is_some() {
        return Err(unprotected(seen, &Unprotected::Suspending));
    }
    if let Some(pair) = roster.first_absent() {
        return Err(Obstacle::new("PairNotJoined", format!("pair {pair} is not in the group yet; see its status")));
    }
    if unrepaired_bytes > 0 {
        let message = format!("the last comparison found {unrepaired_bytes} bytes that differ; verify with repair");
        return Err(Obstacle::new("CopiesDiffer", message));
    }
    Ok(match record.mode {
        Mode::Sync => format!("site {} has every flushed write", record.standby),
        Mode::Async => format!("site {} is at most {} behind", record.standby, seen.group.spec.max_lag),
    })
}

/// A name is stored before the replicators are told to remove it, and stays until both have done so.
fn removing(seen: Seen, roster: &Roster) -> BTreeSet<String> {
    let leaving = roster.0.iter().filter(|(_, (pair, standing))| {
        *standing == Standing::Leaving && !pair.status.as_ref().is_some_and(|status| status.released)
    });
    let both_heard = seen.fresh && seen.record().is_some() && seen.reports.0.len() == 2;
    let held = |name: &&String| !both_heard || seen.reports.0.iter().any(|report| report.volumes.contains_key(*name));
    let kept = seen.status().into_iter().flat_map(|status| &status.removing).filter(held);
    kept.cloned().chain(leaving.map(|(name, _)| (*name).to_owned())).collect()
}

/// What a comparison found counts until the next one has ended.
fn verify(seen: Seen, next: &mut GroupStatus) {
    let Some(asked) = &seen.group.spec.verify else { return };
    let answers = |report: &VerifyReport| report.id == asked.id;
    let stored = next.verify.take().filter(answers);
    if stored.as_ref().is_some_and(|report| report.done) {
        return next.verify = stored;
    }
    next.verify = seen.standby().and_then(|standby| standby.verify.clone()).filter(answers).or(stored);
    if let Some(ended) = next.verify.as_ref().filter(|report| report.done) {
        next.unrepaired_bytes = if asked.repair { 0 } else { ended.differing_bytes };
    }
}
