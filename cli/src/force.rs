//! `gemel force` and `gemel acknowledge`.

use crate::{args::Way, backend::Backend, consent::Consent, cost, exit::Exit, output};
use anyhow::{Context, Result, bail, ensure};
use gemel_crds::{ConsistencyGroup, DuplexedStructure, Force, Kind, KindName, Span, SwapPlan};
use serde_json::json;

/// What a plan moves.
pub trait Member: Kind {
    const NOUN: &str;

    /// The id of the swap that it is marked with, and its active and standby sites.
    fn standing(&self) -> Option<(Option<&String>, [&str; 2])>;
}

impl Member for ConsistencyGroup {
    const NOUN: &str = "group";

    fn standing(&self) -> Option<(Option<&String>, [&str; 2])> {
        self.record().map(|record| (record.swap.as_ref().map(|mark| &mark.id), [&*record.active, &record.standby]))
    }
}

impl Member for DuplexedStructure {
    const NOUN: &str = "structure";

    fn standing(&self) -> Option<(Option<&String>, [&str; 2])> {
        self.record().map(|record| (record.swap.as_ref().map(|mark| &mark.id), [&*record.active, &record.standby]))
    }
}

pub async fn run<M: Member>(
    backend: &impl Backend,
    name: &str,
    way: Way,
    timeout: &Span,
    consent: Consent,
) -> Result<()> {
    let (noun, member) = (M::NOUN, backend.read::<M>(name).await?);
    let Some((Some(id), sites @ [before, _])) = member.standing() else { bail!("{noun} {name} is in no swap") };
    let force = Force { id: id.clone(), commit: way == Way::Commit };
    consent.obtain(&cost::force(noun, name, force.commit, sites))?;
    backend.patch_spec(M::NAME, name, json!({ "force": force })).await?;
    let settled = backend.follow(name, timeout.duration(), |member: M| {
        Ok(member.standing().filter(|&(now, _)| now != Some(id)).map(|(_, [active, _])| active.to_owned()))
    });
    let waits = || format!("{noun} {name} is still in doubt after {timeout}; a commit needs its sites' votes");
    let active = settled.await?.with_context(|| Exit::TimedOut.because(waits()))?;
    ensure!(
        (active != before) == force.commit,
        "the swap was settled the other way first, and site {active} is active"
    );
    say!("site {active} is active in {noun} {name}");
    output::report(&json!({ noun: name, "activeSite": active }))
}

pub async fn acknowledge(backend: &impl Backend, name: &str) -> Result<()> {
    let damage = backend.read::<SwapPlan>(name).await?.status.and_then(|status| status.damage);
    let damage = damage.with_context(|| format!("plan {name} reports no damage"))?;
    backend.patch_spec(KindName::SwapPlan, name, json!({ "acknowledge": damage.id })).await?;
    say!("acknowledged: {}", damage.message);
    output::report(&json!(damage))
}
