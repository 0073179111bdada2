//! The end of a plugin that is asked to stop.

use crate::{
    device::Device,
    plugin::{Plugin, Staged},
    succession,
};
use futures::future::join_all;
use std::{sync::Arc, time::Duration};
use tokio::time::timeout;
use tracing::{info, warn};

/// How long each step of stopping may take. Together they fit the pod's grace period.
const STEP: Duration = Duration::from_secs(10);

impl Plugin {
    /// Leaves the devices with the keeper, and fails those that it does not hold. Either way it flushes them, and
    /// their attachments stay, as their pods do.
    pub async fn stop(&self) {
        self.room.close();
        self.keeper.announce_leave();
        let _ = timeout(STEP, self.await_turns()).await;
        let kept = self.keeper.settle().await;
        let working = self.all_staged().into_iter().filter(|(_, staged)| staged.device.works());
        let (kept, doomed): (Vec<_>, Vec<_>) = working.partition(|(key, _)| kept.contains(key));
        join_all(doomed.iter().map(|(key, staged)| fail(key, staged))).await;
        self.keeper.seal().await;
        hand_over(&kept).await;
    }
}

async fn fail(key: &str, staged: &Staged) {
    if !matches!(timeout(STEP, staged.write_back()).await, Ok(Ok(()))) {
        warn!("stopping before the page cache of volume {key} was written back");
    }
    staged.device.session.abort();
    staged.device.session.ended().await;
    flush(key, &staged.device).await;
}

/// The page cache stays as it is: a thread that waited for its writeback would outlast a kill.
async fn hand_over(kept: &[(String, Arc<Staged>)]) {
    let park = async |key: &str, device: &Device| {
        let parked = timeout(STEP, device.session.park()).await.is_ok();
        device.session.abort();
        device.session.ended().await;
        if parked {
            flush(key, device).await;
        }
        parked
    };
    let parked = join_all(kept.iter().map(|(key, staged)| park(key, &staged.device))).await;
    let groups = || kept.iter().map(|(_, staged)| &staged.device.group);
    let busy: Vec<_> = groups().zip(parked).filter(|(_, parked)| !parked).map(|(group, _)| group).collect();
    for group in groups() {
        group.binder.stop().await;
        if busy.iter().all(|busy| !Arc::ptr_eq(busy, group))
            && let Err(cause) = succession::set_parked(&group.will, true)
        {
            warn!("cannot note that no request is in flight: {cause}");
        }
    }
    if !kept.is_empty() {
        info!("left {} devices with the keeper; their I/O waits for the next plugin", kept.len());
    }
}

async fn flush(key: &str, device: &Device) {
    if !matches!(timeout(STEP, device.volume.flush()).await, Ok(Ok(()))) {
        warn!("stopping before volume {key} was flushed; its unflushed writes may be lost");
    }
}
