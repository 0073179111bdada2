//! Finds or makes the filesystem on a device. Nothing that may hold data is formatted.

use crate::{Error, device::Device, mounts, sys};
use rustix::thread::CapabilitySet;
use serde::{Deserialize, Serialize};
use std::{
    fs::File,
    io::Write,
    path::Path,
    process::{Command, Output},
};

/// Holds the superblocks of both filesystems.
const SIGNATURE_BYTES: u64 = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Filesystem {
    Ext4,
    Xfs,
}

impl Filesystem {
    pub fn named(name: &str) -> Result<Self, Error> {
        match name {
            "" | "ext4" => Ok(Self::Ext4),
            "xfs" => Ok(Self::Xfs),
            _ => Err(Error::Invalid(format!("fsType {name:?} is not supported; choose ext4 or xfs"))),
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Ext4 => "ext4",
            Self::Xfs => "xfs",
        }
    }

    /// Returns once `device` holds this filesystem and is durably marked as used.
    pub async fn prepare(self, device: &Device, read_only: bool) -> Result<(), Error> {
        let mut found = probe(device).await?;
        if found.as_deref() == Some("xfs") && !read_only && is_unfinished_xfs(device).await? {
            wipe(device).await?;
            found = probe(device).await?;
        }
        match found.as_deref() {
            Some(found) if found == self.name() => {}
            Some("ext2" | "ext3") if self == Self::Ext4 => {}
            Some(found) => return Err(Error::OtherContents { found: found.into(), wanted: self.name() }),
            None if device.volume.used() => return Err(Error::NoFilesystem),
            None if read_only => return Err(Error::BlankReadOnly),
            None => self.format(device).await?,
        }
        mark_used(device).await
    }

    /// Lets the filesystem that is mounted at `mount_point` fill `device`. It may do so already.
    pub async fn grow(self, device: &Device, mount_point: &Path) -> Result<(), Error> {
        let (program, output) = match self {
            Self::Ext4 => ("resize2fs", run("resize2fs", &[], &device.node().path).await?),
            Self::Xfs => ("xfs_growfs", run("xfs_growfs", &["-d"], mount_point).await?),
        };
        if output.status.success() {
            // The kubelet will not ask again, whatever happens to this node.
            return mounts::sync(mount_point).await;
        }
        let held = rustix::thread::capabilities(None).map(|sets| sets.effective);
        if self == Self::Ext4 && held.is_ok_and(|held| !held.contains(CapabilitySet::SYS_RESOURCE)) {
            return Err(Error::NotGrown("the plugin lacks CAP_SYS_RESOURCE, which a mounted ext4 needs".into()));
        }
        Err(Error::NotGrown(format!("{program} failed: {}", complaint(&output))))
    }

    async fn format(self, device: &Device) -> Result<(), Error> {
        // Neither discards first, which would be replicated as a write to the whole volume.
        let (program, arguments): (_, &[_]) = match self {
            Self::Ext4 => ("mkfs.ext4", &["-q", "-b", "4096", "-m", "0", "-E", "nodiscard"]),
            Self::Xfs => ("mkfs.xfs", &["-q", "-K", "-s", "size=4096"]),
        };
        let output = run(program, arguments, &device.node().path).await?;
        if output.status.success() && device.session.failures() == 0 {
            return device.sync().await;
        }
        // Half a filesystem would pass for data at the next attempt.
        if let Err(cause) = wipe(device).await {
            tracing::warn!("cannot wipe what {program} left on {}: {cause}", device.node().path.display());
        }
        Err(Error::Tool { program, output: complaint(&output) })
    }
}

/// Whether an earlier plugin died inside mkfs.xfs, which writes its superblock first and marks it as in progress.
/// mkfs.ext4 writes its own last.
async fn is_unfinished_xfs(device: &Device) -> Result<bool, Error> {
    const IN_PROGRESS_OFFSET: u64 = 126;
    Ok(!device.volume.used() && until_ended(device, device.volume.read(IN_PROGRESS_OFFSET, 1)).await?[..] == [1])
}

/// Through the device, so that its page cache agrees.
async fn wipe(device: &Device) -> Result<(), Error> {
    let path = device.node().path.clone();
    let zeros = vec![0; SIGNATURE_BYTES.min(device.volume.size()) as usize];
    sys::apart(format!("wipe {}", path.display()), move || {
        let mut file = File::options().write(true).open(path)?;
        file.write_all(&zeros)?;
        file.sync_all()
    })
    .await
}

/// From here on, nothing will format the volume.
pub async fn mark_used(device: &Device) -> Result<(), Error> {
    if device.volume.used() { Ok(()) } else { until_ended(device, device.volume.mark_used()).await }
}

/// A call that bypasses the device must not outlast it.
async fn until_ended<T>(
    device: &Device,
    call: impl Future<Output = Result<T, gemel_binder::Error>>,
) -> Result<T, Error> {
    tokio::select! {
        outcome = call => Ok(outcome?),
        () = device.session.ended() => Err(Error::NotServed),
    }
}

/// What the device holds; none only if it was really read and no signature was found.
async fn probe(device: &Device) -> Result<Option<String>, Error> {
    const NOTHING_FOUND: i32 = 2;
    let output = run("blkid", &["--probe", "--output", "export"], &device.node().path).await?;
    // blkid also says that it found nothing when it could not open or read the device.
    if device.session.failures() > 0 || device.session.reads() == 0 || !device.works() {
        return Err(Error::Unreadable("reading it failed".into()));
    }
    let text = String::from_utf8_lossy(&output.stdout);
    let value = |key| text.lines().find_map(|line| line.strip_prefix(key));
    match (output.status.code(), value("TYPE="), value("PTTYPE=")) {
        (Some(0), Some(kind), _) => Ok(Some(kind.into())),
        (Some(0), None, Some(table)) => Ok(Some(format!("a {table} partition table"))),
        (Some(NOTHING_FOUND), None, None) if output.stderr.is_empty() => Ok(None),
        _ => Err(Error::Unreadable(format!("blkid failed: {}", complaint(&output)))),
    }
}

async fn run(program: &'static str, arguments: &[&str], path: &Path) -> Result<Output, Error> {
    let mut command = Command::new(program);
    command.args(arguments).arg(path).env("LC_ALL", "C");
    sys::apart(format!("run {program}"), move || command.output()).await
}

/// The start of what a tool said. A usage text may follow it.
fn complaint(output: &Output) -> String {
    let text = String::from_utf8_lossy(&output.stderr);
    let lines: Vec<_> = text.lines().take_while(|line| !line.starts_with("Usage")).take(5).collect();
    format!("{} ({})", lines.join(" ").trim(), output.status)
}
