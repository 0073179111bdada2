//! The node plugin, as it runs in a cluster, with one volume of a local group.

use crate::local::{Local, program, wiring};
use gemel_net::Pem;
use gemel_operator::local::{BINDER, Dir, NAMESPACE};
use gemel_testbed::kubelet::{Kubelet, Volume};
use std::path::PathBuf;
use std::process::{Child, Command};

const POD: &str = "load";

pub struct Plugin {
    /// The loop device, or the filesystem on it.
    pub path: PathBuf,
    volume: Volume,
    process: Child,
    _folder: tempfile::TempDir,
}

impl Plugin {
    pub fn publish(local: &Local, group: &str, pair: &str, fs_type: Option<&str>) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut command = Command::new(program());
        command.args(["node", "--node", "plugin", "--kubelet-dir"]).arg(folder.path()).env("RUST_LOG", "error");
        let (process, kubelet) = (command.spawn().unwrap(), Kubelet::new(folder.path().into()));
        kubelet.await_plugin();
        let addresses = wiring(local.path()).groups[group].sites.each_ref().map(|site| site.address);
        let pem = Pem::read(Dir::open(local.path()).unwrap().credentials(BINDER, group)).unwrap();
        let volume = kubelet.volume(&format!("{NAMESPACE}/{group}/{pair}/uid"), &pem, &addresses, fs_type);
        Self { path: volume.start_pod(POD), volume, process, _folder: folder }
    }

    /// Has the filesystem follow its pair, and returns how much it holds.
    pub fn grow(&self, pair_bytes: u64) -> u64 {
        assert_eq!(self.volume.grow(POD, pair_bytes).unwrap(), pair_bytes);
        self.volume.stats(POD).unwrap()[0].total
    }
}

impl Drop for Plugin {
    fn drop(&mut self) {
        let _ = self.volume.unpublish(POD).and_then(|()| self.volume.unstage());
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}
