//! Writing the statuses of pairs, of which there may be tens of thousands.
//!
//! A group's pairs are reviewed in one pass, and only when something that they show may have changed. The statuses that
//! differ are then written a few at a time.

use super::namespace::{Done, Namespace, Tracked};
use super::{jobs, pace};
use crate::{Driver, decide::Now};
use gemel_crds::{PairStatus, VolumePair};
use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

/// The statuses of pairs must not crowd out a write that I/O waits for.
const MAX_WRITES: usize = 16;
/// How long a review stands if nothing happens. A deletion has a deadline.
const REVIEW: Duration = Duration::from_secs(5);

/// The statuses that are still to be written: at most one for each pair.
#[derive(Default)]
pub struct Backlog {
    /// By group, when its pairs were reviewed, if that still stands.
    reviewed: BTreeMap<String, Instant>,
    /// The groups take turns. None is here with an empty list.
    due: VecDeque<(String, Vec<(String, PairStatus)>)>,
    writes: usize,
}

impl Backlog {
    /// Drops what the group's last review found.
    pub fn doubt(&mut self, group: &str) {
        self.reviewed.remove(group);
        self.due.retain(|(name, _)| name != group);
    }

    pub fn review(
        &mut self,
        group: &str,
        pairs: Option<&BTreeMap<String, Tracked<VolumePair>>>,
        status: impl Fn(&VolumePair) -> PairStatus,
        now: Now,
    ) {
        if self.reviewed.get(group).is_some_and(|&at| now.steady < at + REVIEW) {
            return;
        }
        self.doubt(group);
        let Some(pairs) = pairs else { return };
        let (mut due, mut deferred) = (Vec::new(), false);
        for (name, pair) in pairs.iter().rev() {
            let status = status(&pair.object);
            let wait = pace::pair(pair.object.status.as_ref(), &status);
            if pair.is_due(wait, now.steady) {
                due.push(((wait, pair.written), name.clone(), status));
            } else {
                deferred |= wait.is_some();
            }
        }
        // The last of the writes brings another review.
        if !deferred || !due.is_empty() {
            self.reviewed.insert(group.into(), now.steady);
        }
        if !due.is_empty() {
            // The last is written first. Progress goes after other news, and no pair has two turns before another's.
            due.sort_by_key(|(urgency, ..)| Reverse(*urgency));
            self.due.push_back((group.into(), due.into_iter().map(|(_, name, status)| (name, status)).collect()));
        }
    }

    /// Returns whether the group has nothing left to write, and is to be reviewed again.
    pub fn end_write(&mut self, group: &str) -> bool {
        self.writes -= 1;
        let last = self.due.iter().all(|(name, _)| name != group);
        if last {
            self.reviewed.remove(group);
        }
        last
    }
}

impl<D: Driver> Namespace<D> {
    /// Call it after deciding, so that no status is older than what the engine has heard.
    pub(super) fn write_pairs(&mut self) {
        let due = self.backlog.due.iter().map(|(_, due)| due.len()).sum::<usize>();
        let wanted = due.min(MAX_WRITES - self.backlog.writes);
        let limit = self.backlog.writes + self.driver.admit_pair_statuses(wanted);
        while self.backlog.writes < limit
            && let Some((group, mut due)) = self.backlog.due.pop_front()
        {
            if let Some((name, status)) = due.pop()
                && let Some(pair) = self.pairs.get_mut(&group).and_then(|pairs| pairs.get_mut(&name))
            {
                let (driver, old) = (self.driver.clone(), pair.object.clone());
                pair.busy = true;
                self.backlog.writes += 1;
                self.jobs.spawn(async move {
                    let written = jobs::write(&*driver, &VolumePair { status: Some(status), ..old.clone() }).await;
                    Done::Pair(Box::new((old, written)))
                });
            }
            if !due.is_empty() {
                self.backlog.due.push_back((group, due));
            }
        }
    }
}
