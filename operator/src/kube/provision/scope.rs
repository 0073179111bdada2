//! What groups and structures have in common: a name, and the objects of its namespace.

use super::Template;
use crate::Obstacle;
use crate::kube::builtin::{Claim, Metadata, Node, Pod, Service, Volume};
use crate::kube::cache::Named;
use crate::kube::names;
use crate::kube::step::{Step, Written};
use k8s_openapi::jiff::{SignedDuration, Timestamp};
use kube::Resource;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

#[derive(Clone, Copy)]
pub struct Scope<'a> {
    pub now: Timestamp,
    pub template: &'a Template,
    pub namespace: &'a str,
    /// Nothing can be created in such a namespace, and its pods go before anything else.
    pub namespace_terminating: bool,
    /// The label that holds `name`: [`names::GROUP`] or [`names::STRUCTURE`].
    pub key: &'static str,
    pub name: &'a str,
    pub claims: &'a Named<Claim>,
    pub volumes: &'a Named<Volume>,
    pub pods: &'a Named<Pod>,
    pub services: &'a Named<Service>,
    pub nodes: &'a Named<Node>,
}

impl<'a> Scope<'a> {
    pub(super) fn since(&self, time: Timestamp) -> SignedDuration {
        self.now.duration_since(time)
    }

    pub(super) fn is_lost(&self, node: &str) -> bool {
        self.nodes.get(node).is_none_or(|node| !node.is_ready())
    }

    pub(super) fn is_stranded(&self, pod: &Pod) -> bool {
        pod.node().is_some_and(|node| self.is_lost(node))
    }

    pub(super) fn is_ours(&self, object: &impl Metadata, role: &str) -> bool {
        object.has_role(role) && object.label(self.key) == Some(self.name)
    }

    pub(super) fn labels(&self, role: &str, site: Option<&str>, pair: Option<&str>) -> Value {
        names::labels_of((self.key, self.name), role, site, pair)
    }

    /// The retained volumes of one role. Only the operator and a cluster's administrators can label one.
    pub(super) fn volumes_of(&self, role: &'static str) -> impl Iterator<Item = &'a Volume> {
        let ours = move |volume: &&Volume| {
            self.is_ours(*volume, role) && volume.label(names::NAMESPACE) == Some(self.namespace)
        };
        self.volumes.values().map(|volume| &**volume).filter(ours)
    }

    pub(super) fn volume_of(&self, claim: &Claim) -> Option<&'a Volume> {
        Some(&**self.volumes.get(claim.spec.volume_name.as_ref()?)?).filter(|volume| volume.is_bound_to(claim))
    }

    pub(super) fn lacks_claim(&self, pod: &Pod) -> bool {
        pod.claims().any(|claim| self.claims.get(claim).is_none_or(|claim| claim.is_terminating()))
    }

    /// Makes `wanted`, or changes what was made into it. A null in it removes a field, and fields that others have
    /// added stay.
    pub(super) fn keep<K: Written>(
        &self,
        objects: &Named<K>,
        mut wanted: Value,
        owns: impl Fn(&K) -> bool,
    ) -> Option<Step> {
        let digest = names::digest(&wanted.to_string());
        wanted["metadata"]["annotations"] = json!({ names::TEMPLATE: digest });
        match wanted["metadata"]["name"].as_str().and_then(|name| objects.get(name)) {
            Some(old) if owns(old) => {
                (old.annotation(names::TEMPLATE) != Some(&digest)).then(|| Step::patch(&**old, wanted))
            }
            // If the name is another's, the API server says so.
            _ => {
                gemel_crds::drop_nulls(&mut wanted);
                Some(Step::create(K::KIND, wanted))
            }
        }
    }

    /// Deletes a pod, or ends a deleted one that no kubelet will end.
    pub(super) fn end(&self, pod: &Pod) -> Option<Step> {
        if pod.is_terminating() { self.hurry(pod) } else { Some(Step::delete(pod)) }
    }

    /// Ends a deleted pod that no kubelet will end.
    pub(super) fn hurry(&self, pod: &Pod) -> Option<Step> {
        let waits = pod.meta().deletion_grace_period_seconds.is_some_and(|seconds| seconds > 0);
        (waits && self.is_stranded(pod)).then(|| Step::force_delete(pod))
    }

    /// Says so if a site has no node at all.
    pub(super) fn unmatched(&self, site: &str, selector: &BTreeMap<String, String>) -> Option<Obstacle> {
        if self.nodes.values().any(|node| node.matches(selector)) {
            return None;
        }
        let selector: Vec<_> = selector.iter().map(|(key, value)| format!("{key}={value}")).collect();
        let message = format!("the nodeSelector of site {site} matches no node: {}", selector.join(","));
        Some(Obstacle::new("NoMatchingNode", message))
    }

    /// Why a site's pod does not run. `failing` is the reason for a container that does not start.
    pub(super) fn trouble(&self, pod: &Pod, failing: &str) -> Option<Obstacle> {
        let who = format!("pod {} of site {}", pod.name(), pod.label(names::SITE)?);
        if let Some(node) = pod.node().filter(|node| self.is_lost(node)) {
            Some(Obstacle::new("NodeLost", format!("{who} is on node {node}, which is not Ready")))
        } else if let Some(refusal) = pod.unschedulable() {
            Some(Obstacle::new("Unschedulable", format!("{who} fits no node: {refusal}")))
        } else {
            let failure = pod.failure()?;
            Some(Obstacle::new(failing, format!("{who} does not start: {}: {}", failure.reason, failure.message)))
        }
    }
}

/// Where the operator calls a pod. Its own address works before its Service does, and without DNS.
pub(super) fn address(pod: &Pod) -> Option<String> {
    let address: IpAddr = pod.status.pod_ip.as_ref().filter(|_| !pod.is_finished())?.parse().ok()?;
    Some(SocketAddr::new(address, names::PORT).to_string())
}
