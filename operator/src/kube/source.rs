//! What the metrics and the page are told of a cluster.

use super::builtin::Metadata;
use super::cache::{Cache, Named};
use super::cluster::Cluster;
use super::{rollout::COMPONENT, stored::Stored};
use crate::http::{self, Snapshot};
use crate::{Driver, Key, StoreError};
use gemel_crds::{Kind, KindName, Loss};
use std::collections::BTreeMap;
use std::sync::{Arc, atomic::Ordering::Relaxed};

pub struct Source {
    pub cluster: Arc<Cluster>,
    /// That of the node plugins.
    pub own_namespace: String,
    pub certificate_lifetime_seconds: u64,
}

impl http::Source for Source {
    fn is_ready(&self) -> bool {
        self.cluster.listed.load(Relaxed)
    }

    fn snapshot(&self) -> Snapshot {
        let cluster = &self.cluster;
        let own = Snapshot {
            leading: cluster.leading.load(Relaxed),
            writes: cluster.writes.load(Relaxed),
            failed_writes: cluster.failed_writes.load(Relaxed),
            ..Snapshot::default()
        };
        if !own.leading {
            return own;
        }
        let (reports, facilities) = (cluster.reports().clone(), cluster.facilities().clone());
        let mut unreadable = Vec::new();
        Snapshot {
            groups: all(&cluster.groups, Clone::clone, &mut unreadable),
            pairs: all(&cluster.pairs, |pair| pair.into(), &mut unreadable),
            plans: all(&cluster.plans, Clone::clone, &mut unreadable),
            structures: all(&cluster.structures, Clone::clone, &mut unreadable),
            unreadable,
            reports,
            facilities,
            plugins: self.readiness("node"),
            keepers: self.readiness("keeper"),
            certificate_lifetime_seconds: Some(self.certificate_lifetime_seconds),
            authority_expiry: cluster.certificates.authority_expiry(),
            expiries: cluster.certificates.expiries(),
            ..own
        }
    }

    async fn loss(&self, plan: &Key) -> Result<Option<Loss>, StoreError> {
        match self.cluster.plans.at(&plan.namespace).contains_key(&plan.name) {
            true => self.cluster.read_loss(plan).await,
            false => Ok(None),
        }
    }
}

impl Source {
    /// By node, whether a pod of one of the chart's DaemonSets is ready there.
    fn readiness(&self, component: &str) -> BTreeMap<String, bool> {
        let mut nodes = BTreeMap::new();
        for pod in self.cluster.pods.at(&self.own_namespace).values() {
            if let Some(node) = pod.node().filter(|_| pod.label(COMPONENT) == Some(component)) {
                *nodes.entry(node.into()).or_default() |= pod.is_ready();
            }
        }
        nodes
    }
}

/// The valid objects, by namespace and name.
fn all<K: Kind, T>(
    cache: &Cache<Stored<K>>,
    shown: impl Fn(&K) -> T,
    unreadable: &mut Vec<(KindName, Key, String)>,
) -> Vec<T> {
    let shelves: BTreeMap<_, Arc<Named<_>>> = cache.homes().into_iter().map(|it| (it.clone(), cache.at(&it))).collect();
    let mut valid = Vec::new();
    for (namespace, shelf) in &shelves {
        for (name, stored) in shelf.iter() {
            match &**stored {
                Stored::Valid(object) => valid.push(shown(object)),
                Stored::Unreadable { cause, .. } => {
                    unreadable.push((K::NAME, Key::new(namespace, name), cause.clone()))
                }
            }
        }
    }
    valid
}
