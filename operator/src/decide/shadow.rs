//! Which shadows may exist, what each is told, and its next status.

use super::conditions::{Verdict, condition, micro_time};
use super::{Now, Seen};
use crate::Obstacle;
use gemel_control::shadow::{Orders, Report, State};
use gemel_control::{Restore, VolumeReport, is_shadow_node};
use gemel_crds::{Attachment, Kind, PairPhase, PairStatus, READY, Shadow, ShadowStatus, SplitStatus, VolumePair};
use std::collections::BTreeMap;

/// How many shadows a pair may have at each site, and how many each of those may have.
const LIMITS: [usize; 2] = [3, 2];

/// All that is known of one shadow.
#[derive(Clone, Copy, Debug)]
pub struct Watched<'a> {
    pub pair: &'a VolumePair,
    pub spec: &'a Shadow,
    /// None while it does not answer.
    pub report: Option<&'a Report>,
}

/// A group's shadows, by name.
pub struct Family<'a>(pub BTreeMap<&'a str, Watched<'a>>);

impl<'a> Watched<'a> {
    fn name(&self) -> &'a str {
        self.pair.metadata.name.as_deref().unwrap_or_default()
    }

    pub(super) fn is_admitted(&self) -> bool {
        self.pair.shadow_status().is_some()
    }

    pub(super) fn split(&self) -> Option<&'a SplitStatus> {
        self.pair.shadow_status()?.split.as_ref().filter(|_| self.spec.state != State::Duplex)
    }

    fn volume(&self) -> Option<&'a VolumeReport> {
        self.report?.site.as_ref()?.volumes.get(self.name())
    }

    fn restore<'b>(&self, seen: Seen<'b>) -> Option<&'b Restore> {
        seen.record()?.restore.as_ref().filter(|restore| restore.shadows.values().any(|name| name == self.name()))
    }
}

impl<'a> Family<'a> {
    /// The shadows of the same source at the same site, itself among them.
    pub(super) fn siblings(&self, shadow: Watched<'a>) -> impl Iterator<Item = &Watched<'a>> {
        self.0.values().filter(move |other| (&other.spec.of, &other.spec.site) == (&shadow.spec.of, &shadow.spec.site))
    }

    /// `source` is the ordinary pair that the shadow names, if its group has one.
    fn admit(&self, shadow: Watched<'a>, source: Option<&VolumePair>, seen: Seen) -> Result<(), Obstacle> {
        let (Shadow { of, site, together, .. }, spec) = (shadow.spec, &shadow.pair.spec);
        let refuse = |reason, message: String| Err(Obstacle::new(reason, message));
        let parent = self.0.get(of.as_str());
        let source = source.or(parent.map(|parent| parent.pair)).filter(|source| !source.is_deleting());
        let Some(source) = source else {
            return refuse("SourceMissing", format!("group {} has no pair {of}", spec.group));
        };
        let kind = |pair: &VolumePair| (pair.spec.volume_mode, pair.spec.fs_type, pair.spec.size.block_bytes());
        if !seen.group.spec.site_names().contains(&site.as_str()) {
            return refuse("NoSuchSite", format!("group {} has no site {site}", spec.group));
        } else if kind(source) != kind(shadow.pair) {
            return refuse("SourceDiffers", format!("its size, volumeMode and fsType must be those of {of}"));
        }
        match parent {
            Some(parent) if self.0.contains_key(parent.spec.of.as_str()) => {
                return refuse("TooDeep", format!("{of} is a shadow of a shadow, and can have none of its own"));
            }
            Some(parent) if parent.spec.site != *site => {
                return refuse("SourceDiffers", format!("its site must be that of the shadow {of}"));
            }
            Some(_) if together.is_some() => {
                return refuse("TooDeep", "a shadow of a shadow splits by itself; leave out together".into());
            }
            Some(parent) if !parent.is_admitted() => {
                return refuse("SourceMissing", format!("the shadow {of} has not been admitted"));
            }
            _ => {}
        }
        // A sibling that is about to be admitted counts too. One that never can be does not.
        let age = |it: &Watched<'a>| (&it.pair.metadata.creation_timestamp, it.name());
        let is_ahead =
            |it: &&Watched<'a>| it.is_admitted() || (age(it) < age(&shadow) && kind(it.pair) == kind(source));
        let limit = LIMITS[usize::from(parent.is_some())];
        if self.siblings(shadow).filter(is_ahead).count() >= limit {
            return refuse("TooManyShadows", format!("{of} has {limit} shadows at site {site} already"));
        }
        Ok(())
    }

    /// The split that the whole of the shadow's set holds.
    fn common_split(&self, shadow: Watched<'a>) -> Option<String> {
        let (set, own) = (shadow.spec.together.as_ref()?, shadow.report?.split.as_ref()?);
        let holds =
            |it: &&Watched| it.report.and_then(|it| it.split.as_ref()).is_some_and(|it| it.serial == own.serial);
        (!own.committed && self.0.values().filter(holds).count() >= set.count as usize).then(|| own.serial.clone())
    }

    /// Shadows may have been split before they named their set, or in two turns if its count is too low.
    fn check_set(&self, shadow: Watched<'a>) -> Result<(), Obstacle> {
        let held = |it: &Watched<'a>| {
            let split = it.report?.split.as_ref().filter(|split| split.committed && it.spec.state != State::Duplex)?;
            Some(((&it.spec.site, &it.spec.together.as_ref()?.name), &split.serial))
        };
        let Some((set, serial)) = held(&shadow) else { return Ok(()) };
        let apart = self.0.values().find(|other| held(other).is_some_and(|other| other.0 == set && other.1 != serial));
        apart.map_or(Ok(()), |other| {
            let message = format!("{} of the same set holds another split; resync them and split again", other.name());
            Err(Obstacle::new("SplitApart", message))
        })
    }

    /// None until the shadow is admitted and its group has a record, which may hold a restore.
    pub fn orders(&self, shadow: Watched<'a>, seen: Seen) -> Option<Orders> {
        let (record, pair) = (seen.record().filter(|_| shadow.is_admitted())?, shadow.pair);
        let holder = shadow.volume().and_then(|volume| volume.attachment.as_ref());
        Some(Orders {
            uid: pair.metadata.uid.clone()?,
            generation: pair.metadata.generation?,
            revision: record.revision,
            size_bytes: pair.spec.size.block_bytes(),
            state: shadow.spec.state,
            together: shadow.spec.together.clone(),
            commit: self.common_split(shadow),
            was_split: pair.shadow_status().is_some_and(|status| status.split.is_some()),
            restore: shadow.restore(seen).map(Restore::task),
            copy_bytes_per_second: seen.group.spec.settings().copy_bytes_per_second,
            fence: holder.filter(|holder| seen.around.is_to_fence(holder)).map(|it| it.generation),
        })
    }

    pub fn status(&self, shadow: Watched<'a>, source: Option<&VolumePair>, seen: Seen, now: Now) -> PairStatus {
        let pair = shadow.pair;
        let old = pair.status.clone().unwrap_or_default();
        let mut next = PairStatus { observed_generation: pair.metadata.generation, copied_percent: None, ..old };
        let admitted = match shadow.is_admitted() || pair.is_deleting() {
            true => Ok(()),
            false => self.admit(shadow, source, seen).inspect(|()| next.shadow = Some(ShadowStatus::default())),
        };
        if let Some(volume) = shadow.volume() {
            let holder = volume.attachment.as_ref().filter(|holder| !is_shadow_node(&holder.node));
            next.attachment = holder.map(|it| Attachment { node: it.node.clone(), generation: it.generation.0 });
            (next.breaks, next.broken_on) = (volume.breaks, volume.broken_on.clone());
            next.size_bytes = Some(volume.size_bytes);
        }
        let mut verdict = admitted.and_then(|()| observe(shadow, seen, &mut next));
        verdict = verdict.and_then(|ready| self.check_set(shadow).map(|()| ready));
        if pair.is_deleting() {
            let awaited = self.awaited_by_deletion(shadow, &next, seen);
            (next.phase, next.released) = (PairPhase::Deleting, next.released || awaited.is_none());
            verdict = Err(awaited.unwrap_or_else(|| Obstacle::new("Deleting", "the shadow is being removed")));
        }
        next.conditions = vec![condition(pair, READY, verdict, now)];
        next
    }

    fn awaited_by_deletion(&self, shadow: Watched<'a>, next: &PairStatus, seen: Seen) -> Option<Obstacle> {
        let waits = |reason, what: String| Obstacle::new(reason, format!("the deletion waits for {what}"));
        let child = self.0.values().find(|it| it.spec.of == shadow.name() && it.pair.running_shadow().is_some());
        let restore = shadow.restore(seen).filter(|_| !seen.group.is_deleting());
        let holder = next.attachment.as_ref().filter(|_| shadow.report.is_some());
        child
            .map(|child| waits("HasShadows", format!("that of its own shadow {}", child.name())))
            .or(restore.map(|restore| waits("Restoring", format!("restore {}", restore.id))))
            .or(holder.map(|holder| waits("InUse", format!("{} to detach it", holder.node))))
    }
}

/// Sets the phase and the progress. The shadow is Ready once it is in the state that its spec names.
fn observe(shadow: Watched, seen: Seen, next: &mut PairStatus) -> Verdict {
    let (Shadow { of, site, state, .. }, obstacle) = (shadow.spec, seen.around.pairs.get(shadow.name()).cloned());
    let Some((report, acted_on)) = shadow.report.and_then(|report| Some((report, report.orders.as_ref()?))) else {
        let trouble = shadow.report.and_then(|report| report.trouble.as_ref());
        let trouble = trouble.map(|trouble| Obstacle::new(&trouble.reason, &trouble.message));
        let silence = || Obstacle::new("Unreachable", format!("the shadow at site {site} does not answer"));
        return Err(trouble.or(obstacle).unwrap_or_else(silence));
    };
    let split = report.split.as_ref().filter(|split| split.committed);
    let restoring = shadow.restore(seen).is_some();
    next.phase = match (split, acted_on.state) {
        _ if restoring => PairPhase::ReverseResync,
        (Some(_), State::Suspended) if next.attachment.is_none() => PairPhase::Suspended,
        (Some(_), _) => PairPhase::Split,
        _ if !report.was_whole => PairPhase::Pending,
        _ if !report.following && report.split.is_none() => PairPhase::Resync,
        (None, State::Duplex) => PairPhase::Duplex,
        (None, State::Split) => PairPhase::SplitPending,
        (None, State::Suspended) => PairPhase::Suspending,
    };
    next.copied_percent = report.percent;
    let is_lost = acted_on.was_split && acted_on.state != State::Duplex && !report.was_whole;
    if let Some(status) = next.shadow.as_mut().filter(|_| !is_lost) {
        status.split = split.map(|it| SplitStatus {
            serial: it.serial.clone(),
            sequence: it.number,
            time: micro_time(it.time_micros),
        });
        if report.percent.is_none() {
            status.copied_bytes = report.copied_bytes;
        }
    }
    let current = Some(acted_on.generation) == shadow.pair.metadata.generation;
    if let Some(trouble) = report.trouble.as_ref().filter(|_| current) {
        return Err(Obstacle::new(&trouble.reason, &trouble.message));
    }
    let reached = match (next.phase, state) {
        (PairPhase::ReverseResync, _) => return Err(Obstacle::new("Restoring", format!("it is restoring {of}"))),
        (PairPhase::Duplex, State::Duplex) => Some(format!("it follows {of} at site {site}")),
        (PairPhase::Split, State::Split) => report.serving.then(|| "it can be attached".into()),
        (PairPhase::Suspended, State::Suspended) => report.held.then(|| format!("it keeps a past state of {of}")),
        _ => None,
    };
    let on_its_way = || Obstacle::new("Changing", format!("it is on its way to {state:?}"));
    obstacle.map_or_else(|| reached.filter(|_| current).ok_or_else(on_its_way), Err)
}
