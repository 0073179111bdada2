//! The processes of shadows.

use super::children::{Children, Recipe};
use super::{BINDER, Dir, Error, NAMESPACE, Wiring};
use crate::Surroundings;
use gemel_crds::VolumePair;
use gemel_shadow::{Config, Source, identity};
use kube::ResourceExt;
use std::collections::BTreeMap;

pub const SHADOW: &str = "shadow";

fn process_name(shadow: &str) -> String {
    format!("{SHADOW}-{shadow}")
}

/// The shadows that should be running, by the names of their processes.
pub fn recipes(dir: &Dir, wiring: &Wiring, shadows: &[VolumePair]) -> Result<BTreeMap<String, Recipe>, Error> {
    let mut recipes = BTreeMap::new();
    for pair in shadows {
        let (name, group) = (pair.name_any(), &pair.spec.group);
        let Some((spec, wired)) = pair.spec.shadow.as_ref().zip(wiring.shadows.get(&name)) else { continue };
        let mut sites = wiring.groups.get(group).into_iter().flat_map(|group| &group.sites);
        let source = match wiring.shadows.get(&spec.of).filter(|parent| parent.group == *group) {
            Some(parent) => Some((identity(&spec.of), parent.address)),
            None => sites.find(|site| site.name == spec.site).map(|site| (group.clone(), site.address)),
        };
        let Some((source, address)) = source.filter(|_| !wiring.killed_sites.contains(&spec.site)) else { continue };
        let config = Config {
            namespace: NAMESPACE.into(),
            uid: wired.uid.clone(),
            site: spec.site.clone(),
            listen: wired.address,
            credentials: dir.credentials("replicator", &identity(&name)),
            binder_credentials: dir.credentials(BINDER, &identity(&name)),
            folder: dir.shadow(&spec.site, &name),
            source: Source {
                credentials: dir.credentials(BINDER, &source),
                group: source,
                pair: spec.of.clone(),
                address: address.to_string(),
            },
            name,
        };
        let process = process_name(&config.name);
        let recipe = Recipe::configured(dir, SHADOW, &process, &config, vec![config.folder.join("journal")])?;
        recipes.insert(process, recipe);
    }
    Ok(recipes)
}

/// Adds where the group's shadows are, or why they are not.
pub fn surround(group: &str, wiring: &Wiring, children: &Children, around: &mut Surroundings) {
    for (name, shadow) in wiring.shadows.iter().filter(|(_, shadow)| shadow.group == group) {
        let outage = wiring.outage(&shadow.site);
        if outage.is_none() {
            around.shadows.insert(name.clone(), shadow.address.to_string());
        }
        around.pairs.extend(outage.or_else(|| children.obstacle(&process_name(name))).map(|it| (name.clone(), it)));
    }
}
