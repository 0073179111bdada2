//! Growing a volume.
//!
//! The new space must read as zeros at both sites. A device has anything there, and so has a file whose growth was lost
//! in a failover, since no image is ever shortened. Zeroing a device can take long, so it is done beforehand, a piece at
//! a time. The entry itself zeroes whatever is not known to be clear.

use crate::{Error, Policy, Replica};
use gemel_control::Room;
use gemel_wire::{Extent, Ledger, Volume, VolumeId};
use std::collections::BTreeMap;

impl Replica {
    pub(crate) fn make_room(&mut self, wanted: Vec<(VolumeId, u64)>) -> BTreeMap<String, Room> {
        let mut found = BTreeMap::new();
        let mut clearing = false;
        for (id, size_bytes) in wanted {
            let Some(volume) = self.state.core.ledger.volumes.get(&id).cloned() else { continue };
            let room = match self.absent.get(&id) {
                Some(why) => Room::Lacking(why.clone()),
                None => self.clear(&volume, size_bytes, clearing).unwrap_or_else(|why| Room::Lacking(why.to_string())),
            };
            clearing |= room == Room::Clearing;
            found.insert(volume.name, room);
        }
        found
    }

    /// Zeroes a piece of the new space, unless the job is `busy` with another volume's.
    fn clear(&mut self, volume: &Volume, size_bytes: u64, busy: bool) -> Result<Room, Error> {
        let spare = self.shelf.spare(volume, size_bytes)?;
        // A fallback may be longer than the volume is now.
        let may_write = !busy && self.state.core.fallback.is_none();
        let clear = spare.is_empty() || (may_write && self.shelf.get(volume)?.clear(spare)?);
        Ok(if clear { Room::Ready(size_bytes) } else { Room::Clearing })
    }

    /// Lengthens the image of a volume that the ledger still has at a smaller size, and returns whether that was done.
    /// If not, the volume is set aside.
    pub(crate) fn lengthen(&mut self, id: VolumeId, size_bytes: u64, policy: &Policy) -> Result<bool, Error> {
        let Some(known) = self.state.core.ledger.volumes.get(&id) else { return Ok(false) };
        match self.shelf.get(&Volume { size_bytes, ..known.clone() }) {
            Ok(_) => Ok(true),
            Err(error) => self.set_aside(self.state.extent(id), error, policy).map(|()| false),
        }
    }

    /// Lengthens the images of the volumes that are larger in `ledger`, and returns all of each for which that failed.
    pub(crate) fn lengthen_to(&mut self, ledger: &Ledger, policy: &Policy) -> Result<Vec<Extent>, Error> {
        let mut failed = Vec::new();
        for (&id, volume) in &ledger.volumes {
            let grew = self.state.core.ledger.shares(ledger, id) && self.state.extent(id).length < volume.size_bytes;
            if grew && !self.lengthen(id, volume.size_bytes, policy)? {
                failed.push(Extent::new(id, 0..volume.size_bytes));
            }
        }
        Ok(failed)
    }
}
