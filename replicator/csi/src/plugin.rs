//! The volumes of one node: one operation at a time on each, and what concerns them all.

use crate::{
    Error, Limits,
    data_path::Threads,
    device::{Device, Service},
    group::{Group, Groups},
    grpc::messages::{UNIT_BYTES, UNIT_INODES, VolumeUsage},
    keeper::Keeper,
    ledger::Ledger,
    mounts,
    request::VolumeId,
};
use futures::StreamExt;
use gemel_binder::Volume;
use std::{
    collections::HashMap,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError},
    time::Duration,
};
use tokio::{
    sync::{OwnedMutexGuard, OwnedSemaphorePermit, Semaphore, TryAcquireError},
    time::{Instant, sleep, timeout},
};
use tracing::warn;

/// How long a call waits for the operation before it, until it is refused.
const TURN_TIMEOUT: Duration = Duration::from_secs(5);

const MAX_PARALLEL_ERRANDS: usize = 32;

pub struct Plugin {
    pub limits: Limits,
    pub ledger: Ledger,
    pub groups: Groups,
    pub keeper: Keeper,
    /// One permit for each device that may yet be made. Closed when the plugin stops.
    pub room: Arc<Semaphore>,
    /// Why each volume that the keeper held could not be taken over. It does not change after the start.
    pub forfeits: OnceLock<HashMap<String, String>>,
    slots: Mutex<HashMap<String, Slot>>,
}

#[derive(Default)]
struct Slot {
    turn: Arc<tokio::sync::Mutex<()>>,
    /// Kept outside the turn, so that stopping and measuring need not wait for an operation.
    staged: Option<Arc<Staged>>,
}

/// A device that this process serves.
pub struct Staged {
    pub device: Device,
    /// Where its filesystem belongs; none for a raw Block volume.
    pub mount_point: Option<PathBuf>,
    /// An earlier process served it too, and may have failed requests.
    pub inherited: bool,
    pub _room: OwnedSemaphorePermit,
}

impl Staged {
    /// Sends all that the kernel caches to the volume, and flushes that.
    pub async fn write_back(&self) -> Result<(), Error> {
        if let Some(path) = &self.mount_point
            && self.is_mounted_at(path).await?
        {
            mounts::sync(path).await?;
        }
        self.device.sync().await
    }

    pub async fn is_mounted_at(&self, path: &Path) -> Result<bool, Error> {
        Ok(mounts::at(path).await?.is_some_and(|mounted| self.device.has(mounted.device)))
    }
}

/// The right to change one volume.
pub struct Turn {
    pub plugin: Arc<Plugin>,
    pub key: String,
    _guard: OwnedMutexGuard<()>,
}

impl Turn {
    pub fn staged(&self) -> Option<Arc<Staged>> {
        self.plugin.staged(&self.key)
    }

    pub fn set_staged(&self, staged: Option<Arc<Staged>>) {
        self.plugin.set_staged(&self.key, staged);
    }
}

impl Plugin {
    pub fn new(node: String, limits: Limits, ledger: Ledger, keeper: Keeper, threads: Threads) -> Self {
        let (groups, room) = (Groups::new(node, limits, threads), Semaphore::new(limits.max_devices).into());
        Self { limits, ledger, groups, keeper, room, forfeits: OnceLock::new(), slots: Mutex::default() }
    }

    fn slots(&self) -> MutexGuard<'_, HashMap<String, Slot>> {
        self.slots.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn staged(&self, key: &str) -> Option<Arc<Staged>> {
        self.slots().get(key)?.staged.clone()
    }

    pub fn set_staged(&self, key: &str, staged: Option<Arc<Staged>>) {
        self.slots().entry(key.into()).or_default().staged = staged;
    }

    pub fn all_staged(&self) -> Vec<(String, Arc<Staged>)> {
        self.slots().iter().filter_map(|(key, slot)| Some((key.clone(), slot.staged.clone()?))).collect()
    }

    /// Returns once each operation that has begun has ended.
    pub async fn await_turns(&self) {
        let turns: Vec<_> = self.slots().values().map(|slot| slot.turn.clone()).collect();
        for turn in turns {
            drop(turn.lock().await);
        }
    }

    pub fn take_room(&self) -> Result<OwnedSemaphorePermit, Error> {
        self.room.clone().try_acquire_owned().map_err(|refusal| match refusal {
            TryAcquireError::Closed => Error::Stopping,
            TryAcquireError::NoPermits => Error::TooManyDevices(self.limits.max_devices),
        })
    }

    pub fn service(&self, name: String, group: &Group, volume: Volume) -> Service {
        let (traffic, keeper, runtime) = (group.traffic.clone(), self.keeper.clone(), group.runtime.clone());
        Service { name, volume, traffic, keeper, runtime }
    }

    /// Runs `operation` to its end, also if the caller gives up. A retry waits for it briefly, and then finds the
    /// work done or is refused.
    pub async fn in_turn<T, F>(self: &Arc<Self>, key: String, operation: impl FnOnce(Turn) -> F) -> Result<T, Error>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, Error>> + Send + 'static,
    {
        let turn = self.slots().entry(key.clone()).or_default().turn.clone();
        let _guard = timeout(TURN_TIMEOUT, turn.lock_owned()).await.map_err(|_| Error::Busy)?;
        if self.room.is_closed() {
            return Err(Error::Stopping);
        }
        tokio::spawn(operation(Turn { plugin: self.clone(), key, _guard })).await.map_err(Error::cannot("finish"))?
    }

    pub async fn usage(&self, id: &VolumeId, path: &Path) -> Result<Vec<VolumeUsage>, Error> {
        mounts::at(path).await?.ok_or_else(|| Error::NotMounted(path.into()))?;
        let staged = match self.staged(&id.key()) {
            Some(staged) if staged.device.works() && staged.is_mounted_at(path).await? => staged,
            _ => return Err(Error::Dead(path.into())),
        };
        if staged.mount_point.is_none() {
            return Ok(vec![VolumeUsage {
                total: staged.device.volume.size(),
                unit: UNIT_BYTES,
                ..Default::default()
            }]);
        }
        let found = mounts::usage(path).await?;
        let usage = |unit, scale: u64, total: u64, free: u64, available: u64| VolumeUsage {
            available: available * scale,
            total: total * scale,
            used: total.saturating_sub(free) * scale,
            unit,
        };
        Ok(vec![
            usage(UNIT_BYTES, found.f_frsize, found.f_blocks, found.f_bfree, found.f_bavail),
            usage(UNIT_INODES, 1, found.f_files, found.f_ffree, found.f_ffree),
        ])
    }

    /// Looks after the volumes that are in the ledger and have no working device: those of an earlier process, those
    /// that have failed, and those whose release no replicator has heard yet. Never returns.
    pub async fn tend(self: &Arc<Self>) {
        // For each of them, when it is overdue: its pods should have been restarted by then.
        let mut deadlines = HashMap::<String, Instant>::new();
        loop {
            self.slots().retain(|_, slot| slot.staged.is_some() || Arc::strong_count(&slot.turn) > 1);
            let mut keys = self.ledger.keys().await.inspect_err(|cause| warn!("{cause}")).unwrap_or_default();
            keys.retain(|key| !self.staged(key).is_some_and(|staged| staged.device.works()));
            let now = Instant::now();
            deadlines.retain(|key, _| keys.contains(key));
            let errands = keys.into_iter().map(|key| {
                let overdue = deadlines.get(&key).is_some_and(|&deadline| now >= deadline);
                if overdue || !deadlines.contains_key(&key) {
                    deadlines.insert(key.clone(), now + self.limits.remind_after);
                }
                (key, overdue)
            });
            let errand = |(key, overdue): (String, bool)| async move {
                match self.tend_one(key.clone(), overdue).await {
                    Ok(()) | Err(Error::Busy | Error::Stopping) => {}
                    Err(cause) => warn!("cannot clean up after volume {key} yet: {cause}"),
                }
            };
            futures::stream::iter(Vec::from_iter(errands)).for_each_concurrent(MAX_PARALLEL_ERRANDS, errand).await;
            sleep(self.limits.errand).await;
        }
    }

    async fn tend_one(self: &Arc<Self>, key: String, overdue: bool) -> Result<(), Error> {
        let Some(entry) = self.ledger.load(&key).await? else { return Ok(()) };
        let declared = self.staged(&key).is_some_and(|staged| staged.device.volume.failed())
            || (!entry.targets.is_empty() && entry.targets.values().all(|target| target.declared_broken));
        if declared && !overdue {
            return Ok(());
        }
        // Waiting here, before the turn, keeps an absent group from holding up the kubelet's calls.
        let group = self.groups.get(&entry.id, &entry.access)?;
        if group.answers_within(self.limits.errand).await || group.looks_deleted().await {
            self.in_turn(key, |turn| async move { turn.tend(overdue).await }).await?;
        }
        Ok(())
    }
}
