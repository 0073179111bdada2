//! The pairs in a report. Reports are asked for far more often than a pair changes, so the last list is kept.

use crate::site::Site;
use gemel_control::{AttachmentReport, PerPair, VolumeReport};
use gemel_store::GapReport;
use gemel_wire::{BinderId, Volume, VolumeId};
use std::{borrow::Cow, collections::BTreeMap};

/// The last list, with what it was made from.
#[derive(Default)]
pub struct Listing(Facts<'static>, PerPair<VolumeReport>);

/// All that a list depends on.
#[derive(Default, PartialEq)]
struct Facts<'a> {
    volumes: Cow<'a, BTreeMap<VolumeId, Volume>>,
    leaving: Cow<'a, BTreeMap<u64, Volume>>,
    gaps: Cow<'a, BTreeMap<VolumeId, GapReport>>,
    absent: Cow<'a, BTreeMap<VolumeId, String>>,
    /// Each one's node, whether it has a session, and whether it has been replaced.
    holders: BTreeMap<BinderId, (String, bool, bool)>,
    /// The first volume whose addition a standby has not applied.
    unseen: Option<VolumeId>,
}

impl Listing {
    pub fn of(&mut self, site: &Site, leading: bool) -> PerPair<VolumeReport> {
        let (log, sessions) = (&site.log, &site.sessions);
        let holders = log.ledger.holders.iter().map(|(&id, holder)| {
            (id, (holder.node.clone(), sessions.of(id).is_some(), sessions.is_replaced(id, &holder.node)))
        });
        let unseen = log.ledger.volumes.range(VolumeId(log.applied() + 1)..).next().filter(|_| !leading);
        let facts = Facts {
            volumes: Cow::Borrowed(&log.ledger.volumes),
            leaving: Cow::Borrowed(&log.leaving),
            gaps: Cow::Borrowed(&log.survey.gaps),
            absent: Cow::Borrowed(&log.survey.absent),
            holders: holders.collect(),
            unseen: unseen.map(|(&id, _)| id),
        };
        if facts != self.0 {
            self.1 = facts.list();
            self.0 = facts.into_owned();
        }
        self.1.clone()
    }
}

impl Facts<'_> {
    fn into_owned(self) -> Facts<'static> {
        Facts {
            volumes: Cow::Owned(self.volumes.into_owned()),
            leaving: Cow::Owned(self.leaving.into_owned()),
            gaps: Cow::Owned(self.gaps.into_owned()),
            absent: Cow::Owned(self.absent.into_owned()),
            holders: self.holders,
            unseen: self.unseen,
        }
    }

    fn list(&self) -> PerPair<VolumeReport> {
        let members = self.volumes.iter().map(|(&id, volume)| (volume.name.clone(), self.volume(id, volume)));
        let leaving = self.leaving.values().map(|volume| {
            // Until its removal is applied, a power loss could bring it back with its fault.
            let VolumeReport { size_bytes, fault, .. } = self.volume(VolumeId(volume.added.number), volume);
            (volume.name.clone(), VolumeReport { size_bytes, fault, ..VolumeReport::default() })
        });
        leaving.chain(members).collect()
    }

    fn volume(&self, id: VolumeId, volume: &Volume) -> VolumeReport {
        let (gap, absent) = (self.gaps.get(&id), self.absent.get(&id));
        let unseen = self.unseen.is_some_and(|first| id >= first);
        let attachment = volume.attachment.map(|attachment| {
            let (node, connected, replaced) = self.holders.get(&attachment.binder).cloned().unwrap_or_default();
            AttachmentReport { node, generation: attachment.generation, connected, replaced }
        });
        VolumeReport {
            size_bytes: volume.size_bytes,
            missing_bytes: if unseen || absent.is_some() {
                volume.size_bytes
            } else {
                gap.map_or(0, |gap| gap.missing_bytes)
            },
            first_copy: unseen || gap.is_some_and(|gap| gap.first_copy),
            fault: absent.or(gap.and_then(|gap| gap.aside.as_ref())).cloned(),
            attachment,
            breaks: volume.breaks,
            broken_on: volume.broken_on.clone(),
            broken_because: None,
        }
    }
}
