//! The journal and backing claims of one site, and a facility's log.
//!
//! A claim is given to a replicator only once its volume is set to Retain and labelled with its place. When a claim
//! is gone, those labels lead a new one back to the same volume.

use super::{Scope, View, is_member, is_released};
use crate::kube::builtin::{Claim, Metadata, Volume};
use crate::kube::names::{self, role};
use crate::kube::step::{Kind, Step, Subject, Work};
use gemel_crds::{ConsistencyGroup, Site, StructureSite, StructureStorage, VolumeMode, VolumePair};
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};

/// The claims that a site's replicator should have.
pub struct Storage<'a> {
    pub site: &'a Site,
    pub generation: u64,
    pub journal: Slot<'a>,
    pub images: BTreeMap<&'a str, Slot<'a>>,
}

/// The place of one claim.
pub struct Slot<'a> {
    pub name: String,
    pub state: State<'a>,
    /// The journal, or an image that the journal knows.
    pub needed: bool,
    /// Whose conditions tell if it does not bind.
    pub subject: Subject,
}

pub enum State<'a> {
    /// About to be made, or to be marked.
    Settling,
    /// Has no volume yet.
    Unbound(&'a Claim),
    /// Has a volume with data, and cannot be used at the moment.
    Returning,
    /// Has a volume that the replicator's node could not attach.
    Refused,
    Ready(&'a Volume),
}

impl<'a> Storage<'a> {
    pub fn slots(&self) -> impl Iterator<Item = &Slot<'a>> {
        [&self.journal].into_iter().chain(self.images.values())
    }
}

impl<'a> Slot<'a> {
    pub fn volume(&self) -> Option<&'a Volume> {
        if let State::Ready(volume) = self.state { Some(volume) } else { None }
    }
}

pub fn settle<'a>(
    view: &View<'a>,
    group: &ConsistencyGroup,
    site: &'a Site,
    generation: u64,
    excess: &BTreeSet<&str>,
    work: &mut Work,
) -> Storage<'a> {
    let place = |pair: Option<&'a str>, kept| Place {
        view,
        name: names::claim_in(generation, view.name, &site.name, pair),
        generation,
        role: if pair.is_some() { role::BACKING } else { role::JOURNAL },
        site: &site.name,
        class: &site.storage_class_name,
        mode: if pair.is_some() { site.backing_volume_mode } else { VolumeMode::Filesystem },
        pair,
        kept,
    };
    let mut kept_images = BTreeMap::<_, Vec<_>>::new();
    for volume in kept(view, role::BACKING, &site.name, generation) {
        if let Some(pair) = volume.label(names::PAIR).filter(|pair| gemel_crds::is_label(pair)) {
            kept_images.entry(pair).or_default().push(volume);
        }
    }
    let journal = place(None, kept(view, role::JOURNAL, &site.name, generation));
    let journal = journal.settle(Some(journal_bytes(group)), true, work);

    let mut images = BTreeMap::new();
    for name in view.pairs.keys().chain(kept_images.keys()).copied().collect::<BTreeSet<_>>() {
        let (pair, kept) = (view.pairs.get(name), kept_images.get(name).map_or(&[][..], Vec::as_slice));
        let removing = group.status.as_ref().is_some_and(|status| status.removing.contains(name));
        // The journals can hold a pair that has no object: its namespace was deleted, and it is not applied again yet.
        let in_journal = kept.iter().any(|volume| volume.annotation(names::LEFT).is_none());
        let wanted = match pair {
            Some(pair) if pair.is_terminating() => in_journal && !is_released(pair),
            Some(_) if excess.contains(name) => false,
            // A blank volume must not pass for that of a deleted pair of the same name.
            Some(pair) => pair.has_finalizer() && !(removing && kept.is_empty()),
            None => in_journal,
        };
        if wanted {
            let bytes =
                pair.filter(|pair| !pair.is_terminating()).map(|pair| backing_bytes(site.backing_volume_mode, pair));
            let needed = match pair {
                Some(pair) => is_member(pair) || (group.record().is_none() && in_journal),
                None => true,
            };
            images.insert(name, place(Some(name), kept.to_vec()).settle(bytes, needed, work));
        }
    }
    Storage { site, generation, journal, images }
}

pub fn settle_log<'a>(view: &Scope<'a>, site: &StructureSite, storage: &StructureStorage, work: &mut Work) -> Slot<'a> {
    let place = Place {
        view,
        name: names::log(view.name, &site.name),
        role: role::LOG,
        site: &site.name,
        class: &site.storage_class_name,
        mode: VolumeMode::Filesystem,
        pair: None,
        kept: kept(view, role::LOG, &site.name, 0),
        generation: 0,
    };
    place.settle(Some(with_overhead(storage.size.bytes())), true, work)
}

pub fn settle_shadow<'a>(view: &Scope<'a>, site: &Site, shadow: &VolumePair, work: &mut Work) -> Slot<'a> {
    let mut kept = kept(view, role::SHADOW, &site.name, 0);
    kept.retain(|volume| volume.label(names::PAIR) == Some(shadow.name()));
    let place = Place {
        view,
        name: names::shadow(view.name, &site.name, shadow.name()),
        role: role::SHADOW,
        site: &site.name,
        generation: 0,
        class: &site.storage_class_name,
        mode: VolumeMode::Filesystem,
        pair: Some(shadow.name()),
        kept,
    };
    place.settle(Some(shadow_bytes(shadow)), false, work)
}

pub fn shadow_bytes(shadow: &VolumePair) -> u64 {
    with_overhead(shadow.spec.size.block_bytes() + gemel_shadow::JOURNAL_BYTES)
}

/// Those that make a volume the pair's image at that site.
pub fn backing_labels(view: &Scope, site: &Site, generation: u64, pair: &str) -> Value {
    with_generation(view.labels(role::BACKING, Some(&site.name), Some(pair)), generation)
}

fn with_generation(mut labels: Value, generation: u64) -> Value {
    if generation > 0 {
        labels[names::GENERATION] = generation.to_string().into();
    }
    labels
}

/// That of a claim or a volume.
pub fn generation_of(object: &impl Metadata) -> u64 {
    object.label(names::GENERATION).and_then(|number| number.parse().ok()).unwrap_or(0)
}

/// The name of the claim that a backing volume is labelled for.
pub fn name_for(view: &Scope, volume: &Volume) -> Option<String> {
    Some(names::claim_in(
        generation_of(volume),
        view.name,
        volume.label(names::SITE)?,
        Some(volume.label(names::PAIR)?),
    ))
}

/// The retained volumes of one role at a site.
fn kept<'a>(view: &Scope<'a>, role: &'static str, site: &str, generation: u64) -> Vec<&'a Volume> {
    let volumes = view.volumes_of(role).filter(|volume| generation_of(*volume) == generation);
    volumes.filter(|volume| volume.label(names::SITE) == Some(site) && !volume.is_terminating()).collect()
}

/// Says why a claim waits, with what the scheduler has against the pod that would bind it.
pub fn unbound(claim: &Claim, site: &str, refusal: Option<&str>) -> String {
    let class = match claim.spec.storage_class_name.as_deref() {
        None => "no StorageClass, as the cluster has no default".into(),
        Some(class) => format!("StorageClass {class:?}"),
    };
    let cause = refusal.map_or(String::new(), |refusal| format!(": {refusal}"));
    format!("claim {} at site {site} is not bound ({class}){cause}", claim.name())
}

pub fn journal_bytes(group: &ConsistencyGroup) -> u64 {
    with_overhead(group.spec.journal.size.bytes() + group.spec.resync.reserve.bytes())
}

pub fn backing_bytes(mode: VolumeMode, pair: &VolumePair) -> u64 {
    match mode {
        VolumeMode::Block => pair.spec.size.block_bytes(),
        VolumeMode::Filesystem => with_overhead(pair.spec.size.block_bytes()),
    }
}

/// That of a new claim.
pub fn spec(class: &Option<String>, mode: VolumeMode, bytes: u64) -> Value {
    json!({
        "accessModes": ["ReadWriteOnce"],
        "storageClassName": class,
        "volumeMode": mode,
        "resources": { "requests": { "storage": bytes.to_string() } },
    })
}

/// The patch that labels a volume with its place, and keeps it from going with its claim.
pub fn retention(view: &Scope, volume: &Volume, mut labels: Value) -> Value {
    labels[names::NAMESPACE] = view.namespace.into();
    let former = volume.annotation(names::FORMER_POLICY).unwrap_or(&volume.spec.persistent_volume_reclaim_policy);
    json!({
        "metadata": { "labels": labels, "annotations": { names::FORMER_POLICY: former, names::LEFT: null } },
        "spec": { "persistentVolumeReclaimPolicy": "Retain" },
    })
}

/// Leaves room for a filesystem's metadata and reserved blocks, and for the journal's bitmaps.
fn with_overhead(bytes: u64) -> u64 {
    (bytes + bytes / 10 + (128 << 20)).next_multiple_of(1 << 20)
}

struct Place<'a, 'b> {
    view: &'b Scope<'a>,
    /// The claim's.
    name: String,
    role: &'static str,
    site: &'b str,
    generation: u64,
    class: &'b Option<String>,
    mode: VolumeMode,
    pair: Option<&'b str>,
    /// The volumes that are labelled with it.
    kept: Vec<&'a Volume>,
}

impl<'a> Place<'a, '_> {
    fn settle(&self, new_bytes: Option<u64>, needed: bool, work: &mut Work) -> Slot<'a> {
        let name = self.name.clone();
        // A pair that is in its group is served by the other site meanwhile, so this is only the site's trouble.
        let subject = match self.pair {
            Some(pair) if !needed => Subject::Pair(pair.into()),
            _ => Subject::Site(self.site.into()),
        };
        let state = match (self.view.claims.get(&name), &self.kept[..]) {
            (Some(claim), _) => self.follow(claim, &subject, work),
            (None, []) => {
                if let Some(bytes) = new_bytes {
                    let claim = self.new_claim(&name, bytes);
                    work.run(&subject, [Step::create(Kind::Claim, claim)]);
                }
                State::Settling
            }
            (None, [volume]) => {
                self.take_up(&name, volume, &subject, work);
                State::Returning
            }
            (None, [one, other, ..]) => {
                let (one, other) = (one.name(), other.name());
                let message = format!(
                    "PersistentVolumes {one} and {other} are both labelled for claim {name}; take the label {} off the \
                     wrong one",
                    names::ROLE
                );
                work.obstruct(&subject, "AmbiguousVolume", message);
                State::Returning
            }
        };
        Slot { name, state, needed, subject }
    }

    fn labels(&self) -> Value {
        with_generation(self.view.labels(self.role, Some(self.site), self.pair), self.generation)
    }

    fn new_claim(&self, name: &str, bytes: u64) -> Value {
        json!({ "metadata": { "name": name, "labels": self.labels() }, "spec": spec(self.class, self.mode, bytes) })
    }

    fn follow(&self, claim: &'a Claim, subject: &Subject, work: &mut Work) -> State<'a> {
        let name = claim.name();
        if claim.is_terminating() {
            work.obstruct(
                subject,
                "ClaimTerminating",
                format!("claim {name} is being deleted, and will be made again"),
            );
            return State::Returning;
        }
        if claim.status.phase == "Lost" {
            let message = format!("the volume of claim {name} is gone; restore it, or delete the claim to start blank");
            work.obstruct(subject, "ClaimLost", message);
            return State::Returning;
        }
        let Some(volume) = claim.spec.volume_name.as_ref() else {
            // It holds nothing yet, so a mistake in the class can still be mended.
            let class = self.class;
            if class.is_some() && *class != claim.spec.storage_class_name && claim.label(names::ROLE).is_some() {
                work.run(subject, [Step::delete(claim)]);
            }
            return State::Unbound(claim);
        };
        let Some(volume) = self.view.volumes.get(volume).filter(|volume| volume.is_bound_to(claim)) else {
            work.obstruct(subject, "ClaimPending", format!("claim {name} is not bound to volume {volume} yet"));
            return if self.kept.is_empty() { State::Unbound(claim) } else { State::Returning };
        };
        let policy = &volume.spec.persistent_volume_reclaim_policy;
        let labelled = volume.is_terminating() || self.kept.iter().any(|kept| kept.name() == volume.name());
        if labelled && policy == "Retain" && volume.annotation(names::LEFT).is_none() {
            return State::Ready(volume);
        }
        work.run(subject, [Step::patch(&**volume, retention(self.view, volume, self.labels()))]);
        if labelled { State::Returning } else { State::Settling }
    }

    fn take_up(&self, name: &str, volume: &Volume, subject: &Subject, work: &mut Work) {
        let (namespace, volume_name) = (self.view.namespace, volume.name());
        let elsewhere =
            volume.spec.claim_ref.as_ref().filter(|other| other.namespace != namespace || other.name != name);
        if let Some(other) = elsewhere {
            let message = format!(
                "PersistentVolume {volume_name} belongs to claim {}/{} now; give it back, or take its label {} off to \
                 start blank",
                other.namespace,
                other.name,
                names::ROLE
            );
            return work.obstruct(subject, "VolumeTaken", message);
        }
        work.obstruct(subject, "ClaimPending", format!("taking up the retained volume {volume_name}"));
        if reserve(volume, namespace, name, subject, work) {
            let message = format!("claim {name} takes up the retained volume {volume_name}");
            work.run(subject, [claim_for(volume, name, self.labels())]).announce("VolumeTakenUp", message);
        }
    }
}

/// Holds `volume` for a claim that does not exist yet, and says whether Kubernetes is ready to bind one at once.
pub fn reserve(volume: &Volume, namespace: &str, claim: &str, subject: &Subject, work: &mut Work) -> bool {
    // Releasing it proves that its last claim is gone, which the absence of that claim from a cache does not.
    if volume.spec.claim_ref.as_ref().is_none_or(|old| old.uid.is_some() && volume.status.phase == "Released") {
        let reference = json!({ "namespace": namespace, "name": claim, "uid": null, "resourceVersion": null });
        work.run(subject, [Step::patch(volume, json!({ "spec": { "claimRef": reference } }))]);
        return false;
    }
    volume.status.phase == "Available"
}

/// Makes a claim that fits `volume` and no other.
pub fn claim_for(volume: &Volume, name: &str, labels: Value) -> Step {
    let spec = json!({
        "volumeName": volume.name(),
        "accessModes": volume.spec.access_modes,
        "storageClassName": volume.spec.storage_class_name,
        "volumeMode": volume.spec.volume_mode,
        "resources": { "requests": volume.spec.capacity },
    });
    Step::create(Kind::Claim, json!({ "metadata": { "name": name, "labels": labels }, "spec": spec }))
}
