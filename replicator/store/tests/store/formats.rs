//! Each folder in `tests/fixtures` was written by a released format, and must open whole for ever.

use crate::site::{DATA, Site, block, write};
use gemel_control::*;
use gemel_store::{Error, ImageDone, ImageJob, JournalDone, JournalJob, Rebase};
use gemel_wire::{BinderId, BlockMap, Change, Entry, Op, Position, RequestId, Term, VolumeId, digests};
use std::{fs, path::Path, path::PathBuf};

pub fn fixture(format: u32) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/fixtures/format-{format}"))
}

fn orders() -> Orders {
    let mark = Mark {
        plan: "bank".into(),
        plan_uid: "uid".into(),
        id: "first".into(),
        failover: false,
        allow_data_loss: false,
        max_loss_millis: Some(5000),
    };
    Orders {
        reserved: Default::default(),
        record: Record {
            restore: None,
            torn: None,
            revision: 9,
            epoch: Epoch(2),
            active: "west".into(),
            standby: "east".into(),
            logs: ["east", "west"].map(|site| (site.into(), LogName(format!("{site}-log")))).into(),
            mode: Mode::Async,
            stale: Some(Ticket { incarnation: 3, count: 4 }),
            lease: Some(Lease {
                millis: 2000,
                armed: true,
                granted: Some(Stamp { incarnation: 3, micros: 5 }),
                arrival: None,
            }),
            max_loss_millis: None,
            swap: Some(mark),
        },
        quiesce: false,
        settings: Settings {
            on_secondary_loss: SecondaryLoss::Block,
            max_lag_millis: 1000,
            high_water_percent: 60,
            offload_timeout_millis: 2000,
            reserve_bytes: 1 << 20,
            when_full: WhenFull::Hold,
            copy_bytes_per_second: Some(1 << 20),
            suspend: Some(Suspend::Drain),
        },
        volumes: [(
            "data".into(),
            VolumeOrder { size_bytes: 16384, error_level: ErrorLevel::Volume, add: true, grow: false },
        )]
        .into(),
        remove: ["old".into()].into(),
        fence: [("data".into(), Generation(3))].into(),
        verify: Some(Verify { id: "nightly".into(), repair: true }),
    }
}

/// One entry of every kind. Entry 8 adds a pair, and entry 9 removes it.
fn unapplied() -> Vec<Op> {
    let (binder, node) = (BinderId(8), || "node-b".to_owned());
    vec![
        Op::Add { name: "old".into(), size_bytes: 4096, used: true, source: LogName("west-log".into()) },
        Op::Remove { volume: VolumeId(8) },
        Op::Open { log: LogName("west-log".into()) },
        Op::Detach { volume: DATA },
        Op::Break { volume: DATA, node: node() },
        Op::Attach { volume: DATA, binder, node: node(), id: RequestId(1) },
        Op::Use { volume: DATA },
        Op::Presence { binder, present: false },
        Op::Check { extent: block(0, 1).extent(), digests: digests(&[1; 4096]) },
        Op::Fill { change: Change::zeros(block(0, 0).extent()) },
        write(3, 5),
        Op::Heartbeat,
    ]
}

/// A site that led, lost one write in a failover, and is halfway through the resync. That takes every kind of file.
fn site_in_a_resync() -> Site {
    let site = Site::new();
    let mut store = site.found();
    store.append([Op::Attach { volume: DATA, binder: BinderId(7), node: "node-a".into(), id: RequestId(0) }]);
    store.append([write(0, 1), write(1, 2)]);
    store.apply();
    let ImageDone::Changes(mut ledger, _) = store.run(ImageJob::Changes { common: None }) else { unreachable!() };
    store.append([write(2, 3)]);
    store.apply();

    store.term = Term { epoch: Epoch(2), incarnation: 1 };
    ledger.apply(&Entry { position: Position { term: store.term, number: 6 }, time_micros: 6, op: Op::Heartbeat });
    let mut changed = BlockMap::default();
    changed.insert(block(1, 4).extent());
    store.run(ImageJob::Rebase(Rebase { ledger: *ledger, common: Some(5), changed: Some(changed) }.into()));
    store.end = store.replica.survey().applied;
    store.append([Op::Fill { change: block(1, 4) }]);
    store.apply();
    store.checkpoint(7);
    store.append(unapplied());
    assert!(matches!(store.journal.run(JournalJob::SaveOrders(orders().into())), JournalDone::SavedOrders(Ok(_))));
    site
}

#[test]
fn format_1_opens_whole() {
    let site = Site::copy_of(&fixture(1));
    let mut store = site.open().unwrap();
    assert_eq!(store.found.orders, Some(orders()));
    assert_eq!(store.found.entries.iter().map(|entry| entry.op.clone()).collect::<Vec<_>>(), unapplied());
    assert_eq!(store.found.ledger.holder_of(DATA), Some(BinderId(7)));
    assert_eq!(store.found.survey.gaps[&DATA].missing_bytes, 4096);
    assert_eq!(site.blocks(), [1, 4, 3, 0]);

    let ImageDone::Loss(Some(loss)) = store.run(ImageJob::LoadLoss { skip: 0 }) else { panic!("no loss report") };
    let lost = LossEntry {
        number: 6,
        pair: "data".into(),
        offset: 8192,
        length: 4096,
        time_micros: 6,
        salvage_offset: Some(0),
    };
    assert_eq!((loss.summary.consistency_point, loss.writes), (5, vec![lost]));
    assert_eq!(fs::read(site.folder().join("salvage-2")).unwrap(), [3; 4096]);

    store.apply();
    assert_eq!(site.blocks(), [0, 4, 3, 5]);
    store.run(ImageJob::RollBack { end: store.end });
    assert_eq!(site.blocks(), [1, 2, 3, 0]);
    assert!(store.replica.survey().gaps.is_empty());
}

/// If this fails, raise the format, add a fixture for it, and keep reading the old ones.
#[test]
fn until_a_volume_grows_this_release_writes_format_1() {
    assert_is_fixture(&site_in_a_resync(), 1);
}

pub fn assert_is_fixture(site: &Site, format: u32) {
    let fixture = fixture(format);
    for file in fs::read_dir(site.folder()).unwrap().map(Result::unwrap) {
        let name = file.file_name();
        if std::env::var_os("GEMEL_NEW_FIXTURE").is_some() && !fixture.join(&name).exists() {
            fs::create_dir_all(&fixture).unwrap();
            fs::copy(file.path(), fixture.join(&name)).unwrap();
        }
        assert!(fs::read(file.path()).ok() == fs::read(fixture.join(&name)).ok(), "{name:?} has changed its format");
    }
}

#[test]
fn a_later_format_is_refused_and_left_alone() {
    let site = Site::copy_of(&fixture(1));
    site.edit("control", |control| {
        control[8] = 3;
        let checksum = crc32c::crc32c(&control[..12]);
        control[12..16].copy_from_slice(&checksum.to_le_bytes());
    });
    assert!(matches!(site.open(), Err(Error::Format { found: 3, .. })));
    for name in ["journal", "checkpoint", "undo", "data.img"] {
        assert!(fs::read(site.folder().join(name)).unwrap() == fs::read(fixture(1).join(name)).unwrap(), "{name}");
    }
}
