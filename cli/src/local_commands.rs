//! The commands that only a local directory has.

use crate::args::{LinkCommand, LocalCommand, SiteCommand};
use crate::{backend::Backend, consent::Consent, exit::Exit, local::Local};
use crate::{cost, down, manifests, object, output, up};
use anyhow::{Result, ensure};
use gemel_crds::{KindName, Span};
use gemel_operator::local::Request;
use serde_json::json;
use std::{path::Path, time::Duration};

const MAX_ROUND_TRIP: Duration = Duration::from_secs(60);
/// A slower link would count as a silent one.
const MIN_RATE_BYTES: u64 = 64 << 10;

pub async fn run(path: &Path, command: LocalCommand, consent: Consent) -> Result<()> {
    let sets_faults = matches!(command, LocalCommand::Site(_) | LocalCommand::Link(_));
    match command {
        LocalCommand::Up { files, timeout } => up::run(path, manifests::read(&files)?, &timeout).await?,
        LocalCommand::Down { timeout } => down::run(path, &timeout, consent).await?,
        LocalCommand::Apply { files } => {
            let objects = manifests::read(&files)?;
            let lines = Local::open(path)?.apply(&objects).await?;
            lines.iter().for_each(|line| say!("{line}"));
            output::report(&json!({ "applied": lines }))?;
        }
        LocalCommand::Delete { object, timeout } => {
            delete_and_wait(&Local::open(path)?, object.named()?, &timeout, consent).await?
        }
        LocalCommand::Site(SiteCommand::Kill { site }) => {
            Local::open(path)?.kill_site(&site).await?;
            say!("site {site} is killed");
        }
        LocalCommand::Site(SiteCommand::Start { site }) => {
            Local::open(path)?.call(Request::StartSite(site.clone())).await?;
            say!("site {site} is started");
        }
        LocalCommand::Link(command) => {
            let (request, state) = match command {
                LinkCommand::Cut { from: Some(from), to: Some(to) } => {
                    let state = format!("is cut from {from} to {to}");
                    (Request::Sever { from, to }, state)
                }
                LinkCommand::Cut { .. } => (Request::CutLink(true), "is cut".into()),
                LinkCommand::Heal => (Request::CutLink(false), "is up".into()),
                LinkCommand::Limit { rate } => {
                    ensure!(!(1..MIN_RATE_BYTES).contains(&rate.bytes()), "the limit must be 0, or at least 64Ki");
                    let state =
                        if rate.bytes() > 0 { format!("carries {rate} a second") } else { "has no limit".into() };
                    (Request::LimitLink { bytes_per_second: rate.bytes() }, state)
                }
                LinkCommand::Delay { round_trip } => {
                    ensure!(
                        round_trip.duration() <= MAX_ROUND_TRIP,
                        "the round trip can be at most {MAX_ROUND_TRIP:?}"
                    );
                    let request = Request::DelayLink { round_trip_millis: round_trip.millis() };
                    (request, format!("has a round trip of {round_trip}"))
                }
            };
            Local::open(path)?.call(request).await?;
            say!("the link {state}");
        }
    }
    if sets_faults && output::format().is_some() {
        let extras = Local::open(path)?.extras().await?;
        output::report(&json!({ "link": extras.get("link"), "killedSites": extras.get("killedSites") }))?;
    }
    Ok(())
}

async fn delete_and_wait(
    local: &Local,
    (kind, name): (KindName, String),
    timeout: &Span,
    consent: Consent,
) -> Result<()> {
    let stored = local.existing(kind, &name).await?;
    let cost = match kind {
        KindName::VolumePair => cost::delete_pair(&serde_json::from_value(stored)?),
        KindName::DuplexedStructure => cost::delete_structure(&serde_json::from_value(stored)?),
        KindName::ConsistencyGroup | KindName::SwapPlan => None,
    };
    consent.obtain(cost.as_slice())?;
    let mut last = local.call(Request::Delete(kind, name.clone())).await?;
    let uid = last["metadata"]["uid"].clone();
    let gone = local.watch(kind, &name, timeout.duration(), |object| {
        let Some(object) = object.filter(|object| object["metadata"]["uid"] == uid) else { return Ok(Some(())) };
        last = object;
        Ok(None)
    });
    if gone.await?.is_none() {
        let why = match kind {
            KindName::ConsistencyGroup => "the deletion waits until no pair is attached and no swap runs".into(),
            _ => object::state(&last, gemel_crds::READY),
        };
        anyhow::bail!(Exit::TimedOut.because(format!("{kind} {name:?} is still there after {timeout}: {why}")));
    }
    say!("{}.gemel.dev/{name} deleted", kind.singular());
    output::report(&json!({ "deleted": [name] }))
}
