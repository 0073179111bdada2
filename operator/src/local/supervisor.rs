//! The supervisor: answers the commands, runs the engine, and makes the processes follow the objects.

use super::children::{self, Children, replicator_name};
use super::credentials::{self, Credentials};
use super::rpc::{self, Answer, Request};
use super::{
    BINDER, Dir, Error, LINK, NAMESPACE, NODE, OPERATOR, PidFile, SUPERVISOR, Wiring, link, process, shadows,
    store::Store, structures, wiring::CONNECTOR, wiring::RELAY_ALL,
};
use crate::{Change, Key, Obstacle, StructureSurroundings, Surroundings, engine, http::page};
use gemel_crds::{DuplexedStructure, KindName, Object};
use kube::ResourceExt;
use rustix::process::Signal;
use serde_json::{Value, json};
use std::{collections::BTreeMap, pin::pin, sync::Arc, time::Duration};
use tokio::net::{UnixListener, UnixStream};
use tokio::{sync::mpsc, task::JoinSet, time::MissedTickBehavior};
use tracing::warn;

const TICK: Duration = Duration::from_millis(25);

struct Supervisor {
    dir: Dir,
    store: Arc<Store>,
    credentials: Credentials,
    wiring: Wiring,
    children: Children,
    changes: mpsc::Sender<Change>,
    told: BTreeMap<String, Surroundings>,
    /// The structures whose processes run, with what the engine was last told of each.
    structures: Vec<(DuplexedStructure, Option<StructureSurroundings>)>,
}

/// Runs `dir` until `stop` or `down`, then stops its processes. It needs a runtime with several threads.
pub async fn supervise(dir: Dir, stop: impl Future<Output = ()>) -> Result<(), Error> {
    let claim = PidFile::claim(&dir.pid_file(SUPERVISOR))?;
    let store = Arc::new(Store::open(dir.clone())?);
    // Ports and faults carry over only to processes that are still using them.
    let wiring = if process::running(&dir).is_empty() { Wiring::default() } else { Wiring::read(&dir)? };
    let credentials = Credentials::open(dir.clone())?;
    let (changes, changed) = mpsc::channel(256);
    let (commands, mut commanded) = mpsc::channel(16);
    let mut tasks = JoinSet::new();
    tasks.spawn(engine::run(store.clone(), credentials.tls.clone(), changed));

    let children = Children::new(dir.clone())?;
    let mut supervisor = Supervisor {
        dir,
        store,
        credentials,
        wiring,
        children,
        changes,
        told: BTreeMap::new(),
        structures: Vec::new(),
    };
    for object in KindName::ALL.into_iter().flat_map(|kind| supervisor.store.list(kind)) {
        supervisor.tell(Change::Put(object)).await;
    }
    supervisor.rewire(Signal::TERM).await?;
    supervisor.tell(Change::Listed).await;
    let page = page::serve(Dir::listen(&supervisor.dir.page_socket())?, supervisor.store.clone());
    tasks.spawn(async { match page.await {} });
    tasks.spawn(listen(Dir::listen(&supervisor.dir.socket(SUPERVISOR))?, supervisor.store.clone(), commands));

    let mut tick = tokio::time::interval(TICK);
    tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut stop = pin!(stop);
    let asker = loop {
        tokio::select! {
            () = &mut stop => break None,
            _ = tasks.join_next() => return Err(Error::Refused("the engine has failed; the other processes run on".into())),
            _ = tick.tick() => match claim.is_deleted() {
                true => break None,
                false => supervisor.tend().await,
            },
            Some((request, stream)) = commanded.recv() => match request {
                Request::Down => break Some(stream),
                request => {
                    let answer = supervisor.obey(request).await.map_err(|error| error.to_string());
                    tokio::spawn(async move { rpc::answer(stream, &answer).await });
                }
            },
        }
    };
    supervisor.announce_stop().await;
    let stopped = process::stop_children(&supervisor.dir, &supervisor.store.active_replicators()).await;
    supervisor.children.bury_all();
    if let Some(stream) = asker {
        rpc::answer(stream, &stopped.as_ref().map(|()| Value::Null).map_err(Error::to_string)).await;
    }
    stopped
}

/// Answers questions at once, and passes commands on, to be carried out one at a time.
async fn listen(listener: UnixListener, store: Arc<Store>, commands: mpsc::Sender<(Request, UnixStream)>) {
    loop {
        let Ok((mut stream, _)) = listener.accept().await else {
            tokio::time::sleep(TICK).await;
            continue;
        };
        let (store, commands) = (store.clone(), commands.clone());
        tokio::spawn(async move {
            let answer: Answer = match rpc::receive(&mut stream).await {
                Ok(Request::List(kind)) => return rpc::send(stream, store.listing(kind)).await,
                Ok(Request::Get(kind, name)) => Ok(json!(store.get(kind, &name))),
                Ok(Request::Loss(plan)) => store.loss(&plan).map(|loss| json!(loss)).map_err(|error| error.to_string()),
                Ok(command) => return drop(commands.send((command, stream)).await),
                Err(why) => Err(why),
            };
            rpc::answer(stream, &answer).await;
        });
    }
}

impl Supervisor {
    /// The main loop notices if the engine has ended.
    async fn tell(&self, change: Change) {
        let _ = self.changes.send(change).await;
    }

    async fn obey(&mut self, request: Request) -> Result<Value, Error> {
        let mut signal = Signal::TERM;
        match request {
            Request::Apply(manifests) => return self.apply(manifests).await,
            Request::Patch(kind, name, patch) => return self.stored(self.store.patch(kind, &name, patch)?).await,
            Request::Delete(kind, name) => return self.stored(self.store.delete(kind, &name)?).await,
            Request::Inspect => {
                let Wiring { link, killed_sites, .. } = &self.wiring;
                return Ok(json!({
                    "link": link,
                    "killedSites": killed_sites,
                    "replicators": self.store.reports(),
                    "facilities": self.store.facilities(),
                }));
            }
            Request::KillSite(site) => {
                self.wiring.killed_sites.insert(self.known_site(site)?);
                signal = Signal::KILL;
            }
            Request::StartSite(site) => drop(self.wiring.killed_sites.remove(&self.known_site(site)?)),
            Request::CutLink(cut) => {
                self.wiring.link.cut = cut;
                self.wiring.link.severed.retain(|_| cut);
            }
            Request::Sever { from, to } => drop(self.wiring.link.severed.insert(self.known_way(from, to)?)),
            Request::DelayLink { round_trip_millis } => self.wiring.link.round_trip_millis = round_trip_millis,
            Request::LimitLink { bytes_per_second } => self.wiring.link.bytes_per_second = bytes_per_second,
            Request::List(_) | Request::Get(..) | Request::Loss(_) | Request::Down => unreachable!("answered earlier"),
        }
        self.rewire(signal).await.map(|()| Value::Null)
    }

    async fn stored(&mut self, object: Object) -> Result<Value, Error> {
        let (answer, kind) = (json!(object), object.kind());
        self.tell(Change::Put(object)).await;
        if kind == KindName::DuplexedStructure {
            self.rewire(Signal::TERM).await?;
        }
        Ok(answer)
    }

    async fn apply(&mut self, manifests: Vec<Value>) -> Result<Value, Error> {
        let (mut objects, mut lines) = (Vec::new(), Vec::new());
        let applied = self.store.apply(manifests, |object, what| {
            lines.push(format!("{}.gemel.dev/{} {what}", object.kind().singular(), object.name()));
            objects.push(object);
        });
        // No status may say that a new spec is Ready while the connectors of the old one run.
        for (structure, told) in &mut self.structures {
            if let Some(around) = told
                && objects.iter().any(|object| structures::reconnects(structure, object))
            {
                around.connectors = Some(Obstacle::new("NoConnector", "the connectors are being changed"));
                let _ = self.changes.send(Change::StructureSurroundings(Key::of(structure), around.clone())).await;
            }
        }
        // Even after a failed write, the engine must hear of those that succeeded.
        for object in objects {
            self.tell(Change::Put(object)).await;
        }
        applied.and(self.rewire(Signal::TERM).await).map(|()| lines.into())
    }

    fn known_site(&self, site: String) -> Result<String, Error> {
        let sites = self.wiring.site_pairs().flatten().map(|site| &site.name);
        let sites: std::collections::BTreeSet<_> = sites.chain(&self.wiring.killed_sites).collect();
        match sites.contains(&site) {
            true => Ok(site),
            false => {
                Err(Error::Refused(format!("there is no site {site:?}; the sites are {:?}", Vec::from_iter(sites))))
            }
        }
    }

    fn known_way(&self, from: String, to: String) -> Result<(String, String), Error> {
        let mut routes = link::routes(&self.wiring);
        match routes.any(|route| [[&from, &to], [&to, &from]].contains(&[&route.caller, &route.site])) {
            true => Ok((from, to)),
            false => Err(Error::Refused(format!(
                "the link carries nothing from {from:?} to {to:?}; name two sites, or, after `up` with {RELAY_ALL}=1, \
                 a site and {BINDER}, {CONNECTOR} or {OPERATOR}"
            ))),
        }
    }

    /// Makes the ports, the certificates and the processes fit the objects. Those no longer wanted get `signal`.
    async fn rewire(&mut self, signal: Signal) -> Result<(), Error> {
        let groups = self.store.groups();
        self.wiring.groups.retain(|_, wired| groups.iter().any(|group| group.uid().as_ref() == Some(&wired.uid)));
        for group in &groups {
            let name = group.name_any();
            self.credentials.certify(credentials::GROUP, &name)?;
            if !self.wiring.groups.contains_key(&name) {
                self.wiring.add(&name, &group.uid().unwrap_or_default(), group.spec.site_names())?;
            }
        }
        let structures = self.store.structures();
        structures::wire(&self.dir, &mut self.wiring, &mut self.credentials, &structures)?;
        let shadows = self.store.shadows();
        for shadow in &shadows {
            self.credentials.certify(credentials::GROUP, &gemel_shadow::identity(&shadow.name_any()))?;
        }
        self.wiring.fit_shadows(&shadows)?;
        self.wiring.publish(&self.dir, &[LINK, BINDER]).await?;
        let mut recipes = children::recipes(&self.dir, &self.wiring, &groups)?;
        recipes.extend(structures::recipes(&self.dir, &self.wiring, &structures)?);
        recipes.extend(shadows::recipes(&self.dir, &self.wiring, &shadows)?);
        self.structures = structures.into_iter().map(|structure| (structure, None)).collect();
        let kept = self.children.keep(recipes, signal).await;
        self.describe().await;
        kept
    }

    async fn tend(&mut self) {
        if let Err(error) = self.credentials.tend() {
            warn!("cannot renew the certificates: {error}");
        }
        if !self.wiring.has_shadows(&self.store.shadows())
            && let Err(error) = self.rewire(Signal::TERM).await
        {
            warn!("{error}");
        }
        self.children.tend();
        self.describe().await;
        loop {
            match self.store.purge(&self.wiring) {
                Ok(None) => return,
                Ok(Some((kind, name))) => {
                    self.tell(Change::Gone(kind, Key::new(NAMESPACE, name))).await;
                    if kind == KindName::ConsistencyGroup
                        && let Err(error) = self.rewire(Signal::TERM).await
                    {
                        warn!("{error}");
                    }
                }
                Err(error) => {
                    warn!("cannot finish a deletion: {error}");
                    return tokio::time::sleep(Duration::from_millis(500)).await;
                }
            }
        }
    }

    /// The active sites stop first, which is no reason to fail over.
    async fn announce_stop(&self) {
        // Nor is the facility that happens to stop last to be named a survivor.
        for (structure, _) in &self.structures {
            self.tell(Change::StructureSurroundings(Key::of(structure), StructureSurroundings::default())).await;
        }
        for (group, around) in &self.told {
            let restarting = around.addresses.keys().chain(around.sites.keys()).cloned().collect();
            self.tell(Change::Surroundings(Key::new(NAMESPACE, group), Surroundings { restarting, ..around.clone() }))
                .await;
        }
    }

    /// Tells the engine where each replicator and facility is, or why it is not.
    async fn describe(&mut self) {
        for (structure, told) in &mut self.structures {
            let around = structures::surroundings(structure, &self.wiring, &mut self.children);
            if told.replace(around.clone()).as_ref() != Some(&around) {
                let _ = self.changes.send(Change::StructureSurroundings(Key::of(structure), around)).await;
            }
        }
        self.told.retain(|name, _| self.wiring.groups.contains_key(name));
        for (group, wired) in &self.wiring.groups {
            let mut around = Surroundings { unkept_node: Some(NODE.into()), ..Surroundings::default() };
            for site in &wired.sites {
                let (name, process) = (&site.name, replicator_name(group, &site.name));
                if let Some(outage) = self.wiring.outage(name) {
                    around.sites.insert(name.clone(), outage);
                    continue;
                }
                around.addresses.insert(name.clone(), site.address_for(OPERATOR).to_string());
                around.sites.extend(self.children.obstacle(&process).map(|obstacle| (name.clone(), obstacle)));
            }
            shadows::surround(group, &self.wiring, &self.children, &mut around);
            if self.told.get(group) != Some(&around) {
                self.tell(Change::Surroundings(Key::new(NAMESPACE, group), around.clone())).await;
                self.told.insert(group.clone(), around);
            }
        }
    }
}
