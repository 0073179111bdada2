//! The coordinator's side of a swap in flight.
//!
//! ```text
//!   plan:    attempt ─────────────────────────────> decision ────────────────> lastSwap
//!   groups:          mark ── drain ── quiesce ── vote        commit | back out
//! ```
//!
//! All that safety needs is stored. [`Progress`] holds only deadlines, which a later operator starts afresh.

use super::conditions::{micro_time, time};
use super::member::{mark, owns};
use super::plan::Scope;
use super::{Now, Seen, loss, structure};
use crate::SITE_DOWN;
use gemel_control::{DOUBT, Idle, Tally};
use gemel_crds::{Attempt, Decision, LastSwap, Member, Outcome, Steps};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use std::time::{Duration, Instant};

/// How long a backlog may take to drain, beyond the group's `maxLag`. The application runs meanwhile.
const DRAIN: Duration = Duration::from_secs(60);
/// How long I/O may be held for votes.
const VOTE: Duration = Duration::from_secs(10);
/// How long the outcome waits for the decision to take effect. It does so all the same, whenever it can.
const EFFECT: Duration = Duration::from_secs(45);
/// How long the outcome then waits for the measured pause, and for the copy to run the other way.
const AFTERMATH: Duration = Duration::from_secs(3);

/// When this operator saw the steps of one request.
#[derive(Clone, Debug, Default)]
pub struct Progress {
    id: String,
    seen: Option<Instant>,
    quiesced: Option<Instant>,
    decided: Option<Instant>,
    served: Option<Instant>,
}

impl Progress {
    pub(super) fn follow(&mut self, id: &str, now: Now) {
        if self.id != id {
            *self = Self { id: id.into(), seen: Some(now.steady), ..Self::default() };
        }
    }

    pub(super) fn age(&self, now: Now) -> Duration {
        since(self.seen, now)
    }

    /// Whether votes have been standing for longer than they do in a swap that goes well.
    pub(super) fn is_slow(&self, now: Now) -> bool {
        since(self.quiesced.or(self.decided), now) > DOUBT
    }

    /// Whether the members of request `id` are to hold their I/O.
    pub fn quiesces(&self, id: &str) -> bool {
        self.id == id && self.quiesced.is_some()
    }
}

fn since(moment: Option<Instant>, now: Now) -> Duration {
    moment.map_or(Duration::ZERO, |moment| now.steady.saturating_duration_since(moment))
}

fn wall_time(moment: Option<Instant>, now: Now) -> Option<MicroTime> {
    micro_time(u64::try_from((now.wall - since(Some(moment?), now)).as_microsecond()).ok()?)
}

pub(super) fn find<'a>(scope: &Scope<'a>, member: &Member) -> Option<Seen<'a>> {
    scope
        .groups
        .get(member.group.as_str())
        .copied()
        .filter(|seen| seen.group.metadata.uid.as_ref() == Some(&member.uid))
}

/// Where one member stands, with the revision of its record.
fn tally(scope: &Scope, attempt: &Attempt, member: &Member) -> (Tally, u64) {
    let Some((seen, record)) = find(scope, member).and_then(|seen| Some((seen, seen.record()?))) else {
        return (Tally::No("it was deleted".into()), 0);
    };
    let voters = [Some(&record.standby), Some(&record.active).filter(|_| !member.failover)];
    let silent = voters.into_iter().flatten().find(|site| seen.reports.of(site).is_none());
    let tally = if record.epoch != member.epoch || seen.remembers(&attempt.request.id) {
        Tally::No("its record has moved on".into())
    } else if !seen.fresh {
        Tally::Draining(record.active.clone())
    } else if !record.swap.as_ref().is_some_and(|mark| owns(scope.plan, mark)) {
        match record.mark(mark(scope.plan, attempt, member), seen.max_lag_millis(), seen.reports) {
            Ok(_) => Tally::Draining(record.active.clone()),
            Err(refusal) => Tally::No(refusal.to_string()),
        }
    } else if let Some(site) = silent {
        Tally::No(seen.silence(site).message)
    } else if !member.failover && record.needs_failover(seen.reports) {
        // It may be unable to store the mark, and this swap is in the way of the failover.
        Tally::No(format!("site {} is out of service", record.active))
    } else if !member.failover && seen.active().is_some_and(|active| active.wants_alone) {
        // Its writes wait for a stale mark, which the swap's mark keeps out.
        Tally::No(format!("site {} has lost its standby", record.active))
    } else if !member.failover && seen.active().is_some_and(|active| active.idle == Some(Idle::Unleased)) {
        // And so it keeps out the operator's grants.
        Tally::No(format!("site {} has lost its standby, and with it its lease", record.active))
    } else {
        record.tally(seen.reports)
    };
    (tally, record.revision)
}

/// Starts the quiesce, or adds the decision to `attempt`, once the votes or a deadline call for it.
pub(super) fn decide(scope: &Scope, attempt: &mut Attempt, progress: &mut Progress, now: Now) {
    let tallies: Vec<_> = attempt.members.iter().map(|member| tally(scope, attempt, member)).collect();
    // The structures vote first, so that no I/O is held for them.
    let votes = structure::plan::votes(scope, attempt, progress.age(now) > VOTE);
    let drained = !tallies.iter().any(|(tally, _)| matches!(tally, Tally::Draining(_) | Tally::No(_)));
    if drained && matches!(votes, Ok(Some(_))) {
        progress.quiesced.get_or_insert(now.steady);
    }
    let objection = attempt.members.iter().zip(&tallies).find_map(|(member, (tally, _))| {
        let patience = DRAIN + find(scope, member).map_or(Duration::ZERO, |seen| seen.group.spec.max_lag.duration());
        let why = match tally {
            Tally::No(why) => why.clone(),
            Tally::Draining(site) | Tally::Drained(site) if since(progress.quiesced, now) > VOTE => {
                format!("site {site} did not vote within {VOTE:?}")
            }
            Tally::Draining(site) if progress.quiesced.is_none() && progress.age(now) > patience => {
                format!("site {site} did not drain within {patience:?}")
            }
            _ => return None,
        };
        Some(format!("group {}: {why}", member.group))
    });
    if let Some(message) = objection.or(votes.clone().err()) {
        attempt.decision = Some(Decision { outcome: Outcome::BackedOut, message });
    } else if let Ok(Some(revisions)) = votes
        && tallies.iter().all(|(tally, _)| *tally == Tally::Yes)
    {
        for (member, revision) in attempt.structures.iter_mut().zip(revisions) {
            member.revision = Some(revision);
        }
        for (member, (_, revision)) in attempt.members.iter_mut().zip(tallies) {
            member.revision = Some(revision);
        }
        attempt.decision = Some(Decision { outcome: Outcome::Committed, message: committed(scope, attempt) });
    }
}

fn committed(scope: &Scope, attempt: &Attempt) -> String {
    let to = &attempt.request.site;
    let unheard = |member: &&Member| {
        find(scope, member).is_some_and(|seen| {
            let leased = seen.record().is_some_and(|record| record.armed_lease().is_some());
            !leased && seen.active().is_none() && seen.silence(&member.from).reason != SITE_DOWN
        })
    };
    match attempt.members.iter().filter(|member| member.failover).find(unheard) {
        Some(Member { from, .. }) if attempt.request.allow_data_loss => format!(
            "failed over to site {to}; if site {from} is only cut off, it may go on taking writes, which will be lost"
        ),
        _ if attempt.members.iter().any(|member| member.failover) => format!("failed over to site {to}"),
        _ => format!("swapped to site {to}"),
    }
}

/// The outcome, once every member has stored the decision.
pub(super) fn finish(scope: &Scope, attempt: &Attempt, progress: &mut Progress, now: Now) -> Option<LastSwap> {
    let (decision, id) = (attempt.decision.as_ref()?, &attempt.request.id);
    let members: Vec<_> = attempt.members.iter().filter_map(|member| Some((member, find(scope, member)?))).collect();
    if !members.iter().all(|(_, seen)| seen.remembers(id)) {
        return None;
    }
    let heard = structure::plan::settled(scope, attempt)?;
    let commits = decision.outcome == Outcome::Committed;
    let report = scope.loss.filter(|loss| loss.id == *id);
    let fails_over = commits && attempt.members.iter().any(|member| member.failover);
    progress.decided.get_or_insert(now.steady);
    let idle = members.iter().find(|(_, seen)| {
        let active = seen.record().and_then(|record| record.current(&record.active, seen.reports));
        // After backing out there is no point in waiting for an active site that is gone, or cannot store that.
        let may_store = seen.active().is_some_and(|active| active.fault.is_none());
        !seen.fresh || active.map_or(commits || may_store, |active| commits && active.idle.is_some())
    });
    if idle.is_none() {
        progress.served.get_or_insert(now.steady);
    }
    let pause = |seen: &Seen| seen.active()?.pause_micros.filter(|_| commits).map(Duration::from_micros);
    let calm = progress.served.is_some()
        && members.iter().all(|(member, seen)| {
            let protected = |record: &gemel_control::Record| record.protection(u64::MAX, seen.reports).is_ok();
            !commits || member.failover || (pause(seen).is_some() && seen.record().is_some_and(protected))
        });
    // The store may refuse the report for good, so that too is waited for only so long.
    let calm = calm && heard && (!commits || report.is_some());
    let lost_writes = if fails_over { report.and_then(loss::count) } else { Some(0) };
    let done = progress.served.is_some() && lost_writes.is_some() && (calm || since(progress.served, now) > AFTERMATH);
    // Only another swap can help then, and this one would be in its way.
    let failed =
        |seen: &Seen| seen.record().is_some_and(|it| it.has_lost_active(seen.reports) || it.lacks_replay(seen.reports));
    let done = done || (commits && report.is_some() && members.iter().any(|(_, seen)| failed(seen)));
    if !done && since(progress.decided, now) <= EFFECT {
        return None;
    }

    let watched = since(progress.quiesced, now).saturating_sub(since(progress.served, now));
    let held = members.iter().map(|(_, seen)| pause(seen).unwrap_or(watched)).max().unwrap_or_default();
    let mut message = decision.message.clone();
    if let Some((member, _)) = idle.filter(|_| commits) {
        message += &format!("; group {} does not serve there yet, see its status", member.group);
    }
    if let Some(member) = structure::plan::straggler(scope, attempt).filter(|_| commits) {
        message += &format!("; structure {} broke meanwhile, and went on at site {}", member.structure, member.from);
    }
    Some(LastSwap {
        id: id.clone(),
        from: attempt.from.clone(),
        to: attempt.request.site.clone(),
        outcome: decision.outcome,
        message,
        pause_millis: u64::try_from(held.as_micros().div_ceil(1000)).unwrap_or(u64::MAX),
        lost_writes,
        time: time(now),
        automatic: attempt.max_loss_millis.is_some(),
        steps: Steps {
            began: wall_time(progress.seen, now),
            quiesced: wall_time(progress.quiesced, now),
            decided: wall_time(progress.decided, now),
            served: wall_time(progress.served, now),
        },
    })
}
