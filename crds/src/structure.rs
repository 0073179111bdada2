//! DuplexedStructure.

use crate::group::{SAME_SITES, TWO_SITES};
use crate::rules::{Bounds, LABEL_PATTERN, Rule, SUBDOMAIN_PATTERN, check_label, check_subdomain, immutable};
use crate::{Condition, Force, Invalid, Kind, KindName, Quantity, ReclaimPolicy, Span, StructurePhase, StructureType};
use gemel_control::Epoch;
use gemel_structure::Record;
use k8s_openapi::api::core::v1::ResourceRequirements;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// The key of the password in the Secret that `status.passwordSecret` names.
pub const PASSWORD_KEY: &str = "password";

const SAME_TYPE: Rule = immutable("spec.type cannot be changed");
const SAME_STORAGE: Rule =
    Rule { cel: "has(self.storage) == has(oldSelf.storage)", message: "spec.storage cannot be added or removed" };
const SAME_STORAGE_SIZE: Rule = immutable("spec.storage.size cannot be changed");
const ROOM: Rule = Rule {
    cel: "!has(self.storage) || \
          (type(self.storage.size) == int ? double(self.storage.size) : \
          quantity(self.storage.size).asApproximateFloat()) >= \
          4.0 * (type(self.size) == int ? double(self.size) : quantity(self.size).asApproximateFloat()) + 134217728.0",
    message: "spec.storage.size must be at least four times spec.size, plus 128Mi",
};
const CONNECTORS: Rule = Rule { cel: "self >= 1 && self <= 16", message: "spec.connectors must be between 1 and 16" };
const SIZE: Bounds = Bounds { field: "spec.size", min: "1Mi", max: "256Gi" };
const STORAGE_SIZE: Bounds = Bounds { field: "spec.storage.size", min: "64Mi", max: "4Ti" };
const BREAK_AFTER: Bounds = Bounds { field: "spec.breakAfter", min: "100ms", max: "10s" };

/// What the structure holds, where its two instances live, and how clients reach it.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "gemel.dev", version = "v1alpha1", kind = "DuplexedStructure", namespaced, status = "StructureStatus")]
#[kube(shortname = "dxs", category = "gemel", derive = "PartialEq")]
#[kube(doc = "Locks, queues or a cache that two sites hold alike, and that clients reach by the Redis protocol.")]
#[kube(printcolumn(name = "Type", type_ = "string", json_path = ".spec.type"))]
#[kube(printcolumn(name = "Phase", type_ = "string", json_path = ".status.phase"))]
#[kube(printcolumn(name = "Active", type_ = "string", json_path = ".status.activeSite"))]
#[kube(printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type=='Ready')].status"))]
#[kube(printcolumn(
    name = "Protected",
    type_ = "string",
    json_path = ".status.conditions[?(@.type=='Protected')].status"
))]
#[kube(printcolumn(name = "Endpoint", type_ = "string", json_path = ".status.endpoint"))]
#[kube(printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"))]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [SAME_STORAGE.cel(), ROOM.cel()]))]
pub struct StructureSpec {
    /// When it is full, a Cache evicts unchanged entries. A List and a Lock refuse writes. Cannot be changed.
    #[serde(rename = "type")]
    #[schemars(extend("x-kubernetes-validations" = [SAME_TYPE.cel()]))]
    pub type_: StructureType,
    /// The most data that it holds. May be changed in use.
    #[schemars(extend("x-kubernetes-validations" = [SIZE.size_cel()]))]
    pub size: Quantity,
    /// Whether clients must give the password in the Secret that status.passwordSecret names (Password), or not (None).
    #[serde(default)]
    pub auth: Auth,
    /// Makes clients speak TLS.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tls: Option<ClientTls>,
    /// Exactly two sites. The first starts active.
    #[schemars(length(max = 2), extend("x-kubernetes-validations" = [TWO_SITES.cel(), SAME_SITES.cel()]))]
    pub sites: Vec<StructureSite>,
    /// Logs commits at each site, so that the data survives the loss of both facilities. If absent, the data lives
    /// in memory alone. Cannot be added or removed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub storage: Option<StructureStorage>,
    /// How long a facility may hear nothing from its peer before it breaks duplexing. Keep it well above the round
    /// trip between the sites. Clients stall about that long when a site is lost.
    #[serde(default = "default_break_after")]
    #[schemars(extend("x-kubernetes-validations" = [BREAK_AFTER.span_cel()]))]
    pub break_after: Span,
    /// How many connectors serve clients. In a cluster each site runs half of them, rounded up.
    #[serde(default = "default_connectors")]
    #[schemars(extend("x-kubernetes-validations" = [CONNECTORS.cel()]))]
    pub connectors: u8,
    /// The id in status.lossId, to give the data up and go on empty. Each outage has a new id, so applying an old
    /// manifest again gives up nothing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 63))]
    pub acknowledge_loss: Option<String>,
    /// Settles a swap that this structure is in doubt about, without its plan. The plan's other members may end
    /// elsewhere.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub force: Option<Force>,
}

fn default_break_after() -> Span {
    "300ms".parse().expect("it is a constant")
}

fn default_connectors() -> u8 {
    2
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Auth {
    #[default]
    Password,
    None,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ClientTls {
    /// A Secret in this namespace with the tls.crt and tls.key that the connectors present.
    #[schemars(length(max = 253), regex(pattern = SUBDOMAIN_PATTERN))]
    pub secret_name: String,
}

/// One of the two places that hold an instance.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct StructureSite {
    /// A DNS label, by which swaps and status refer to the site.
    #[schemars(length(max = 63), regex(pattern = LABEL_PATTERN))]
    pub name: String,
    /// The labels of the nodes on which this site's facility may run. Any node if there are none.
    #[serde(default)]
    pub node_selector: BTreeMap<String, String>,
    /// The class of this site's claim, with spec.storage. The cluster's default class if absent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub storage_class_name: Option<String>,
    /// The compute resources of this site's facility, in place of the operator's defaults.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub resources: Option<ResourceRequirements>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct StructureStorage {
    /// The size of each site's claim. A log that is being compacted needs four times spec.size, plus 128Mi, which
    /// bounds how far that can grow. Cannot be changed.
    #[schemars(extend("x-kubernetes-validations" = [STORAGE_SIZE.size_cel(), SAME_STORAGE_SIZE.cel()]))]
    pub size: Quantity,
    /// Whether the logs outlive this object, for one of the same name to take up (Retain), or go with it (Delete).
    #[serde(default)]
    pub reclaim_policy: ReclaimPolicy,
}

/// What the operator has recorded and observed.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct StructureStatus {
    /// Pending until both facilities have answered; then Duplex, Simplex (at most one site is known to hold the
    /// data), Rebuilding (it is being copied to the other) or Lost.
    #[serde(default)]
    pub phase: StructurePhase,
    /// The generation of the spec that this describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// Ready: clients are served. Protected: either site could be lost now with no loss of data. Settled: no
    /// swap has lost its plan.
    #[serde(default)]
    pub conditions: Vec<Condition>,
    /// The site that answers reads, and that survives a cut link.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub active_site: Option<String>,
    /// Grows when a survivor is named, and when the sites change roles.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub epoch: Option<Epoch>,
    /// Where clients connect, as host:port.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub endpoint: Option<String>,
    /// In local mode, the host:port of each connector.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub endpoints: Vec<String>,
    /// The Secret that holds the password, under the key `password`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub password_secret: Option<String>,
    /// What the active site holds. Refreshed every 30 seconds, and with any other change.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub usage: Option<Usage>,
    /// Present while no facility that answers holds the data. Copy it to spec.acknowledgeLoss to go on empty.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub loss_id: Option<String>,
    /// The record of epochs, which decides which instances hold the data. Never edit it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub record: Option<Record>,
    /// The ids of recent swap requests, none of which will run again. Never edit it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub recent_requests: Vec<String>,
    /// The last spec.force that took effect.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub forced: Option<Force>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Usage {
    /// The number of keys.
    pub keys: u64,
    /// What they count against spec.size.
    pub bytes: u64,
}

impl StructureSpec {
    /// The names of the two sites of a valid spec.
    pub fn site_names(&self) -> [&str; 2] {
        [0, 1].map(|index| self.sites.get(index).map_or("", |site| site.name.as_str()))
    }
}

impl DuplexedStructure {
    pub fn record(&self) -> Option<&Record> {
        self.status.as_ref()?.record.as_ref()
    }
}

impl Kind for DuplexedStructure {
    const NAME: KindName = KindName::DuplexedStructure;

    fn validate_spec(&self) -> Result<(), Invalid> {
        let spec = &self.spec;
        SIZE.check_size(&spec.size)?;
        TWO_SITES.check(matches!(&spec.sites[..], [first, second] if first.name != second.name))?;
        for (index, site) in spec.sites.iter().enumerate() {
            check_label(&format!("spec.sites[{index}].name"), &site.name)?;
        }
        if let Some(storage) = &spec.storage {
            STORAGE_SIZE.check_size(&storage.size)?;
            ROOM.check(storage.size.bytes() >= 4 * spec.size.bytes() + (128 << 20))?;
        }
        spec.tls.iter().try_for_each(|tls| check_subdomain("spec.tls.secretName", &tls.secret_name, "Secret"))?;
        BREAK_AFTER.check_span(&spec.break_after)?;
        CONNECTORS.check((1..=16).contains(&spec.connectors))
    }

    fn validate_change(&self, old: &Self) -> Result<(), Invalid> {
        let (new, old) = (&self.spec, &old.spec);
        SAME_TYPE.check(new.type_ == old.type_)?;
        SAME_SITES.check(new.site_names() == old.site_names())?;
        SAME_STORAGE.check(new.storage.is_some() == old.storage.is_some())?;
        SAME_STORAGE_SIZE.check(new.storage.iter().zip(&old.storage).all(|(new, old)| new.size == old.size))
    }

    fn conditions(&self) -> &[Condition] {
        self.status.as_ref().map_or(&[], |status| &status.conditions)
    }
}
