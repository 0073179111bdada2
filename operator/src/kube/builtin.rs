//! The fields that the operator reads of Kubernetes' own kinds. Leaving the rest out keeps the caches small.

use super::names;
use k8s_openapi::api::{apps::v1 as apps, core::v1 as core, policy::v1 as policy, storage::v1 as storage};
use k8s_openapi::jiff::Timestamp;
use kube::{Resource, api::ObjectMeta};
use serde::Deserialize;
use std::collections::BTreeMap;

/// Shorthands for any object's metadata.
pub trait Metadata: Resource {
    fn name(&self) -> &str {
        self.meta().name.as_deref().unwrap_or_default()
    }

    fn uid(&self) -> &str {
        self.meta().uid.as_deref().unwrap_or_default()
    }

    fn label(&self, key: &str) -> Option<&str> {
        self.meta().labels.as_ref()?.get(key).map(String::as_str)
    }

    fn annotation(&self, key: &str) -> Option<&str> {
        self.meta().annotations.as_ref()?.get(key).map(String::as_str)
    }

    fn has_role(&self, role: &str) -> bool {
        self.label(names::ROLE) == Some(role)
    }

    fn is_terminating(&self) -> bool {
        self.meta().deletion_timestamp.is_some()
    }

    fn has_finalizer(&self) -> bool {
        self.meta().finalizers.iter().flatten().any(|finalizer| finalizer == names::FINALIZER)
    }

    fn created(&self) -> Timestamp {
        self.meta().creation_timestamp.as_ref().map_or(Timestamp::UNIX_EPOCH, |time| time.0)
    }
}

impl<K: Resource> Metadata for K {}

/// Declares a struct in which any field may be absent.
macro_rules! part {
    ($name:ident { $($(#[$attribute:meta])* $field:ident: $type:ty),* $(,)? }) => {
        #[derive(Clone, Debug, Default, Deserialize)]
        #[serde(default, rename_all = "camelCase")]
        pub struct $name { $($(#[$attribute])* pub $field: $type),* }
    };
}

/// Declares such a struct as a view of the kind `$whole`.
macro_rules! kind {
    ($name:ident of $whole:path { $($field:ident: $type:ty),* $(,)? }) => {
        #[derive(Clone, Debug, Default, Deserialize, Resource)]
        #[resource(inherit = $whole)]
        #[serde(default, rename_all = "camelCase")]
        pub struct $name { pub metadata: ObjectMeta, $(pub $field: $type),* }
    };
}

kind!(Namespace of core::Namespace {});
kind!(Service of core::Service {});
kind!(Budget of policy::PodDisruptionBudget {});

kind!(Deployment of apps::Deployment { status: DeploymentStatus });
part!(DeploymentStatus { conditions: Vec<Condition> });

kind!(Node of core::Node { spec: NodeSpec, status: NodeStatus });
part!(NodeSpec { unschedulable: bool });
part!(NodeStatus { conditions: Vec<Condition>, volumes_in_use: Vec<String> });
part!(Condition {
    #[serde(rename = "type")]
    type_: String,
    status: String,
    message: String
});

kind!(NodeDrivers of storage::CSINode { spec: NodeDriversSpec });
part!(NodeDriversSpec { drivers: Option<Vec<NodeDriver>> });
part!(NodeDriver { name: String, allocatable: Allocatable });
part!(Allocatable { count: Option<usize> });

kind!(Class of storage::StorageClass {
    provisioner: String,
    reclaim_policy: String,
    parameters: BTreeMap<String, String>,
    mount_options: Vec<String>,
    allow_volume_expansion: bool,
    volume_binding_mode: String,
});

kind!(Claim of core::PersistentVolumeClaim { spec: ClaimSpec, status: Phase });
part!(ClaimSpec {
    volume_name: Option<String>,
    storage_class_name: Option<String>,
    volume_mode: String,
    access_modes: Vec<String>,
    resources: Resources,
    selector: Option<Nothing>,
    data_source: Option<Nothing>,
    data_source_ref: Option<Nothing>,
});
part!(Resources { requests: BTreeMap<String, String> });
part!(Phase { phase: String });

kind!(Volume of core::PersistentVolume { spec: VolumeSpec, status: Phase });
part!(VolumeSpec {
    claim_ref: Option<ClaimRef>,
    persistent_volume_reclaim_policy: String,
    storage_class_name: String,
    volume_mode: String,
    access_modes: Vec<String>,
    capacity: BTreeMap<String, String>,
    csi: Option<CsiSource>,
});
part!(CsiSource { driver: String, volume_handle: String });
part!(ClaimRef { namespace: String, name: String, uid: Option<String> });

kind!(Pod of core::Pod { spec: PodSpec, status: PodStatus });
part!(PodSpec { node_name: Option<String>, volumes: Vec<PodVolume> });
part!(PodVolume { persistent_volume_claim: Option<PodClaim> });
part!(PodClaim { claim_name: String });
part!(PodStatus {
    phase: String,
    #[serde(rename = "podIP")]
    pod_ip: Option<String>,
    conditions: Vec<Condition>,
    container_statuses: Vec<ContainerStatus>,
});
part!(ContainerStatus { state: ContainerState, last_state: ContainerState });
part!(ContainerState { running: Option<Nothing>, waiting: Option<Waiting>, terminated: Option<Ended> });
part!(Ended { exit_code: i32, reason: String, message: String });
part!(Waiting { reason: String, message: String });
part!(Nothing {});

/// The storage in a claim's requests, or in a volume's capacity.
pub fn bytes_of(resources: &BTreeMap<String, String>) -> Option<u64> {
    Some(resources.get("storage")?.parse::<gemel_crds::Quantity>().ok()?.bytes())
}

fn holding<'a>(conditions: &'a [Condition], type_: &str) -> Option<&'a Condition> {
    conditions.iter().find(|condition| condition.type_ == type_ && condition.status == "True")
}

impl Node {
    pub fn is_ready(&self) -> bool {
        holding(&self.status.conditions, "Ready").is_some()
    }

    pub fn matches(&self, selector: &BTreeMap<String, String>) -> bool {
        selector.iter().all(|(key, value)| self.label(key) == Some(value))
    }

    /// The handles of the CSI driver's volumes that its pods have attached, or are waiting for.
    pub fn attached(&self, driver: &str) -> impl Iterator<Item = &str> {
        let names = self.status.volumes_in_use.iter();
        names.filter_map(move |name| name.strip_prefix("kubernetes.io/csi/")?.strip_prefix(driver)?.strip_prefix('^'))
    }
}

impl Deployment {
    /// Why the API server does not take its pods.
    pub fn refusal(&self) -> Option<&str> {
        holding(&self.status.conditions, "ReplicaFailure").map(|condition| condition.message.as_str())
    }
}

impl Volume {
    /// Kubernetes sets both ends of a binding. A claim alone may name any volume.
    pub fn is_bound_to(&self, claim: &Claim) -> bool {
        claim.status.phase == "Bound" && self.is_held_for(claim)
    }

    pub fn is_held_for(&self, claim: &Claim) -> bool {
        self.spec.claim_ref.as_ref().is_some_and(|reference| reference.uid.as_deref() == Some(claim.uid()))
    }
}

impl Pod {
    pub fn claims(&self) -> impl Iterator<Item = &str> {
        self.spec.volumes.iter().filter_map(|volume| Some(volume.persistent_volume_claim.as_ref()?.claim_name.as_str()))
    }

    pub fn node(&self) -> Option<&str> {
        self.spec.node_name.as_deref()
    }

    pub fn is_finished(&self) -> bool {
        ["Succeeded", "Failed"].contains(&self.status.phase.as_str())
    }

    pub fn is_ready(&self) -> bool {
        holding(&self.status.conditions, "Ready").is_some()
    }

    pub fn is_running(&self) -> bool {
        self.status.container_statuses.iter().any(|container| container.state.running.is_some())
    }

    /// What the scheduler has against it.
    pub fn unschedulable(&self) -> Option<&str> {
        let refused = |condition: &&Condition| condition.type_ == "PodScheduled" && condition.status == "False";
        self.status.conditions.iter().find(refused).map(|condition| condition.message.as_str())
    }

    /// What its container said when it last failed.
    pub fn last_words(&self) -> Option<&str> {
        let states = self.status.container_statuses.iter().flat_map(|status| [&status.state, &status.last_state]);
        let ended = states.filter_map(|state| state.terminated.as_ref()).next().filter(|ended| ended.exit_code != 0)?;
        Some(if ended.message.is_empty() { &ended.reason } else { &ended.message })
    }

    /// Why its container cannot start, if that is more than a matter of time.
    pub fn failure(&self) -> Option<&Waiting> {
        let mut waiting = self.status.container_statuses.iter().filter_map(|status| status.state.waiting.as_ref());
        waiting.find(|waiting| waiting.reason != "ContainerCreating")
    }
}
