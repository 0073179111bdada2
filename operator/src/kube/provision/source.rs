//! A pair's `spec.source`: from an existing claim to the pair's first backing volume.
//!
//! ```text
//!   Block claim ─────── intake pod inspects it ─────────────> its own volume  ─┐ labelled, and its claim deleted;
//!   Filesystem claim ── intake pod imports it into a claim ─> that one's volume ─┘ then taken up like any retained one
//! ```
//!
//! Until then the pair has no backing claim at either site. So no replicator ever sees half an import, and nothing
//! here ever writes to a volume that a replicator has had.

use super::{View, claims, intake, is_member, replacement};
use crate::Obstacle;
use crate::kube::builtin::{Claim, Metadata, Pod, Volume};
use crate::kube::names::{self, role};
use crate::kube::step::{Kind, Step, Subject, Work};
use gemel_crds::{ConsistencyGroup, FsType, Site, Source, VolumeMode, VolumePair};
use kube::Resource;
use std::collections::BTreeSet;

/// On a backing volume: the name of the claim that its data came from.
const SOURCE: &str = "gemel.dev/source";
/// On such a volume: the UID of the claim that it is taken from.
const TAKEN_FROM: &str = "gemel.dev/taken-from";

/// The pairs that have a source and have not joined their group.
fn newcomers<'a>(view: &View<'a>) -> impl Iterator<Item = (&'a VolumePair, &'a Source)> {
    let pairs = view.pairs.values().filter(|pair| !pair.is_terminating() && !is_member(pair));
    pairs.filter_map(|pair| Some((*pair, pair.spec.source.as_ref()?)))
}

/// The claims that a new site's node should be able to reach.
pub fn anchors<'a>(view: &View<'a>, site: &str) -> BTreeSet<&'a str> {
    let sources = newcomers(view).filter(|(_, source)| source.site == site);
    let claims = sources.filter_map(|(_, source)| view.claims.get(&source.claim_name));
    claims.filter(|claim| claim.status.phase == "Bound" && !claim.is_terminating()).map(|claim| claim.name()).collect()
}

/// Returns the pairs that must not get their claims yet.
pub fn tend<'a>(view: &View<'a>, group: &ConsistencyGroup, excess: &BTreeSet<&str>, work: &mut Work) -> Vec<&'a str> {
    let (mut held, mut wanted) = (Vec::new(), BTreeSet::new());
    for (pair, source) in newcomers(view).filter(|(pair, _)| !excess.contains(pair.name())) {
        let subject = Subject::Pair(pair.name().into());
        let kept = view.volumes_of(role::BACKING).filter(|volume| volume.label(names::PAIR) == Some(pair.name()));
        let kept: Vec<_> = kept.filter(|volume| !volume.is_terminating()).collect();
        let mut taking = Taking { view, group, pair, source, subject: &subject, wanted: &mut wanted, work };
        let (hold, obstacle) = match kept.iter().find(|volume| volume.annotation(SOURCE) == Some(&source.claim_name)) {
            Some(volume) => taking.move_over(volume).map_or((false, None), |obstacle| (true, Some(obstacle))),
            None if kept.is_empty() => (true, Some(taking.prepare().unwrap_or_else(|obstacle| obstacle))),
            None => {
                let message = format!(
                    "PersistentVolume {} is retained from an earlier pair of this name; remove spec.source to take its \
                     data up, or discard that pair's volumes",
                    kept[0].name()
                );
                // If the journals still hold that pair, the replicators need its volumes, and it is a member again.
                let left = kept.iter().all(|volume| volume.annotation(names::LEFT).is_some());
                (left, Some(Obstacle::new("DataRetained", message)))
            }
        };
        work.obstruct_by(&subject, obstacle);
        held.extend(hold.then(|| pair.name()));
    }
    clear_away(view, &wanted, work);
    held
}

/// Deletes the intake pods and their claims, but for the `wanted`.
pub fn clear_away(view: &View, wanted: &BTreeSet<String>, work: &mut Work) {
    for pod in view.pods.values().map(|pod| &**pod).filter(|pod| view.is_ours(*pod, role::INTAKE)) {
        if !wanted.contains(pod.name()) || pod.is_terminating() {
            work.run(&Subject::Owner, view.end(pod));
        }
    }
    for claim in view.claims.values().map(|claim| &**claim).filter(|claim| view.is_ours(*claim, role::INTAKE)) {
        if !wanted.contains(claim.name()) && !claim.is_terminating() {
            work.run(&Subject::Owner, [Step::delete(claim)]);
        }
    }
}

/// One pass over one pair. Each method returns what the pair waits for: as `Ok` if that is only a matter of time.
struct Taking<'a, 'b> {
    view: &'b View<'a>,
    group: &'b ConsistencyGroup,
    pair: &'a VolumePair,
    source: &'a Source,
    subject: &'b Subject,
    /// The names of the intake pods and claims that are to stay.
    wanted: &'b mut BTreeSet<String>,
    work: &'b mut Work,
}

impl<'a, 'b> Taking<'a, 'b> {
    fn prepare(&mut self) -> Result<Obstacle, Obstacle> {
        let (view, name) = (self.view, &self.source.claim_name);
        let site = self.site()?;
        let (claim, volume) = self.usable_source()?;
        let adopts = volume.spec.volume_mode == "Block";
        let busy = match adopts {
            true => Obstacle::new("Adopting", format!("checking the device of claim {name}")),
            false => Obstacle::new("Importing", format!("copying the files of claim {name}")),
        };
        let mut target = None;
        if !adopts {
            let object = intake::claim(view, self.pair, site);
            let name = object["metadata"]["name"].as_str().unwrap_or_default().to_owned();
            target = view.claims.get(&name).map(|claim| &**claim);
            self.wanted.insert(name);
            if target.is_none() {
                self.node(site)?;
                self.work.run(self.subject, [Step::create(Kind::Claim, object)]);
            }
            if target.is_none_or(|claim| claim.is_terminating()) {
                return Ok(busy);
            }
        }
        let job = intake::Intake { view, pair: self.pair, site, source: claim, target };
        let pod_name = job.name();
        self.wanted.insert(pod_name.clone());
        let Some(pod) = view.pods.get(&pod_name) else {
            let node = self.node(site)?;
            let earlier =
                |pod: &Pod| view.is_ours(pod, role::INTAKE) && pod.label(names::PAIR) == Some(self.pair.name());
            if !view.pods.values().any(|pod| earlier(pod)) {
                self.work.run(self.subject, [job.pod(node)]);
            }
            return Ok(busy);
        };
        if pod.is_terminating() {
            return Ok(busy);
        }
        if pod.status.phase != "Succeeded" {
            return self.watch(pod, site).map(|()| busy);
        }
        self.node(site)?;
        let made = target.and_then(|claim| view.volume_of(claim));
        match (target, made) {
            (None, _) => self.take(claim, volume, Some("Retain"), site),
            (Some(claim), Some(volume)) => self.take(claim, volume, None, site),
            (Some(_), None) => {}
        }
        Ok(busy)
    }

    fn site(&self) -> Result<&'b Site, Obstacle> {
        let wanted = &self.source.site;
        self.group.spec.sites.iter().find(|site| site.name == *wanted).ok_or_else(|| {
            Obstacle::new("WrongSite", format!("spec.source names site {wanted}, which group {} lacks", self.view.name))
        })
    }

    fn usable_source(&self) -> Result<(&'a Claim, &'a Volume), Obstacle> {
        let (view, name, spec) = (self.view, &self.source.claim_name, &self.pair.spec);
        let missing = |what| Obstacle::new("SourceMissing", format!("the source claim {name} {what}"));
        let claim = view.claims.get(name).ok_or_else(|| missing("is not in this namespace"))?;
        if claim.is_terminating() {
            return Err(missing("is being deleted"));
        }
        let volume = view.volume_of(claim).ok_or_else(|| missing("is not bound to a volume"))?;
        let refuse = |why| Err(Obstacle::new("SourceUnsuitable", format!("the source claim {name} {why}")));
        let is_block = volume.spec.volume_mode == "Block";
        // The files of another pair can be read like any others.
        let gemels = volume.label(names::ROLE).or(claim.label(names::ROLE));
        if gemels.is_some_and(|role| is_block || role != role::APPLICATION) {
            return refuse("is one of Gemel's own");
        }
        if !is_block && (spec.volume_mode, spec.fs_type) != (VolumeMode::Filesystem, FsType::Ext4) {
            return refuse("holds files, which only a pair with volumeMode Filesystem and fsType ext4 can import");
        }
        let ours = |pod: &Pod| pod.has_role(role::INTAKE) || pod.has_role(role::PLACER);
        let user = self.holders(name).find(|pod| !pod.is_finished() && !ours(pod)).map(|pod| pod.name());
        // A pod does not name the claim of its ephemeral volume, but owns it.
        let owner = claim.meta().owner_references.iter().flatten().find(|owner| owner.kind == "Pod");
        match user.or(owner.map(|owner| owner.name.as_str())) {
            Some(pod) => Err(Obstacle::new("SourceInUse", format!("pod {pod} uses the source claim {name}; stop it"))),
            None => Ok((claim, volume)),
        }
    }

    fn holders(&self, claim: &str) -> impl Iterator<Item = &'a Pod> {
        self.view.pods.values().map(|pod| &**pod).filter(move |pod| pod.claims().any(|named| named == claim))
    }

    /// The node of the site's replicator, if the group could take a new image from there now.
    fn node(&self, site: &Site) -> Result<&'a str, Obstacle> {
        let (view, name, site) = (self.view, self.pair.name(), &site.name);
        let waiting = || Obstacle::new("GroupNotReady", format!("group {} does not serve; see its status", view.name));
        let record = self.group.record().filter(|record| record.swap.is_none()).ok_or_else(waiting)?;
        if record.active != *site {
            let message = format!("a source must be at the active site, which is {}; swap to {site}", record.active);
            return Err(Obstacle::new("WrongSite", message));
        }
        // The new volume must not pass for that of an earlier pair of this name.
        let removing = self.group.status.as_ref().is_some_and(|status| status.removing.contains(name));
        if removing || view.reports.0.iter().any(|report| report.volumes.contains_key(name)) {
            return Err(Obstacle::new("NameInUse", "an earlier pair of this name has not left both sites yet"));
        }
        let serving = view.active_report().filter(|report| report.idle.is_none());
        serving.and_then(|_| view.replicator(site)?.node()).ok_or_else(waiting)
    }

    /// Says what keeps the pod from succeeding. The kubelet runs a job again that has failed.
    fn watch(&mut self, pod: &Pod, site: &Site) -> Result<(), Obstacle> {
        let name = &self.source.claim_name;
        let moved = pod.node().is_none() && self.node(site).is_ok_and(|node| !intake::is_for(pod, node));
        if pod.is_finished() || moved {
            self.work.run(self.subject, [Step::delete(pod)]);
            return Ok(());
        }
        if let Some(refusal) = pod.unschedulable() {
            let message = format!(
                "pod {} must have the source claim {name} on the node of the replicator at site {}: {refusal}",
                pod.name(),
                site.name
            );
            return Err(Obstacle::new("SourceUnreachable", message));
        }
        if let Some(said) = pod.last_words().filter(|_| !pod.is_running()) {
            let said = said.trim().trim_start_matches("error: ");
            return Err(Obstacle::new("SourceRefused", format!("cannot take the source claim {name}: {said}")));
        }
        self.view.trouble(pod, "SourceRefused").map_or(Ok(()), Err)
    }

    /// Makes `volume` the pair's, in one write. With `policy`, deleting the pair gives it that one, and not its own.
    fn take(&mut self, claim: &Claim, volume: &Volume, policy: Option<&str>, site: &Site) {
        let generation = replacement::in_force(self.view, self.group, site);
        let labels = claims::backing_labels(self.view, site, generation, self.pair.name());
        let mut patch = claims::retention(self.view, volume, labels);
        let annotations = &mut patch["metadata"]["annotations"];
        annotations[SOURCE] = self.source.claim_name.as_str().into();
        annotations[TAKEN_FROM] = claim.uid().into();
        // The journals do not hold it, so no replicator waits for it.
        annotations[names::LEFT] = "true".into();
        if let Some(policy) = policy {
            annotations[names::FORMER_POLICY] = policy.into();
        }
        let message = format!("PersistentVolume {} has the data of claim {}", volume.name(), self.source.claim_name);
        self.work.run(self.subject, [Step::patch(volume, patch), Step::delete(claim)]).announce("SourceTaken", message);
    }

    /// Frees a volume that was taken from its old claim, and holds it for the backing claim. None once that is done.
    fn move_over(&mut self, volume: &Volume) -> Option<Obstacle> {
        let uid = volume.annotation(TAKEN_FROM)?;
        let old = volume.spec.claim_ref.as_ref().filter(|reference| reference.uid.as_deref() == Some(uid))?;
        if let Some(claim) = self.view.claims.get(&old.name).filter(|claim| claim.uid() == uid) {
            self.work.run(self.subject, (!claim.is_terminating()).then(|| Step::delete(&**claim)));
        }
        // Kubernetes releases the volume only when no pod has the old claim, so none can write behind the replicator.
        let backing = claims::name_for(self.view, volume)?;
        claims::reserve(volume, self.view.namespace, &backing, self.subject, self.work);
        Some(match self.holders(&old.name).find(|pod| pod.label(names::ROLE).is_none()) {
            Some(pod) => {
                Obstacle::new("SourceInUse", format!("pod {} holds claim {}; delete it", pod.name(), old.name))
            }
            None => Obstacle::new("Provisioning", format!("taking over PersistentVolume {}", volume.name())),
        })
    }
}
