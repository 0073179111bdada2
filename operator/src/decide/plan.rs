//! A plan's next status: whether it could swap, and what becomes of a request.

use super::conditions::{Verdict, condition, time, unprotected};
use super::member::remember;
use super::structure::{self, Watched};
use super::swap::{self, Progress};
use super::{Now, Seen, automatic, common_site, doubt, loss, upkeep};
use crate::Obstacle;
use gemel_control::{Mark, Refusal, Unprotected};
use gemel_crds::{
    AUTOMATIC, Attempt, Blocker, Kind, LastSwap, Loss, Member, Outcome, PlanPhase, PlanStatus, READY, Steps, SwapPlan,
    SwapRequest,
};
use kube::ResourceExt;
use std::{collections::BTreeMap, time::Duration};

/// How long a request waits for a hindrance that usually passes by itself, such as a reconnection.
const GRACE: Duration = Duration::from_secs(5);
/// How long a request waits before it fails over from a replicator that may only be restarting.
const RESTART: Duration = Duration::from_secs(1);
/// How many swaps before the last one are kept.
const HISTORY: usize = 10;

/// All that is known of one plan.
pub struct Scope<'a> {
    pub plan: &'a SwapPlan,
    /// Those of the groups in its spec and its swap that exist.
    pub groups: BTreeMap<&'a str, Seen<'a>>,
    /// Likewise for its structures.
    pub structures: BTreeMap<&'a str, Watched<'a>>,
    /// The other plans of the namespace.
    pub rivals: Vec<&'a SwapPlan>,
    /// Its loss report, as stored.
    pub loss: Option<&'a Loss>,
}

impl<'a> Scope<'a> {
    /// All the plans of the namespace.
    pub(super) fn plans(&self) -> impl Iterator<Item = &'a SwapPlan> {
        self.rivals.iter().copied().chain([self.plan])
    }
}

/// Why a request cannot begin.
pub(super) struct Hindrance {
    pub obstacle: Obstacle,
    pub may_pass: bool,
}

/// What a failover may lose.
#[derive(Clone, Copy)]
pub(super) struct Leave {
    pub allow_data_loss: bool,
    pub max_loss_millis: Option<u64>,
}

impl Leave {
    pub fn requested(allow_data_loss: bool) -> Self {
        Self { allow_data_loss, max_loss_millis: None }
    }
}

pub(super) fn lasting(reason: &str, message: String) -> Hindrance {
    Hindrance { obstacle: Obstacle::new(reason, message), may_pass: false }
}

pub fn status(scope: &Scope, progress: &mut Progress, now: Now) -> PlanStatus {
    let plan = scope.plan;
    let mut next = plan.status.clone().unwrap_or_default();
    let fresh = scope.groups.values().all(|seen| seen.fresh);
    let pending = plan.spec.request.as_ref().filter(|request| !next.recent_requests.contains(&request.id));
    let (mut ended, mut waiting) = (None, None);
    if let Some(attempt) = &mut next.attempt {
        progress.follow(&attempt.request.id, now);
        match attempt.decision {
            None => swap::decide(scope, attempt, progress, now),
            Some(_) => ended = swap::finish(scope, attempt, progress, now),
        }
        next.damage = doubt::damage(scope, attempt).or(next.damage);
    } else if let Some(request) = pending.filter(|_| fresh && !plan.is_deleting()) {
        progress.follow(&request.id, now);
        let from = active_site(scope).unwrap_or_default();
        let end = |outcome, message| LastSwap {
            id: request.id.clone(),
            from: from.clone(),
            to: request.site.clone(),
            outcome,
            message,
            pause_millis: 0,
            lost_writes: Some(0),
            time: time(now),
            automatic: false,
            steps: Steps::default(),
        };
        let begun = begin(scope, request, Leave::requested(request.allow_data_loss)).and_then(|members| {
            let planned = members.iter().all(|member| !member.failover);
            Ok((members, if planned { structure::plan::begin(scope, request)? } else { Vec::new() }))
        });
        match begun {
            Ok((members, structures)) if members.is_empty() && structures.is_empty() => {
                ended = Some(end(Outcome::Committed, format!("site {} already serves", request.site)));
            }
            Ok((members, _))
                if progress.age(now) < RESTART && members.iter().any(|member| may_return(scope, member)) => {}
            Ok((members, structures)) => {
                let from = members.first().map_or_else(|| &structures[0].from, |member| &member.from).clone();
                let request = request.clone();
                next.attempt =
                    Some(Attempt { request, from, members, structures, max_loss_millis: None, decision: None });
            }
            Err(hindrance) if hindrance.may_pass && progress.age(now) < GRACE => {}
            Err(hindrance) => ended = Some(end(Outcome::Refused, hindrance.obstacle.message)),
        }
    } else if let Some(automatic) = plan.spec.automatic.as_ref().filter(|_| fresh && !plan.is_deleting()) {
        match automatic::due(scope, automatic, now) {
            Ok(attempt) => next.attempt = attempt,
            Err(obstacle) => waiting = Some(obstacle),
        }
    }
    if fresh && pending.is_none() && plan.attempt().is_none() && next.attempt.is_none() && !plan.is_deleting() {
        next.attempt = upkeep::departure(scope, now);
    }
    if let Some(last) = ended {
        remember(&mut next.recent_requests, &last.id);
        next.attempt = None;
        next.history.splice(..0, next.last_swap.replace(last));
        next.history.truncate(HISTORY);
    }
    if let Some(loss) = scope.loss
        && let Some(swap) = next.last_swap.iter_mut().chain(&mut next.history).find(|swap| swap.id == loss.id)
    {
        swap.lost_writes = loss::count(loss);
    }
    next.damage.take_if(|damage| plan.spec.acknowledge.as_ref() == Some(&damage.id));
    next.in_doubt = doubt::voters(scope, next.attempt.as_ref().filter(|_| progress.is_slow(now)));

    next.active_site = active_site(scope);
    let mut verdict = match &next.attempt {
        Some(attempt) => {
            next.phase = match attempt.decision.as_ref().map(|decision| decision.outcome) {
                None => PlanPhase::Preparing,
                Some(Outcome::Committed) => PlanPhase::Committing,
                Some(_) => PlanPhase::BackingOut,
            };
            Err(Obstacle::new("Swapping", format!("a swap to site {} is in progress", attempt.request.site)))
        }
        None if !fresh && plan.attempt().is_none() => return next,
        None => {
            next.blockers = blockers(scope);
            next.blockers.extend(structure::plan::blockers(scope));
            ready(scope)
        }
    };
    let automatic = plan.spec.automatic.as_ref().map(|terms| waiting.map_or(automatic::verdict(terms, &verdict), Err));
    // Structures hold up no failover, so they have no bearing on that condition.
    if next.attempt.is_none() {
        verdict = verdict.and_then(|ready| structure::plan::ready(scope, next.active_site.as_ref()).map(|()| ready));
        next.phase = if verdict.is_ok() { PlanPhase::Ready } else { PlanPhase::NotReady };
    }
    next.conditions = vec![condition(plan, READY, verdict, now)];
    next.conditions.extend(automatic.map(|verdict| condition(plan, AUTOMATIC, verdict, now)));
    next.observed_generation = plan.metadata.generation;
    next
}

fn may_return(scope: &Scope, member: &Member) -> bool {
    member.failover && scope.groups[member.group.as_str()].around.addresses.contains_key(&member.from)
}

fn active_site(scope: &Scope) -> Option<String> {
    if scope.plan.spec.groups.is_empty() {
        return structure::plan::active_site(scope);
    }
    let sites = scope.plan.spec.groups.iter().map(|name| Some(&scope.groups.get(&**name)?.record()?.active));
    common_site(sites).cloned()
}

fn ready(scope: &Scope) -> Verdict {
    let mut failover = false;
    for name in &scope.plan.spec.groups {
        let member = own_group(scope, name).and_then(|seen| enlist(name, seen, Leave::requested(false)));
        failover |= member.map_err(|hindrance| hindrance.obstacle)?.failover;
    }
    same_sites(scope.groups.values().map(|seen| seen.group.spec.site_names()))?;
    if let Some(obstacle) = automatic::arming(scope).filter(|_| !failover) {
        return Err(obstacle);
    }
    Ok(if failover { "a failover now would lose no flushed write" } else { "a swap now would succeed" }.into())
}

/// Members that share only one site could all be there, but could never leave it together.
pub(super) fn same_sites<'a>(mut members: impl Iterator<Item = [&'a str; 2]>) -> Result<(), Obstacle> {
    let Some(first) = members.next() else { return Ok(()) };
    members.flatten().find(|site| !first.contains(site)).map_or(Ok(()), |site| {
        let [one, other] = first;
        Err(Obstacle::new("SitesDiffer", format!("one member has the sites {one} and {other}, and another has {site}")))
    })
}

fn blockers(scope: &Scope) -> Vec<Blocker> {
    let blocker = |name: &String| {
        let hindrance =
            |allow| own_group(scope, name).and_then(|seen| enlist(name, seen, Leave::requested(allow))).err();
        let (strict, lenient) = (hindrance(false)?, hindrance(true));
        Some(Blocker {
            group: name.clone(),
            structure: String::new(),
            overridable: lenient.is_none(),
            message: lenient.unwrap_or(strict).obstacle.message,
        })
    };
    scope.plan.spec.groups.iter().filter_map(blocker).collect()
}

/// The groups that must move for `request`.
pub(super) fn begin(scope: &Scope, request: &SwapRequest, leave: Leave) -> Result<Vec<Member>, Hindrance> {
    let (mut members, site) = (Vec::new(), &request.site);
    for name in &scope.plan.spec.groups {
        let seen = own_group(scope, name)?;
        let sites @ [first, second] = seen.group.spec.site_names();
        if seen.remembers(&request.id) {
            return Err(lasting("Repeated", format!("request {} has already run on group {name}", request.id)));
        } else if !sites.contains(&site.as_str()) {
            return Err(lasting("NoSuchSite", format!("group {name} has no site {site}, only {first} and {second}")));
        } else if seen.record().is_none_or(|record| record.active != *site) {
            members.push(enlist(name, seen, leave)?);
        } else if seen.active().is_none_or(|active| active.idle.is_some()) {
            let message = format!("group {name}: site {site} is the active site already, but does not serve");
            return Err(Hindrance { may_pass: true, ..lasting("NotServing", message) });
        }
    }
    Ok(members)
}

/// A group or structure belongs to the first plan in this order that names it.
pub(super) fn age(plan: &SwapPlan) -> impl Ord {
    (&plan.metadata.creation_timestamp, &plan.metadata.name)
}

fn own_group<'a>(scope: &Scope<'a>, name: &String) -> Result<Seen<'a>, Hindrance> {
    let Some(&seen) = scope.groups.get(name.as_str()) else {
        return Err(lasting("GroupMissing", format!("there is no ConsistencyGroup {name:?} in this namespace")));
    };
    match scope.rivals.iter().find(|rival| rival.spec.groups.contains(name) && age(rival) < age(scope.plan)) {
        Some(owner) => Err(lasting("GroupTaken", format!("group {name} belongs to plan {}", owner.name_any()))),
        None if seen.group.is_deleting() => Err(lasting("GroupDeleting", format!("group {name} is being deleted"))),
        None => Ok(seen),
    }
}

/// The group as a member of a swap to its standby, if it could be marked now.
fn enlist(name: &str, seen: Seen, leave: Leave) -> Result<Member, Hindrance> {
    let Leave { allow_data_loss, max_loss_millis } = leave;
    let Some(record) = seen.record() else {
        return Err(Hindrance { may_pass: true, ..lasting("GroupPending", format!("group {name} has not started")) });
    };
    // The standby has the data from before a restore, and is the way out of one that cannot end.
    let abandons = allow_data_loss && record.restore.as_ref().is_some_and(|restore| restore.begun);
    let failover = abandons || record.needs_failover(seen.reports);
    let trial = Mark { failover, allow_data_loss, max_loss_millis, ..Mark::default() };
    let refusal = match record.mark(trial, seen.max_lag_millis(), seen.reports) {
        Ok(_) if !failover && seen.group.spec.suspend.is_some() => Unprotected::Suspending.into(),
        Ok(_) => {
            check_standby(name, seen, failover, allow_data_loss)?;
            let (uid, from) = (seen.group.uid().unwrap_or_default(), record.active.clone());
            return Ok(Member { group: name.into(), uid, epoch: record.epoch, from, failover, revision: None });
        }
        Err(refusal) => refusal,
    };
    let (Obstacle { reason, message }, may_pass) = match &refusal {
        Refusal::Unprotected(why @ (Unprotected::DiskFault(..) | Unprotected::Suspending)) => {
            (unprotected(seen, why), false)
        }
        Refusal::Unprotected(why) => (unprotected(seen, why), seen.group.spec.suspend.is_none()),
        Refusal::Marked { .. } => (Obstacle::new("Swapping", &refusal), true),
        Refusal::Unfit(_) => (Obstacle::new("StandbyUnfit", &refusal), false),
        Refusal::BeyondMaxDataLoss(site) => {
            (Obstacle::new("BeyondMaxDataLoss", format!("site {site} may lack more than maxDataLoss")), false)
        }
        Refusal::Unarmed => (Obstacle::new("Arming", &refusal), false),
        Refusal::MayLoseWrites(_) => {
            (Obstacle::new("MayLoseWrites", &refusal), seen.around.addresses.contains_key(&record.active))
        }
    };
    let lost = if failover { format!("site {} is out of service, and ", record.active) } else { String::new() };
    Err(Hindrance { obstacle: Obstacle::new(reason, format!("group {name}: {lost}{message}")), may_pass })
}

/// What the record does not know of the standby.
fn check_standby(name: &str, seen: Seen, failover: bool, allow_data_loss: bool) -> Result<(), Hindrance> {
    let Some(standby) = seen.standby() else { return Ok(()) };
    let site = &standby.site;
    if seen.status().is_some_and(|status| status.unrepaired_bytes > 0) && !allow_data_loss {
        let advice = format!("repair them, or allow data loss to let the copy at site {site} lead");
        return Err(lasting("CopiesDiffer", format!("group {name}: the copies differ; {advice}")));
    }
    let Some(active) = seen.active().filter(|_| !failover) else { return Ok(()) };
    for (pair, copy) in &standby.volumes {
        if let Some(there) = copy.attachment.as_ref().filter(|there| !there.connected)
            && let Some(here) = active.volumes.get(pair).and_then(|volume| volume.attachment.as_ref())
            && (here.generation, here.connected) == (there.generation, true)
        {
            let message = format!("group {name}: node {} has no session with site {site}", here.node);
            return Err(Hindrance { may_pass: true, ..lasting("NoStandbySession", message) });
        }
    }
    Ok(())
}
