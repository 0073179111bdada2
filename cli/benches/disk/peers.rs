//! What Gemel is measured beside. Like it, they all go through the page cache.

use crate::VOLUME_BYTES;
use gemel_testbed::{run, until};
use serde_json::{Value, json};
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command};
use std::{fs::File, net::TcpListener, os::unix::net::UnixStream, path::PathBuf};

/// The name under which each serves its image.
pub const EXPORT: &str = "data";

/// A folder with images, and the programs that serve them.
pub struct Peer {
    servers: Vec<Child>,
    folder: tempfile::TempDir,
}

impl Peer {
    pub fn file() -> Self {
        let peer = Self { servers: Vec::new(), folder: tempfile::tempdir().unwrap() };
        peer.create("image");
        peer
    }

    pub fn nbdkit() -> Self {
        let mut peer = Self::file();
        peer.serve("nbdkit", "--foreground --pidfile nbdkit.pid --unix nbd.sock file image");
        peer
    }

    /// qemu-storage-daemon, whose writes complete once a qemu-nbd has them too.
    pub fn qemu_mirror() -> Self {
        let mut peer = Self::file();
        peer.create("copy");
        let port = TcpListener::bind("127.0.0.1:0").and_then(|listener| listener.local_addr()).unwrap().port();
        peer.serve("qemu-nbd", &format!("--pid-file qemu-nbd.pid --format raw --bind 127.0.0.1 --port {port} copy"));
        let arguments = format!(
            "--pidfile qemu-storage-daemon.pid --blockdev file,node-name=file,filename=image \
             --blockdev raw,node-name=source,file=file \
             --blockdev nbd,node-name=target,server.type=inet,server.host=127.0.0.1,server.port={port} \
             --nbd-server addr.type=unix,addr.path=nbd.sock \
             --export nbd,id=export,node-name=source,name={EXPORT},writable=on \
             --chardev socket,id=qmp,path=qmp.sock,server=on,wait=off --monitor chardev=qmp"
        );
        peer.serve("qemu-storage-daemon", &arguments);
        let mut monitor = UnixStream::connect(peer.path("qmp.sock")).unwrap();
        let mirror = json!({
            "job-id": "mirror", "device": "source", "target": "target", "sync": "full", "copy-mode": "write-blocking",
        });
        for request in
            [json!({"execute": "qmp_capabilities"}), json!({"execute": "blockdev-mirror", "arguments": mirror})]
        {
            writeln!(monitor, "{request}").unwrap();
        }
        let ready = BufReader::new(monitor).lines().any(|line| {
            let message: Value = serde_json::from_str(&line.unwrap()).unwrap();
            assert!(message["error"].is_null(), "{message}");
            message["event"] == "BLOCK_JOB_READY"
        });
        assert!(ready, "QEMU's mirror did not start");
        peer
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Shows that the writes really went through QEMU's mirror.
    pub fn assert_mirrored(&self) {
        if self.path("copy").exists() {
            run("cmp", &[&self.path("image"), &self.path("copy")]);
        }
    }

    fn create(&self, name: &str) {
        File::create(self.path(name)).and_then(|file| file.set_len(VOLUME_BYTES)).unwrap();
    }

    fn serve(&mut self, program: &str, arguments: &str) {
        let server = Command::new(program).args(arguments.split(' ')).current_dir(&self.folder).spawn();
        self.servers.push(server.unwrap_or_else(|error| panic!("cannot run {program}: {error}")));
        until("the server listens", || self.path(&format!("{program}.pid")).exists());
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        for server in self.servers.iter_mut().rev() {
            let _ = server.kill().and_then(|()| server.wait());
        }
    }
}
