//! Which pairs belong in a group, and the orders that say so.

use super::Seen;
use crate::Obstacle;
use gemel_control::{MAX_PAIRS, Orders, Settings, Suspend, VolumeOrder, Withheld, may_add, may_grow};
use gemel_crds::{Kind, PROTECTED, PairPhase, Truth, VolumePair};
use std::collections::BTreeMap;

/// Where one pair stands with its group.
#[derive(Clone, Debug, PartialEq)]
pub enum Standing {
    /// The active site holds it, or did when it last answered.
    Member,
    /// Both images have been looked at, and it may be added.
    Joining,
    /// The replicators are to look at its images, but not to add it.
    Withheld(Obstacle),
    /// The replicators are not told of it.
    Blocked(Obstacle),
    /// The group is full.
    Excess,
    Leaving,
}

/// The pairs that name a group, by name.
pub struct Roster<'a>(pub BTreeMap<&'a str, (&'a VolumePair, Standing)>);

impl<'a> Roster<'a> {
    pub fn new(seen: Seen, pairs: impl IntoIterator<Item = &'a VolumePair>) -> Self {
        let mut roster = BTreeMap::new();
        let mut newcomers = Vec::new();
        for pair in pairs {
            let name = pair.metadata.name.as_deref().unwrap_or_default();
            let joined = match seen.active().filter(|active| active.idle.is_none()) {
                Some(active) => active.volumes.contains_key(name),
                None => {
                    pair.status.as_ref().is_some_and(|status| status.phase != PairPhase::Simplex)
                        || seen.reports.0.iter().any(|report| report.volumes.contains_key(name))
                }
            };
            if pair.is_deleting() {
                roster.insert(name, (pair, Standing::Leaving));
            } else if joined && !seen.is_removing(name) {
                roster.insert(name, (pair, Standing::Member));
            } else {
                newcomers.push((name, pair));
            }
        }
        let held = seen.active().map_or(0, |active| active.volumes.len());
        let members = roster.values().filter(|(_, standing)| *standing == Standing::Member).count();
        let room = MAX_PAIRS.saturating_sub(held.max(members));
        newcomers.sort_by_key(|&(name, pair)| (&pair.metadata.creation_timestamp, name));
        for (place, (name, pair)) in newcomers.into_iter().enumerate() {
            roster.insert(name, (pair, if place < room { admit(seen, name) } else { Standing::Excess }));
        }
        Self(roster)
    }

    /// The first pair that should be in the group and is not.
    pub(super) fn first_absent(&self) -> Option<&'a str> {
        let absent = |standing: &Standing| !matches!(standing, Standing::Member | Standing::Excess | Standing::Leaving);
        self.0.iter().find(|(_, (_, standing))| absent(standing)).map(|(name, _)| *name)
    }

    /// What both replicators are told, once the group has a record.
    pub fn orders(&self, seen: Seen, quiesce: bool) -> Option<Orders> {
        let (record, status, spec) = (seen.record()?, seen.status()?, &seen.group.spec);
        // The status must stop saying Protected before there is a volume with only one copy.
        let warned = seen.group.condition(PROTECTED).is_none_or(|condition| condition.status != Truth::True);
        let volumes = self.0.iter().filter_map(|(&name, (pair, standing))| {
            let add = match standing {
                Standing::Member => seen.active().is_some_and(|active| active.volumes.contains_key(name)),
                Standing::Joining => warned && record.swap.is_none(),
                Standing::Withheld(_) => false,
                Standing::Blocked(_) | Standing::Excess | Standing::Leaving => return None,
            };
            let size_bytes = pair.spec.size.block_bytes();
            let held = seen.active().and_then(|active| active.volumes.get(name));
            let grow = held.is_some_and(|held| held.size_bytes < size_bytes)
                && may_grow(name, size_bytes, record, seen.reports).is_ok();
            Some((name.to_owned(), VolumeOrder { size_bytes, error_level: pair.spec.error_level, add, grow }))
        });
        let fence = seen.active().into_iter().flat_map(|active| &active.volumes).filter_map(|(name, volume)| {
            let holder = volume.attachment.as_ref().filter(|holder| seen.around.is_to_fence(holder))?;
            Some((name.clone(), holder.generation))
        });
        // A finished comparison is withdrawn, or the next standby would run it again.
        let finished = status.verify.as_ref().filter(|report| report.done).map(|report| &report.id);
        let suspend = spec.suspend.or(record.restore.as_ref().map(|_| Suspend::Drain));
        Some(Orders {
            record: record.clone(),
            quiesce: quiesce && record.swap.is_some(),
            settings: Settings { suspend, ..spec.settings() },
            reserved: record.reserved(),
            volumes: volumes.collect(),
            remove: status.removing.clone(),
            fence: fence.collect(),
            verify: spec.verify.clone().filter(|verify| Some(&verify.id) != finished),
        })
    }
}

fn admit(seen: Seen, pair: &str) -> Standing {
    if let Some(obstacle) = seen.around.pairs.get(pair) {
        return Standing::Blocked(obstacle.clone());
    }
    if seen.is_removing(pair) {
        let message = "an earlier pair of this name has not left both sites yet";
        return Standing::Blocked(Obstacle::new("NameInUse", message));
    }
    let waiting = |message: String| Standing::Withheld(Obstacle::new("Joining", message));
    let Some(record) = seen.record() else { return waiting("waiting for the group to start".into()) };
    match may_add(pair, record, seen.reports) {
        Ok(()) if record.current(&record.active, seen.reports).is_some() => Standing::Joining,
        Ok(()) => waiting(Withheld::Waiting(record.active.clone()).to_string()),
        Err(Withheld::Waiting(site)) if seen.reports.of(&site).is_none() => Standing::Withheld(seen.silence(&site)),
        Err(why @ Withheld::Waiting(_)) => waiting(why.to_string()),
        Err(why @ Withheld::Unusable(..)) => Standing::Withheld(Obstacle::new("VolumeUnusable", why)),
        Err(why @ Withheld::WouldOverwrite(_)) => Standing::Withheld(Obstacle::new("WouldOverwrite", why)),
        Err(why @ Withheld::Outdated(_)) => Standing::Withheld(Obstacle::new("VolumeOutdated", why)),
    }
}
