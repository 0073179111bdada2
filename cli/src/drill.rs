//! `gemel drill`: shadows of all of a group's pairs, split at one sequence number.

use crate::args::Drill;
use crate::progress::{self, Step, steps};
use crate::{backend::Backend, consent::Consent, cost, exit::Exit, get, object, output, table};
use anyhow::{Context, Result, bail, ensure};
use gemel_crds::{
    ConsistencyGroup, Kind, KindName, PROTECTED, PairSpec, READY, ReclaimPolicy, Shadow, ShadowState, Together,
    VolumePair,
};
use kube::ResourceExt;
use serde_json::json;
use std::time::Instant;

/// Reasons for not being Ready that waiting does not change.
const LASTING: &[&str] = &[
    "SplitApart",
    "SplitLost",
    "SourceMissing",
    "SourceDiffers",
    "NoSuchSite",
    "TooManyShadows",
    "SizeMismatch",
    "OtherSource",
    "InUse",
    "SiteDown",
];

pub fn is_split(shadow: &VolumePair) -> bool {
    shadow.shadow_status().is_some_and(|status| status.split.is_some())
}

/// The shadows of the group that name this set.
pub async fn members(backend: &impl Backend, group: &str, set: &str) -> Result<Vec<VolumePair>> {
    let mut pairs = backend.all::<VolumePair>().await?;
    let set_of = |pair: &VolumePair| Some(pair.spec.shadow.as_ref()?.together.as_ref()?.name.clone());
    pairs.retain(|pair| pair.spec.group == group && set_of(pair).is_some_and(|name| name == set));
    Ok(pairs)
}

pub async fn run(backend: &impl Backend, drill: Drill, consent: Consent) -> Result<()> {
    let Drill { group, name, .. } = &drill;
    ensure!(gemel_crds::is_label(name), "--name must be 1 to 63 lowercase letters, digits and '-'");
    let existing = members(backend, group, name).await?;
    if !drill.resync && !drill.delete {
        let shadows = split(backend, &drill, existing).await?;
        return report(&drill, &settle(backend, &drill, &shadows).await?);
    }
    ensure!(!existing.is_empty(), "group {group} has no drill named {name} in {}", backend.place());
    for shadow in &existing {
        if let Some(holder) = shadow.status.as_ref().and_then(|status| status.attachment.as_ref()) {
            bail!("{} is attached on node {}; stop what uses it first", shadow.name_any(), holder.node);
        }
    }
    let names: Vec<_> = existing.iter().map(ResourceExt::name_any).collect();
    consent.obtain(&cost::end_drill(&existing, drill.delete))?;
    if drill.delete {
        let began = Instant::now();
        for name in &names {
            backend.delete(KindName::VolumePair, name).await?;
        }
        for name in &names {
            let limit = drill.timeout.duration().saturating_sub(began.elapsed());
            let mut state = String::new();
            let gone = backend.watch(KindName::VolumePair, name, limit, |object| {
                state = object.as_ref().map(|object| object::state(object, READY)).unwrap_or_default();
                Ok(object.is_none().then_some(()))
            });
            gone.await?.with_context(|| {
                Exit::TimedOut.because(format!("{name} is not gone after {}: {state}", drill.timeout))
            })?;
        }
        say!("deleted {}", names.join(", "));
        return output::report(&json!({ "deleted": names }));
    }
    for name in &names {
        backend.patch_spec(KindName::VolumePair, name, json!({ "shadow": { "state": ShadowState::Duplex } })).await?;
    }
    let shadows = settle(backend, &drill, &names).await?;
    let copied = shadows.iter().filter_map(VolumePair::shadow_status).map(|status| status.copied_bytes).sum();
    let set = if name == Drill::NAME { String::new() } else { format!(" --name {name}") };
    say!(
        "copied {}; the shadows follow their sources, and `gemel drill {group}{set}` splits them again",
        table::size(copied)
    );
    Ok(())
}

/// Makes the shadows that are missing, asks all to split, and returns their names.
async fn split(backend: &impl Backend, drill: &Drill, existing: Vec<VolumePair>) -> Result<Vec<String>> {
    let Drill { group, name: set, .. } = drill;
    let stored = backend.read::<ConsistencyGroup>(group).await?;
    let used = existing.iter().find_map(|pair| Some(&pair.spec.shadow.as_ref()?.site));
    let site = drill.site.as_ref().or(used).or(stored.record().map(|record| &record.standby));
    let site = site.with_context(|| format!("group {group} has not started yet"))?;
    ensure!(stored.spec.site_names().contains(&site.as_str()), "group {group} has no site {site:?}");
    ensure!(used.is_none_or(|used| used == site), "drill {set} is at the other site; choose another --name");
    if stored.record().is_some_and(|record| record.standby == *site) && !stored.holds(PROTECTED) {
        let why = object::state(&json!(stored), PROTECTED);
        tell!("warning: group {group} is not Protected, so the copy at site {site} may lack flushed writes: {why}");
    }
    let mut sources = backend.pairs_of(group).await?;
    sources.retain(|pair| !pair.is_deleting());
    ensure!(!sources.is_empty(), "group {group} has no pairs");

    let shadow_of = |source: &VolumePair| {
        existing.iter().find(|it| it.spec.shadow.as_ref().is_some_and(|shadow| shadow.of == source.name_any()))
    };
    let serial = |source| Some(&shadow_of(source)?.shadow_status()?.split.as_ref()?.serial);
    ensure!(
        !existing.iter().any(is_split) || sources.iter().all(|source| serial(source) == serial(&sources[0])),
        "drill {set} is split, but not for all pairs at one point; run it with --resync first"
    );
    let together = Some(Together { name: set.clone(), count: sources.len() as u32 });
    let mut wanted = Vec::new();
    for source in &sources {
        let (of, state) = (source.name_any(), ShadowState::Split);
        let name = shadow_of(source).map_or_else(|| format!("{of}-{set}"), ResourceExt::name_any);
        ensure!(gemel_crds::is_label(&name), "{name} is longer than 63 characters; choose a shorter --name");
        let taken = shadow_of(source).is_none() && backend.get(KindName::VolumePair, &name).await?.is_some();
        ensure!(!taken, "a pair named {name} exists and is not part of this drill; choose another --name");
        let shadow = Some(Shadow { of, site: site.clone(), state, together: together.clone() });
        let spec = PairSpec { shadow, source: None, reclaim_policy: ReclaimPolicy::Delete, ..source.spec.clone() };
        wanted.push((VolumePair::new(&name, spec), shadow_of(source)));
    }
    for (pair, old) in &wanted {
        match old {
            None => backend.create(KindName::VolumePair, json!(pair)).await?,
            Some(old) => {
                let size = if is_split(old) { &old.spec.size } else { &pair.spec.size };
                let patch = json!({ "size": size, "shadow": pair.spec.shadow });
                backend.patch_spec(KindName::VolumePair, &pair.name_any(), patch).await?;
            }
        }
    }
    Ok(wanted.iter().map(|(pair, _)| pair.name_any()).collect())
}

/// Waits until each shadow is Ready, and reports them.
async fn settle(backend: &impl Backend, drill: &Drill, names: &[String]) -> Result<Vec<VolumePair>> {
    let look = async || {
        let mut shadows = backend.list(KindName::VolumePair).await.ok()?;
        shadows.retain(|shadow| names.iter().any(|name| name == object::name(shadow)));
        let slow = shadows.iter().find(|shadow| !object::holds(shadow, READY))?;
        let waiting = Step::new(format!("waiting for {} ({})", object::name(slow), object::state(slow, READY)));
        Some(steps::pairs(format!("copying to the shadows of drill {}", drill.name), &shadows).unwrap_or(waiting))
    };
    let shadows = progress::during(until_ready(backend, drill, names), look).await?;
    output::report(&get::list(shadows.iter().map(|shadow| json!(shadow)).collect()))?;
    Ok(shadows)
}

async fn until_ready(backend: &impl Backend, drill: &Drill, names: &[String]) -> Result<Vec<VolumePair>> {
    let began = Instant::now();
    loop {
        let mut shadows = backend.all::<VolumePair>().await?;
        shadows.retain(|shadow| names.contains(&shadow.name_any()));
        ensure!(shadows.len() == names.len(), "a shadow of the drill has been deleted");
        let mut waiting = None;
        for shadow in &shadows {
            let ready = shadow.condition(READY).filter(|it| it.observed_generation == shadow.metadata.generation);
            let state = format!("{}: {}", shadow.name_any(), object::state(&json!(shadow), READY));
            ensure!(ready.is_none_or(|ready| !LASTING.contains(&ready.reason.as_str())), "{state}");
            waiting = waiting.or((ready.is_none() || !shadow.holds(READY)).then_some(state));
        }
        let Some(state) = waiting else { return Ok(shadows) };
        let late = format!("it goes on, but is not done after {}: {state}", drill.timeout);
        ensure!(began.elapsed() < drill.timeout.duration(), Exit::TimedOut.because(late));
        tokio::time::sleep(std::time::Duration::from_millis(200)).await;
    }
}

fn report(Drill { group, name, .. }: &Drill, shadows: &[VolumePair]) -> Result<()> {
    let split =
        shadows.iter().find_map(|shadow| shadow.shadow_status()?.split.as_ref()).context("no split is shown")?;
    let time = split.time.as_ref().map_or(String::new(), |time| format!(", written at {}", time.0));
    say!("the shadows are split at entry {}{time}", split.sequence);
    let row = |pair: &VolumePair| {
        let shadow = pair.spec.shadow.as_ref()?;
        Some(vec![shadow.of.clone(), pair.name_any(), shadow.site.clone()])
    };
    table::print(&["PAIR", "CLAIM", "SITE"], shadows.iter().filter_map(row));
    let flag = if name == Drill::NAME { String::new() } else { format!(" --name {name}") };
    say!("afterwards, run `gemel drill {group}{flag}` with --resync or --delete");
    Ok(())
}
