//! Pairs that start from an existing claim.

use super::scene::{NOTHING, SITES, Scene, body, claim, entry, object, steps, terminate, volume};
use crate::kube::names::{self, role};
use crate::kube::step::{Kind, Verb, Work};
use serde_json::{Value, json};

fn bind(scene: &mut Scene, claim: &str, volume: &str, mode: &str) {
    let object_ = entry(&mut scene.claims, claim);
    (object_["spec"]["volumeName"], object_["status"]["phase"]) = (volume.into(), "Bound".into());
    let reference = json!({ "namespace": "shop", "name": claim, "uid": object_["metadata"]["uid"] });
    let spec = json!({ "claimRef": reference, "volumeMode": mode, "persistentVolumeReclaimPolicy": "Delete" });
    let bound = json!({ "spec": spec, "status": { "phase": "Bound" } });
    scene.volumes.insert(volume.into(), object(volume, json!({}), bound));
}

fn add_source(scene: &mut Scene, mode: &str) {
    scene.claims.insert("old".into(), object("old", json!({}), json!({})));
    bind(scene, "old", "pv-old", mode);
    scene.add_pair("new")["spec"]["source"] = json!({ "site": "east", "claimName": "old" });
}

/// The pair "new" is to start from the claim "old", in a group that is in use.
fn with_source(mode: &str) -> Scene {
    let mut scene = Scene::in_use();
    add_source(&mut scene, mode);
    scene
}

/// Carries out the one step that is called for, which must make an object of this kind. Returns its name.
#[track_caller]
fn make(scene: &mut Scene, kind: Kind) -> String {
    let work = scene.decide();
    assert_eq!(steps(&work).len(), 1, "{:?}", steps(&work));
    let step = work.tasks.iter().flat_map(|task| &task.steps).find(|step| step.kind == kind).unwrap();
    let Verb::Create(mut made) = step.verb.clone() else { panic!("{step}") };
    made["metadata"]["uid"] = format!("uid-{}", step.name).into();
    if kind == Kind::Claim {
        // As the API server stores it.
        made["spec"].as_object_mut().unwrap().retain(|_, value| !value.is_null());
    }
    (if kind == Kind::Pod { &mut scene.pods } else { &mut scene.claims }).insert(step.name.clone(), made);
    step.name.clone()
}

/// Returns the names of the claim that is being filled, and of the pod.
fn importing() -> (Scene, String, String) {
    let mut scene = with_source("Filesystem");
    let target = make(&mut scene, Kind::Claim);
    let pod = make(&mut scene, Kind::Pod);
    bind(&mut scene, &target, "pv-target", "Filesystem");
    entry(&mut scene.pods, &pod)["spec"]["nodeName"] = "east".into();
    (scene, target, pod)
}

fn use_source(scene: &mut Scene) {
    scene.add_user("legacy", "east");
    entry(&mut scene.pods, "legacy")["spec"]["volumes"][0]["persistentVolumeClaim"]["claimName"] = "old".into();
}

fn mark(scene: &mut Scene, work: &Work, volume: &str) {
    let (patch, volume) = (body(work, volume), entry(&mut scene.volumes, volume));
    for part in ["labels", "annotations"] {
        volume["metadata"][part] = patch["metadata"][part].clone();
    }
    volume["spec"]["persistentVolumeReclaimPolicy"] = patch["spec"]["persistentVolumeReclaimPolicy"].clone();
}

fn reason(work: &Work) -> &str {
    &work.surroundings.pairs["new"].reason
}

#[test]
fn a_source_that_cannot_be_taken_is_named_and_nothing_is_made_or_touched() {
    fn spec(scene: &mut Scene) -> &mut Value {
        &mut entry(&mut scene.pairs, "new")["spec"]
    }
    type Spoil = fn(&mut Scene);
    let cases: [(Spoil, &str); 10] = [
        (|scene| drop(scene.claims.remove("old")), "SourceMissing"),
        (|scene| terminate(entry(&mut scene.claims, "old")), "SourceMissing"),
        // A claim can name any volume.
        (|scene| entry(&mut scene.volumes, "pv-old")["spec"]["claimRef"]["uid"] = "other".into(), "SourceMissing"),
        (use_source, "SourceInUse"),
        (|scene| spec(scene)["source"]["site"] = "west".into(), "WrongSite"),
        (|scene| spec(scene)["source"]["site"] = "north".into(), "WrongSite"),
        (|scene| spec(scene)["source"]["claimName"] = claim("west", Some("data")).into(), "SourceUnsuitable"),
        (|scene| scene.group["status"]["removing"] = json!(["new"]), "NameInUse"),
        (|scene| drop(scene.reports[1].volumes.insert("new".into(), Default::default())), "NameInUse"),
        (|scene| scene.reports.clear(), "GroupNotReady"),
    ];
    for (mode, (spoil, expected)) in ["Block", "Filesystem"].into_iter().flat_map(|mode| cases.map(|it| (mode, it))) {
        let mut scene = with_source(mode);
        spoil(&mut scene);
        let work = scene.decide();
        assert_eq!((reason(&work), steps(&work)), (expected, vec![]), "{mode}");
    }
    for (field, value) in [("fsType", "xfs"), ("volumeMode", "Block")] {
        let mut scene = with_source("Filesystem");
        spec(&mut scene)[field] = value.into();
        assert_eq!(reason(&scene.decide()), "SourceUnsuitable");
    }
}

#[test]
fn a_device_is_retained_before_its_claim_goes_and_becomes_a_backing_volume_only_once_it_is_released() {
    let mut scene = with_source("Block");
    let pod = make(&mut scene, Kind::Pod);
    assert_eq!(scene.pods[&pod]["spec"]["securityContext"]["runAsNonRoot"], true);
    assert_eq!(steps(&scene.decide()), NOTHING);

    entry(&mut scene.pods, &pod)["status"]["phase"] = "Succeeded".into();
    let work = scene.decide();
    assert_eq!(steps(&work), ["update volume pv-old", "delete claim old"]);
    // Not even reclaimPolicy: Delete destroys a disk that Gemel did not make.
    assert_eq!(body(&work, "pv-old")["metadata"]["annotations"][names::FORMER_POLICY], "Retain");
    mark(&mut scene, &work, "pv-old");
    assert_eq!(scene.volumes["pv-old"]["spec"]["persistentVolumeReclaimPolicy"], "Retain");

    // The operator has stopped between the two steps, and the old application has started again.
    use_source(&mut scene);
    let work = scene.decide();
    assert_eq!(reason(&work), "SourceInUse");
    assert_eq!(steps(&work), ["delete claim old".into(), format!("delete pod {pod}")]);
    scene.pods.retain(|name, _| *name != pod && name != "legacy");
    scene.claims.remove("old");
    assert_eq!(steps(&scene.decide()), NOTHING);

    entry(&mut scene.volumes, "pv-old")["status"]["phase"] = "Released".into();
    let reference = body(&scene.decide(), "pv-old")["spec"]["claimRef"].clone();
    let adopted = entry(&mut scene.volumes, "pv-old");
    (adopted["spec"]["claimRef"], adopted["status"]["phase"]) = (reference, "Available".into());
    let work = scene.decide();
    assert_eq!(body(&work, &claim("east", Some("new")))["spec"]["volumeName"], "pv-old");
    assert_eq!(steps(&work), SITES.map(|site| format!("create claim {}", claim(site, Some("new")))));
}

#[test]
fn an_import_reads_its_source_only_and_its_volume_is_taken_only_after_success() {
    let (mut scene, target, pod) = importing();
    let spec = &scene.pods[&pod]["spec"];
    assert_eq!(spec["volumes"][1]["persistentVolumeClaim"], json!({ "claimName": "old", "readOnly": true }));
    assert_eq!(spec["securityContext"]["fsGroup"], Value::Null);

    let failed = json!({ "terminated": { "exitCode": 1, "message": "error: the files do not fit\n" } });
    entry(&mut scene.pods, &pod)["status"] = json!({ "containerStatuses": [{ "lastState": failed }] });
    let work = scene.decide();
    assert_eq!(work.surroundings.pairs["new"].message, "cannot take the source claim old: the files do not fit");
    assert_eq!(steps(&work), NOTHING);

    // It was evicted.
    entry(&mut scene.pods, &pod)["status"] = json!({ "phase": "Failed" });
    assert_eq!(steps(&scene.decide()), [format!("delete pod {pod}")]);
    scene.pods.remove(&pod);
    assert_eq!(make(&mut scene, Kind::Pod), pod);

    // Neither a restart of the replicators nor a swap throws the work away.
    entry(&mut scene.pods, &pod)["status"]["phase"] = "Succeeded".into();
    let reports = std::mem::take(&mut scene.reports);
    assert_eq!(steps(&scene.decide()), NOTHING);
    scene.reports = reports;
    let work = scene.decide();
    assert_eq!(steps(&work), ["update volume pv-target".into(), format!("delete claim {target}")]);
    assert_eq!(body(&work, "pv-target")["metadata"]["annotations"][names::FORMER_POLICY], "Delete");
}

#[test]
fn an_import_is_thrown_away_when_what_it_was_made_from_changes() {
    type Change = fn(&mut Scene);
    let changes: [Change; 5] = [
        use_source,
        |scene| entry(&mut scene.pairs, "new")["spec"]["size"] = "2Gi".into(),
        |scene| entry(&mut scene.pairs, "new")["spec"]["source"] = Value::Null,
        |scene| terminate(entry(&mut scene.pairs, "new")),
        |scene| scene.namespace_terminating = true,
    ];
    for change in changes {
        let (mut scene, target, pod) = importing();
        entry(&mut scene.pods, &pod)["status"]["phase"] = "Succeeded".into();
        change(&mut scene);
        let steps = steps(&scene.decide());
        assert!(steps.contains(&format!("delete pod {pod}")) && steps.contains(&format!("delete claim {target}")));
        assert!(steps.iter().all(|step| !step.contains("pv-") && !step.ends_with(" old")), "{steps:?}");
    }

    // A success says nothing of a claim that was made again since.
    let (mut scene, target, pod) = importing();
    entry(&mut scene.pods, &pod)["status"]["phase"] = "Succeeded".into();
    entry(&mut scene.claims, &target)["metadata"]["uid"] = "second".into();
    bind(&mut scene, &target, "pv-blank", "Filesystem");
    assert_eq!(steps(&scene.decide()), [format!("delete pod {pod}")]);
}

#[test]
fn retained_data_is_neither_imported_over_nor_taken_for_the_sources() {
    let mut scene = with_source("Filesystem");
    for site in SITES {
        scene.bind(site, Some("new"))["metadata"]["annotations"][names::LEFT] = "true".into();
    }
    let work = scene.decide();
    assert_eq!((reason(&work), steps(&work)), ("DataRetained", vec![]));

    // The same manifest is applied again, and the application has written since its import.
    entry(&mut scene.volumes, &volume("east", Some("new")))["metadata"]["annotations"]["gemel.dev/source"] =
        "old".into();
    let taken_up = SITES.map(|site| format!("update volume {}", volume(site, Some("new"))));
    assert_eq!(steps(&scene.decide()), taken_up);
}

#[test]
fn a_new_site_is_placed_where_it_can_reach_its_source() {
    let mut scene = Scene::new();
    add_source(&mut scene, "Block");
    for site in SITES {
        let now = scene.now.to_string();
        scene.add_claim(site, None)["metadata"]["creationTimestamp"] = now.into();
    }
    let work = scene.decide();
    let placers = work.tasks.iter().flat_map(|task| &task.steps).map(|step| body(&work, &step.name));
    let placers = placers.filter(|pod| pod["metadata"]["labels"][names::ROLE] == role::PLACER);
    let reaches: Vec<_> = placers.map(|pod| pod["spec"]["volumes"].to_string().contains("\"old\"")).collect();
    assert_eq!(reaches, [true, false]);
}
