//! A Gemel group in local mode, whose sites dial each other as in a cluster.

use gemel_harness::{line::Line, local::Local, scene::object};
use gemel_testbed::until;
use serde_json::json;
use std::{fs, ops::Deref};

pub const GROUP: &str = "disk";
pub const SITES: [&str; 2] = ["east", "west"];
/// A quarter of the default, so that it wraps often.
pub const JOURNAL_BYTES: u64 = 256 << 20;

pub struct Mirror(Local);

impl Deref for Mirror {
    type Target = Local;

    fn deref(&self) -> &Local {
        &self.0
    }
}

impl Mirror {
    /// Returns once the pairs are served.
    pub fn up(mode: &str, pairs: &[&str], pair_bytes: u64) -> Self {
        let (sites, journal) = (SITES.map(|name| json!({"name": name})), json!({"size": JOURNAL_BYTES.to_string()}));
        let mut objects =
            vec![object("ConsistencyGroup", GROUP, &json!({"mode": mode, "sites": sites, "journal": journal}))];
        let pair = json!({"group": GROUP, "size": pair_bytes.to_string()});
        objects.extend(pairs.iter().map(|name| object("VolumePair", name, &pair)));
        let mirror = Self(Local::new());
        fs::write(mirror.path().join("manifest.yaml"), objects.concat()).unwrap();
        mirror.start();
        mirror
    }

    pub fn start(&self) {
        let mut up = self.command(&["up", "-f"]);
        let output = up.arg(self.path().join("manifest.yaml")).env("GEMEL_DIRECT_PEERS", "1").output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }

    /// Waits until the standby has everything, and returns how much was resynced so far.
    pub fn drain(&self) -> u64 {
        self.run(&["wait", "cg", GROUP, "--for", "Protected"]);
        let mut active = Line::new(self.path(), GROUP, SITES[0]);
        until("the standby has caught up", || active.report().lag_micros == 0);
        active.report().counters.copied_bytes
    }

    /// Runs a load that must leave the copy in order. A group that gave its standby up would only seem fast.
    pub fn carry<T>(&self, load: impl FnOnce() -> T) -> T {
        let before = self.drain();
        let outcome = load();
        assert_eq!(self.drain(), before, "the standby fell behind and was resynced");
        outcome
    }
}
