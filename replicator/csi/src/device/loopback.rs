//! Loop devices that cannot outlive their users.

use super::node::{self, Node};
use crate::{Error, sys};
use std::{
    fs::{self, File},
    io::{self, Seek, SeekFrom},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
    sync::{Mutex, PoisonError, mpsc},
};

/// The smallest, so that an adopted filesystem mounts whatever its sector size.
const SECTOR_BYTES: u32 = 512;

/// Others on the machine may take a free device before we do.
const MAX_ATTEMPTS: usize = 1000;

/// A loop device with autoclear: it goes once this is closed and nothing else has it open or mounted.
///
/// A thread apart holds it open, because the last close of a block device waits for its dirty pages.
pub struct Loop {
    pub node: Node,
    hold: Mutex<Option<mpsc::Sender<()>>>,
}

impl Loop {
    pub async fn attach(backing: PathBuf, read_only: bool) -> Result<Self, Error> {
        Self::hold(move || configure(&backing, read_only)).await
    }

    /// Holds the device `index` that an earlier process set up over a file named `backing`.
    pub async fn reopen(index: i64, backing: String) -> Result<Self, Error> {
        let open = move || {
            let node = node::ensure_loop(index)?;
            let device = File::open(&node.path)?;
            // Its folder depends on a mount namespace that may be gone.
            let found = fs::read_to_string(format!("/sys/block/loop{index}/loop/backing_file"))?;
            match found.trim_end().trim_end_matches(" (deleted)").rsplit('/').next() == Some(&backing) {
                true => Ok((node, device)),
                false => Err(io::Error::other("it serves something else")),
            }
        };
        Self::hold(move || open().map_err(Error::cannot(format!("open /dev/loop{index} again")))).await
    }

    async fn hold(open: impl FnOnce() -> Result<(Node, File), Error> + Send + 'static) -> Result<Self, Error> {
        let (hold, held) = mpsc::channel();
        let (report, reported) = mpsc::channel();
        let keep = move |apart: io::Result<()>| {
            match apart.map_err(Error::cannot("set a thread apart")).and_then(|()| open()) {
                Ok((node, _device)) => {
                    let _ = report.send(Ok(node));
                    let _ = held.recv();
                }
                Err(error) => drop(report.send(Err(error))),
            };
        };
        sys::spawn_apart(keep).map_err(Error::cannot("start a thread for a loop device"))?;
        let node = sys::apart("set up a loop device", move || reported.recv().map_err(io::Error::other)).await??;
        Ok(Self { node, hold: Mutex::new(Some(hold)) })
    }

    /// Follows its backing file, which must have `size` bytes.
    pub async fn resize(&self, size: u64) -> Result<(), Error> {
        let path = self.node.path.clone();
        sys::apart(format!("resize {}", path.display()), move || {
            let mut device = File::open(path)?;
            sys::resize_loop(&device)?;
            match device.seek(SeekFrom::End(0))? {
                found if found == size => Ok(()),
                found => Err(io::Error::other(format!("it has {found} bytes, and not {size}"))),
            }
        })
        .await
    }

    /// After this the device's number may be anyone's.
    pub fn close(&self) {
        self.hold.lock().unwrap_or_else(PoisonError::into_inner).take();
    }
}

fn configure(backing: &Path, read_only: bool) -> Result<(Node, File), Error> {
    let open = |path: &Path, flags| {
        let opened = File::options().read(true).write(!read_only).custom_flags(flags).open(path);
        opened.map_err(Error::cannot(format!("open {}", path.display())))
    };
    let backing = open(backing, libc::O_DIRECT)?;
    node::ensure_misc("/dev/loop-control", node::LOOP_CONTROL_MINOR).map_err(Error::cannot("find the loop driver"))?;
    let control = open(Path::new("/dev/loop-control"), 0)?;
    let flags = sys::LOOP_AUTOCLEAR | sys::LOOP_DIRECT_IO | if read_only { sys::LOOP_READ_ONLY } else { 0 };
    for _ in 0..MAX_ATTEMPTS {
        let index = sys::free_loop(&control).map_err(Error::NoLoopDevice)?;
        let node = node::ensure_loop(index).map_err(Error::cannot("make a loop device's file"))?;
        let configured = open(&node.path, 0).and_then(|device| {
            let what = format!("configure {}", node.path.display());
            sys::configure_loop(&device, &backing, SECTOR_BYTES, flags).map(|()| device).map_err(Error::cannot(what))
        });
        match configured {
            // Another process has taken it, or has taken it and is clearing it already.
            Err(Error::System { cause, .. }) if matches!(cause.raw_os_error(), Some(libc::EBUSY | libc::ENXIO)) => {
                std::thread::sleep(std::time::Duration::from_millis(2));
            }
            other => return other.map(|device| (node, device)),
        }
    }
    Err(Error::NoLoopDevice(io::ErrorKind::ResourceBusy.into()))
}
