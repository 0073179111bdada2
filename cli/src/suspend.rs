//! `gemel suspend` and `gemel resume`.

use crate::progress::{self, Step};
use crate::{backend::Backend, exit::Exit, output};
use anyhow::{Context, Result, ensure};
use gemel_crds::{Condition, ConsistencyGroup, Kind, KindName, PROTECTED, PairPhase, Span, Suspend, VolumePair};
use serde_json::json;
use std::time::{Duration, Instant};

/// How long the pairs' statuses are given to follow their group's.
const FOLLOW: Duration = Duration::from_secs(10);

pub async fn suspend(backend: &impl Backend, group: &str, purge: bool, timeout: &Span) -> Result<()> {
    let how = if purge { Suspend::Purge } else { Suspend::Drain };
    let protected = set(backend, group, Some(how), timeout, |protected| protected.reason != "Suspending").await?;
    let copies = |pair: &VolumePair| {
        pair.status.as_ref().is_some_and(|status| matches!(status.phase, PairPhase::Duplex | PairPhase::Suspending))
    };
    let start = Instant::now();
    while backend.pairs_of(group).await?.iter().any(copies) && start.elapsed() < FOLLOW {
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    match protected.reason.as_str() {
        "Suspended" => say!("group {group} is suspended"),
        _ => say!("group {group} is suspended, but {}", protected.message),
    }
    report(backend, group).await
}

pub async fn resume(backend: &impl Backend, group: &str, timeout: &Span) -> Result<()> {
    let lifted = |protected: &Condition| !protected.message.contains("spec.suspend");
    set(backend, group, None, timeout, lifted).await?;
    say!("group {group} is resumed; `gemel wait cg {group} --for Protected` waits for its resync");
    report(backend, group).await
}

async fn report(backend: &impl Backend, group: &str) -> Result<()> {
    match output::format() {
        Some(_) => output::report(&backend.existing(KindName::ConsistencyGroup, group).await?),
        None => Ok(()),
    }
}

/// Sets `spec.suspend`, and returns the Protected condition once that has taken `effect`.
async fn set(
    backend: &impl Backend,
    group: &str,
    suspend: Option<Suspend>,
    timeout: &Span,
    effect: impl Fn(&Condition) -> bool,
) -> Result<Condition> {
    backend.patch_spec(KindName::ConsistencyGroup, group, json!({ "suspend": suspend })).await?;
    let taken = backend.follow(group, timeout.duration(), |now: ConsistencyGroup| {
        ensure!(now.spec.suspend.is_some() == suspend.is_some(), "someone else has changed spec.suspend meanwhile");
        let protected = now.condition(PROTECTED).filter(|it| it.observed_generation == now.metadata.generation);
        Ok(protected.filter(|protected| effect(protected)).cloned())
    });
    let look = async || {
        let active = backend.read::<ConsistencyGroup>(group).await.ok()?.status?.active_site?;
        let backlog = backend.live().await.ok()?.figures(group, &active)?.backlog_bytes;
        (suspend == Some(Suspend::Drain)).then(|| Step::new("sending what is pending").measured(backlog, 0))
    };
    let late = || Exit::TimedOut.because(format!("the request is stored, but has not taken effect after {timeout}"));
    progress::during(taken, look).await?.with_context(late)
}
