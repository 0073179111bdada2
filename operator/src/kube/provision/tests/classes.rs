//! Claims of Gemel's StorageClass.

use super::super::class::Request;
use super::scene::{NOTHING, Scene, body, entry, object, parse, steps, terminate};
use crate::kube::names;
use crate::kube::step::{Step, Verb};
use serde_json::{Value, json};

const VOLUME: &str = "gemel-uid-data";

/// The group is in use, and has a class that deletes.
fn with_class() -> Scene {
    let mut scene = Scene::in_use();
    let class = json!({ "provisioner": names::DRIVER, "reclaimPolicy": "Delete", "mountOptions": ["noatime"] });
    scene.classes.insert("mine".into(), object("mine", json!({}), class));
    scene
}

fn request<'a>(scene: &'a mut Scene, name: &str) -> &'a mut Value {
    let spec = json!({
        "storageClassName": "mine", "volumeMode": "Filesystem", "accessModes": ["ReadWriteOncePod"],
        "resources": { "requests": { "storage": "1Gi" } },
    });
    let mut claim = object(name, json!({}), json!({ "spec": spec, "status": { "phase": "Pending" } }));
    claim["metadata"]["annotations"] =
        json!({ names::GROUP: "bank", "volume.kubernetes.io/storage-provisioner": names::DRIVER });
    scene.claims.insert(name.into(), claim);
    entry(&mut scene.claims, name)
}

/// None if the claim is not Gemel's business.
fn answer(scene: &Scene, name: &str) -> Option<Result<Option<Step>, String>> {
    let (classes, groups) = (parse(&scene.classes), parse(&[("bank".into(), scene.group.clone())].into()));
    scene.in_scope(names::GROUP, |scope| {
        Some(Request::of(&scope.claims[name], &classes)?.answer(&scope, &groups, &parse(&scene.pairs)))
    })
}

fn new_pair(scene: &Scene, name: &str) -> Value {
    match answer(scene, name) {
        Some(Ok(Some(Step { verb: Verb::Create(pair), .. }))) => pair,
        other => panic!("no pair is made: {other:?}"),
    }
}

/// The pair "data" was made for a claim, and that is bound.
fn bound() -> Scene {
    let mut scene = with_class();
    scene.volumes.remove(VOLUME);
    request(&mut scene, "data");
    let pair = entry(&mut scene.pairs, "data");
    pair["metadata"]["annotations"] = json!({ "gemel.dev/storage-class": "mine" });
    pair["spec"]["reclaimPolicy"] = "Delete".into();
    let mut volume = body(&scene.decide(), VOLUME).clone();
    volume["status"]["phase"] = "Bound".into();
    scene.volumes.insert(VOLUME.into(), volume);
    let claim = entry(&mut scene.claims, "data");
    (claim["spec"]["volumeName"], claim["status"]["phase"]) = (VOLUME.into(), "Bound".into());
    scene
}

/// Carries out the patches that the pair and its volume get, until there are none.
fn agree(scene: &mut Scene) -> [Value; 2] {
    for _ in 0..3 {
        for step in scene.decide().tasks.into_iter().flat_map(|task| task.steps) {
            match (&*step.name, step.verb) {
                ("data", Verb::Patch(patch)) => {
                    entry(&mut scene.pairs, "data")["spec"]["reclaimPolicy"] = patch["spec"]["reclaimPolicy"].clone();
                }
                (VOLUME, Verb::Patch(patch)) => {
                    for path in
                        ["/spec/persistentVolumeReclaimPolicy", "/metadata/annotations/gemel.dev~1reclaim-policy"]
                    {
                        let value = patch.pointer(path).unwrap().clone();
                        *entry(&mut scene.volumes, VOLUME).pointer_mut(path).unwrap() = value;
                    }
                }
                (_, Verb::Delete { .. }) => panic!("{} is deleted", step.name),
                _ => {}
            }
        }
    }
    let volume = &scene.volumes[VOLUME]["spec"]["persistentVolumeReclaimPolicy"];
    [scene.pairs["data"]["spec"]["reclaimPolicy"].clone(), volume.clone()]
}

fn delete_claim(scene: &mut Scene) {
    scene.claims.remove("data");
    scene.pods.remove("app");
    entry(&mut scene.volumes, VOLUME)["status"]["phase"] = "Released".into();
}

#[test]
fn a_claim_gets_a_pair_from_its_own_spec_and_its_classes() {
    let mut scene = with_class();
    entry(&mut scene.classes, "mine")["parameters"] =
        json!({ "group": "other", "csi.storage.k8s.io/fstype": "xfs", "errorLevel": "Volume" });
    request(&mut scene, "new");
    let spec = json!({
        "group": "bank", "size": "1Gi", "volumeMode": "Filesystem", "fsType": "xfs", "errorLevel": "Volume",
        "reclaimPolicy": "Delete",
    });
    assert_eq!(new_pair(&scene, "new")["spec"], spec);

    entry(&mut scene.classes, "mine")["parameters"] = json!({ "group": "bank" });
    entry(&mut scene.claims, "new")["metadata"]["annotations"].as_object_mut().unwrap().remove(names::GROUP);
    assert_eq!(new_pair(&scene, "new")["spec"]["group"], "bank");

    entry(&mut scene.classes, "mine")["provisioner"] = "example.com/other".into();
    assert_eq!(answer(&scene, "new"), None);
}

#[test]
fn a_claim_that_cannot_have_a_pair_is_told_why() {
    for (name, path, value, words) in [
        ("new", "/spec/accessModes/0", json!("ReadWriteMany"), "only one node"),
        ("new", "/spec/resources/requests/storage", json!("1Ki"), "spec.size"),
        ("new", "/metadata/annotations/gemel.dev~1group", json!("bnak"), "no ConsistencyGroup \"bnak\""),
        (
            "new",
            "/metadata/annotations",
            json!({ "volume.kubernetes.io/storage-provisioner": names::DRIVER }),
            "annotation",
        ),
        ("new.claim", "/spec/volumeMode", json!("Block"), "metadata.name"),
        ("data", "/spec/volumeMode", json!("Block"), "has volumeMode Filesystem"),
        ("data", "/spec/resources/requests/storage", json!("2Gi"), "only 1Gi"),
        ("data", "/metadata/annotations/gemel.dev~1group", json!("other"), "is in group bank"),
    ] {
        let mut scene = with_class();
        *request(&mut scene, name).pointer_mut(path).unwrap() = value;
        let refusal = answer(&scene, name).unwrap().unwrap_err();
        assert!(refusal.contains(words), "{refusal}");
        assert_eq!(steps(&scene.decide()), NOTHING);
    }
    let mut scene = with_class();
    request(&mut scene, "new")["spec"]["dataSource"] = json!({ "kind": "PersistentVolumeClaim", "name": "old" });
    assert!(answer(&scene, "new").unwrap().unwrap_err().contains("dataSource"));
    request(&mut scene, "new");
    entry(&mut scene.classes, "mine")["parameters"] = json!({ "fstype": "xfs" });
    assert!(answer(&scene, "new").unwrap().unwrap_err().contains("\"fstype\""));
}

#[test]
fn the_volume_is_made_for_that_very_claim_whose_pods_are_then_the_pairs() {
    let mut scene = bound();
    let spec = &scene.volumes[VOLUME]["spec"];
    assert_eq!((&spec["claimRef"]["uid"], &spec["storageClassName"]), (&json!("uid-data"), &json!("mine")));
    assert_eq!((&spec["accessModes"], &spec["mountOptions"]), (&json!(["ReadWriteOncePod"]), &json!(["noatime"])));
    assert_eq!(steps(&scene.decide()), NOTHING);

    terminate(entry(&mut scene.pairs, "data"));
    let work = scene.decide();
    assert_eq!(work.surroundings.pairs["data"].reason, "InUse");
    assert_eq!(steps(&work), ["delete claim data"]);
}

#[test]
fn delete_ends_the_pair_only_once_kubernetes_has_released_its_volume() {
    let mut scene = bound();
    scene.claims.remove("data");
    assert_eq!(steps(&scene.decide()), NOTHING);
    delete_claim(&mut scene);
    assert_eq!(steps(&scene.decide()), ["delete pair data"]);

    // A StatefulSet makes the claim again at once, and expects it to be empty.
    request(&mut scene, "data")["metadata"]["uid"] = "second".into();
    assert_eq!(steps(&scene.decide()), ["delete pair data"]);
    terminate(entry(&mut scene.pairs, "data"));
    assert_eq!(steps(&scene.decide()), NOTHING);
}

#[test]
fn retain_on_either_the_volume_or_the_pair_saves_the_data_for_the_next_claim() {
    for on_volume in [true, false] {
        let mut scene = bound();
        match on_volume {
            true => entry(&mut scene.volumes, VOLUME)["spec"]["persistentVolumeReclaimPolicy"] = "Retain".into(),
            false => entry(&mut scene.pairs, "data")["spec"]["reclaimPolicy"] = "Retain".into(),
        }
        // Before the operator has seen the change.
        delete_claim(&mut scene);
        assert_eq!(agree(&mut scene), ["Retain", "Retain"]);
        assert_eq!(steps(&scene.decide()), NOTHING);

        request(&mut scene, "data")["metadata"]["uid"] = "second".into();
        assert_eq!(answer(&scene, "data"), Some(Ok(None)));
        assert_eq!(body(&scene.decide(), VOLUME)["spec"]["claimRef"]["uid"], "second");
    }
}

#[test]
fn a_policy_goes_back_to_delete_from_either_side() {
    let mut scene = bound();
    for (field, on_volume) in [("persistentVolumeReclaimPolicy", true), ("reclaimPolicy", false)] {
        for policy in ["Retain", "Delete"] {
            let object = if on_volume { entry(&mut scene.volumes, VOLUME) } else { entry(&mut scene.pairs, "data") };
            object["spec"][field] = policy.into();
            assert_eq!(agree(&mut scene), [policy, policy]);
        }
    }
}

#[test]
fn a_deleted_namespace_destroys_nothing_whose_volume_was_just_set_to_retain() {
    let mut scene = bound();
    entry(&mut scene.volumes, VOLUME)["spec"]["persistentVolumeReclaimPolicy"] = "Retain".into();
    delete_claim(&mut scene);
    scene.namespace_terminating = true;
    terminate(entry(&mut scene.pairs, "data"));
    let steps = steps(&scene.decide());
    assert!(steps.contains(&"update pair data".into()), "{steps:?}");
    assert!(steps.iter().all(|step| !step.contains("volume") && !step.contains("claim")), "{steps:?}");
}

#[test]
fn a_class_that_deletes_does_not_get_to_delete_data_that_was_retained() {
    let mut scene = with_class();
    scene.pairs.clear();
    request(&mut scene, "data");
    assert_eq!(new_pair(&scene, "data")["spec"]["reclaimPolicy"], "Retain");
}

#[test]
fn the_claim_of_a_pair_that_a_person_wrote_has_the_standard_class_and_is_not_reclaimed() {
    let mut scene = Scene::in_use();
    scene.classes.insert("gemel".into(), object("gemel", json!({}), json!({ "provisioner": names::DRIVER })));
    entry(&mut scene.pairs, "data")["spec"]["reclaimPolicy"] = "Delete".into();
    delete_claim(&mut scene);
    assert_eq!(steps(&scene.decide()), [format!("update volume {VOLUME}")]);
    scene.volumes.remove(VOLUME);
    let work = scene.decide();
    let spec = &body(&work, VOLUME)["spec"];
    assert_eq!(
        (&spec["storageClassName"], &spec["persistentVolumeReclaimPolicy"]),
        (&json!("gemel"), &json!("Retain"))
    );
}
