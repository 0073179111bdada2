//! A structure's part in a plan: take the mark, follow the decision, and between swaps stay with the groups.

use super::Watched;
use crate::decide::common_site;
use crate::decide::member::{owns, remember};
use crate::decide::plan::age;
use gemel_control::Mark;
use gemel_crds::{Attempt, ConsistencyGroup, DuplexedStructure, Outcome, StructureMember, StructureStatus, SwapPlan};
use gemel_structure::Record;
use kube::ResourceExt;

pub(super) fn mark(plan: &SwapPlan, attempt: &Attempt) -> Mark {
    let (plan_uid, id) = (plan.uid().unwrap_or_default(), attempt.request.id.clone());
    Mark { plan: plan.name_any(), plan_uid, id, ..Mark::default() }
}

fn part<'a>(structure: &DuplexedStructure, plan: &'a SwapPlan) -> Option<(&'a Attempt, &'a StructureMember)> {
    let attempt = plan.attempt()?;
    Some((attempt, attempt.structures.iter().find(|member| structure.metadata.uid.as_ref() == Some(&member.uid))?))
}

/// The next record that a swap calls for, if any. A structure remembers requests as a group does, and for the same
/// reasons.
pub(super) fn step(seen: Watched, record: &Record, plans: &[&SwapPlan], recent: &mut Vec<String>) -> Option<Record> {
    let mut next = None;
    for plan in plans {
        match part(seen.structure, plan) {
            None => plan.last_swap().into_iter().for_each(|last| remember(recent, &last.id)),
            Some((Attempt { request, decision: Some(decision), .. }, member)) => {
                remember(recent, &request.id);
                if record.swap.as_ref().is_some_and(|mark| owns(plan, mark)) {
                    let voted = decision.outcome == Outcome::Committed && member.revision == Some(record.revision);
                    next = Some(if voted { record.commit() } else { record.back_out() });
                }
            }
            Some((attempt, member)) if record.epoch == member.epoch && !seen.remembers(&attempt.request.id) => {
                let marked = for_new_swap(record, plans.iter().copied()).mark(mark(plan, attempt), seen.reports);
                if let (None, Ok(marked)) = (&next, marked) {
                    record.swap.iter().for_each(|stray| remember(recent, &stray.id));
                    next = Some(marked);
                }
            }
            Some(_) => {}
        }
    }
    next
}

/// The plan that a structure belongs to.
pub(super) fn owner<'a>(structure: &String, plans: impl IntoIterator<Item = &'a SwapPlan>) -> Option<&'a SwapPlan> {
    plans.into_iter().filter(|plan| plan.spec.structures.contains(structure)).min_by_key(|plan| age(plan))
}

/// The site of all the groups in the structure's plan, unless they may be about to move.
pub fn home<'a>(
    structure: &String,
    plans: &[&SwapPlan],
    group: impl Fn(&String) -> Option<&'a ConsistencyGroup>,
) -> Option<&'a str> {
    let plan = owner(structure, plans.iter().copied())?;
    let status = plan.status.as_ref().filter(|status| status.attempt.is_none())?;
    if plan.spec.request.as_ref().is_some_and(|request| !status.recent_requests.contains(&request.id)) {
        return None;
    }
    // A group that has not been seen to learn of the last swap may be shown at the site that it has left.
    let site = |name| {
        let known = group(name)?.status.as_ref()?;
        let current = plan.last_swap().is_none_or(|last| known.recent_requests.contains(&last.id));
        known.record.as_ref().filter(|record| current && record.swap.is_none()).map(|record| &record.active)
    };
    common_site(plan.spec.groups.iter().map(site)).map(String::as_str)
}

/// Settles the mark as a person has asked. Only the plan is overruled: the roles change only if both sites have voted.
pub(super) fn force(seen: Watched, record: &Record, next: &mut StructureStatus) -> Option<Record> {
    let force = seen.structure.spec.force.as_ref().filter(|it| record.swap.iter().any(|mark| mark.id == it.id))?;
    if force.commit && record.tally(seen.reports) != Ok(true) {
        return None;
    }
    remember(&mut next.recent_requests, &force.id);
    next.forced = Some(force.clone());
    Some(if force.commit { record.commit() } else { record.back_out() })
}

/// The record's mark, if none of `plans` knows it.
pub(super) fn stray_mark<'a, 'b>(
    record: &'a Record,
    plans: impl IntoIterator<Item = &'b SwapPlan>,
) -> Option<&'a Mark> {
    record.swap.as_ref().filter(|mark| !plans.into_iter().any(|plan| owns(plan, mark)))
}

/// The record as a new swap finds it. That takes the place of one whose plan is gone: both sites hold the data
/// whatever was decided, and the new swap brings all members to one site.
pub(super) fn for_new_swap<'a>(record: &Record, plans: impl IntoIterator<Item = &'a SwapPlan>) -> Record {
    let swap = record.swap.clone().filter(|_| stray_mark(record, plans).is_none());
    Record { swap, ..record.clone() }
}
