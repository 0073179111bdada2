//! The PersistentVolume and the claim through which an application uses a pair.

use super::claims::{self, Storage};
use super::class::{self, Request};
use super::{View, is_member, shadows};
use crate::kube::builtin::Metadata;
use crate::kube::names::{self, role};
use crate::kube::step::{Kind, Step, Subject, Work};
use gemel_crds::{FsType, VolumeMode, VolumePair};
use serde_json::{Value, json};

/// `sites` are those that must have the pair first. A shadow has none.
pub fn offer(view: &View, pair: &VolumePair, sites: &[Storage], work: &mut Work) {
    let (name, subject) = (pair.name(), Subject::Pair(pair.name().into()));
    let volume_name = names::application_volume(pair.uid());
    let volume = view.volumes.get(&volume_name);
    let request = view.claims.get(name).and_then(|claim| Request::of(claim, view.classes));
    let request = request.filter(|request| request.suits(pair).is_ok());
    match view.claims.get(name).filter(|_| request.is_none()) {
        Some(claim) if claim.spec.volume_name.as_ref() != Some(&volume_name) => {
            let message = format!("a claim named {name} exists and is not this pair's; delete it, or rename the pair");
            return work.obstruct(&subject, "ClaimExists", message);
        }
        Some(claim) if claim.status.phase == "Bound" => return,
        // Its volume was deleted. The next one has another UID, so it needs another claim.
        Some(claim) if claim.status.phase == "Lost" && !claim.is_terminating() => {
            work.run(&subject, [Step::delete(&**claim)]);
        }
        Some(_) => {}
        // It keeps its data for the next claim of its name.
        None if request.is_none() && class::is_made_for_claim(pair) => return,
        None => match volume {
            Some(volume) if volume.is_terminating() => {}
            Some(volume) if let Some(request) = &request => request.take_up(view, pair, volume, work),
            Some(volume) => {
                if claims::reserve(volume, view.namespace, name, &subject, work) {
                    work.run(&subject, [claims::claim_for(volume, name, labels(view, pair))])
                        .announce("Provisioned", format!("pods can mount the claim {name}"));
                }
            }
            // A pod that finds no claim starts as soon as there is one. One that cannot stage backs off for minutes.
            None if is_member(pair) || sites.iter().all(|storage| is_mounted(view, storage, name)) => {
                let mut volume = new_volume(view, pair, sites);
                request.iter().for_each(|request| request.provide(view, pair, &mut volume));
                work.run(&subject, [Step::create(Kind::Volume, volume)]);
            }
            None => return await_sites(view, name, sites, work),
        },
    }
    work.obstruct(&subject, "Provisioning", format!("waiting for the claim {name} to be bound"));
}

fn is_mounted(view: &View, storage: &Storage, pair: &str) -> bool {
    let (slot, pod) = (storage.images.get(pair), view.replicator(&storage.site.name));
    view.reports.of(&storage.site.name).is_some()
        && slot
            .zip(pod)
            .is_some_and(|(slot, pod)| slot.volume().is_some() && pod.claims().any(|claim| claim == slot.name))
}

fn await_sites(view: &View, pair: &str, sites: &[Storage], work: &mut Work) {
    let subject = Subject::Pair(pair.into());
    let awaited: Vec<_> =
        sites.iter().filter(|storage| !is_mounted(view, storage, pair)).map(|storage| &storage.site.name).collect();
    if let Some(obstacle) = awaited.iter().find_map(|site| work.surroundings.sites.get(*site).cloned()) {
        work.obstruct(&subject, &obstacle.reason, obstacle.message);
    } else if let Some(site) = awaited.first() {
        work.obstruct(
            &subject,
            "Provisioning",
            format!("waiting for the replicator at site {site} to mount its volume"),
        );
    }
}

fn labels(view: &View, pair: &VolumePair) -> Value {
    names::labels(role::APPLICATION, view.name, None, Some(pair.name()))
}

fn new_volume(view: &View, pair: &VolumePair, sites: &[Storage]) -> Value {
    let (namespace, name) = (view.namespace, pair.name());
    let address = |it: &Storage| names::address(&view.template.service_domain, namespace, view.name, &it.site.name);
    let (group, addresses) = match &pair.spec.shadow {
        Some(shadow) => (gemel_shadow::identity(name), vec![shadows::address(view, &shadow.site, name); 2]),
        None => (view.name.into(), sites.iter().map(address).collect()),
    };
    let secret = json!({ "namespace": namespace, "name": names::secret(&group, role::BINDER) });
    // Linux mounts no two xfs filesystems with one UUID, and a shadow's is that of its source.
    let is_twin = pair.spec.shadow.is_some()
        && (pair.spec.volume_mode, pair.spec.fs_type) == (VolumeMode::Filesystem, FsType::Xfs);
    let mut labels = labels(view, pair);
    labels[names::NAMESPACE] = namespace.into();
    // Journals that were taken up again have counted the failures of earlier pods.
    let breaks = view
        .reports
        .0
        .iter()
        .chain(view.shadows.get(name).and_then(|(_, report)| *report))
        .filter_map(|report| Some(report.volumes.get(name)?.breaks))
        .max()
        .unwrap_or(0);
    let bytes = pair.status.as_ref().and_then(|status| status.size_bytes).unwrap_or(pair.spec.size.block_bytes());
    json!({
        "metadata": {
            "name": names::application_volume(pair.uid()),
            "labels": labels,
            "annotations": { names::BREAKS: breaks.to_string() },
        },
        "spec": {
            "accessModes": ["ReadWriteOnce"],
            "capacity": { "storage": bytes.to_string() },
            "claimRef": { "namespace": namespace, "name": name },
            "mountOptions": is_twin.then_some(["nouuid"]),
            "persistentVolumeReclaimPolicy": "Retain",
            "storageClassName": class::standard(view.classes),
            "volumeMode": pair.spec.volume_mode,
            "csi": {
                "driver": names::DRIVER,
                "volumeHandle": format!("{namespace}/{group}/{name}/{}", pair.uid()),
                "fsType": (pair.spec.volume_mode == VolumeMode::Filesystem).then_some(pair.spec.fs_type),
                "volumeAttributes": { "addresses": addresses.join(",") },
                "nodeStageSecretRef": secret,
                "nodePublishSecretRef": secret,
            },
        },
    })
}
