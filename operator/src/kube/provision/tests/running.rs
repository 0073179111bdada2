use super::scene::*;
use crate::kube::names;
use crate::kube::step::Work;
use serde_json::json;

fn restart_of(site: &str) -> [String; 2] {
    ["update group bank".into(), format!("delete pod {}", replicator(site))]
}

#[test]
fn a_healthy_group_calls_for_nothing() {
    let work = Scene::in_use().decide_after(3600);
    assert_eq!(steps(&work), NOTHING);
    assert_eq!(work.surroundings.addresses.len(), 2);
    assert!(work.surroundings.sites.is_empty() && work.surroundings.pairs.is_empty());
}

#[test]
fn no_replicator_gets_a_volume_before_it_is_retained() {
    let mut scene = Scene::new();
    scene.add_claim("west", None);
    let journal = scene.bind("east", None);
    journal["spec"]["persistentVolumeReclaimPolicy"] = "Delete".into();
    (journal["metadata"]["labels"], journal["metadata"]["annotations"]) = (json!({}), json!({}));
    let work = scene.decide();
    let patch = body(&work, &volume("east", None));
    assert_eq!(patch["spec"]["persistentVolumeReclaimPolicy"], "Retain");
    assert_eq!(patch["metadata"]["annotations"][names::FORMER_POLICY], "Delete");
    assert!(!steps(&work).contains(&format!("create pod {}", replicator("east"))));
}

#[test]
fn a_claim_that_only_names_a_volume_gives_no_hold_on_it() {
    let mut scene = Scene::in_use();
    scene.add_pair("other");
    let foreign = scene.bind("east", Some("other"));
    (foreign["spec"]["claimRef"]["uid"], foreign["metadata"]["labels"]) = ("a stranger's".into(), json!({}));
    assert!(!steps(&scene.decide()).iter().any(|step| step.contains("volume")));
}

#[test]
fn a_retained_volume_is_taken_up_only_in_its_own_namespace() {
    let mut scene = Scene::new();
    for site in SITES {
        scene.bind(site, None)["status"]["phase"] = "Released".into();
    }
    scene.claims.clear();
    entry(&mut scene.volumes, &volume("west", None))["metadata"]["labels"][names::NAMESPACE] = "other".into();
    let work = scene.decide();
    assert_eq!(steps(&work), ["update volume pv-east-journal".into(), format!("create claim {}", claim("west", None))]);
    assert!(body(&work, &claim("west", None))["spec"]["volumeName"].is_null());

    let journal = entry(&mut scene.volumes, &volume("east", None));
    (journal["spec"]["claimRef"]["uid"], journal["status"]["phase"]) = (json!(null), "Available".into());
    assert_eq!(body(&scene.decide(), &claim("east", None))["spec"]["volumeName"], "pv-east-journal");
}

#[test]
fn a_replicator_mounts_the_volumes_of_pairs_that_are_not_applied_again_yet() {
    let mut scene = Scene::in_use();
    scene.pairs.clear();
    scene.pods.clear();
    assert!(body(&scene.decide(), &replicator("east")).to_string().contains(&claim("east", Some("data"))));
}

#[test]
fn a_claim_that_cannot_bind_restarts_nothing_and_delays_no_replicator() {
    let mut scene = Scene::in_use();
    scene.add_pair("new");
    scene.bind("east", Some("new"));
    scene.add_claim("west", Some("new"))["spec"]["storageClassName"] = "none".into();
    let work = scene.decide_after(600);
    let [placer] = &steps(&work)[..] else { panic!("{:?}", steps(&work)) };
    let placer = body(&work, placer.strip_prefix("create pod ").unwrap());
    assert!(placer["spec"]["affinity"].to_string().contains(r#"["west"]"#));
    let obstacle = &work.surroundings.pairs["new"];
    assert!(obstacle.reason == "ClaimPending" && obstacle.message.contains(r#""none""#), "{obstacle:?}");
    assert!(work.surroundings.sites.is_empty());

    scene.pods.remove(&replicator("west"));
    assert!(!body(&scene.decide(), &replicator("west")).to_string().contains(&claim("west", Some("new"))));
}

#[test]
fn pairs_that_the_node_cannot_attach_are_refused_and_the_others_join() {
    let mut scene = Scene::in_use();
    for pair in ["one", "two"] {
        scene.add_pair(pair);
        SITES.into_iter().for_each(|site| _ = scene.bind(site, Some(pair)));
    }
    for (name, volume) in &mut scene.volumes {
        volume["spec"]["csi"] = json!({ "driver": "disks", "volumeHandle": name });
    }
    let in_use = ["disks^pv-west-data", "disks^a-neighbours", "disks2^of-another-driver"];
    entry(&mut scene.nodes, "west")["status"]["volumesInUse"] =
        in_use.iter().map(|name| format!("kubernetes.io/csi/{name}")).collect();
    let limit = |scene: &mut Scene, count: u32| {
        let drivers = json!([{ "name": "disks", "allocatable": { "count": count } }]);
        scene.drivers.insert("west".into(), json!({ "spec": { "drivers": drivers } }));
    };
    let refused = |work: &Work| work.surroundings.pairs.values().filter(|it| it.reason == "TooManyVolumes").count();

    limit(&mut scene, 3);
    let work = scene.decide();
    assert_eq!((steps(&work), refused(&work)), (vec![], 2));
    limit(&mut scene, 4);
    assert_eq!(steps(&scene.decide()), restart_of("west"));
    scene.restart("west");
    let pod = scene.pods[&replicator("west")].to_string();
    assert!(pod.contains(&claim("west", Some("one"))) && !pod.contains(&claim("west", Some("two"))));
    assert_eq!(refused(&scene.decide()), 1);
}

#[test]
fn a_pair_too_many_gets_no_claims() {
    let mut scene = Scene::in_use();
    (0..gemel_crds::MAX_PAIRS).for_each(|index| _ = scene.add_pair(&format!("{index:04}")));
    let steps = steps(&scene.decide());
    let gets_claim = |pair| steps.contains(&format!("create claim {}", claim("west", Some(pair))));
    assert!(gets_claim("1022") && !gets_claim("1023"));
}

#[test]
fn only_unbound_claims_follow_a_change_of_class() {
    let mut scene = Scene::in_use();
    scene.add_pair("new");
    scene.add_claim("west", Some("new"));
    scene.group["spec"]["sites"][1]["storageClassName"] = "right".into();
    let deletions: Vec<_> = steps(&scene.decide()).into_iter().filter(|step| step.starts_with("delete")).collect();
    assert_eq!(deletions, [format!("delete claim {}", claim("west", Some("new")))]);
}

#[test]
fn new_claims_restart_the_standby_and_once_it_is_back_the_active_site() {
    let mut scene = Scene::in_use();
    scene.add_pair("new");
    SITES.into_iter().for_each(|site| _ = scene.bind(site, Some("new")));
    let work = scene.decide();
    assert_eq!(steps(&work), restart_of("west"));
    assert!(work.surroundings.restarting.contains("west"));

    scene.group["metadata"]["annotations"] = body(&work, "bank")["metadata"]["annotations"].clone();
    scene.restart("west");
    scene.reports[0].in_step = false;
    assert_eq!(steps(&scene.decide_after(30)), NOTHING);
    scene.reports[0].in_step = true;
    assert_eq!(steps(&scene.decide()), ["update group bank"]);
    scene.group["metadata"]["annotations"] = json!({});
    assert_eq!(steps(&scene.decide()), restart_of("east"));
}

#[test]
fn a_restart_waits_a_while_for_other_claims() {
    let mut scene = Scene::in_use();
    let now = scene.now.to_string();
    for (pair, site) in ["one", "two"].into_iter().flat_map(|pair| SITES.map(|site| (pair, site))) {
        scene.add_pair(pair);
        scene.add_claim(site, Some(pair))["metadata"]["creationTimestamp"] = now.clone().into();
        scene.bind(site, Some("one"));
    }
    assert!(!steps(&scene.decide_after(10)).contains(&restart_of("west")[1]));
    assert!(steps(&scene.decide_after(10)).contains(&restart_of("west")[1]));
}

#[test]
fn an_image_that_fails_on_the_standby_never_reaches_the_active_site() {
    let mut scene = Scene::in_use();
    scene.template.image = "broken".into();
    assert_eq!(steps(&scene.decide()), restart_of("west"));
    scene.restart("west");
    scene.reports.pop();
    assert_eq!(steps(&scene.decide_after(3600)), NOTHING);
}

#[test]
fn nothing_restarts_during_a_swap() {
    let mut scene = Scene::in_use();
    scene.template.image = "new".into();
    scene.group["status"]["record"]["swap"] =
        json!({ "plan": "bank", "planUid": "", "id": "1", "failover": false, "allowDataLoss": false });
    assert_eq!(steps(&scene.decide()), NOTHING);
}

#[test]
fn a_selector_that_matches_no_node_is_named_and_takes_no_replicator_down() {
    let mut scene = Scene::in_use();
    scene.group["spec"]["sites"][0]["nodeSelector"]["zone"] = "north".into();
    let work = scene.decide();
    assert_eq!(steps(&work), NOTHING);
    assert!(work.surroundings.sites["east"].message.ends_with("matches no node: zone=north"));
}

#[test]
fn a_claim_of_the_pairs_name_is_neither_used_nor_deleted() {
    let mut scene = Scene::in_use();
    entry(&mut scene.claims, "data")["spec"]["volumeName"] = "mine".into();
    assert_eq!(scene.decide().surroundings.pairs["data"].reason, "ClaimExists");
    terminate(entry(&mut scene.pairs, "data"));
    assert_eq!(steps(&scene.decide()), NOTHING);
}

#[test]
fn the_configuration_of_a_full_group_fits_into_one_argument() {
    let mut scene = Scene::in_use();
    for index in 1..gemel_crds::MAX_PAIRS {
        let pair = format!("{index:063}");
        scene.add_pair(&pair);
        scene.bind("east", Some(&pair))["spec"]["volumeMode"] = "Block".into();
    }
    scene.restart("east");
    let config = scene.pods[&replicator("east")]["spec"]["containers"][0]["args"][2].as_str().unwrap();
    assert!((100 << 10..127 << 10).contains(&config.len()), "{}", config.len());
}

#[test]
fn a_device_that_may_not_be_opened_is_an_obstacle_until_the_pod_is_replaced() {
    let mut scene = Scene::in_use();
    entry(&mut scene.volumes, &volume("west", Some("data")))["spec"]["volumeMode"] = "Block".into();
    scene.reports[1].candidates.insert("data".into(), gemel_control::Image::Unusable("Permission denied".into()));
    scene.decide();
    scene.reports[1].candidates.clear();
    assert_eq!(scene.decide().surroundings.pairs["data"].reason, "DeviceNotPermitted");
    entry(&mut scene.pods, &replicator("west"))["metadata"]["uid"] = "another".into();
    assert!(scene.decide().surroundings.pairs.is_empty());
}

#[test]
fn a_claim_that_binds_without_a_pod_gets_no_placer() {
    let mut scene = Scene::in_use();
    scene.add_pair("new");
    scene.bind("east", Some("new"));
    scene.add_claim("west", Some("new"))["spec"]["storageClassName"] = "disks".into();
    for (mode, placers) in [("WaitForFirstConsumer", 1), ("Immediate", 0)] {
        scene.classes.insert("disks".into(), json!({ "metadata": {}, "volumeBindingMode": mode }));
        let work = scene.decide_after(600);
        assert_eq!(steps(&work).len(), placers, "{:?}", steps(&work));
        assert_eq!(work.surroundings.pairs["new"].reason, "ClaimPending");
    }
}
