//! The NetworkPolicies of each group and structure. The chart cannot make these, as it does not know their namespaces.
//!
//! None says who may call the connectors. Policies add up, so one that let all clients in would undo a stricter one of
//! the user's.

use super::Error;
use super::builtin::Metadata;
use super::names::{self, role};
use super::step::Kind;
use k8s_openapi::api::networking::v1::NetworkPolicy;
use kube::api::{DeleteParams, PostParams};
use kube::{Api, ResourceExt};
use serde_json::{Value, json};

/// A policy sees the port of the server's pod, which on OpenShift is not that of its Service.
const DNS_PORTS: [u16; 2] = [53, 5353];

/// A group or a structure.
pub struct Owner<'a> {
    pub kind: Kind,
    pub name: &'a str,
    pub uid: &'a str,
}

impl Owner<'_> {
    /// Makes the policies, which let in the pods of Gemel's namespace `system`. Without that, removes them.
    pub async fn isolate(&self, api: Api<NetworkPolicy>, system: Option<&str>) -> Result<(), Error> {
        for new in self.policies(system.unwrap_or_default())? {
            let name = new.name_any();
            let old = match api.get_opt(&name).await {
                // An installation that never had policies need not have the right to them.
                Err(kube::Error::Api(status)) if status.code == 403 && system.is_none() => None,
                old => old?,
            };
            match (old, system.is_some()) {
                (Some(old), true) if !old.has_role(role::POLICY) => {
                    return Err(Error::NameTaken(format!("NetworkPolicy {name}")));
                }
                (Some(old), true) if old.spec == new.spec && old.owner_references() == new.owner_references() => {}
                (Some(mut old), true) => {
                    (old.spec, old.metadata.owner_references) = (new.spec, new.metadata.owner_references);
                    api.replace(&name, &PostParams::default(), &old).await?;
                }
                (None, true) => drop(api.create(&PostParams::default(), &new).await?),
                (Some(old), false) if old.has_role(role::POLICY) => {
                    api.delete(&name, &DeleteParams::default()).await?;
                }
                (_, false) => {}
            }
        }
        Ok(())
    }

    fn policies(&self, system: &str) -> serde_json::Result<Vec<NetworkPolicy>> {
        let structure = self.kind == Kind::Structure;
        let roles: &[_] = if structure { &[role::FACILITY] } else { &[role::REPLICATOR, role::SHADOW] };
        let (servers, port) = (self.pods(roles), [json!({ "protocol": "TCP", "port": names::PORT })]);
        let dns = DNS_PORTS.map(|port| ["UDP", "TCP"].map(|protocol| json!({ "protocol": protocol, "port": port })));
        let egress = json!([{ "to": [{ "podSelector": servers }], "ports": port }, { "ports": dns.as_flattened() }]);
        // Any pod of the namespace may have a connector as its sidecar, and no label shows which.
        let neighbours = if structure { json!({}) } else { servers.clone() };
        let parts: &[_] = if structure { &["operator"] } else { &["operator", "node"] };
        let gemel = json!({
            "namespaceSelector": { "matchLabels": { "kubernetes.io/metadata.name": system } },
            "podSelector": {
                "matchLabels": { "app.kubernetes.io/name": "gemel" },
                "matchExpressions": [{ "key": "app.kubernetes.io/component", "operator": "In", "values": parts }],
            },
        });
        let ingress = json!([{ "from": [{ "podSelector": neighbours }, gemel], "ports": port }]);
        let both = json!({
            "podSelector": servers, "policyTypes": ["Ingress", "Egress"], "ingress": ingress, "egress": egress,
        });
        let connectors =
            json!({ "podSelector": self.pods(&[role::CONNECTOR]), "policyTypes": ["Egress"], "egress": egress });
        let specs = [(roles[0], both)].into_iter().chain(structure.then_some((role::CONNECTOR, connectors)));
        specs
            .map(|(role, spec)| serde_json::from_value(json!({ "metadata": self.metadata(role), "spec": spec })))
            .collect()
    }

    /// Selects the owner's pods that play one of `roles`.
    fn pods(&self, roles: &[&str]) -> Value {
        json!({
            "matchLabels": { self.kind.label(): self.name },
            "matchExpressions": [{ "key": names::ROLE, "operator": "In", "values": roles }],
        })
    }

    fn metadata(&self, role: &str) -> Value {
        json!({
            "name": names::policy(self.name, role),
            "labels": names::labels_of((self.kind.label(), self.name), role::POLICY, None, None),
            "ownerReferences": [self.kind.owner(self.name, self.uid)],
        })
    }
}
