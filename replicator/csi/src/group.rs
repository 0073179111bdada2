//! One binder for each group.

use crate::{Error, Limits, absence, data_path::Threads, renewal, request::VolumeId, succession};
use gemel_binder::{Binder, Claim, Volume, Will};
use gemel_net::{Identity, Pem, Role, Tls};
use rustix::fs::{MemfdFlags, memfd_create};
use serde::{Deserialize, Serialize};
use std::sync::{
    Arc, Mutex, PoisonError, Weak,
    atomic::{AtomicBool, Ordering::Relaxed},
};
use tokio::{
    runtime::Handle,
    sync::{OwnedSemaphorePermit, Semaphore},
};

/// The payload of the requests in flight on all of a group's devices. Groups share no budget, so that one which
/// holds its I/O stops no other.
const BUDGET_BYTES: u32 = 32 << 20;
const LEAST_SHARE_BYTES: u32 = 16 << 10;

/// How to reach a group's replicators. Not `Debug`, since it holds a key.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Access {
    pub addresses: [String; 2],
    pub ca: String,
    pub cert: String,
    pub key: String,
}

impl Access {
    pub fn tls(&self) -> Result<Tls, Error> {
        Tls::new(&self.pem())
            .map_err(|cause| Error::Invalid(format!("its Secret holds no usable credentials: {cause}")))
    }

    fn pem(&self) -> Pem {
        Pem { ca: self.ca.clone(), cert: self.cert.clone(), key: self.key.clone() }
    }
}

/// The groups that have a volume on this node.
pub struct Groups {
    node: String,
    limits: Limits,
    threads: Threads,
    known: Mutex<Vec<Weak<Group>>>,
}

pub struct Group {
    pub binder: Binder,
    /// What its binder leaves to the next plugin.
    pub will: Arc<Will>,
    pub traffic: Traffic,
    /// Runs its binder, and serves its devices.
    pub runtime: Handle,
    pub name: String,
    pub limits: Limits,
    /// As it began.
    access: Access,
    tls: Tls,
    aborted: AtomicBool,
}

/// The requests that a group's devices have in flight.
#[derive(Clone)]
pub struct Traffic {
    budget: Arc<Semaphore>,
}

impl Traffic {
    pub async fn admit(&self, payload_bytes: u32) -> Option<OwnedSemaphorePermit> {
        self.budget.clone().acquire_many_owned(payload_bytes.clamp(LEAST_SHARE_BYTES, BUDGET_BYTES)).await.ok()
    }

    pub fn is_waiting(&self) -> bool {
        self.budget.available_permits() < BUDGET_BYTES as usize
    }
}

impl Groups {
    pub fn new(node: String, limits: Limits, threads: Threads) -> Self {
        Self { node, limits, threads, known: Mutex::default() }
    }

    /// Two binders of one group on one node would end each other's sessions, so a certificate that was issued anew
    /// shares the binder of the old one. No other does: it would get the use of credentials that it does not have.
    pub fn get(&self, id: &VolumeId, access: &Access) -> Result<Arc<Group>, Error> {
        let name = group_name(id);
        let (tls, identity) = (access.tls()?, Identity::member(Role::Binder, &id.namespace, &id.group));
        let mut known = self.known.lock().unwrap_or_else(PoisonError::into_inner);
        known.retain(|group| group.strong_count() > 0);
        let fits = |group: &Arc<Group>| {
            let reached = group.name == name && group.access.addresses == access.addresses && !group.is_aborted();
            reached && (group.access == *access || group.access() == *access || group.tls.admits(&tls, &identity))
        };
        if let Some(group) = known.iter().filter_map(Weak::upgrade).find(fits) {
            group.tls.renew(&access.pem(), &identity);
            return Ok(group);
        }
        let will = memfd_create("gemel-will", MemfdFlags::CLOEXEC).map_err(Error::cannot("make a file in memory"))?;
        let (will, _entered) = (Arc::new(Will(will.into())), self.threads.next().enter());
        let binder = Binder::start_with_will(self.config(id, access, &tls), will.clone());
        let group = self.watch(id, access, tls, binder, will);
        known.push(Arc::downgrade(&group));
        Ok(group)
    }

    /// Goes on for the binder of an earlier plugin, with a volume for each claim. It must come before any [`Self::get`].
    pub fn inherit(
        &self,
        id: &VolumeId,
        access: &Access,
        will: Arc<Will>,
        claims: Vec<Claim>,
    ) -> Result<(Arc<Group>, Vec<Volume>), Error> {
        let (tls, _entered) = (access.tls()?, self.threads.next().enter());
        let legacy = will.read().map_err(Error::cannot("read what its binder left"))?;
        let (binder, volumes) = Binder::inherit(self.config(id, access, &tls), will.clone(), legacy, claims);
        let group = self.watch(id, access, tls, binder, will);
        self.known.lock().unwrap_or_else(PoisonError::into_inner).push(Arc::downgrade(&group));
        Ok((group, volumes))
    }

    fn config(&self, id: &VolumeId, access: &Access, tls: &Tls) -> gemel_binder::Config {
        gemel_binder::Config {
            namespace: id.namespace.clone(),
            group: id.group.clone(),
            node: self.node.clone(),
            tls: tls.clone(),
            addresses: access.addresses.clone(),
        }
    }

    /// Called within the runtime of the binder.
    fn watch(&self, id: &VolumeId, access: &Access, tls: Tls, binder: Binder, will: Arc<Will>) -> Arc<Group> {
        let traffic = Traffic { budget: Semaphore::new(BUDGET_BYTES as usize).into() };
        let (name, access, limits) = (group_name(id), access.clone(), self.limits);
        let (runtime, aborted) = (Handle::current(), false.into());
        let group = Arc::new(Group { binder, will, traffic, runtime, name, access, tls, limits, aborted });
        tokio::spawn(absence::watch_for_deletion(Arc::downgrade(&group), limits.deleted_after));
        let (tls, addresses) = (group.tls.clone(), group.access.addresses.clone());
        tokio::spawn(renewal::ask(Arc::downgrade(&group), id.clone(), tls, addresses, limits.errand));
        group
    }
}

fn group_name(id: &VolumeId) -> String {
    format!("{}/{}", id.namespace, id.group)
}

impl Group {
    /// With the credentials that are in use, which may be later than those that it began with.
    pub fn access(&self) -> Access {
        let Pem { ca, cert, key } = self.tls.pem();
        Access { addresses: self.access.addresses.clone(), ca, cert, key }
    }

    /// Goes on with these credentials, if they are later ones of its own authorities.
    pub fn renew(&self, id: &VolumeId, access: &Access) {
        let identity = Identity::member(Role::Binder, &id.namespace, &id.group);
        if access.tls().is_ok_and(|tls| self.tls.admits(&tls, &identity)) {
            self.tls.renew(&access.pem(), &identity);
        }
    }

    /// Fails its I/O, now and under any later plugin.
    pub fn abort(&self) {
        if let Err(cause) = succession::set_aborted(&self.will) {
            tracing::warn!("cannot note in the will of group {} that it has failed: {cause}", self.name);
        }
        self.aborted.store(true, Relaxed);
        self.binder.abort();
    }

    pub fn is_aborted(&self) -> bool {
        self.aborted.load(Relaxed)
    }
}
