//! The loss report of the last failover, and the data of its writes where that is at hand.
//!
//! `loss` is a sealed [`LossReport`] in JSON. `salvage-EPOCH` is the writes' data, end to end.

use crate::disk::Named;
use crate::{Error, Policy, Replica, sealed};
use gemel_control::{Epoch, LossEntry, LossReport, LossSummary};
use gemel_wire::{Change, Content, Ledger, Op, Token};

const LOSS: &str = "loss";
const PAGE_WRITES: usize = 10_000;
/// Further writes are only counted.
const LISTED_WRITES: usize = 100_000;

/// A report in the making.
struct Draft<'a> {
    ledger: &'a Ledger,
    writes: Vec<LossEntry>,
    count: u64,
    /// None once it has failed: a full disk must not stop a recovery.
    salvage: Option<Named>,
    salvaged_bytes: u64,
    room_bytes: u64,
}

impl Draft<'_> {
    fn add(&mut self, token: Token, change: Option<&Change>) {
        let Some(extent) = token.written else { return };
        self.count += 1;
        if self.writes.len() == LISTED_WRITES {
            return;
        }
        let mut salvage_offset = None;
        if let Some((Content::Data(data), file)) = change.map(|change| &change.content).zip(self.salvage.as_ref())
            && self.salvaged_bytes + extent.length <= self.room_bytes
        {
            match file.with(|file| file.write(self.salvaged_bytes, data)) {
                Ok(()) => salvage_offset = Some(self.salvaged_bytes),
                Err(_) => self.salvage = None,
            }
            self.salvaged_bytes += extent.length;
        }
        self.writes.push(LossEntry {
            number: token.number,
            pair: self.ledger.volumes.get(&extent.volume).map(|volume| volume.name.clone()).unwrap_or_default(),
            offset: extent.offset,
            length: extent.length,
            time_micros: token.time_micros,
            salvage_offset,
        });
    }

    fn finish(mut self, summary: LossSummary) -> LossReport {
        if self.salvage.is_none_or(|salvage| salvage.with(|file| file.sync()).is_err()) {
            self.writes.iter_mut().for_each(|write| write.salvage_offset = None);
        }
        LossReport { summary: LossSummary { writes: self.count, ..summary }, writes: self.writes }
    }
}

impl Replica {
    pub(crate) fn save_loss(
        &mut self,
        summary: LossSummary,
        tokens: Vec<(Token, Option<Change>)>,
        policy: &Policy,
    ) -> Result<(), Error> {
        let mut draft = self.draft(summary.epoch, policy);
        tokens.iter().for_each(|(token, change)| draft.add(*token, change.as_ref()));
        self.store_loss(draft.finish(summary))
    }

    /// Lists the writes after entry `common`, if a failover to the site that keeps `theirs` left them behind.
    pub(crate) fn save_own_loss(&mut self, theirs: &Ledger, common: Option<u64>, policy: &Policy) -> Result<(), Error> {
        let core = &self.state.core;
        let head = core.ledger.head();
        let (Some(epoch), Some(common)) = (theirs.history.epoch_after(head.term.epoch), common) else { return Ok(()) };
        if common == head.number || self.loss.as_ref().is_some_and(|loss| loss.epoch >= epoch) {
            return Ok(());
        }
        let mut summary = LossSummary {
            epoch,
            consistency_point: common,
            last_token: head.number,
            last_token_time_micros: core.ledger.time_micros,
            unlisted_through: Some(core.retained.number).filter(|&retained| retained > common),
            beyond_replay: core.ledger.relied_on.number > common,
            ..LossSummary::default()
        };
        let mut draft = self.draft(epoch, policy);
        let scanned = self.ring.scan(core.retained, head.number, |entry| {
            match &entry.op {
                _ if entry.number() <= common => summary.consistency_time_micros = entry.time_micros,
                Op::Write { change, .. } => draft.add(entry.token(), Some(change)),
                _ => {}
            }
            Ok(())
        });
        match scanned {
            Err(Error::Damaged(_)) => summary.unlisted_through = Some(head.number),
            other => other?,
        }
        self.store_loss(draft.finish(summary))
    }

    pub(crate) fn load_loss(&self, skip: u64) -> Result<Option<LossReport>, Error> {
        let page = |LossReport { summary, writes }| LossReport {
            summary,
            writes: writes.into_iter().skip(skip as usize).take(PAGE_WRITES).collect(),
        };
        Ok(sealed::read_json(&self.folder, LOSS)?.map(page))
    }

    fn draft(&self, epoch: Epoch, policy: &Policy) -> Draft<'_> {
        Draft {
            ledger: &self.state.core.ledger,
            writes: Vec::new(),
            count: 0,
            salvage: self.folder.create(&salvage(epoch)).ok(),
            salvaged_bytes: 0,
            // The other half is left to the resync that follows.
            room_bytes: policy.reserve_bytes / 2,
        }
    }

    fn store_loss(&mut self, report: LossReport) -> Result<(), Error> {
        sealed::write_json(&self.folder, LOSS, crate::FORMAT, &report)?;
        let epoch = report.summary.epoch;
        if let Some(earlier) = self.loss.replace(report.summary).filter(|earlier| earlier.epoch != epoch) {
            self.folder.discard(&salvage(earlier.epoch));
        }
        self.measure_salvage();
        Ok(())
    }

    pub(crate) fn measure_salvage(&mut self) {
        let file = self.loss.as_ref().and_then(|loss| self.folder.find(&salvage(loss.epoch)).ok()?);
        self.salvage_bytes = file.and_then(|file| file.with(|file| file.size()).ok()).unwrap_or(0);
    }
}

fn salvage(epoch: Epoch) -> String {
    format!("salvage-{epoch}")
}
