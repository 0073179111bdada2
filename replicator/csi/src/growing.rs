//! Growing a staged volume to the size that its pair has: the file, the loop devices, and the filesystem.

use crate::{Error, mounts, plugin::Turn, request::VolumeId};
use std::path::Path;
use tokio::time::timeout;

impl Turn {
    /// Returns the size of the volume that is staged or published at `path`, which is at least `wanted`.
    pub async fn grow(&self, id: &VolumeId, path: &Path, wanted: u64) -> Result<u64, Error> {
        let entry = self.plugin.ledger.load(&self.key).await?.filter(|entry| entry.id == *id);
        let entry = entry.ok_or_else(|| Error::NotMounted(path.into()))?;
        if path != entry.staging && !(entry.targets.contains_key(path) && mounts::at(path).await?.is_some()) {
            return Err(Error::NotMounted(path.into()));
        }
        let staged = self.staged().filter(|staged| staged.device.works()).ok_or_else(|| Error::Dead(path.into()))?;
        let device = &staged.device;
        let found = timeout(self.plugin.limits.errand, device.volume.refresh_size()).await;
        // The next plugin must know the size before any I/O can reach past the old one.
        self.plugin.entrust(&self.key, device).await;
        let found = found.map_err(|_| Error::NotServed)??;
        if found < wanted {
            return Err(Error::StillSmall { found, wanted });
        }
        device.grow().await?;
        let Some(filesystem) = entry.filesystem else { return Ok(found) };
        // Otherwise the tool would work on whatever else is there.
        if !staged.is_mounted_at(&entry.staging).await? {
            return Err(Error::NotMounted(entry.staging));
        }
        self.plugin.reclaim(&self.key).await;
        let grown = filesystem.grow(device, &entry.staging).await;
        self.plugin.entrust(&self.key, device).await;
        grown.map(|()| found)
    }
}
