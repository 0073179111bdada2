//! `gemel status`: it prints what it could gather, then what it could not.

pub mod problems;
mod remedy;
mod sites;
mod view;

use crate::args::Format;
use crate::progress::Meter;
use crate::{backend::Backend, exit::Exit, invocation::Invocation, live::Live, output, table::counted};
use anyhow::{Result, bail, ensure};
use gemel_crds::KindName;
use k8s_openapi::jiff::Timestamp;
use serde_json::{Map, Value};
use std::collections::BTreeMap;
use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

/// One look at a namespace.
#[derive(Default)]
pub struct Snapshot {
    pub place: String,
    pub invocation: Invocation,
    pub time: Timestamp,
    /// The kinds that could be listed.
    pub lists: BTreeMap<KindName, Vec<Value>>,
    pub extras: Map<String, Value>,
    pub live: Live,
    pub failures: Vec<anyhow::Error>,
    /// Why there are no live figures. Many users may not read them, so that is no failure.
    pub without_live: Option<String>,
}

impl Snapshot {
    pub async fn take(backend: &impl Backend) -> Self {
        let (place, invocation) = (backend.place(), backend.invocation());
        let mut it = Self { place, invocation, time: Timestamp::now(), ..Self::default() };
        for kind in KindName::ALL {
            match backend.list(kind).await {
                Ok(objects) => drop(it.lists.insert(kind, objects)),
                Err(error) => {
                    // Each further call would take as long to fail.
                    let is_hopeless = Exit::of(&error, true) == Exit::Unreachable;
                    it.failures.push(error);
                    if is_hopeless {
                        return it;
                    }
                }
            }
        }
        it.extras = backend.extras().await.map_err(|error| it.failures.push(error)).unwrap_or_default();
        if it.members().next().is_some() {
            let lacking = |error| it.without_live = Some(format!("live lag and the state of each site: {error:#}"));
            it.live = backend.live().await.map_err(lacking).unwrap_or_default();
        }
        it
    }

    pub fn of(&self, kind: KindName) -> &[Value] {
        self.lists.get(&kind).map_or(&[], Vec::as_slice)
    }

    /// What has sites: the groups and the structures.
    pub fn members(&self) -> impl Iterator<Item = (KindName, &Value)> {
        let kinds = [KindName::ConsistencyGroup, KindName::DuplexedStructure];
        kinds.into_iter().flat_map(|kind| self.of(kind).iter().map(move |object| (kind, object)))
    }

    pub fn failure_lines(&self) -> Vec<String> {
        let mut lines: Vec<_> = self.failures.iter().map(|error| output::plain(&format!("{error:#}"))).collect();
        lines.dedup();
        lines
    }

    fn not_gathered(&self) -> Vec<String> {
        self.failure_lines().into_iter().chain(self.without_live.as_deref().map(output::plain)).collect()
    }
}

pub fn noun(kind: KindName) -> &'static str {
    match kind {
        KindName::ConsistencyGroup => "group",
        KindName::VolumePair => "pair",
        KindName::DuplexedStructure => "structure",
        KindName::SwapPlan => "plan",
    }
}

pub async fn run(backend: &impl Backend, check: bool) -> Result<()> {
    let snapshot = Snapshot::take(backend).await;
    match output::format() {
        _ if snapshot.lists.is_empty() => {}
        Some(_) => output::report(&view::document(&snapshot))?,
        None => say!("{}", view::text(&snapshot, &mut view::Copies::new(), Duration::ZERO)),
    }
    snapshot.without_live.iter().for_each(|what| tell!("not gathered: {}", output::plain(what)));
    if let Some(first) = snapshot.failures.first() {
        bail!(Exit::of(first, true).because(snapshot.failure_lines().join("\n")));
    }
    if check {
        let found = problems::find(&snapshot).len() as u64;
        ensure!(found == 0, Exit::Unhealthy.because(format!("{} in the way", counted(found, "thing"))));
        ensure!(view::is_protected(&snapshot), Exit::Unhealthy.because("nothing is protected here"));
    }
    Ok(())
}

/// Goes on through outages, which is when it is wanted, and ends when nobody reads it.
pub async fn watch<B: Backend>(backend: &B) -> Result<()> {
    let (began, mut copies, mut shown) = (Instant::now(), BTreeMap::<String, Meter>::new(), String::new());
    loop {
        let asked = Instant::now();
        let snapshot = Snapshot::take(backend).await;
        let frame = match output::format() {
            Some(format) => output::document(&view::document(&snapshot), format)?,
            None => {
                let gaps = snapshot.not_gathered().into_iter().map(|what| format!("not gathered: {what}"));
                let text = (!snapshot.lists.is_empty()).then(|| view::text(&snapshot, &mut copies, began.elapsed()));
                output::lines(&text.into_iter().chain(gaps).collect::<Vec<_>>().join("\n"))
            }
        };
        let title = output::plain(&format!("{} at {:.0}", snapshot.place, snapshot.time));
        let (head, is_new) = match output::format() {
            Some(Format::Json) => (String::new(), frame != shown),
            Some(Format::Yaml) => ("---\n".into(), frame != shown),
            None if io::stdout().is_terminal() => (format!("\x1b[H\x1b[J{title}\n\n"), true),
            None => (format!("== {title}\n"), frame != shown),
        };
        if is_new && io::stdout().write_all(format!("{head}{frame}\n").as_bytes()).is_err() {
            return Ok(());
        }
        shown = frame;
        tokio::time::sleep(Duration::from_secs(1).max(B::POLL * 10).max(asked.elapsed())).await;
    }
}
