//! A structure's pods, Services and claims.

use super::super::structure::{View, provision};
use super::scene::*;
use crate::StructureSurroundings;
use crate::kube::names::{self, role};
use crate::kube::step::{Kind, Task, Verb, Work};
use gemel_structure::{Report, Reports, State};
use k8s_openapi::jiff::SignedDuration;
use serde_json::{Value, json};

/// The structure "bank", in a [`Scene`] that has the group of that name too.
struct Stage {
    scene: Scene,
    structure: Value,
    deployments: Objects,
    budgets: Objects,
    reports: Vec<Report>,
}

fn facility(site: &str) -> String {
    names::facility("bank", site)
}

fn removal_of(site: &str) -> [String; 2] {
    ["update structure bank".into(), format!("delete pod {}", facility(site))]
}

impl Stage {
    /// Protected, with east active and a connector at each site.
    fn new(storage: Value) -> Self {
        let scene = Scene::in_use();
        let spec = json!({ "type": "List", "size": "8Mi", "sites": scene.group["spec"]["sites"], "storage": storage });
        let structure = object("bank", json!({}), json!({ "spec": spec }));
        let mut stage =
            Self { scene, structure, deployments: Objects::new(), budgets: Objects::new(), reports: vec![] };
        for site in SITES {
            let labels = names::labels_of((names::STRUCTURE, "bank"), role::CONNECTOR, Some(site), None);
            let ready = json!({ "conditions": [{ "type": "Ready", "status": "True" }] });
            let pod = object(site, labels, json!({ "spec": { "nodeName": site }, "status": ready }));
            stage.scene.pods.insert(site.into(), pod);
        }
        stage.duplex();
        stage.settle();
        stage
    }

    fn duplex(&mut self) {
        let record = json!({
            "revision": 1, "epoch": 1, "active": "east", "standby": "west", "run": "",
            "activeInstance": "east", "standbyInstance": "west",
        });
        let protected = json!({
            "type": "Protected", "status": "True", "reason": "", "message": "", "lastTransitionTime": self.scene.now,
        });
        self.structure["status"] = json!({ "record": record, "conditions": [protected] });
        let id = |name: &str| gemel_structure::Id(name.into());
        let report = |site: &str, peer| Report {
            site: site.into(),
            instance: id(site),
            state: State::Duplexed { partner: id(peer) },
            ..Report::default()
        };
        self.reports = vec![report("east", "west"), report("west", "east")];
    }

    /// East goes on alone.
    fn simplex(&mut self) {
        self.structure["status"]["record"]["standbyInstance"] = Value::Null;
        self.reports.truncate(1);
        self.reports[0].state = State::Alone;
    }

    fn provision(&self) -> (Vec<Task>, StructureSurroundings) {
        let structure = serde_json::from_value(self.structure.clone()).unwrap();
        let (deployments, budgets) = (&parse(&self.deployments), &parse(&self.budgets));
        self.scene.in_scope(names::STRUCTURE, |scope| {
            provision(&View { scope, structure: &structure, reports: Reports(&self.reports), deployments, budgets })
        })
    }

    fn decide(&self) -> Work {
        let (tasks, around) = self.provision();
        let mut work = Work { tasks, ..Work::default() };
        (work.surroundings.addresses, work.surroundings.sites) = (around.addresses, around.sites);
        work
    }

    /// Makes what is missing, with pods that run, and takes in changes to all but pods and volumes.
    fn settle(&mut self) {
        for step in self.decide().tasks.into_iter().flat_map(|task| task.steps) {
            let (Verb::Create(mut made) | Verb::Patch(mut made)) = step.verb else { continue };
            let objects = match step.kind {
                Kind::Pod => {
                    made["metadata"]["creationTimestamp"] = json!(self.scene.now);
                    made["spec"]["nodeName"] = made["metadata"]["labels"][names::SITE].clone();
                    let running = json!([{ "state": { "running": {} } }]);
                    made["status"] = json!({ "phase": "Running", "podIP": "127.0.0.1", "containerStatuses": running });
                    &mut self.scene.pods
                }
                Kind::Claim => &mut self.scene.claims,
                Kind::Service => &mut self.scene.services,
                Kind::Deployment => &mut self.deployments,
                Kind::Budget => &mut self.budgets,
                _ => continue,
            };
            objects.insert(step.name, made);
        }
        self.scene.now += SignedDuration::from_secs(1);
    }

    fn steps_after(&mut self, seconds: i64) -> Vec<String> {
        self.scene.now += SignedDuration::from_secs(seconds);
        steps(&self.decide())
    }
}

#[test]
fn new_settings_restart_the_standby_and_the_active_site_only_once_the_copy_is_whole_again() {
    let mut stage = Stage::new(Value::Null);
    assert_eq!(stage.steps_after(60), NOTHING);
    stage.structure["spec"]["size"] = "1Gi".into();
    assert_eq!(stage.steps_after(0), removal_of("west"));
    terminate(entry(&mut stage.scene.pods, &facility("west")));
    assert_eq!(stage.steps_after(0), NOTHING);
    stage.scene.pods.remove(&facility("west"));
    stage.settle();
    assert_eq!(stage.steps_after(0), NOTHING, "the reports may be those of the old pod");
    stage.simplex();
    stage.settle();
    assert_eq!(stage.steps_after(3600), NOTHING);
    assert_eq!(stage.provision().1.room_bytes, Some(8 << 20), "east still has its old memory limit");
    stage.duplex();
    stage.settle();
    assert_eq!(stage.steps_after(0), removal_of("east"));
}

#[test]
fn a_swap_holds_up_a_restart_unless_its_plan_is_gone() {
    let mut stage = Stage::new(Value::Null);
    stage.structure["status"]["record"]["swap"] = json!(gemel_control::Mark::default());
    stage.settle();
    stage.structure["spec"]["size"] = "1Gi".into();
    assert_eq!(stage.steps_after(60), NOTHING);
    let conditions = stage.structure["status"]["conditions"].as_array_mut().unwrap();
    let mut in_doubt = conditions[0].clone();
    (in_doubt["type"], in_doubt["status"]) = ("Settled".into(), "False".into());
    conditions.push(in_doubt);
    assert!(stage.steps_after(0).ends_with(&removal_of("west")));
}

#[test]
fn a_facility_on_a_lost_node_is_replaced_only_once_the_record_has_given_it_up() {
    let mut stage = Stage::new(Value::Null);
    SITES.into_iter().for_each(|site| stage.scene.lose(site));
    stage.simplex();
    stage.reports.clear();
    stage.settle();
    assert_eq!(stage.steps_after(3600), removal_of("west"));
    stage.duplex();
    stage.reports.clear();
    assert_eq!(stage.steps_after(0), NOTHING);
    assert_eq!(stage.decide().surroundings.sites["west"].reason, "NodeLost");
}

#[test]
fn clients_and_drains_are_kept_to_and_from_the_survivor() {
    let mut stage = Stage::new(Value::Null);
    stage.simplex();
    assert_eq!(stage.steps_after(0), ["update budget gemel-bank", "update service gemel-bank"]);
    stage.settle();
    assert_eq!(stage.budgets["gemel-bank"]["spec"]["selector"]["matchLabels"][names::SITE], "east");
    assert_eq!(stage.scene.services["gemel-bank"]["spec"]["selector"][names::SITE], "east");
    stage.scene.pods.remove("east");
    assert_eq!(body(&stage.decide(), "gemel-bank")["spec"]["selector"].get(names::SITE), Some(&Value::Null));
}

#[test]
fn a_facility_is_not_called_before_its_log_is_retained_and_only_delete_ends_that() {
    let mut stage = Stage::new(json!({ "size": "256Mi" }));
    stage.settle();
    let log = names::log("bank", "east");
    assert_eq!(stage.decide().surroundings.sites["east"].reason, "ClaimPending");
    let claim = entry(&mut stage.scene.claims, &log);
    (claim["spec"]["volumeName"], claim["status"]["phase"]) = ("disk".into(), "Bound".into());
    let spec = json!({ "claimRef": { "uid": "" }, "persistentVolumeReclaimPolicy": "Delete" });
    stage.scene.volumes.insert("disk".into(), object("disk", json!({}), json!({ "spec": spec })));
    let work = stage.decide();
    assert!(work.surroundings.addresses.is_empty());
    let (patch, volume) = (body(&work, "disk"), entry(&mut stage.scene.volumes, "disk"));
    volume["metadata"]["labels"] = patch["metadata"]["labels"].clone();
    volume["spec"]["persistentVolumeReclaimPolicy"] = patch["spec"]["persistentVolumeReclaimPolicy"].clone();
    assert!(stage.decide().surroundings.addresses.contains_key("east"));

    terminate(&mut stage.structure);
    let doomed = stage.steps_after(0);
    assert_eq!(doomed.len(), 8, "three Services, two Deployments, a budget and two pods: {doomed:?}");
    for name in doomed.iter().filter_map(|step| step.rsplit(' ').next()).chain(SITES) {
        for objects in [&mut stage.scene.services, &mut stage.scene.pods, &mut stage.deployments, &mut stage.budgets] {
            objects.remove(name);
        }
    }
    assert_eq!(stage.steps_after(0), ["update structure bank"]);
    stage.structure["spec"]["storage"]["reclaimPolicy"] = "Delete".into();
    let west = format!("delete claim {}", names::log("bank", "west"));
    assert_eq!(
        stage.steps_after(0),
        ["update volume disk", &format!("delete claim {log}"), &west, "update structure bank"]
    );
}

#[test]
fn a_retained_log_is_not_used_if_it_is_too_small_and_does_not_lead_if_it_was_left_behind() {
    let mut stage = Stage::new(json!({ "size": "256Mi" }));
    stage.settle();
    let claim = entry(&mut stage.scene.claims, &names::log("bank", "west"));
    (claim["spec"]["volumeName"], claim["status"]["phase"]) = ("disk".into(), "Bound".into());
    let mut labels = claim["metadata"]["labels"].clone();
    labels[names::NAMESPACE] = "shop".into();
    let spec = json!({
        "claimRef": { "uid": "" }, "persistentVolumeReclaimPolicy": "Retain", "capacity": { "storage": "255Mi" },
    });
    stage.scene.volumes.insert("disk".into(), object("disk", labels, json!({ "spec": spec })));
    let refusal = |stage: &Stage| {
        let around = stage.provision().1;
        (!around.addresses.contains_key("west")).then(|| around.sites["west"].reason.clone())
    };
    assert_eq!(refusal(&stage).unwrap(), "ClaimTooSmall");

    stage.simplex();
    let (work, volume) = (stage.decide(), entry(&mut stage.scene.volumes, "disk"));
    volume["metadata"]["annotations"] = body(&work, "disk")["metadata"]["annotations"].clone();
    volume["spec"]["capacity"]["storage"] = "1Gi".into();
    assert_eq!(refusal(&stage), None);
    stage.structure["status"] = Value::Null;
    assert_eq!(refusal(&stage).unwrap(), "LogBehind");
    stage.reports[0].served_in = Some(gemel_control::Epoch(2));
    assert_eq!(refusal(&stage), None);
}

#[test]
fn a_structure_that_does_not_use_a_retained_log_never_says_that_it_is_current() {
    for (storage, site) in [(Value::Null, "west"), (json!({ "size": "256Mi" }), "north")] {
        let mut stage = Stage::new(storage);
        let mut labels = names::labels_of((names::STRUCTURE, "bank"), role::LOG, Some(site), None);
        labels[names::NAMESPACE] = "shop".into();
        let mut volume = object("old", labels, json!({}));
        volume["metadata"]["annotations"] = json!({ names::BEHIND: "true" });
        stage.scene.volumes.insert("old".into(), volume);
        assert!(!steps(&stage.decide()).contains(&"update volume old".into()), "{site}");
    }
}
