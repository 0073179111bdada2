//! The processes of a structure, and the files that they need.

use super::children::{Children, Recipe};
use super::credentials::{self, Credentials};
use super::wiring::{CONNECTOR, Structure};
use super::{Dir, Error, NAMESPACE, OPERATOR, Wiring, durable};
use crate::{Obstacle, StructureSurroundings, password};
use gemel_crds::{Auth, DuplexedStructure, Object, PASSWORD_KEY, ReclaimPolicy};
use gemel_structure::{ConnectorConfig, FacilityConfig};
use kube::ResourceExt;
use std::collections::BTreeMap;
use std::path::PathBuf;

const FACILITY: &str = "facility";

pub fn facility_name(structure: &str, site: &str) -> String {
    format!("{FACILITY}-{structure}-{site}")
}

/// No structure's name has a dot, so none is taken for another's second connector.
fn connector_name(structure: &str, index: usize) -> String {
    match index {
        0 => format!("{CONNECTOR}-{structure}"),
        _ => format!("{CONNECTOR}-{structure}.{}", index + 1),
    }
}

fn password_secret(structure: &DuplexedStructure) -> String {
    format!("gemel-password-{}", structure.name_any())
}

fn password_file(dir: &Dir, structure: &DuplexedStructure) -> Option<PathBuf> {
    (structure.spec.auth == Auth::Password).then(|| dir.secret(&password_secret(structure)).join(PASSWORD_KEY))
}

/// Makes the ports, the certificates and the passwords fit the structures.
pub fn wire(
    dir: &Dir,
    wiring: &mut Wiring,
    credentials: &mut Credentials,
    structures: &[DuplexedStructure],
) -> Result<(), Error> {
    wiring.structures.retain(|_, wired| structures.iter().any(|it| it.metadata.uid.as_ref() == Some(&wired.uid)));
    for structure in structures {
        credentials.certify(credentials::STRUCTURE, &structure.name_any())?;
        if let Some(file) = password_file(dir, structure).filter(|file| !file.exists()) {
            durable::replace_bytes(&file, password::generate().as_bytes())?;
        }
        wiring.fit(structure)?;
    }
    Ok(())
}

/// The facilities and connectors that should be running, by name.
pub fn recipes(
    dir: &Dir,
    wiring: &Wiring,
    structures: &[DuplexedStructure],
) -> Result<BTreeMap<String, Recipe>, Error> {
    let mut recipes = BTreeMap::new();
    for structure in structures {
        let (name, spec) = (structure.name_any(), &structure.spec);
        let Some(Structure { sites: sites @ [first, second], connectors, .. }) = wiring.structures.get(&name) else {
            continue;
        };
        for (site, peer) in [(first, second), (second, first)] {
            let config = FacilityConfig {
                namespace: NAMESPACE.into(),
                structure: name.clone(),
                site: site.name.clone(),
                peer_site: peer.name.clone(),
                kind: spec.type_,
                listen: site.address,
                peer_address: peer.address_for_peer().to_string(),
                credentials: dir.credentials(FACILITY, &name),
                storage: spec.storage.as_ref().map(|_| dir.structure_log(&site.name, &name)),
            };
            if !wiring.killed_sites.contains(&site.name) {
                let (process, folders) = (facility_name(&name, &site.name), config.storage.iter().cloned().collect());
                recipes.insert(process.clone(), Recipe::configured(dir, FACILITY, &process, &config, folders)?);
            }
        }
        for (index, &listen) in connectors.iter().enumerate() {
            let config = ConnectorConfig {
                namespace: NAMESPACE.into(),
                structure: name.clone(),
                listen,
                facilities: sites.each_ref().map(|site| site.address_for(CONNECTOR).to_string()),
                credentials: dir.credentials(CONNECTOR, &name),
                password_file: password_file(dir, structure),
                client_tls: spec.tls.as_ref().map(|tls| dir.secret(&tls.secret_name)),
            };
            let process = connector_name(&name, index);
            recipes.insert(process.clone(), Recipe::configured(dir, CONNECTOR, &process, &config, Vec::new())?);
        }
    }
    Ok(recipes)
}

/// Whether `new` is the same structure, with a spec that calls for other connectors.
pub fn reconnects(old: &DuplexedStructure, new: &Object) -> bool {
    let Object::Structure(new) = new else { return false };
    let [before, after] = [&old.spec, &new.spec].map(|spec| (spec.auth, &spec.tls, spec.connectors));
    old.metadata.uid == new.metadata.uid && before != after
}

/// Where the structure's processes are, or why they are not.
pub fn surroundings(structure: &DuplexedStructure, wiring: &Wiring, children: &mut Children) -> StructureSurroundings {
    let (name, mut around) = (structure.name_any(), StructureSurroundings::default());
    let Some(wired) = wiring.structures.get(&name) else { return around };
    for site in &wired.sites {
        if !wiring.killed_sites.contains(&site.name) {
            around.addresses.insert(site.name.clone(), site.address_for(OPERATOR).to_string());
        }
        let obstacle = wiring.outage(&site.name).or_else(|| children.obstacle(&facility_name(&name, &site.name)));
        around.sites.extend(obstacle.map(|obstacle| (site.name.clone(), obstacle)));
    }
    around.connectors = wired.connectors.iter().enumerate().find_map(|(index, &address)| {
        let process = connector_name(&name, index);
        let starting = || Obstacle::new("NoConnector", format!("{process} does not listen yet"));
        (!children.listens(&process, address)).then(|| children.obstacle(&process).unwrap_or_else(starting))
    });
    around.endpoints = wired.connectors.iter().map(ToString::to_string).collect();
    around.endpoint = around.endpoints.first().cloned();
    around.password_secret = (structure.spec.auth == Auth::Password).then(|| password_secret(structure));
    around
}

/// Removes the files that end with a deleted structure, once its processes have.
pub fn clear_up(dir: &Dir, structure: &DuplexedStructure) -> Result<(), Error> {
    durable::remove_folder(&dir.secret(&password_secret(structure)))?;
    let Some(storage) = &structure.spec.storage else { return Ok(()) };
    for site in structure.spec.site_names() {
        let log = dir.structure_log(site, &structure.name_any());
        if storage.reclaim_policy == ReclaimPolicy::Delete {
            durable::remove_folder(&log)?;
        } else if structure.record().is_some_and(|record| record.can_spare(site)) && log.exists() {
            // Only the record knows that this log must never lead, and the record is about to go.
            durable::move_folder(&log, &log.with_extension("behind"))?;
        }
    }
    Ok(())
}
