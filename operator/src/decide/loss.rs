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
    if let Some(attempt) = scope.plan.attempt()
        && attempt.decision.as_ref().is_some_and(|decision| decision.outcome == Outcome::Committed)
        && scope.loss.is_none_or(|loss| loss.id != attempt.request.id)
    {
        let groups = attempt.members.iter().filter(|member| member.failover).map(|member| GroupLoss {
            group: member.group.clone(),
            from: member.from.clone(),
            epoch: Epoch(member.epoch.0 + 1),
            ..GroupLoss::default()
        });
        let (id, from, to) = (attempt.request.id.clone(), attempt.from.clone(), attempt.request.site.clone());
        return Some(Step::Store(Loss { id, from, to, lost_writes: 0, groups: groups.collect() }));
    }
    let loss = scope.loss?;
    loss.groups.iter().enumerate().filter(|(_, part)| !part.completed).find_map(|(index, part)| {
        let site = if part.reported { &part.from } else { &loss.to };
        let report = scope.groups.get(part.group.as_str())?.reports.of(site)?;
        // Until the promoted site serves, the binders may still replay what it lacks.
        let ready = report.loss.as_ref()?.epoch == part.epoch && (part.reported || report.idle.is_none());
        ready.then(|| Step::Fetch { index, site: site.clone() })
    })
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
pub fn absorb(loss: &mut Loss, index: usize, said: LossReport, room: usize) {
    let (part, summary) = (&mut loss.groups[index], &said.summary);
    let promoted = !part.reported;
    if promoted {
        (part.reported, part.replayed) = (true, summary.replayed);
        part.consistency_point = summary.consistency_point;
        part.consistency_time = micro_time(summary.consistency_time_micros);
    } else {
        part.completed = true;
    }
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
