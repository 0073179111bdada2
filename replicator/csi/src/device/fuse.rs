//! Serves one volume as one file, directly on /dev/fuse.

use super::{
    fuse_wire::{self, Action, Io, MAX_IO_BYTES, MAX_MESSAGE_BYTES, Request},
    node,
};
use crate::{group::Traffic, keeper::Keeper, sys};
use bytes::Bytes;
use gemel_binder::Volume;
use rustix::{
    io::Errno,
    mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsconfig_set_flag, fsconfig_set_string},
};
use std::{
    cell::RefCell,
    fs::File,
    io::{self, IoSlice},
    os::{
        fd::{AsRawFd, OwnedFd},
        unix::fs::OpenOptionsExt,
    },
    sync::{
        Arc, Weak,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};
use tokio::{
    io::{Interest, unix::AsyncFd},
    runtime::Handle,
    sync::{Notify, watch},
    task::{AbortHandle, JoinSet},
};
use tracing::{error, warn};

thread_local! {
    /// One for each thread and not for each session, since a node may have a thousand of those.
    ///
    /// Not zeros, so that its pages exist: the kernel fails a request if its reader is killed in a page fault.
    static MESSAGE: RefCell<Vec<u8>> = RefCell::new(vec![1; MAX_MESSAGE_BYTES]);
}

/// A running session. It ends by itself once nothing has the file open, and is aborted when dropped.
pub struct Session {
    task: AbortHandle,
    channel: Weak<Channel>,
    tally: Arc<Tally>,
    /// Whether it has been parked.
    open: watch::Receiver<bool>,
}

#[derive(Default)]
struct Tally {
    reads: AtomicU64,
    failures: AtomicU64,
}

/// What a session serves, and with whose help.
pub struct Service {
    pub name: String,
    pub volume: Volume,
    pub traffic: Traffic,
    pub keeper: Keeper,
    pub runtime: Handle,
}

/// What a session's tasks share. When the last of them ends, the kernel fails all I/O on the file.
struct Channel {
    name: String,
    fuse: AsyncFd<Arc<File>>,
    volume: Volume,
    keeper: Keeper,
    tally: Arc<Tally>,
    park: Notify,
    parked: watch::Sender<bool>,
}

impl Drop for Channel {
    fn drop(&mut self) {
        self.keeper.remove(&self.name);
    }
}

/// Has the kernel repeat the requests that an earlier process read from `fuse` and left unanswered. All of them can
/// run twice, since none was reported as complete. Returns false if the kernel is too old.
pub fn resend(fuse: &File) -> io::Result<bool> {
    match rustix::io::write(fuse, &fuse_wire::resend()) {
        Ok(_) => Ok(true),
        Err(Errno::INVAL) => Ok(false),
        Err(errno) => Err(errno.into()),
    }
}

impl Session {
    /// Also returns the root of its mount, which is attached nowhere: a crash leaves no mount to clean up, and no
    /// other process can stumble into it.
    pub fn start(service: Service) -> io::Result<(Self, OwnedFd)> {
        node::ensure_misc("/dev/fuse", node::FUSE_MINOR)?;
        let fuse = File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/fuse")?;
        let root = mount(&fuse)?;
        Ok((Self::resume(service, fuse)?, root))
    }

    /// Serves a descriptor that is mounted already.
    pub fn resume(Service { name, volume, traffic, keeper, runtime }: Service, fuse: File) -> io::Result<Self> {
        let _entered = runtime.enter();
        let fuse = sys::watch_readable(fuse.into())?;
        let (parked, open) = watch::channel(false);
        let tally = Arc::<Tally>::default();
        let channel =
            Arc::new(Channel { name, fuse, volume, keeper, tally: tally.clone(), park: Notify::new(), parked });
        let weak = Arc::downgrade(&channel);
        let task = runtime.spawn(async move {
            match serve(&channel, &traffic).await {
                // An unmount is the one or the other, depending on where in a read it falls.
                Err(cause) if !matches!(Errno::from_io_error(&cause), Some(Errno::NODEV | Errno::CONNABORTED)) => {
                    error!("the device of volume {} has failed: {cause}", channel.name);
                }
                _ => {}
            }
        });
        Ok(Self { task: task.abort_handle(), channel: weak, tally, open })
    }

    /// Calls `lend` with the descriptor, unless the session has ended. It does not end during the call.
    pub fn with_descriptor(&self, lend: impl FnOnce(Arc<File>)) {
        self.channel.upgrade().inspect(|channel| lend(channel.fuse.get_ref().clone()));
    }

    /// Gives the file the size that the volume has now.
    pub fn grow(&self) -> io::Result<()> {
        let channel = self.channel.upgrade().ok_or(Errno::NODEV)?;
        Ok(rustix::io::write(&channel.fuse, &fuse_wire::grown(channel.volume.size())).map(drop)?)
    }

    /// Takes no more requests, and returns once all that it took are answered. Later ones wait in the kernel.
    pub async fn park(&self) {
        self.channel.upgrade().inspect(|channel| channel.park.notify_one());
        let _ = self.open.clone().wait_for(|parked| *parked).await;
    }

    /// Fails all waiting and later I/O on the file.
    pub fn abort(&self) {
        self.task.abort();
    }

    /// After this, nothing more is acknowledged.
    pub async fn ended(&self) {
        let _ = self.open.clone().wait_for(|_| false).await;
    }

    pub fn has_ended(&self) -> bool {
        self.open.has_changed().is_err()
    }

    /// How many reads have succeeded.
    pub fn reads(&self) -> u64 {
        self.tally.reads.load(SeqCst)
    }

    /// How many requests the volume has failed.
    pub fn failures(&self) -> u64 {
        self.tally.failures.load(SeqCst)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.abort();
    }
}

/// None of these calls waits for the server.
fn mount(fuse: &File) -> io::Result<OwnedFd> {
    let context = rustix::mount::fsopen("fuse", FsOpenFlags::FSOPEN_CLOEXEC)?;
    let (fd, max_read) = (fuse.as_raw_fd().to_string(), MAX_IO_BYTES.to_string());
    let options = [("fd", &*fd), ("max_read", &max_read), ("rootmode", "40700"), ("user_id", "0"), ("group_id", "0")];
    for (key, value) in options {
        fsconfig_set_string(&context, key, value)?;
    }
    // The loop driver looks at the file with the credentials of whoever asks it for its status.
    fsconfig_set_flag(&context, "allow_other")?;
    fsconfig_create(&context)?;
    Ok(rustix::mount::fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::MOUNT_ATTR_NOATIME)?)
}

async fn serve(channel: &Arc<Channel>, traffic: &Traffic) -> io::Result<()> {
    let mut requests = JoinSet::new();
    loop {
        let Request { unique, action } = tokio::select! {
            biased;
            () = channel.park.notified() => break,
            request = channel.receive() => request?,
        };
        while requests.try_join_next().is_some() {}
        match action {
            Action::Ignore => {}
            Action::Answer(outcome) => channel.reply(unique, &outcome),
            Action::Io(io) => {
                let admission = traffic.admit(payload_bytes(&io)).await;
                let channel = channel.clone();
                requests.spawn(async move {
                    let outcome = channel.execute(io).await.map_err(|cause| channel.failed(&cause));
                    channel.reply(unique, &outcome);
                    drop(admission);
                });
            }
        }
    }
    requests.join_all().await;
    channel.parked.send_replace(true);
    std::future::pending().await
}

fn payload_bytes(io: &Io) -> u32 {
    match io {
        Io::Read { length, .. } => *length,
        Io::Write { data, .. } => data.len() as u32,
        Io::Zero { .. } | Io::Flush => 0,
    }
}

impl Channel {
    async fn receive(&self) -> io::Result<Request> {
        let read = |fuse: &Arc<File>| {
            MESSAGE.with_borrow_mut(|message| {
                let length = rustix::io::retry_on_intr(|| rustix::io::read(fuse, &mut message[..]))?;
                Ok(fuse_wire::decode(&message[..length], self.volume.size())?)
            })
        };
        // An unmounted session polls as an error, and not as readable.
        self.fuse.async_io(Interest::READABLE | Interest::ERROR, read).await
    }

    async fn execute(&self, io: Io) -> Result<Bytes, gemel_binder::Error> {
        match io {
            Io::Read { offset, length } => {
                let data = self.volume.read(offset, length).await?;
                self.tally.reads.fetch_add(1, SeqCst);
                Ok(data)
            }
            Io::Write { offset, data } => {
                let reply = fuse_wire::written(data.len());
                self.volume.write(offset, data).await.map(|()| reply)
            }
            Io::Zero { offset, length } => self.volume.zero(offset, length).await.map(|()| Bytes::new()),
            Io::Flush => self.volume.flush().await.map(|()| Bytes::new()),
        }
    }

    fn failed(&self, cause: &gemel_binder::Error) -> Errno {
        let failures = self.tally.failures.fetch_add(1, SeqCst) + 1;
        if failures.is_power_of_two() {
            warn!("I/O on volume {} failed ({failures} times so far): {cause}", self.name);
        }
        Errno::IO
    }

    fn reply(&self, unique: u64, outcome: &Result<Bytes, Errno>) {
        let header = fuse_wire::reply_header(unique, outcome);
        let parts = [IoSlice::new(&header), IoSlice::new(outcome.as_deref().unwrap_or_default())];
        match rustix::io::writev(&self.fuse, &parts) {
            // The kernel has given that request up, or the whole session.
            Ok(_) | Err(Errno::NOENT | Errno::NODEV) => {}
            Err(cause) => error!("the kernel refused a reply for volume {}: {cause}", self.name),
        }
    }
}
