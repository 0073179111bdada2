//! One structure with two connectors in local mode, and its clients.

use crate::local::Local;
use crate::scene::{EAST, WEST, object};
use gemel::resp;
use gemel_structure::Report;
use gemel_testbed::until;
use rustix::process::Signal;
use serde_json::{Value, from_value, json};
use std::{fs, ops::Deref};

/// The name of the structure, and of its plan.
pub const NAME: &str = "shared";

/// A client for which a lost connection is a failure.
pub struct Client(pub resp::Client);

impl Client {
    #[track_caller]
    pub fn connect(endpoint: &str) -> Self {
        Self(resp::Client::connect(endpoint).unwrap())
    }

    #[track_caller]
    pub fn call(&mut self, command: &str) -> Value {
        self.send(command);
        self.receive()
    }

    #[track_caller]
    pub fn call_words(&mut self, words: &[&str]) -> Value {
        self.0.send(words).expect("the connection holds");
        self.receive()
    }

    #[track_caller]
    pub fn send(&mut self, command: &str) {
        self.0.send(&command.split(' ').collect::<Vec<_>>()).expect("the connection holds");
    }

    #[track_caller]
    pub fn receive(&mut self) -> Value {
        self.0.receive().expect("the connection holds")
    }

    #[track_caller]
    pub fn number(&mut self, command: &str) -> i64 {
        let reply = self.call(command);
        reply.as_i64().unwrap_or_else(|| panic!("{command}: {reply}"))
    }
}

#[track_caller]
pub fn assert_error(reply: Value, start: &str) {
    assert!(reply["error"].as_str().is_some_and(|text| text.starts_with(start)), "{reply:.300} is not {start}");
}

pub struct Structure {
    local: Local,
    pub endpoints: [String; 2],
    pub password: Option<String>,
}

impl Deref for Structure {
    type Target = Local;

    fn deref(&self) -> &Local {
        &self.local
    }
}

/// The structure and its plan. `spec` adds to a List that is slow to break, since tests share their machine.
pub fn manifest(spec: Value) -> String {
    let sites = json!([{"name": EAST}, {"name": WEST}]);
    let mut whole = json!({"type": "List", "size": "64Mi", "auth": "None", "breakAfter": "2s", "sites": sites});
    whole.as_object_mut().unwrap().extend(spec.as_object().unwrap().clone());
    object("DuplexedStructure", NAME, &whole) + &object("SwapPlan", NAME, &json!({"structures": [NAME]}))
}

impl Structure {
    pub fn up(spec: Value) -> Self {
        Self::up_in(Local::new(), spec, &[])
    }

    /// Returns once it is Protected.
    pub fn up_in(local: Local, spec: Value, environment: &[(&str, &str)]) -> Self {
        let path = local.path().join("manifest.yaml");
        fs::write(&path, manifest(spec.clone())).unwrap();
        let up =
            local.command(&["up", "-f", path.to_str().unwrap()]).envs(environment.iter().copied()).output().unwrap();
        assert!(up.status.success(), "{}", String::from_utf8_lossy(&up.stderr));
        let endpoints = from_value(local.json(&["get", "dxs", NAME])["status"]["endpoints"].take()).unwrap();
        let password = (spec["auth"] == "Password").then(|| local.run(&["password", NAME]).trim().into());
        let structure = Self { local, endpoints, password };
        structure.wait("Protected");
        structure
    }

    pub fn change(&self, spec: Value) {
        let path = self.path().join("manifest.yaml");
        fs::write(&path, manifest(spec)).unwrap();
        self.run(&["apply", "-f", path.to_str().unwrap()]);
    }

    /// An authenticated client. Even numbers get one connector, and odd numbers the other.
    #[track_caller]
    pub fn client(&self, number: usize) -> Client {
        let mut client = Client::connect(&self.endpoints[number % 2]);
        if let Some(password) = &self.password {
            assert_eq!(client.call_words(&["AUTH", password]), "OK");
        }
        client
    }

    pub fn port(&self, connector: usize) -> &str {
        self.endpoints[connector].rsplit_once(':').unwrap().1
    }

    pub fn status(&self) -> Value {
        self.json(&["get", "dxs", NAME])["status"].take()
    }

    pub fn epoch(&self) -> u64 {
        self.status()["epoch"].as_u64().unwrap()
    }

    pub fn active(&self) -> &'static str {
        if self.status()["activeSite"] == EAST { EAST } else { WEST }
    }

    /// For a condition or a phase.
    #[track_caller]
    pub fn wait(&self, goal: &str) {
        self.run(&["wait", "dxs", NAME, "--for", goal, "--timeout", "60s"]);
    }

    #[track_caller]
    pub fn await_epoch_after(&self, epoch: u64) {
        until("a survivor is named", || self.epoch() > epoch);
    }

    /// Waits until both sites hold the data, and the plan's site is the active one.
    #[track_caller]
    pub fn settle(&self) {
        until("the structure is Duplex at its plan's site", || {
            let (status, plan) = (self.status(), self.json(&["get", "swapplan", NAME])["status"].take());
            let ready = |condition: &Value| condition["type"] == "Ready" && condition["status"] == "True";
            status["phase"] == "Duplex"
                && status["activeSite"] == plan["activeSite"]
                && plan["conditions"].as_array().is_some_and(|conditions| conditions.iter().any(ready))
        });
    }

    pub fn facility(&self, site: &str) -> u32 {
        self.pid(&format!("facility-{NAME}-{site}"))
    }

    /// Kills both facilities so that neither sees the other go, and keeps them down.
    pub fn kill_both(&self) {
        [EAST, WEST].map(|site| self.facility(site)).into_iter().for_each(|pid| self.signal(pid, Signal::STOP));
        for site in [EAST, WEST] {
            self.run(&["site", "kill", site]);
        }
    }

    pub fn reports(&self) -> Vec<Report> {
        from_value(self.json(&["status"])["facilities"][NAME].take()).unwrap()
    }

    /// Waits until both facilities give the same digest of `keys` keys, and returns it.
    #[track_caller]
    pub fn digest(&self, keys: u64) -> String {
        let mut digest = None;
        until("both instances have the same digest", || {
            let [one, other] = &self.reports()[..] else { return false };
            digest = one.digest.clone().filter(|_| one.digest == other.digest && [one.keys, other.keys] == [keys; 2]);
            digest.is_some()
        });
        digest.unwrap()
    }
}
