//! Runs a program against the test cluster, within a time limit.

use crate::wait::PATIENCE;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use std::io::Write;
use std::process::{Child, Command, Stdio};

/// What went wrong, in words for whoever reads the test's output.
pub type Failure = String;

/// A command line and its input.
#[must_use]
pub struct Program {
    words: Vec<String>,
    input: String,
    limit_seconds: u64,
}

impl Program {
    pub fn new(words: &[&str]) -> Self {
        // Longer than a wait, so that a program that waits can say what for.
        Self { words: Vec::new(), input: String::new(), limit_seconds: PATIENCE.as_secs() + 20 }.args(words)
    }

    pub fn args(mut self, words: &[&str]) -> Self {
        self.words.extend(words.iter().map(|word| word.to_string()));
        self
    }

    pub fn input(self, input: impl ToString) -> Self {
        Self { input: input.to_string(), ..self }
    }

    pub fn limit_seconds(self, limit_seconds: u64) -> Self {
        Self { limit_seconds, ..self }
    }

    /// Starts it, with pipes to all three of its streams.
    fn spawn(&self) -> Result<Child, Failure> {
        // Never KUBECONFIG itself: these tests uninstall Gemel and kill nodes.
        let kubeconfig = std::env::var_os("GEMEL_E2E_KUBECONFIG")
            .ok_or("GEMEL_E2E_KUBECONFIG names no cluster that may be damaged; run these tests with e2e/run")?;
        Command::new("timeout")
            .args(["--foreground", "--verbose", "--kill-after=5", &self.limit_seconds.to_string()])
            .args(&self.words)
            .env("KUBECONFIG", kubeconfig)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .map_err(|error| format!("cannot start `timeout {}`: {error}", self.words.join(" ")))
    }

    /// Leaves it running.
    #[track_caller]
    pub(crate) fn start(self) -> Running {
        Running(self.spawn().unwrap_or_else(|failure| panic!("{failure}")))
    }

    /// Its output, trimmed.
    pub fn attempt(self) -> Result<String, Failure> {
        let line = self.words.join(" ");
        let mut child = self.spawn()?;
        // A program that ends without reading says why in its own output.
        let _ = child.stdin.take().map(|mut stdin| stdin.write_all(self.input.as_bytes()));
        let output = child.wait_with_output().map_err(|error| format!("`{line}`: {error}"))?;
        let [out, err] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes).trim().to_owned());
        if output.status.success() {
            Ok(out)
        } else {
            Err(format!("`{line}` ended with {}\n{out}\n{err}", output.status))
        }
    }

    /// Its output, trimmed. It must succeed.
    #[track_caller]
    pub fn run(self) -> String {
        match self.attempt() {
            Ok(output) => output,
            Err(failure) => panic!("{failure}"),
        }
    }

    /// What it said after the command line. It must fail.
    #[track_caller]
    pub fn refusal(self) -> String {
        let line = self.words.join(" ");
        match self.attempt() {
            Ok(output) => panic!("`{line}` should have failed, and said: {output}"),
            Err(failure) => failure.replacen(&line, "", 1),
        }
    }

    /// Runs it with `-o json`.
    #[track_caller]
    pub fn json(self) -> Value {
        let output = self.args(&["-o", "json"]).run();
        match serde_json::from_str(&output) {
            Ok(value) => value,
            Err(error) => panic!("{error} in {output}"),
        }
    }
}

/// A program that ends when this is dropped.
pub(crate) struct Running(pub Child);

impl Drop for Running {
    fn drop(&mut self) {
        // The child is `timeout`, which passes this signal on.
        let _ = kill_process(Pid::from_child(&self.0), Signal::TERM);
        let _ = self.0.wait();
    }
}
