//! `gemel restore`.

use crate::args::Restore;
use crate::progress::{self, Step, steps};
use crate::{backend::Backend, consent::Consent, drill, exit::Exit, object, output};
use anyhow::{Context, Result, bail, ensure};
use gemel_crds::{ConsistencyGroup, KindName, READY, RestorePhase, RestoreRequest, VolumePair};
use kube::ResourceExt;
use serde_json::json;
use std::time::Duration;

/// How long the pairs' statuses are given to follow their group's.
const FOLLOW: Duration = Duration::from_secs(10);

pub async fn run(
    backend: &impl Backend,
    Restore { group, name, from, timeout }: Restore,
    consent: Consent,
) -> Result<()> {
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
    const LOSS: &str = "all that was written to them since is lost";
    // Unlike the other steps, this one names no loss on its command line, so a script must say --yes.
    ensure!(consent != Consent::Implied, Exit::Refused.because(format!("{LOSS}; give --yes to accept that")));
    consent.obtain(&[LOSS.into()])?;

    let id = format!("{}{:016x}", RestoreRequest::GENERATED, fastrand::u64(..));
    let request = RestoreRequest { id: id.clone(), shadows: shadows.iter().map(ResourceExt::name_any).collect() };
    backend.patch_spec(KindName::ConsistencyGroup, &group, json!({ "restore": request })).await?;
    let mut state = object::NOT_YET_SEEN.to_owned();
    let ended = backend.follow(&group, timeout.duration(), |now: ConsistencyGroup| {
        let Some(told) = now.status.and_then(|status| status.restore).filter(|told| told.id == id) else {
            ensure!(now.spec.restore.as_ref() == Some(&request), "another request has replaced this one");
            return Ok(None);
        };
        state = told.message;
        Ok((told.phase != RestorePhase::Running).then_some(told.phase))
    });
    let look = async || {
        let pairs = backend.list(KindName::VolumePair).await.ok()?;
        let ours = pairs.iter().filter(|pair| request.shadows.iter().any(|name| name == object::name(pair)));
        let what = || format!("restoring group {group}");
        Some(steps::pairs(what(), ours).unwrap_or_else(|| Step::new(what())))
    };
    match progress::during(ended, look).await? {
        None => bail!(Exit::TimedOut.because(format!("the restore goes on, but is not done after {timeout}: {state}"))),
        Some(RestorePhase::Done) => {}
        Some(RestorePhase::Refused) => bail!(Exit::Refused.because(format!("the restore was Refused: {state}"))),
        Some(phase) => bail!("the restore was {phase:?}: {state}"),
    }
    let document = json!({ "id": id, "group": group, "pairs": pairs, "shadows": request.shadows });
    for name in pairs.into_iter().cloned().chain(request.shadows) {
        let is_free = |pair: VolumePair| Ok(gemel_crds::Kind::holds(&pair, READY).then_some(()));
        backend.follow(&name, FOLLOW, is_free).await?;
    }
    say!("restored; `gemel wait cg {group} --for Protected` waits for the standby's resync");
    output::report(&document)
}
