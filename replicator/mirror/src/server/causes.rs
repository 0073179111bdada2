//! Why devices have failed, as their nodes say. It only adds words to an Event, so it is not logged.

use gemel_control::Report;
use gemel_net::Failure;
use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};

const MAX_CAUSE_BYTES: usize = 400;

/// By pair: the count of failures that the cause belongs to, and the cause.
#[derive(Default)]
pub struct Causes(Mutex<BTreeMap<String, (u64, String)>>);

impl Causes {
    /// Takes `failure` for the next one of its pair after `report`.
    pub fn note(&self, Failure { pair, mut cause }: Failure, report: &Report) {
        let mut known = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        known.retain(|pair, _| report.volumes.contains_key(pair));
        if let Some(volume) = report.volumes.get(&pair) {
            cause.truncate(cause.floor_char_boundary(MAX_CAUSE_BYTES));
            known.insert(pair, (volume.breaks + 1, cause));
        }
    }

    pub fn add_to(&self, report: &mut Report) {
        for (pair, (breaks, cause)) in self.0.lock().unwrap_or_else(PoisonError::into_inner).iter() {
            // Looking first spares the copy that a change of a report's pairs takes.
            if report.volumes.get(pair).is_some_and(|volume| volume.breaks == *breaks)
                && let Some(volume) = report.volumes.get_mut(pair)
            {
                volume.broken_because = Some(cause.clone());
            }
        }
    }
}
