//! What Gemel needs of a cluster, whether or not it is installed.

use super::Findings;
use super::facts::{DRIVER, Facts};
use crate::nodes::{self, CONTROL_PLANE, is_linux, is_ready, label};
use crate::object::{name, text};
use crate::table::{counted, some_of};
use serde_json::Value;

const OLDEST_KUBERNETES: (u32, u32) = (1, 33);
const OLDEST_LINUX: (u32, u32) = (5, 12);
/// From here on, FUSE can send a dead server's requests again.
const RESENDING_LINUX: (u32, u32) = (6, 9);

pub fn check(facts: &Facts, findings: &mut Findings) {
    findings.check("kubernetes", |findings| kubernetes(facts, findings));
    findings.check("zones", |findings| zones(facts, findings));
    findings.check("kernel", |findings| kernel(facts, findings));
    findings.check("storage", |findings| storage(facts, findings));
    findings.check("permissions", |findings| permissions(facts, findings));
    findings.check("pod-security", |findings| pod_security(facts, findings));
}

/// The first two numbers of such as `v1.33.2-eks-1` and `6.9-rc1`.
fn release(version: &str) -> Option<(u32, u32)> {
    let mut numbers = version.trim_start_matches('v').split(|c: char| !c.is_ascii_digit());
    Some((numbers.next()?.parse().ok()?, numbers.next()?.parse().ok()?))
}

fn kubernetes(facts: &Facts, findings: &mut Findings) -> Result<String, String> {
    let (version, (major, minor)) = (text(&facts.version["gitVersion"]), OLDEST_KUBERNETES);
    let remedy = format!("Gemel needs {major}.{minor} or later");
    match release(version) {
        None | Some((0, 0)) => findings.warn(format!("the API server gives its version as {version:?}"), remedy),
        Some(release) if release < OLDEST_KUBERNETES => findings.fail(format!("{version} is too old"), remedy),
        Some(_) => {}
    }
    Ok(version.into())
}

fn zones(facts: &Facts, findings: &mut Findings) -> Result<String, String> {
    let (all, key) = (facts.nodes.as_ref()?, &facts.zone_label);
    let zones = nodes::zones(all, key);
    if zones.len() < 2 {
        let label = facts.invocation.kubectl(&format!("label node NAME {key}=ZONE"));
        findings.fail(
            format!("two sites need two values of {key}, and the Linux workers have {}", zones.len()),
            format!("run `{label}`, or name another label with --zone-label"),
        );
    }
    let mut counts = Vec::new();
    for zone in &zones {
        let members: Vec<_> = all.iter().filter(|node| label(node, key) == Some(zone)).collect();
        let down: Vec<_> = members.iter().filter(|node| !is_ready(node)).map(|node| name(node)).collect();
        let remedy = format!("bring back {}", some_of(&down));
        if down.len() == members.len() {
            findings.fail(format!("no node of zone {zone} is Ready"), remedy);
        } else if !down.is_empty() {
            findings.warn(format!("zone {zone} has {} not Ready", counted(down.len() as u64, "node")), remedy);
        }
        counts.push(format!("{zone} ({})", counted(members.len() as u64, "node")));
    }
    let masters: Vec<_> = all.iter().filter(|node| label(node, CONTROL_PLANE).is_some()).collect();
    let holds_quorum = |zone: &&&str| {
        let here = masters.iter().filter(|node| label(node, key) == Some(zone)).count();
        here > 0 && here * 2 >= masters.len()
    };
    if let Some(zone) = zones.iter().find(holds_quorum) {
        findings.warn(
            format!("half or more of the control plane is in zone {zone}, and without it nothing can fail over"),
            "spread the control plane over three zones, or keep it outside both sites",
        );
    }
    Ok(counts.join(", "))
}

fn kernel(facts: &Facts, findings: &mut Findings) -> Result<String, String> {
    let linux: Vec<_> = facts.nodes.as_ref()?.iter().filter(|node| is_linux(node)).collect();
    let version = |node: &Value| text(&node["status"]["nodeInfo"]["kernelVersion"]).to_owned();
    let those = |holds: &dyn Fn(Option<(u32, u32)>) -> bool| {
        let nodes = linux.iter().filter(|node| holds(release(&version(node))));
        let nodes: Vec<_> = nodes.map(|node| format!("{} ({})", name(node), version(node))).collect();
        (!nodes.is_empty()).then(|| some_of(&nodes))
    };
    if let Some(nodes) = those(&|release| release.is_some_and(|it| it < OLDEST_LINUX)) {
        findings.fail(
            format!("Linux is too old on {nodes}"),
            "upgrade to 5.12 or later, or keep the plugin off them with the chart's node.nodeSelector",
        );
    }
    if let Some(nodes) = those(&|release| release.is_none_or(|it| (OLDEST_LINUX..RESENDING_LINUX).contains(&it))) {
        findings.warn(
            format!("on {nodes}, a node plugin that crashes restarts the pods that use its volumes"),
            "with Linux 6.9 or later they only pause",
        );
    }
    let oldest = linux.iter().map(|node| version(node)).min_by_key(|version| release(version));
    Ok(oldest.map_or("there is no Linux node".into(), |oldest| format!("the oldest is Linux {oldest}")))
}

pub fn is_default(class: &&Value) -> bool {
    class["metadata"]["annotations"]["storageclass.kubernetes.io/is-default-class"] == "true"
}

fn storage(facts: &Facts, findings: &mut Findings) -> Result<String, String> {
    let (ours, usable): (Vec<_>, Vec<_>) = facts.classes.as_ref()?.iter().partition(|it| it["provisioner"] == DRIVER);
    let names = some_of(&Vec::from_iter(usable.iter().map(|class| name(class))));
    let remedy = format!("give each site a storageClassName, of {names}");
    let default = usable.iter().copied().find(is_default);
    if usable.is_empty() {
        findings
            .fail("there is no StorageClass to keep the copies on", "install a provisioner at each site; any will do");
    } else if let Some(class) = ours.into_iter().find(is_default) {
        findings.warn(format!("the default class {} is Gemel's, and cannot hold Gemel's copies", name(class)), remedy);
    } else if default.is_none() {
        findings.warn("no StorageClass is the default", remedy);
    }
    Ok(format!("the default StorageClass is {}", default.map_or("", name)))
}

fn permissions(facts: &Facts, findings: &mut Findings) -> Result<String, String> {
    let denied = facts.denied.as_ref()?;
    let (purpose, remedy) = match facts.is_installed() {
        true => ("use Gemel in this namespace", "ask for Kubernetes' role `edit` here, which includes Gemel's kinds"),
        false => ("install Gemel", "install it as a cluster administrator"),
    };
    if !denied.is_empty() {
        findings.fail(format!("to {purpose}, you must be allowed to {}", denied.join(", ")), remedy);
    }
    Ok(format!("you may {purpose}"))
}

fn pod_security(facts: &Facts, findings: &mut Findings) -> Result<String, String> {
    const ENFORCE: &str = "pod-security.kubernetes.io/enforce";
    let system = &facts.system;
    let relabel = facts.invocation.kubectl(&format!("label --overwrite namespace {system} {ENFORCE}=privileged"));
    match facts.system_object.as_ref()?.as_ref().and_then(|namespace| label(namespace, ENFORCE)) {
        None => return Ok(format!("no label restricts namespace {system}, so the cluster's default applies")),
        Some("privileged") => {}
        Some(level) => findings.fail(
            format!("namespace {system} enforces {level}, which refuses the node plugin"),
            format!("run `{relabel}`"),
        ),
    }
    Ok(format!("namespace {system} allows privileged pods"))
}
