//! `gemel force` and `gemel acknowledge`.

use crate::{args::Way, backend::Backend, consent::Consent, cost, exit::Exit, output};
use anyhow::{Context, Result, ensure};
use gemel_crds::{ConsistencyGroup, Force, KindName, Span, SwapPlan};
use serde_json::json;

pub async fn run(backend: &impl Backend, name: &str, way: Way, timeout: &Span, consent: Consent) -> Result<()> {
    let group = backend.read::<ConsistencyGroup>(name).await?;
    let marked = group.record().and_then(|record| Some((record, record.swap.as_ref()?)));
    let (before, mark) = marked.with_context(|| format!("group {name} is in no swap"))?;
    let force = Force { id: mark.id.clone(), commit: way == Way::Commit };
    consent.obtain(&cost::force(name, force.commit, [&before.active, &before.standby]))?;
    backend.patch_spec(KindName::ConsistencyGroup, name, json!({ "force": force })).await?;
    let settled = backend.follow(name, timeout.duration(), |group: ConsistencyGroup| {
        Ok(group.record().filter(|record| record.swap.as_ref() != Some(mark)).map(|record| record.active.clone()))
    });
    let waits = || format!("group {name} is still in doubt after {timeout}; a commit needs its sites' votes");
    let active = settled.await?.with_context(|| Exit::TimedOut.because(waits()))?;
    ensure!((active != before.active) == force.commit, "the plan's decision came first, and site {active} is active");
    say!("site {active} is active in group {name}");
    output::report(&json!({ "group": name, "activeSite": active }))
}

pub async fn acknowledge(backend: &impl Backend, name: &str) -> Result<()> {
    let damage = backend.read::<SwapPlan>(name).await?.status.and_then(|status| status.damage);
    let damage = damage.with_context(|| format!("plan {name} reports no damage"))?;
    backend.patch_spec(KindName::SwapPlan, name, json!({ "acknowledge": damage.id })).await?;
    say!("acknowledged: {}", damage.message);
    output::report(&json!(damage))
}
