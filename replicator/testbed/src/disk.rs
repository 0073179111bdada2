//! Disks that fill up, fail or stand still. Use them only inside [`crate::in_mount_namespace`].

use crate::run;
use std::{
    fs::{self, File},
    io::{self, ErrorKind, Read},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
};

const BALLAST: &str = "ballast";

/// An xfs on a loop device, which goes when this is dropped.
pub struct Disk {
    image: PathBuf,
    path: PathBuf,
}

impl Disk {
    /// Makes one in the sparse file `image`, and mounts it at `path`.
    pub fn new(image: &Path, path: &Path) -> Self {
        // The least that mkfs.xfs takes.
        File::create_new(image).and_then(|file| file.set_len(300 << 20)).expect("the disk's image can be made");
        run("mkfs.xfs", &[&"-q", &image]);
        fs::create_dir_all(path).expect("the mount point can be made");
        run("mount", &[&"-o", &"loop", &image, &path]);
        Self { image: image.into(), path: path.into() }
    }

    /// Takes all its free space.
    pub fn fill(&self) {
        let mut ballast = File::options().append(true).create(true).open(self.path.join(BALLAST)).expect("ballast");
        let mut bytes = 256 << 20;
        while bytes >= 4096 {
            let (offset, length) = (ballast.metadata().expect("ballast").len().to_string(), bytes.to_string());
            let mut command = Command::new("fallocate");
            command.args(["--offset", &offset, "--length", &length]).arg(self.path.join(BALLAST));
            if !command.output().expect("fallocate runs").status.success() {
                bytes /= 2;
            }
        }
        let error = io::copy(&mut io::repeat(1).take(u64::MAX), &mut ballast).expect_err("no disk is endless");
        assert_eq!(error.kind(), ErrorKind::StorageFull);
    }

    /// Gives back what [`Self::fill`] took.
    pub fn free(&self) {
        File::create(self.path.join(BALLAST)).expect("the ballast can be emptied");
    }

    /// Fails every read and write from now on, and forgets what was not synced.
    pub fn fail(&self) {
        run("xfs_io", &[&"-x", &"-c", &"shutdown", &self.path]);
    }

    /// Undoes [`Self::fail`]. Nothing may have a file on it open.
    pub fn repair(&self) {
        run("umount", &[&self.path]);
        run("mount", &[&"-o", &"loop", &self.image, &self.path]);
    }

    /// Makes every write wait until the result is dropped.
    pub fn freeze(&self) -> impl Drop + use<> {
        // A process that waits on a frozen disk cannot be killed, so it is thawed even if the test is.
        let mut thaw = Command::new("sh");
        thaw.args(["-c", r#"trap '' INT TERM; read -r _; fsfreeze --unfreeze "$0""#]).arg(&self.path);
        let frozen = Frozen(thaw.stdin(Stdio::piped()).spawn().expect("sh runs"));
        run("fsfreeze", &[&"--freeze", &self.path]);
        frozen
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.path).output();
    }
}

struct Frozen(Child);

impl Drop for Frozen {
    fn drop(&mut self) {
        // Waiting closes its input.
        let _ = self.0.wait();
    }
}
