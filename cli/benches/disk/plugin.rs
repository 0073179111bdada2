//! The node plugin, as it runs in a cluster, with one volume of a local group.

use crate::mirror::{GROUP, Mirror};
use gemel_harness::local::{program, wiring};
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
    pub fn publish(mirror: &Mirror, pair: &str, fs_type: Option<&str>) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut command = Command::new(program());
        command.args(["node", "--node", "bench", "--kubelet-dir"]).arg(folder.path()).env("RUST_LOG", "error");
        let (process, kubelet) = (command.spawn().unwrap(), Kubelet::new(folder.path().into()));
        kubelet.await_plugin();
        let addresses = wiring(mirror.path()).groups[GROUP].sites.each_ref().map(|site| site.address);
        let pem = Pem::read(Dir::open(mirror.path()).unwrap().credentials(BINDER, GROUP)).unwrap();
        let volume = kubelet.volume(&format!("{NAMESPACE}/{GROUP}/{pair}/uid"), &pem, &addresses, fs_type);
        Self { path: volume.start_pod(POD), volume, process, _folder: folder }
    }
}

impl Drop for Plugin {
    fn drop(&mut self) {
        let _ = self.volume.unpublish(POD).and_then(|()| self.volume.unstage());
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}
