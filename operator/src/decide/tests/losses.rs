//! Putting a loss report together from the two sites' parts.

use super::scene::{EAST, Scene, WEST};
use crate::decide::loss::{Step, absorb, count, room, step};
use gemel_control::{Epoch, LossEntry, LossReport, LossSummary, Report, Vote};
use gemel_crds::{GroupLoss, Loss, Outcome};
use std::ops::RangeInclusive;

fn outline() -> Loss {
    Loss { to: WEST.into(), groups: vec![GroupLoss::default()], ..Loss::default() }
}

/// A site's part that lists `numbers`, and has the data of those up to `salvaged`.
fn part(numbers: RangeInclusive<u64>, salvaged: u64) -> LossReport {
    let write = |number| LossEntry {
        number,
        pair: "data".into(),
        offset: 0,
        length: 512,
        time_micros: number,
        salvage_offset: (number <= salvaged).then(|| number * 512),
    };
    let (last_token, writes) = (*numbers.end(), numbers.map(write).collect::<Vec<_>>());
    let summary = LossSummary { consistency_point: 10, last_token, writes: writes.len() as u64, ..Default::default() };
    LossReport { summary, writes }
}

#[test]
fn the_old_site_adds_the_writes_that_were_never_heard_of() {
    let mut loss = outline();
    assert_eq!(count(&loss), None);
    absorb(&mut loss, 0, WEST, part(11..=12, 11), 100);
    assert_eq!((count(&loss), loss.groups[0].completed), (Some(2), false));
    absorb(&mut loss, 0, EAST, part(11..=14, 14), 100);
    assert_eq!((count(&loss), loss.groups[0].completed, loss.groups[0].last_token), (Some(4), true, 14));
    let writes = loss.groups[0].writes.iter().map(|write| (write.number, write.arrived, write.old_salvage_offset));
    let expected = [11, 12, 13, 14].map(|number| (number, number == 11, Some(number * 512)));
    assert_eq!(writes.collect::<Vec<_>>(), expected);
}

#[test]
fn writes_that_the_old_site_has_forgotten_stay_listed() {
    let mut loss = outline();
    absorb(&mut loss, 0, WEST, part(11..=14, 0), 100);
    absorb(&mut loss, 0, EAST, part(11..=12, 12), 100);
    assert_eq!((count(&loss), loss.groups[0].writes.len(), loss.groups[0].last_token), (Some(4), 4, 14));
}

#[test]
fn writes_that_were_replayed_are_not_lost_though_the_old_site_lists_them() {
    let (mut loss, mut replayed) = (outline(), LossReport::default());
    replayed.summary.replayed = true;
    absorb(&mut loss, 0, WEST, replayed, 100);
    absorb(&mut loss, 0, EAST, part(11..=14, 14), 100);
    assert_eq!((count(&loss), loss.groups[0].writes.len(), loss.groups[0].completed), (Some(0), 0, true));
}

#[test]
fn a_replay_does_not_hide_the_writes_of_a_binder_that_the_promoted_site_never_knew() {
    let (mut loss, mut replayed, mut old) = (outline(), LossReport::default(), part(11..=14, 14));
    (replayed.summary.replayed, old.summary.beyond_replay) = (true, true);
    absorb(&mut loss, 0, WEST, replayed, 100);
    absorb(&mut loss, 0, EAST, old, 100);
    assert_eq!((count(&loss), loss.groups[0].writes.len(), loss.groups[0].replayed), (Some(4), 4, false));
}

#[test]
fn a_report_fits_its_room_at_its_wordiest_and_still_counts_every_write() {
    const BYTES: usize = 100_000;
    let name = "n".repeat(63);
    let group = GroupLoss { group: name.clone(), from: name.clone(), epoch: Epoch(u64::MAX), ..Default::default() };
    let mut loss =
        Loss { id: name.clone(), from: name.clone(), to: name.clone(), lost_writes: 0, groups: vec![group; 3] };
    let (mut said, large) = (part(u64::MAX - 999..=u64::MAX, 0), u64::MAX);
    for write in &mut said.writes {
        (write.pair, write.offset, write.length) = (name.clone(), large, large);
        (write.salvage_offset, write.time_micros) = (Some(large), 1_800_000_000_123_456);
    }
    let room = room(&loss, BYTES);
    for site in [&*name, EAST] {
        (0..3).for_each(|index| absorb(&mut loss, index, site, said.clone(), room));
    }
    assert_eq!(count(&loss), Some(3000));
    assert!((BYTES / 2..=BYTES).contains(&serde_json::to_vec(&loss).unwrap().len()));
}

/// A failover to west that has ended without a count of its losses. Also returns east's last report.
fn uncounted(stores_reports: bool) -> (Scene, Report) {
    let mut scene = Scene::new(&["Async"]);
    scene.stores_reports = stores_reports;
    let east = scene.groups[0].lose(EAST);
    scene.ask("one", WEST, true);
    for seconds in [1, 46] {
        scene.settle(Vote::Yes);
        scene.pass(seconds);
    }
    let last = scene.finish();
    assert_eq!((last.outcome, last.lost_writes), (Outcome::Committed, None));
    (scene, east)
}

fn summary() -> Option<LossSummary> {
    Some(LossSummary { epoch: Epoch(2), ..LossSummary::default() })
}

#[test]
fn a_planned_swap_ends_though_its_report_cannot_be_stored() {
    let mut scene = Scene::new(&["Sync"]);
    scene.stores_reports = false;
    scene.ask("one", WEST, false);
    let last = scene.finish();
    assert_eq!((last.outcome, last.lost_writes), (Outcome::Committed, Some(0)));
}

#[test]
fn a_failover_ends_though_its_report_cannot_be_stored_and_is_reported_on_later() {
    let (mut scene, _) = uncounted(false);
    (scene.stores_reports, scene.groups[0].site(WEST).loss) = (true, summary());
    scene.settle(Vote::Yes);
    assert_eq!(step(&scene.scope()), Some(Step::Fetch { index: 0, site: WEST.into() }));
    absorb(scene.loss.as_mut().unwrap(), 0, WEST, part(11..=12, 0), 100);
    assert_eq!(scene.finish().lost_writes, Some(2));
}

#[test]
fn the_old_sites_part_stands_alone_if_the_promoted_site_never_made_one() {
    let (mut scene, east) = uncounted(true);
    assert_eq!(step(&scene.scope()), None);
    scene.groups[0].reports.push(Report { loss: summary(), ..east });
    assert_eq!(step(&scene.scope()), Some(Step::Fetch { index: 0, site: EAST.into() }));
    absorb(scene.loss.as_mut().unwrap(), 0, EAST, part(11..=14, 14), 100);
    assert_eq!((scene.finish().lost_writes, step(&scene.scope())), (Some(4), None));
}
