//! A control connection to one replicator of a local directory.
//!
//! `gemel status` shows reports that are up to a second old, and none from a site that the supervisor keeps down.

use crate::local::wiring;
use gemel_control::{Report, Request, Response};
use gemel_net::{Authority, Control, Identity, Tls};
use gemel_operator::local::NAMESPACE;
use std::{fs, path::Path};
use tokio::runtime::{Builder, Runtime};

pub struct Line {
    control: Control,
    runtime: Runtime,
}

impl Line {
    pub fn new(dir: &Path, group: &str, site: &str) -> Self {
        let stored = fs::read(dir.join("run/tls/authority.json")).unwrap();
        let (cert, key): (String, String) = serde_json::from_slice(&stored).unwrap();
        let operator = Authority::from_pem(cert, key).unwrap().issue(&Identity::Operator).unwrap();
        let address = wiring(dir).groups[group].sites.iter().find(|wired| wired.name == site).unwrap().address;
        Self {
            control: Control::new(Tls::new(&operator).unwrap(), NAMESPACE, group, &address.to_string()),
            runtime: Builder::new_current_thread().enable_all().build().unwrap(),
        }
    }

    /// The replicator's state now, once it has opened its journal. Asking gives it no orders.
    #[track_caller]
    pub fn report(&mut self) -> Report {
        let mut found = None;
        gemel_testbed::until("the replicator reports", || {
            if let Ok(Response::Report(report)) = self.runtime.block_on(self.control.call(&Request::Report)) {
                found = Some(*report);
            }
            found.is_some()
        });
        found.unwrap()
    }
}
