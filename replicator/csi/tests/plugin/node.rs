//! A node: the plugin as a child process, called as the kubelet would call it.

pub use gemel_testbed::kubelet::{Kubelet, Volume};

use gemel_csi::{Config, Limits};
use gemel_testbed::{GROUP, Group, NAMESPACE, PATIENCE, in_mount_namespace, run, this_test, until};
use std::{
    env,
    fs::{self, File},
    io::{self, Read, Write},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    thread,
    time::Duration,
};
use tokio::runtime::Runtime;
use tonic::{Code, Status};

pub const NODE: &str = "worker";
pub const SMALL: u64 = 32 << 20;
pub const MAX_DEVICES: usize = 2;

/// Makes a run of the test's program the plugin, with this as the kubelet's directory.
const AS_PLUGIN: &str = "GEMEL_TEST_PLUGIN";
const AS_KEEPER: &str = "GEMEL_TEST_KEEPER";
const NO_RESEND: &str = "GEMEL_TEST_PLUGIN_NO_RESEND";
const IMPATIENT: &str = "GEMEL_TEST_PLUGIN_IMPATIENT";

/// Runs `test` in a mount namespace and a folder of its own, and checks that no loop device outlasts it.
pub fn scenario(test: impl FnOnce(&Path, &mut Node)) {
    if let Some(kubelet_dir) = env::var_os(AS_PLUGIN) {
        return be_plugin(kubelet_dir.into());
    }
    in_mount_namespace(|| {
        let dir = tempfile::tempdir().unwrap();
        let kubelet_dir = dir.path().join("kube let");
        fs::create_dir(&kubelet_dir).unwrap();
        run("mount", &[&"-t", &"tmpfs", &"tmpfs", &kubelet_dir]);
        let mut node = Node { kubelet: Kubelet::new(kubelet_dir), plugin: None, keeper: None };
        node.start();
        test(dir.path(), &mut node);
        drop(node);
        until("no loop device is left", || loop_devices().is_empty());
    });
}

/// Serves, or keeps, until its input ends, which it does when the test does.
fn be_plugin(kubelet_dir: PathBuf) {
    tracing_subscriber::fmt().with_writer(io::stderr).init();
    // A test that waits on a device cannot be killed while this process lives.
    thread::spawn(|| {
        thread::sleep(PATIENCE * 3);
        std::process::abort();
    });
    let (errand, deleted_after) = (Duration::from_secs(2), Duration::from_secs(1));
    let remind_after = if env::var_os(IMPATIENT).is_some() { errand } else { PATIENCE * 3 };
    let (max_devices, resend) = (MAX_DEVICES, env::var_os(NO_RESEND).is_none());
    let limits = Limits { max_devices, errand, deleted_after, remind_after, resend, ..Limits::default() };
    let stop = async { drop(tokio::task::spawn_blocking(|| io::stdin().read(&mut [0])).await) };
    if env::var_os(AS_KEEPER).is_some() {
        return Runtime::new().unwrap().block_on(gemel_csi::keep(&kubelet_dir, stop)).unwrap();
    }
    let serve = gemel_csi::serve_within(Config { node: NODE.into(), kubelet_dir }, limits, stop);
    Runtime::new().unwrap().block_on(serve).unwrap();
}

/// Loop devices belong to the whole machine, so a test knows its own by its pairs' names.
pub fn pair(name: &str) -> String {
    format!("{name}-{}-x", std::process::id())
}

/// The folders in sysfs of this test's loop devices over FUSE.
pub fn loop_devices() -> Vec<PathBuf> {
    let ours = |device: &PathBuf| {
        fs::read_to_string(device.join("loop/backing_file")).is_ok_and(|file| file.contains(&pair("")))
    };
    fs::read_dir("/sys/block").unwrap().map(|device| device.unwrap().path()).filter(ours).collect()
}

pub fn write_synced(path: &Path, data: &[u8]) -> io::Result<()> {
    let mut file = File::create(path)?;
    file.write_all(data)?;
    file.sync_all()
}

pub fn await_waiting_io() {
    let waits =
        |device: &Path| fs::read_to_string(device.join("inflight")).unwrap().contains(|c| ('1'..='9').contains(&c));
    until("I/O waits on each device", || loop_devices().iter().all(|device| waits(device)));
}

/// The type and the options of each mount at `path`.
pub fn mounts_at(path: &Path) -> Vec<String> {
    let (table, point) = (fs::read_to_string("/proc/mounts").unwrap(), path.to_str().unwrap().replace(' ', "\\040"));
    table.lines().filter_map(|line| Some(line.split_once(&format!(" {point} "))?.1.into())).collect()
}

#[track_caller]
pub fn assert_refused<T>(outcome: Result<T, Status>, code: Code, cause: &str) {
    let Err(status) = outcome else { panic!("it was not refused with {cause:?}") };
    assert!(status.code() == code && status.message().contains(cause), "{status:?}");
}

pub struct Node {
    pub kubelet: Kubelet,
    plugin: Option<Child>,
    keeper: Option<Child>,
}

impl Node {
    pub fn start(&mut self) {
        self.launch(&mut this_test());
    }

    /// Starts a plugin that soon asks again for a pod's restart.
    pub fn start_impatient(&mut self) {
        self.launch(this_test().env(IMPATIENT, "1"));
    }

    /// Starts a plugin that acts as on a kernel before 6.9.
    pub fn start_without_resend(&mut self) {
        self.launch(this_test().env(NO_RESEND, "1"));
    }

    /// Starts a plugin whose mounts are in no namespace but its own, and returns the way to its root.
    pub fn start_secluded(&mut self) -> PathBuf {
        let (test, mut unshare) = (this_test(), Command::new("unshare"));
        self.launch(unshare.arg("--mount").arg(test.get_program()).args(test.get_args()));
        format!("/proc/{}/root", self.plugin.as_ref().unwrap().id()).into()
    }

    pub fn start_keeper(&mut self) {
        let socket = self.kubelet.socket().with_file_name("keeper/keeper.sock");
        let _ = fs::remove_file(&socket);
        self.keeper = Some(self.spawn(this_test().env(AS_KEEPER, "1")));
        until("the keeper listens", || socket.exists());
    }

    pub fn kill_keeper(&mut self) {
        end(self.keeper.take().unwrap());
    }

    /// Asks the keeper to stop.
    pub fn dismiss_keeper(&mut self) -> Child {
        let mut keeper = self.keeper.take().unwrap();
        keeper.stdin.take();
        keeper
    }

    fn spawn(&self, command: &mut Command) -> Child {
        command.env(AS_PLUGIN, &self.kubelet.dir).stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap()
    }

    fn launch(&mut self, command: &mut Command) {
        self.plugin = Some(self.spawn(command));
        self.kubelet.await_plugin();
    }

    pub fn kill(&mut self) {
        end(self.plugin.take().unwrap());
    }

    pub fn stop(&mut self) {
        assert!(self.plugin.take().unwrap().wait().unwrap().success());
    }

    /// A PersistentVolume for `pair`. With no `fs_type` it is a raw Block one.
    pub fn volume(&self, group: &Group, pair: &str, fs_type: Option<&str>) -> Volume {
        self.kubelet.volume(&format!("{NAMESPACE}/{GROUP}/{pair}/uid-1"), &group.pem, &group.addresses, fs_type)
    }
}

fn end(mut process: Child) {
    process.kill().unwrap();
    until("the killed process has ended", || process.try_wait().unwrap().is_some());
}

impl Drop for Node {
    fn drop(&mut self) {
        [self.keeper.take(), self.plugin.take()].into_iter().flatten().for_each(end);
        let _ = Command::new("umount").arg("--lazy").arg(&self.kubelet.dir).status();
    }
}
