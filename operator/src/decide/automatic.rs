//! When a plan fails over without a request.
//!
//! Safety does not rest on anything here: the standby votes only once the active site's lease has run out.

use super::conditions::Verdict;
use super::plan::{self, Leave, Scope};
use super::{Now, Seen};
use crate::{Obstacle, SITE_DOWN};
use gemel_crds::{
    Attempt, Automatic, GENERATED_ID_PREFIX, Kind, LastSwap, Outcome, READY, SwapPlan, SwapRequest, Truth,
};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::ResourceExt;
use std::time::Duration;

/// How long after a failover that was backed out the next one begins.
const RETRY: Duration = Duration::from_secs(3);

/// The length of a group's lease, which the plan that it belongs to sets.
pub(super) fn lease_millis(group: &String, plans: &[&SwapPlan]) -> Option<u64> {
    let owner = plans.iter().filter(|plan| plan.spec.groups.contains(group)).min_by_key(|plan| plan::age(plan))?;
    Some(owner.spec.automatic.as_ref()?.after.millis())
}

/// Why a lost site could not be stopped yet, if the plan is automatic.
pub(super) fn arming(scope: &Scope) -> Option<Obstacle> {
    let wanted = scope.plan.spec.automatic.as_ref()?.after.millis();
    let armed = |seen: &Seen| seen.record().and_then(|record| record.armed_lease()).map(|lease| lease.millis);
    let (name, _) = scope.groups.iter().find(|(_, seen)| armed(seen) != Some(wanted))?;
    Some(Obstacle::new("Arming", format!("group {name}: both sites must store the terms of automatic failover")))
}

/// Whether at least `span` has passed since a time that was stored in whole seconds.
pub(super) fn has_passed(span: Duration, since: &Time, now: Now) -> bool {
    now.wall.duration_since(since.0).as_secs_f64() >= span.as_secs_f64() + 1.0
}

fn is_recent(swap: &LastSwap, span: Duration, now: Now) -> bool {
    swap.automatic && !span.is_zero() && !has_passed(span, &swap.time, now)
}

/// Whether the plan's last move was an automatic failover within `holdDown`.
pub(super) fn is_held_down(plan: &SwapPlan, now: Now) -> bool {
    let moved = plan.swaps().find(|swap| swap.outcome == Outcome::Committed && swap.from != swap.to);
    moved
        .zip(plan.spec.automatic.as_ref())
        .is_some_and(|(swap, terms)| is_recent(swap, terms.hold_down.duration(), now))
}

/// Whether the group's active site has been silent, or unable to serve, for `after`.
fn is_lost(seen: Seen, automatic: &Automatic, now: Now) -> bool {
    let Some(record) = seen.record() else { return false };
    let unready = seen.group.condition(READY).filter(|ready| ready.status == Truth::False);
    let long = unready.is_some_and(|ready| has_passed(automatic.after.duration(), &ready.last_transition_time, now));
    // Without a lease the standby does not watch. The failover is then refused, with the reason.
    let judged = seen.active().is_some() || record.armed_lease().is_none();
    // One failed call is not enough. The standby's last request may be an eighth of a lease older than the loss.
    let unheard = seen.active_heard.is_none_or(|heard| now.steady >= heard + automatic.after.duration() * 3 / 4);
    (unheard && record.has_lost_active(seen.reports)) || (judged && long && record.needs_failover(seen.reports))
}

/// Whether the standby has stopped hearing an active site whose last report still stands.
fn is_fading(seen: &Seen) -> bool {
    let watch = seen.standby().and_then(|standby| standby.watch);
    let silent = watch.zip(seen.record().and_then(|record| record.armed_lease()));
    seen.active().is_some() && silent.is_some_and(|(watch, lease)| watch.silence_micros / 1000 > lease.millis / 2)
}

/// The failover that is due, if any, or what it waits for. Call it with fresh reports.
pub(super) fn due(scope: &Scope, automatic: &Automatic, now: Now) -> Result<Option<Attempt>, Obstacle> {
    let lost = scope.groups.iter().find(|(_, seen)| is_lost(**seen, automatic, now));
    let Some((name, seen, record)) = lost.and_then(|(name, seen)| Some((name, seen, seen.record()?))) else {
        return Ok(None);
    };
    let (from, to) = (&record.active, &record.standby);
    let waits = |reason: &str, why: String, flag: &str| {
        let command = format!("gemel swap {} --to {to}{flag}", scope.plan.name_any());
        Err(Obstacle::new(reason, format!("{why}; to fail over now, run `{command}`")))
    };
    if seen.around.restarting.contains(from) {
        return waits("Restarting", format!("group {name}: site {from} is being restarted"), "");
    }
    // A site that is known to be dead is no flapping link.
    if is_held_down(scope.plan, now) && seen.silence(from).reason != SITE_DOWN {
        let why = format!("group {name}: site {from} is out of service, but the last failover is within holdDown");
        return waits("HoldDown", why, "");
    }
    let id = format!("{GENERATED_ID_PREFIX}auto-{:x}", now.wall.as_microsecond());
    let request = SwapRequest { id, site: to.clone(), allow_data_loss: false };
    let max_loss_millis = Some(automatic.max_data_loss.millis());
    let members = match plan::begin(scope, &request, Leave { allow_data_loss: false, max_loss_millis }) {
        Ok(members) => members,
        Err(hindrance) => {
            let Obstacle { reason, message } = hindrance.obstacle;
            let works = |allow_data_loss| plan::begin(scope, &request, Leave::requested(allow_data_loss)).is_ok();
            return match (works(false), works(true)) {
                (true, _) => waits(&reason, message, ""),
                (_, true) => waits(&reason, message, " --allow-data-loss"),
                _ => Err(Obstacle::new(reason, message)),
            };
        }
    };
    // The groups of a lost site fall silent one after another, and each must be enlisted as what it is.
    let early = members.iter().any(|member| !member.failover && is_fading(&scope.groups[member.group.as_str()]));
    let resting =
        scope.plan.last_swap().is_some_and(|last| last.outcome == Outcome::BackedOut && is_recent(last, RETRY, now));
    let attempt =
        Attempt { request, from: from.clone(), members, structures: Vec::new(), max_loss_millis, decision: None };
    Ok((!early && !resting).then_some(attempt))
}

/// The Automatic condition of a plan whose failover is not waiting for anything.
pub(super) fn verdict(automatic: &Automatic, ready: &Verdict) -> Verdict {
    let Automatic { after, max_data_loss, .. } = automatic;
    match ready {
        // The active site is gone, and has not been for `after` yet.
        Err(obstacle) if obstacle.reason != "MayLoseWrites" => Err(obstacle.clone()),
        _ => Ok(format!("a site that is lost for {after} is failed over from, if that loses at most {max_data_loss}")),
    }
}
