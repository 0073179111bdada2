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

    fn forced(&self) -> Option<&Force>;
}

impl Member for ConsistencyGroup {
    const NOUN: &str = "group";

    fn standing(&self) -> Option<(Option<&String>, [&str; 2])> {
        self.record().map(|record| (record.swap.as_ref().map(|mark| &mark.id), [&*record.active, &record.standby]))
    }

    fn forced(&self) -> Option<&Force> {
        self.status.as_ref()?.forced.as_ref()
    }
}

impl Member for DuplexedStructure {
    const NOUN: &str = "structure";

    fn standing(&self) -> Option<(Option<&String>, [&str; 2])> {
        self.record().map(|record| (record.swap.as_ref().map(|mark| &mark.id), [&*record.active, &record.standby]))
    }

    fn forced(&self) -> Option<&Force> {
        self.status.as_ref()?.forced.as_ref()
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
        let standing = member.standing().filter(|&(now, _)| now != Some(id));
        Ok(standing.map(|(_, [active, _])| (active.to_owned(), member.forced() == Some(&force))))
    });
    let waits = || {
        let held = if M::NAME == KindName::ConsistencyGroup { ", and holds I/O until then or a back-out" } else { "" };
        format!("{noun} {name} is still in doubt after {timeout}; a commit needs every vote{held}")
    };
    let (active, obeyed) = settled.await?.with_context(|| Exit::TimedOut.because(waits()))?;
    if M::NAME == KindName::DuplexedStructure {
        // After a rollback, an operator that does not know the field would leave the structure alone.
        backend.patch_spec(M::NAME, name, json!({ "force": null })).await?;
    }
    let agrees = obeyed || (active != before) == force.commit;
    ensure!(agrees, "the swap was settled the other way first, and site {active} is active");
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
