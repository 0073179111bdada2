//! `gemel swap`.

use crate::progress::{self, Step, steps};
use crate::{args::Swap, backend::Backend, consent::Consent, cost, exit::Exit, live::Live};
use crate::{output, table::counted};
use anyhow::{Context, Result, bail, ensure};
use gemel_crds::{
    ConsistencyGroup, DuplexedStructure, GENERATED_ID_PREFIX, Kind, KindName, LastSwap, Mode, Outcome, READY, Span,
    SwapPlan, SwapRequest,
};
use kube::ResourceExt;
use serde_json::json;

pub async fn run(backend: &impl Backend, swap: Swap, consent: Consent) -> Result<()> {
    let Swap { plan, to: site, allow_data_loss, timeout, .. } = &swap;
    let stored = backend.read::<SwapPlan>(plan).await?;
    if swap.dry_run {
        return dry_run(backend, &stored, site, *allow_data_loss).await;
    }
    // Whoever may swap is not kept from it by groups that cannot be listed.
    let groups = backend.all::<ConsistencyGroup>().await.unwrap_or_default();
    consent.obtain(&cost::swap(&stored, &groups, site, *allow_data_loss))?;
    let drains = groups.iter().any(|it| it.spec.mode == Mode::Async && stored.spec.groups.contains(&it.name_any()));
    let ended = request(backend, plan, site, *allow_data_loss, timeout);
    let last = progress::during(ended, async || look(backend, plan, drains).await).await?;
    output::report(&json!(last))?;
    let LastSwap { id, from, to, message, pause_millis, lost_writes, .. } = committed(last)?;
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

/// Only a backlog is worth asking for the live figures, which takes time from an operator that is in a swap.
async fn look(backend: &impl Backend, plan: &str, drains: bool) -> Option<Step> {
    let plan = backend.read::<SwapPlan>(plan).await.ok()?;
    let prepares = drains && plan.attempt().is_some_and(|attempt| attempt.decision.is_none());
    Some(steps::swap(&plan, &if prepares { backend.live().await.unwrap_or_default() } else { Live::default() }))
}

/// Fails with all that would block the swap now, as the statuses have it.
async fn dry_run(backend: &impl Backend, plan: &SwapPlan, site: &str, allow_data_loss: bool) -> Result<()> {
    let status = plan.status.as_ref().filter(|status| status.observed_generation == plan.metadata.generation);
    let status = status.context("the operator has not looked at the plan yet")?;
    ensure!(status.attempt.is_none(), Exit::Refused.because("another swap is in progress"));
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
        lines.extend(structure_blockers(backend, plan, site).await?);
    }
    let costs = cost::swap(plan, &groups, site, allow_data_loss);
    output::report(&json!({ "blockers": lines, "costs": costs }))?;
    let refusal = lines.iter().map(|line| format!("\n  {}", output::plain(line))).collect::<String>();
    ensure!(lines.is_empty(), Exit::Refused.because(format!("the swap would be refused:{refusal}")));
    Consent::Given.obtain(&costs)?;
    say!("nothing would block a swap to site {site} now");
    Ok(())
}

/// What the plan's structures would hold against a planned swap to `site`.
async fn structure_blockers(backend: &impl Backend, plan: &SwapPlan, site: &str) -> Result<Vec<String>> {
    let mut lines = Vec::new();
    // A structure of another plan refuses the swap wherever it is.
    let taken = plan.condition(READY).is_some_and(|ready| ready.reason == "StructureTaken");
    for name in &plan.spec.structures {
        let structure = backend.get(KindName::DuplexedStructure, name).await?;
        let structure = structure.and_then(|object| serde_json::from_value::<DuplexedStructure>(object).ok());
        let blocker = plan.status.iter().flat_map(|status| &status.blockers).find(|it| it.structure == *name);
        lines.extend(match structure {
            Some(it) if !it.spec.site_names().contains(&site) => Some(format!("structure {name} has no site {site}")),
            Some(it) if !taken && it.holds(READY) && it.record().is_some_and(|record| record.active == site) => None,
            _ => blocker.map(|blocker| blocker.message.clone()),
        });
    }
    Ok(lines)
}

/// Asks for a swap, and returns how it ended.
pub async fn request(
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
    match ended.await.with_context(unknown)? {
        Some(ended) => ended.map_err(anyhow::Error::msg),
        None => bail!(Exit::TimedOut.because(format!("gave up after {timeout}: {}", unknown()))),
    }
}

pub fn committed(last: LastSwap) -> Result<LastSwap> {
    let hint = if last.message.contains("allow data loss") { " (--allow-data-loss)" } else { "" };
    ensure!(
        last.outcome == Outcome::Committed,
        Exit::Refused.because(format!("{:?}: {}{hint}", last.outcome, last.message))
    );
    Ok(last)
}
