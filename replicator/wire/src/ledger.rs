//! What a run of entries adds up to, apart from the bytes in the images.

use crate::{BinderId, Change, Content, Entry, Extent, History, Op, Position, RequestId, VolumeId, wire_struct};
use gemel_control::{BLOCK_BYTES, Generation, LogName, MAX_VOLUME_BYTES};
use std::collections::BTreeMap;

/// A group's replicated state. Both sites reach the same ledger at the same position.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ledger {
    /// The log in which this history began.
    pub lineage: Option<LogName>,
    pub history: History,
    /// The time of the last entry.
    pub time_micros: u64,
    /// The last entry that later writes may depend on and that no binder could replay.
    pub milestone: Position,
    /// The last milestone that has a write after it.
    pub relied_on: Position,
    pub volumes: BTreeMap<VolumeId, Volume>,
    /// The binders that hold a volume.
    pub holders: BTreeMap<BinderId, Holder>,
}
wire_struct!(Ledger { lineage, history, time_micros, milestone, relied_on, volumes, holders });

/// One pair.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Volume {
    pub name: String,
    /// Tells it from a volume that got the same number in a history that was lost.
    pub added: Position,
    pub size_bytes: u64,
    pub used: bool,
    pub attachment: Option<Attachment>,
    pub breaks: u64,
    pub broken_on: Option<String>,
}
wire_struct!(Volume { name, added, size_bytes, used, attachment, breaks, broken_on });

impl Volume {
    pub fn new(name: String, added: Position, size_bytes: u64, used: bool) -> Self {
        Self { name, added, size_bytes, used, attachment: None, breaks: 0, broken_on: None }
    }
}

/// The one binder that may use a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attachment {
    pub binder: BinderId,
    /// The number of the entry that granted it.
    pub generation: Generation,
}
wire_struct!(Attachment { binder, generation });

/// A binder with at least one attachment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Holder {
    pub node: String,
    pub present: bool,
    /// A binder's writes are numbered in the order in which it sent them, so the log holds all up to this one.
    pub last_write: RequestId,
}
wire_struct!(Holder { node, present, last_write });

impl Ledger {
    pub fn head(&self) -> Position {
        self.history.head()
    }

    /// The volume of this name.
    pub fn find(&self, name: &str) -> Option<(VolumeId, &Volume)> {
        self.volumes.iter().find(|(_, volume)| volume.name == name).map(|(&id, volume)| (id, volume))
    }

    /// Whether `extent` lies within a volume.
    pub fn covers(&self, extent: Extent) -> bool {
        self.volumes.get(&extent.volume).is_some_and(|volume| extent.bytes().end <= volume.size_bytes)
    }

    /// The binder that holds `volume`.
    pub fn holder_of(&self, volume: VolumeId) -> Option<BinderId> {
        Some(self.volumes.get(&volume)?.attachment?.binder)
    }

    /// The volumes that `binder` holds.
    pub fn held_by(&self, binder: BinderId) -> impl Iterator<Item = (VolumeId, &Volume)> {
        let held = move |volume: &Volume| volume.attachment.is_some_and(|attachment| attachment.binder == binder);
        self.volumes.iter().filter(move |(_, volume)| held(volume)).map(|(&id, volume)| (id, volume))
    }

    /// Whether `entry`, from a disk or a peer, can come next.
    pub fn admits(&self, entry: &Entry) -> bool {
        let head = self.head();
        let sound = match &entry.op {
            Op::Write { change, .. } | Op::Fill { change } => self.covers(change.extent()),
            Op::Check { extent, .. } => self.covers(*extent),
            Op::Add { name, size_bytes, .. } => self.find(name).is_none() && is_size(*size_bytes),
            Op::Grow { change: change @ Change { volume, offset, content } } => {
                let at_end = self.volumes.get(volume).is_some_and(|volume| volume.size_bytes == *offset);
                at_end && matches!(content, Content::Zeros(_)) && is_size(change.extent().bytes().end)
            }
            _ => true,
        };
        sound && entry.number() == head.number + 1 && entry.position.term >= head.term
    }

    /// Takes in the next entry.
    pub fn apply(&mut self, entry: &Entry) {
        self.history.extend(entry.position);
        self.time_micros = entry.time_micros;
        if is_milestone(&entry.op) {
            self.milestone = entry.position;
        }
        match &entry.op {
            Op::Heartbeat | Op::Fill { .. } | Op::Check { .. } => {}
            Op::Open { log } => {
                self.lineage.get_or_insert_with(|| log.clone());
            }
            Op::Write { binder, id, .. } => {
                self.relied_on = self.milestone;
                self.edit_holder(*binder, |holder| holder.last_write = *id);
            }
            Op::Presence { binder, present } => self.edit_holder(*binder, |holder| holder.present = *present),
            Op::Add { name, size_bytes, used, .. } => {
                let volume = Volume::new(name.clone(), entry.position, *size_bytes, *used);
                self.volumes.insert(VolumeId(entry.number()), volume);
            }
            Op::Grow { change } => {
                self.edit_volume(change.volume, |volume| volume.size_bytes = change.extent().bytes().end)
            }
            Op::Remove { volume } => self.forget(*volume),
            Op::Attach { volume, binder, node, id } => {
                let holder = Holder { node: node.clone(), present: true, last_write: *id };
                self.holders.entry(*binder).or_insert(holder);
                self.assign(*volume, Some(Attachment { binder: *binder, generation: Generation(entry.number()) }));
            }
            Op::Detach { volume } => self.assign(*volume, None),
            Op::Use { volume } => self.edit_volume(*volume, |volume| volume.used = true),
            Op::Break { volume, node } => self.edit_volume(*volume, |volume| {
                volume.breaks += 1;
                volume.broken_on = Some(node.clone());
            }),
        }
    }

    /// Takes `volume` out.
    pub fn forget(&mut self, volume: VolumeId) {
        self.assign(volume, None);
        self.volumes.remove(&volume);
    }

    /// Whether both ledgers mean the same pair by `volume`.
    pub fn shares(&self, other: &Ledger, volume: VolumeId) -> bool {
        self.volumes.get(&volume).zip(other.volumes.get(&volume)).is_some_and(|(own, theirs)| own.added == theirs.added)
    }

    fn assign(&mut self, volume: VolumeId, attachment: Option<Attachment>) {
        let former = self.holder_of(volume);
        self.edit_volume(volume, |volume| volume.attachment = attachment);
        if let Some(former) = former
            && self.held_by(former).next().is_none()
        {
            self.holders.remove(&former);
        }
    }

    fn edit_volume(&mut self, volume: VolumeId, edit: impl FnOnce(&mut Volume)) {
        self.volumes.get_mut(&volume).map(edit);
    }

    fn edit_holder(&mut self, binder: BinderId, edit: impl FnOnce(&mut Holder)) {
        self.holders.get_mut(&binder).map(edit);
    }
}

/// Whether a volume can have this size.
pub fn is_size(bytes: u64) -> bool {
    bytes.is_multiple_of(BLOCK_BYTES) && bytes <= MAX_VOLUME_BYTES
}

/// The opening of a term is one, because a log without it may have absences that the term never knew.
fn is_milestone(op: &Op) -> bool {
    matches!(
        op,
        Op::Open { .. }
            | Op::Attach { .. }
            | Op::Detach { .. }
            | Op::Use { .. }
            | Op::Grow { .. }
            | Op::Presence { present: true, .. }
    )
}
