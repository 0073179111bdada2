//! The work of the replica that leads: the engine, and one reconciler for each namespace that uses Gemel.

use super::Error;
use super::authority::Authorities;
use super::builtin::Metadata;
use super::cache::{Cache, Named};
use super::cluster::Cluster;
use super::provision::{Template, class};
use super::reconciler::{Context, Reconciler};
use super::stored::Stored;
use crate::{Change, Key, engine};
use gemel_crds::{ConsistencyGroup, DuplexedStructure, Kind, KindName, Object, SwapPlan, VolumePair};
use gemel_net::{Identity, Tls, unix_now};
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;

/// Returns only with an error. Dropping the future stops all of the work.
pub async fn lead(
    cluster: &Arc<Cluster>,
    authorities: &Authorities,
    isolation: Option<String>,
    template: Template,
) -> Result<(), Error> {
    let issuer = authorities.load().await?;
    let tls = Tls::new(&issuer.issue(&Identity::Operator, unix_now())?)?;
    cluster.certificates.issue_from(issuer.clone());
    let (changes, heard) = mpsc::channel(256);
    let context = Arc::new(Context { cluster: cluster.clone(), isolation, template, changes });
    tokio::select! {
        () = engine::run(cluster.clone(), tls.clone(), heard) => Err(Error::Stopped("the engine")),
        () = dispatch(context) => Err(Error::Stopped("a reconciler")),
        never = authorities.keep(issuer, &cluster.certificates, &tls) => match never {},
    }
}

/// One namespace: what the engine has been told of it, and the way to wake its reconciler.
#[derive(Default)]
struct Tenant {
    groups: Arc<Named<Stored<ConsistencyGroup>>>,
    pairs: Arc<Named<Stored<VolumePair>>>,
    plans: Arc<Named<Stored<SwapPlan>>>,
    structures: Arc<Named<Stored<DuplexedStructure>>>,
    wake: Option<watch::Sender<()>>,
}

impl Tenant {
    fn is_empty(&self) -> bool {
        self.groups.is_empty() && self.pairs.is_empty() && self.plans.is_empty() && self.structures.is_empty()
    }
}

/// Returns only if a reconciler has panicked.
async fn dispatch(context: Arc<Context>) {
    let cluster = &context.cluster;
    let (mut tenants, mut reconcilers) = (HashMap::<String, Tenant>::new(), JoinSet::new());
    let mut changed: BTreeSet<_> = [
        cluster.claims.homes(),
        cluster.groups.homes(),
        cluster.pairs.homes(),
        cluster.plans.homes(),
        cluster.structures.homes(),
    ]
    .concat()
    .into_iter()
    .collect();
    let mut listed = Some(Change::Listed);
    loop {
        for namespace in changed {
            let tenant = tenants.entry(namespace.clone()).or_default();
            let mut news = differences(&namespace, &cluster.groups, &mut tenant.groups, Object::Group);
            news.extend(differences(&namespace, &cluster.pairs, &mut tenant.pairs, Object::Pair));
            news.extend(differences(&namespace, &cluster.structures, &mut tenant.structures, Object::Structure));
            news.extend(differences(&namespace, &cluster.plans, &mut tenant.plans, Object::Plan));
            for change in news {
                match &change {
                    Change::Gone(KindName::ConsistencyGroup, key) => drop(cluster.reports().remove(key)),
                    Change::Gone(KindName::DuplexedStructure, key) => drop(cluster.facilities().remove(key)),
                    _ => {}
                }
                let _ = context.changes.send(change).await;
            }
            let awaited = || cluster.claims.at(&namespace).values().any(|claim| class::is_waiting(claim));
            match &tenant.wake {
                _ if tenant.is_empty() && !awaited() => {
                    tenants.remove(&namespace);
                }
                Some(wake) => wake.send_replace(()),
                None => {
                    let wake = tenant.wake.insert(watch::Sender::new(()));
                    reconcilers.spawn(Reconciler::new(context.clone(), namespace).run(wake.subscribe()));
                }
            }
        }
        if let Some(listed) = listed.take() {
            let _ = context.changes.send(listed).await;
        }
        changed = tokio::select! {
            changed = cluster.changed.take() => changed,
            Some(ended) = reconcilers.join_next() => if ended.is_ok() { BTreeSet::new() } else { return },
        };
    }
}

/// What has become of the objects in `told`, which is brought up to date.
fn differences<K: Kind>(
    namespace: &str,
    cache: &Cache<Stored<K>>,
    told: &mut Arc<Named<Stored<K>>>,
    wrap: fn(Box<K>) -> Object,
) -> Vec<Change> {
    let old = std::mem::replace(told, cache.at(namespace));
    if Arc::ptr_eq(&old, told) {
        return Vec::new();
    }
    let gone = old.iter().filter(|(name, old)| {
        old.valid().is_some() && told.get(*name).and_then(|new| new.valid()).is_none_or(|new| new.uid() != old.uid())
    });
    let put = told.iter().filter(|(name, new)| old.get(*name).is_none_or(|old| !Arc::ptr_eq(old, new)));
    let put = put.filter_map(|(_, new)| Some(Change::Put(wrap(Box::new(new.valid()?.clone())))));
    gone.map(|(name, _)| Change::Gone(K::NAME, Key::new(namespace, name))).chain(put).collect()
}
