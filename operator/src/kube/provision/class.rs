//! Claims of a StorageClass whose provisioner is Gemel: making their pairs, and reclaiming those.
//!
//! Such a claim is its user's. The operator never makes it, and binds it by naming it in the pair's volume.

use super::{Scope, View};
use crate::kube::builtin::{Claim, Class, Metadata, Volume};
use crate::kube::cache::Named;
use crate::kube::names::{self, role};
use crate::kube::step::{Kind, Step, Subject, Work};
use crate::kube::stored::Stored;
use gemel_crds::{ConsistencyGroup, Kind as _, PairSpec, ReclaimPolicy, VolumePair};
use serde_json::{Value, json};

/// The class that the chart installs.
const STANDARD: &str = "gemel";
/// Kubernetes sets this on a claim once it has found no volume for it, and it is time to make one.
const PROVISIONER: &str = "volume.kubernetes.io/storage-provisioner";
/// Tells Kubernetes to leave a released volume to us.
const PROVISIONED_BY: &str = "pv.kubernetes.io/provisioned-by";
/// On a pair that was made for a claim: the claim's class.
const MADE_FOR: &str = "gemel.dev/storage-class";
/// On such a pair's volume: the reclaim policy that the two last had in common.
const AGREED_POLICY: &str = "gemel.dev/reclaim-policy";

/// A claim that waits for Gemel to give it a volume.
pub struct Request<'a> {
    pub claim: &'a Claim,
    class: &'a Class,
}

/// Whether the claim may be a [`Request`].
pub fn is_waiting(claim: &Claim) -> bool {
    claim.annotation(PROVISIONER) == Some(names::DRIVER) && claim.spec.volume_name.is_none() && !claim.is_terminating()
}

/// Whether the pair was made for a claim, and so gets none from the operator.
pub fn is_made_for_claim(pair: &VolumePair) -> bool {
    pair.annotation(MADE_FOR).is_some()
}

/// The class for the claims that the operator makes. Kubernetes lets no claim grow that has none.
pub fn standard(classes: &Named<Class>) -> Option<&str> {
    classes.get(STANDARD).filter(|class| class.provisioner == names::DRIVER).map(|class| class.name())
}

impl<'a> Request<'a> {
    pub fn of(claim: &'a Claim, classes: &'a Named<Class>) -> Option<Self> {
        let class = classes.get(claim.spec.storage_class_name.as_ref()?)?;
        (is_waiting(claim) && class.provisioner == names::DRIVER).then_some(Self { claim, class })
    }

    /// The step that makes the claim's pair, if it has none, or else why it cannot have one.
    pub fn answer(
        &self,
        scope: &Scope,
        groups: &Named<Stored<ConsistencyGroup>>,
        pairs: &Named<Stored<VolumePair>>,
    ) -> Result<Option<Step>, String> {
        let (name, mut spec) = (self.claim.name(), self.spec()?);
        if let Some(pair) = pairs.get(name) {
            let pair = pair.valid().ok_or_else(|| format!("VolumePair {name} exists and cannot be read"))?;
            return if pair.is_terminating() { Ok(None) } else { self.suits(pair).map(|()| None) };
        }
        // A pair cannot change its group, so a misspelt one would outlast the mistake.
        if groups.get(&spec.group).is_none_or(|group| group.is_terminating()) {
            return Err(format!("there is no ConsistencyGroup {:?} in this namespace", spec.group));
        }
        // It will take up data that someone chose to retain, and a new claim's class does not undo that choice.
        let group = Scope { name: &spec.group, ..*scope };
        if group.volumes_of(role::BACKING).any(|volume| volume.label(names::PAIR) == Some(name)) {
            spec.reclaim_policy = ReclaimPolicy::Retain;
        }
        let metadata = json!({ "name": name, "annotations": { MADE_FOR: self.class.name() } });
        Ok(Some(Step::create(Kind::Pair, json!({ "metadata": metadata, "spec": spec }))))
    }

    fn spec(&self) -> Result<PairSpec, String> {
        let Self { claim, class } = self;
        if claim.spec.access_modes.iter().any(|mode| !["ReadWriteOnce", "ReadWriteOncePod"].contains(&mode.as_str())) {
            return Err("only one node can use a pair; ask for ReadWriteOnce or ReadWriteOncePod".into());
        }
        if claim.spec.data_source.is_some() || claim.spec.data_source_ref.is_some() || claim.spec.selector.is_some() {
            return Err("a dataSource or a selector is not supported; to start from another claim's data, make a \
                        VolumePair with spec.source"
                .into());
        }
        let mut spec = json!({
            "size": claim.spec.resources.requests.get("storage"),
            "volumeMode": claim.spec.volume_mode,
            "reclaimPolicy": class.reclaim_policy,
        });
        for (key, value) in &class.parameters {
            let field = match key.as_str() {
                "group" | "fsType" | "errorLevel" => key,
                "csi.storage.k8s.io/fstype" => "fsType",
                _ => {
                    let class = class.name();
                    return Err(format!(
                        "StorageClass {class} has the parameter {key:?}, which is none of group, fsType and errorLevel"
                    ));
                }
            };
            spec[field] = value.as_str().into();
        }
        if let Some(group) = claim.annotation(names::GROUP).or(claim.label(names::GROUP)) {
            spec["group"] = group.into();
        } else if spec["group"].is_null() {
            return Err(format!("name a ConsistencyGroup in the claim's annotation {}", names::GROUP));
        }
        let invalid = |cause: String| format!("the claim's VolumePair would be invalid: {cause}");
        let spec = serde_path_to_error::deserialize(spec).map_err(|cause| invalid(cause.to_string()))?;
        let pair = VolumePair::new(claim.name(), spec);
        pair.validate().map_err(|cause| invalid(cause.0))?;
        Ok(pair.spec)
    }

    /// Whether the pair of the claim's name can be its volume.
    pub fn suits(&self, pair: &VolumePair) -> Result<(), String> {
        let (wanted, found) = (self.spec()?, &pair.spec);
        let difference = if wanted.group != found.group {
            format!("is in group {}", found.group)
        } else if wanted.volume_mode != found.volume_mode {
            format!("has volumeMode {:?}", found.volume_mode)
        } else if wanted.size.block_bytes() > found.size.block_bytes() {
            format!("has a size of only {}", found.size)
        } else {
            return Ok(());
        };
        Err(format!("VolumePair {} exists and {difference}; make the two agree, or rename the claim", pair.name()))
    }

    /// Makes `volume`, which is a new object or a patch, this claim's.
    fn reserve(&self, namespace: &str, volume: &mut Value) {
        let (Self { claim, class }, spec) = (self, &mut volume["spec"]);
        spec["claimRef"] =
            json!({ "namespace": namespace, "name": claim.name(), "uid": claim.uid(), "resourceVersion": null });
        spec["accessModes"] = json!(claim.spec.access_modes);
        spec["storageClassName"] = class.name().into();
        spec["mountOptions"] = json!(class.mount_options);
    }

    /// Makes the pair's new volume this claim's.
    pub fn provide(&self, view: &View, pair: &VolumePair, volume: &mut Value) {
        self.reserve(view.namespace, volume);
        if is_made_for_claim(pair) {
            volume["metadata"]["annotations"][PROVISIONED_BY] = names::DRIVER.into();
            volume["metadata"]["annotations"][AGREED_POLICY] = json!(pair.spec.reclaim_policy);
            volume["spec"]["persistentVolumeReclaimPolicy"] = json!(pair.spec.reclaim_policy);
        }
    }

    /// Gives this claim the volume that an earlier one of its name has left, unless that is to be deleted.
    pub fn take_up(&self, view: &View, pair: &VolumePair, volume: &Volume, work: &mut Work) {
        let holder = volume.spec.claim_ref.as_ref().and_then(|reference| reference.uid.as_deref());
        let free = holder.is_none_or(|uid| uid != self.claim.uid() && volume.status.phase == "Released");
        if free && !volume.is_terminating() && policy(volume) == ReclaimPolicy::Retain {
            let mut patch = json!({});
            self.reserve(view.namespace, &mut patch);
            work.run(&Subject::Pair(pair.name().into()), [Step::patch(volume, patch)])
                .announce("VolumeTakenUp", format!("the new claim {} gets this pair and its data", pair.name()));
        }
    }
}

fn policy(volume: &Volume) -> ReclaimPolicy {
    if volume.spec.persistent_volume_reclaim_policy == "Delete" { ReclaimPolicy::Delete } else { ReclaimPolicy::Retain }
}

/// Deletes a pair whose claim was deleted, if that is its policy. People set a policy on the volume as well as on the
/// pair, so a change to either is first copied to the other. Returns whether the pair's policy can be acted on.
pub fn reclaim(view: &View, pair: &VolumePair, work: &mut Work) -> bool {
    let volume = view.volumes.get(&names::application_volume(pair.uid())).filter(|_| is_made_for_claim(pair));
    let Some(volume) = volume.map(|volume| &**volume) else { return true };
    let (subject, shown, own) = (Subject::Pair(pair.name().into()), policy(volume), pair.spec.reclaim_policy);
    let agreed: Option<ReclaimPolicy> =
        volume.annotation(AGREED_POLICY).and_then(|text| serde_json::from_value(text.into()).ok());
    let step = match agreed {
        Some(agreed) if agreed == shown && agreed == own => {
            // Only Released proves that the claim is gone. Its absence from a cache does not.
            if own == ReclaimPolicy::Delete && volume.status.phase == "Released" && !pair.is_terminating() {
                work.run(&subject, [Step::delete(pair)])
                    .announce("Reclaimed", "the claim was deleted, and the reclaim policy is Delete".into());
            }
            return true;
        }
        // With no record of which one was changed, Retain wins.
        _ if shown != own && agreed.map_or(shown == ReclaimPolicy::Retain, |agreed| agreed == own) => {
            Step::patch(pair, json!({ "spec": { "reclaimPolicy": shown } }))
        }
        _ => {
            let metadata = json!({ "annotations": { AGREED_POLICY: own } });
            Step::patch(volume, json!({ "metadata": metadata, "spec": { "persistentVolumeReclaimPolicy": own } }))
        }
    };
    work.run(&subject, [step]);
    false
}
