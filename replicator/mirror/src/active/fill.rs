//! Answering the standby's requests for blocks: the first copy, a resync, a comparison.
//!
//! The answers are entries of the sequence, so no write can pass one or be undone by it.

use crate::active::feed::Feed;
use crate::active::sequence::Sequence;
use crate::io::Purpose;
use crate::retry::Retry;
use crate::site::Site;
use gemel_control::{BLOCK_BYTES, Settings};
use gemel_store::{Error, ImageDone, ImageJob};
use gemel_wire::{Blocks, Change, Content, Entry, Extent, Op, PeerMessage, Want, digests};
use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

/// The most extents in one job.
const JOB_EXTENTS: usize = 256;

#[derive(Default)]
pub struct Filler {
    /// What is left of the last request, until it has been answered.
    wants: Option<VecDeque<Want>>,
    job: Retry,
    /// Writes are held, so what a job has read is not numbered.
    held: bool,
    /// The real content of entries that are heartbeats in this site's journal, until the standby has applied them.
    ops: BTreeMap<u64, Op>,
    bytes: u64,
    rate: Option<u64>,
    /// When the rate limit allows the next job.
    due: Duration,
}

impl Filler {
    pub fn dress(&self, entry: &mut Entry) {
        if let Some(op) = self.ops.get(&entry.number()) {
            entry.op = op.clone();
        }
    }

    pub fn release(&mut self, applied: u64) {
        while let Some(oldest) = self.ops.first_entry().filter(|oldest| *oldest.key() <= applied) {
            self.bytes -= oldest.remove().cost();
        }
    }
}

impl Feed {
    /// Joins a volume's pieces again. A job for each would make an empty 16 TiB volume wait for 512 of them.
    pub fn handle_wants(&mut self, wants: Vec<Want>) {
        let queue = self.filler.wants.get_or_insert_default();
        for want in wants {
            match queue.back_mut().filter(|last| (last.volume, last.digests) == (want.volume, want.digests)) {
                Some(last) => last.blocks.union(&want.blocks),
                None => queue.push_back(want),
            }
        }
    }

    pub fn fault(&self) -> Option<&String> {
        self.filler.job.fault.as_ref()
    }

    pub fn is_pacing(&self) -> bool {
        self.filler.rate.is_some() && self.filler.wants.is_some()
    }

    pub fn advance_fill(&mut self, site: &mut Site, settings: &Settings, quiesced: bool) {
        let (filler, now) = (&mut self.filler, site.io.uptime());
        filler.held = quiesced || self.drain.is_some();
        if std::mem::replace(&mut filler.rate, settings.copy_bytes_per_second) != filler.rate {
            filler.due = now;
        }
        let Some(wants) = filler.wants.as_mut().filter(|_| filler.job.is_ready(now)) else { return };
        let size = |want: &Want| site.log.ledger.volumes.get(&want.volume).map_or(0, |volume| volume.size_bytes);
        while wants.pop_front_if(|want| want.blocks.runs(0..size(want)).next().is_none()).is_some() {}
        let Some(want) = wants.front() else {
            filler.wants = None;
            return site.io.peer(PeerMessage::Served { stream: self.id, through: site.log.head() });
        };
        // The rest of the window is left to the application's writes.
        let room = filler.bytes < site.limits.window_bytes / 4 && site.log.bytes() < site.limits.log_bytes;
        if room && !filler.held && now >= filler.due && site.log.is_readable(want.volume) {
            let runs = want.blocks.runs(0..size(want)).take(JOB_EXTENTS);
            let extents = runs.map(|run| Extent::new(want.volume, run)).collect();
            let bytes = filler.rate.map_or(u64::MAX, |rate| rate / 10).clamp(BLOCK_BYTES, site.limits.copy_bytes);
            filler.job.running = true;
            site.io.image(Purpose::Copy(self.serial), ImageJob::Copy { extents, bytes });
        }
    }

    /// Numbers what a job has read, as it stands after the writes that the images do not have yet.
    pub fn handle_copied(&mut self, site: &mut Site, sequence: &mut Sequence, result: Result<ImageDone, Error>) {
        let filler = &mut self.filler;
        let Some(ImageDone::Copied(runs)) = filler.job.end(site.io.uptime(), result) else { return };
        let Some(want) = filler.wants.as_mut().and_then(VecDeque::front_mut).filter(|_| !filler.held) else { return };
        let mut touched = Blocks::default();
        site.log
            .changes()
            .filter(|change| change.volume == want.volume)
            .for_each(|change| touched.insert(change.extent().bytes()));
        let (mut changes, mut read) = (Vec::new(), 0);
        for run in runs.into_iter().filter(|run| site.log.ledger.covers(run.extent())) {
            let extent = run.extent();
            want.blocks.remove(extent.bytes());
            let is_touched = touched.runs(extent.bytes()).next().is_some();
            match &run.content {
                Content::Data(data) if is_touched => {
                    let mut data = data.to_vec();
                    site.log.overlay(extent, &mut data);
                    changes.push(Change { content: Content::Data(data.into()), ..run.clone() });
                }
                Content::Zeros(_) if is_touched => {
                    // The standby will ask again for the blocks that are left out.
                    let rest = Blocks::of(extent.bytes()).without(&touched);
                    changes.extend(
                        rest.runs(extent.bytes()).map(|bytes| Change::zeros(Extent::new(extent.volume, bytes))),
                    );
                }
                _ => changes.push(run.clone()),
            }
            read += if matches!(run.content, Content::Data(_)) { extent.length } else { 0 };
        }
        for change in changes {
            let op = match &change.content {
                _ if !want.digests => Op::Fill { change },
                Content::Data(data) => Op::Check { extent: change.extent(), digests: digests(data) },
                Content::Zeros(_) => Op::Check { extent: change.extent(), digests: Default::default() },
            };
            filler.bytes += op.cost();
            filler.ops.insert(sequence.append(site, Op::Heartbeat), op);
        }
        site.counters.copied_bytes += read;
        if let Some(rate) = filler.rate {
            let start = filler.due.max(site.io.uptime().saturating_sub(Duration::from_millis(100)));
            filler.due = start + Duration::from_secs_f64(read as f64 / rate.max(1) as f64);
        }
    }
}
