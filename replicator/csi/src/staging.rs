//! Staging and unstaging: from a pair's name to a mounted device, and back.

use crate::{
    Error,
    device::Device,
    filesystem,
    group::Group,
    ledger::Entry,
    mounts::{self, Options},
    plugin::{Staged, Turn},
    request::{Staging, VolumeId},
};
use std::{path::Path, sync::Arc};
use tokio::time::timeout;
use tracing::{info, warn};

impl Turn {
    /// Returns a working device, mounted at the staging path unless it is raw. A dead one is replaced.
    pub async fn stage(&self, id: &VolumeId, staging: &Staging) -> Result<(Entry, Arc<Staged>), Error> {
        let mut entry = self.enter(id, staging).await?;
        if let Some(staged) = self.staged() {
            // A binder whose certificate has expired can get another in no other way.
            staged.device.group.renew(id, &entry.access);
            let unused = self.published(&entry).await?.is_empty();
            // A filesystem that has met an error may have shut down for good, though its device works again.
            let suspect = staged.inherited || staged.device.session.failures() > 0;
            if staged.device.works() && !(unused && suspect) {
                staged.device.unless_gone(make_ready(&staged, staging)).await?;
                return Ok((entry, staged));
            }
        }
        // Held throughout, so that the steps below share one binder.
        let group = self.plugin.groups.get(id, &entry.access)?;
        self.declare_dead_targets(&mut entry).await?;
        self.take_down(&entry).await?;
        match self.bring_up(id, staging, &group).await {
            Ok(staged) => {
                info!("staged volume {id} on {}", staged.device.node().path.display());
                Ok((entry, staged))
            }
            Err(cause) => {
                // After most errors the kubelet takes it that nothing is staged, and will not unstage.
                if let Err(cause) = self.withdraw(&entry).await {
                    warn!("cannot clean up after volume {id} yet: {cause}");
                }
                Err(cause)
            }
        }
    }

    pub async fn unstage(&self, id: &VolumeId, path: &Path) -> Result<(), Error> {
        match self.plugin.ledger.load(&self.key).await? {
            Some(entry) if entry.id == *id && entry.staging == path => self.withdraw(&entry).await,
            _ => Ok(()),
        }
    }

    /// Settles a volume that has no device: its pods must restart, or with none, its attachment must go.
    pub async fn tend(&self, overdue: bool) -> Result<(), Error> {
        match self.plugin.ledger.load(&self.key).await? {
            Some(entry) if self.staged().is_none() && self.published(&entry).await?.is_empty() => {
                self.withdraw(&entry).await
            }
            Some(entry) if overdue => self.remind(&entry).await,
            Some(mut entry) => self.declare_dead_targets(&mut entry).await,
            None => Ok(()),
        }
    }

    /// The volume's entry in the ledger, brought up to date with `staging`.
    pub async fn enter(&self, id: &VolumeId, staging: &Staging) -> Result<Entry, Error> {
        let (access, filesystem) = (staging.access.clone(), staging.filesystem);
        let mut entry = Entry { id: id.clone(), access, staging: staging.path.clone(), filesystem, targets: [].into() };
        let earlier = self.plugin.ledger.load(&self.key).await?;
        match &earlier {
            Some(same) if (&same.id, &same.staging, same.filesystem) == (id, &staging.path, filesystem) => {
                entry.targets = same.targets.clone();
            }
            Some(other) if self.staged().is_none() && self.published(other).await?.is_empty() => {
                self.withdraw(other).await?;
            }
            // The replicators would hand out the same volume for both.
            Some(other) if other.id != *id => return Err(Error::Namesake(other.id.uid.clone())),
            Some(other) => {
                let kind = other.filesystem.map_or("a raw device", |filesystem| filesystem.name());
                return Err(Error::Conflict(format!("it is staged at {} as {kind}", other.staging.display())));
            }
            None => {}
        }
        if earlier.as_ref() != Some(&entry) {
            self.plugin.ledger.save(&entry).await?;
        }
        Ok(entry)
    }

    async fn bring_up(&self, id: &VolumeId, staging: &Staging, group: &Arc<Group>) -> Result<Arc<Staged>, Error> {
        let plugin = &self.plugin;
        let _room = plugin.take_room()?;
        let volume =
            timeout(plugin.limits.attach, group.binder.attach(&id.pair)).await.map_err(|_| Error::NotServed)??;
        let device = Device::create(plugin.service(id.key(), group, volume), group.clone()).await?;
        let mount_point = staging.filesystem.map(|_| staging.path.clone());
        let staged = Arc::new(Staged { device, mount_point, inherited: false, _room });
        self.set_staged(Some(staged.clone()));
        if plugin.room.is_closed() {
            // Stopping has looked for devices to flush already.
            return Err(Error::Stopping);
        }
        staged.device.unless_gone(make_ready(&staged, staging)).await?;
        plugin.entrust(&self.key, &staged.device).await;
        Ok(staged)
    }

    /// Undoes staging, and gives the attachment up. If no replicator hears that, [`Turn::tend`] tries again.
    async fn withdraw(&self, entry: &Entry) -> Result<(), Error> {
        if let Some((target, _)) = self.published(entry).await?.pop() {
            return Err(Error::StillPublished(target));
        }
        let group = self.plugin.groups.get(&entry.id, &entry.access)?;
        if !self.take_down(entry).await? {
            match timeout(self.plugin.limits.errand, group.binder.release(&entry.id.pair)).await {
                Ok(Ok(()) | Err(gemel_binder::Error::NoSuchPair(_))) => {}
                _ if group.looks_deleted().await => {}
                _ => {
                    warn!("volume {} is unmounted, and will be released when its group serves again", entry.id);
                    return Ok(());
                }
            }
        }
        info!("released volume {}", entry.id);
        self.plugin.ledger.forget(&self.key).await
    }

    /// Removes the staging mount and the device, and returns whether the volume was detached too. Pods keep their
    /// own mounts.
    async fn take_down(&self, entry: &Entry) -> Result<bool, Error> {
        let unmount = async { if entry.filesystem.is_some() { mounts::unmount(&entry.staging).await } else { Ok(()) } };
        let Some(staged) = self.staged() else { return unmount.await.map(|()| false) };
        let device = &staged.device;
        self.plugin.reclaim(&self.key).await;
        if !device.works() {
            device.session.abort();
        }
        device
            .unless_gone(async {
                // Unmounting writes nothing back while another mount namespace holds the filesystem.
                if device.works()
                    && let Err(cause) = staged.write_back().await
                {
                    warn!("volume {} may have lost unflushed writes: {cause}", entry.id);
                }
                let unmounted = unmount.await;
                if unmounted.is_err() {
                    self.plugin.entrust(&self.key, device).await;
                }
                unmounted
            })
            .await?;
        let worked = device.works();
        device.close().await;
        let detached = worked
            && tokio::select! {
                detached = device.volume.detach() => {
                    detached.inspect_err(|cause| warn!("cannot detach volume {}: {cause}", entry.id)).is_ok()
                }
                () = device.group.gone() => false,
            };
        self.set_staged(None);
        Ok(detached)
    }
}

async fn make_ready(staged: &Staged, staging: &Staging) -> Result<(), Error> {
    let Some(filesystem) = staging.filesystem else { return filesystem::mark_used(&staged.device).await };
    if !staged.is_mounted_at(&staging.path).await? {
        let options = Options::new(filesystem, &staging.options);
        let (read_only, used) = (staging.reader_only || options.is_read_only(), staged.device.volume.used());
        filesystem.prepare(&staged.device, read_only).await?;
        mounts::mount(staged.device.node(), filesystem, options, &staging.path).await?;
        // The pair may have grown unknown to the kubelet. Its pod is better off with less room than with none.
        if used
            && !read_only
            && let Err(cause) = filesystem.grow(&staged.device, &staging.path).await
        {
            warn!("the filesystem at {} may not fill its volume: {cause}", staging.path.display());
        }
    }
    Ok(())
}
