//! Whether each part of the chart is there and at work.

use super::Findings;
use super::facts::{DRIVER, Facts};
use crate::cluster::is_renewed;
use crate::nodes::{self, is_ready, label};
use crate::object::{condition, items, name, text};
use crate::table::{counted, some_of};
use gemel_crds::KindName;
use serde_json::Value;
use std::collections::BTreeSet;

const INSTALL: &str = "run `helm upgrade --install` with Gemel's chart";

pub fn check(facts: &Facts, findings: &mut Findings) {
    if !facts.is_installed() {
        return findings.check("installation", |findings| {
            if facts.snapshot.as_ref().is_some_and(|it| it.lists.values().any(|objects| !objects.is_empty())) {
                findings.fail("this namespace has Gemel's objects, but Gemel is not installed", INSTALL);
            }
            facts.kinds.as_ref()?;
            Ok("Gemel is not installed yet; once it is, doctor checks that too".into())
        });
    }
    findings.check("crds", |findings| definitions(facts, findings));
    findings.check("operator", |findings| operator(facts, findings));
    findings.check("node-plugins", |findings| plugins(facts, findings));
    findings.check("csi-driver", |findings| driver(facts, findings));
}

fn definitions(facts: &Facts, findings: &mut Findings) -> Result<String, String> {
    let served = facts.kinds.as_ref()?;
    let missing: Vec<_> = KindName::ALL.map(KindName::plural).into_iter().filter(|it| !served.contains(it)).collect();
    if !missing.is_empty() {
        let apply = facts.invocation.kubectl("apply --server-side -f crds/yaml");
        findings.fail(format!("the API server lacks {}", missing.join(", ")), format!("run `{apply}`"));
    }
    Ok("all four kinds are served".into())
}

fn pods_of<'a>(facts: &'a Facts, component: &'a str) -> impl Iterator<Item = &'a Value> {
    let pods = facts.pods.iter().flatten().filter(|pod| pod["metadata"]["deletionTimestamp"].is_null());
    pods.filter(move |pod| label(pod, "app.kubernetes.io/component") == Some(component))
}

/// Why not all of a component's pods are Ready, and what to do.
fn explain(facts: &Facts, component: &str) -> (String, String) {
    let run = |words: String| format!("`{}`", facts.invocation.kubectl(&format!("{words} -n {}", facts.system)));
    let Some(pod) = pods_of(facts, component).find(|pod| !is_ready(pod)) else {
        let events = run("events --types Warning".into());
        return ("it lacks pods".into(), format!("{events} says why, such as Pod Security or a quota"));
    };
    let (named, host) = (name(pod), text(&pod["spec"]["nodeName"]));
    let container = &pod["status"]["containerStatuses"][0];
    let is_lost = facts.nodes.iter().flatten().any(|node| name(node) == host && !is_ready(node));
    match text(&container["state"]["waiting"]["reason"]) {
        _ if is_lost => (format!("pod {named} is on node {host}, which is not Ready"), "bring the node back".into()),
        _ if condition(pod, "PodScheduled")["status"] == "False" => (
            format!("pod {named} has no node: {}", text(&condition(pod, "PodScheduled")["message"])),
            "make room, or change the chart's nodeSelector, tolerations or resources".into(),
        ),
        reason if reason.contains("Image") => (
            format!("pod {named} cannot get the image {}: {reason}", text(&container["image"])),
            "push the image, and set the chart's image.repository, image.tag and imagePullSecrets".into(),
        ),
        _ if let Some(said) = container["lastState"]["terminated"]["message"].as_str() => (
            format!("pod {named} ended with: {}", said.trim_end().lines().last().unwrap_or_default()),
            format!("read {}", run(format!("logs --previous {named}"))),
        ),
        reason => (
            format!("pod {named} is not Ready{}{reason}", if reason.is_empty() { "" } else { ": " }),
            format!("if it has not just been made, look at {}", run(format!("describe pod {named}"))),
        ),
    }
}

fn operator(facts: &Facts, findings: &mut Findings) -> Result<String, String> {
    let Some(operator) = facts.operator.as_ref()? else {
        findings.fail("there is no Deployment gemel-operator", INSTALL);
        return Ok(String::new());
    };
    let [wanted, ready] =
        [&operator["spec"]["replicas"], &operator["status"]["readyReplicas"]].map(|it| it.as_u64().unwrap_or(0));
    let kubectl =
        |words: &str| facts.invocation.kubectl(&format!("{words} deployment/gemel-operator -n {}", facts.system));
    let (cause, remedy) = explain(facts, "operator");
    let hosts: Vec<_> = pods_of(facts, "operator").map(|pod| text(&pod["spec"]["nodeName"])).collect();
    let hosts = facts.nodes.iter().flatten().filter(|node| hosts.contains(&name(node)));
    let zones: BTreeSet<_> = hosts.map(|node| label(node, &facts.zone_label)).collect();
    let sites = nodes::zones(facts.nodes.iter().flatten(), &facts.zone_label);
    if wanted == 0 {
        findings.fail("it is scaled to 0, so nothing fails over", format!("run `{}`", kubectl("scale --replicas 2")));
    } else if ready == 0 {
        findings.fail(format!("no replica is ready: {cause}"), remedy);
    } else if facts.lease.as_ref().is_ok_and(|it| !it.as_ref().is_some_and(|it| is_renewed(it, facts.now))) {
        let remedy = format!("read `{}`, and check this machine's clock", kubectl("logs"));
        findings.fail("no replica has renewed the Lease gemel-operator in the last minute", remedy);
    } else if ready < wanted {
        findings.warn(format!("{ready} of {wanted} replicas are ready: {cause}"), remedy);
    } else if let [Some(zone)] = Vec::from_iter(zones)[..]
        && sites.contains(zone)
    {
        findings.warn(
            format!("every replica is in zone {zone}; if that is lost, a failover waits until one starts elsewhere"),
            format!("with operator.replicas at 2 or more, run `{}`", kubectl("rollout restart")),
        );
    }
    // Only an administrator may ask about another's rights.
    if let Some(denied) = facts.denied_to_operator.iter().find(|denied| !denied.is_empty()) {
        findings.fail(format!("its ServiceAccount may not {}", denied.join(", ")), INSTALL);
    }
    Ok(format!("{ready} of {wanted} replicas are ready in namespace {}", facts.system))
}

fn plugins(facts: &Facts, findings: &mut Findings) -> Result<String, String> {
    let mut nodes = 0;
    for component in ["keeper", "node"] {
        let named = format!("gemel-{component}");
        let Some(set) = facts.daemon_sets.as_ref()?.iter().find(|set| name(set) == named) else {
            findings.fail(format!("there is no DaemonSet {named}"), INSTALL);
            continue;
        };
        let [wanted, ready] =
            ["desiredNumberScheduled", "numberReady"].map(|it| set["status"][it].as_u64().unwrap_or(0));
        if wanted == 0 {
            findings.fail(format!("no node suits {named}"), "change the chart's node.nodeSelector or node.tolerations");
        } else if ready < wanted {
            let (cause, remedy) = explain(facts, component);
            findings.fail(format!("{named} is ready on {ready} of {wanted} nodes: {cause}"), remedy);
        }
        nodes = ready;
    }
    Ok(format!("the plugin and its keeper are ready on {}", counted(nodes, "node")))
}

fn driver(facts: &Facts, findings: &mut Findings) -> Result<String, String> {
    if facts.driver.as_ref()?.is_none() {
        findings.fail(format!("there is no CSIDriver {DRIVER}"), INSTALL);
    }
    let lists_ours = |node: &&Value| items(&node["spec"]["drivers"]).iter().any(|driver| driver["name"] == DRIVER);
    let registered: Vec<_> = facts.csi_nodes.as_ref()?.iter().filter(lists_ours).map(name).collect();
    let running = pods_of(facts, "node").filter(|pod| is_ready(pod)).map(|pod| text(&pod["spec"]["nodeName"]));
    let unheard: Vec<_> = running.filter(|node| !registered.contains(node)).collect();
    if !unheard.is_empty() {
        findings.fail(
            format!("the plugin runs on {}, but the kubelet has not registered it", some_of(&unheard)),
            "unless it has just started, set the chart's kubeletDir to the kubelet's --root-dir",
        );
    } else if registered.is_empty() {
        findings.fail("no kubelet has registered the plugin", "get the node plugins ready first");
    }
    Ok(format!("{DRIVER} is registered on {}", counted(registered.len() as u64, "node")))
}
