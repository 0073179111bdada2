//! What a replicator has in either role.

use crate::growth::Growth;
use crate::io::{Io, Purpose};
use crate::log::Log;
use crate::sessions::Sessions;
use crate::votes::Doubters;
use gemel_control::{Lease, LogName, Orders};
use gemel_store::{Candidate, ImageJob};
use gemel_wire::{Limits, Offer, StreamId};
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::time::Duration;

const PROBE_INTERVAL: Duration = Duration::from_millis(250);

pub struct Site {
    pub name: String,
    pub log_name: LogName,
    pub incarnation: u64,
    pub limits: Limits,
    pub io: Io,
    pub log: Log,
    pub sessions: Sessions,
    pub doubters: Doubters,
    pub linked: bool,
    /// The peer's offer, until it is answered. It may come before the orders that make this site the active one.
    pub offer: Option<(StreamId, Offer)>,
    /// The active site may hold a lease until then, for all that this site knows.
    pub leased_until: Duration,
    /// How far back this epoch began if nothing is replayed, as far as this process knows.
    pub exposure: Option<Duration>,
    /// The process is about to end.
    pub stopping: bool,
    pub candidates: Candidates,
    pub growth: Growth,
    pub counters: gemel_control::Counters,
}

/// The images of the pairs that are ordered but not in the group.
#[derive(Default)]
pub struct Candidates {
    pub found: BTreeMap<String, Candidate>,
    /// Pairs that were removed while the orders still said to add them. That word is out of date.
    pub barred: BTreeSet<String>,
    pub probing: bool,
    pub due: Duration,
}

impl Site {
    /// Notes that a lease may have been granted just now.
    pub fn note_lease(&mut self, lease: Lease) {
        self.leased_until = self.leased_until.max(self.io.uptime() + lease.length());
    }

    /// The names of the volumes that this site still needs.
    pub fn volume_names(&self) -> HashSet<&str> {
        let volumes = self.log.ledger.volumes.values().chain(self.log.leaving.values());
        volumes.map(|volume| volume.name.as_str()).collect()
    }

    /// Looks at the candidates again, if that is due.
    pub fn probe(&mut self, orders: &Orders) {
        if self.candidates.probing || self.io.uptime() < self.candidates.due {
            return;
        }
        self.candidates.due = self.io.uptime() + PROBE_INTERVAL;
        let members = self.volume_names();
        let outside = orders.volumes.iter().filter(|(name, _)| !members.contains(name.as_str()));
        let pairs: Vec<_> = outside.map(|(name, volume)| (name.clone(), volume.size_bytes)).collect();
        if pairs.is_empty() {
            self.candidates.found.clear();
        } else {
            self.candidates.probing = true;
            self.io.image(Purpose::Probe, ImageJob::Probe(pairs));
        }
    }
}
