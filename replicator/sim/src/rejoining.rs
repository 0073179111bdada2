//! A standby's store on a disk that fails just as a pair leaves, which random seeds reach too seldom.

use crate::disk::{SimDisk, Trouble, image};
use crate::site::setup;
use fastrand::Rng;
use gemel_control::{Epoch, LogName};
use gemel_store::{Cursor, ImageDone, ImageJob, JournalDone, JournalJob, Policy};
use gemel_wire::{Change, Content, Entry, Op, Position, Term, VolumeId};

/// Copies a pair, removes it and adds it again, and returns whether the store would then trust a comparison.
fn compares_after_rejoining(sync_fails: bool, in_one_batch: bool) -> bool {
    let disk = SimDisk::new(Rng::with_seed(1), false);
    let (mut journal, mut replica, _) = gemel_store::open(setup(&disk, 1 << 16, [0; 2])).unwrap();
    let (mut end, policy) = (Cursor::default(), Policy::default());
    let mut apply = |ops: &[Op], failing: bool| {
        let term = Term { epoch: Epoch(1), incarnation: 1 };
        let entry = |(op, number)| Entry { position: Position { term, number }, time_micros: number, op };
        let entries: Vec<_> = ops.iter().cloned().zip(end.number + 1..).map(entry).collect();
        let JournalDone::Appended(appended) = journal.run(JournalJob::Append { at: end, entries: entries.clone() })
        else {
            unreachable!()
        };
        end = appended.unwrap();
        let job = ImageJob::Apply { entries, through: end };
        disk.state().trouble = failing.then(|| Trouble::Failing(image("a"), 100));
        let tried = replica.run(job.clone(), &policy);
        disk.state().trouble = None;
        tried.or_else(|_| replica.run(job, &policy)).unwrap();
    };
    let (log, volume) = (LogName("active".into()), VolumeId(2));
    let add = Op::Add { name: "a".into(), size_bytes: 4096, used: true, source: log.clone() };
    let fill =
        |byte| Op::Fill { change: Change { volume, offset: 0, content: Content::Data(vec![byte; 4096].into()) } };
    apply(&[Op::Open { log }, add.clone(), fill(1)], false);
    apply(&[fill(2)], false);
    if in_one_batch {
        apply(&[Op::Remove { volume }, add], sync_fails);
    } else {
        apply(&[Op::Remove { volume }], sync_fails);
        apply(&[add], false);
    }
    let Ok(ImageDone::Wants(wants)) = replica.run(ImageJob::Wants { skip: [].into() }, &policy) else { unreachable!() };
    assert_eq!(wants.len(), 1);
    wants[0].digests
}

#[test]
fn an_image_whose_last_sync_failed_is_copied_again_and_any_other_is_compared() {
    let compares = |sync_fails| [false, true].map(|in_one_batch| compares_after_rejoining(sync_fails, in_one_batch));
    assert_eq!((compares(false), compares(true)), ([true; 2], [false; 2]));
}
