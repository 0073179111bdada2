//! The system calls that rustix lacks.
#![allow(unsafe_code)]

use crate::Error;
use std::{
    ffi::CString,
    fs::File,
    io,
    os::fd::{AsFd, AsRawFd, OwnedFd},
    ptr,
    sync::{Arc, mpsc},
    thread,
};
use tokio::io::{Interest, unix::AsyncFd};

fn checked(result: impl Into<i64>) -> io::Result<i64> {
    let result = result.into();
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

/// Starts a thread with a descriptor table of its own, which holds only the standard streams.
///
/// Whatever may wait on one of our devices must run on such a thread. The kernel ends those waits when /dev/fuse is
/// closed, and closes it when the last thread that shares its table has exited. A waiting thread in that table
/// would keep a killed plugin, and every user of its devices, hanging for ever.
///
/// `work` must not capture or return a descriptor, and must not wake a tokio task, which writes to one. It is told
/// if the table could not be separated.
pub fn spawn_apart<T: Send + 'static>(
    work: impl FnOnce(io::Result<()>) -> T + Send + 'static,
) -> io::Result<thread::JoinHandle<T>> {
    thread::Builder::new().name("gemel-apart".into()).spawn(|| {
        // SAFETY: with UNSHARE only this new thread's copies are closed, and nothing on it refers to them.
        let closed = unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_UNSHARE) };
        work(checked(closed).map(drop))
    })
}

/// Keeps `descriptor` open on a thread apart, until the result is dropped. It is for a block device, whose last
/// close waits for its dirty pages.
pub fn hold_apart(descriptor: OwnedFd) -> io::Result<mpsc::Sender<()>> {
    let (number, (hold, held), (report, reported)) = (descriptor.as_raw_fd(), mpsc::channel(), mpsc::channel());
    thread::Builder::new().name("gemel-apart".into()).spawn(move || {
        // SAFETY: the first call gives this thread a table of its own, and nothing on it refers to what is closed.
        let apart = unsafe {
            checked(libc::syscall(libc::SYS_close_range, number + 1, u32::MAX, libc::CLOSE_RANGE_UNSHARE))
                .and_then(|_| checked(libc::syscall(libc::SYS_close_range, 0, (number - 1).max(0), 0)))
        };
        if report.send(apart).is_ok() {
            // The thread's end closes its table.
            let _ = held.recv();
        }
    })?;
    reported.recv().map_err(io::Error::other)?.map(|_| hold)
}

/// Runs `work` under the rules of [`spawn_apart`]. A failure is reported as "cannot `what`".
pub async fn apart<T: Send + 'static>(
    what: impl Into<String>,
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> Result<T, Error> {
    let join = || spawn_apart(|apart| apart.and_then(|()| work()))?.join().map_err(|_| io::Error::other("a panic"))?;
    let outcome = tokio::task::spawn_blocking(join).await.unwrap_or_else(|error| Err(error.into()));
    outcome.map_err(|cause| Error::System { what: what.into(), cause })
}

/// Has the current runtime poll `file`. The caller must not swap the file inside the result.
pub fn watch_readable(file: Arc<File>) -> io::Result<AsyncFd<Arc<File>>> {
    // SAFETY: a `File` owns its descriptor, which so stays open and the same for as long as the result lives.
    Ok(unsafe { AsyncFd::register_with_interest(file, Interest::READABLE) }?)
}

pub const LOOP_READ_ONLY: u32 = 1;
pub const LOOP_AUTOCLEAR: u32 = 4;
pub const LOOP_DIRECT_IO: u32 = 16;

const LOOP_SET_CAPACITY: u16 = 0x4c07;
const LOOP_CONFIGURE: u16 = 0x4c0a;
const LOOP_CTL_GET_FREE: u16 = 0x4c82;

/// `struct loop_config` of linux/loop.h, with the fields that stay zero run together.
#[repr(C)]
struct LoopConfig {
    fd: u32,
    block_size: u32,
    before_flags: [u32; 13],
    flags: u32,
    after_flags: [u64; 30],
}

const _: () = assert!(size_of::<LoopConfig>() == 304);

/// The number of an unbound loop device, which is made if there is none. Nothing reserves it for the caller.
pub fn free_loop(control: impl AsFd) -> io::Result<i64> {
    // SAFETY: this request takes no argument.
    checked(unsafe { libc::ioctl(control.as_fd().as_raw_fd(), LOOP_CTL_GET_FREE.into()) })
}

pub fn configure_loop(device: impl AsFd, backing: impl AsFd, block_size: u32, flags: u32) -> io::Result<()> {
    let fd = backing.as_fd().as_raw_fd().cast_unsigned();
    let config = LoopConfig { fd, block_size, before_flags: [0; _], flags, after_flags: [0; _] };
    // SAFETY: the kernel only reads `config`, which has the layout that this request takes.
    checked(unsafe { libc::ioctl(device.as_fd().as_raw_fd(), LOOP_CONFIGURE.into(), &raw const config) }).map(drop)
}

/// Gives a loop device the size that its backing file has now.
pub fn resize_loop(device: impl AsFd) -> io::Result<()> {
    // SAFETY: this request takes no argument.
    checked(unsafe { libc::ioctl(device.as_fd().as_raw_fd(), LOOP_SET_CAPACITY.into(), 0) }).map(drop)
}

/// Makes a detached mount read-only.
pub fn set_read_only(mount: impl AsFd) -> io::Result<()> {
    let attr = libc::mount_attr { attr_set: libc::MOUNT_ATTR_RDONLY, attr_clr: 0, propagation: 0, userns_fd: 0 };
    let (fd, size) = (mount.as_fd().as_raw_fd(), size_of_val(&attr));
    // SAFETY: the kernel only reads the path and `attr`, which outlive the call.
    checked(unsafe {
        libc::syscall(libc::SYS_mount_setattr, fd, c"".as_ptr(), libc::AT_EMPTY_PATH, &raw const attr, size)
    })
    .map(drop)
}

/// Whether the resolver says that `host` does not exist. The standard library does not tell that from an outage.
pub fn no_such_host(host: &str) -> io::Result<bool> {
    let host = CString::new(host)?;
    let mut found = ptr::null_mut();
    // SAFETY: `host` outlives the call, and the list is freed only if one was returned.
    unsafe {
        let code = libc::getaddrinfo(host.as_ptr(), ptr::null(), ptr::null(), &raw mut found);
        if code == 0 {
            libc::freeaddrinfo(found);
        }
        Ok(code == libc::EAI_NONAME)
    }
}
