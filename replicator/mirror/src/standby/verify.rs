//! Comparing the two copies while the application writes.

use crate::log::Log;
use gemel_control::{Difference, Verify, VerifyReport};
use gemel_wire::{BlockMap, Entry, Extent, Ledger, Op, Want};

const LISTED_DIFFERENCES: usize = 100;

pub struct Verification {
    pub report: VerifyReport,
    repair: bool,
    uncompared: BlockMap,
    unrepaired: BlockMap,
}

impl Verification {
    /// Keeps `current` in line with what the orders ask for.
    pub fn follow(current: &mut Option<Self>, wanted: Option<&Verify>, log: &Log) {
        current.take_if(|current| wanted.is_none_or(|wanted| wanted.id != current.report.id));
        if let (None, Some(Verify { id, repair })) = (&current, wanted) {
            let mut uncompared = BlockMap::default();
            for (&volume, known) in &log.ledger.volumes {
                uncompared.insert(Extent::new(volume, 0..known.size_bytes));
            }
            // A cold log knows of no volumes yet, and would find them all equal.
            *current = log.ledger.lineage.is_some().then(|| Self {
                report: VerifyReport { id: id.clone(), total_bytes: uncompared.bytes(), ..VerifyReport::default() },
                repair: *repair,
                uncompared,
                unrepaired: BlockMap::default(),
            });
        }
    }

    /// What to ask for next. All that was asked for before must be applied.
    pub fn next_round(&mut self, ledger: &Ledger) -> Option<Vec<Want>> {
        for map in [&mut self.uncompared, &mut self.unrepaired] {
            map.confine(ledger);
        }
        let repairs = self.unrepaired.iter().map(|(volume, blocks)| (volume, blocks.clone(), false));
        let wants =
            Want::round(repairs.chain(self.uncompared.iter().map(|(volume, blocks)| (volume, blocks.clone(), true))));
        self.report.done = wants.is_empty();
        (!wants.is_empty()).then_some(wants)
    }

    pub fn saw(&mut self, entry: &Entry) {
        if let Op::Fill { change } = &entry.op {
            self.unrepaired.remove(change.extent());
        }
    }

    pub fn checked(&mut self, ledger: &Ledger, checked: &[Extent], differing: &BlockMap) {
        let fresh: Vec<_> = checked.iter().flat_map(|&extent| self.uncompared.runs(extent)).collect();
        for extent in fresh {
            self.uncompared.remove(extent);
            self.report.compared_bytes += extent.length;
            for run in differing.runs(extent) {
                self.list(ledger.volumes.get(&run.volume).map_or("", |volume| &volume.name), run);
                if self.repair {
                    self.unrepaired.insert(run);
                }
            }
        }
    }

    fn list(&mut self, pair: &str, Extent { offset, length, .. }: Extent) {
        let VerifyReport { differences, differing_bytes, .. } = &mut self.report;
        *differing_bytes += length;
        if let Some(last) =
            differences.last_mut().filter(|last| last.pair == pair && last.offset + last.length == offset)
        {
            last.length += length;
        } else if differences.len() < LISTED_DIFFERENCES {
            differences.push(Difference { pair: pair.into(), offset, length });
        }
    }
}
