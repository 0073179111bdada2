//! What several tests do to a local directory.

use crate::local::{Local, program};
use gemel_testbed::until;
use rustix::process::Signal;
use serde_json::{Value, json};
use std::process::{Child, Command, Stdio};
use std::{fs, path::PathBuf};

pub const BANK: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../manifests/examples/bank.yaml");

pub fn object(kind: &str, name: &str, spec: Value) -> Value {
    json!({"apiVersion": gemel_crds::API_VERSION, "kind": kind, "metadata": {"name": name}, "spec": spec})
}

pub fn group(name: &str) -> Value {
    object(
        "ConsistencyGroup",
        name,
        json!({"sites": [{"name": "east"}, {"name": "west"}], "journal": {"size": "16Mi"}}),
    )
}

pub fn pair(name: &str, group: &str) -> Value {
    object("VolumePair", name, json!({"group": group, "size": "1Mi"}))
}

pub fn plan(name: &str, groups: &[&str]) -> Value {
    object("SwapPlan", name, json!({"groups": groups}))
}

/// `object` with one field of its spec set. `path` is as in `sites/0/name`.
pub fn with(mut object: Value, path: &str, value: Value) -> Value {
    *path.split('/').fold(&mut object["spec"], |parent, step| match step.parse::<usize>() {
        Ok(index) => &mut parent[index],
        Err(_) => &mut parent[step],
    }) = value;
    object
}

impl Local {
    /// The example: group and plan `bank`, with pairs `data` and `wal`.
    pub fn bank() -> Self {
        let local = Self::new();
        local.run(&["up", "-f", BANK]);
        local
    }

    /// Writes `objects` to a file, and returns its path.
    pub fn file_of(&self, objects: &[Value]) -> String {
        let path = self.path().join("objects.yaml");
        fs::write(&path, objects.iter().map(|object| format!("---\n{object}\n")).collect::<String>()).unwrap();
        path.to_str().unwrap().into()
    }

    #[track_caller]
    pub fn up_with(&self, objects: &[Value]) {
        self.run(&["up", "-f", &self.file_of(objects)]);
    }

    #[track_caller]
    pub fn apply(&self, objects: &[Value]) -> String {
        self.run(&["apply", "-f", &self.file_of(objects)])
    }

    /// Runs a line that a command has printed for pasting, in the directory. It must succeed.
    #[track_caller]
    pub fn shell(&self, line: &str) {
        let mut shell = Command::new("sh");
        shell.arg("-c").arg(format!(r#"gemel() {{ "$0" "$@"; }}; {line}"#)).arg(program());
        let output = shell.current_dir(self.path()).output().unwrap();
        assert!(output.status.success(), "{line}: {output:?}");
    }

    /// Starts a command, and does not wait for it.
    pub fn spawn(&self, arguments: &[&str]) -> Child {
        self.command(arguments).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
    }

    #[track_caller]
    pub fn wait(&self, kind: &str, name: &str, goal: &str) {
        self.run(&["wait", kind, name, "--for", goal, "--timeout", "60s"]);
    }

    #[track_caller]
    pub fn status(&self, kind: &str, name: &str) -> Value {
        self.json(&["get", kind, name])["status"].take()
    }

    /// An object's status as the next supervisor would find it. `path` is as in `swapplans/bank`.
    pub fn stored_status(&self, path: &str) -> Value {
        let file = fs::read(self.path().join(format!("objects/{path}.json"))).unwrap();
        serde_json::from_slice::<Value>(&file).unwrap()["status"].take()
    }

    /// Kills a process, and returns once its successor runs.
    #[track_caller]
    pub fn kill(&self, process: &str) {
        let pid = self.pid(process);
        if process == "supervisor" {
            self.kill_supervisor();
            // It returns at once, since all may not be Ready.
            self.output(&["up", "--timeout", "0"]);
        } else {
            self.signal(pid, Signal::KILL);
        }
        until(&format!("a new {process} runs"), || self.pid_if_any(process).is_some_and(|new| new != pid));
    }

    #[track_caller]
    pub fn kill_supervisor(&self) {
        self.signal(self.pid("supervisor"), Signal::KILL);
        until("the supervisor has ended", || !self.output(&["status"]).status.success());
    }

    pub fn uri(&self, pair: &str) -> String {
        format!("nbd+unix:///{pair}?socket={}", self.socket().display())
    }

    pub fn image(&self, site: &str, pair: &str) -> PathBuf {
        self.path().join(format!("sites/{site}/volumes/{pair}.img"))
    }

    /// Stops everything, and has `cmp` compare the two sites' images.
    #[track_caller]
    pub fn assert_identical_after_down(&self, pairs: &[&str]) {
        self.run(&["down"]);
        for pair in pairs {
            gemel_testbed::run("cmp", &[&self.image("east", pair), &self.image("west", pair)]);
        }
    }
}

/// Whether the process exists, other than as a zombie.
pub fn is_alive(pid: u32) -> bool {
    fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}
