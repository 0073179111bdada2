//! Opening a store, whatever the last process left.
//!
//! | Found | Meaning | Done |
//! |---|---|---|
//! | No `control` | A new or wiped volume | A new log, which is cold |
//! | A bad batch, and none after it | A torn write, never acknowledged | The journal ends there |
//! | A bad batch after the checkpoint, and more after it | The images hold writes that the log has lost | Every volume is compared |
//! | A bad batch before the checkpoint | The peer's backlog is lost | Every volume is compared, if the peer needs it |
//! | Bad bitmaps | | What they covered is compared |
//! | A bad undo file | The last consistent image is lost | The copy is unfit until the resync ends |
//! | A rollback half done | | It is finished |
//! | An image gone or replaced | | Nothing, until this site is told to copy it anew |
//! | A bad `control`, or a bad core of `checkpoint` | Nothing can be known | The store does not open |

use crate::disk::Folder;
use crate::images::Shelf;
use crate::journal::Control;
use crate::ring::Ring;
use crate::state::State;
use crate::undo::Undo;
use crate::{Behind, Cursor, Disk, Error, Images, Journal, Policy, Replica, Survey};
use gemel_control::{BLOCK_BYTES, LogName, Orders};
use gemel_wire::{Entry, Ledger};
use std::{collections::BTreeMap, path::PathBuf, sync::Arc};

/// Where a store is, and how to make it if it is not there.
#[derive(Clone)]
pub struct Setup {
    pub disk: Arc<dyn Disk>,
    pub folder: PathBuf,
    pub images: Images,
    pub capacity_bytes: u64,
    /// Random: a new log's name and salt.
    pub entropy: [u64; 2],
}

/// What a store held when it was opened.
pub struct Recovered {
    pub log: LogName,
    /// Greater than at any earlier opening.
    pub incarnation: u64,
    pub orders: Option<Orders>,
    pub behind: Option<Behind>,
    pub capacity_bytes: u64,
    /// What the images hold.
    pub ledger: Ledger,
    /// The durable entries that follow it.
    pub entries: Vec<Entry>,
    /// Every boundary in the journal, from its start to its end.
    pub boundaries: Vec<Cursor>,
    pub survey: Survey,
}

/// Opens the store, and makes all that it finds durable.
pub fn open(setup: Setup) -> Result<(Journal, Replica, Recovered), Error> {
    let folder = Folder { disk: setup.disk.clone(), path: setup.folder };
    let file = folder.create("journal")?;
    file.with(|file| file.lock())?;
    let mut control = match Control::load(&folder)? {
        Some(control) if file.with(|file| file.size())? < control.capacity => return Err(file.damaged()),
        Some(control) => control,
        None => {
            let capacity = setup.capacity_bytes / BLOCK_BYTES * BLOCK_BYTES;
            file.with(|file| file.allocate(capacity).and_then(|()| file.sync()))?;
            folder.discard("loss");
            State::default().store(&folder)?;
            let [name, salt] = setup.entropy;
            let log = LogName(format!("{name:016x}"));
            Control { log, salt, capacity, incarnation: 0, orders: None, behind: None, grown: false }
        }
    };
    control.incarnation += 1;
    // This also syncs the folder, and so any rename that the last process did not live to sync.
    control.save(&folder)?;

    let state = State::load(&folder)?;
    let mut replica = Replica {
        folder: folder.clone(),
        log: control.log.clone(),
        ring: Ring { file, salt: control.salt, capacity: control.capacity },
        shelf: Shelf::new(setup.disk, setup.images),
        saved: state.core.applied,
        synced: state.reach(),
        state,
        urgent: false,
        unsynced: false,
        undo: None,
        absent: BTreeMap::new(),
        failures: BTreeMap::new(),
        loss: None,
        salvage_bytes: 0,
    };
    replica.loss = match replica.load_loss(u64::MAX) {
        Err(Error::Damaged(_)) => None,
        other => other?.map(|report| report.summary),
    };
    replica.measure_salvage();
    replica.find_images()?;
    replica.find_fallback()?;
    let (entries, boundaries) = replica.read_journal()?;
    let recovered = Recovered {
        log: control.log.clone(),
        incarnation: control.incarnation,
        orders: control.orders.clone(),
        behind: control.behind.clone(),
        capacity_bytes: control.capacity,
        ledger: replica.state.core.ledger.clone(),
        entries,
        boundaries,
        survey: replica.survey(),
    };
    Ok((Journal { folder, ring: replica.ring.clone(), control }, replica, recovered))
}

impl Replica {
    fn find_images(&mut self) -> Result<(), Error> {
        let core = &self.state.core;
        for (&id, volume) in &core.ledger.volumes {
            let untouched = self.state.maps.missing.get(id).is_some_and(|missing| missing.bytes() == volume.size_bytes);
            match self.shelf.find(volume, core.backings.get(&volume.name))? {
                // An image is made when it is first written.
                Err(_) if untouched && core.backings.get(&volume.name) == Some(&self.shelf.backing(&volume.name)) => {}
                Err(why) => drop(self.absent.insert(id, why)),
                Ok(()) => {}
            }
        }
        Ok(())
    }

    fn find_fallback(&mut self) -> Result<(), Error> {
        match self.state.core.fallback.clone() {
            None => Undo::discard(&self.folder),
            Some(fallback) if fallback.undoing && !self.absent.is_empty() => self.rebuild(&Policy::default())?,
            Some(fallback) if fallback.undoing => drop(self.roll_back(self.saved.offset, &Policy::default())?),
            Some(fallback) => match Undo::open(&self.folder, &fallback) {
                Err(error @ Error::Damaged(_)) => {
                    tracing::error!("{error}; this copy cannot lead until the resync ends");
                    let mut next = self.state.clone();
                    next.core.fallback = None;
                    self.adopt(next)?;
                }
                other => self.undo = Some(other?),
            },
        }
        Ok(())
    }

    /// The entries that the images lack, and the journal's boundaries.
    fn read_journal(&mut self) -> Result<(Vec<Entry>, Vec<Cursor>), Error> {
        let core = &self.state.core;
        let mut at = core.retained;
        let mut boundaries = vec![at];
        while at < core.applied {
            // Damage here costs nothing unless the peer needs these entries, and is dealt with then.
            at = match self.ring.entries(at) {
                Err(Error::Damaged(_)) => core.applied,
                other => other?.1,
            };
            boundaries.push(at);
        }
        let (mut ledger, mut entries, mut sound) = (core.ledger.clone(), Vec::new(), true);
        let end = self.ring.recover(at.offset, |batch: Vec<Entry>, offset| {
            at = Cursor { offset, number: at.number + batch.len() as u64 };
            boundaries.push(at);
            for entry in batch.into_iter().filter(|entry| entry.number() > core.ledger.head().number) {
                sound &= ledger.admits(&entry);
                ledger.apply(&entry);
                entries.push(entry);
            }
        })?;
        if sound && !end.damaged && at.number == ledger.head().number {
            return Ok((entries, boundaries));
        }
        tracing::error!(
            "{}; this copy cannot lead until it has been compared with the other",
            self.ring.file.damaged()
        );
        let mut next = self.state.clone();
        // The undo file covers the lost entries too, since it is synced before the images are written.
        let fallback = next.core.fallback.take();
        next.doubt_all();
        next.core.fallback = fallback;
        // A lap further on, none of the batches beyond the damage can be taken for a new one.
        next.restart(next.core.ledger.clone(), end.offset + self.ring.capacity);
        self.adopt(next)?;
        Ok((Vec::new(), vec![self.saved]))
    }
}
