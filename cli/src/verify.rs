//! `gemel verify`.

use crate::progress::{self, steps};
use crate::{backend::Backend, consent::Consent, cost, exit::Exit, output, table, table::size};
use anyhow::{Context, Result, bail, ensure};
use gemel_crds::{ConsistencyGroup, Kind, KindName, PROTECTED, Verify, VerifyReport};
use serde_json::json;
use std::time::{Duration, Instant};

/// Reasons under which the copies can be compared. Under [`steps::COPYING`] they soon can.
const COMPARABLE: [&str; 3] = ["Protected", "CopiesDiffer", "PairNotJoined"];
/// How long any other reason may last, as it does while a replicator restarts.
const HINDERED: Duration = Duration::from_secs(15);

pub async fn run(backend: &impl Backend, group: &str, repair: bool, consent: Consent) -> Result<()> {
    if repair {
        consent.obtain(&cost::repair(&backend.read(group).await?))?;
    }
    let look = async || steps::verify(&backend.read(group).await.ok()?);
    let (mut report, mut repaired_bytes) = (progress::during(compare(backend, group, repair), look).await?, 0);
    if report.differing_bytes > 0 && repair {
        list(&report);
        repaired_bytes = report.differing_bytes;
        say!("repaired {} from the active site; comparing again", size(repaired_bytes));
        report = progress::during(compare(backend, group, false), look).await?;
    }
    let mut document = json!(report);
    document["repairedBytes"] = repaired_bytes.into();
    output::report(&document)?;
    if report.differing_bytes > 0 {
        list(&report);
        bail!(Exit::Differs.because(format!(
            "the copies of group {group} differ in {}; --repair overwrites that at the standby site",
            size(report.differing_bytes)
        )));
    }
    say!("the copies of group {group} match: {} compared", size(report.compared_bytes));
    Ok(())
}

fn list(report: &VerifyReport) {
    let extents = report.differences.iter();
    let rows = extents.clone().map(|it| vec![it.pair.clone(), it.offset.to_string(), it.length.to_string()]);
    table::print(&["PAIR", "OFFSET", "LENGTH"], rows);
    match report.differing_bytes.saturating_sub(extents.map(|extent| extent.length).sum()) {
        0 => {}
        rest => say!("and {} in further extents", size(rest)),
    }
}

/// A comparison takes as long as the volumes are large, so only a hindrance ends the wait.
pub async fn compare(backend: &impl Backend, group: &str, repair: bool) -> Result<VerifyReport> {
    let suspended = backend.read::<ConsistencyGroup>(group).await?.spec.suspend.is_some();
    let pointless = format!("group {group} is suspended, so its copies are not meant to match; resume it first");
    ensure!(!suspended, Exit::Refused.because(pointless));
    let request = Verify { id: format!("gemel-verify-{:016x}", fastrand::u64(..)), repair };
    backend.patch_spec(KindName::ConsistencyGroup, group, json!({ "verify": request })).await?;
    let (mut moved, mut progress) = (Instant::now(), None);
    let ended = backend.follow(group, Duration::MAX, |now: ConsistencyGroup| {
        let report = now.status.as_ref().and_then(|status| status.verify.clone()).filter(|it| it.id == request.id);
        if let Some(report) = report.as_ref().filter(|report| report.done) {
            return Ok(Some(Ok(report.clone())));
        }
        ensure!(now.spec.verify.as_ref() == Some(&request), "another comparison has replaced this one");
        let protected = now.condition(PROTECTED).filter(|it| it.observed_generation == now.metadata.generation);
        let is_under_way = |reason: &str| COMPARABLE.contains(&reason) || steps::COPYING.contains(&reason);
        if report != progress || protected.is_some_and(|it| is_under_way(&it.reason)) {
            (moved, progress) = (Instant::now(), report);
        }
        let why = protected.map_or("the operator does not answer", |protected| &protected.message);
        let killed = protected.is_some_and(|protected| protected.reason == "SiteDown");
        Ok((killed || moved.elapsed() > HINDERED).then(|| Err(why.to_owned())))
    });
    match ended.await?.context("the comparison did not end")? {
        Ok(report) => Ok(report),
        Err(why) => {
            // Left in place, a repair would run at some later time that nobody chose.
            backend.patch_spec(KindName::ConsistencyGroup, group, json!({ "verify": null })).await?;
            bail!("cannot compare the copies of group {group}: {why}")
        }
    }
}
