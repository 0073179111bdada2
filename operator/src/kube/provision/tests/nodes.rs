//! Lost nodes and failed devices.

use super::scene::*;
use crate::kube::names;
use crate::kube::step::Verb;
use serde_json::json;

fn disconnect(scene: &mut Scene) {
    scene.reports[0].volumes.get_mut("data").unwrap().attachment.as_mut().unwrap().connected = false;
}

#[test]
fn a_node_is_not_fenced_while_it_is_connected_or_ready() {
    let (mut unready, mut disconnected) = (Scene::in_use(), Scene::in_use());
    unready.lose("east");
    disconnect(&mut disconnected);
    for work in [unready.decide_after(3600), disconnected.decide_after(3600)] {
        assert!(steps(&work).is_empty() && work.surroundings.lost_nodes.is_empty());
    }
}

#[test]
fn a_lost_node_loses_its_pods_and_then_its_attachments() {
    let mut scene = Scene::in_use();
    scene.add_user("successor", "west");
    scene.lose("east");
    disconnect(&mut scene);
    assert_eq!(steps(&scene.decide_after(9)), NOTHING);
    let work = scene.decide_after(1);
    assert_eq!(steps(&work), ["delete pod app"]);
    assert!(matches!(work.tasks[0].steps[0].verb, Verb::Delete { force: true, .. }));
    assert!(work.surroundings.lost_nodes.is_empty());
    scene.pods.remove("app");
    assert!(scene.decide().surroundings.lost_nodes.contains("east"));
}

#[test]
fn an_attachment_that_no_pod_and_no_binder_holds_is_fenced() {
    let mut scene = Scene::in_use();
    scene.pods.remove("app");
    disconnect(&mut scene);
    assert!(scene.decide_after(29).surroundings.lost_nodes.is_empty());
    assert!(scene.decide_after(1).surroundings.lost_nodes.contains("east"));
}

#[test]
fn a_failed_device_restarts_the_pods_on_its_node_once() {
    let mut scene = Scene::in_use();
    scene.add_user("elsewhere", "west");
    let state = scene.reports[0].volumes.get_mut("data").unwrap();
    (state.breaks, state.broken_on) = (1, Some("east".into()));
    state.broken_because = Some("the kernel is old".into());
    let work = scene.decide();
    let event = work.tasks.iter().find_map(|task| task.event.as_ref()).unwrap();
    assert!(event.message.starts_with("the device failed on node east, because the kernel is old; deleted"));
    assert_eq!(steps(&work), ["delete pod app", "update volume gemel-uid-data"]);
    entry(&mut scene.volumes, "gemel-uid-data")["metadata"]["annotations"] =
        body(&work, "gemel-uid-data")["metadata"]["annotations"].clone();
    assert_eq!(steps(&scene.decide()), NOTHING);
}

/// West has just been promoted, and the binder on the node "east" has no session with it.
fn failed_over(east_answers: bool) -> Scene {
    let mut scene = Scene::in_use();
    entry(&mut scene.pods, "app")["metadata"]["labels"] =
        json!({ "app": "shop", "topology.kubernetes.io/zone": "east" });
    entry(&mut scene.pods, "app")["metadata"]["ownerReferences"] = json!([super::super::owner("Shop", "shop", "uid")]);
    scene.decide();
    let record = &mut scene.group["status"]["record"];
    (record["epoch"], record["active"], record["standby"]) = (2.into(), "west".into(), "east".into());
    scene.reports.reverse();
    scene.reports.truncate(1 + usize::from(east_answers));
    disconnect(&mut scene);
    scene
}

#[test]
fn pods_that_were_lost_with_their_site_go_behind_a_barrier_before_their_node_is_unready() {
    let (mut scene, name) = (failed_over(false), names::barrier("bank", "east"));
    assert_eq!(steps(&scene.decide()), NOTHING);
    let work = scene.decide_after(1);
    assert_eq!(steps(&work), [format!("create pod {name}")]);
    let mut barrier = body(&work, &name).clone();
    assert_eq!(
        barrier["spec"]["affinity"]["podAntiAffinity"]["requiredDuringSchedulingIgnoredDuringExecution"],
        json!([{ "topologyKey": "zone", "labelSelector": { "matchLabels": { "app": "shop" } } }])
    );
    barrier["metadata"]["creationTimestamp"] = scene.now.to_string().into();
    scene.pods.insert(name.clone(), barrier);
    assert_eq!(steps(&scene.decide()), ["delete pod app"]);
    scene.pods.remove("app");
    assert!(scene.decide().surroundings.lost_nodes.contains("east"));
    assert_eq!(steps(&scene.decide_after(90)), [format!("delete pod {name}")]);
}

#[test]
fn a_node_is_not_suspect_after_a_planned_swap_nor_long_after_a_failover() {
    assert_eq!(steps(&failed_over(true).decide_after(1)), NOTHING);
    assert_eq!(steps(&failed_over(false).decide_after(15)), NOTHING);
}

#[test]
fn a_pod_that_never_started_on_a_lost_node_is_deleted() {
    let mut scene = Scene::in_use();
    scene.add_user("successor", "west");
    entry(&mut scene.pods, "successor")["status"]["phase"] = "Pending".into();
    assert_eq!(steps(&scene.decide()), NOTHING);
    scene.lose("west");
    assert_eq!(steps(&scene.decide()), ["delete pod successor"]);
}

#[test]
fn a_running_pod_goes_with_its_node_though_the_new_site_knows_no_attachment() {
    let (mut unready, mut deleted, mut suspect) = (Scene::in_use(), Scene::in_use(), failed_over(false));
    for scene in [&mut unready, &mut deleted, &mut suspect] {
        entry(&mut scene.pods, "app")["status"]["phase"] = "Running".into();
        scene.reports[0].volumes.get_mut("data").unwrap().attachment = None;
    }
    assert_eq!(steps(&unready.decide_after(3600)), NOTHING);
    unready.lose("east");
    deleted.nodes.remove("east");
    assert_eq!(steps(&unready.decide_after(10)), ["delete pod app"]);
    assert_eq!(steps(&deleted.decide_after(10)), ["delete pod app"]);
    assert_eq!(steps(&suspect.decide_after(1)), [format!("create pod {}", names::barrier("bank", "east"))]);
}

#[test]
fn a_pod_that_gets_no_successor_raises_no_barrier_against_others() {
    let mut scene = failed_over(false);
    entry(&mut scene.pods, "app")["metadata"]["ownerReferences"] = json!([]);
    assert_eq!(steps(&scene.decide_after(1)), ["delete pod app"]);
}
