//! From a survey to the group, the plan and a pair for each claim.

use super::survey::{Kind, Survey, Use, uses};
use super::{check_unshaped, group, group_name, label, object, sites};
use crate::object::{items, name, text};
use crate::{args::Protect, nodes};
use anyhow::{Context, Result, bail, ensure};
use gemel_crds::Quantity;
use serde_json::{Value, json};

pub struct Design<'a> {
    pub group: String,
    pub objects: Vec<Value>,
    pub moves: Vec<Move<'a>>,
}

/// One claim on its way into a pair.
pub struct Move<'a> {
    pub claim: &'a Value,
    pub volume: &'a Value,
    pub pair: String,
}

impl Move<'_> {
    /// A device is taken over. Files are copied.
    pub fn is_adopted(&self) -> bool {
        self.volume["spec"]["volumeMode"] == "Block"
    }

    pub fn is_renamed(&self) -> bool {
        self.pair != name(self.claim)
    }

    /// An adopted device has its size already. An import also needs room for ext4's own tables.
    fn size(&self) -> Result<Value> {
        let capacity = &self.volume["spec"]["capacity"]["storage"];
        let bytes = Quantity::try_from(capacity.clone())?.bytes();
        let roomy = format!("{}Mi", (bytes + bytes / 10).div_ceil(1 << 20));
        Ok(if self.is_adopted() { capacity.clone() } else { roomy.into() })
    }
}

pub fn make<'a>(survey: &'a Survey, protect: &Protect) -> Result<Design<'a>> {
    let moves = moves(survey)?;
    let named = group_name(protect, survey.workloads.first().map_or("", |(_, workload)| name(workload)))?;
    let (mut objects, mut new_group) = (Vec::new(), Vec::new());
    let site = match survey.groups.iter().find(|group| name(group) == named) {
        Some(group) => {
            check_unshaped(protect, &named)?;
            sites::of_existing(survey, group, &moves)?
        }
        None => {
            ensure!(
                !survey.plans.iter().any(|plan| name(plan) == named),
                "plan {named} exists; choose another --group"
            );
            let sites = sites::for_new(survey, protect, &moves)?;
            let active = text(&sites[0]["name"]).to_owned();
            new_group.extend(group(&named, protect, sites));
            active
        }
    };
    for it in &moves {
        let source = json!({ "site": site, "claimName": name(it.claim) });
        let mode = if it.is_adopted() { "Block" } else { "Filesystem" };
        let spec = json!({ "group": named, "size": it.size()?, "volumeMode": mode, "source": source });
        objects.push(object("VolumePair", &it.pair, spec));
    }
    // A group that finds its pairs waiting binds its journal where their claims are.
    objects.extend(new_group);
    objects.iter_mut().for_each(|object| object["metadata"]["namespace"] = json!(survey.namespace));
    Ok(Design { group: named, objects, moves })
}

fn moves(survey: &Survey) -> Result<Vec<Move<'_>>> {
    let mut used = Vec::new();
    for (kind, workload) in &survey.workloads {
        let name = name(workload);
        ensure!(
            workload["spec"]["persistentVolumeClaimRetentionPolicy"]["whenScaled"] != "Delete",
            "stopping statefulset {name} would delete its claims; set persistentVolumeClaimRetentionPolicy.whenScaled \
             to Retain first"
        );
        // Its owner would delete such a claim along with a pod, or start the pod again.
        let owner = &workload["metadata"]["ownerReferences"][0];
        if *kind == Kind::Pod && !owner.is_null() || owner["kind"] == "Pod" {
            bail!("{name} belongs to the {} {}; name the workload", text(&owner["kind"]), text(&owner["name"]));
        }
        used.extend(uses(*kind, workload, &survey.claims));
    }
    ensure!(!used.is_empty(), "that has no claims");
    let mut moves = Vec::<Move>::new();
    for (named, _) in &used {
        let claim = survey.claims.iter().find(|claim| name(claim) == named);
        let claim = claim.with_context(|| format!("there is no claim {named}"))?;
        let volume = survey.volumes.iter().find(|volume| claim["spec"]["volumeName"] == name(volume));
        let volume = volume.filter(|_| claim["status"]["phase"] == "Bound");
        let volume = volume.with_context(|| format!("claim {named} is not bound, so it has no data to protect yet"))?;
        let is_gemels = [claim, volume].iter().any(|it| nodes::label(it, "gemel.dev/role").is_some());
        if is_gemels || moves.iter().any(|it| it.claim == claim) {
            continue;
        }
        let is_shared = items(&claim["spec"]["accessModes"]).iter().any(|mode| text(mode).ends_with("Many"));
        ensure!(!is_shared, "claim {named} is for several nodes, and a pair is for one; name the others as pvc/NAME");
        let (mut it, can_keep) = (Move { claim, volume, pair: named.clone() }, gemel_crds::is_label(named));
        if used.iter().any(|(other, how)| other == named && *how == Use::Template) {
            ensure!(can_keep, "a pair cannot have the name {named}, which the StatefulSet needs");
        } else if !it.is_adopted() || !can_keep {
            // Under a new name, the old claim can stay until both sites have its files.
            it.pair = label(named, "-gemel");
        }
        let claims = survey.claims.iter().filter(|_| it.is_renamed());
        let is_taken = claims.chain(&survey.pairs).any(|other| name(other) == it.pair)
            || moves.iter().any(|other| other.pair == it.pair);
        ensure!(!is_taken, "claim {named} would become pair {}, and that name is taken", it.pair);
        moves.push(it);
    }
    ensure!(
        !moves.is_empty(),
        "all its claims are Gemel's already; `{}` shows them",
        survey.invocation.gemel("status")
    );
    Ok(moves)
}
