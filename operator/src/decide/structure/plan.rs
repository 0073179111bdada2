//! What a plan makes of its structures.
//!
//! They move with a planned swap or hold it up, as groups do. They take no part in a failover: one that has lost the
//! same site has left it already, and any other follows the groups afterwards.

use super::{Watched, member};
use crate::Obstacle;
use crate::decide::common_site;
use crate::decide::member::owns;
use crate::decide::plan::{Hindrance, Scope, lasting, same_sites};
use gemel_crds::{Attempt, Blocker, Kind, StructureMember, SwapRequest};
use gemel_structure::{Record, Refusal};
use kube::ResourceExt;

/// The site of all the structures, if they share one.
pub fn active_site(scope: &Scope) -> Option<String> {
    let names = scope.plan.spec.structures.iter();
    let sites = names.map(|name| Some(&scope.structures.get(&**name)?.record()?.active));
    common_site(sites).cloned()
}

fn own<'a>(scope: &Scope<'a>, name: &String) -> Result<(Watched<'a>, &'a Record), Hindrance> {
    let Some(&seen) = scope.structures.get(name.as_str()) else {
        return Err(lasting("StructureMissing", format!("there is no DuplexedStructure {name:?} in this namespace")));
    };
    let owner = member::owner(name, scope.plans());
    if let Some(owner) = owner.filter(|owner| owner.metadata.name != scope.plan.metadata.name) {
        return Err(lasting("StructureTaken", format!("structure {name} belongs to plan {}", owner.name_any())));
    } else if seen.structure.is_deleting() {
        return Err(lasting("StructureDeleting", format!("structure {name} is being deleted")));
    }
    let pending = || lasting("StructurePending", format!("structure {name} has not started"));
    Ok((seen, seen.record().filter(|_| seen.fresh).ok_or_else(|| Hindrance { may_pass: true, ..pending() })?))
}

fn hindrance(seen: Watched, why: &Refusal) -> Hindrance {
    Hindrance { may_pass: !matches!(why, Refusal::Lost | Refusal::Fault(..)), ..passing(seen, seen.explain(why)) }
}

fn passing(seen: Watched, Obstacle { reason, message }: Obstacle) -> Hindrance {
    Hindrance { may_pass: true, ..lasting(&reason, format!("structure {}: {message}", seen.structure.name_any())) }
}

/// The structure as a member of a swap to its standby, if it could be marked now.
fn enlist(scope: &Scope, (seen, record): (Watched, &Record)) -> Result<StructureMember, Hindrance> {
    member::for_new_swap(record, scope.plans())
        .mark(Default::default(), seen.reports)
        .map_err(|why| hindrance(seen, &why))?;
    seen.is_reached(record).map_err(|obstacle| passing(seen, obstacle))?;
    Ok(StructureMember {
        structure: seen.structure.name_any(),
        uid: seen.structure.uid().unwrap_or_default(),
        epoch: record.epoch,
        from: record.active.clone(),
        revision: None,
    })
}

/// The structures that must move for a planned swap.
pub fn begin(scope: &Scope, request: &SwapRequest) -> Result<Vec<StructureMember>, Hindrance> {
    let (mut members, site) = (Vec::new(), &request.site);
    for name in &scope.plan.spec.structures {
        let (seen, record) = own(scope, name)?;
        let sites @ [first, second] = seen.structure.spec.site_names();
        if seen.remembers(&request.id) || record.swap.as_ref().is_some_and(|mark| mark.id == request.id) {
            return Err(lasting("Repeated", format!("request {} has already run on structure {name}", request.id)));
        } else if !sites.contains(&site.as_str()) {
            let message = format!("structure {name} has no site {site}, only {first} and {second}");
            return Err(lasting("NoSuchSite", message));
        } else if record.active == *site {
            record.service(seen.reports).map_err(|why| hindrance(seen, &why))?;
        } else {
            members.push(enlist(scope, (seen, record))?);
        }
    }
    Ok(members)
}

/// The structures that a swap would have to wait for. A failover waits for none.
fn concerned<'a>(scope: &Scope<'a>) -> &'a [String] {
    let fails_over =
        scope.groups.values().any(|seen| seen.record().is_some_and(|record| record.needs_failover(seen.reports)));
    if fails_over { &[] } else { &scope.plan.spec.structures }
}

/// Why a swap away from `site`, or to either site if the plan has none, would not succeed.
pub fn ready(scope: &Scope, site: Option<&String>) -> Result<(), Obstacle> {
    for name in concerned(scope) {
        let checked = own(scope, name).and_then(|(seen, record)| match site == Some(&record.standby) {
            true => record.service(seen.reports).map_err(|why| hindrance(seen, &why)),
            false => enlist(scope, (seen, record)).map(drop),
        });
        checked.map_err(|hindrance| hindrance.obstacle)?;
    }
    let groups = scope.groups.values().map(|seen| seen.group.spec.site_names());
    let structures = concerned(scope).iter().map(|name| scope.structures[name.as_str()].structure.spec.site_names());
    same_sites(groups.chain(structures))
}

pub fn blockers(scope: &Scope) -> Vec<Blocker> {
    let blocker = |name: &String| {
        let message = own(scope, name).and_then(|own| enlist(scope, own)).err()?.obstacle.message;
        Some(Blocker { group: String::new(), structure: name.clone(), message, overridable: false })
    };
    concerned(scope).iter().filter_map(blocker).collect()
}

pub fn find<'a>(scope: &Scope<'a>, member: &StructureMember) -> Option<(Watched<'a>, &'a Record)> {
    let seen = *scope.structures.get(member.structure.as_str())?;
    Some((seen, seen.record().filter(|_| seen.structure.metadata.uid.as_ref() == Some(&member.uid))?))
}

/// The revision that both facilities have voted on, none while they may yet, or why they never will.
fn vote(scope: &Scope, attempt: &Attempt, member: &StructureMember) -> Result<Option<u64>, String> {
    let (seen, record) = find(scope, member).ok_or("it was deleted")?;
    let voted = if record.epoch != member.epoch || seen.remembers(&attempt.request.id) {
        return Err("its record has moved on".into());
    } else if !seen.fresh {
        Ok(false)
    } else if record.swap.as_ref().is_some_and(|mark| owns(scope.plan, mark)) {
        record.tally(seen.reports)
    } else {
        member::for_new_swap(record, scope.plans()).mark(member::mark(scope.plan, attempt), seen.reports).map(|_| false)
    };
    voted.map(|voted| voted.then_some(record.revision)).map_err(|why| seen.explain(&why).message)
}

/// Each member's revision once all have voted, or the first objection. A vote that is `overdue` is one.
pub fn votes(scope: &Scope, attempt: &Attempt, overdue: bool) -> Result<Option<Vec<u64>>, String> {
    let counted = attempt.structures.iter().map(|member| {
        match vote(scope, attempt, member) {
            Ok(None) if overdue => Err("its facilities did not vote in time".into()),
            other => other,
        }
        .map_err(|why| format!("structure {}: {why}", member.structure))
    });
    Ok(counted.collect::<Result<Vec<_>, _>>()?.into_iter().collect())
}

/// None until every member has stored the decision; then whether their facilities have all heard it.
pub fn settled(scope: &Scope, attempt: &Attempt) -> Option<bool> {
    let mut members = attempt.structures.iter().filter_map(|member| find(scope, member));
    members.try_fold(true, |heard, (seen, record)| {
        let current = seen.reports.0.iter().all(|report| report.revision == record.revision);
        seen.remembers(&attempt.request.id).then_some(heard && current)
    })
}

/// A member that a break has kept from the site of a committed swap.
pub fn straggler<'a>(scope: &Scope, attempt: &'a Attempt) -> Option<&'a StructureMember> {
    let was_forced = |seen: Watched| seen.forced().is_some_and(|force| force.id == attempt.request.id);
    let stayed = |member: &&StructureMember| {
        find(scope, member).is_some_and(|(seen, record)| record.active == member.from && !was_forced(seen))
    };
    attempt.structures.iter().find(stayed)
}
