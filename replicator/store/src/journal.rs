//! The half of the store that an acknowledgement waits for.

use crate::disk::Folder;
use crate::ring::Ring;
use crate::{Behind, Cursor, Error, FORMAT, GROWN_FORMAT, JournalDone, JournalJob, sealed};
use gemel_control::{LogName, Orders};
use gemel_wire::{Entry, Op};
use serde::{Deserialize, Serialize};

const CONTROL: &str = "control";

/// What makes a folder a log. It is written last when one is made.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Control {
    pub log: LogName,
    pub salt: u64,
    pub capacity: u64,
    pub incarnation: u64,
    pub orders: Option<Orders>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub behind: Option<Behind>,
    /// The journal may hold an entry that grows a volume.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub grown: bool,
}

impl Control {
    pub fn load(folder: &Folder) -> Result<Option<Self>, Error> {
        sealed::read_json(folder, CONTROL)
    }

    pub fn save(&self, folder: &Folder) -> Result<(), Error> {
        let restores = |orders: &Orders| orders.record.restore.is_some() || orders.record.torn.is_some();
        let is_new = self.grown || self.orders.as_ref().is_some_and(restores);
        sealed::write_json(folder, CONTROL, if is_new { GROWN_FORMAT } else { FORMAT }, self)
    }
}

/// Runs [`JournalJob`]s.
pub struct Journal {
    pub(crate) folder: Folder,
    pub(crate) ring: Ring,
    pub(crate) control: Control,
}

impl Journal {
    pub fn run(&mut self, job: JournalJob) -> JournalDone {
        match job {
            JournalJob::Append { at, entries } => JournalDone::Appended(self.append(at, entries)),
            JournalJob::Fetch { from, end, bytes } => JournalDone::Fetched(self.fetch(from, end, bytes)),
            JournalJob::SaveOrders(orders) => {
                self.control.orders = Some((*orders).clone());
                JournalDone::SavedOrders(self.control.save(&self.folder).map(|()| orders))
            }
            JournalJob::SaveBehind(behind) => {
                self.control.behind = Some(behind);
                JournalDone::SavedBehind(self.control.save(&self.folder))
            }
        }
    }

    fn append(&mut self, at: Cursor, entries: Vec<Entry>) -> Result<Cursor, Error> {
        if !self.control.grown && entries.iter().any(|entry| matches!(entry.op, Op::Grow { .. })) {
            let control = Control { grown: true, ..self.control.clone() };
            control.save(&self.folder)?;
            self.control = control;
        }
        let cost = entries.iter().map(|entry| entry.op.cost()).sum();
        Ok(Cursor { offset: self.ring.write(at.offset, &entries, cost)?, number: at.number + entries.len() as u64 })
    }

    fn fetch(&self, from: Cursor, end: Cursor, bytes: u64) -> Result<(Vec<Entry>, Cursor), Error> {
        let (mut fetched, mut at) = (Vec::new(), from);
        while at < end && at.offset - from.offset < bytes {
            let (entries, next) = self.ring.entries(at)?;
            fetched.extend(entries);
            at = next;
        }
        Ok((fetched, at))
    }
}
