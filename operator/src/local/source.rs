//! What the page is told of a local directory.

use super::{NAMESPACE, store::Store};
use crate::http::{Snapshot, Source};
use crate::{Driver, Key, StoreError};
use gemel_crds::{Loss, Object};
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

impl Source for Store {
    fn is_ready(&self) -> bool {
        true
    }

    fn snapshot(&self) -> Snapshot {
        let (reports, facilities) = (keyed(self.reports()), keyed(self.facilities()));
        let mut snapshot = Snapshot { leading: true, reports, facilities, ..Snapshot::default() };
        self.visit(|object| match object {
            Object::Group(group) => snapshot.groups.push((**group).clone()),
            Object::Pair(pair) => snapshot.pairs.push((&**pair).into()),
            Object::Structure(structure) => snapshot.structures.push((**structure).clone()),
            Object::Plan(plan) => snapshot.plans.push((**plan).clone()),
        });
        snapshot
    }

    async fn loss(&self, plan: &Key) -> Result<Option<Loss>, StoreError> {
        self.read_loss(plan).await
    }
}

fn keyed<R>(reports: BTreeMap<String, Vec<R>>) -> HashMap<Key, Arc<[R]>> {
    reports.into_iter().map(|(name, reports)| (Key::new(NAMESPACE, name), reports.into())).collect()
}
