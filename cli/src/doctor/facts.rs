//! What `doctor` reads of a cluster.

use crate::cluster::{Cluster, OPERATOR};
use crate::object::{items, name, text};
use crate::{args::Doctor, backend::Backend, invocation::Invocation, status::Snapshot};
use anyhow::Result;
use gemel_crds::API_VERSION;
use k8s_openapi::jiff::Timestamp;
use serde_json::{Value, json};

const OURS: &str = "labelSelector=app.kubernetes.io%2Fname%3Dgemel";
pub const DRIVER: &str = "csi.gemel.dev";

/// A verb, and a resource as `kubectl auth can-i` spells it.
type Right = (&'static str, &'static str);

const TO_INSTALL: [Right; 7] = [
    ("create", "customresourcedefinitions.apiextensions.k8s.io"),
    ("create", "clusterroles.rbac.authorization.k8s.io"),
    ("create", "clusterrolebindings.rbac.authorization.k8s.io"),
    ("create", "csidrivers.storage.k8s.io"),
    ("create", "storageclasses.storage.k8s.io"),
    ("create", "daemonsets.apps"),
    ("create", "deployments.apps"),
];
const TO_USE: [Right; 6] = [
    ("list", "consistencygroups.gemel.dev"),
    ("patch", "consistencygroups.gemel.dev"),
    ("create", "volumepairs.gemel.dev"),
    ("get", "swapplans.gemel.dev"),
    ("patch", "swapplans.gemel.dev"),
    ("get", "configmaps"),
];
const TO_OPERATE: [Right; 5] = [
    ("watch", "consistencygroups.gemel.dev"),
    ("create", "pods"),
    ("create", "persistentvolumeclaims"),
    ("patch", "persistentvolumes"),
    ("create", "secrets"),
];

/// Something that was read, or why it could not be.
pub type Fact<T> = Result<T, String>;

pub struct Facts {
    pub now: Timestamp,
    pub invocation: Invocation,
    pub zone_label: String,
    pub version: Value,
    pub nodes: Fact<Vec<Value>>,
    pub classes: Fact<Vec<Value>>,
    /// The plurals that the API server has in Gemel's group.
    pub kinds: Fact<Vec<String>>,
    /// The operator's Deployment.
    pub operator: Fact<Option<Value>>,
    /// The namespace that has it, or is to have it.
    pub system: String,
    pub system_object: Fact<Option<Value>>,
    pub lease: Fact<Option<Value>>,
    pub daemon_sets: Fact<Vec<Value>>,
    pub pods: Fact<Vec<Value>>,
    pub driver: Fact<Option<Value>>,
    pub csi_nodes: Fact<Vec<Value>>,
    /// What the user may not do, of what an installation or else the commands need.
    pub denied: Fact<Vec<String>>,
    pub denied_to_operator: Fact<Vec<String>>,
    /// Of the user's namespace, if the cluster knows Gemel's kinds.
    pub snapshot: Option<Snapshot>,
}

fn fact<T>(read: Result<T>) -> Fact<T> {
    read.map_err(|error| format!("{error:#}"))
}

impl Facts {
    /// Fails only if the API server cannot be used at all.
    pub async fn gather(cluster: &Cluster, doctor: &Doctor) -> Result<Self> {
        let version = cluster.fetch("/version").await?.unwrap_or_default();
        let one = async |path: &str| fact(cluster.fetch(path).await);
        let all = async |path: &str| fact(cluster.fetch_all(path).await);
        let expected = format!("/apis/apps/v1/namespaces/{}/deployments/{OPERATOR}", doctor.system_namespace);
        let operator = match one(&expected).await {
            Ok(Some(operator)) => Ok(Some(operator)),
            _ => {
                let anywhere = all(&format!("/apis/apps/v1/deployments?{OURS}")).await;
                anywhere.map(|all| all.into_iter().find(|it| name(it) == OPERATOR))
            }
        };
        let found = operator.iter().flatten().find_map(|it| it["metadata"]["namespace"].as_str());
        let system = found.unwrap_or(&doctor.system_namespace).to_owned();
        let kinds = one(&format!("/apis/{API_VERSION}")).await.map(|list| {
            items(&list.unwrap_or_default()["resources"]).iter().map(|kind| text(&kind["name"]).into()).collect()
        });
        let has_kinds = kinds.as_ref().is_ok_and(|kinds: &Vec<String>| !kinds.is_empty());
        let mut facts = Self {
            invocation: cluster.invocation(),
            zone_label: doctor.zone_label.clone(),
            nodes: all("/api/v1/nodes").await,
            classes: all("/apis/storage.k8s.io/v1/storageclasses").await,
            system_object: one(&format!("/api/v1/namespaces/{system}")).await,
            daemon_sets: all(&format!("/apis/apps/v1/namespaces/{system}/daemonsets?{OURS}")).await,
            pods: all(&format!("/api/v1/namespaces/{system}/pods?{OURS}")).await,
            driver: one(&format!("/apis/storage.k8s.io/v1/csidrivers/{DRIVER}")).await,
            csi_nodes: all("/apis/storage.k8s.io/v1/csinodes").await,
            snapshot: if has_kinds { Some(Snapshot::take(cluster).await) } else { None },
            lease: fact(cluster.lease().await),
            now: Timestamp::now(),
            denied: Ok(Vec::new()),
            denied_to_operator: Ok(Vec::new()),
            version,
            kinds,
            operator,
            system,
        };
        if facts.is_installed() {
            let account = format!("system:serviceaccount:{}:{OPERATOR}", facts.system);
            facts.denied = fact(denied(cluster, None, &cluster.namespace, &TO_USE).await);
            facts.denied_to_operator = fact(denied(cluster, Some(&account), "", &TO_OPERATE).await);
        } else {
            facts.denied = fact(denied(cluster, None, &facts.system, &TO_INSTALL).await);
        }
        Ok(facts)
    }

    /// The CRDs outlast `helm uninstall`, so they count only for a user who cannot see the operator.
    pub fn is_installed(&self) -> bool {
        match &self.operator {
            Ok(operator) => operator.is_some() || self.driver.as_ref().is_ok_and(Option::is_some),
            Err(_) => self.kinds.as_ref().is_ok_and(|kinds| !kinds.is_empty()),
        }
    }
}

/// Those of `rights` that `user`, or else the caller, lacks.
async fn denied(cluster: &Cluster, user: Option<&str>, namespace: &str, rights: &[Right]) -> Result<Vec<String>> {
    let mut denied = Vec::new();
    for (verb, kind) in rights {
        let (resource, group) = kind.split_once('.').unwrap_or((kind, ""));
        // These have no namespace, and a role in one must not pass for a right to them.
        let namespace = if group.ends_with("k8s.io") { "" } else { namespace };
        let attributes = json!({ "verb": verb, "group": group, "resource": resource, "namespace": namespace });
        let review = match user {
            Some(user) => {
                cluster.review("SubjectAccessReview", json!({ "user": user, "resourceAttributes": attributes }))
            }
            None => cluster.review("SelfSubjectAccessReview", json!({ "resourceAttributes": attributes })),
        };
        denied.extend((!review.await?).then(|| format!("{verb} {resource}")));
    }
    Ok(denied)
}
