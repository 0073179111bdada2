//! Carrying a new size through Kubernetes' objects.
//!
//! ```text
//!   application's claim ──> spec.size ──> backing claims
//!                               │ the replicators find room, and grow the volume
//!                       status.sizeBytes ──> application's volume ──> the kubelet has the node plugin follow
//! ```

use super::claims::{self, Slot, Storage};
use super::{View, is_member};
use crate::kube::builtin::{Metadata, bytes_of};
use crate::kube::names::{self, role};
use crate::kube::step::{Step, Subject, Work};
use gemel_crds::{ConsistencyGroup, VolumeMode, VolumePair};
use serde_json::json;

/// No task here is a pair's own, since one that fails leaves the pair as usable as it was.
pub fn tend(view: &View, group: &ConsistencyGroup, sites: &[Storage], work: &mut Work) {
    for storage in sites {
        expand(view, &storage.journal, claims::journal_bytes(group), work);
    }
    for pair in view.pairs.values().filter(|pair| !pair.is_terminating()) {
        work.run(&Subject::Owner, follow_claim(view, pair));
        work.run(&Subject::Owner, tell_kubelet(view, pair));
        for (site, slot) in sites.iter().filter_map(|it| Some((&it.site.name, it.images.get(pair.name())?))) {
            let Some(volume) = slot.volume() else { continue };
            let mode = if volume.spec.volume_mode == "Block" { VolumeMode::Block } else { VolumeMode::Filesystem };
            let standing = expand(view, slot, claims::backing_bytes(mode, pair), work);
            work.surroundings.expansions.extend(standing.map(|text| ((pair.name().into(), site.clone()), text)));
        }
    }
    guard_devices(view, work);
}

fn size_bytes(pair: &VolumePair) -> Option<u64> {
    pair.status.as_ref()?.size_bytes
}

/// Each request of the claim is taken over once, so that a size for which there is no room can be taken back.
pub fn follow_claim(view: &View, pair: &VolumePair) -> Option<Step> {
    let claim = view.application_claim(pair.name()).filter(|claim| claim.status.phase == "Bound")?;
    let request = claim.spec.resources.requests.get("storage")?;
    let is_due = claim.spec.volume_name == Some(names::application_volume(pair.uid()))
        && bytes_of(&claim.spec.resources.requests)? > pair.spec.size.block_bytes()
        && pair.annotation(names::REQUEST) != Some(request);
    let patch = json!({ "metadata": { "annotations": { names::REQUEST: request } }, "spec": { "size": request } });
    is_due.then(|| Step::patch(pair, patch))
}

/// The kubelet expands a volume whose capacity is above that in its claim's status, and then raises the latter.
pub fn tell_kubelet(view: &View, pair: &VolumePair) -> Option<Step> {
    let (volume, bytes) = (view.volumes.get(&names::application_volume(pair.uid()))?, size_bytes(pair)?);
    // The API server turns this into the largest unit that fits, which is how the claim then shows it.
    let patch = json!({ "spec": { "capacity": { "storage": format!("{}Ki", bytes / 1024) } } });
    (bytes_of(&volume.spec.capacity)? < bytes && !volume.is_terminating()).then(|| Step::patch(&**volume, patch))
}

/// Asks for `bytes` if the claim's class allows that, and says how things stand while its volume has fewer.
pub fn expand(view: &View, slot: &Slot, bytes: u64, work: &mut Work) -> Option<String> {
    let (claim, name) = (view.claims.get(&slot.name)?, &slot.name);
    if bytes_of(&slot.volume()?.spec.capacity)? >= bytes {
        return None;
    }
    let class = claim.spec.storage_class_name.as_deref().unwrap_or_default();
    if bytes_of(&claim.spec.resources.requests)? < bytes {
        if !view.classes.get(class).is_some_and(|class| class.allow_volume_expansion) {
            let advice = "make room, or replace the site's storage";
            return Some(format!("StorageClass {class:?} cannot expand claim {name}; {advice}"));
        }
        let patch = json!({ "spec": { "resources": { "requests": { "storage": bytes.to_string() } } } });
        work.run(&Subject::Owner, [Step::patch(&**claim, patch)]);
    }
    Some(format!("waiting for StorageClass {class:?} to expand claim {name}"))
}

/// A device does not show how much of it was a pair's. If a smaller pair took it up, growing would zero the rest.
fn guard_devices(view: &View, work: &mut Work) {
    for volume in view.volumes_of(role::BACKING).filter(|volume| volume.spec.volume_mode == "Block") {
        let Some(pair) = volume.label(names::PAIR).and_then(|pair| view.pairs.get(pair)) else { continue };
        let noted = volume.annotation(names::SIZE).and_then(|bytes| bytes.parse().ok()).unwrap_or(0);
        if let Some(bytes) = size_bytes(pair).filter(|&bytes| bytes > noted) {
            work.run(&Subject::Owner, [Step::annotate(volume, names::SIZE, Some(&bytes.to_string()))]);
        } else if !is_member(pair) && pair.spec.size.block_bytes() < noted {
            let message =
                format!("PersistentVolume {} holds {noted} bytes of this pair; raise spec.size", volume.name());
            work.obstruct(&Subject::Pair(pair.name().into()), "SizeMismatch", message);
        }
    }
}
