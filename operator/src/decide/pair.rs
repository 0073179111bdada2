//! A pair's next status.

use super::conditions::{Verdict, condition};
use super::roster::Standing;
use super::{Now, Seen};
use crate::Obstacle;
use gemel_control::{Cramped, Fitness, Link, MAX_PAIRS, Restore, Unprotected, VolumeReport, may_grow};
use gemel_crds::{Attachment, Kind, NO_ROOM, PairPhase, PairStatus, READY, RESIZED, Truth, VolumePair};

/// How long a group must have been out of service before a deleted pair is let go without the active site's word.
const ABANDON_SECONDS: i64 = 30;

/// The status of a pair whose group does not exist.
pub fn orphaned(pair: &VolumePair, now: Now) -> PairStatus {
    let message = format!("there is no ConsistencyGroup {:?} in this namespace", pair.spec.group);
    PairStatus {
        phase: if pair.is_deleting() { PairPhase::Deleting } else { PairPhase::Simplex },
        conditions: vec![condition(pair, READY, Err(Obstacle::new("GroupMissing", message)), now)],
        attachment: None,
        released: pair.is_deleting(),
        ..carried(pair)
    }
}

fn carried(pair: &VolumePair) -> PairStatus {
    let old = pair.status.clone().unwrap_or_default();
    PairStatus { observed_generation: pair.metadata.generation, cause: None, copied_percent: None, ..old }
}

/// Call it with fresh reports, once the group's own status is stored.
pub fn status(pair: &VolumePair, standing: &Standing, seen: Seen, now: Now) -> PairStatus {
    let name = pair.metadata.name.as_deref().unwrap_or_default();
    let mut next = carried(pair);
    let ours = matches!(standing, Standing::Member | Standing::Leaving);
    let volume = seen.active().and_then(|active| active.volumes.get(name)).filter(|_| ours);
    if seen.active().is_some() {
        let holder = volume.and_then(|volume| volume.attachment.as_ref());
        next.attachment =
            holder.map(|holder| Attachment { node: holder.node.clone(), generation: holder.generation.0 });
    }
    if let Some(volume) = volume {
        (next.breaks, next.broken_on) = (volume.breaks, volume.broken_on.clone());
        next.size_bytes = Some(volume.size_bytes);
    }
    next.phase = PairPhase::Simplex;
    let verdict = match standing {
        Standing::Member => {
            copy_state(name, seen, &mut next);
            serves(pair, volume, seen)
        }
        Standing::Joining => Err(Obstacle::new("Joining", "the pair is being added to its group")),
        Standing::Withheld(obstacle) | Standing::Blocked(obstacle) => Err(obstacle.clone()),
        Standing::Excess => Err(Obstacle::new(
            "TooManyPairs",
            format!("group {} is full: a group holds at most {MAX_PAIRS} pairs", pair.spec.group),
        )),
        Standing::Leaving => {
            next.phase = PairPhase::Deleting;
            next.released |= released(name, seen, now);
            Err(match &next.attachment {
                Some(holder) => Obstacle::new("InUse", format!("the deletion waits for {} to detach it", holder.node)),
                None => Obstacle::new("Deleting", "the pair is leaving its group"),
            })
        }
    };
    next.conditions = vec![condition(pair, READY, verdict, now)];
    let size = next.size_bytes.filter(|_| *standing == Standing::Member);
    next.conditions.extend(size.map(|size| condition(pair, RESIZED, resized(name, pair, size, seen), now)));
    next
}

fn resized(name: &str, pair: &VolumePair, size_bytes: u64, seen: Seen) -> Verdict {
    let wanted = pair.spec.size.block_bytes();
    let Some(record) = seen.record().filter(|_| size_bytes < wanted) else {
        return Ok(format!("it has {size_bytes} bytes"));
    };
    Err(match may_grow(name, wanted, record, seen.reports) {
        Ok(()) => Obstacle::new("Growing", format!("it is growing to {wanted} bytes")),
        Err(Cramped::Waiting(site)) if seen.reports.of(&site).is_none() => seen.silence(&site),
        Err(ref why @ Cramped::Lacking(ref site, _)) => {
            match seen.around.expansions.get(&(name.into(), site.clone())) {
                Some(expansion) => Obstacle::new(NO_ROOM, format!("{expansion}; {why}")),
                None => Obstacle::new(NO_ROOM, why),
            }
        }
        Err(why) => Obstacle::new("Growing", why),
    })
}

fn serves(pair: &VolumePair, volume: Option<&VolumeReport>, seen: Seen) -> Verdict {
    if let Some(obstacle) = pair.metadata.name.as_ref().and_then(|name| seen.around.pairs.get(name)) {
        return Err(obstacle.clone());
    }
    let records = seen.record().into_iter().chain(seen.active().and_then(|active| active.record.as_ref()));
    let restores =
        |restore: &&Restore| pair.metadata.name.as_ref().is_some_and(|name| restore.shadows.contains_key(name));
    if let Some(restore) = records.flat_map(|record| &record.restore).find(restores) {
        return Err(Obstacle::new("Restoring", format!("it cannot be attached until restore {} ends", restore.id)));
    }
    // The message does not name the site, so that a swap changes no pair.
    let group = &pair.spec.group;
    match volume.filter(|_| seen.group.holds(READY)) {
        None => Err(Obstacle::new("GroupNotReady", format!("group {group} does not serve; see its status"))),
        Some(VolumeReport { fault: Some(fault), .. }) => Err(Obstacle::new("DiskFault", fault)),
        Some(volume) if volume.size_bytes > pair.spec.size.block_bytes() => Err(Obstacle::new(
            "SizeMismatch",
            format!("group {group} holds a volume of this name with {} bytes, more than spec.size", volume.size_bytes),
        )),
        Some(_) => Ok(format!("group {group} serves it")),
    }
}

/// Sets the phase of a member, with its cause or its progress.
fn copy_state(name: &str, seen: Seen, next: &mut PairStatus) {
    let Some(record) = seen.record() else { return };
    let suspended = |cause: String| (PairPhase::Suspended, Some(cause));
    (next.phase, next.cause) = match (seen.active(), seen.standby()) {
        (None, _) => suspended(seen.silence(&record.active).message),
        (_, None) => suspended(seen.silence(&record.standby).message),
        (Some(active), Some(standby)) => {
            let copy = standby.volumes.get(name);
            let fault = copy.and_then(|copy| copy.fault.as_ref()).or(standby.fault.as_ref());
            match (&active.link, &standby.link, fault) {
                (_, _, Some(fault)) => {
                    suspended(Unprotected::DiskFault(standby.site.clone(), fault.clone()).to_string())
                }
                (Link::Suspended(cause), ..) | (_, Link::Suspended(cause), _) => suspended(cause.to_string()),
                (Link::Suspending, ..) => (PairPhase::Suspending, None),
                (Link::Streaming, Link::Streaming, _) => {
                    let phase = match copy {
                        None | Some(VolumeReport { first_copy: true, .. }) => PairPhase::Pending,
                        Some(copy) if copy.missing_bytes > 0 || standby.fitness == Fitness::Fallback => {
                            PairPhase::Resync
                        }
                        Some(_) => PairPhase::Duplex,
                    };
                    next.copied_percent = (phase != PairPhase::Duplex).then(|| copy.map_or(0, copied_percent));
                    (phase, None)
                }
                _ => suspended(Unprotected::LinkDown.to_string()),
            }
        }
    };
}

fn copied_percent(copy: &VolumeReport) -> u8 {
    let copied = u128::from(copy.size_bytes.saturating_sub(copy.missing_bytes));
    (copied * 100 / u128::from(copy.size_bytes.max(1))) as u8
}

/// A site that is lost or cut off does not hold a deletion up: the group's `removing` tells it when it returns.
fn released(name: &str, seen: Seen, now: Now) -> bool {
    if !seen.is_removing(name) {
        return false;
    }
    match seen.active().filter(|active| active.idle.is_none()) {
        _ if seen.record().is_none() => true,
        Some(active) => {
            let follows = seen.standby().filter(|_| active.link == Link::Streaming);
            [active].into_iter().chain(follows).all(|report| !report.volumes.contains_key(name))
        }
        None => seen.group.condition(READY).is_some_and(|ready| {
            let seconds = now.wall.as_second() - ready.last_transition_time.0.as_second();
            ready.status == Truth::False && seconds >= ABANDON_SECONDS
        }),
    }
}
