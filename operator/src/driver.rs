//! What the engine needs from the place where objects are stored and replicators and facilities run.

use gemel_control::{AttachmentReport, Report};
use gemel_crds::{Kind, KindName, Loss, Object, SwapPlan};
use k8s_openapi::api::core::v1::ObjectReference;
use kube::ResourceExt;
use std::collections::{BTreeMap, BTreeSet};
use std::{fmt, time::Duration};

/// Names an object of a known kind.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    pub namespace: String,
    pub name: String,
}

impl Key {
    pub fn new(namespace: impl Into<String>, name: impl Into<String>) -> Self {
        Self { namespace: namespace.into(), name: name.into() }
    }

    pub fn of(object: &impl Kind) -> Self {
        Self::new(object.namespace().unwrap_or_default(), object.name_any())
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.namespace, self.name)
    }
}

/// What a driver tells the engine. Repeats do no harm.
#[derive(Clone, Debug)]
pub enum Change {
    /// An object as it is stored. One with an older `resourceVersion` than the engine has seen is ignored.
    Put(Object),
    Gone(KindName, Key),
    /// Replaces what is known around a group. Its replicators are not called before the first of these.
    Surroundings(Key, Surroundings),
    /// Replaces what is known around a structure. Its facilities are not called before the first of these.
    StructureSurroundings(Key, StructureSurroundings),
    /// Every stored object has been put once. The engine does nothing before this.
    Listed,
}

/// What only the driver can see of a group.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Surroundings {
    /// Each replicator's `host:port`, by site. One that is left out counts as not answering.
    pub addresses: BTreeMap<String, String>,
    /// By site, why its replicator cannot run. Shown while that replicator does not answer.
    pub sites: BTreeMap<String, Obstacle>,
    /// By pair, why it cannot be used. Such a pair is not Ready, and does not join the group if it has not yet.
    pub pairs: BTreeMap<String, Obstacle>,
    /// Each shadow's `host:port`, by name. Why one cannot run is in `pairs`.
    pub shadows: BTreeMap<String, String>,
    /// Nodes whose attachments are to be fenced.
    pub lost_nodes: BTreeSet<String>,
    /// A node without a keeper. Its devices end with its binder, so the attachments of a replaced one are fenced.
    pub unkept_node: Option<String>,
    /// Sites whose replicator the driver is restarting or stopping, and that are not failed over from meanwhile.
    pub restarting: BTreeSet<String>,
    /// By pair and site, how the expansion of the backing volume stands. Shown while the replicator lacks room.
    pub expansions: BTreeMap<(String, String), String>,
    /// Sites that should not be the active one. The group's plan swaps away from such a site when it can.
    pub vacating: BTreeSet<String>,
    /// The generation of the group's spec that the driver has looked at, if it deals in drains and storage at all.
    pub upkeep_generation: Option<i64>,
    /// The drain or replacement of storage that is under way or held up.
    pub unsettled: Option<Obstacle>,
}

impl Surroundings {
    pub fn is_to_fence(&self, holder: &AttachmentReport) -> bool {
        self.lost_nodes.contains(&holder.node) || (holder.replaced && self.unkept_node.as_ref() == Some(&holder.node))
    }
}

/// What only the driver can see of a structure.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct StructureSurroundings {
    /// Each facility's `host:port`, by site. One that is left out counts as not answering.
    pub addresses: BTreeMap<String, String>,
    /// By site, why its facility cannot run. Shown while that facility does not answer.
    pub sites: BTreeMap<String, Obstacle>,
    /// Why clients cannot connect. The structure is then not Ready.
    pub connectors: Option<Obstacle>,
    /// The largest size that the facilities have the memory for, if they are limited.
    pub room_bytes: Option<u64>,
    /// These three go into the status as they are.
    pub endpoint: Option<String>,
    pub endpoints: Vec<String>,
    pub password_secret: Option<String>,
}

/// The reason of a site whose processes the driver knows to be dead, and not merely out of reach.
pub const SITE_DOWN: &str = "SiteDown";

/// The reason and message of a condition that is False.
#[derive(Clone, Debug, PartialEq)]
pub struct Obstacle {
    pub reason: String,
    pub message: String,
}

impl Obstacle {
    pub fn new(reason: impl Into<String>, message: impl ToString) -> Self {
        Self { reason: reason.into(), message: message.to_string() }
    }
}

/// Something that happened to an object, for people.
#[derive(Clone, Debug, PartialEq)]
pub struct Event {
    pub warning: bool,
    pub reason: String,
    pub message: String,
}

/// Why a read or write did not succeed. After `Failed`, a write may still have happened.
#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the object has changed or is gone")]
    Conflict,
    #[error("{0}")]
    Failed(String),
}

/// The store of objects. The engine makes many calls at once, and gives up on one that takes too long.
pub trait Driver: Send + Sync + 'static {
    /// The default leaves room to spare in a ConfigMap.
    const MAX_LOSS_BYTES: usize = 900 << 10;

    /// How often a group's status is written when only its consistency time has moved.
    const HEARTBEAT: Duration = Duration::from_secs(30);

    /// Reads the object as it is now, never from a cache.
    fn read<K: Kind>(&self, key: &Key) -> impl Future<Output = Result<Option<K>, StoreError>> + Send;

    /// Durably replaces the whole status, if the stored object still has this `resourceVersion`, and returns the
    /// result. This is the compare-and-swap on which every epoch and every decision rests.
    fn write_status<K: Kind>(&self, object: &K) -> impl Future<Output = Result<K, StoreError>> + Send;

    /// How many of `wanted` statuses of pairs may be written now. The engine asks again for the rest.
    fn admit_pair_statuses(&self, wanted: usize) -> usize {
        wanted
    }

    fn read_loss(&self, plan: &Key) -> impl Future<Output = Result<Option<Loss>, StoreError>> + Send;

    /// Replaces the plan's loss report, whose JSON is at most [`Self::MAX_LOSS_BYTES`] long.
    fn write_loss(&self, plan: &SwapPlan, loss: &Loss) -> impl Future<Output = Result<(), StoreError>> + Send;

    /// Publishes an event if it can.
    fn publish(&self, about: ObjectReference, event: Event) -> impl Future<Output = ()> + Send;

    /// Shows the driver the latest reports of the replicators that answer, after each poll. Must not block.
    fn observe(&self, _group: &Key, _reports: &[Report]) {}

    /// The same for the replicator that keeps a shadow's own volume.
    fn observe_shadow(&self, _shadow: &Key, _report: Option<&Report>) {}

    /// The same for the facilities of a structure.
    fn observe_structure(&self, _structure: &Key, _reports: &[gemel_structure::Report]) {}
}
