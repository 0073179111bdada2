//! Each thing that can be wrong with a cluster, one at a time.

use super::{Facts, Level, examine};
use crate::nodes::{CONTROL_PLANE, ZONE};
use crate::samples::{failing, group, node, plan};
use crate::status::Snapshot;
use gemel_crds::KindName;
use serde_json::{Value, json};

const NOW: &str = "2030-01-01T00:10:00Z";

fn healthy() -> Facts {
    let pod = |component: &str, node: &str| {
        let labels = json!({ "app.kubernetes.io/component": component });
        let status = json!({ "conditions": [{ "type": "Ready", "status": "True" }] });
        json!({ "metadata": { "name": component, "labels": labels }, "spec": { "nodeName": node }, "status": status })
    };
    let set =
        |name| json!({ "metadata": { "name": name }, "status": { "desiredNumberScheduled": 2, "numberReady": 2 } });
    let registered =
        |name| json!({ "metadata": { "name": name }, "spec": { "drivers": [{ "name": "csi.gemel.dev" }] } });
    let default = json!({ "storageclass.kubernetes.io/is-default-class": "true" });
    let lists = [(KindName::ConsistencyGroup, vec![group("Sync")]), (KindName::SwapPlan, vec![plan()])].into();
    Facts {
        now: NOW.parse().unwrap(),
        invocation: Default::default(),
        zone_label: ZONE.into(),
        version: json!({ "gitVersion": "v1.33.0-eks-1" }),
        nodes: Ok(vec![node("a", "east"), node("b", "west")]),
        classes: Ok(vec![
            json!({ "metadata": { "name": "standard", "annotations": default }, "provisioner": "other" }),
        ]),
        kinds: Ok(KindName::ALL.map(KindName::plural).into()),
        operator: Ok(Some(json!({ "spec": { "replicas": 2 }, "status": { "readyReplicas": 2 } }))),
        system: "gemel-system".into(),
        system_object: Ok(Some(json!({}))),
        lease: Ok(Some(json!({ "spec": { "renewTime": NOW } }))),
        daemon_sets: Ok(vec![set("gemel-node"), set("gemel-keeper")]),
        pods: Ok(vec![pod("node", "a"), pod("node", "b"), pod("operator", "a"), pod("operator", "b")]),
        driver: Ok(Some(json!({}))),
        csi_nodes: Ok(vec![registered("a"), registered("b")]),
        denied: Ok(Vec::new()),
        denied_to_operator: Ok(Vec::new()),
        snapshot: Some(Snapshot { lists, ..Snapshot::default() }),
    }
}

fn first(fact: &mut Result<Vec<Value>, String>) -> &mut Value {
    &mut fact.as_mut().unwrap()[0]
}

fn bank(facts: &mut Facts) -> &mut Value {
    &mut facts.snapshot.as_mut().unwrap().lists.get_mut(&KindName::ConsistencyGroup).unwrap()[0]
}

fn uninstall(facts: &mut Facts) {
    (facts.operator, facts.driver) = (Ok(None), Ok(None));
}

#[test]
fn a_sound_cluster_passes_before_and_after_the_installation() {
    let mut before = healthy();
    uninstall(&mut before);
    (before.kinds, before.snapshot) = (Ok(Vec::new()), None);
    for (facts, count) in [(before, 7), (healthy(), 11)] {
        let checks = examine(&facts).checks;
        assert!(checks.len() == count && checks.iter().all(|check| check.level == Level::Ok), "{checks:#?}");
    }
}

#[test]
fn each_defect_is_named_with_a_remedy() {
    use Level::{Fail, Unknown, Warn};
    fn kernel(facts: &mut Facts, version: &str) {
        first(&mut facts.nodes)["status"]["nodeInfo"]["kernelVersion"] = json!(version);
    }
    fn plugin(facts: &mut Facts, container: Value) {
        first(&mut facts.daemon_sets)["status"]["numberReady"] = json!(1);
        first(&mut facts.pods)["status"] = json!({ "containerStatuses": [container] });
    }
    type Case = (&'static str, Level, &'static str, fn(&mut Facts));
    let cases: &[Case] = &[
        ("kubernetes", Fail, "v1.9.11 is too old", |it| it.version["gitVersion"] = json!("v1.9.11")),
        ("zones", Fail, "have 1", |it| first(&mut it.nodes)["metadata"]["labels"][ZONE] = json!("west")),
        ("zones", Fail, "zone east is Ready", |it| first(&mut it.nodes)["status"]["conditions"] = json!([])),
        ("zones", Warn, "control plane", |it| first(&mut it.nodes)["metadata"]["labels"][CONTROL_PLANE] = json!("")),
        ("zones", Unknown, "forbidden", |it| it.nodes = Err("forbidden".into())),
        ("kernel", Fail, "a (5.4.0-1)", |it| kernel(it, "5.4.0-1")),
        ("kernel", Warn, "a (6.8+)", |it| kernel(it, "6.8+")),
        ("storage", Fail, "no StorageClass", |it| first(&mut it.classes)["provisioner"] = json!("csi.gemel.dev")),
        ("storage", Warn, "default", |it| first(&mut it.classes)["metadata"]["annotations"] = json!({})),
        ("permissions", Fail, "patch swapplans", |it| it.denied = Ok(vec!["patch swapplans".into()])),
        ("pod-security", Fail, "enforces baseline", |it| {
            let labels = json!({ "pod-security.kubernetes.io/enforce": "baseline" });
            it.system_object = Ok(Some(json!({ "metadata": { "labels": labels } })));
        }),
        ("installation", Fail, "not installed", uninstall),
        ("crds", Fail, "swapplans", |it| it.kinds.as_mut().unwrap().truncate(3)),
        ("operator", Fail, "no Deployment", |it| it.operator = Ok(None)),
        ("operator", Fail, "scaled to 0", |it| it.operator = Ok(Some(json!({ "spec": { "replicas": 0 } })))),
        ("operator", Fail, "lacks pods", |it| it.operator = Ok(Some(json!({ "spec": { "replicas": 2 } })))),
        ("operator", Fail, "Lease", |it| it.now = "2030-01-01T00:12:00Z".parse().unwrap()),
        ("operator", Fail, "may not create pods", |it| it.denied_to_operator = Ok(vec!["create pods".into()])),
        ("operator", Warn, "zone east", |it| it.pods.as_mut().unwrap().truncate(3)),
        ("node-plugins", Fail, "image gemel:1", |it| {
            plugin(it, json!({ "image": "gemel:1", "state": { "waiting": { "reason": "ErrImagePull" } } }));
        }),
        ("node-plugins", Fail, "with: no /dev/fuse", |it| {
            plugin(it, json!({ "lastState": { "terminated": { "message": "starting\nno /dev/fuse\n" } } }));
        }),
        ("node-plugins", Fail, "gemel-keeper", |it| it.daemon_sets.as_mut().unwrap().truncate(1)),
        ("csi-driver", Fail, "no CSIDriver", |it| it.driver = Ok(None)),
        ("csi-driver", Fail, "runs on a,", |it| first(&mut it.csi_nodes)["spec"] = json!({})),
        ("groups", Fail, "not Protected", |it| *bank(it) = failing(group("Sync"), "Protected", "LinkDown")),
        ("groups", Fail, "site west", |it| bank(it)["spec"]["sites"][1]["nodeSelector"][ZONE] = json!("wset")),
        ("groups", Warn, "one node", |it| bank(it)["spec"]["sites"][1]["nodeSelector"] = json!({})),
        ("groups", Warn, "StorageClass", |it| bank(it)["spec"]["sites"][0]["storageClassName"] = json!("none")),
        ("groups", Warn, "no plan", |it| bank(it)["metadata"]["name"] = json!("other")),
    ];
    for (topic, level, words, spoil) in cases {
        let mut facts = healthy();
        spoil(&mut facts);
        let checks: Vec<_> = examine(&facts).checks.into_iter().filter(|check| check.check == *topic).collect();
        let is_told = |it: &super::Check| it.level == *level && it.finding.contains(words) && it.remedy.is_some();
        assert!(checks.iter().any(is_told) && checks.iter().all(|it| it.level != Level::Ok), "{words}: {checks:#?}");
    }
}
