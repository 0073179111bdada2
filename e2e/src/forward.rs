//! A pod's port, on this machine's loopback.

use crate::{Namespace, Program, program::Running};
use std::io::{BufRead, BufReader, read_to_string};

/// A running program that forwards a port.
pub struct Forward {
    pub address: String,
    _forwarder: Running,
}

impl Forward {
    /// A `kubectl port-forward`. It is good for one connection, because it ends when one is reset.
    pub fn new(namespace: &Namespace, pod: &str, port: u16) -> Self {
        let program = namespace.kubectl(&["port-forward", "--address=127.0.0.1", pod, &format!(":{port}")]);
        // "Forwarding from ADDRESS -> PORT"
        Self::start(program, |line| line.split(' ').nth(2))
    }

    /// A `gemel dashboard`.
    pub fn dashboard(namespace: &Namespace) -> Self {
        Self::start(namespace.gemel(&["dashboard", "--no-browser"]), |url| url.split('/').nth(2))
    }

    /// `address` finds that in the first line of the program's output.
    fn start(program: Program, address: fn(&str) -> Option<&str>) -> Self {
        let mut forwarder = program.start();
        let line = forwarder.0.stdout.as_mut().and_then(|out| BufReader::new(out).lines().next()?.ok());
        match line.as_deref().and_then(address) {
            Some(address) => Self { address: address.into(), _forwarder: forwarder },
            None => panic!("cannot forward a port: {:?}", forwarder.0.stderr.take().map(read_to_string)),
        }
    }
}
