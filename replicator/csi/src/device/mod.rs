//! A volume as a block device: a loop device over a FUSE file.

mod fuse;
mod fuse_wire;
mod loopback;
mod node;

pub use node::{Node, parse_number};

use crate::{Error, group::Group, sys};
use fuse::Session;
use gemel_binder::Volume;
use loopback::Loop;
use rustix::fs::Dev;
use std::{fs::File, os::fd::AsRawFd, sync::Arc, time::Duration};
use tokio::{runtime::Handle, sync::OnceCell, time::timeout};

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

impl Device {
    /// `name` is what `losetup` shows as the backing file.
    pub async fn create(name: String, group: Arc<Group>, volume: Volume, runtime: &Handle) -> Result<Self, Error> {
        let (session, root) = Session::start(&name, volume.clone(), group.traffic.clone(), runtime).map_err(
            Error::cannot("mount a FUSE file; the node needs the fuse module and the plugin its privileges"),
        )?;
        let writable = Loop::attach(format!("/proc/self/fd/{}/{name}", root.as_raw_fd()).into(), false).await?;
        Ok(Self { group, volume, session, name, writable, read_only: OnceCell::new() })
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
        self.node().number == number || self.read_only.get().is_some_and(|device| device.node.number == number)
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
