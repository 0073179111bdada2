//! Where the data is, and where its second copy can go.

use super::{design::Move, label, survey::Survey};
use crate::args::Protect;
use crate::nodes::{self, is_selected, reaches};
use crate::object::{items, name, text};
use crate::table::some_of;
use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};
use std::collections::BTreeSet;

/// The nodes on which all of the volumes can be used.
fn hosts<'a>(survey: &'a Survey, moves: &'a [Move]) -> impl Iterator<Item = &'a Value> {
    survey.nodes.iter().filter(|node| moves.iter().all(|it| reaches(node, it.volume)))
}

/// The name of the site that takes the data in, which must be the active one.
pub fn of_existing(survey: &Survey, group: &Value, moves: &[Move]) -> Result<String> {
    let sites = items(&group["spec"]["sites"]);
    let site = sites.iter().find(|site| site["name"] == group["status"]["activeSite"]).or(sites.first());
    let site = site.context("the group has no sites")?;
    let (group, active) = (name(group), text(&site["name"]));
    ensure!(
        hosts(survey, moves).any(|node| is_selected(node, &site["nodeSelector"])),
        "the volumes cannot be used at site {active}, where group {group} is active; swap it, or choose another --group"
    );
    Ok(active.into())
}

/// The active site, and the standby.
pub fn for_new(survey: &Survey, protect: &Protect, moves: &[Move]) -> Result<[Value; 2]> {
    let key = &protect.zone_label;
    let mut all = nodes::zones(&survey.nodes, key);
    ensure!(all.len() >= 2, "two sites need two values of the node label {key}; name another with --zone-label");
    let near = nodes::zones(hosts(survey, moves), key);
    ensure!(
        !near.is_empty(),
        "no node in a zone can use all of these volumes; protect those of one node or zone at a time, as pvc/NAME"
    );
    // Of volumes that can be used anywhere, the place of their pods is the best guess.
    let mounts = |pod: &&Value| {
        let mut claims = items(&pod["spec"]["volumes"]).iter().map(|it| &it["persistentVolumeClaim"]["claimName"]);
        claims.any(|claim| moves.iter().any(|it| claim == name(it.claim)))
    };
    let in_use = |node: &&Value| survey.pods.iter().filter(mounts).any(|pod| pod["spec"]["nodeName"] == name(node));
    let used = nodes::zones(hosts(survey, moves).filter(in_use), key);
    let candidates = if protect.active.is_none() && used.len() == 1 { &used } else { &near };
    let active = choose("--active", protect.active.as_deref(), candidates)?;
    all.remove(active);
    let standby = choose("--standby", protect.standby.as_deref(), &all)?;

    let class = moves.iter().find_map(|it| it.claim["spec"]["storageClassName"].as_str().filter(|it| !it.is_empty()));
    let site = |zone: &str, class: Option<&str>| {
        let mut site = json!({ "name": label(zone, ""), "nodeSelector": { key: zone } });
        if let Some(class) = class {
            site["storageClassName"] = class.into();
        }
        // Most runtimes let only root open a device.
        if moves.iter().any(Move::is_adopted) {
            (site["backingVolumeMode"], site["runAsRoot"]) = (json!("Block"), json!(true));
        }
        site
    };
    Ok([site(active, class), site(standby, protect.standby_class.as_deref().or(class))])
}

fn choose<'a>(flag: &str, wanted: Option<&str>, zones: &BTreeSet<&'a str>) -> Result<&'a str> {
    match (wanted, &Vec::from_iter(zones.iter().copied())[..]) {
        (None, [only]) => Ok(only),
        (None, several) => bail!("choose one of the zones {} with {flag}", some_of(several)),
        (Some(wanted), known) => {
            zones.get(wanted).copied().with_context(|| format!("{flag} cannot be {wanted:?}, only {}", some_of(known)))
        }
    }
}
