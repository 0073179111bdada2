//! `gemel doctor`. It changes nothing.
//!
//! ```text
//!   API server ── facts ─┬─ requirements ─┐
//!                        ├─ installation ─┼─> checks
//!   status's snapshot ───┴─ groups ───────┤
//!   this machine ────────── directory ────┘
//! ```

mod directory;
mod facts;
mod groups;
mod installation;
mod requirements;
#[cfg(test)]
mod tests;

use crate::output::{self, plain};
use crate::progress::{self, Step};
use crate::{args::Doctor, cluster::Cluster, exit::Exit, table::counted};
use anyhow::{Result, ensure};
use facts::Facts;
use serde::Serialize;
use serde_json::json;
use std::path::Path;
use std::time::{Duration, Instant};

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Level {
    Ok,
    /// Gemel works, with a limit that one should know of.
    Warn,
    Fail,
    /// What it needs could not be read.
    Unknown,
}

#[derive(Debug, Serialize)]
struct Check {
    check: &'static str,
    level: Level,
    finding: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    remedy: Option<String>,
}

/// The checks so far. A topic can have several findings.
#[derive(Default)]
struct Findings {
    topic: &'static str,
    checks: Vec<Check>,
}

impl Findings {
    /// `judge` adds what is wrong, and returns what to say if nothing is. It fails if it lacks a fact.
    fn check(&mut self, topic: &'static str, judge: impl FnOnce(&mut Self) -> Result<String, String>) {
        self.topic = topic;
        let before = self.checks.len();
        match judge(self) {
            Ok(finding) if self.checks.len() == before => self.add(Level::Ok, finding, None),
            Ok(_) => {}
            Err(why) => self.add(Level::Unknown, why, Some("run doctor again as someone who may read that".into())),
        }
    }

    fn fail(&mut self, cause: impl Into<String>, remedy: impl Into<String>) {
        self.add(Level::Fail, cause.into(), Some(remedy.into()));
    }

    fn warn(&mut self, cause: impl Into<String>, remedy: impl Into<String>) {
        self.add(Level::Warn, cause.into(), Some(remedy.into()));
    }

    fn add(&mut self, level: Level, finding: String, remedy: Option<String>) {
        self.checks.push(Check { check: self.topic, level, finding, remedy });
    }

    fn failures(&self) -> u64 {
        self.checks.iter().filter(|check| check.level == Level::Fail).count() as u64
    }

    fn unreachable(cause: &anyhow::Error) -> Self {
        let mut findings = Self { topic: "kubernetes", ..Self::default() };
        findings.fail(format!("{cause:#}"), "make `kubectl version` work with the same kubeconfig and context");
        findings
    }
}

fn examine(facts: &Facts) -> Findings {
    let mut findings = Findings::default();
    requirements::check(facts, &mut findings);
    installation::check(facts, &mut findings);
    if let Some(snapshot) = &facts.snapshot {
        findings.check("groups", |findings| {
            groups::placement(facts, snapshot, findings);
            groups::health(snapshot, findings)
        });
    }
    findings
}

pub async fn in_cluster(cluster: Result<Cluster>, doctor: &Doctor) -> Result<()> {
    ensure!(gemel_crds::is_label(&doctor.system_namespace), "--system-namespace is not the name of a namespace");
    let cluster = match cluster {
        Ok(cluster) => cluster,
        Err(error) => return report(&Findings::unreachable(&error)),
    };
    let look = async || match Facts::gather(&cluster, doctor).await {
        Ok(facts) => examine(&facts),
        Err(error) => Findings::unreachable(&error),
    };
    report(&until_well(doctor, look).await)
}

pub async fn in_directory(path: &Path, doctor: &Doctor) -> Result<()> {
    report(&until_well(doctor, async || directory::examine(path).await).await)
}

async fn until_well(doctor: &Doctor, look: impl AsyncFn() -> Findings) -> Findings {
    let began = Instant::now();
    let looking = async {
        loop {
            let findings = look().await;
            if findings.failures() == 0 || began.elapsed() >= doctor.wait.duration() {
                return findings;
            }
            tokio::time::sleep(Duration::from_secs(2)).await;
        }
    };
    progress::during(looking, async || Some(Step::new("checking"))).await
}

fn report(findings: &Findings) -> Result<()> {
    let failed = findings.failures();
    output::report(&json!({ "ok": failed == 0, "checks": findings.checks }))?;
    if output::format().is_none() {
        for Check { check, level, finding, remedy } in &findings.checks {
            let level = if *level == Level::Ok { "ok".into() } else { format!("{level:?}").to_uppercase() };
            say!("{level:8}{check:14}{}", plain(finding));
            remedy.iter().for_each(|remedy| say!("{:22}-> {}", "", plain(remedy)));
        }
    }
    ensure!(failed == 0, Exit::Unhealthy.because(format!("{} failed", counted(failed, "check"))));
    Ok(())
}
