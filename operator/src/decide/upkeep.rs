//! Moving off a site whose node is being drained, or whose storage is to be replaced.

use super::automatic::{has_passed, is_held_down};
use super::conditions::condition;
use super::plan::{self, Leave, Scope};
use super::{Now, Seen, structure};
use crate::Obstacle;
use gemel_crds::{Attempt, Condition, GENERATED_ID_PREFIX, Kind, Outcome, SETTLED, SwapPlan, SwapRequest};
use kube::ResourceExt;
use std::time::Duration;

/// How long after a swap that did not commit the next one begins. Each may hold I/O for a while.
const RETRY: Duration = Duration::from_secs(30);

/// The planned swap that takes the plan away from such a site, if one would succeed. It is never a failover.
pub(super) fn departure(scope: &Scope, now: Now) -> Option<Attempt> {
    let mut records = scope.groups.values().filter_map(|seen| Some((seen, seen.record()?)));
    let (_, record) = records.find(|(seen, record)| seen.around.vacating.contains(&record.active))?;
    let site = &record.standby;
    let is_shunned = |seen: &Seen| seen.around.vacating.contains(site) || !seen.around.restarting.is_empty();
    let failed = scope.plan.last_swap().filter(|last| last.outcome == Outcome::BackedOut);
    // Going straight back to a site that has just failed would end the hold-down, and let a flapping link move the plan.
    let rests = is_held_down(scope.plan, now) || failed.is_some_and(|last| !has_passed(RETRY, &last.time, now));
    if rests || scope.groups.values().any(is_shunned) {
        return None;
    }
    let id = format!("{GENERATED_ID_PREFIX}vacate-{:x}", now.wall.as_microsecond());
    let request = SwapRequest { id, site: site.clone(), allow_data_loss: false };
    let members = plan::begin(scope, &request, Leave::requested(false)).ok()?;
    let structures = structure::plan::begin(scope, &request).ok()?;
    let planned = members.iter().all(|member| !member.failover);
    let from = record.active.clone();
    planned.then_some(Attempt { request, from, members, structures, max_loss_millis: None, decision: None })
}

/// The group's Settled condition, if its driver deals in such things.
pub(super) fn settled(seen: Seen, plans: &[&SwapPlan], now: Now) -> Option<Condition> {
    let Some(observed_generation) = seen.around.upkeep_generation else {
        return seen.group.condition(SETTLED).cloned();
    };
    let leaving = seen.record().filter(|record| seen.around.vacating.contains(&record.active));
    let verdict = match (seen.around.unsettled.clone(), leaving) {
        (None, _) => Ok("no drain or replacement of storage is waiting".into()),
        (Some(Obstacle { reason, message }), Some(record)) if !seen.around.vacating.contains(&record.standby) => {
            let to = &record.standby;
            let advice = match plans.first().map(|plan| plan.name_any()) {
                Some(plan) => format!("plan {plan} swaps to site {to} once it is Ready and can use that site"),
                None => format!("make a SwapPlan for the group, which will swap to site {to}"),
            };
            Err(Obstacle::new(reason, format!("{message}; {advice}")))
        }
        (Some(obstacle), _) => Err(obstacle),
    };
    Some(Condition { observed_generation: Some(observed_generation), ..condition(seen.group, SETTLED, verdict, now) })
}
