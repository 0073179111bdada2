//! The objects of one namespace, to decide upon.

use super::super::{Memory, Scope, Template, View, provision};
use crate::kube::cache::Named;
use crate::kube::names::{self, role};
use crate::kube::step::{Verb, Work};
use gemel_control::{Report, Reports};
use gemel_crds::{ConsistencyGroup, VolumePair};
use k8s_openapi::jiff::{SignedDuration, Timestamp};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::sync::Arc;

pub const SITES: [&str; 2] = ["east", "west"];
pub const NOTHING: [&str; 0] = [];
const LONG_AGO: &str = "2030-01-01T00:00:00Z";

pub type Objects = BTreeMap<String, Value>;

/// The group "bank" in the namespace "shop". East is active, and each site has one node of its own name.
#[derive(Default)]
pub struct Scene {
    pub now: Timestamp,
    pub template: Template,
    pub namespace_terminating: bool,
    pub group: Value,
    pub pairs: Objects,
    pub claims: Objects,
    pub volumes: Objects,
    pub pods: Objects,
    pub services: Objects,
    pub nodes: Objects,
    pub drivers: Objects,
    pub classes: Objects,
    pub budgets: Objects,
    pub reports: Vec<Report>,
    memory: Memory,
}

pub fn claim(site: &str, pair: Option<&str>) -> String {
    names::claim("bank", site, pair)
}

pub fn volume(site: &str, pair: Option<&str>) -> String {
    format!("pv-{site}-{}", pair.unwrap_or("journal"))
}

pub fn replicator(site: &str) -> String {
    names::replicator("bank", site)
}

pub fn entry<'a>(objects: &'a mut Objects, name: &str) -> &'a mut Value {
    objects.get_mut(name).unwrap()
}

pub fn terminate(object: &mut Value) {
    object["metadata"]["deletionTimestamp"] = LONG_AGO.into();
    object["metadata"]["deletionGracePeriodSeconds"] = 30.into();
}

pub fn object(name: &str, labels: Value, mut rest: Value) -> Value {
    rest["metadata"] = json!({
        "name": name, "uid": format!("uid-{name}"), "resourceVersion": "1", "creationTimestamp": LONG_AGO,
        "labels": labels, "finalizers": [names::FINALIZER],
    });
    rest
}

pub fn parse<K: DeserializeOwned>(objects: &Objects) -> Named<K> {
    objects.iter().map(|(name, object)| (name.clone(), Arc::new(K::deserialize(object).unwrap()))).collect()
}

/// Each step as text, sorted by task, without the routine look at the Secrets.
pub fn steps(work: &Work) -> Vec<String> {
    let steps = work.tasks.iter().flat_map(|task| &task.steps);
    steps.filter(|step| step.routine().is_none()).map(ToString::to_string).collect()
}

/// What is sent for the one object of this name.
pub fn body<'a>(work: &'a Work, name: &str) -> &'a Value {
    let mut bodies = work.tasks.iter().flat_map(|task| &task.steps).filter_map(|step| match &step.verb {
        Verb::Create(body) | Verb::Patch(body) | Verb::PatchStatus(body) if step.name == name => Some(body),
        _ => None,
    });
    bodies.next().unwrap_or_else(|| panic!("nothing is sent for {name}: {:?}", steps(work)))
}

impl Scene {
    /// Just applied, with no pairs.
    pub fn new() -> Self {
        let sites = SITES.map(|site| json!({ "name": site, "nodeSelector": { "zone": site } }));
        let mut scene = Self {
            now: "2030-01-01T01:00:00Z".parse().unwrap(),
            group: object("bank", json!({}), json!({ "spec": { "sites": sites } })),
            ..Self::default()
        };
        for site in SITES {
            let ready = json!({ "status": { "conditions": [{ "type": "Ready", "status": "True" }] } });
            scene.nodes.insert(site.into(), object(site, json!({ "zone": site }), ready));
            let labels = names::labels(role::REPLICATOR, "bank", Some(site), None);
            scene.services.insert(replicator(site), object(&replicator(site), labels, json!({})));
        }
        scene
    }

    /// Protected, with the pair "data", which the pod "app" uses on the node "east".
    pub fn in_use() -> Self {
        let mut scene = Self::new();
        let logs = json!({ "east": "east", "west": "west" });
        let record =
            json!({ "revision": 1, "epoch": 1, "active": "east", "standby": "west", "logs": logs, "mode": "Sync" });
        scene.group["status"] = json!({ "record": record });
        scene.add_pair("data")["status"] = json!({ "phase": "Duplex" });
        for site in SITES {
            scene.bind(site, None);
            scene.bind(site, Some("data"));
            let attachment = json!({ "node": "east", "generation": 1, "connected": true });
            let report = json!({
                "site": site, "log": site, "record": record, "link": "Streaming", "fitness": "Whole", "inStep": true,
                "volumes": { "data": { "attachment": attachment } },
            });
            scene.reports.push(serde_json::from_value(report).unwrap());
        }
        let (name, labels) =
            (names::application_volume("uid-data"), names::labels(role::APPLICATION, "bank", None, None));
        let bound = json!({ "spec": { "volumeName": name }, "status": { "phase": "Bound" } });
        scene.claims.insert("data".into(), object("data", labels.clone(), bound));
        scene.volumes.insert(name.clone(), object(&name, labels, json!({})));
        scene.add_user("app", "east");
        SITES.into_iter().for_each(|site| scene.restart(site));
        scene
    }

    pub fn add_pair(&mut self, name: &str) -> &mut Value {
        let pair = object(name, json!({}), json!({ "spec": { "group": "bank", "size": "1Gi" } }));
        self.pairs.entry(name.into()).or_insert(pair)
    }

    pub fn add_user(&mut self, name: &str, node: &str) {
        let spec = json!({ "nodeName": node, "volumes": [{ "persistentVolumeClaim": { "claimName": "data" } }] });
        self.pods.insert(name.into(), object(name, json!({}), json!({ "spec": spec })));
    }

    pub fn add_claim(&mut self, site: &str, pair: Option<&str>) -> &mut Value {
        let labels =
            names::labels(if pair.is_some() { role::BACKING } else { role::JOURNAL }, "bank", Some(site), pair);
        let name = claim(site, pair);
        self.claims.entry(name.clone()).or_insert(object(&name, labels, json!({ "status": { "phase": "Pending" } })))
    }

    /// Gives the place a claim, and a volume that is already marked.
    pub fn bind(&mut self, site: &str, pair: Option<&str>) -> &mut Value {
        let (name, claim) = (volume(site, pair), self.add_claim(site, pair));
        (claim["spec"]["volumeName"], claim["status"]["phase"]) = (name.clone().into(), "Bound".into());
        let metadata = &claim["metadata"];
        let spec = json!({
            "claimRef": { "namespace": "shop", "name": metadata["name"], "uid": metadata["uid"] },
            "persistentVolumeReclaimPolicy": "Retain",
        });
        let mut volume =
            object(&name, metadata["labels"].clone(), json!({ "spec": spec, "status": { "phase": "Bound" } }));
        volume["metadata"]["labels"][names::NAMESPACE] = "shop".into();
        volume["metadata"]["annotations"] = json!({ names::FORMER_POLICY: "Delete" });
        self.volumes.entry(name).or_insert(volume)
    }

    /// Replaces the site's pod with the one that would be made now, running.
    pub fn restart(&mut self, site: &str) {
        self.pods.remove(&replicator(site));
        let mut pod = body(&self.decide(), &replicator(site)).clone();
        pod["metadata"]["creationTimestamp"] = self.now.to_string().into();
        pod["spec"]["nodeName"] = site.into();
        pod["status"] = json!({ "podIP": "127.0.0.1", "containerStatuses": [{ "state": { "running": {} } }] });
        self.pods.insert(replicator(site), pod);
    }

    pub fn lose(&mut self, node: &str) {
        entry(&mut self.nodes, node)["status"]["conditions"][0]["status"] = "Unknown".into();
    }

    pub fn decide_after(&mut self, seconds: i64) -> Work {
        self.decide();
        self.now += SignedDuration::from_secs(seconds);
        self.decide()
    }

    /// The budget is stored at once, and its step is left out.
    pub fn decide(&mut self) -> Work {
        let group: Option<ConsistencyGroup> = serde_json::from_value(self.group.clone()).unwrap();
        let pairs: Named<VolumePair> = parse(&self.pairs);
        let mut memory = std::mem::take(&mut self.memory);
        let mut work = self.in_scope(names::GROUP, |scope| {
            let all = pairs.iter().map(|(name, pair)| (name.as_str(), &**pair));
            let (pairs, shadows): (BTreeMap<_, _>, _) = all.partition(|(_, pair)| pair.spec.shadow.is_none());
            let (reports, drivers) = (Reports(&self.reports), &parse(&self.drivers));
            provision(
                &View {
                    shadows: shadows.into_iter().map(|(name, pair)| (name, (pair, None))).collect(),
                    scope,
                    group: group.as_ref(),
                    pairs,
                    reports,
                    drivers,
                    classes: &parse(&self.classes),
                    budgets: &parse(&self.budgets),
                },
                &mut memory,
            )
        });
        self.memory = memory;
        let budget = names::budget("bank");
        if work.tasks.iter().flat_map(|task| &task.steps).any(|step| step.name == budget) {
            self.budgets.insert(budget.clone(), body(&work, &budget).clone());
        }
        work.tasks.retain(|task| task.steps.first().is_some_and(|step| step.name != budget) || task.event.is_some());
        work
    }

    pub fn in_scope<T>(&self, key: &'static str, decide: impl FnOnce(Scope) -> T) -> T {
        decide(Scope {
            now: self.now,
            template: &self.template,
            namespace: "shop",
            namespace_terminating: self.namespace_terminating,
            key,
            name: "bank",
            claims: &parse(&self.claims),
            volumes: &parse(&self.volumes),
            pods: &parse(&self.pods),
            services: &parse(&self.services),
            nodes: &parse(&self.nodes),
        })
    }
}
