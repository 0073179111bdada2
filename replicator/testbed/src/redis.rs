//! Debian's redis-server, as the peer in comparisons.

use crate::until;
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};

/// Dropping it stops the server.
pub struct Redis {
    pub endpoint: String,
    child: Child,
    _folder: tempfile::TempDir,
}

impl Redis {
    pub fn start(options: &[&str]) -> Self {
        // Other tests take ports on 127.0.0.1 all the time, and could take this one before the server does.
        let address = TcpListener::bind("127.0.0.77:0").unwrap().local_addr().unwrap();
        let folder = tempfile::tempdir().unwrap();
        let child = Command::new("redis-server")
            .args(["--bind", &address.ip().to_string(), "--port", &address.port().to_string()])
            .args(["--save", "", "--databases", "1", "--protected-mode", "no", "--repl-diskless-sync-delay", "0"])
            .args(options)
            .current_dir(folder.path())
            .stdout(Stdio::null())
            .spawn()
            .expect("redis-server is installed");
        let redis = Self { endpoint: address.to_string(), child, _folder: folder };
        until("redis-server listens", || TcpStream::connect(address).is_ok());
        redis
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}
