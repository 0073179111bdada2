//! The proposal for each kind of workload, and what is refused.

use super::survey::{Kind, Survey, parse};
use super::{Proposal, propose};
use crate::args::{Arguments, Command};
use crate::samples::{group, node};
use clap::Parser;
use serde_json::{Value, json};

/// The StatefulSet `db` on node a in the east, with the claim `conf` and a template that has made `data-db-0`.
fn survey() -> Survey {
    let claim = |name: &str| {
        let spec = json!({ "volumeName": format!("pv-{name}"), "storageClassName": "fast" });
        json!({ "metadata": { "name": name }, "spec": spec, "status": { "phase": "Bound" } })
    };
    let volume = |name: &str| {
        let spec = json!({ "capacity": { "storage": "100Mi" }, "nodeAffinity": on("a") });
        json!({ "metadata": { "name": format!("pv-{name}") }, "spec": spec })
    };
    let volumes = json!([{ "name": "etc", "persistentVolumeClaim": { "claimName": "conf" } }, { "name": "tmp" }]);
    let set = json!({ "metadata": { "name": "db" }, "spec": {
        "replicas": 1,
        "template": { "spec": { "volumes": volumes } },
        "volumeClaimTemplates": [{ "metadata": { "name": "data" } }],
    } });
    Survey {
        namespace: "shop".into(),
        workloads: vec![(Kind::StatefulSet, set)],
        claims: ["conf", "data-db-0", "data-db-old-0"].map(claim).into(),
        volumes: ["conf", "data-db-0"].map(volume).into(),
        nodes: vec![node("a", "east"), node("b", "West_1")],
        ..Survey::default()
    }
}

fn on(node: &str) -> Value {
    let rule = json!({ "key": "kubernetes.io/hostname", "operator": "In", "values": [node] });
    json!({ "required": { "nodeSelectorTerms": [{ "matchExpressions": [rule] }] } })
}

fn proposal(flags: &str, change: impl FnOnce(&mut Survey)) -> anyhow::Result<Proposal> {
    let line = format!("gemel protect sts/db {flags}");
    let Command::Protect(protect) = Arguments::parse_from(line.split_whitespace()).command else { unreachable!() };
    let mut survey = survey();
    change(&mut survey);
    propose(&survey, &protect)
}

fn commands(proposal: &Proposal) -> String {
    proposal.steps.iter().flat_map(|(_, commands)| commands.clone()).collect::<Vec<_>>().join("\n")
}

#[test]
fn files_are_imported_beside_their_claim_unless_a_template_fixes_its_name() {
    let proposal = proposal("--mode async", |_| ()).unwrap();
    let [conf, data, group, plan] = &proposal.objects[..] else { panic!("{:#?}", proposal.objects) };
    let west =
        json!({ "name": "west-1", "nodeSelector": { crate::nodes::ZONE: "West_1" }, "storageClassName": "fast" });
    assert_eq!((&group["spec"]["mode"], &group["spec"]["sites"][1]), (&json!("Async"), &west));
    assert_eq!(plan["spec"]["groups"], json!(["db"]));
    assert_eq!(conf["metadata"], json!({ "name": "conf-gemel", "namespace": "shop" }));
    assert_eq!(conf["spec"]["source"], json!({ "site": "east", "claimName": "conf" }));
    assert_eq!((&data["metadata"]["name"], &data["spec"]["size"]), (&json!("data-db-0"), &json!("110Mi")));
    let commands = commands(&proposal);
    let order = [
        "--replicas 0",
        "apply -f",
        "Retain",
        "ClaimExists",
        "&& kubectl delete pvc data-db-0\n",
        "Protected",
        "\"etc\"",
    ];
    assert!(order.map(|words| commands.find(words).expect(words)).is_sorted(), "{commands}");
}

#[test]
fn a_device_is_adopted_under_its_name_and_size() {
    let proposal =
        proposal("", |it| it.volumes.iter_mut().for_each(|it| it["spec"]["volumeMode"] = json!("Block"))).unwrap();
    let (site, pair) = (&proposal.objects[2]["spec"]["sites"][0], &proposal.objects[0]);
    assert_eq!((&pair["metadata"]["name"], &pair["spec"]["size"]), (&json!("conf"), &json!("100Mi")));
    assert!(site["backingVolumeMode"] == "Block" && site["runAsRoot"] == true);
    assert!(!commands(&proposal).contains("delete") && proposal.steps[1].0.contains("deletes the claims"));
}

#[test]
fn a_group_that_exists_gets_only_pairs_and_gemels_own_claims_are_left_out() {
    let joined = proposal("--group bank", |it| {
        it.groups.push(group("Sync"));
        it.volumes[0]["metadata"]["labels"] = json!({ "gemel.dev/role": "application" });
    });
    let [pair] = &joined.unwrap().objects[..] else { panic!("not one object") };
    assert!(pair["spec"]["group"] == "bank" && pair["metadata"]["name"] == "data-db-0");
}

#[test]
fn volumes_that_can_be_used_anywhere_start_where_their_pod_is() {
    let placed = proposal("", |it| {
        it.volumes.iter_mut().for_each(|volume| volume["spec"]["nodeAffinity"] = Value::Null);
        let volume = json!({ "persistentVolumeClaim": { "claimName": "conf" } });
        it.pods.push(json!({ "spec": { "nodeName": "b", "volumes": [volume] } }));
    });
    assert_eq!(placed.unwrap().objects[0]["spec"]["source"]["site"], "west-1");
}

#[test]
fn what_could_not_work_or_would_lose_data_is_refused_with_its_cause() {
    type Case = (&'static str, &'static str, fn(&mut Survey));
    let cases: &[Case] = &[
        ("", "would delete its claims", |it| {
            it.workloads[0].1["spec"]["persistentVolumeClaimRetentionPolicy"] = json!({ "whenScaled": "Delete" });
        }),
        ("", "conf is not bound", |it| it.claims[0]["status"]["phase"] = json!("Pending")),
        ("", "several nodes", |it| it.claims[0]["spec"]["accessModes"] = json!(["ReadWriteMany"])),
        ("", "one node or zone at a time", |it| it.volumes[0]["spec"]["nodeAffinity"] = on("b")),
        ("", "with --standby", |it| it.nodes.push(node("c", "north"))),
        ("", "--zone-label", |it| it.nodes.truncate(1)),
        ("", "name is taken", |it| it.claims[2]["metadata"]["name"] = json!("conf-gemel")),
        ("", "no claims", |it| it.workloads[0].1["spec"] = json!({})),
        ("--active West_1", "only east", |_| ()),
        ("--standby east", "only West_1", |_| ()),
        ("--group Bad", "--group must be", |_| ()),
        ("--group bank --mode Async", "keeps its mode", |it| it.groups.push(group("Sync"))),
        ("--group bank", "swap it", |it| {
            it.groups.push(group("Sync"));
            it.groups[0]["status"]["activeSite"] = json!("west");
        }),
    ];
    for (flags, words, change) in cases {
        let refusal = proposal(flags, change).err().expect(words).to_string();
        assert!(refusal.contains(words), "{words}: {refusal}");
    }
    assert_eq!(parse("StatefulSet.apps/a.b").unwrap(), (Kind::StatefulSet, "a.b"));
    assert!(["db", "job/db", "pod/../x", "pod/a?b", "pod/"].iter().all(|target| parse(target).is_err()));
}
