//! A local directory: its objects, and the commands that only it has.

use crate::args::{LinkCommand, LocalCommand, SiteCommand};
use crate::{backend::Backend, consent::Consent, exit::Exit, invocation::Invocation, live::Live};
use crate::{cost, down, manifests, object, output, up};
use anyhow::{Context, Result, ensure};
use gemel_crds::{ConsistencyGroup, DuplexedStructure, Kind, KindName, Loss, Object, PROTECTED, Span};
use gemel_operator::local::{Dir, Error, Request, call};
use serde_json::{Map, Value, json};
use std::{path::Path, time::Duration, time::Instant};

/// How long a command waits for statuses to show what it did. They will all the same.
const SETTLE: Duration = Duration::from_secs(10);
const MAX_ROUND_TRIP: Duration = Duration::from_secs(60);
/// A slower link would count as a silent one.
const MIN_RATE_BYTES: u64 = 64 << 10;

pub struct Local {
    pub dir: Dir,
}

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
            Local::open(path)?.delete_and_wait(object.named()?, &timeout, consent).await?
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

impl Local {
    pub fn open(path: &Path) -> Result<Self> {
        Ok(Self { dir: Dir::open(path)? })
    }

    /// How long to wait after a look that began at `look`. Listing many pairs takes time from the supervisor.
    pub fn rest_after(look: Instant) -> Duration {
        (look.elapsed() * 4).clamp(Self::POLL, SETTLE)
    }

    pub async fn call(&self, request: Request) -> Result<Value> {
        Ok(call(&self.dir, &request).await?)
    }

    /// Returns a line for each object, once the statuses describe the new specs.
    pub async fn apply(&self, objects: &[Object]) -> Result<Vec<String>> {
        let lines = self.call(Request::Apply(objects.iter().map(|object| json!(object)).collect())).await?;
        let start = Instant::now();
        let settled = |object: &Value| {
            object::is_current(object) && object::condition(object, gemel_crds::READY)["reason"] != "Arming"
        };
        for kind in KindName::ALL {
            let mut look = Instant::now();
            while start.elapsed() < SETTLE && !self.list(kind).await?.iter().all(settled) {
                tokio::time::sleep(Self::rest_after(look)).await;
                look = Instant::now();
            }
        }
        Ok(serde_json::from_value(lines)?)
    }

    async fn delete_and_wait(&self, (kind, name): (KindName, String), timeout: &Span, consent: Consent) -> Result<()> {
        let stored = self.existing(kind, &name).await?;
        let cost = match kind {
            KindName::VolumePair => cost::delete_pair(&serde_json::from_value(stored)?),
            KindName::DuplexedStructure => cost::delete_structure(&serde_json::from_value(stored)?),
            KindName::ConsistencyGroup | KindName::SwapPlan => None,
        };
        consent.obtain(cost.as_slice())?;
        let mut last = self.call(Request::Delete(kind, name.clone())).await?;
        let uid = last["metadata"]["uid"].clone();
        let gone = self.watch(kind, &name, timeout.duration(), |object| {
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

    /// Returns once no status says that the site protects anything.
    pub async fn kill_site(&self, site: &str) -> Result<()> {
        self.call(Request::KillSite(site.into())).await?;
        let stale = |group: &ConsistencyGroup| group.spec.site_names().contains(&site) && group.holds(PROTECTED);
        let duplexed = |it: &DuplexedStructure| it.spec.site_names().contains(&site) && it.holds(PROTECTED);
        let start = Instant::now();
        while (self.all().await?.iter().any(stale) || self.all().await?.iter().any(duplexed))
            && start.elapsed() < SETTLE
        {
            tokio::time::sleep(Self::POLL).await;
        }
        Ok(())
    }
}

impl Backend for Local {
    const POLL: Duration = Duration::from_millis(20);

    fn place(&self) -> String {
        self.dir.path().display().to_string()
    }

    fn invocation(&self) -> Invocation {
        Invocation::local(self.dir.path())
    }

    async fn live(&self) -> Result<Live> {
        Ok(Live::from_reports(&self.extras().await?))
    }

    async fn list(&self, kind: KindName) -> Result<Vec<Value>> {
        match call(&self.dir, &Request::List(kind)).await {
            Ok(Value::Array(objects)) => Ok(objects),
            Ok(_) => anyhow::bail!("the supervisor's answer is not a list"),
            // Only a supervisor that is older than the kind refuses to list it.
            Err(Error::Refused(why)) if why.contains("unknown variant") => Ok(Vec::new()),
            Err(error) => Err(error.into()),
        }
    }

    async fn get(&self, kind: KindName, name: &str) -> Result<Option<Value>> {
        Ok(Some(self.call(Request::Get(kind, name.into())).await?).filter(|object| !object.is_null()))
    }

    async fn patch_spec(&self, kind: KindName, name: &str, patch: Value) -> Result<Value> {
        self.existing(kind, name).await?;
        self.call(Request::Patch(kind, name.into(), patch)).await
    }

    async fn create(&self, _kind: KindName, object: Value) -> Result<()> {
        self.call(Request::Apply(vec![object])).await.map(drop)
    }

    async fn delete(&self, kind: KindName, name: &str) -> Result<()> {
        self.call(Request::Delete(kind, name.into())).await.map(drop)
    }

    async fn loss(&self, plan: &str) -> Result<Option<Loss>> {
        Ok(serde_json::from_value(self.call(Request::Loss(plan.into())).await?)?)
    }

    async fn secret(&self, name: &str, key: &str) -> Result<Vec<u8>> {
        let path = self.dir.secret(name).join(key);
        std::fs::read(&path).with_context(|| path.display().to_string())
    }

    async fn extras(&self) -> Result<Map<String, Value>> {
        Ok(serde_json::from_value(self.call(Request::Inspect).await?)?)
    }
}
