//! The CSI node plugin: bound volumes as loop devices over FUSE.
//!
//! ```text
//!   kubelet ── grpc ── request ── plugin (turns) ── publishing ── staging ── filesystem, mounts, ledger
//!                                                                    │
//!   pod ── ext4 | xfs | raw ── loop device ── FUSE file ── device ── Volume ── group's Binder
//!                                                             │
//!                                             succession ── keeper (another process)
//! ```
//!
//! Three kinds of thread keep the plugin from waiting on itself. The caller's runtime answers the kubelet. Threads of
//! the plugin's own serve the devices and run the binders, and never block. Whatever may wait on a device runs
//! on a thread apart, which shares no descriptor with the others.

mod absence;
mod data_path;
mod device;
mod error;
mod filesystem;
mod group;
mod growing;
mod grpc;
mod keeper;
mod ledger;
mod mounts;
mod plugin;
mod publishing;
mod renewal;
mod request;
mod staging;
mod stopping;
mod succession;
mod sys;

#[doc(hidden)]
pub use device::fuse_wire;
pub use error::Error;
#[doc(hidden)]
pub use grpc::messages;
pub use keeper::keep;

use plugin::Plugin;
use rustix::process::{Resource, Rlimit};
use std::{
    fs::{self, File, TryLockError},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};
use tokio::net::UnixListener;

/// The name of the CSI driver.
pub const DRIVER: &str = "csi.gemel.dev";

/// Where the plugin runs.
#[derive(Clone, Debug)]
pub struct Config {
    /// The name of the Node.
    pub node: String,
    /// The kubelet's directory, at the path that the kubelet itself uses.
    pub kubelet_dir: PathBuf,
}

/// How much the plugin takes on, and how long it waits.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// The most volumes on the node. Lowered if the process may not open that many files.
    pub max_devices: usize,
    /// How long staging waits for a site to serve. Less than the kubelet's two minutes, so that it hears the cause.
    pub attach: Duration,
    /// How long to wait for a release or a declaration, between attempts, and between looks for a renewed certificate.
    pub errand: Duration,
    /// How often the restart of a pod that still has a dead device is asked for again.
    pub remind_after: Duration,
    /// Staging and unstaging fail a device once neither replicator has answered for this long.
    pub gone_after: Duration,
    /// Waiting I/O fails once neither replicator has answered, or had a name in DNS, for this long.
    pub deleted_after: Duration,
    /// Whether to ask the kernel for the requests that a killed plugin left unanswered.
    pub resend: bool,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_devices: 2048,
            attach: Duration::from_secs(90),
            errand: Duration::from_secs(10),
            remind_after: Duration::from_secs(60),
            gone_after: Duration::from_secs(600),
            deleted_after: Duration::from_secs(30),
            resend: true,
        }
    }
}

/// Takes over the devices that the node's keeper holds, and serves the kubelet until `stop`. Then it leaves the devices
/// with the keeper. If there is none, it flushes them, and they fail.
pub async fn serve(config: Config, stop: impl Future<Output = ()>) -> Result<(), Error> {
    serve_within(config, Limits::default(), stop).await
}

/// [`serve`] with other limits.
pub async fn serve_within(config: Config, limits: Limits, stop: impl Future<Output = ()>) -> Result<(), Error> {
    let Config { node, kubelet_dir } = config;
    if node.is_empty() || !kubelet_dir.is_absolute() {
        return Err(Error::Invalid("the node needs a name, and the kubelet's directory an absolute path".into()));
    }
    let home = kubelet_dir.join("plugins").join(DRIVER);
    let ledger = ledger::Ledger::open(home.join("volumes"))?;
    let _lock = lock(home.join("lock"))?;
    pin_mount_namespace()?;
    let limits = Limits { max_devices: limits.max_devices.min(raise_file_limit()), ..limits };
    let (_data_path, threads) = data_path::DataPath::start()?;

    // The kubelet calls the first socket as soon as it sees the second.
    let sockets = [home.join("csi.sock"), kubelet_dir.join(format!("plugins_registry/{DRIVER}-reg.sock"))];
    sockets.iter().for_each(|socket| drop(fs::remove_file(socket)));
    let (link, parcels) = keeper::Link::open(&kubelet_dir).await?;
    let plugin = Arc::new(Plugin::new(node.clone(), limits, ledger, link.keeper(), threads));
    plugin.take_over(parcels).await?;
    link.start()?;
    plugin.keeper.settle().await;

    let (csi, registration) = (listen(&sockets[0])?, listen(&sockets[1])?);
    let services = grpc::Services { plugin: plugin.clone(), node, kubelet_dir, endpoint: sockets[0].clone() };
    let outcome = tokio::select! {
        failed = services.clone().serve(csi) => failed,
        failed = services.serve(registration) => failed,
        () = plugin.tend() => Ok(()),
        () = plugin.record_renewals() => Ok(()),
        () = stop => Ok(()),
    };
    for socket in sockets {
        let _ = fs::remove_file(socket);
    }
    plugin.stop().await;
    outcome
}

/// A second plugin would take the first one's devices for dead.
fn lock(path: PathBuf) -> Result<File, Error> {
    let what = format!("lock {}", path.display());
    let file = File::create(&path).map_err(Error::cannot(&what))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(Error::AlreadyRunning(path)),
        Err(TryLockError::Error(cause)) => Err(Error::System { what, cause }),
    }
}

/// Holds the process's mount namespace open until it ends.
///
/// An ending process lets go of its namespace before it closes its files. If that were the last with a volume mounted,
/// the unmount would wait for ever on a /dev/fuse that is still open. Held as a file, the namespace goes with the others.
fn pin_mount_namespace() -> Result<(), Error> {
    File::open("/proc/self/ns/mnt").map(std::mem::forget).map_err(Error::cannot("open the mount namespace"))
}

fn listen(path: &Path) -> Result<UnixListener, Error> {
    let bind = || {
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        let listener = UnixListener::bind(path)?;
        fs::set_permissions(path, fs::Permissions::from_mode(0o600)).map(|()| listener)
    };
    bind().map_err(Error::cannot(format!("listen on {}", path.display())))
}

/// Returns how many devices fit. Each takes one descriptor, and three more if it is the only one of its group.
fn raise_file_limit() -> usize {
    const SPARE: u64 = 256;
    let maximum = rustix::process::getrlimit(Resource::Nofile).maximum;
    let _ = rustix::process::setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    let files = rustix::process::getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    usize::try_from(files.saturating_sub(SPARE) / 4).unwrap_or(usize::MAX).max(1)
}
