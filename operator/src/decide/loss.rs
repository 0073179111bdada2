//! Putting a loss report together: an outline at the commit, the promoted site's part, then the old site's.

use super::conditions::micro_time;
use super::plan::Scope;
use gemel_control::{Epoch, LossReport};
use gemel_crds::{GroupLoss, Loss, LostWrite, Outcome};
use std::collections::BTreeMap;

/// No listed write is longer than this in JSON.
const WRITE_BYTES: usize = 330;
/// Nor is a group's part without its writes.
const GROUP_BYTES: usize = 640;

/// The next thing to do for a plan's report.
#[derive(Debug, PartialEq)]
pub enum Step {
    Store(Loss),
    /// Ask `site` for its part of `loss.groups[index]`.
    Fetch {
        index: usize,
        site: String,
    },
}

pub fn step(scope: &Scope) -> Option<Step> {
    if let Some(outline) = outline(scope).filter(|outline| scope.loss.is_none_or(|loss| loss.id != outline.id)) {
        return Some(Step::Store(outline));
    }
    let loss = scope.loss?;
    loss.groups.iter().enumerate().filter(|(_, part)| !part.completed).find_map(|(index, part)| {
        let reports = scope.groups.get(part.group.as_str())?.reports;
        let has_part = |site: &&String| {
            reports.of(site).and_then(|report| report.loss.as_ref()).is_some_and(|said| said.epoch == part.epoch)
        };
        // Until the promoted site serves, the binders may still replay what it lacks.
        let serves = reports.of(&loss.to).is_some_and(|promoted| promoted.idle.is_none());
        let site = match part.reported {
            true => &part.from,
            false if !serves => return None,
            // One that restarts before it has stored its part never makes one. The swap has waited for it in vain.
            false if !has_part(&&loss.to) && scope.plan.attempt().is_none() => &part.from,
            false => &loss.to,
        };
        Some(site).filter(has_part).map(|site| Step::Fetch { index, site: site.clone() })
    })
}

/// The start of the report on the last swap that was decided, if that committed.
fn outline(scope: &Scope) -> Option<Loss> {
    let part = |group: &str, from: &str, epoch| GroupLoss {
        group: group.into(),
        from: from.into(),
        epoch,
        ..GroupLoss::default()
    };
    let (id, from, to, groups): (_, _, _, Vec<_>) = match scope.plan.attempt() {
        Some(attempt) => {
            attempt.decision.as_ref().filter(|decision| decision.outcome == Outcome::Committed)?;
            let members = attempt.members.iter().filter(|member| member.failover);
            let groups = members.map(|member| part(&member.group, &member.from, Epoch(member.epoch.0 + 1)));
            (&attempt.request.id, &attempt.from, &attempt.request.site, groups.collect())
        }
        // The failover ended while the store refused its report, so only the replicators know its members now.
        None => {
            let last = scope.plan.last_swap().filter(|last| last.lost_writes.is_none())?;
            let mut groups = Vec::new();
            for (name, seen) in &scope.groups {
                let (record, active) = (seen.record()?, seen.active().filter(|active| active.idle.is_none())?);
                if active.loss.as_ref().is_some_and(|said| said.epoch == record.epoch) {
                    groups.push(part(name, &record.standby, record.epoch));
                }
            }
            (&last.id, &last.from, &last.to, Some(groups).filter(|groups| !groups.is_empty())?)
        }
    };
    Some(Loss { id: id.clone(), from: from.clone(), to: to.clone(), lost_writes: 0, groups })
}

/// How many writes each group may list in a report of `bytes`.
pub fn room(loss: &Loss, bytes: usize) -> usize {
    (bytes / loss.groups.len().max(1)).saturating_sub(2 * GROUP_BYTES) / WRITE_BYTES
}

/// The number of lost writes, once every promoted site has reported.
pub fn count(loss: &Loss) -> Option<u64> {
    loss.groups.iter().all(|part| part.reported).then_some(loss.lost_writes)
}

/// Adds what the site that [`step`] named has said.
pub fn absorb(loss: &mut Loss, index: usize, site: &str, said: LossReport, room: usize) {
    let (part, summary) = (&mut loss.groups[index], &said.summary);
    let promoted = site == loss.to;
    if !part.reported {
        (part.reported, part.replayed) = (true, summary.replayed);
        part.consistency_point = summary.consistency_point;
        part.consistency_time = micro_time(summary.consistency_time_micros);
    }
    part.completed |= !promoted;
    part.replayed &= !summary.beyond_replay;
    if part.replayed && !promoted {
        return;
    }
    if summary.last_token >= part.last_token {
        (part.last_token, part.last_token_time) = (summary.last_token, micro_time(summary.last_token_time_micros));
    }
    part.unlisted_through = summary.unlisted_through;
    // An old site that lost power, or reused its journal, has forgotten writes that the promoted one heard of.
    let forgotten = |number| number > summary.last_token || Some(number) <= summary.unlisted_through;
    let only_heard = part.writes.iter().filter(|write| forgotten(write.number)).count() as u64;
    part.lost_writes = part.lost_writes.max(summary.writes + only_heard);

    let mut writes: BTreeMap<_, _> = part.writes.drain(..).map(|write| (write.number, write)).collect();
    for told in said.writes {
        let write = writes.entry(told.number).or_insert(LostWrite {
            number: told.number,
            pair: told.pair,
            offset: told.offset,
            length: told.length,
            time: micro_time(told.time_micros),
            arrived: false,
            salvage_offset: None,
            old_salvage_offset: None,
        });
        if promoted {
            (write.arrived, write.salvage_offset) = (told.salvage_offset.is_some(), told.salvage_offset);
        } else {
            write.old_salvage_offset = told.salvage_offset;
        }
    }
    part.writes = writes.into_values().take(room).collect();
    loss.lost_writes = loss.groups.iter().map(|part| part.lost_writes).sum();
}
