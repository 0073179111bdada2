//! The API server as the operator sees it: caches to read, and writes that go through them.

use super::allowance::Allowance;
use super::builtin::{Budget, Claim, Class, Deployment, Namespace, Node, NodeDrivers, Pod, Service, Volume};
use super::cache::{Cache, Cached};
use super::step::{Kind, Step, Verb};
use super::stored::Stored;
use super::{Error, names, policies, secrets};
use crate::Key;
use gemel_control::Report;
use gemel_crds::{ConsistencyGroup, DuplexedStructure, SwapPlan, VolumePair};
use kube::api::{DeleteParams, Patch, PatchParams, PostParams, Preconditions};
use kube::core::Request;
use kube::runtime::watcher;
use kube::{Api, Client};
use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use tokio::sync::Notify;

pub const CALL_TIMEOUT: Duration = Duration::from_secs(15);
/// Over all namespaces. Nothing that a swap, a failover or a fence waits for is limited, and no write to a pod.
const PAIR_STATUSES_PER_SECOND: u32 = 50;
const STORAGE_WRITES_PER_SECOND: u32 = 100;

pub struct Cluster {
    pub client: Client,
    /// The name of this process's pod.
    pub instance: String,
    pub groups: Cache<Stored<ConsistencyGroup>>,
    pub pairs: Cache<Stored<VolumePair>>,
    pub plans: Cache<Stored<SwapPlan>>,
    pub structures: Cache<Stored<DuplexedStructure>>,
    pub deployments: Cache<Deployment>,
    pub budgets: Cache<Budget>,
    pub claims: Cache<Claim>,
    pub volumes: Cache<Volume>,
    pub pods: Cache<Pod>,
    pub services: Cache<Service>,
    pub namespaces: Cache<Namespace>,
    pub nodes: Cache<Node>,
    pub drivers: Cache<NodeDrivers>,
    pub classes: Cache<Class>,
    pub changed: Arc<Changed>,
    pub certificates: secrets::Certificates,
    /// Whether every cache has been filled.
    pub listed: AtomicBool,
    pub leading: AtomicBool,
    pub pair_statuses: Allowance,
    /// For the tasks that write only claims, volumes and pairs.
    pub storage_writes: Allowance,
    pub writes: AtomicU64,
    pub failed_writes: AtomicU64,
    reports: Mutex<HashMap<Key, Arc<[Report]>>>,
    facilities: Mutex<HashMap<Key, Arc<[gemel_structure::Report]>>>,
}

/// The namespaces in which something has changed.
#[derive(Default)]
pub struct Changed {
    namespaces: Mutex<BTreeSet<String>>,
    any: Notify,
}

impl Changed {
    fn add(&self, namespace: &str) {
        self.namespaces.lock().unwrap_or_else(PoisonError::into_inner).insert(namespace.into());
        self.any.notify_one();
    }

    pub async fn take(&self) -> BTreeSet<String> {
        self.any.notified().await;
        std::mem::take(&mut self.namespaces.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

impl Cluster {
    pub fn new(client: Client, instance: String) -> Self {
        let changed = Arc::<Changed>::default();
        let tell = || {
            let changed = changed.clone();
            move |namespace: &str| changed.add(namespace)
        };
        Self {
            client,
            instance,
            groups: Cache::new(tell()),
            pairs: Cache::new(tell()),
            plans: Cache::new(tell()),
            structures: Cache::new(tell()),
            deployments: Cache::new(tell()),
            budgets: Cache::new(tell()),
            claims: Cache::new(tell()),
            volumes: Cache::new(tell()),
            pods: Cache::new(tell()),
            services: Cache::new(tell()),
            namespaces: Cache::new(tell()),
            // Nodes change all the time, and each namespace looks at them every second anyway.
            nodes: Cache::new(|_| {}),
            drivers: Cache::new(|_| {}),
            classes: Cache::new(|_| {}),
            changed,
            certificates: Default::default(),
            listed: false.into(),
            leading: false.into(),
            pair_statuses: Allowance::new(PAIR_STATUSES_PER_SECOND),
            storage_writes: Allowance::new(STORAGE_WRITES_PER_SECOND),
            writes: 0.into(),
            failed_writes: 0.into(),
            reports: Mutex::default(),
            facilities: Mutex::default(),
        }
    }

    /// Keeps the caches up to date, for ever.
    pub async fn follow(&self) {
        let (client, all) = (|| self.client.clone(), watcher::Config::default);
        tokio::join!(
            self.groups.follow(Api::all(client()), all()),
            self.pairs.follow(Api::all(client()), all()),
            self.plans.follow(Api::all(client()), all()),
            self.structures.follow(Api::all(client()), all()),
            self.deployments.follow(Api::all(client()), all().labels(names::ROLE)),
            self.budgets.follow(Api::all(client()), all().labels(names::ROLE)),
            self.claims.follow(Api::all(client()), all()),
            self.volumes.follow(Api::all(client()), all()),
            self.pods.follow(Api::all(client()), all()),
            self.services.follow(Api::all(client()), all().labels(names::ROLE)),
            self.namespaces.follow(Api::all(client()), all()),
            self.nodes.follow(Api::all(client()), all()),
            self.drivers.follow(Api::all(client()), all()),
            self.classes.follow(Api::all(client()), all()),
        );
    }

    pub async fn await_lists(&self) {
        tokio::join!(self.groups.listed(), self.pairs.listed(), self.plans.listed());
        tokio::join!(self.claims.listed(), self.volumes.listed(), self.pods.listed(), self.services.listed());
        tokio::join!(self.namespaces.listed(), self.nodes.listed(), self.drivers.listed(), self.classes.listed());
        tokio::join!(self.structures.listed(), self.deployments.listed(), self.budgets.listed());
        self.listed.store(true, Relaxed);
    }

    /// The latest reports of each group's replicators.
    pub fn reports(&self) -> MutexGuard<'_, HashMap<Key, Arc<[Report]>>> {
        self.reports.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The latest reports of each structure's facilities.
    pub fn facilities(&self) -> MutexGuard<'_, HashMap<Key, Arc<[gemel_structure::Report]>>> {
        self.facilities.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// `isolation` is Gemel's namespace, if groups and structures get NetworkPolicies.
    pub async fn take(&self, namespace: &str, step: &Step, isolation: Option<&str>) -> Result<(), Error> {
        let (kind, name, uid) = (step.kind, &*step.name, step.routine().unwrap_or_default());
        let holder =
            secrets::Holder { api: Api::namespaced(self.client.clone(), namespace), namespace, kind, name, uid };
        let taken = async {
            match (step.kind, &step.verb) {
                (_, Verb::Certify { group, sidecar, .. }) => {
                    holder.certify(&self.certificates, group, sidecar.as_deref()).await
                }
                (_, Verb::Isolate { .. }) => {
                    let api = Api::namespaced(self.client.clone(), namespace);
                    policies::Owner { kind, name, uid }.isolate(api, isolation).await
                }
                (_, Verb::MakePassword { .. }) => holder.make_password().await,
                (Kind::Structure, _) => self.write(&self.structures, Some(namespace), step).await,
                (Kind::Deployment, _) => self.write(&self.deployments, Some(namespace), step).await,
                (Kind::Budget, _) => self.write(&self.budgets, Some(namespace), step).await,
                (Kind::Group, _) => self.write(&self.groups, Some(namespace), step).await,
                (Kind::Pair, _) => self.write(&self.pairs, Some(namespace), step).await,
                (Kind::Plan, _) => self.write(&self.plans, Some(namespace), step).await,
                (Kind::Claim, _) => self.write(&self.claims, Some(namespace), step).await,
                (Kind::Pod, _) => self.write(&self.pods, Some(namespace), step).await,
                (Kind::Service, _) => self.write(&self.services, Some(namespace), step).await,
                (Kind::Volume, _) => self.write(&self.volumes, None, step).await,
            }
        };
        tokio::time::timeout(CALL_TIMEOUT, taken).await.unwrap_or(Err(Error::Timeout))
    }

    async fn write<K: Cached>(&self, cache: &Cache<K>, namespace: Option<&str>, step: &Step) -> Result<(), Error> {
        let (path, name, params) = (Request::new(K::url_path(&(), namespace)), &step.name, PatchParams::default());
        let request = match &step.verb {
            Verb::Create(object) => {
                let mut object = object.clone();
                object["apiVersion"] = K::api_version(&()).into();
                object["kind"] = K::kind(&()).into();
                path.create(&PostParams::default(), serde_json::to_vec(&object)?)
            }
            Verb::Patch(patch) => path.patch(name, &params, &Patch::Merge(patch)),
            Verb::PatchStatus(patch) => path.patch_subresource("status", name, &params, &Patch::Merge(patch)),
            Verb::Delete { uid, force } => {
                let preconditions = Some(Preconditions { uid: Some(uid.clone()), resource_version: None });
                let grace_period_seconds = force.then_some(0);
                path.delete(name, &DeleteParams { preconditions, grace_period_seconds, ..DeleteParams::default() })
            }
            Verb::Certify { .. } | Verb::MakePassword { .. } | Verb::Isolate { .. } => return Ok(()),
        };
        tracing::debug!("{step} in {}", namespace.unwrap_or("the cluster"));
        let answer = self.client.request_status::<K>(request.map_err(kube::Error::BuildRequest)?).await;
        match self.count(answer) {
            Ok(answer) => answer.left().into_iter().for_each(|object| cache.learn(object)),
            // It is gone already, or its name is another object's now.
            Err(error) if error.is_conflict() && matches!(step.verb, Verb::Delete { .. }) => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Notes the outcome of a write for the metrics.
    pub fn count<T>(&self, outcome: Result<T, kube::Error>) -> Result<T, Error> {
        let outcome = outcome.map_err(Error::from);
        self.writes.fetch_add(1, Relaxed);
        self.failed_writes.fetch_add(outcome.as_ref().is_err_and(|error| !error.is_conflict()).into(), Relaxed);
        outcome
    }
}
