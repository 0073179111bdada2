//! What the API server was last known to hold, by namespace.
//!
//! Unlike a reflector's store it also takes the answers to this process's own writes, so nothing is done twice
//! while a watch catches up.

use super::builtin::{Budget, Claim, Class, Deployment, Metadata, Namespace, Node, NodeDrivers, Pod, Service, Volume};
use super::names;
use super::stored::Stored;
use futures::StreamExt;
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Resource};
use serde::de::DeserializeOwned;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt::Debug;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use tokio::sync::watch;

/// A watch that dies without a word is replaced after this long, and a little more.
const WATCH_SECONDS: u32 = 15;
/// A page of a list is held whole, managed fields and all, and every kind is listed at once.
const PAGE_OBJECTS: u32 = 100;

/// The home of what belongs to no namespace.
pub const CLUSTER: &str = "";

/// The objects of one kind and namespace, by name.
pub type Named<K> = BTreeMap<String, Arc<K>>;

pub trait Cached: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static {
    /// The namespace under which it is filed. None if it is of no interest.
    fn home(&self) -> Option<&str> {
        self.meta().namespace.as_deref()
    }
}

impl Cached for Budget {}
impl Cached for Claim {}
impl Cached for Deployment {}
impl Cached for Service {}
impl<K: gemel_crds::Kind> Cached for Stored<K> {}

impl Cached for Pod {
    fn home(&self) -> Option<&str> {
        let ours = self.label(names::ROLE).is_some() || self.label("app.kubernetes.io/name") == Some("gemel");
        self.metadata.namespace.as_deref().filter(|_| ours || self.claims().next().is_some())
    }
}

impl Cached for Volume {
    fn home(&self) -> Option<&str> {
        self.label(names::NAMESPACE).or_else(|| Some(&self.spec.claim_ref.as_ref()?.namespace))
    }
}

impl Cached for Namespace {
    fn home(&self) -> Option<&str> {
        Some(self.name())
    }
}

impl Cached for Node {
    fn home(&self) -> Option<&str> {
        Some(CLUSTER)
    }
}

impl Cached for Class {
    fn home(&self) -> Option<&str> {
        Some(CLUSTER)
    }
}

impl Cached for NodeDrivers {
    fn home(&self) -> Option<&str> {
        Some(CLUSTER)
    }
}

pub struct Cache<K> {
    shelves: Mutex<Shelves<K>>,
    listed: watch::Sender<bool>,
    /// Hears of each namespace in which something has changed.
    changed: Box<dyn Fn(&str) + Send + Sync>,
}

struct Shelves<K> {
    by_home: HashMap<String, Arc<Named<K>>>,
    /// By namespace and name. A PersistentVolume changes its home when it is bound.
    homes: HashMap<(Option<String>, String), String>,
    /// The version up to which the watch has been heard.
    heard: u64,
}

impl<K> Default for Shelves<K> {
    fn default() -> Self {
        Self { by_home: HashMap::new(), homes: HashMap::new(), heard: 0 }
    }
}

/// Versions of one kind are decimal numbers that grow.
fn version(object: &impl Resource) -> u64 {
    object.meta().resource_version.as_deref().and_then(|text| text.parse().ok()).unwrap_or(0)
}

/// Without its managed fields, which take more memory than all the rest. An update that lacks them keeps them.
pub fn slim<K: Resource>(mut object: K) -> K {
    object.meta_mut().managed_fields = None;
    object
}

impl<K: Cached> Shelves<K> {
    /// Files or removes `object`, unless that is old news. Returns the homes that this changes.
    fn put(&mut self, object: K, exists: bool) -> BTreeSet<String> {
        let key = (object.meta().namespace.clone(), object.name().to_owned());
        let held = self.homes.get(&key).and_then(|home| self.by_home.get(home)?.get(&key.1));
        let mut changed = BTreeSet::new();
        if held.is_some_and(|held| version(&**held) >= version(&object) + u64::from(!exists)) {
            return changed;
        }
        if let Some(home) = self.homes.remove(&key)
            && let Some(shelf) = self.by_home.get_mut(&home)
        {
            Arc::make_mut(shelf).remove(&key.1);
            if shelf.is_empty() {
                self.by_home.remove(&home);
            }
            changed.insert(home);
        }
        if let Some(home) = object.home().filter(|_| exists).map(String::from) {
            Arc::make_mut(self.by_home.entry(home.clone()).or_default()).insert(key.1.clone(), Arc::new(slim(object)));
            self.homes.insert(key, home.clone());
            changed.insert(home);
        }
        changed
    }

    fn hear(&mut self, object: K, exists: bool) -> BTreeSet<String> {
        self.heard = self.heard.max(version(&object));
        self.put(object, exists)
    }
}

impl<K: Cached> Cache<K> {
    pub fn new(changed: impl Fn(&str) + Send + Sync + 'static) -> Self {
        Self { shelves: Mutex::default(), listed: watch::Sender::new(false), changed: Box::new(changed) }
    }

    fn shelves(&self) -> MutexGuard<'_, Shelves<K>> {
        self.shelves.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn at(&self, home: &str) -> Arc<Named<K>> {
        self.shelves().by_home.get(home).cloned().unwrap_or_default()
    }

    pub fn homes(&self) -> Vec<String> {
        self.shelves().by_home.keys().cloned().collect()
    }

    /// Takes an object as the API server has just returned it.
    pub fn learn(&self, object: K) {
        let mut shelves = self.shelves();
        // A watch that is already past this version may have brought the object's deletion.
        let changed = if version(&object) > shelves.heard { shelves.put(object, true) } else { BTreeSet::new() };
        drop(shelves);
        changed.iter().for_each(|home| (self.changed)(home));
    }

    /// Returns once the cache has been filled.
    pub async fn listed(&self) {
        let _ = self.listed.subscribe().wait_for(|listed| *listed).await;
    }

    /// Keeps the cache up to date, for ever.
    pub async fn follow(&self, api: Api<K>, config: watcher::Config) {
        let mut events = watcher(api, config.timeout(WATCH_SECONDS).page_size(PAGE_OBJECTS)).default_backoff().boxed();
        let mut listing = Shelves::default();
        while let Some(event) = events.next().await {
            match event {
                Ok(event) => self.take(event, &mut listing),
                Err(error) => tracing::warn!("cannot watch {}: {error}", K::plural(&())),
            }
        }
    }

    fn take(&self, event: watcher::Event<K>, listing: &mut Shelves<K>) {
        let changed = match event {
            watcher::Event::Apply(object) => self.shelves().hear(object, true),
            watcher::Event::Delete(object) => self.shelves().hear(object, false),
            watcher::Event::Init => return *listing = Shelves::default(),
            watcher::Event::InitApply(object) => return drop(listing.hear(object, true)),
            watcher::Event::InitDone => {
                let old = std::mem::replace(&mut *self.shelves(), std::mem::take(listing));
                self.listed.send_replace(true);
                old.by_home.into_keys().chain(self.homes()).collect()
            }
        };
        changed.iter().for_each(|home| (self.changed)(home));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;
    use watcher::Event;

    fn volume(version: u64, namespace: &str) -> Volume {
        let metadata = json!({ "name": "disk", "resourceVersion": version.to_string() });
        serde_json::from_value(json!({ "metadata": metadata, "spec": { "claimRef": { "namespace": namespace } } }))
            .unwrap()
    }

    fn after(events: impl IntoIterator<Item = Event<Volume>>, cache: Cache<Volume>) -> Cache<Volume> {
        let mut listing = Shelves::default();
        events.into_iter().for_each(|event| cache.take(event, &mut listing));
        cache
    }

    #[test]
    fn a_late_watch_does_not_undo_a_write() {
        let cache = Cache::new(|_| {});
        cache.learn(volume(5, "shop"));
        let cache = after([Event::Apply(volume(3, "shop")), Event::Delete(volume(4, "shop"))], cache);
        assert_eq!(version(&*cache.at("shop")["disk"]), 5);
    }

    #[test]
    fn a_late_answer_does_not_undo_a_deletion() {
        let cache = after([Event::Apply(volume(5, "shop")), Event::Delete(volume(6, "shop"))], Cache::new(|_| {}));
        cache.learn(volume(5, "shop"));
        assert!(cache.homes().is_empty());
    }

    #[test]
    fn a_volume_is_filed_under_its_claims_namespace_alone() {
        let cache = after([Event::Apply(volume(1, "shop")), Event::Apply(volume(2, "bank"))], Cache::new(|_| {}));
        assert_eq!(cache.homes(), ["bank"]);
    }

    #[test]
    fn a_new_list_replaces_the_old_only_when_it_is_whole() {
        let cache = after([Event::Apply(volume(1, "shop")), Event::Init], Cache::new(|_| {}));
        assert_eq!(cache.homes(), ["shop"]);
        assert!(after([Event::Init, Event::InitDone], cache).homes().is_empty());
    }
}
