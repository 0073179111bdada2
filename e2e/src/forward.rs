//! A pod's port, on this machine's loopback.

use crate::Namespace;
use rustix::process::{Pid, Signal, kill_process};
use std::io::{BufRead, BufReader};
use std::process::Child;

/// A `kubectl port-forward`. It is good for one connection, because it ends when one is reset.
pub struct Forward {
    pub address: String,
    kubectl: Child,
}

impl Forward {
    pub fn new(namespace: &Namespace, pod: &str, port: u16) -> Self {
        let program = namespace.kubectl(&["port-forward", "--address=127.0.0.1", pod, &format!(":{port}")]);
        let mut kubectl = program.spawn().unwrap_or_else(|failure| panic!("{failure}"));
        // "Forwarding from ADDRESS -> PORT"
        let line = kubectl.stdout.as_mut().and_then(|out| BufReader::new(out).lines().next()?.ok());
        match line.as_ref().and_then(|line| line.split(' ').nth(2)) {
            Some(address) => Self { address: address.into(), kubectl },
            None => panic!("cannot forward to {pod}: {:?}", kubectl.wait_with_output()),
        }
    }
}

impl Drop for Forward {
    fn drop(&mut self) {
        // The child is `timeout`, which passes this signal on.
        let _ = kill_process(Pid::from_child(&self.kubectl), Signal::TERM);
        let _ = self.kubectl.wait();
    }
}
