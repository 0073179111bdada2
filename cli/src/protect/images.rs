//! Local mode has no claims. There a raw image that lies in a new pair's place becomes its data.

use super::{Proposal, check_unshaped, file_name, group, group_name, label, object};
use crate::invocation::{Invocation, quoted};
use crate::{args::Protect, backend::Backend, local::Local, object::name};
use anyhow::{Context, Result, ensure};
use gemel_crds::KindName;
use serde_json::json;
use std::path::Path;

pub async fn propose(dir: &Path, protect: &Protect) -> Result<Proposal> {
    let stem = |file: &str| label(&Path::new(file).file_stem().unwrap_or_default().to_string_lossy(), "");
    let named = group_name(protect, &stem(&protect.targets[0]))?;
    // A directory that is stopped cannot say what it has, so that is an error.
    let (mut existing, mut taken) = (None, Vec::new());
    if dir.join("objects").exists() {
        let local = Local::open(dir)?;
        existing = local.get(KindName::ConsistencyGroup, &named).await?;
        taken.extend(local.list(KindName::VolumePair).await?.iter().map(|pair| name(pair).to_owned()));
        let has_plan = existing.is_none() && local.get(KindName::SwapPlan, &named).await?.is_some();
        ensure!(!has_plan, "plan {named} exists; choose another --group");
    }
    let sites = [protect.active.as_deref().unwrap_or("east"), protect.standby.as_deref().unwrap_or("west")];
    let (active, mut objects) = match &existing {
        Some(group) => {
            check_unshaped(protect, &named)?;
            (group["status"]["activeSite"].as_str().context("the group has not started yet")?, Vec::new())
        }
        None => (sites[0], group(&named, protect, sites.map(|site| json!({ "name": site }))).into()),
    };
    let dir = std::path::absolute(dir)?;
    let folder = dir.join("sites").join(active).join("volumes");
    let word = |path: &Path| quoted(&path.to_string_lossy()).into_owned();
    let mut copies = vec![format!("(umask 077 && mkdir -p {})", word(&folder))];
    for file in &protect.targets {
        let metadata =
            std::fs::metadata(file).with_context(|| format!("in local mode, protect takes raw images: {file}"))?;
        let (pair, bytes) = (stem(file), metadata.len());
        ensure!(metadata.is_file() && bytes.is_multiple_of(4096), "{file} is not a file of whole 4Ki blocks");
        let place = folder.join(format!("{pair}.img"));
        ensure!(!taken.contains(&pair) && !place.exists(), "{file} would become pair {pair}, and that name is taken");
        copies.push(format!("cp --sparse=always {} {}", word(&std::path::absolute(file)?), word(&place)));
        let size =
            if bytes.is_multiple_of(1 << 20) { format!("{}Mi", bytes >> 20) } else { format!("{}Ki", bytes >> 10) };
        objects.push(object("VolumePair", &pair, json!({ "group": named, "size": size })));
        taken.push(pair);
    }
    let (invocation, file) = (Invocation::local(&dir), file_name(&named));
    let wait = invocation.gemel(&format!("wait consistencygroup {named} --for Protected --timeout 24h"));
    let steps = vec![
        (format!("Stop what writes to the images, and copy them to site {active}."), copies),
        (format!("Apply these manifests, saved as {file}."), vec![invocation.gemel(&format!("up -f {file}"))]),
        ("Wait until both sites have the data.".into(), vec![wait]),
    ];
    Ok(Proposal { objects, steps })
}
