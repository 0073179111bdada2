//! `gemel swap`.

use crate::{backend::Backend, structure, table::counted};
use anyhow::{Context, Result, bail, ensure};
use gemel_crds::{
    ConsistencyGroup, GENERATED_ID_PREFIX, Kind, KindName, LastSwap, Outcome, READY, Span, SwapPlan, SwapRequest,
};
use kube::ResourceExt;
use serde_json::json;

pub async fn run(backend: &impl Backend, plan: &str, site: &str, allow_data_loss: bool, timeout: &Span) -> Result<()> {
    let LastSwap { id, from, to, message, pause_millis, lost_writes, .. } =
        commit(backend, plan, site, allow_data_loss, timeout).await?;
    // A count of 0 leaves open what the lost site took after it was last heard. The swap is done in any case.
    let report = backend.loss(plan).await.ok().flatten().filter(|report| report.id == id);
    let open = report.is_some_and(|report| report.groups.iter().any(|part| !part.replayed));
    match lost_writes {
        _ if from == to => say!("Committed: {message}"),
        Some(0) if !open => say!("Committed: {message}; I/O was held for {pause_millis} ms"),
        Some(lost) => {
            say!("Committed: {message}; {} known to be lost, see `gemel lost {plan}`", counted(lost, "write"))
        }
        None => say!("Committed: {message}; `gemel lost {plan}` will say what was lost"),
    }
    Ok(())
}

/// Fails with all that would block the swap now, as the statuses have it.
pub async fn dry_run(backend: &impl Backend, name: &str, site: &str, allow_data_loss: bool) -> Result<()> {
    let plan = backend.read::<SwapPlan>(name).await?;
    let status = plan.status.as_ref().filter(|status| status.observed_generation == plan.metadata.generation);
    let status = status.context("the operator has not looked at the plan yet")?;
    ensure!(status.attempt.is_none(), "another swap is in progress");
    let (groups, mut lines) = (backend.all::<ConsistencyGroup>().await?, Vec::new());
    for name in &plan.spec.groups {
        let group = groups.iter().find(|group| group.metadata.name.as_ref() == Some(name));
        let blocker = status.blockers.iter().find(|blocker| blocker.group == *name);
        lines.extend(match group {
            Some(group) if !group.spec.site_names().contains(&site) => Some(format!("group {name} has no site {site}")),
            Some(group) if group.record().is_some_and(|record| record.active == site) => (!group.holds(READY))
                .then(|| format!("group {name}: site {site} is active already, but does not serve")),
            _ => blocker.filter(|it| !(it.overridable && allow_data_loss)).map(|it| it.message.clone()),
        });
    }
    // A failover waits for no structure.
    let fails_over = |group: &ConsistencyGroup| {
        let leaves = group.record().is_some_and(|record| record.active != site);
        leaves && !group.holds(READY) && plan.spec.groups.contains(&group.name_any())
    };
    if !groups.iter().any(fails_over) {
        lines.extend(structure::blockers(backend, &plan, site).await?);
    }
    ensure!(lines.is_empty(), "the swap would be refused:\n  {}", lines.join("\n  "));
    say!("nothing would block a swap to site {site} now");
    Ok(())
}

/// Asks for a swap, and fails unless it is Committed.
pub async fn commit(
    backend: &impl Backend,
    plan: &str,
    site: &str,
    allow_data_loss: bool,
    timeout: &Span,
) -> Result<LastSwap> {
    let id = format!("{GENERATED_ID_PREFIX}{:016x}", fastrand::u64(..));
    let request = SwapRequest { id: id.clone(), site: site.into(), allow_data_loss };
    backend.patch_spec(KindName::SwapPlan, plan, json!({ "request": request })).await?;
    let ended = backend.follow(plan, timeout.duration(), |plan: SwapPlan| {
        let status = plan.status.unwrap_or_default();
        if let Some(last) = status.last_swap.filter(|last| last.id == id) {
            return Ok(Some(Ok(last)));
        }
        let mut waiting = plan.spec.request.into_iter().chain(status.attempt.map(|attempt| attempt.request));
        Ok(match status.recent_requests.contains(&id) {
            true => Some(Err("a later swap ended before this one's outcome was read")),
            false if waiting.any(|request| request.id == id) => None,
            false => Some(Err("another request replaced this one before it began")),
        })
    });
    let unknown = || format!("the outcome of request {id} is not known, and it may still run; see `gemel status`");
    let last = match ended.await.with_context(unknown)? {
        Some(ended) => ended.map_err(anyhow::Error::msg)?,
        None => bail!("gave up after {timeout}: {}", unknown()),
    };
    let hint = if last.message.contains("allow data loss") { " (--allow-data-loss)" } else { "" };
    ensure!(last.outcome == Outcome::Committed, "{:?}: {}{hint}", last.outcome, last.message);
    Ok(last)
}
