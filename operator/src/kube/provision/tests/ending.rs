use super::scene::*;
use crate::kube::names::{self, role};
use serde_json::json;

/// The pair "data" is deleted, and its application is gone.
fn unused(policy: &str) -> Scene {
    let mut scene = Scene::in_use();
    let pair = entry(&mut scene.pairs, "data");
    terminate(pair);
    pair["spec"]["reclaimPolicy"] = policy.into();
    scene.pods.remove("app");
    scene.claims.remove("data");
    scene.volumes.remove("gemel-uid-data");
    scene.reports[0].volumes.clear();
    scene
}

fn dismantled(policy: &str) -> Scene {
    let mut scene = unused(policy);
    terminate(&mut scene.group);
    scene.pods.clear();
    scene.services.clear();
    scene
}

#[test]
fn a_deleted_pair_keeps_its_volumes_until_it_has_left_the_group() {
    let mut scene = unused("Delete");
    assert!(steps(&scene.decide()).is_empty());
    entry(&mut scene.pairs, "data")["status"]["released"] = true.into();
    let work = scene.decide();
    assert_eq!(body(&work, "pv-west-data")["spec"]["persistentVolumeReclaimPolicy"], "Delete");
    assert!(steps(&work).contains(&format!("delete claim {}", claim("west", Some("data")))));
    assert!(!steps(&work).iter().any(|step| step.contains("journal")));
}

#[test]
fn delete_destroys_no_volume_that_its_class_retains() {
    let mut scene = dismantled("Delete");
    entry(&mut scene.volumes, "pv-west-data")["metadata"]["annotations"][names::FORMER_POLICY] = "Retain".into();
    assert_eq!(body(&scene.decide(), "pv-west-data")["spec"]["persistentVolumeReclaimPolicy"], "Retain");
}

#[test]
fn delete_spares_what_an_earlier_pair_of_the_name_left_and_this_one_never_took_up() {
    let mut scene = unused("Delete");
    entry(&mut scene.pairs, "data")["status"] = json!({ "phase": "Deleting", "released": true });
    for site in SITES {
        entry(&mut scene.volumes, &volume(site, Some("data")))["metadata"]["annotations"][names::LEFT] = "true".into();
    }
    let steps = steps(&scene.decide());
    assert!(steps.contains(&"update pair data".into()), "{steps:?}");
    assert!(!steps.iter().any(|step| step.contains("volume") || step.contains("claim")), "{steps:?}");
}

#[test]
fn a_deleted_shadow_destroys_only_the_volume_that_it_had() {
    let mut scene = Scene::in_use();
    for site in SITES {
        let mut labels = names::labels(role::SHADOW, "bank", Some(site), Some("drill"));
        labels[names::NAMESPACE] = "shop".into();
        scene.volumes.insert(format!("drill-{site}"), object(&format!("drill-{site}"), labels, json!({})));
    }
    let shadow = scene.add_pair("drill");
    terminate(shadow);
    (shadow["spec"]["shadow"], shadow["spec"]["reclaimPolicy"]) =
        (json!({ "of": "data", "site": "east" }), json!("Delete"));
    shadow["status"] = json!({ "phase": "Deleting", "released": true });
    assert_eq!(steps(&scene.decide()), ["update pair drill"]);
    entry(&mut scene.pairs, "drill")["status"]["shadow"] = json!({});
    assert_eq!(steps(&scene.decide()), ["update volume drill-east", "update pair drill"]);
}

#[test]
fn retain_leaves_every_claim_and_volume() {
    assert_eq!(steps(&dismantled("Retain").decide()), ["update group bank", "update pair data"]);
}

#[test]
fn the_journals_go_with_the_last_backing_volume() {
    let mut scene = dismantled("Delete");
    scene.group = json!(null);
    assert!(!steps(&scene.decide()).contains(&format!("delete claim {}", claim("east", None))));
    SITES.into_iter().for_each(|site| _ = scene.volumes.remove(&volume(site, Some("data"))));
    assert!(steps(&scene.decide()).contains(&format!("delete claim {}", claim("east", None))));
}

#[test]
fn a_re_created_group_forgets_a_pair_that_was_destroyed_in_its_absence() {
    let note = body(&dismantled("Delete").decide(), "pv-east-journal")["metadata"]["annotations"].clone();
    let mut scene = Scene::new();
    scene.add_pair("data");
    scene.bind("east", None)["metadata"]["annotations"] = note;
    let work = scene.decide();
    assert_eq!(steps(&work), ["update group bank", "update volume pv-east-journal"]);
    scene.group["status"] = body(&work, "bank")["status"].clone();
    assert_eq!(scene.group["status"]["removing"], json!(["data"]));

    entry(&mut scene.volumes, "pv-east-journal")["metadata"]["annotations"] = json!({});
    assert!(!steps(&scene.decide()).iter().any(|step| step.contains("-pair-")));
}

#[test]
fn a_deleted_group_serves_its_application_until_its_active_site_is_silent() {
    let mut scene = Scene::in_use();
    terminate(&mut scene.group);
    assert!(steps(&scene.decide_after(3600)).is_empty());
    scene.reports.remove(0);
    assert!(steps(&scene.decide_after(29)).is_empty());
    assert!(steps(&scene.decide_after(1)).contains(&format!("delete service {}", replicator("east"))));
}

#[test]
fn a_deleted_namespace_loses_its_services_and_its_pods_on_lost_nodes() {
    let mut scene = Scene::in_use();
    scene.namespace_terminating = true;
    scene.pods.values_mut().for_each(terminate);
    scene.lose("east");
    let services = SITES.map(|site| format!("delete service {}", replicator(site)));
    let pods = [format!("delete pod {}", replicator("east")), "delete pod app".into()];
    assert_eq!(steps(&scene.decide()), [services, pods].concat());
}

#[test]
fn the_active_site_lets_go_of_a_deleted_claim_although_the_standby_is_lost() {
    let mut scene = Scene::in_use();
    scene.pairs.clear();
    scene.lose("west");
    scene.reports.pop();
    for site in SITES {
        scene.volumes.remove(&volume(site, Some("data")));
        terminate(entry(&mut scene.claims, &claim(site, Some("data"))));
    }
    assert_eq!(steps(&scene.decide()), ["update group bank".into(), format!("delete pod {}", replicator("east"))]);
}
