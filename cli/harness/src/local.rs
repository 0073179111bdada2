//! A local directory, driven through the `gemel` binary as a script would drive it.
//!
//! `GEMEL` names another binary than the one that was just built.

use gemel_operator::local::Wiring;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::{env, fs, thread};

/// How much of each log a failed test prints.
const LOG_LINES: usize = 40;

pub fn program() -> PathBuf {
    // Cargo puts a test in `deps`, and builds its package's program beside that folder.
    let built = || env::current_exe().unwrap().ancestors().nth(2).unwrap().join("gemel");
    env::var_os("GEMEL").map_or_else(built, PathBuf::from)
}

/// Where the processes of a local directory listen.
pub fn wiring(dir: &Path) -> Wiring {
    serde_json::from_slice(&fs::read(dir.join("run/wiring.json")).unwrap()).unwrap()
}

/// Dropping it stops its processes and deletes it.
pub struct Local(tempfile::TempDir);

impl Local {
    /// Nothing runs in it yet.
    pub fn new() -> Self {
        Self(tempfile::Builder::new().prefix("gemel-test-").tempdir().unwrap())
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn socket(&self) -> PathBuf {
        self.path().join("nbd.sock")
    }

    /// `gemel --local DIR ARGUMENTS`, with no terminal to ask.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(program());
        command.arg("--local").arg(self.path()).args(arguments).stdin(Stdio::null());
        command
    }

    pub fn output(&self, arguments: &[&str]) -> Output {
        self.command(arguments).output().expect("the gemel binary runs")
    }

    /// Runs a command that must succeed, and returns its standard output.
    #[track_caller]
    pub fn run(&self, arguments: &[&str]) -> String {
        let Output { status, stdout, stderr } = self.output(arguments);
        assert!(status.success(), "{arguments:?}: {status}: {}", String::from_utf8_lossy(&stderr));
        String::from_utf8(stdout).unwrap()
    }

    /// Runs a command that must fail without a crash, and returns its standard error.
    #[track_caller]
    pub fn fail(&self, arguments: &[&str]) -> String {
        let Output { status, stdout, stderr } = self.output(arguments);
        let [stdout, stderr] = [stdout, stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        assert!(matches!(status.code(), Some(1 | 2)), "{arguments:?}: {status}: {stdout}{stderr}");
        stderr
    }

    #[track_caller]
    pub fn json(&self, arguments: &[&str]) -> Value {
        serde_json::from_str(&self.run(&[arguments, &["-o", "json"]].concat())).unwrap()
    }

    pub fn pid_if_any(&self, process: &str) -> Option<u32> {
        fs::read_to_string(self.path().join(format!("run/{process}.pid"))).ok()?.trim().parse().ok()
    }

    #[track_caller]
    pub fn pid(&self, process: &str) -> u32 {
        self.pid_if_any(process).unwrap_or_else(|| panic!("{process} has no pid file"))
    }

    #[track_caller]
    pub fn signal(&self, pid: u32, signal: Signal) {
        kill_process(Pid::from_raw(pid as i32).unwrap(), signal).unwrap();
    }

    fn explain(&self) {
        println!("{}", String::from_utf8_lossy(&self.output(&["status"]).stdout));
        let status: Value = serde_json::from_slice(&self.output(&["status", "-o", "json"]).stdout).unwrap_or_default();
        println!("{:.20000}", status["replicators"].to_string());
        for log in fs::read_dir(self.path().join("logs")).into_iter().flatten().flatten() {
            let text = fs::read_to_string(log.path()).unwrap_or_default();
            let lines: Vec<_> = text.lines().collect();
            println!("== {}\n{}", log.path().display(), lines[lines.len().saturating_sub(LOG_LINES)..].join("\n"));
        }
    }
}

impl Drop for Local {
    fn drop(&mut self) {
        if thread::panicking() {
            self.explain();
        }
        self.output(&["down", "--timeout", "0"]);
    }
}
