//! A group's restore from its shadows.
//!
//! ```text
//!   request ─> in the record: the copy is suspended, and pairs and shadows take no new user
//!           ─> begun: neither has a user, and the standby is cut off ─> every shadow has written all ─> Done
//! ```
//!
//! Until it has begun, a restore can be refused and leaves no trace. After that it ends only by being done, by being
//! replaced with another of the same pairs, or by a failover to the standby.

use super::Seen;
use super::shadow::Family;
use gemel_control::shadow::Trouble;
use gemel_control::{Record, Restore};
use gemel_crds::{GroupStatus, Kind, RestorePhase, RestoreRequest, RestoreStatus};
use std::collections::{BTreeMap, BTreeSet};

const RECENT_REQUESTS: usize = 32;

/// Adds the restore's next step to the group's next status.
pub fn step(seen: Seen, family: &Family, next: &mut GroupStatus) {
    let is_new = |request: &&RestoreRequest| next.restore.as_ref().is_none_or(|it| !it.recent.contains(&request.id));
    let request = seen.group.spec.restore.as_ref().filter(is_new);
    let Some(record) = seen.record() else {
        // The manifest of a group that is made again may still have the request of its predecessor.
        let why = "it was there before the group had started; ask again with another id";
        return request.into_iter().for_each(|request| tell(next, &request.id, RestorePhase::Refused, why));
    };
    if !seen.fresh || record.swap.is_some() || next.record.as_ref() != Some(record) {
        return;
    }
    match (request, &record.restore) {
        (Some(request), running) => match judge(request, record, family, seen) {
            Ok(restore) => {
                let begun = running.as_ref().is_some_and(|running| running.begun);
                next.record = Some(record.with_restore(Some(Restore { begun, ..restore })));
                tell(next, &request.id, RestorePhase::Running, "suspending the copy");
            }
            Err(why) => tell(next, &request.id, RestorePhase::Refused, why),
        },
        (None, Some(restore)) => match advance(restore, record, family, seen) {
            Progress::Waiting(what) if next.restore.as_ref().is_none_or(|told| told.id == restore.id) => {
                tell(next, &restore.id, RestorePhase::Running, what);
            }
            Progress::Waiting(_) => {}
            Progress::Begin => {
                next.record = Some(record.with_restore(Some(Restore { begun: true, ..restore.clone() })))
            }
            Progress::End(phase, message) => {
                next.record = Some(record.with_restore(None));
                tell(next, &restore.id, phase, message);
            }
        },
        (None, None) => {
            if let Some(told) = next.restore.clone().filter(|told| told.phase == RestorePhase::Running) {
                let message = format!("the group moved to site {}, which has the data from before", record.active);
                tell(next, &told.id, RestorePhase::Abandoned, message);
            }
        }
    }
}

fn tell(next: &mut GroupStatus, id: &str, phase: RestorePhase, message: impl Into<String>) {
    let mut recent = next.restore.take().map(|told| told.recent).unwrap_or_default();
    if !recent.iter().any(|known| known == id) {
        recent.push(id.into());
        if recent.len() > RECENT_REQUESTS {
            // No manifest has an id that a command made up.
            let generated = recent[..RECENT_REQUESTS].iter().position(|id| id.starts_with(RestoreRequest::GENERATED));
            recent.remove(generated.unwrap_or(0));
        }
    }
    next.restore = Some(RestoreStatus { id: id.into(), phase, message: message.into(), recent });
}

fn judge(request: &RestoreRequest, record: &Record, family: &Family, seen: Seen) -> Result<Restore, String> {
    let site = &record.active;
    let active = seen.active().filter(|active| active.idle.is_none()).ok_or(format!("site {site} does not serve"))?;
    let begun = record.restore.as_ref().filter(|running| running.begun);
    let (mut shadows, mut serials) = (BTreeMap::new(), BTreeSet::new());
    for name in &request.shadows {
        let shadow = family.0.get(name.as_str()).filter(|shadow| !shadow.pair.is_deleting());
        let shadow = *shadow.ok_or(format!("the group has no shadow {name}"))?;
        let of = &shadow.spec.of;
        if family.0.contains_key(of.as_str()) {
            return Err(format!("{name} is a shadow of a shadow, and cannot restore its source"));
        } else if shadow.spec.site != *site {
            return Err(format!("{name} is a shadow of the standby copy; swap to site {} first", shadow.spec.site));
        }
        serials.insert(&shadow.split().ok_or(format!("{name} is not split"))?.serial);
        let volume =
            active.volumes.get(of).filter(|_| !seen.is_removing(of)).ok_or(format!("{of} is not in the group"))?;
        // Once one has begun no sibling can split, and that must not stand in the way of another.
        let unsplit = family.siblings(shadow).find(|it| it.is_admitted() && it.split().is_none());
        if let Some(sibling) = unsplit.filter(|_| begun.is_none()) {
            let sibling = sibling.pair.metadata.name.as_deref().unwrap_or_default();
            return Err(format!("{sibling}, another shadow of {of}, is not split"));
        } else if let Some(holder) = volume.attachment.as_ref().filter(|_| begun.is_none()) {
            return Err(attached(of, &holder.node));
        } else if shadow.report.is_none() {
            return Err(format!("{name} does not answer"));
        } else if volume.size_bytes != shadow.pair.spec.size.block_bytes() {
            return Err(format!("{of} and {name} differ in size; raise the smaller one's spec.size"));
        } else if let Some(other) = shadows.insert(of.clone(), name.clone()).filter(|other| other != name) {
            return Err(format!("{other} and {name} are both shadows of {of}"));
        }
    }
    if let Some(running) = begun.filter(|running| !running.shadows.keys().eq(shadows.keys())) {
        return Err(format!("restore {} has begun, and only one of the same pairs can take its place", running.id));
    }
    match Vec::from_iter(serials)[..] {
        [serial] => Ok(Restore {
            id: request.id.clone(),
            since: record.moment(),
            shadows,
            serial: serial.clone(),
            begun: false,
        }),
        _ => Err("the shadows were not split together; restore from each in turn if that is meant".into()),
    }
}

fn attached(pair: &str, node: &str) -> String {
    format!("{pair} is attached on node {node}; stop its application first")
}

enum Progress {
    Waiting(String),
    Begin,
    End(RestorePhase, String),
}

fn advance(restore: &Restore, record: &Record, family: &Family, seen: Seen) -> Progress {
    let refuse = |why: String| Progress::End(RestorePhase::Refused, why);
    if !restore.begun && seen.group.spec.restore.is_none() {
        return refuse("the request was withdrawn".into());
    }
    let (task, mut waiting) = (restore.task(), None);
    for (pair, name) in &restore.shadows {
        let shadow = family.0.get(name.as_str());
        let report = shadow.and_then(|shadow| shadow.report);
        let report =
            report.filter(|report| report.orders.as_ref().is_some_and(|it| it.restore.as_ref() == Some(&task)));
        let trouble = report.and_then(|report| report.trouble.as_ref());
        if !restore.begun {
            let holder = seen.active().and_then(|active| active.volumes.get(pair)?.attachment.as_ref());
            match (holder, trouble) {
                _ if shadow.is_none_or(|it| it.pair.is_deleting()) => return refuse(format!("{name} was deleted")),
                (Some(holder), _) => return refuse(attached(pair, &holder.node)),
                (_, Some(it)) if [Trouble::IN_USE, Trouble::OTHER_SPLIT].contains(&it.reason.as_str()) => {
                    return refuse(format!("shadow {name}: {}", it.message));
                }
                _ => {}
            }
        }
        let awaited = match (report, trouble) {
            (None, _) => Some(format!("waiting for shadow {name}")),
            (Some(report), _) if report.restored.as_ref() == Some(&task.id) => None,
            (_, Some(trouble)) => Some(format!("shadow {name}: {}", trouble.message)),
            (Some(report), None) => (restore.begun || !report.held).then(|| format!("copying {name} to {pair}")),
        };
        waiting = waiting.or(awaited);
    }
    match waiting {
        Some(what) => Progress::Waiting(what),
        None if restore.begun => Progress::End(RestorePhase::Done, "the pairs are restored".into()),
        None if record.is_severed(seen.reports) => Progress::Begin,
        None => Progress::Waiting("suspending the copy".into()),
    }
}
