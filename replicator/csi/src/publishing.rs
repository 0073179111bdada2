//! Publishing and unpublishing: a pod's own mount of a staged volume.

use crate::{
    Error,
    ledger::{Entry, Target},
    mounts::{self, Mounted, Options},
    plugin::Turn,
    request::{Staging, VolumeId},
};
use futures::future::join_all;
use gemel_net::Failure;
use std::path::{Path, PathBuf};
use tokio::time::timeout;

impl Turn {
    /// Succeeds only with a working device at `target`.
    pub async fn publish(&self, id: &VolumeId, staging: &Staging, target: &Path, read_only: bool) -> Result<(), Error> {
        let options = staging.filesystem.map(|filesystem| Options::new(filesystem, &staging.options));
        let read_only = read_only || options.is_some_and(|options| options.is_read_only());
        if let Some(mounted) = mounts::at(target).await? {
            return self.republish(self.enter(id, staging).await?, target, mounted, read_only).await;
        }
        let (mut entry, staged) = self.stage(id, staging).await?;
        let source = match &staged.mount_point {
            Some(path) => path,
            None if read_only => {
                let node = staged.device.read_only_node().await?;
                self.plugin.entrust(&self.key, &staged.device).await;
                &node.path
            }
            None => &staged.device.node().path,
        };
        entry.targets.insert(target.into(), Target::default());
        self.plugin.ledger.save(&entry).await?;
        mounts::bind(source, target, read_only).await
    }

    /// A running pod holds the mount at `target`, and would not see a new one. So it is only judged.
    async fn republish(&self, mut entry: Entry, target: &Path, mounted: Mounted, read_only: bool) -> Result<(), Error> {
        if !entry.targets.contains_key(target) {
            return Err(Error::Conflict(format!("something else is mounted at {}", target.display())));
        }
        if !self.serves(mounted) {
            self.declare_dead_targets(&mut entry).await?;
            return Err(Error::Dead(target.into()));
        }
        if mounted.read_only != read_only {
            let how = if mounted.read_only { "read-only" } else { "for writing" };
            return Err(Error::Conflict(format!("it is published {how} at {}", target.display())));
        }
        Ok(())
    }

    pub async fn unpublish(&self, id: &VolumeId, target: &Path) -> Result<(), Error> {
        mounts::unmount(target).await?;
        mounts::remove(target).await?;
        if let Some(mut entry) = self.plugin.ledger.load(&self.key).await?
            && entry.id == *id
            && entry.targets.remove(target).is_some()
        {
            self.plugin.ledger.save(&entry).await?;
        }
        Ok(())
    }

    /// The entry's targets that are really mounted.
    pub async fn published(&self, entry: &Entry) -> Result<Vec<(PathBuf, Mounted)>, Error> {
        let mut published = Vec::new();
        for target in entry.targets.keys() {
            published.extend(mounts::at(target).await?.map(|mounted| (target.clone(), mounted)));
        }
        Ok(published)
    }

    /// Asks for the restart of the pods whose device is dead. One request restarts all the pods that use the volume
    /// on this node, so a second would only restart their successors.
    pub async fn declare_dead_targets(&self, entry: &mut Entry) -> Result<(), Error> {
        if self.staged().is_some_and(|staged| staged.device.volume.failed()) {
            // The binder has asked already.
            return Ok(());
        }
        let mut declared = entry.clone();
        for (target, mounted) in self.published(entry).await? {
            if !self.serves(mounted) {
                declared.targets.insert(target, Target { declared_broken: true });
            }
        }
        if declared == *entry {
            return Ok(());
        }
        self.declare_broken(entry).await?;
        *entry = declared;
        self.plugin.ledger.save(entry).await
    }

    /// Asks again, if pods still have the volume and none has a working device. The request is a count in the
    /// group's log, which a failover can set back to a number that the operator has acted on already.
    pub async fn remind(&self, entry: &Entry) -> Result<(), Error> {
        let published = self.published(entry).await?;
        if published.is_empty() || published.into_iter().any(|(_, mounted)| self.serves(mounted)) {
            return Ok(());
        }
        self.declare_broken(entry).await
    }

    async fn declare_broken(&self, entry: &Entry) -> Result<(), Error> {
        let group = self.plugin.groups.get(&entry.id, &entry.access)?;
        let cause = match self.staged() {
            Some(staged) if staged.device.volume.failed() => "completed writes or its attachment were lost",
            Some(staged) if !staged.device.works() => "its FUSE session has ended",
            _ => self.plugin.why_dead(&self.key),
        };
        let declaration = async {
            group.answers_within(self.plugin.limits.errand).await;
            let _ = timeout(self.plugin.limits.errand / 4, explain(entry, cause)).await;
            group.binder.declare_broken(&entry.id.pair).await
        };
        timeout(self.plugin.limits.errand, declaration).await.map_err(|_| Error::NotServed)??;
        tracing::warn!("the device of volume {} has failed, because {cause}; asked for its pods' restart", entry.id);
        Ok(())
    }

    fn serves(&self, mounted: Mounted) -> bool {
        self.staged().is_some_and(|staged| staged.device.works() && staged.device.has(mounted.device))
    }
}

/// Has the volume's next failure put down to `cause`, at each replicator that listens.
async fn explain(Entry { id, access, .. }: &Entry, cause: &str) {
    let (Ok(tls), failure) = (access.tls(), Failure { pair: id.pair.clone(), cause: cause.into() }) else { return };
    join_all(access.addresses.iter().map(|address| failure.tell(&tls, &id.namespace, &id.group, address))).await;
}
