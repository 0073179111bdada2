//! Growth, drains, and the replacement of a site's storage.

use super::scene::*;
use crate::kube::names::{self, role};
use crate::kube::step::Work;
use gemel_control::{Fitness, Idle, Image};
use serde_json::{Value, json};

const PLACES: [Option<&str>; 2] = [None, Some("data")];

fn unsettled(work: &Work) -> String {
    work.surroundings.unsettled.as_ref().map_or(String::new(), |it| format!("{}: {}", it.reason, it.message))
}

fn request(claim: &mut Value, size: &str) {
    claim["spec"]["resources"] = json!({ "requests": { "storage": size } });
}

#[test]
fn a_larger_claim_raises_its_pair_once_and_the_kubelet_hears_only_of_what_has_grown() {
    let (mut scene, volume) = (Scene::in_use(), names::application_volume("uid-data"));
    entry(&mut scene.volumes, &volume)["spec"]["capacity"] = json!({ "storage": "1Gi" });
    entry(&mut scene.pairs, "data")["status"]["sizeBytes"] = json!(1u64 << 30);
    request(entry(&mut scene.claims, "data"), "2Gi");
    let work = scene.decide();
    assert_eq!((steps(&work), &body(&work, "data")["spec"]["size"]), (vec!["update pair data".into()], &json!("2Gi")));

    // The size was taken back.
    entry(&mut scene.pairs, "data")["metadata"]["annotations"] = body(&work, "data")["metadata"]["annotations"].clone();
    assert_eq!(steps(&scene.decide()), NOTHING);
    entry(&mut scene.pairs, "data")["status"]["sizeBytes"] = json!(2u64 << 30);
    assert_eq!(body(&scene.decide(), &volume)["spec"]["capacity"]["storage"], "2097152Ki");
}

#[test]
fn a_backing_claim_is_expanded_if_its_class_allows_that_and_is_named_if_not() {
    let (mut scene, name) = (Scene::in_use(), claim("west", Some("data")));
    entry(&mut scene.volumes, &volume("west", Some("data")))["spec"]["capacity"] = json!({ "storage": "1Gi" });
    request(entry(&mut scene.claims, &name), "1Gi");
    entry(&mut scene.claims, &name)["spec"]["storageClassName"] = "disks".into();
    let standing = |work: &Work| work.surroundings.expansions[&("data".into(), "west".into())].clone();
    let work = scene.decide();
    assert!(steps(&work).is_empty() && standing(&work).starts_with(r#"StorageClass "disks" cannot expand"#));

    scene.classes.insert("disks".into(), json!({ "metadata": {}, "allowVolumeExpansion": true }));
    assert_eq!(body(&scene.decide(), &name)["spec"]["resources"]["requests"]["storage"], (1255 << 20).to_string());
    request(entry(&mut scene.claims, &name), "1255Mi");
    let work = scene.decide();
    assert!(steps(&work).is_empty() && standing(&work).starts_with("waiting"));
}

#[test]
fn a_device_is_not_taken_up_by_a_smaller_pair_than_it_held() {
    let (mut scene, device) = (Scene::in_use(), volume("west", Some("data")));
    entry(&mut scene.volumes, &device)["spec"]["volumeMode"] = "Block".into();
    entry(&mut scene.pairs, "data")["status"]["sizeBytes"] = json!(2u64 << 30);
    let noted = body(&scene.decide(), &device)["metadata"]["annotations"].clone();
    entry(&mut scene.volumes, &device)["metadata"]["annotations"] = noted;
    entry(&mut scene.pairs, "data")["status"] = json!({});
    assert_eq!(scene.decide().surroundings.pairs["data"].reason, "SizeMismatch");
    entry(&mut scene.pairs, "data")["spec"]["size"] = "2Gi".into();
    assert!(scene.decide().surroundings.pairs.is_empty());
}

/// The sites whose replicators the budget keeps from being evicted.
fn held(scene: &mut Scene) -> Vec<&'static str> {
    scene.budgets.clear();
    scene.decide();
    let spec = &scene.budgets[&names::budget("bank")]["spec"];
    let selects = |site: &&str| {
        let labels = &scene.pods[&replicator(site)]["metadata"]["labels"];
        spec["selector"]["matchLabels"].as_object().unwrap().iter().all(|(key, value)| labels[key] == *value)
    };
    let sites: Vec<_> = SITES.into_iter().filter(selects).collect();
    assert_eq!(spec["minAvailable"], sites.len());
    sites
}

#[test]
fn the_budget_lets_only_a_standby_go_that_the_group_can_do_without() {
    assert_eq!(held(&mut Scene::in_use()), ["east"]);
    let needs: [fn(&mut Scene); 4] = [
        |scene| drop(scene.reports.remove(0)),
        |scene| scene.reports[0].fault = Some("EIO".into()),
        |scene| scene.group["spec"]["onSecondaryLoss"] = "Block".into(),
        |scene| {
            scene.group["status"]["record"]["swap"] =
                json!({ "plan": "bank", "planUid": "", "id": "1", "failover": false, "allowDataLoss": false })
        },
    ];
    for need in needs {
        let mut scene = Scene::in_use();
        need(&mut scene);
        assert_eq!(held(&mut scene), SITES);
    }
}

#[test]
fn a_cordoned_node_is_vacated_and_holds_a_drain_only_until_the_swap() {
    let mut scene = Scene::in_use();
    entry(&mut scene.nodes, "east")["spec"]["unschedulable"] = true.into();
    let work = scene.decide();
    assert!(work.surroundings.vacating.iter().eq(["east"]) && unsettled(&work).starts_with("DrainHeld: node east"));
    let record = &mut scene.group["status"]["record"];
    (record["active"], record["standby"]) = ("west".into(), "east".into());
    assert_eq!((unsettled(&scene.decide()), held(&mut scene)), (String::new(), vec!["west"]));
}

fn new_claim(site: &str, pair: Option<&str>) -> String {
    names::claim_in(1, "bank", site, pair)
}

/// The site wants generation 1, whose claims are bound.
fn replacing(site: &str) -> Scene {
    let mut scene = Scene::in_use();
    scene.group["spec"]["sites"][usize::from(site == "west")]["storageGeneration"] = 1.into();
    for pair in PLACES {
        let (name, mut new) = (new_claim(site, pair), scene.claims[&claim(site, pair)].clone());
        let (volume_name, mut volume) =
            (format!("new-{}", volume(site, pair)), scene.volumes[&volume(site, pair)].clone());
        (new["metadata"]["name"], new["spec"]["volumeName"]) = (json!(name), json!(volume_name));
        (volume["metadata"]["name"], volume["spec"]["claimRef"]["name"]) = (json!(volume_name), json!(name));
        volume["metadata"]["creationTimestamp"] = scene.now.to_string().into();
        [&mut new, &mut volume].into_iter().for_each(|it| it["metadata"]["labels"][names::GENERATION] = "1".into());
        scene.claims.insert(name, new);
        scene.volumes.insert(volume_name, volume);
    }
    scene
}

/// West runs on its new claims, and is being rebuilt.
fn rebuilding() -> Scene {
    let mut scene = replacing("west");
    scene.group["status"]["storageGenerations"] = body(&scene.decide(), "bank")["status"]["storageGenerations"].clone();
    let work = scene.decide();
    assert!(steps(&work).contains(&format!("delete pod {}", replicator("west"))));
    assert!(work.surroundings.addresses.keys().eq(["east"]));
    scene.restart("west");
    let pod = scene.pods[&replicator("west")].to_string();
    assert!(PLACES.iter().all(|&pair| pod.contains(&new_claim("west", pair)) && !pod.contains(&claim("west", pair))));
    scene.reports[1].fitness = Fitness::Unfit;
    scene
}

fn protected_since(scene: &mut Scene, time: String) {
    scene.reports[1].fitness = Fitness::Whole;
    scene.group["status"]["conditions"] =
        json!([{ "type": "Protected", "status": "True", "reason": "", "message": "", "lastTransitionTime": time }]);
}

#[test]
fn new_claims_that_do_not_bind_disturb_nothing_and_go_when_they_are_no_longer_wanted() {
    let mut scene = Scene::in_use();
    scene.group["spec"]["sites"][0]["storageGeneration"] = 1.into();
    let work = scene.decide();
    assert_eq!(steps(&work), PLACES.map(|pair| format!("create claim {}", new_claim("east", pair))));
    scene
        .claims
        .extend(PLACES.map(|pair| new_claim("east", pair)).map(|name| (name.clone(), body(&work, &name).clone())));

    let work = scene.decide();
    let [placer] = &steps(&work)[..] else { panic!("{:?}", steps(&work)) };
    let name = placer.strip_prefix("create pod ").unwrap();
    // It may bind them on any node of the site.
    assert!(body(&work, name)["spec"]["affinity"].is_null());
    scene.pods.insert(name.into(), body(&work, name).clone());
    let work = scene.decide_after(3600);
    assert!(steps(&work).is_empty() && unsettled(&work).starts_with("ClaimPending"));
    assert!(work.surroundings.vacating.is_empty() && work.surroundings.sites.is_empty());

    scene.group["spec"]["sites"][0]["storageGeneration"] = 0.into();
    let steps = steps(&scene.decide());
    assert!(steps.len() == 3 && steps.iter().all(|step| step.starts_with("delete")), "{steps:?}");
}

#[test]
fn a_site_keeps_its_storage_while_its_copy_may_be_the_only_good_one() {
    let work = replacing("east").decide();
    assert!(steps(&work).is_empty() && work.surroundings.vacating.iter().eq(["east"]));
    let dangers: [fn(&mut Scene); 7] = [
        |scene| {
            let restore =
                json!({ "id": "a", "since": "1", "shadows": { "data": "old" }, "serial": "s", "begun": true });
            scene.group["status"]["record"]["restore"] = restore;
            scene.reports[0].record = serde_json::from_value(scene.group["status"]["record"].clone()).unwrap();
        },
        |scene| drop(scene.reports.remove(0)),
        |scene| scene.reports[0].idle = Some(Idle::Behind),
        |scene| scene.reports[0].fault = Some("EIO".into()),
        |scene| scene.reports[0].fitness = Fitness::Unfit,
        |scene| scene.reports[0].record = None,
        |scene| {
            scene.reports[0].volumes = Default::default();
            scene.reports[1].candidates.insert("data".into(), Image::Written);
        },
    ];
    for danger in dangers {
        let mut scene = replacing("west");
        danger(&mut scene);
        let work = scene.decide();
        assert!(steps(&work).is_empty() && unsettled(&work).starts_with("CopyNeeded"), "{}", unsettled(&work));
    }
}

#[test]
fn a_standby_whose_node_and_disks_are_gone_moves_all_the_same() {
    let mut scene = replacing("west");
    scene.lose("west");
    scene.reports.pop();
    for pair in PLACES {
        scene.volumes.remove(&volume("west", pair));
        entry(&mut scene.claims, &claim("west", pair))["status"]["phase"] = "Lost".into();
    }
    assert_eq!(body(&scene.decide(), "bank")["status"]["storageGenerations"]["west"], 1);
    terminate(entry(&mut scene.pods, &replicator("west")));
    assert!(steps(&scene.decide()).contains(&format!("delete pod {}", replicator("west"))));
}

#[test]
fn old_volumes_are_retired_only_once_the_new_copy_is_whole_and_follow_their_reclaim_policy() {
    let mut scene = rebuilding();
    assert_eq!(steps(&scene.decide_after(3600)), NOTHING);
    protected_since(&mut scene, "2030-01-01T00:30:00Z".into());
    assert_eq!(steps(&scene.decide()), NOTHING);

    let now = scene.now.to_string();
    protected_since(&mut scene, now);
    let work = scene.decide();
    assert_eq!(steps(&work).len(), 4);
    for name in PLACES.into_iter().flat_map(|pair| [claim("west", pair), volume("west", pair)]) {
        assert_eq!(body(&work, &name)["metadata"]["labels"], json!({ names::ROLE: role::RETIRED }));
    }
    entry(&mut scene.pairs, "data")["spec"]["reclaimPolicy"] = "Delete".into();
    let work = scene.decide();
    for pair in PLACES {
        assert!(steps(&work).contains(&format!("delete claim {}", claim("west", pair))));
        assert_eq!(body(&work, &volume("west", pair))["spec"]["persistentVolumeReclaimPolicy"], "Delete");
    }
}

#[test]
fn a_retirement_that_was_cut_short_keeps_the_journal_and_allows_no_way_back() {
    let mut scene = rebuilding();
    let now = scene.now.to_string();
    protected_since(&mut scene, now);
    entry(&mut scene.claims, &claim("west", Some("data")))["metadata"]["labels"][names::ROLE] = role::RETIRED.into();
    entry(&mut scene.volumes, &volume("west", Some("data")))["metadata"]["labels"][names::ROLE] = role::RETIRED.into();
    assert_eq!(body(&scene.decide(), &volume("west", None))["metadata"]["labels"][names::ROLE], role::RETIRED);
    scene.group["spec"]["sites"][1]["storageGeneration"] = 0.into();
    let work = scene.decide();
    assert!(steps(&work).is_empty() && unsettled(&work).starts_with("GenerationRetired"));
}

#[test]
fn a_site_can_go_back_to_its_old_claims_until_they_are_retired() {
    let mut scene = rebuilding();
    scene.group["spec"]["sites"][1]["storageGeneration"] = 0.into();
    scene.reports.remove(0);
    assert_eq!(body(&scene.decide(), "bank")["status"]["storageGenerations"]["west"], 0);
    entry(&mut scene.claims, &claim("west", None))["metadata"]["labels"][names::ROLE] = role::RETIRED.into();
    let work = scene.decide();
    assert!(steps(&work).is_empty() && unsettled(&work).starts_with("GenerationRetired"));
}

#[test]
fn a_group_that_is_made_anew_starts_on_the_volumes_that_it_had_whatever_its_spec_says() {
    let mut scene = replacing("east");
    scene.group["status"] = Value::Null;
    scene.restart("east");
    assert!(scene.pods[&replicator("east")].to_string().contains(&claim("east", None)));
}

#[test]
fn a_pair_whose_data_was_left_on_replaced_storage_starts_neither_blank_nor_from_the_other_copy() {
    let mut scene = rebuilding();
    scene.add_pair("old");
    scene.bind("west", Some("old"))["metadata"]["annotations"][names::LEFT] = "true".into();
    let work = scene.decide();
    assert!(steps(&work).is_empty() && work.surroundings.pairs["old"].reason == "DataOnOldStorage");

    scene.bind("east", Some("old"))["metadata"]["annotations"][names::LEFT] = "true".into();
    let work = scene.decide();
    assert!(steps(&work).is_empty() && work.surroundings.pairs["old"].message.ends_with("may be older"));
}
