//! What a site would lead with if it lost power now and were then promoted.

use crate::disk::{SimDisk, image};
use crate::site::setup;
use fastrand::Rng;
use gemel_control::WhenFull;
use gemel_store::{Error, ImageDone, ImageJob, Policy};
use gemel_wire::{Ledger, VolumeId};
use std::collections::BTreeMap;

pub struct Survivor {
    pub ledger: Ledger,
    /// Without the volumes that it has set aside.
    pub images: BTreeMap<VolumeId, Vec<u8>>,
    pub fell_back: bool,
}

impl Survivor {
    /// None if the store knows that it cannot lead. `disk` is not changed.
    pub fn of(disk: &SimDisk, rng: Rng) -> Result<Option<Self>, Error> {
        let disk = disk.after_power_loss(rng);
        let (_, mut replica, recovered) = gemel_store::open(setup(&disk, 1 << 16, [0; 2]))?;
        if !recovered.survey.absent.is_empty() {
            return Ok(None);
        }
        let end = recovered.boundaries.last().copied().unwrap_or_default();
        let policy = Policy { essential: None, reserve_bytes: u64::MAX, when_full: WhenFull::Hold };
        let mut ledger = recovered.ledger;
        recovered.entries.iter().for_each(|entry| ledger.apply(entry));
        replica.run(ImageJob::Apply { entries: recovered.entries, through: end }, &policy)?;
        let fell_back = replica.survey().fallback.is_some();
        if fell_back && let ImageDone::Moved(older) = replica.run(ImageJob::RollBack { end }, &policy)? {
            ledger = *older;
        }
        let gaps = replica.survey().gaps;
        if ledger.lineage.is_none() || gaps.values().any(|gap| gap.aside.is_none()) {
            return Ok(None);
        }
        let fit = ledger.volumes.iter().filter(|(id, _)| !gaps.contains_key(id));
        let images =
            fit.map(|(&id, volume)| (id, disk.state().read(&image(&volume.name), volume.size_bytes))).collect();
        Ok(Some(Self { ledger, images, fell_back }))
    }
}
