//! A standby's store on a disk whose sync fails at a moment that random seeds reach too seldom.

use crate::disk::{SimDisk, Trouble, image};
use crate::site::setup;
use fastrand::Rng;
use gemel_control::{Epoch, LogName};
use gemel_store::{Cursor, ImageDone, ImageJob, Journal, JournalDone, JournalJob, Policy, Replica};
use gemel_wire::{Change, Content, Entry, Extent, Op, Position, Term, VolumeId, digests};

const VOLUME: VolumeId = VolumeId(2);

struct Standby {
    disk: SimDisk,
    journal: Journal,
    replica: Replica,
    end: Cursor,
    policy: Policy,
}

fn add() -> Op {
    Op::Add { name: "a".into(), size_bytes: 4096, used: true, source: LogName("active".into()) }
}

impl Standby {
    /// It has copied a pair of one block, and has since written twos there without a sync.
    fn new(seed: u64) -> Self {
        let disk = SimDisk::new(Rng::with_seed(seed), false);
        let (journal, replica, _) = gemel_store::open(setup(&disk, 1 << 16, [0; 2])).unwrap();
        let mut standby = Self { disk, journal, replica, end: Cursor::default(), policy: Policy::default() };
        let change = |byte| Change { volume: VOLUME, offset: 0, content: Content::Data(vec![byte; 4096].into()) };
        standby.apply(&[Op::Open { log: LogName("active".into()) }, add(), Op::Fill { change: change(1) }], false);
        standby.apply(&[Op::Fill { change: change(2) }], false);
        standby
    }

    fn apply(&mut self, ops: &[Op], failing: bool) {
        let term = Term { epoch: Epoch(1), incarnation: 1 };
        let entry = |(op, number)| Entry { position: Position { term, number }, time_micros: number, op };
        let entries: Vec<_> = ops.iter().cloned().zip(self.end.number + 1..).map(entry).collect();
        let append = JournalJob::Append { at: self.end, entries: entries.clone() };
        let JournalDone::Appended(appended) = self.journal.run(append) else { unreachable!() };
        self.end = appended.unwrap();
        self.run(ImageJob::Apply { entries, through: self.end }, failing);
    }

    fn run(&mut self, job: ImageJob, failing: bool) -> ImageDone {
        self.disk.state().trouble = failing.then(|| Trouble::Failing(image("a"), 100));
        let tried = self.replica.run(job.clone(), &self.policy);
        self.disk.state().trouble = None;
        tried.or_else(|_| self.replica.run(job, &self.policy)).unwrap()
    }

    /// For each of its requests, whether it would trust a comparison.
    fn compares(&mut self) -> Vec<bool> {
        let ImageDone::Wants(wants) = self.run(ImageJob::Wants { skip: [].into() }, false) else { unreachable!() };
        wants.iter().map(|want| want.digests).collect()
    }
}

#[test]
fn an_image_whose_last_sync_failed_is_copied_again_when_it_rejoins_and_any_other_is_compared() {
    for (sync_fails, in_one_batch) in [(false, false), (false, true), (true, false), (true, true)] {
        let mut standby = Standby::new(1);
        if in_one_batch {
            standby.apply(&[Op::Remove { volume: VOLUME }, add()], sync_fails);
        } else {
            standby.apply(&[Op::Remove { volume: VOLUME }], sync_fails);
            standby.apply(&[add()], false);
        }
        assert_eq!(standby.compares(), [!sync_fails]);
    }
}

#[test]
fn a_verification_that_finds_a_block_right_in_the_page_cache_does_not_excuse_its_copy() {
    // The seed decides whether the failed sync leaves the write in the cache, and whether on the disk.
    for seed in 0..8 {
        let mut standby = Standby::new(seed);
        standby.policy.essential = Some(Default::default());
        let end = standby.end;
        standby.run(ImageJob::Checkpoint { retain: end, floor: end.number, hint: end }, true);
        let check = Op::Check { extent: Extent::new(VOLUME, 0..4096), digests: digests(&[2; 4096]) };
        standby.apply(&[check], false);
        assert_eq!(standby.compares(), [false], "seed {seed}");
    }
}
