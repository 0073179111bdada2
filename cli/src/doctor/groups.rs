//! Whether the groups and structures of one namespace would survive the loss of a site.

use super::facts::{DRIVER, Facts};
use super::{Findings, requirements::is_default};
use crate::nodes::is_selected;
use crate::object::{items, name, text};
use crate::status::{Snapshot, noun, problems};
use crate::table::{counted, some_of};
use gemel_crds::KindName;
use serde_json::Value;

/// What `status` finds, and groups that nothing could move.
pub fn health(snapshot: &Snapshot, findings: &mut Findings) -> Result<String, String> {
    for problem in problems::find(snapshot) {
        match problem.names.is_empty() {
            true => findings.add(super::Level::Unknown, "no operator keeps their statuses up to date".into(), None),
            false => findings.fail(problem.headline(), problem.remedy),
        }
    }
    if !snapshot.failures.is_empty() {
        return Err(snapshot.failure_lines().join("; "));
    }
    let (groups, place) = (snapshot.of(KindName::ConsistencyGroup), &snapshot.place);
    for group in groups.iter().filter(|group| problems::plan_of(snapshot, group).is_none()) {
        findings.warn(format!("group {} is in no plan, so it cannot fail over", name(group)), "name it in a SwapPlan");
    }
    let structures = counted(snapshot.of(KindName::DuplexedStructure).len() as u64, "structure");
    Ok(match snapshot.members().next() {
        None => format!("there is no group or structure in {place}"),
        Some(_) => format!("{} and {structures} in {place}, all Protected", counted(groups.len() as u64, "group")),
    })
}

/// What no status shows: sites that are not apart. And what it shows only late: nodes and classes that are not there.
pub fn placement(facts: &Facts, snapshot: &Snapshot, findings: &mut Findings) {
    for (kind, member) in snapshot.members() {
        let (title, sites) = (format!("{} {}", noun(kind), name(member)), items(&member["spec"]["sites"]));
        if let Ok(nodes) = &facts.nodes {
            let suits = |node: &Value, site: &Value| is_selected(node, &site["nodeSelector"]);
            for site in sites.iter().filter(|site| !nodes.iter().any(|node| suits(node, site))) {
                let cause = format!("{title}: no node has the labels of site {}", text(&site["name"]));
                findings.fail(cause, "correct the site's nodeSelector, or label a node");
            }
            let shared: Vec<_> =
                nodes.iter().filter(|node| sites.iter().all(|site| suits(node, site))).map(name).collect();
            if !shared.is_empty() {
                let cause =
                    format!("{title}: both copies may be on one node, as both sites select {}", some_of(&shared));
                findings.warn(cause, "give the sites nodeSelectors that no node meets both of");
            }
        }
        let stores = kind == KindName::ConsistencyGroup || !member["spec"]["storage"].is_null();
        let Some(classes) = facts.classes.as_ref().ok().filter(|_| stores) else { continue };
        for site in sites {
            let class = match site["storageClassName"].as_str() {
                // Static volumes need no class.
                Some("") => continue,
                Some(named) => classes.iter().find(|class| name(class) == named),
                None => classes.iter().find(is_default),
            };
            if class.is_none_or(|class| class["provisioner"] == DRIVER) {
                let cause =
                    format!("{title}: the StorageClass of site {} is missing or Gemel's own", text(&site["name"]));
                findings.warn(cause, "unless its volumes are static, set the site's storageClassName");
            }
        }
    }
}
