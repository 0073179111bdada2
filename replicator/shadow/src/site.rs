//! Being the operator of the replicator that keeps the shadow's own volume.

use crate::Config;
use gemel_control::shadow::{self, Trouble};
use gemel_control::{
    Epoch, Idle, Image, Mode, Orders, Record, Report, Request, Response, Room, Settings, Suspend, VolumeOrder,
    shadow_node,
};
use tokio::sync::{mpsc, oneshot};

#[derive(Clone)]
pub struct Site {
    calls: mpsc::Sender<(Request, oneshot::Sender<Response>)>,
    name: String,
    site: String,
}

/// The reason while the replicator is on its way to serving.
pub const STARTING: &str = "Starting";

impl Site {
    pub fn new(calls: mpsc::Sender<(Request, oneshot::Sender<Response>)>, config: &Config) -> Self {
        Self { calls, name: config.name.clone(), site: config.site.clone() }
    }

    pub async fn report(&self) -> Result<Report, Trouble> {
        self.call(Request::Report).await
    }

    /// Succeeds once the replicator serves the volume: to applications if `open`, and else to the shadow alone.
    pub async fn direct(&self, orders: &shadow::Orders, open: bool) -> Result<Report, Trouble> {
        let before = self.report().await?;
        // The revision's last bit says who may attach, so a report shows which of the two is in force.
        let revision = before.record.as_ref().map_or(0, |record| record.revision);
        let record = Record {
            revision: revision + u64::from(revision.is_multiple_of(2) == open),
            epoch: Epoch(1),
            active: self.site.clone(),
            standby: String::new(),
            logs: [(self.site.clone(), before.log)].into(),
            mode: Mode::Async,
            stale: None,
            lease: None,
            max_loss_millis: None,
            swap: None,
            restore: None,
            torn: None,
        };
        let size_bytes = orders.size_bytes;
        let volume = VolumeOrder { size_bytes, error_level: Default::default(), add: true, grow: true };
        let own = Orders {
            record: record.clone(),
            quiesce: false,
            settings: Settings { suspend: Some(Suspend::Purge), ..Settings::default() },
            volumes: [(self.name.clone(), volume)].into(),
            remove: Default::default(),
            fence: orders.fence.map(|generation| (self.name.clone(), generation)).into_iter().collect(),
            verify: None,
            reserved: (!open).then(|| (self.name.clone(), Some(shadow_node(&self.name)))).into_iter().collect(),
        };
        let report = self.call(Request::Direct(own.into())).await?;
        let volume = report.volumes.get(&self.name);
        let unusable = match (report.candidates.get(&self.name), report.room.get(&self.name)) {
            (Some(Image::Unusable(why)), _) | (_, Some(Room::Lacking(why))) if !open || volume.is_none() => Some(why),
            _ => None,
        };
        if let Some(why) = report.fault.as_ref().or(volume.and_then(|volume| volume.fault.as_ref())).or(unusable) {
            return Err(Trouble::new("DiskFault", why));
        }
        match volume {
            _ if report.idle == Some(Idle::Incomplete) => {
                Err(Trouble::new("DiskFault", "its image is gone or damaged; delete the shadow with its volume"))
            }
            Some(volume) if volume.size_bytes > size_bytes => Err(Trouble::new(
                "SizeMismatch",
                format!("its volume has {} bytes, more than spec.size", volume.size_bytes),
            )),
            Some(volume) if report.record == Some(record) && (open || volume.size_bytes == size_bytes) => Ok(report),
            _ => Err(Trouble::new(STARTING, "it is preparing its volume")),
        }
    }

    async fn call(&self, request: Request) -> Result<Report, Trouble> {
        let (reply, response) = oneshot::channel();
        let _ = self.calls.send((request, reply)).await;
        match response.await {
            Ok(Response::Report(report)) => Ok(*report),
            Ok(Response::Unavailable(why)) => Err(Trouble::new(STARTING, why)),
            _ => Err(Trouble::new(STARTING, "its replicator does not answer")),
        }
    }
}
