//! The objects of a local directory, one file each, and the engine's driver on top of them.
//!
//! A file holds what was asked for and what was decided. What was only observed stays in memory, so a new
//! supervisor shows no condition that it has not seen for itself.

use super::children::replicator_name;
use super::{Dir, Error, Wiring, admission, at, durable, rpc, structures};
use crate::{Driver, Event, Key, StoreError};
use gemel_control::Report;
use gemel_crds::{
    ConsistencyGroup, DuplexedStructure, Kind, KindName, Loss, Object, ReclaimPolicy, SwapPlan, VolumePair,
};
use k8s_openapi::api::core::v1::ObjectReference;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::{fs, time::Duration};
use tokio::task::block_in_place;

type Name = (KindName, String);

pub struct Store {
    dir: Dir,
    objects: Mutex<Objects>,
    reports: Mutex<BTreeMap<String, Vec<Report>>>,
    facilities: Mutex<BTreeMap<String, Vec<gemel_structure::Report>>>,
}

#[derive(Default)]
struct Objects {
    by_name: BTreeMap<Name, Object>,
    deleting: BTreeSet<Name>,
    shadows: BTreeSet<Name>,
    version: u64,
}

/// What a deleted group leaves for one of the same name, which takes up its journals.
#[derive(Default, Serialize, Deserialize)]
struct Remains {
    sites: Vec<String>,
    /// Deleted pairs that those journals may still hold.
    removing: BTreeSet<String>,
}

fn durable(object: &Object) -> Value {
    const DECIDED: &[&str] = &[
        "record",
        "recentRequests",
        "removing",
        "verify",
        "unrepairedBytes",
        "attempt",
        "lastSwap",
        "history",
        "forced",
        "damage",
        "lossId",
        "shadow",
        "restore",
    ];
    let mut value = json!(object);
    value["metadata"].as_object_mut().map(|metadata| metadata.remove("resourceVersion"));
    if let Some(fields) = value.as_object_mut()
        && let Some(Value::Object(mut status)) = fields.remove("status")
    {
        status.retain(|field, _| DECIDED.contains(&field.as_str()));
        if !status.is_empty() {
            fields.insert("status".into(), status.into());
        }
    }
    value
}

fn not_found(kind: KindName, name: &str) -> Error {
    Error::Refused(format!("there is no {kind} {name:?}"))
}

impl Store {
    pub fn open(dir: Dir) -> Result<Self, Error> {
        let mut objects = Objects::default();
        for kind in KindName::ALL {
            let folder = dir.objects(kind);
            durable::make_folder(&folder)?;
            for file in fs::read_dir(&folder).map_err(at(&folder))? {
                let path = file.map_err(at(&folder))?.path();
                if path.extension().is_some_and(|extension| extension == "json")
                    && let Some(value) = durable::read::<Value>(&path)?
                {
                    objects.insert(Object::from_stored(kind, &value).map_err(at(&path))?);
                }
            }
        }
        Ok(Self { dir, objects: Mutex::new(objects), reports: Mutex::default(), facilities: Mutex::default() })
    }

    fn lock(&self) -> MutexGuard<'_, Objects> {
        // The holder may be waiting for the disk.
        self.objects
            .try_lock()
            .unwrap_or_else(|_| block_in_place(|| self.objects.lock()).unwrap_or_else(PoisonError::into_inner))
    }

    fn put(&self, objects: &mut Objects, kind: KindName, value: Value) -> Result<Object, Error> {
        let object = Object::from_stored(kind, &value).map_err(|error| Error::Refused(error.to_string()))?;
        let (name, contents) = ((kind, object.name()), durable(&object));
        if objects.by_name.get(&name).is_none_or(|old| durable(old) != contents) {
            block_in_place(|| durable::replace(&self.dir.object(kind, &name.1), &contents))?;
        }
        Ok(objects.insert(object))
    }

    pub fn get(&self, kind: KindName, name: &str) -> Option<Object> {
        self.lock().by_name.get(&(kind, name.into())).cloned()
    }

    pub fn list(&self, kind: KindName) -> Vec<Object> {
        self.lock().of_kind(kind).cloned().collect()
    }

    /// Shows `look` every object, without a copy.
    pub fn visit(&self, look: impl FnMut(&Object)) {
        self.lock().by_name.values().for_each(look);
    }

    /// The answer to a request for [`Self::list`], made without a copy of the objects.
    pub fn listing(&self, kind: KindName) -> Vec<u8> {
        block_in_place(|| rpc::encode(&Ok(Vec::from_iter(self.lock().of_kind(kind)))))
    }

    pub fn groups(&self) -> Vec<ConsistencyGroup> {
        let groups = self.list(KindName::ConsistencyGroup).into_iter();
        groups.filter_map(|object| if let Object::Group(group) = object { Some(*group) } else { None }).collect()
    }

    /// Those that are not being deleted.
    pub fn structures(&self) -> Vec<DuplexedStructure> {
        let live = |object| match object {
            Object::Structure(structure) if !structure.is_deleting() => Some(*structure),
            _ => None,
        };
        self.list(KindName::DuplexedStructure).into_iter().filter_map(live).collect()
    }

    /// Those whose processes should be running.
    pub fn shadows(&self) -> Vec<VolumePair> {
        let objects = self.lock();
        let has_group =
            |pair: &VolumePair| objects.by_name.contains_key(&(KindName::ConsistencyGroup, pair.spec.group.clone()));
        let running = |name| match objects.by_name.get(name)? {
            Object::Pair(pair) if pair.running_shadow().is_some() && has_group(pair) => Some((**pair).clone()),
            _ => None,
        };
        objects.shadows.iter().filter_map(running).collect()
    }

    pub fn active_replicators(&self) -> Vec<String> {
        let name = |group: &ConsistencyGroup| Some(replicator_name(&Key::of(group).name, &group.record()?.active));
        self.groups().iter().filter_map(name).collect()
    }

    pub fn reports(&self) -> BTreeMap<String, Vec<Report>> {
        self.reports.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn facilities(&self) -> BTreeMap<String, Vec<gemel_structure::Report>> {
        self.facilities.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn loss(&self, plan: &str) -> Result<Option<Loss>, Error> {
        self.get(KindName::SwapPlan, plan).map_or(Ok(None), |_| block_in_place(|| durable::read(&self.dir.loss(plan))))
    }

    /// Calls `stored` for each object, with `created`, `configured` or `unchanged`. Nothing is stored unless all
    /// the objects are acceptable.
    pub fn apply(&self, manifests: Vec<Value>, mut stored: impl FnMut(Object, &str)) -> Result<(), Error> {
        let mut objects = self.lock();
        let (mut batch, mut order) = (BTreeMap::new(), Vec::new());
        for manifest in manifests {
            let manifest = Object::parse(manifest).map_err(Error::Refused)?;
            let name @ (kind, _) = (manifest.kind(), manifest.name());
            if let Object::Pair(pair) = &manifest
                && !self.dir.holds_files_of(pair.spec.size.block_bytes())
            {
                let (name, dir) = (&name.1, self.dir.path().display());
                return Err(Error::Refused(format!(
                    "{kind} {name:?}: spec.size is more than a file in {dir} can have"
                )));
            }
            let old = objects.by_name.get(&name);
            let mut next = admission::applied(&manifest, old).map_err(Error::Refused)?;
            if kind == KindName::ConsistencyGroup && old.is_none() {
                let remains = durable::read::<Remains>(&self.dir.remains(&name.1))?.unwrap_or_default();
                next["status"] = json!({ "removing": remains.removing });
            }
            let next = Object::from_stored(kind, &next).map_err(|error| Error::Refused(error.to_string()))?;
            if batch.insert(name.clone(), next).is_some() {
                return Err(Error::Refused(format!(
                    "{kind} {:?} is given twice; local mode has one namespace",
                    name.1
                )));
            }
            order.push(name);
        }
        let others = objects.by_name.iter().filter(|(name, _)| !batch.contains_key(name)).map(|(_, object)| object);
        admission::check_together(others.chain(batch.values())).map_err(Error::Refused)?;
        let new: Vec<_> = order.iter().filter(|name| !objects.by_name.contains_key(name)).collect();
        let files: Vec<_> = new.iter().map(|(kind, name)| self.dir.object(*kind, name)).collect();
        if let Err(error) = block_in_place(|| durable::replace_all(&files, |index| durable(&batch[new[index]]))) {
            // Otherwise the next supervisor would find objects that this one never had.
            files.iter().for_each(|file| drop(durable::remove(file)));
            return Err(error);
        }
        let mut outcome = Ok(());
        for name in order {
            let Some(next) = batch.remove(&name) else { continue };
            match objects.by_name.get(&name).map(|old| *old == next) {
                Some(true) => stored(next, "unchanged"),
                Some(false) => match self.put(&mut objects, name.0, json!(next)) {
                    Ok(next) => stored(next, "configured"),
                    Err(error) => outcome = outcome.and(Err(error)),
                },
                None => stored(objects.insert(next), "created"),
            }
        }
        outcome
    }

    pub fn patch(&self, kind: KindName, name: &str, patch: Value) -> Result<Object, Error> {
        let mut objects = self.lock();
        let old = objects.by_name.get(&(kind, name.into())).ok_or_else(|| not_found(kind, name))?;
        let next = admission::patched(old, patch).map_err(Error::Refused)?;
        self.put(&mut objects, kind, next)
    }

    /// Begins a deletion, which [`Self::purge`] ends.
    pub fn delete(&self, kind: KindName, name: &str) -> Result<Object, Error> {
        let mut objects = self.lock();
        let old = objects.by_name.get(&(kind, name.into())).ok_or_else(|| not_found(kind, name))?;
        let mut next = json!(old);
        if old.metadata().deletion_timestamp.is_none() {
            next["metadata"]["deletionTimestamp"] = admission::now();
            next["metadata"]["generation"] = (old.metadata().generation.unwrap_or(0) + 1).into();
        }
        self.put(&mut objects, kind, next)
    }

    /// Removes one object whose deletion has nothing left to wait for, if there is one. A shadow also waits until it
    /// is out of the `wiring`, so that its process has ended before its files go.
    pub fn purge(&self, wiring: &Wiring) -> Result<Option<Name>, Error> {
        let mut objects = self.lock();
        let runs = |(kind, name): &&Name| *kind == KindName::VolumePair && wiring.shadows.contains_key(name);
        let mut deleting =
            objects.deleting.iter().filter(|name| !runs(name)).filter_map(|name| objects.by_name.get_key_value(name));
        let Some((name, object)) = deleting.find(|(_, object)| objects.may_go(object)) else { return Ok(None) };
        let name = name.clone();
        block_in_place(|| {
            self.clear_up(&objects, object)?;
            durable::remove(&self.dir.object(name.0, &name.1))
        })?;
        objects.by_name.remove(&name);
        objects.deleting.remove(&name);
        objects.shadows.remove(&name);
        Ok(Some(name))
    }

    fn clear_up(&self, objects: &Objects, object: &Object) -> Result<(), Error> {
        let name = object.name();
        let remains_of = |group: &ConsistencyGroup| Remains {
            sites: group.spec.site_names().map(String::from).into(),
            removing: group.status.as_ref().map(|status| status.removing.clone()).unwrap_or_default(),
        };
        match object {
            Object::Plan(_) => durable::remove(&self.dir.loss(&name)),
            Object::Structure(structure) => {
                self.facilities.lock().unwrap_or_else(PoisonError::into_inner).remove(&name);
                structures::clear_up(&self.dir, structure)
            }
            Object::Group(group) => {
                self.reports.lock().unwrap_or_else(PoisonError::into_inner).remove(&name);
                durable::replace(&self.dir.remains(&name), &remains_of(group))
            }
            Object::Pair(pair) if let Some(shadow) = &pair.spec.shadow => match pair.spec.reclaim_policy {
                ReclaimPolicy::Retain => Ok(()),
                ReclaimPolicy::Delete => durable::remove_folder(&self.dir.shadow(&shadow.site, &name)),
            },
            Object::Pair(pair) => {
                let path = self.dir.remains(&pair.spec.group);
                let sites = match objects.by_name.get(&(KindName::ConsistencyGroup, pair.spec.group.clone())) {
                    Some(Object::Group(group)) => remains_of(group).sites,
                    _ => {
                        let Some(mut remains) = durable::read::<Remains>(&path)? else { return Ok(()) };
                        remains.removing.insert(name.clone());
                        durable::replace(&path, &remains)?;
                        remains.sites
                    }
                };
                let mut images = sites.iter().map(|site| self.dir.volumes(site).join(format!("{name}.img")));
                match pair.spec.reclaim_policy {
                    ReclaimPolicy::Retain => Ok(()),
                    ReclaimPolicy::Delete => images.try_for_each(|image| durable::remove(&image)),
                }
            }
        }
    }
}

impl Objects {
    fn of_kind(&self, kind: KindName) -> impl Iterator<Item = &Object> {
        let rest = self.by_name.range((kind, String::new())..);
        rest.take_while(move |((found, _), _)| *found == kind).map(|(_, object)| object)
    }

    /// Takes in an object that is on the disk, as a new version.
    fn insert(&mut self, mut object: Object) -> Object {
        self.version += 1;
        object.metadata_mut().resource_version = Some(self.version.to_string());
        let name = (object.kind(), object.name());
        if object.metadata().deletion_timestamp.is_some() {
            self.deleting.insert(name.clone());
        }
        if matches!(&object, Object::Pair(pair) if pair.spec.shadow.is_some()) {
            self.shadows.insert(name.clone());
        }
        self.by_name.insert(name, object.clone());
        object
    }

    fn may_go(&self, object: &Object) -> bool {
        match object {
            Object::Plan(plan) => plan.attempt().is_none(),
            // The supervisor stopped its processes when the deletion began.
            Object::Structure(_) => true,
            Object::Pair(pair) => pair.status.as_ref().is_some_and(|status| status.released),
            Object::Group(group) => {
                let judged =
                    group.status.as_ref().and_then(|status| status.observed_generation) == group.metadata.generation;
                let in_use = |other: &Object| match other {
                    Object::Pair(pair) if Some(&pair.spec.group) == group.metadata.name.as_ref() => {
                        pair.status.as_ref().is_none_or(|status| status.attachment.is_some())
                    }
                    _ => false,
                };
                let serves_someone = group.holds(gemel_crds::READY) && self.by_name.values().any(in_use);
                judged && !serves_someone && group.record().is_none_or(|record| record.swap.is_none())
            }
        }
    }
}

fn failed(error: impl ToString) -> StoreError {
    StoreError::Failed(error.to_string())
}

impl Driver for Store {
    const MAX_LOSS_BYTES: usize = 64 << 20;
    /// A consistency time never reaches the disk, so it can be written at each of the engine's ticks.
    const HEARTBEAT: Duration = Duration::from_millis(250);

    async fn read<K: Kind>(&self, key: &Key) -> Result<Option<K>, StoreError> {
        self.get(K::NAME, &key.name).map(|object| serde_json::from_value(json!(object))).transpose().map_err(failed)
    }

    async fn write_status<K: Kind>(&self, object: &K) -> Result<K, StoreError> {
        let mut objects = self.lock();
        let old = objects.by_name.get(&(K::NAME, Key::of(object).name));
        let old = old.filter(|old| old.metadata().resource_version == object.meta().resource_version);
        let mut next = json!(old.ok_or(StoreError::Conflict)?);
        next["status"] = json!(object)["status"].take();
        serde_json::from_value(json!(self.put(&mut objects, K::NAME, next).map_err(failed)?)).map_err(failed)
    }

    async fn read_loss(&self, plan: &Key) -> Result<Option<Loss>, StoreError> {
        self.loss(&plan.name).map_err(failed)
    }

    async fn write_loss(&self, plan: &SwapPlan, loss: &Loss) -> Result<(), StoreError> {
        block_in_place(|| durable::replace(&self.dir.loss(&Key::of(plan).name), loss)).map_err(failed)
    }

    /// The engine logs each event, and that is all that local mode keeps of them.
    async fn publish(&self, _about: ObjectReference, _event: Event) {}

    fn observe(&self, group: &Key, reports: &[Report]) {
        self.reports.lock().unwrap_or_else(PoisonError::into_inner).insert(group.name.clone(), reports.into());
    }

    fn observe_structure(&self, structure: &Key, reports: &[gemel_structure::Report]) {
        self.facilities.lock().unwrap_or_else(PoisonError::into_inner).insert(structure.name.clone(), reports.into());
    }
}
