//! Who may be waiting for a plan's decision, and who was forced to do without it.

use super::plan::Scope;
use super::{Seen, structure, swap};
use gemel_control::Vote;
use gemel_crds::{Attempt, Damage, Force, Outcome};
use std::collections::BTreeSet;

/// `slow` is the swap in flight, once its votes have been standing for a while.
pub(super) fn voters(scope: &Scope, slow: Option<&Attempt>) -> Vec<String> {
    let sites = slow.into_iter().flat_map(|attempt| [replicators(scope, attempt), facilities(scope, attempt)]);
    sites.flatten().chain(scope.groups.iter().flat_map(|(name, seen)| binders(name, seen))).collect()
}

fn replicators(scope: &Scope, attempt: &Attempt) -> Vec<String> {
    let mut names = Vec::new();
    for (member, seen) in attempt.members.iter().filter_map(|it| Some((it, swap::find(scope, it)?))) {
        for site in seen.group.spec.site_names().into_iter().filter(|site| !member.failover || *site != member.from) {
            if seen.reports.of(site).is_none_or(|report| report.vote == Some(Vote::Yes)) {
                names.push(format!("{}/{site}", member.group));
            }
        }
    }
    names
}

fn facilities(scope: &Scope, attempt: &Attempt) -> Vec<String> {
    let mut names = Vec::new();
    for (member, (seen, record)) in
        attempt.structures.iter().filter_map(|it| Some((it, structure::plan::find(scope, it)?)))
    {
        // To hold the marked record is to have voted, and to hold a later one is to have heard.
        let waits = |held| if record.swap.is_some() { held == record.revision } else { held < record.revision };
        for site in seen.structure.spec.site_names() {
            if seen.reports.of(site).is_none_or(|report| waits(report.revision)) {
                names.push(format!("structure/{}/{site}", member.structure));
            }
        }
    }
    names
}

/// A binder that is cut off stays in doubt after its swap has ended. One that reaches the active site tells that where
/// it stands, so the standby's word counts only for the others.
fn binders(group: &str, seen: &Seen) -> BTreeSet<String> {
    let attachments = || seen.active().into_iter().flat_map(|it| it.volumes.values()).flat_map(|it| &it.attachment);
    let is_away =
        |node: &&String| seen.active().is_none() || attachments().any(|it| it.node == **node && !it.connected);
    let [own, others] = [seen.active(), seen.standby()].map(|it| it.into_iter().flat_map(|it| &it.binders_in_doubt));
    own.chain(others.filter(is_away)).map(|node| format!("binder/{group}/{node}")).collect()
}

/// The members that were forced against the decision, if any.
pub(super) fn damage(scope: &Scope, attempt: &Attempt) -> Option<Damage> {
    let (id, commits) = (&attempt.request.id, attempt.decision.as_ref()?.outcome == Outcome::Committed);
    let is_contrary = |force: &&Force| force.id == *id && force.commit != commits;
    let groups = attempt.members.iter().filter_map(|member| {
        swap::find(scope, member)?.status()?.forced.as_ref().filter(is_contrary).map(|_| &*member.group)
    });
    let structures = attempt.structures.iter().filter_map(|member| {
        let (seen, _) = structure::plan::find(scope, member)?;
        seen.forced().filter(is_contrary).map(|_| &*member.structure)
    });
    let (decided, done) = if commits { ("committed", "back out") } else { ("backed out", "commit") };
    let kinds: [(_, Vec<_>); 2] = [("groups", groups.collect()), ("structures", structures.collect())];
    let forced = kinds.iter().filter(|(_, names)| !names.is_empty());
    let clauses: Vec<_> =
        forced.map(|(kind, names)| format!("these {kind} were forced to {done}: {}", names.join(", "))).collect();
    let message = format!("swap {id} was {decided}, but {}", clauses.join("; and "));
    (!clauses.is_empty()).then(|| Damage { id: id.clone(), message })
}
