//! A group's part in a swap: take the mark, then follow the plan's decision.

use super::Seen;
use gemel_control::{Mark, Record, Tally};
use gemel_crds::{Attempt, ConsistencyGroup, Force, GENERATED_ID_PREFIX, GroupStatus, Member, Outcome, SwapPlan};
use kube::ResourceExt;

/// How many request ids a group or a plan keeps.
const REMEMBERED: usize = 64;

/// Adds `id` to a list of recent requests. Ids that no manifest can hold are forgotten first.
pub(super) fn remember(recent: &mut Vec<String>, id: &str) {
    if recent.iter().any(|known| known == id) {
        return;
    }
    if recent.len() >= REMEMBERED {
        // The newest stays in any case: its plan may still show it as the last swap.
        let older = &recent[..recent.len() - 1];
        recent.remove(older.iter().position(|known| known.starts_with(GENERATED_ID_PREFIX)).unwrap_or(0));
    }
    recent.push(id.into());
}

pub(super) fn mark(plan: &SwapPlan, attempt: &Attempt, member: &Member) -> Mark {
    Mark {
        plan: plan.name_any(),
        plan_uid: plan.uid().unwrap_or_default(),
        id: attempt.request.id.clone(),
        failover: member.failover,
        allow_data_loss: attempt.request.allow_data_loss,
        max_loss_millis: attempt.max_loss_millis.filter(|_| member.failover),
    }
}

/// Whether `mark` belongs to the swap that `plan` has in flight.
pub fn owns(plan: &SwapPlan, mark: &Mark) -> bool {
    plan.metadata.uid.as_ref() == Some(&mark.plan_uid)
        && plan.attempt().is_some_and(|attempt| attempt.request.id == mark.id)
}

fn part<'a>(group: &ConsistencyGroup, plan: &'a SwapPlan) -> Option<(&'a Attempt, &'a Member)> {
    let attempt = plan.attempt()?;
    Some((attempt, attempt.members.iter().find(|member| group.metadata.uid.as_ref() == Some(&member.uid))?))
}

pub fn in_swap(group: &ConsistencyGroup, plans: &[&SwapPlan]) -> bool {
    plans.iter().any(|plan| part(group, plan).is_some())
}

/// The next record that a swap calls for, if any.
///
/// A member remembers the request when it learns the decision, even if it was never marked. That write defeats the
/// compare-and-swap of any slower operator that is still about to mark it.
pub(super) fn step(seen: Seen, record: &Record, plans: &[&SwapPlan], recent: &mut Vec<String>) -> Option<Record> {
    let mut next = None;
    for plan in plans {
        let Some((attempt, member)) = part(seen.group, plan) else {
            plan.last_swap().into_iter().for_each(|last| remember(recent, &last.id));
            continue;
        };
        let marked = record.swap.as_ref().is_some_and(|mark| owns(plan, mark));
        match &attempt.decision {
            Some(decision) => {
                remember(recent, &attempt.request.id);
                let commits = decision.outcome == Outcome::Committed && member.revision == Some(record.revision);
                if marked {
                    next = Some(if commits { record.commit() } else { record.back_out() });
                }
            }
            None if seen.fresh && record.epoch == member.epoch && !seen.remembers(&attempt.request.id) => {
                next = next.or(record.mark(mark(plan, attempt, member), seen.max_lag_millis(), seen.reports).ok());
            }
            None => {}
        }
    }
    next
}

/// Lets a promoted site go on without its replay, if a request that has not run yet names it and allows data loss.
pub(super) fn accept_loss(seen: Seen, record: &Record, plans: &[&SwapPlan]) -> Option<Record> {
    let accepts = |plan: &&SwapPlan| {
        let has_run = |id| plan.status.as_ref().is_some_and(|status| status.recent_requests.contains(id));
        let request = plan.spec.request.as_ref().filter(|it| !has_run(&it.id) && !seen.remembers(&it.id));
        request.is_some_and(|request| request.allow_data_loss && request.site == record.active)
    };
    record.accept_loss(seen.reports).filter(|_| plans.iter().any(accepts))
}

/// What a person has asked for the swap that the group is marked with.
pub fn forcing(group: &ConsistencyGroup) -> Option<&Force> {
    let mark = group.record()?.swap.as_ref()?;
    group.spec.force.as_ref().filter(|force| force.id == mark.id)
}

/// Settles the mark as a person has asked. Only the plan is overruled: no copy leads without its votes.
pub(super) fn force(seen: Seen, record: &Record, next: &mut GroupStatus) -> Option<Record> {
    let force = forcing(seen.group).filter(|force| !force.commit || record.tally(seen.reports) == Tally::Yes)?;
    remember(&mut next.recent_requests, &force.id);
    next.forced = Some(force.clone());
    Some(if force.commit { record.commit() } else { record.back_out() })
}

/// The group's mark, if none of `plans` knows it. They may only be out of date, so read the plan again to be sure.
pub fn stray_mark<'a>(group: &'a ConsistencyGroup, plans: &[&SwapPlan]) -> Option<&'a Mark> {
    group.record()?.swap.as_ref().filter(|mark| !plans.iter().any(|plan| owns(plan, mark)))
}

/// The status of a group that is being deleted, and whose plan was removed by force in a swap. Its own record is all
/// that its replicators obey, so it can always stay where it is, though other members may have moved.
pub fn abandon(group: &ConsistencyGroup, mark: &Mark) -> GroupStatus {
    let mut status = group.status.clone().unwrap_or_default();
    status.record = status.record.as_ref().map(Record::back_out);
    remember(&mut status.recent_requests, &mark.id);
    status
}
