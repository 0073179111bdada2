//! Stopping a local directory.

use crate::progress::{self, steps};
use crate::{backend::Backend, consent::Consent, cost, local::Local, output, wait};
use anyhow::Result;
use gemel_crds::{ConsistencyGroup, Kind, KindName, Mode, PROTECTED, Span};
use gemel_operator::local::{Dir, Error, stop_all};
use kube::ResourceExt;
use serde_json::json;
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

/// Reasons under which waiting changes nothing.
const SETTLED: [&str; 3] = ["SiteDown", "CopiesDiffer", "PairNotJoined"];
/// How long any other reason may last, as it does while a replicator restarts.
const HINDERED: Duration = Duration::from_secs(5);

pub async fn run(path: &Path, timeout: &Span, consent: Consent) -> Result<()> {
    let local = match Dir::open(path) {
        Err(Error::NotRunning(_)) => {
            say!("nothing is running in {}", path.display());
            return output::report(&json!({ "warnings": [] }));
        }
        dir => Local { dir: dir? },
    };
    // Without a supervisor there is no status to go by.
    let costs: Vec<_> = local.all().await.unwrap_or_default().iter().filter_map(cost::stop_structure).collect();
    consent.obtain(&costs)?;
    let look = async || {
        let groups = local.list(KindName::ConsistencyGroup).await.ok()?;
        wait::copy_of(&local, groups.iter().find(|group| steps::is_copying(group))?).await
    };
    let warnings = progress::during(catch_up(&local, timeout.duration()), look).await.unwrap_or_default();
    stop_all(&local.dir).await?;
    say!("stopped");
    warnings.iter().for_each(|warning| tell!("warning: {warning}"));
    output::report(&json!({ "warnings": ([costs, warnings].concat()) }))
}

/// Waits for the standbys that can catch up, and returns a line for each that has not.
async fn catch_up(local: &Local, timeout: Duration) -> Result<Vec<String>> {
    let (began, asked_at) = (Instant::now(), SystemTime::now());
    let cut = local.extras().await?.get("link").is_some_and(|link| link["cut"] == true);
    let mut moved = began;
    loop {
        let (mut warnings, mut hopeful) = (Vec::new(), false);
        for group in local.all::<ConsistencyGroup>().await? {
            let Some((reason, message)) = shortfall(&group, asked_at) else { continue };
            if !cut && group.spec.suspend.is_none() && !SETTLED.contains(&reason) {
                moved = if steps::COPYING.contains(&reason) { Instant::now() } else { moved };
                hopeful = true;
            }
            warnings.push(format!("the two sites' images of group {} may differ: {message}", group.name_any()));
        }
        if !hopeful || moved.elapsed() > HINDERED || began.elapsed() >= timeout {
            return Ok(warnings);
        }
        tokio::time::sleep(Local::POLL).await;
    }
}

/// The reason and the message, if the standby may lack a write from before `moment`.
fn shortfall(group: &ConsistencyGroup, moment: SystemTime) -> Option<(&str, &str)> {
    let protected = group.condition(PROTECTED)?;
    if !group.holds(PROTECTED) {
        return Some((&protected.reason, &protected.message));
    }
    // Both sites share this machine's clock.
    let reached =
        group.status.as_ref()?.consistency_time.as_ref().is_some_and(|time| SystemTime::from(time.0) >= moment);
    (group.spec.mode == Mode::Async && !reached).then_some(("Lagging", "its standby was still catching up"))
}
