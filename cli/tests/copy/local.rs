use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::fs;
pub struct Local(tempfile::TempDir);
impl Local {
    pub fn new() -> Self { Self(tempfile::tempdir().unwrap()) }
    pub fn path(&self) -> &Path { self.0.path() }
    pub fn socket(&self) -> PathBuf { self.path().join("nbd.sock") }
    fn output(&self, a: &[&str]) -> Output { Command::new(std::env::var("GEMEL").unwrap_or(env!("CARGO_BIN_EXE_gemel").into())).arg("--local").arg(self.path()).args(a).output().unwrap() }
    #[track_caller] pub fn run(&self, a: &[&str]) -> String { let o = self.output(a); assert!(o.status.success(), "{a:?}: {}", String::from_utf8_lossy(&o.stderr)); String::from_utf8(o.stdout).unwrap() }
    #[track_caller] pub fn fail(&self, a: &[&str]) -> String { let o = self.output(a); assert!(!o.status.success(), "{a:?} succeeded"); String::from_utf8(o.stderr).unwrap() }
    pub fn json(&self, a: &[&str]) -> Value { serde_json::from_str(&self.run(&[a, &["-o", "json"]].concat())).unwrap() }
    pub fn pid_if_any(&self, n: &str) -> Option<u32> { fs::read_to_string(self.path().join(format!("run/{n}.pid"))).ok()?.trim().parse().ok() }
    pub fn pid(&self, n: &str) -> u32 { self.pid_if_any(n).unwrap() }
    pub fn signal(&self, pid: u32, s: Signal) { kill_process(Pid::from_raw(pid as i32).unwrap(), s).unwrap() }
}
impl Drop for Local {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("{}", String::from_utf8_lossy(&self.output(&["status"]).stdout));
            let v: Value = serde_json::from_slice(&self.output(&["status", "-o", "json"]).stdout).unwrap_or_default();
            println!("{}", v["replicators"]);
            for l in fs::read_dir(self.path().join("logs")).unwrap() { let p = l.unwrap().path(); let t = fs::read_to_string(&p).unwrap(); let l: Vec<_> = t.lines().collect(); println!("== {}\n{}", p.display(), l[l.len().saturating_sub(20)..].join("\n")); }
        }
        self.output(&["down"]);
    }
}
