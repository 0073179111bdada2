//! Provisions one namespace, again and again: looks, decides, writes.

use super::builtin::Metadata;
use super::cache::CLUSTER;
use super::cluster::Cluster;
use super::provision::{Memory, Scope, Template, View, class, provision, structure};
use super::step::{Step, Subject, Task, Work, Written};
use super::{Error, names};
use crate::{Change, Driver, Event, Key, Obstacle};
use futures::StreamExt;
use gemel_control::Reports;
use gemel_crds::SwapPlan;
use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::jiff::Timestamp;
use kube::Resource;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep, timeout};

/// Reports, nodes and the passing of time wake nobody, so they are looked at this often.
const TICK: Duration = Duration::from_secs(1);
const DEBOUNCE: Duration = Duration::from_millis(25);
const MAX_BACKOFF: Duration = Duration::from_secs(30);
/// Secrets are not watched, which would take the right to list every Secret in the cluster.
const CERTIFY_EVERY: Duration = Duration::from_secs(20);
/// An Event lasts an hour, and a claim has no other place for what holds it up.
const REMIND_EVERY: Duration = Duration::from_secs(600);
/// Keeps a pass short, so that a thousand new pairs do not delay a replicator's return.
const TASKS_PER_PASS: usize = 128;
const TASKS_AT_ONCE: usize = 16;
/// A conflict is routine, until it has come this many times in a row.
const CONFLICTS_TOLERATED: u32 = 5;

pub struct Context {
    pub cluster: Arc<Cluster>,
    /// Gemel's namespace, if groups and structures get NetworkPolicies.
    pub isolation: Option<String>,
    pub template: Template,
    pub changes: mpsc::Sender<Change>,
}

pub struct Reconciler {
    context: Arc<Context>,
    namespace: String,
    /// By the group's UID.
    memories: HashMap<String, Memory>,
    /// By the step and its owner's UID.
    certified: HashMap<String, Instant>,
    /// By a claim's UID and the reason why it gets no pair, when that was last published.
    refusals: HashMap<(String, String), Instant>,
    /// By the task's last step.
    failures: HashMap<String, Failure>,
}

struct Failure {
    count: u32,
    retry_at: Instant,
    shown: Option<String>,
}

/// A task, with the object that its Events are about.
struct Job {
    id: String,
    task: Task,
    about: Option<ObjectReference>,
}

impl Reconciler {
    pub fn new(context: Arc<Context>, namespace: String) -> Self {
        Self {
            context,
            namespace,
            memories: HashMap::new(),
            certified: HashMap::new(),
            refusals: HashMap::new(),
            failures: HashMap::new(),
        }
    }

    /// Runs until the sender of `wake` is dropped.
    pub async fn run(mut self, mut wake: watch::Receiver<()>) {
        loop {
            let began = Instant::now();
            let (jobs, news, refusals) = self.decide();
            // A namespace with many pairs must leave the processor to the engine for most of the time.
            let rest = (began.elapsed() * 2).clamp(DEBOUNCE, TICK);
            self.refuse(refusals);
            for change in news {
                let _ = self.context.changes.send(change).await;
            }
            self.carry_out(jobs).await;
            if let Ok(Err(_)) = timeout(TICK, wake.changed()).await {
                return;
            }
            sleep(rest).await;
            wake.mark_unchanged();
        }
    }

    fn decide(&mut self) -> (Vec<Job>, Vec<Change>, Vec<(ObjectReference, String)>) {
        let (cluster, namespace, now) = (&self.context.cluster, self.namespace.as_str(), Timestamp::now());
        let (groups, pairs, plans) =
            (cluster.groups.at(namespace), cluster.pairs.at(namespace), cluster.plans.at(namespace));
        let (claims, volumes, pods) =
            (cluster.claims.at(namespace), cluster.volumes.at(namespace), cluster.pods.at(namespace));
        let (services, nodes, drivers) =
            (cluster.services.at(namespace), cluster.nodes.at(CLUSTER), cluster.drivers.at(CLUSTER));
        let (classes, budgets) = (cluster.classes.at(CLUSTER), cluster.budgets.at(namespace));
        let namespace_terminating = cluster.namespaces.at(namespace).values().any(|it| it.is_terminating());
        let scope = Scope {
            now,
            template: &self.context.template,
            namespace,
            namespace_terminating,
            key: names::GROUP,
            name: "",
            claims: &claims,
            volumes: &volumes,
            pods: &pods,
            services: &services,
            nodes: &nodes,
        };

        let mut alone: Vec<_> = groups.values().filter_map(|group| group.excuse(now)).collect();
        alone.extend(pairs.values().filter_map(|pair| pair.excuse(now)));
        alone.extend(plans.values().filter_map(|plan| plan.valid().map_or_else(|| plan.excuse(now), guard_plan)));
        let mut work = Work::default();
        alone.into_iter().for_each(|step| _ = work.run(&Subject::Owner, [step]));
        let mut jobs: Vec<_> = work.tasks.into_iter().filter_map(|task| Job::new(task, None)).collect();

        let mut members: BTreeMap<&str, BTreeMap<_, _>> =
            groups.keys().map(|name| (&**name, BTreeMap::new())).collect();
        for pair in pairs.values().filter_map(|pair| pair.valid()) {
            members.entry(&pair.spec.group).or_default().insert(pair.name(), pair);
        }
        let (mut news, mut memories) = (Vec::new(), std::mem::take(&mut self.memories));
        for (name, mut pairs) in members {
            let group = match groups.get(name).map(|stored| stored.valid()) {
                Some(None) => continue,
                stored => stored.flatten(),
            };
            let key = Key::new(namespace, name);
            let reports = cluster.reports().get(&key).cloned().unwrap_or_default();
            let shadows = pairs.extract_if(.., |_, pair| pair.spec.shadow.is_some());
            let heard = |name| cluster.reports().get(&Key::new(namespace, gemel_shadow::identity(name))).cloned();
            let shadows: Vec<_> = shadows.map(|(name, pair)| (name, pair, heard(name).unwrap_or_default())).collect();
            let view = View {
                scope: Scope { name, ..scope },
                group,
                pairs,
                shadows: shadows.iter().map(|(name, pair, heard)| (*name, (*pair, heard.first()))).collect(),
                reports: Reports(&reports),
                drivers: &drivers,
                classes: &classes,
                budgets: &budgets,
            };
            let uid = group.map_or("", |group| group.uid());
            let mut memory = memories.remove(uid).unwrap_or_default();
            let Work { tasks, mut surroundings } = provision(&view, &mut memory);
            self.memories.insert(uid.into(), memory);
            for task in tasks {
                let about = match &task.subject {
                    Subject::Pair(pair) => view.pair(pair).map(|pair| pair.object_ref(&())),
                    _ => group.map(|group| group.object_ref(&())),
                };
                let Some(job) = Job::new(task, about) else { continue };
                if let Some(obstacle) = self.failure(&job) {
                    match &job.task.subject {
                        Subject::Site(site) => _ = surroundings.sites.insert(site.clone(), obstacle),
                        Subject::Pair(pair) => _ = surroundings.pairs.insert(pair.clone(), obstacle),
                        Subject::Owner | Subject::Connectors => {}
                    }
                }
                jobs.push(job);
            }
            news.extend(group.map(|_| Change::Surroundings(key, surroundings)));
        }
        self.decide_structures(scope, &mut jobs, &mut news);
        if !namespace_terminating {
            let structures = cluster.structures.at(namespace);
            jobs.extend(groups.values().filter_map(|group| isolate(group.valid()?)));
            jobs.extend(structures.values().filter_map(|structure| isolate(structure.valid()?)));
        }
        let mut refusals = Vec::new();
        let requests = claims.values().filter_map(|claim| class::Request::of(claim, &classes));
        for request in requests.filter(|_| !namespace_terminating) {
            let about = request.claim.object_ref(&());
            match request.answer(&scope, &groups, &pairs) {
                Ok(step) => {
                    let mut task = Task { subject: Subject::Owner, steps: step.into_iter().collect(), event: None };
                    task.announce("Provisioning", format!("made VolumePair {}; see its status", request.claim.name()));
                    jobs.extend(Job::new(task, Some(about)));
                }
                Err(why) => refusals.push((about, why)),
            }
        }
        (jobs, news, refusals)
    }

    /// Tells claims why they get no pair.
    fn refuse(&mut self, refusals: Vec<(ObjectReference, String)>) {
        let told = std::mem::take(&mut self.refusals);
        for (about, message) in refusals {
            let key = (about.uid.clone().unwrap_or_default(), message.clone());
            let when = told.get(&key).copied().filter(|when| when.elapsed() < REMIND_EVERY).unwrap_or_else(|| {
                let cluster = self.context.cluster.clone();
                let event = Event { warning: true, reason: "ProvisioningFailed".into(), message };
                tokio::spawn(async move { cluster.publish(about, event).await });
                Instant::now()
            });
            self.refusals.insert(key, when);
        }
    }

    fn decide_structures(&self, scope: Scope, jobs: &mut Vec<Job>, news: &mut Vec<Change>) {
        let (cluster, namespace) = (&self.context.cluster, scope.namespace);
        let (deployments, budgets) = (cluster.deployments.at(namespace), cluster.budgets.at(namespace));
        for (name, stored) in cluster.structures.at(namespace).iter() {
            let Some(structure) = stored.valid() else {
                let steps = stored.excuse(scope.now).into_iter().collect();
                jobs.extend(Job::new(Task { subject: Subject::Owner, steps, event: None }, None));
                continue;
            };
            let key = Key::new(namespace, name);
            let reports = cluster.facilities().get(&key).cloned().unwrap_or_default();
            let (tasks, mut around) = structure::provision(&structure::View {
                scope: Scope { key: names::STRUCTURE, name, ..scope },
                structure,
                reports: gemel_structure::Reports(&reports),
                deployments: &deployments,
                budgets: &budgets,
            });
            for job in tasks.into_iter().filter_map(|task| Job::new(task, Some(structure.object_ref(&())))) {
                match (&job.task.subject, self.failure(&job)) {
                    (Subject::Site(site), Some(obstacle)) => _ = around.sites.insert(site.clone(), obstacle),
                    // While clients are served, the failure's Event is enough.
                    (Subject::Connectors, failure @ Some(_)) if around.connectors.is_some() => {
                        around.connectors = failure
                    }
                    _ => {}
                }
                jobs.push(job);
            }
            news.push(Change::StructureSurroundings(key, around));
        }
    }

    fn failure(&self, job: &Job) -> Option<Obstacle> {
        Some(Obstacle::new("ProvisioningFailed", self.failures.get(&job.id)?.shown.as_ref()?))
    }

    async fn carry_out(&mut self, mut jobs: Vec<Job>) {
        let now = Instant::now();
        self.failures = jobs.iter().filter_map(|job| self.failures.remove_entry(&job.id)).collect();
        self.certified.retain(|_, when| now - *when < CERTIFY_EVERY);
        jobs.retain(|job| self.failures.get(&job.id).is_none_or(|failure| failure.retry_at <= now));
        let mut seen = HashSet::new();
        jobs.retain(|job| {
            let is_due = |key| !self.certified.contains_key(&key) && seen.insert(key);
            self.failures.contains_key(&job.id) || job.routine().is_none_or(is_due)
        });
        jobs.sort_by_key(|job| (job.task.is_storage(), matches!(job.task.subject, Subject::Pair(_))));
        jobs.truncate(TASKS_PER_PASS);
        let urgent = jobs.partition_point(|job| !job.task.is_storage());
        let writes: Vec<_> = jobs[urgent..].iter().map(|job| job.task.writes()).collect();
        jobs.truncate(urgent + self.context.cluster.storage_writes.admit(&writes, now.into_std()));
        // Only now, so that those which found no room in this pass stay due.
        self.certified.extend(jobs.iter().filter_map(Job::routine).map(|key| (key, now)));

        let (context, namespace) = (&*self.context, self.namespace.as_str());
        let attempts: Vec<_> = jobs.iter().map(|job| job.attempt(context, namespace)).collect();
        let outcomes: Vec<_> = futures::stream::iter(attempts).buffered(TASKS_AT_ONCE).collect().await;
        for (job, outcome) in jobs.iter().zip(outcomes) {
            let Err((step, error)) = outcome else {
                self.failures.remove(&job.id);
                continue;
            };
            let failure =
                self.failures.entry(job.id.clone()).or_insert(Failure { count: 0, retry_at: now, shown: None });
            failure.count = failure.count.saturating_add(1);
            let first = if error.is_conflict() { DEBOUNCE / 2 } else { TICK / 2 };
            failure.retry_at = Instant::now() + MAX_BACKOFF.min(first * (1 << failure.count.min(16)));
            let message = format!("cannot {step}: {error}");
            if (!error.is_conflict() || failure.count > CONFLICTS_TOLERATED) && failure.shown.as_ref() != Some(&message)
            {
                failure.shown = Some(message.clone());
                job.tell(context, namespace, Event { warning: true, reason: "ProvisioningFailed".into(), message });
            }
        }
    }
}

impl Job {
    fn new(task: Task, about: Option<ObjectReference>) -> Option<Self> {
        Some(Self { id: task.steps.last()?.to_string(), task, about })
    }

    /// Its name, if it is a check that is made again every so often.
    fn routine(&self) -> Option<String> {
        let [step] = &self.task.steps[..] else { return None };
        step.routine().map(|uid| format!("{step} {uid}"))
    }

    async fn attempt(&self, context: &Context, namespace: &str) -> Result<(), (&Step, Error)> {
        for step in &self.task.steps {
            context.cluster.take(namespace, step, context.isolation.as_deref()).await.map_err(|error| (step, error))?;
        }
        self.task.event.iter().for_each(|event| self.tell(context, namespace, event.clone()));
        Ok(())
    }

    fn tell(&self, context: &Context, namespace: &str, event: Event) {
        match event.warning {
            true => tracing::warn!(namespace, "{}", event.message),
            false => tracing::info!(namespace, "{}", event.message),
        }
        if let Some(about) = self.about.clone() {
            let cluster = context.cluster.clone();
            tokio::spawn(async move { cluster.publish(about, event).await });
        }
    }
}

/// The policies end with their owner, through the garbage collector.
fn isolate<K: Written<DynamicType = ()>>(owner: &K) -> Option<Job> {
    let task = Task { subject: Subject::Owner, steps: vec![Step::isolate(owner)], event: None };
    Job::new(task, Some(owner.object_ref(&()))).filter(|_| !owner.is_terminating())
}

/// A plan holds the decision of its swap, so it stays until every group has heard it.
fn guard_plan(plan: &SwapPlan) -> Option<Step> {
    match (plan.is_terminating(), plan.has_finalizer()) {
        (false, false) => Some(Step::set_finalizer(plan, true)),
        (true, true) if plan.attempt().is_none() => Some(Step::set_finalizer(plan, false)),
        _ => None,
    }
}
