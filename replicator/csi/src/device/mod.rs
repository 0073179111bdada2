//! A volume as a block device: a loop device over a FUSE file.

mod fuse;
pub mod fuse_wire;
mod loopback;
mod node;

pub use fuse::{Service, resend};
pub use node::{Node, parse_number};

use crate::{Error, group::Group, sys};
use fuse::Session;
use gemel_binder::Volume;
use loopback::Loop;
use rustix::fs::Dev;
use serde::{Deserialize, Serialize};
use std::{fs::File, os::fd::AsRawFd, sync::Arc, time::Duration};
use tokio::{sync::OnceCell, time::timeout};

/// How long a closing device waits for passing users, such as udev.
const LINGER: Duration = Duration::from_secs(5);

pub struct Device {
    pub group: Arc<Group>,
    pub volume: Volume,
    pub session: Session,
    name: String,
    writable: Loop,
    read_only: OnceCell<Loop>,
}

/// The indexes of a device's loop devices.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Loops {
    writable: i64,
    read_only: Option<i64>,
}

impl Device {
    /// The service's name is what `losetup` shows as the backing file.
    pub async fn create(service: Service, group: Arc<Group>) -> Result<Self, Error> {
        let (name, volume) = (service.name.clone(), service.volume.clone());
        let (session, root) = Session::start(service).map_err(Error::cannot(
            "mount a FUSE file; the node needs the fuse module and the plugin its privileges",
        ))?;
        let writable = Loop::attach(format!("/proc/self/fd/{}/{name}", root.as_raw_fd()).into(), false).await?;
        Ok(Self { group, volume, session, name, writable, read_only: OnceCell::new() })
    }

    /// Serves the device of an earlier process, given its descriptor and its [`Self::loops`].
    pub async fn resume(service: Service, group: Arc<Group>, fuse: File, loops: Loops) -> Result<Self, Error> {
        let (name, volume) = (service.name.clone(), service.volume.clone());
        let session = Session::resume(service, fuse).map_err(Error::cannot("serve its FUSE file"))?;
        let writable = Loop::reopen(loops.writable, name.clone()).await?;
        let read_only = match loops.read_only {
            Some(index) => Some(Loop::reopen(index, format!("loop{}", loops.writable)).await?),
            None => None,
        };
        Ok(Self { group, volume, session, name, writable, read_only: OnceCell::new_with(read_only) })
    }

    pub fn loops(&self) -> Loops {
        Loops { writable: self.node().index, read_only: self.read_only.get().map(|device| device.node.index) }
    }

    /// The writable device, and the read-only one if there is one.
    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        [&self.writable].into_iter().chain(self.read_only.get()).map(|device| &device.node)
    }

    /// Gives the file and the devices the size that the volume has now.
    pub async fn grow(&self) -> Result<(), Error> {
        self.session.grow().map_err(Error::cannot("lengthen its FUSE file"))?;
        for device in [&self.writable].into_iter().chain(self.read_only.get()) {
            device.resize(self.volume.size()).await?;
        }
        Ok(())
    }

    pub fn node(&self) -> &Node {
        &self.writable.node
    }

    /// A second device on top, because a read-only mount of a device file does not stop writes to the device.
    pub async fn read_only_node(&self) -> Result<&Node, Error> {
        Ok(&self.read_only.get_or_try_init(|| Loop::attach(self.node().path.clone(), true)).await?.node)
    }

    /// Whether `number` is one of its two devices.
    pub fn has(&self, number: Dev) -> bool {
        self.nodes().any(|node| node.number == number)
    }

    pub fn works(&self) -> bool {
        !self.volume.failed() && !self.group.is_aborted() && !self.session.has_ended()
    }

    /// Writes back the device's page cache and flushes the volume.
    pub async fn sync(&self) -> Result<(), Error> {
        let path = self.node().path.clone();
        sys::apart(format!("flush {}", path.display()), || File::open(path)?.sync_all()).await
    }

    /// Takes the device away. Whoever still has it open or mounted gets errors from now on.
    pub async fn close(&self) {
        self.read_only.get().inspect(|device| device.close());
        let worked = self.works();
        self.writable.close();
        if worked && timeout(LINGER, self.session.ended()).await.is_err() {
            let (path, name) = (self.node().path.display(), &self.name);
            tracing::warn!("something else still holds {path} of volume {name}; its I/O fails from now on");
        }
        self.session.abort();
        self.session.ended().await;
    }

    /// Runs `work`, which may wait on this device, and fails the device if its replicators turn out to be gone.
    pub async fn unless_gone<T>(&self, work: impl Future<Output = T>) -> T {
        let mut work = std::pin::pin!(work);
        tokio::select! {
            done = &mut work => done,
            () = self.group.gone() => {
                tracing::error!("giving up the unflushed writes of volume {}: its replicators are gone", self.name);
                self.session.abort();
                work.await
            }
        }
    }
}
