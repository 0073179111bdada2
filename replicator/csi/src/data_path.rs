//! The threads that serve the devices and run the binders. The node's writeback depends on them.

use crate::Error;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{sync::Once, thread};
use tokio::{
    runtime::{Builder, Handle},
    sync::oneshot,
};

const MAX_THREADS: usize = 4;

/// Dropping this ends the threads, and closes every FUSE session.
pub struct DataPath {
    _ends: Vec<oneshot::Sender<()>>,
}

/// Each group keeps to one thread, since to pass a request to another would cost more than serving it.
pub struct Threads {
    runtimes: Vec<Handle>,
    taken: AtomicUsize,
}

impl DataPath {
    pub fn start() -> Result<(Self, Threads), Error> {
        let start = |_| {
            let runtime = Builder::new_current_thread().on_thread_start(become_flusher).enable_all().build()?;
            let (handle, (end, ended)) = (runtime.handle().clone(), oneshot::channel());
            thread::Builder::new().name("gemel-devices".into()).spawn(move || {
                become_flusher();
                let _ = runtime.block_on(ended);
                runtime.shutdown_background();
            })?;
            Ok((end, handle))
        };
        let count = thread::available_parallelism().map_or(1, |count| count.get().min(MAX_THREADS));
        let started = (0..count).map(start).collect::<std::io::Result<_>>();
        let (ends, runtimes) = started.map_err(Error::cannot("start the threads that serve devices"))?;
        Ok((Self { _ends: ends }, Threads { runtimes, taken: AtomicUsize::new(0) }))
    }
}

impl Threads {
    /// The one for a new group.
    pub fn next(&self) -> &Handle {
        &self.runtimes[self.taken.fetch_add(1, Relaxed) % self.runtimes.len()]
    }
}

/// Keeps this thread's allocations from waiting for the very pages that it must write back.
fn become_flusher() {
    static WARNING: Once = Once::new();
    if let Err(cause) = rustix::process::configure_io_flusher_behavior(true) {
        WARNING.call_once(|| {
            tracing::warn!(
                "PR_SET_IO_FLUSHER was refused ({cause}); without CAP_SYS_RESOURCE, I/O may stall when memory is short"
            );
        });
    }
}
