//! Putting a loss report together from the two sites' parts.

use crate::decide::loss::{absorb, count, room};
use gemel_control::{Epoch, LossReport, LossSummary, LostWrite};
use gemel_crds::{GroupLoss, Loss};
use std::ops::RangeInclusive;

fn outline() -> Loss {
    Loss { groups: vec![GroupLoss::default()], ..Loss::default() }
}

/// A site's part that lists `numbers`, and has the data of those up to `salvaged`.
fn part(numbers: RangeInclusive<u64>, salvaged: u64) -> LossReport {
    let write = |number| LostWrite {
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
    absorb(&mut loss, 0, part(11..=12, 11), 100);
    assert_eq!((count(&loss), loss.groups[0].completed), (Some(2), false));
    absorb(&mut loss, 0, part(11..=14, 14), 100);
    assert_eq!((count(&loss), loss.groups[0].completed, loss.groups[0].last_token), (Some(4), true, 14));
    let writes = loss.groups[0].writes.iter().map(|write| (write.number, write.arrived, write.old_salvage_offset));
    let expected = [11, 12, 13, 14].map(|number| (number, number == 11, Some(number * 512)));
    assert_eq!(writes.collect::<Vec<_>>(), expected);
}

#[test]
fn writes_that_the_old_site_has_forgotten_stay_listed() {
    let mut loss = outline();
    absorb(&mut loss, 0, part(11..=14, 0), 100);
    absorb(&mut loss, 0, part(11..=12, 12), 100);
    assert_eq!((count(&loss), loss.groups[0].writes.len(), loss.groups[0].last_token), (Some(4), 4, 14));
}

#[test]
fn writes_that_were_replayed_are_not_lost_though_the_old_site_lists_them() {
    let (mut loss, mut replayed) = (outline(), LossReport::default());
    replayed.summary.replayed = true;
    absorb(&mut loss, 0, replayed, 100);
    absorb(&mut loss, 0, part(11..=14, 14), 100);
    assert_eq!((count(&loss), loss.groups[0].writes.len(), loss.groups[0].completed), (Some(0), 0, true));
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
    [0, 1, 2, 0, 1, 2].into_iter().for_each(|index| absorb(&mut loss, index, said.clone(), room));
    assert_eq!(count(&loss), Some(3000));
    assert!((BYTES / 2..=BYTES).contains(&serde_json::to_vec(&loss).unwrap().len()));
}
