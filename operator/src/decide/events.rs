//! The events that a stored change of status is worth.

use crate::Event;
use gemel_crds::{
    AUTOMATIC, ConsistencyGroup, DuplexedStructure, Kind, Outcome, PROTECTED, READY, RESIZED, RestorePhase, SwapPlan,
    Truth, VolumePair,
};

fn event(warning: bool, reason: impl Into<String>, message: impl Into<String>) -> Event {
    Event { warning, reason: reason.into(), message: message.into() }
}

/// An event for each of Ready and Protected that has begun or ceased to hold.
fn turned<K: Kind>(old: &K, new: &K) -> impl Iterator<Item = Event> {
    [READY, PROTECTED].into_iter().filter_map(|type_| {
        let held = old.condition(type_).is_some_and(|old| old.status == Truth::True);
        let new = new.condition(type_).filter(|new| (new.status == Truth::True) != held)?;
        Some(event(held, &new.reason, &new.message))
    })
}

pub fn of_group(old: &ConsistencyGroup, new: &ConsistencyGroup) -> Vec<Event> {
    let mut events = Vec::new();
    if let Some(record) = new.record().filter(|record| old.record().is_none_or(|old| old.epoch != record.epoch)) {
        events.push(event(false, "NewEpoch", format!("site {} leads epoch {}", record.active, record.epoch)));
    }
    let swapping = new.status.as_ref().is_some_and(|status| status.phase == gemel_crds::GroupPhase::Swapping);
    events.extend(turned(old, new).filter(|_| !swapping));
    let [before, after] = [old, new].map(|group| group.status.as_ref()?.restore.as_ref());
    if let Some(told) = after.filter(|new| before.is_none_or(|old| (&old.id, old.phase) != (&new.id, new.phase))) {
        let warning = matches!(told.phase, RestorePhase::Refused | RestorePhase::Abandoned);
        events.push(event(
            warning,
            format!("Restore{:?}", told.phase),
            format!("request {}: {}", told.id, told.message),
        ));
    }
    let [before, after] = [old, new].map(|group| group.status.as_ref()?.verify.as_ref().filter(|verify| verify.done));
    match after.filter(|_| before != after).map(|verify| verify.differing_bytes) {
        Some(0) => events.push(event(false, "CopiesMatch", "the copies match")),
        Some(bytes) => events.push(event(true, "CopiesDiffer", format!("the copies differed in {bytes} bytes"))),
        None => {}
    }
    events
}

/// A group may have a thousand pairs, so only what concerns one pair alone is published.
pub fn of_pair(old: &VolumePair, new: &VolumePair) -> Vec<Event> {
    let mut events = Vec::new();
    if let (Some(old), Some(new)) = (&old.status, &new.status)
        && new.breaks > old.breaks
    {
        let node = new.broken_on.as_deref().unwrap_or("its node");
        events.push(event(true, "DeviceFailed", format!("the device on {node} has failed; its user must restart")));
    }
    const OWN: [&str; 6] =
        ["GroupMissing", "TooManyPairs", "WouldOverwrite", "VolumeOutdated", "SizeMismatch", "DiskFault"];
    if let Some(ready) = new.condition(READY).filter(|ready| OWN.contains(&ready.reason.as_str()))
        && old.condition(READY).is_none_or(|old| old.reason != ready.reason)
    {
        events.push(event(true, &ready.reason, &ready.message));
    }
    if let [Some(old), Some(new)] = [old, new].map(|pair| pair.status.as_ref()?.size_bytes)
        && old < new
    {
        events.push(event(false, RESIZED, format!("grew from {old} to {new} bytes")));
    }
    events
}

pub fn of_structure(old: &DuplexedStructure, new: &DuplexedStructure) -> Vec<Event> {
    let mut events = Vec::new();
    if let Some(record) = new.record().filter(|record| old.record().is_none_or(|old| old.epoch != record.epoch)) {
        events.push(event(false, "NewEpoch", format!("site {} leads epoch {}", record.active, record.epoch)));
        let held = |old: &gemel_structure::Record| {
            old.active_instance == record.active_instance
                || old.standby_instance.as_ref() == Some(&record.active_instance)
        };
        if old.record().is_some_and(|old| !held(old)) {
            events.push(event(true, "LossAcknowledged", "the data was given up, and the structure goes on empty"));
        }
    }
    if new.record().is_some_and(|record| record.lost) && old.record().is_some_and(|record| !record.lost) {
        events.push(event(true, "DataLost", gemel_structure::Refusal::Lost.to_string()));
    }
    events.extend(turned(old, new));
    events
}

pub fn of_plan(old: &SwapPlan, new: &SwapPlan) -> Vec<Event> {
    let mut events = Vec::new();
    if let Some(attempt) = new.attempt().filter(|_| old.attempt().is_none()) {
        let (id, from, to) = (&attempt.request.id, &attempt.from, &attempt.request.site);
        events.push(event(false, "SwapStarted", format!("request {id}: from site {from} to site {to}")));
    }
    const WAITS: [&str; 2] = ["BeyondMaxDataLoss", "HoldDown"];
    if let Some(waits) = new.condition(AUTOMATIC).filter(|condition| WAITS.contains(&condition.reason.as_str()))
        && old.condition(AUTOMATIC).is_none_or(|old| old.reason != waits.reason)
    {
        events.push(event(true, &waits.reason, &waits.message));
    }
    if let Some(last) = new.last_swap().filter(|last| old.last_swap().is_none_or(|old| old.id != last.id)) {
        let warning = last.automatic || last.outcome != Outcome::Committed || last.lost_writes != Some(0);
        events.push(event(
            warning,
            format!("Swap{:?}", last.outcome),
            format!("request {}: {}", last.id, last.message),
        ));
    }
    events
}
