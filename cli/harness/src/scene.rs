//! One group of four pairs in local mode, as a user's commands show it.

use crate::line::Line;
use crate::local::Local;
use crate::script::{Images, PAIR_BYTES, PAIRS, Script, last_write_in};
use gemel_control::Report;
use gemel_crds::{Condition, GroupLoss, GroupStatus, Loss, PROTECTED, PairPhase, PairStatus, READY, Truth};
use gemel_testbed::{nbd::Client, until};
use rustix::process::Signal;
use serde_json::{Value, from_value, json};
use std::cell::RefCell;
use std::time::{Duration, Instant};
use std::{fs, ops::Deref, path::PathBuf};

/// The name of the group, and of its plan.
pub const GROUP: &str = "copy";
/// It starts active.
pub const EAST: &str = "east";
pub const WEST: &str = "west";

pub fn other(site: &str) -> &'static str {
    if site == EAST { WEST } else { EAST }
}

pub struct Scene {
    local: Local,
    spec: RefCell<Value>,
    pair_bytes: usize,
}

impl Deref for Scene {
    type Target = Local;

    fn deref(&self) -> &Local {
        &self.local
    }
}

/// One document of a manifest.
pub fn object(kind: &str, name: &str, spec: &Value) -> String {
    format!("---\n{}\n", crate::steps::object(kind, name, spec.clone()))
}

/// A JSON merge patch.
fn merge(value: &mut Value, patch: Value) {
    let Value::Object(fields) = patch else { return *value = patch };
    for (key, patch) in fields {
        merge(&mut value[&key], patch);
        value.as_object_mut().unwrap().retain(|_, field| !field.is_null());
    }
}

impl Scene {
    /// A folder in which nothing runs yet.
    pub fn new() -> Self {
        Self::with_pairs_of(PAIR_BYTES)
    }

    /// A [`Script`] knows only pairs of [`PAIR_BYTES`].
    pub fn with_pairs_of(pair_bytes: usize) -> Self {
        let spec = json!({"sites": [{"name": EAST}, {"name": WEST}], "journal": {"size": "64Mi"}});
        Self { local: Local::new(), spec: spec.into(), pair_bytes }
    }

    pub fn up(spec: Value) -> Self {
        let scene = Self::new();
        scene.start(spec);
        scene
    }

    /// Returns once the group is Protected. `spec` adds to the group's.
    pub fn start(&self, spec: Value) {
        merge(&mut self.spec.borrow_mut(), spec);
        let pairs =
            PAIRS.map(|pair| object("VolumePair", pair, &json!({"group": GROUP, "size": self.pair_bytes.to_string()})));
        let plan = object("SwapPlan", GROUP, &json!({"groups": [GROUP]}));
        self.manifest("up", &(object("ConsistencyGroup", GROUP, &self.spec.borrow()) + &pairs.concat() + &plan));
        self.await_protected();
    }

    /// Changes the group's spec.
    pub fn change(&self, patch: Value) {
        merge(&mut self.spec.borrow_mut(), patch);
        self.manifest("apply", &object("ConsistencyGroup", GROUP, &self.spec.borrow()));
    }

    pub fn add_pair(&self, name: &str, mut spec: Value) {
        spec["group"] = GROUP.into();
        self.manifest("apply", &object("VolumePair", name, &spec));
    }

    fn manifest(&self, command: &str, yaml: &str) {
        let path = self.path().join("manifest.yaml");
        fs::write(&path, yaml).unwrap();
        self.run(&[command, "-f", path.to_str().unwrap()]);
    }

    /// Kills a site and the binder, so that nothing can be replayed.
    pub fn disaster(&self, site: &str) {
        let binder = self.pid("binder");
        // Stopping it first makes the two deaths one moment for the writer.
        self.signal(binder, Signal::STOP);
        self.signal(self.replicator(site), Signal::STOP);
        self.run(&["site", "kill", site]);
        self.signal(binder, Signal::KILL);
        until("a new binder runs", || self.pid_if_any("binder").is_some_and(|pid| pid != binder));
        until("the new binder listens", || std::os::unix::net::UnixStream::connect(self.socket()).is_ok());
    }

    /// Keeps a site's replicator from running until the result is dropped.
    pub fn stall(&self, site: &str) -> impl Drop {
        struct Stalled<'a>(&'a Local, u32);
        impl Drop for Stalled<'_> {
            fn drop(&mut self) {
                self.0.signal(self.1, Signal::CONT);
            }
        }
        self.signal(self.replicator(site), Signal::STOP);
        Stalled(self, self.replicator(site))
    }

    pub fn fail_over(&self, site: &str) {
        self.run(&["swap", GROUP, "--to", site, "--allow-data-loss"]);
    }

    /// Asks for a swap with these arguments.
    #[track_caller]
    pub fn assert_refused(&self, arguments: &[&str], cause: &str) {
        let before = self.group().epoch;
        let message = self.fail(&[&["swap", GROUP], arguments].concat());
        assert!(message.contains("Refused") && message.contains(cause), "{message}");
        assert_eq!(self.group().epoch, before);
    }

    pub fn replicator(&self, site: &str) -> u32 {
        self.pid(&format!("replicator-{GROUP}-{site}"))
    }

    pub fn group(&self) -> GroupStatus {
        from_value(self.json(&["get", "cg", GROUP])["status"].take()).unwrap()
    }

    pub fn pair(&self, name: &str) -> PairStatus {
        from_value::<Option<_>>(self.json(&["get", "volumepair", name])["status"].take()).unwrap().unwrap_or_default()
    }

    pub fn line(&self, site: &str) -> Line {
        Line::new(self.path(), GROUP, site)
    }

    /// A site's state now.
    #[track_caller]
    pub fn report(&self, site: &str) -> Report {
        self.line(site).report()
    }

    /// All that the site's process has sent to the other.
    pub fn sent_bytes(&self, site: &str) -> usize {
        self.report(site).counters.link_sent_bytes as usize
    }

    pub fn loss(&self) -> GroupLoss {
        from_value::<Loss>(self.json(&["lost", GROUP])).unwrap().groups.remove(0)
    }

    fn condition(&self, kind: &str, name: &str) -> Condition {
        let conditions: Vec<Condition> =
            from_value(self.json(&["get", kind, GROUP])["status"]["conditions"].take()).unwrap();
        conditions.into_iter().find(|condition| condition.type_ == name).unwrap()
    }

    pub fn is_protected(&self) -> bool {
        self.condition("cg", PROTECTED).status == Truth::True
    }

    #[track_caller]
    pub fn await_protected(&self) {
        self.run(&["wait", "cg", GROUP, "--for", PROTECTED, "--timeout", "60s"]);
    }

    /// Waits until the group is not Protected for `reason`, and returns the message.
    #[track_caller]
    pub fn await_unprotected(&self, reason: &str) -> String {
        self.await_false("cg", PROTECTED, reason)
    }

    #[track_caller]
    pub fn await_unready(&self, reason: &str) -> String {
        self.await_false("cg", READY, reason)
    }

    #[track_caller]
    pub fn await_plan_hindered(&self, reason: &str) -> String {
        self.await_false("swapplan", READY, reason)
    }

    #[track_caller]
    fn await_false(&self, kind: &str, name: &str, reason: &str) -> String {
        let mut message = String::new();
        until(&format!("{name} is False for {reason}"), || {
            let condition = self.condition(kind, name);
            message = condition.message;
            condition.status == Truth::False && condition.reason == reason
        });
        message
    }

    #[track_caller]
    pub fn await_phases(&self, phases: [PairPhase; 4]) {
        until(&format!("the pairs are {phases:?}"), || PAIRS.map(|pair| self.pair(pair).phase) == phases);
    }

    /// Waits until a site has taken no write for a second.
    #[track_caller]
    pub fn await_standstill(&self, site: &str) {
        let (mut line, mut last) = (self.line(site), (u64::MAX, Instant::now()));
        until("writes are held", || {
            let writes = line.report().counters.writes;
            if writes != last.0 {
                last = (writes, Instant::now());
            }
            last.1.elapsed() > Duration::from_secs(1)
        });
    }

    /// Waits until the standby's images have the script's last write, and the group is Protected.
    #[track_caller]
    pub fn await_standby(&self, site: &str, script: &Script) {
        until("the standby has every write", || self.last_write_at(site) == script.log.len());
        self.await_protected();
    }

    pub fn last_write_at(&self, site: &str) -> usize {
        self.stored(site).iter().map(|image| last_write_in(image)).max().unwrap()
    }

    /// Stops everything, and checks both sites' images.
    #[track_caller]
    pub fn assert_both_hold(&self, script: &Script) {
        self.run(&["down"]);
        for site in [EAST, WEST] {
            assert_eq!(script.prefix_in(&self.stored(site)), script.log.len(), "site {site}");
        }
    }

    /// The volumes as an application reads them.
    pub fn served(&self) -> Images {
        PAIRS.map(|pair| Client::open(&self.socket(), pair).read(0, PAIR_BYTES))
    }

    /// The volumes as a site's files have them.
    pub fn stored(&self, site: &str) -> Images {
        PAIRS.map(|pair| fs::read(self.image(site, pair)).unwrap())
    }

    pub fn journal(&self, site: &str) -> PathBuf {
        self.path().join(format!("sites/{site}/journals/{GROUP}"))
    }
}
