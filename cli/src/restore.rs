//! `gemel restore`.

use crate::args::Restore;
use crate::{backend::Backend, drill};
use anyhow::{Context, Result, bail, ensure};
use gemel_crds::{ConsistencyGroup, KindName, READY, RestorePhase, RestoreRequest, VolumePair};
use kube::ResourceExt;
use serde_json::json;
use std::io::{IsTerminal, Write};
use std::time::Duration;

/// How long the pairs' statuses are given to follow their group's.
const FOLLOW: Duration = Duration::from_secs(10);

pub async fn run(backend: &impl Backend, Restore { group, name, from, yes, timeout }: Restore) -> Result<()> {
    let mut shadows = if from.is_empty() { drill::members(backend, &group, &name).await? } else { Vec::new() };
    for name in &from {
        shadows.push(backend.read::<VolumePair>(name).await?);
    }
    ensure!(!shadows.is_empty(), "group {group} has no drill named {name}; give --name, or shadows with --from");
    let mut pairs = Vec::new();
    for shadow in &shadows {
        let of = &shadow.spec.shadow.as_ref().with_context(|| format!("{} is not a shadow", shadow.name_any()))?.of;
        let time = shadow.shadow_status().and_then(|status| status.split.as_ref()?.time.as_ref());
        let time = time.map_or(String::new(), |time| format!(", which was split at {}", time.0));
        say!("{of} is to be overwritten at both sites with {}{time}", shadow.name_any());
        pairs.push(of);
    }
    say!("group {group} is not Protected until the restore and the resync after it have ended");
    ensure!(yes || confirm()?, "nothing was changed");

    let id = format!("{}{:016x}", RestoreRequest::GENERATED, fastrand::u64(..));
    let request = RestoreRequest { id: id.clone(), shadows: shadows.iter().map(ResourceExt::name_any).collect() };
    backend.patch_spec(KindName::ConsistencyGroup, &group, json!({ "restore": request })).await?;
    let mut state = "the operator has not looked at it yet".to_owned();
    let ended = backend.follow(&group, timeout.duration(), |now: ConsistencyGroup| {
        let Some(told) = now.status.and_then(|status| status.restore).filter(|told| told.id == id) else {
            ensure!(now.spec.restore.as_ref() == Some(&request), "another request has replaced this one");
            return Ok(None);
        };
        state = told.message;
        Ok((told.phase != RestorePhase::Running).then_some(told.phase))
    });
    match ended.await? {
        None => bail!("the restore goes on, but is not done after {timeout}: {state}"),
        Some(RestorePhase::Done) => {}
        Some(phase) => bail!("the restore was {phase:?}: {state}"),
    }
    for name in pairs.into_iter().cloned().chain(request.shadows) {
        let is_free = |pair: VolumePair| Ok(gemel_crds::Kind::holds(&pair, READY).then_some(()));
        backend.follow(&name, FOLLOW, is_free).await?;
    }
    say!("restored; `gemel wait cg {group} --for Protected` waits for the standby's resync");
    Ok(())
}

fn confirm() -> Result<bool> {
    ensure!(std::io::stdin().is_terminal(), "all that was written to them since is lost; give --yes to accept that");
    eprint!("All that was written to them since is lost. Go on? [y/N] ");
    std::io::stderr().flush()?;
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    Ok(["y", "yes"].contains(&answer.trim().to_lowercase().as_str()))
}
