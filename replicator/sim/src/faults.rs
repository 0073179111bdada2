//! What goes wrong, and what people ask for, while the applications write.

use crate::disk::{IMAGES, JOURNAL, STORE, SimDisk, Trouble, image};
use crate::network::Party;
use crate::operator::{random_automatic, random_settings};
use crate::site::setup;
use crate::world::{PAIRS, World};
use crate::{Options, Verdict};
use clap::ValueEnum;
use fastrand::Rng;
use gemel_control::{BLOCK_BYTES, Fitness, Mode, Suspend, Verify};
use gemel_mirror::Input;
use gemel_wire::MAX_WRITE_BYTES;
use std::path::{Path, PathBuf};

/// One kind of event. Each seed picks some kinds, so that the rare ones are not always drowned by the others.
#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Fault {
    PowerLoss,
    Kill,
    CleanRestart,
    CutLink,
    CutBinder,
    CutOperator,
    KillBinder,
    ReplaceBinder,
    FailingDisk,
    FullDisk,
    SlowDisk,
    FlippedBit,
    BlankDisk,
    Swap,
    Failover,
    Suspend,
    ChangeMode,
    ChangeSettings,
    Verify,
    MovePair,
    AddOrRemovePair,
    Fence,
    Grow,
    ChangeRelease,
}

pub struct Faults {
    kinds: Vec<Fault>,
    /// The longest time between two, in milliseconds.
    spacing: u64,
    pub healed: bool,
    /// The site whose stored data was destroyed. The other is spared that until the group is Protected again.
    pub harmed: Option<usize>,
    /// Something has happened that a replay may not be able to make up for.
    pub may_fail_devices: bool,
    pub may_fail_reads: bool,
}

impl Faults {
    pub fn new(rng: &mut Rng, options: &Options) -> Self {
        let share = rng.u8(20..70);
        let picked = Fault::value_variants().iter().copied().filter(|_| rng.u8(..100) < share).collect();
        let (kinds, spacing) = (options.faults.clone().unwrap_or(picked), [2000, 5000, 10_000][rng.usize(..3)]);
        Self { kinds, spacing, healed: false, harmed: None, may_fail_devices: false, may_fail_reads: false }
    }
}

impl World {
    pub fn keep_striking(&mut self) {
        self.after(0..self.faults.spacing, |world| {
            let Some(&fault) = world.rng.choice(&world.faults.kinds).filter(|_| !world.faults.healed) else {
                return Ok(());
            };
            world.keep_striking();
            world.strike(fault)
        });
    }

    fn strike(&mut self, fault: Fault) -> Verdict {
        let (site, node) = (self.rng.usize(..2), self.rng.usize(..2));
        tracing::info!(?fault, site, node, "striking");
        self.note(&format!("faults: {fault:?}"));
        self.faults.may_fail_devices |=
            matches!(fault, Fault::CutBinder | Fault::KillBinder | Fault::ReplaceBinder | Fault::Fence);
        let places: [PathBuf; 4] = ["/".into(), STORE.into(), IMAGES.into(), image(PAIRS[1])];
        let place = places[self.rng.usize(..places.len())].clone();
        match fault {
            Fault::PowerLoss => {
                self.crash(site, true);
                if self.one_in(4) {
                    self.crash(1 - site, true);
                }
            }
            Fault::Kill => self.crash(site, false),
            Fault::CleanRestart => self.input(site, Input::Stop),
            Fault::CutLink => self.cut(Party::Site(site), Party::Site(1 - site)),
            Fault::CutBinder => self.cut(Party::Node(node), Party::Site(site)),
            Fault::CutOperator => self.cut(Party::Operator, Party::Site(site)),
            Fault::KillBinder => self.kill_node(node),
            Fault::ReplaceBinder => return self.replace_binder(node),
            Fault::FailingDisk => {
                self.faults.may_fail_reads = true;
                let percent = [5, 30, 100][self.rng.usize(..3)];
                self.trouble(site, Trouble::Failing(place, percent));
            }
            Fault::FullDisk => self.trouble(site, Trouble::Full(place)),
            Fault::SlowDisk => {
                self.sites[site].slowness = [100, 3000][self.rng.usize(..2)];
                self.later(move |world| world.sites[site].slowness = 3);
            }
            Fault::FlippedBit | Fault::BlankDisk => return self.harm(site, fault),
            Fault::Swap => self.request_swap(false),
            Fault::Failover => self.lose_active_site(),
            Fault::Suspend => {
                self.operator.settings.suspend = Some(if self.rng.bool() { Suspend::Drain } else { Suspend::Purge });
                self.later(|world| world.operator.settings.suspend = None);
            }
            Fault::ChangeMode => {
                self.operator.mode = if self.operator.mode == Mode::Sync { Mode::Async } else { Mode::Sync }
            }
            Fault::ChangeSettings => {
                (self.operator.settings, self.operator.automatic) =
                    (random_settings(&mut self.rng), random_automatic(&mut self.rng));
            }
            Fault::Verify => {
                self.operator.verify = Some(Verify { id: format!("{:?}", self.now), repair: self.rng.bool() })
            }
            Fault::MovePair => drop(self.homes.insert(PAIRS[self.rng.usize(..3)], node)),
            Fault::AddOrRemovePair if self.operator.pairs.insert(PAIRS[3]) => drop(self.homes.insert(PAIRS[3], node)),
            Fault::AddOrRemovePair => drop((self.operator.pairs.remove(PAIRS[3]), self.homes.remove(PAIRS[3]))),
            Fault::Grow => {
                let (pair, bytes) = (PAIRS[self.rng.usize(..PAIRS.len())], self.rng.u64(1..=16) * BLOCK_BYTES);
                // The applications read a volume back in one request.
                self.operator.sizes.entry(pair).and_modify(|size| *size = (*size + bytes).min(MAX_WRITE_BYTES as u64));
            }
            Fault::ChangeRelease => {
                self.network.old_release =
                    [None, Some(Party::Site(site)), Some(Party::Node(node))][self.rng.usize(..3)];
                self.input(site, Input::Stop);
            }
            Fault::Fence => {
                let volumes = self.operator.reports(self.now).into_iter().flat_map(|report| (*report.volumes).clone());
                self.operator.fence =
                    volumes.filter_map(|(pair, volume)| Some((pair, volume.attachment?.generation))).collect();
                self.later(|world| world.operator.fence.clear());
            }
        }
        Ok(())
    }

    fn later(&mut self, undo: impl FnOnce(&mut World) + 'static) {
        self.after(50..12_000, |world| {
            undo(world);
            Ok(())
        });
    }

    /// Ends the process now, or in the middle of some disk job to come.
    fn crash(&mut self, site: usize, cut_power: bool) {
        if self.rng.bool() {
            self.halt(site, cut_power);
        } else {
            self.sites[site].fuse_cuts_power = cut_power;
            self.sites[site].disk.state().fuse = Some(self.rng.u32(1..60));
        }
    }

    /// Cuts one direction, or both.
    fn cut(&mut self, one: Party, other: Party) {
        let both = [(one, other), (other, one)];
        let cuts = both[[0..1, 1..2, 0..2, 0..2][self.rng.usize(..4)].clone()].to_vec();
        self.network.cuts.extend(&cuts);
        self.later(move |world| world.network.cuts.retain(|cut| !cuts.contains(cut)));
    }

    fn trouble(&mut self, site: usize, trouble: Trouble) {
        tracing::info!(?trouble);
        self.sites[site].disk.state().trouble = Some(trouble);
        self.later(move |world| world.sites[site].disk.state().trouble = None);
    }

    /// The active site loses power or is cut off, and someone asks for the other.
    fn lose_active_site(&mut self) {
        let active =
            usize::from(self.operator.record.as_ref().is_some_and(|record| record.active != crate::world::SITES[0]));
        let mut cuts = [Party::Operator, Party::Site(1 - active)].map(|other| (Party::Site(active), other)).to_vec();
        if !self.one_in(4) {
            // Otherwise it hears of the failover, and stops by itself.
            cuts.push((Party::Operator, Party::Site(active)));
        }
        self.network.cuts.extend(&cuts);
        if self.rng.bool() {
            self.halt(active, true);
        }
        self.after(1500..3000, move |world| {
            let allow_data_loss = world.operator.mode == Mode::Async || world.one_in(3);
            if !world.faults.healed {
                world.request_swap(allow_data_loss);
            }
            world.later(move |world| world.network.cuts.retain(|cut| !cuts.contains(cut)));
            Ok(())
        });
    }

    /// Destroys some or all of what a site has stored, if the other has a copy to go on with.
    fn harm(&mut self, site: usize, fault: Fault) -> Verdict {
        let whole = self.sites[1 - site]
            .report()
            .is_some_and(|report| report.fitness == Fitness::Whole && !report.volumes.is_empty());
        if self.faults.harmed.is_some() || !whole || self.recover(1 - site)?.is_none() {
            return Ok(());
        }
        (self.faults.harmed, self.faults.may_fail_devices) = (Some(site), true);
        self.halt(site, true);
        self.purge_link();
        if fault == Fault::BlankDisk {
            self.sites[site].disk = SimDisk::new(self.rng.fork(), self.options.no_journal_sync);
            self.note("blank disks");
        } else if let Some((path, offset)) = self.pick_bit(site) {
            tracing::info!(?path, offset, "flipping a bit");
            if let Some(file) = self.sites[site].disk.state().file(&path) {
                file.flip(offset, self.rng.u8(..8));
            }
            self.note(&format!("flipped bits in {}", path.display()));
        }
        Ok(())
    }

    /// A byte of the bitmaps, or of any batch of the journal but the last, which would pass for a torn write.
    fn pick_bit(&mut self, site: usize) -> Option<(PathBuf, u64)> {
        let disk = self.sites[site].disk.after_power_loss(self.rng.fork());
        if self.one_in(4) {
            let path = Path::new(STORE).join("checkpoint");
            let size = disk.state().file(&path)?.cached.size;
            return Some((path, size - self.rng.u64(1..=16)));
        }
        let (_, _, recovered) = gemel_store::open(setup(&disk, self.journal_bytes, [0; 2])).ok()?;
        let batches = recovered.boundaries.windows(3);
        let batch = self.rng.choice(batches)?;
        let end = if self.rng.bool() { batch[0].offset + 64 } else { batch[1].offset };
        Some((JOURNAL.into(), self.rng.u64(batch[0].offset..end) % self.journal_bytes))
    }
}
