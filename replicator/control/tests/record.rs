//! The changes to a group's record, and what is refused.

use gemel_control::*;

const SITES: [&str; 2] = ["east", "west"];

fn cold(site: &str) -> Report {
    Report { site: site.into(), log: LogName(format!("{site}-log")), ..Report::default() }
}

/// A Sync group in step at east, and the reports of east and west.
fn protected() -> (Record, [Report; 2]) {
    let founded = Record::found(SITES, Mode::Sync, Reports(&SITES.map(cold))).unwrap();
    let record = Record { stale: None, ..founded };
    let reports = SITES.map(|site| Report {
        lineage: Some(LogName("east-log".into())),
        record: Some(record.clone()),
        idle: (site == "west").then_some(Idle::Standby),
        link: Link::Streaming,
        fitness: Fitness::Whole,
        ticket: Ticket { incarnation: 1, count: 1 },
        in_step: true,
        volumes: [("data".into(), VolumeReport::default())].into(),
        ..cold(site)
    });
    assert_eq!(record.protection(0, Reports(&reports)), Ok(()));
    (record, reports)
}

fn mark(failover: bool, allow_data_loss: bool) -> Mark {
    Mark { failover, allow_data_loss, ..Mark::default() }
}

#[test]
fn a_stale_mark_is_cleared_only_once_its_ticket_is_given_up() {
    let (record, [mut east, _]) = protected();
    (east.wants_alone, east.in_step) = (true, false);
    let alone = record.advance(Mode::Sync, None, Reports(&[east.clone()])).unwrap();
    assert_eq!(alone.stale, Some(east.ticket));

    (east.wants_alone, east.in_step, east.record) = (false, true, Some(alone.clone()));
    assert_eq!(alone.advance(Mode::Sync, None, Reports(&[east.clone()])), None);
    east.ticket.count += 1;
    assert_eq!(alone.advance(Mode::Sync, None, Reports(&[Report { record: Some(record), ..east.clone() }])), None);
    assert_eq!(alone.advance(Mode::Sync, None, Reports(&[east])).unwrap().stale, None);
}

#[test]
fn grants_that_keep_changing_the_record_do_not_keep_out_a_stale_mark() {
    let (record, [mut east, _]) = protected();
    east.wants_lease = Some(Stamp { incarnation: 1, micros: 1 });
    let granted = record.advance(Mode::Sync, Some(1000), Reports(&[east.clone()])).unwrap();
    (east.wants_alone, east.wants_lease) = (true, Some(Stamp { incarnation: 1, micros: 2 }));
    assert_eq!(granted.advance(Mode::Sync, Some(1000), Reports(&[east.clone()])).unwrap().stale, Some(east.ticket));
}

#[test]
fn a_marked_record_takes_no_other_change() {
    let (record, mut reports) = protected();
    let marked = record.mark(mark(false, false), 0, Reports(&reports)).unwrap();
    (reports[0].record, reports[0].wants_alone) = (Some(marked.clone()), true);
    assert_eq!(marked.advance(Mode::Async, None, Reports(&reports)), None);
    assert!(matches!(marked.mark(mark(true, true), 0, Reports(&reports)), Err(Refusal::Marked { .. })));
}

#[test]
fn only_votes_under_the_very_mark_count() {
    let (record, mut reports) = protected();
    let marked = record.mark(mark(false, false), 0, Reports(&reports)).unwrap();
    reports.iter_mut().for_each(|report| report.vote = Some(Vote::Yes));
    reports[1].record = Some(marked.clone());
    assert_eq!(marked.tally(Reports(&reports)), Tally::Draining("east".into()));
    reports[0].record = Some(marked.clone());
    assert_eq!(marked.tally(Reports(&reports)), Tally::Yes);
    let swapped = marked.commit();
    assert_eq!((swapped.epoch, swapped.active.as_str(), swapped.swap), (Epoch(2), "west", None));
}

#[test]
fn a_failover_that_may_lose_writes_needs_leave() {
    let (record, [_, west]) = protected();
    let reports = Reports(std::slice::from_ref(&west));
    assert!(record.needs_failover(reports));
    assert!(record.mark(mark(true, false), 0, reports).is_ok());
    for record in [Record { mode: Mode::Async, ..record.clone() }, Record { stale: Some(west.ticket), ..record }] {
        assert_eq!(record.mark(mark(true, false), 0, reports), Err(Refusal::MayLoseWrites("west".into())));
        assert!(record.mark(mark(true, true), 0, reports).is_ok());
    }
}

#[test]
fn no_leave_promotes_a_blank_half_copied_or_foreign_copy() {
    let (record, [_, west]) = protected();
    for bad in [
        Report { fitness: Fitness::Unfit, ..west.clone() },
        Report { volumes: Default::default(), ..west.clone() },
        Report { log: LogName("another".into()), ..west },
    ] {
        assert_eq!(record.mark(mark(true, true), 0, Reports(&[bad])), Err(Refusal::Unfit("west".into())));
    }
}

#[test]
fn a_journal_of_another_history_is_never_recorded_but_an_earlier_one_of_this_group_is() {
    let (record, [east, west]) = protected();
    let (log, elsewhere) = (LogName("another".into()), LogName("elsewhere".into()));
    let logs = [("east".into(), elsewhere.clone()), ("west".into(), log.clone())].into();
    let held = Some(Record { revision: 99, logs, ..record.commit() });
    let foreign = Report { log: log.clone(), lineage: Some(elsewhere), record: held, ..west.clone() };
    for reports in [&[east.clone(), foreign.clone()][..], std::slice::from_ref(&foreign)] {
        let next = record.advance(Mode::Sync, None, Reports(reports)).unwrap();
        assert_eq!((&next.logs, next.advance(Mode::Sync, None, Reports(reports))), (&record.logs, None));
        assert_eq!(next.mark(mark(true, true), 0, Reports(reports)), Err(Refusal::Unfit("west".into())));
    }
    assert_eq!(record.protection(0, Reports(&[east, foreign])), Err(Unprotected::Suspended(SuspendCause::ForeignLog)));

    let earlier = [Report { log, ..west }];
    let next = record.advance(Mode::Sync, None, Reports(&earlier)).unwrap();
    assert!(next.mark(mark(true, true), 0, Reports(&earlier)).is_ok());
}

#[test]
fn a_group_that_is_made_again_still_waits_for_the_replay_that_its_failover_counted_on() {
    let (record, mut reports) = protected();
    reports[1].record = Some(Record { max_loss_millis: Some(0), ..record.commit() });
    assert_eq!(Record::found(SITES, Mode::Async, Reports(&reports)).unwrap().max_loss_millis, Some(0));
}

#[test]
fn a_group_that_is_made_again_leads_from_the_site_that_led() {
    let (record, mut reports) = protected();
    reports[1].record = Some(record.commit());
    let again = Record::found(SITES, Mode::Sync, Reports(&reports)).unwrap();
    assert_eq!((again.active.as_str(), again.epoch), ("west", Epoch(3)));

    let found = |reports: [Report; 2]| Record::found(SITES, Mode::Sync, Reports(&reports)).unwrap_err();
    let [east, west] = protected().1;
    let wiped = Report { log: LogName("new".into()), ..cold("east") };
    assert_eq!(found([wiped, west.clone()]), Unfounded::LeaderMissing("east".into()));
    assert_eq!(found([east.clone(), cold("west")]), Unfounded::JournalMissing("west".into(), "east".into()));
    assert_eq!(found([east, Report { lineage: Some(LogName("another".into())), ..west }]), Unfounded::ForeignLogs);
}

#[test]
fn a_new_pair_never_copies_a_blank_or_outdated_image_over_data() {
    let (record, reports) = protected();
    let add = |images: [Image; 2]| {
        let mut reports = reports.clone();
        reports.iter_mut().zip(images).for_each(|(report, image)| report.candidates = [("wal".into(), image)].into());
        may_add("wal", &record, Reports(&reports))
    };
    let left = |number, last| Image::Left { at: (Epoch(1), number), last };
    for images in [
        [Image::Blank, Image::Blank],
        [Image::Written, Image::Blank],
        [left(5, false), Image::Partial],
        [left(5, true), left(5, true)],
        [left(5, true), left(4, false)],
        [left(5, true), Image::Written],
    ] {
        assert_eq!(add(images.clone()), Ok(()), "{images:?}");
    }
    for images in [
        [Image::Blank, Image::Written],
        [Image::Blank, left(5, false)],
        [Image::Written, Image::Written],
        [Image::Written, left(5, true)],
        [Image::Partial, left(5, false)],
        [left(4, true), left(5, false)],
        [left(5, false), Image::Written],
    ] {
        assert_eq!(add(images.clone()), Err(Withheld::WouldOverwrite("west".into())), "{images:?}");
    }
    assert_eq!(add([Image::Partial, Image::Blank]), Err(Withheld::Outdated("east".into())));
}

#[test]
fn a_record_restored_from_a_backup_catches_up_with_the_replicators() {
    let (restored, mut reports) = protected();
    let newer = Record { revision: 9, ..restored.commit() };
    reports.iter_mut().for_each(|report| report.record = Some(newer.clone()));
    assert_eq!(restored.protection(0, Reports(&reports)), Err(Unprotected::RecordBehind));
    assert_eq!(restored.mark(mark(true, true), 0, Reports(&reports[1..])), Err(Unprotected::RecordBehind.into()));
    let next = restored.advance(Mode::Sync, None, Reports(&reports[1..])).unwrap();
    assert_eq!(next, Record { revision: 10, stale: Some(Ticket::default()), ..newer });
}

#[test]
fn an_automatic_failover_needs_an_armed_lease_and_a_loss_within_its_limit() {
    let (record, mut reports) = protected();
    let automatic = Mark { max_loss_millis: Some(500), ..mark(true, false) };
    let offered = record.advance(Mode::Async, Some(2000), Reports(&reports)).unwrap();
    reports[1].record = Some(offered.clone());
    reports[1].watch = Some(Watch { silence_micros: 2_000_000, loss_micros: Some(500_000) });
    assert_eq!(offered.advance(Mode::Async, Some(2000), Reports(&reports)), None);
    assert_eq!(offered.mark(automatic.clone(), 0, Reports(&reports[1..])), Err(Refusal::Unarmed));

    reports[0].record = Some(offered.clone());
    let armed = offered.advance(Mode::Async, Some(2000), Reports(&reports)).unwrap();
    assert!(armed.has_lost_active(Reports(&reports[1..])) && !armed.has_lost_active(Reports(&reports)));
    assert!(armed.mark(automatic.clone(), 0, Reports(&reports[1..])).is_ok());
    for loss_micros in [Some(500_001), None] {
        reports[1].watch = Some(Watch { silence_micros: 1_999_999, loss_micros });
        assert!(!armed.has_lost_active(Reports(&reports[1..])));
        let refusal = armed.mark(automatic.clone(), 0, Reports(&reports[1..]));
        assert_eq!(refusal, Err(Refusal::BeyondMaxDataLoss("west".into())));
    }
    assert_eq!(armed.advance(Mode::Async, Some(1000), Reports(&reports)).unwrap().armed_lease(), None);
}
