//! Which instance the record trusts, after each thing that can befall a facility.

use gemel_control::{Epoch, Mark};
use gemel_structure::{Id, Phase, Record, Refusal, Report, Reports, State};

const SITES: [&str; 2] = ["east", "west"];

/// A facility in its `run`th process, with a blank instance.
fn blank(site: &str, run: u32) -> Report {
    let (run, instance) = (Id(format!("{site}-run-{run}")), Id(format!("{site}-{run}")));
    Report { site: site.into(), run, instance, ..Report::default() }
}

fn under(record: &Record, state: State, report: &Report) -> Report {
    Report { revision: record.revision, served_in: Some(record.epoch), state, ..report.clone() }
}

fn broken(record: &Record, report: &Report) -> Report {
    under(record, State::Broken { cause: "silence".into() }, report)
}

fn restarted(record: &Record, site: &str) -> Report {
    Report { revision: record.revision, ..blank(site, 2) }
}

fn paired(record: &Record, [one, other]: &[Report; 2]) -> [Report; 2] {
    [(one, other), (other, one)].map(|(it, peer)| under(record, State::Duplexed { partner: peer.instance.clone() }, it))
}

fn duplex() -> (Record, [Report; 2]) {
    let reports = SITES.map(|site| blank(site, 1));
    let first = Record::found(SITES, Reports(&reports)).unwrap();
    let record = first.advance(Reports(&paired(&first, &reports))).unwrap();
    let reports = paired(&record, &reports);
    (record, reports)
}

#[test]
fn the_first_record_waits_for_both_sites_and_follows_the_newest_data() {
    let [east, west] = SITES.map(|site| blank(site, 1));
    assert_eq!(Record::found(SITES, Reports(std::slice::from_ref(&east))), Err(Refusal::Unreachable("west".into())));
    let faulty = Report { fault: Some("no log".into()), ..west.clone() };
    assert!(matches!(Record::found(SITES, Reports(&[east.clone(), faulty])), Err(Refusal::Fault(..))));
    assert_eq!(Record::found(SITES, Reports(&[west.clone(), east.clone()])).unwrap().active, "east");

    let stored = |report, epoch, revision| Report { served_in: Some(Epoch(epoch)), revision, ..report };
    let record = Record::found(SITES, Reports(&[stored(east, 3, 12), stored(west, 4, 9)])).unwrap();
    assert_eq!((&*record.active, record.epoch, record.revision), ("west", Epoch(5), 13));
    assert_eq!(record.standby_instance, None);
}

#[test]
fn a_standby_counts_only_once_both_sides_say_that_they_are_paired_in_this_epoch() {
    let blanks = SITES.map(|site| blank(site, 1));
    let record = Record::found(SITES, Reports(&blanks)).unwrap();
    let [east, west] = paired(&record, &blanks);
    for doubtful in [
        Report { state: State::Receiving, ..west.clone() },
        Report { served_in: Some(Epoch(0)), ..west.clone() },
        Report { instance: Id("another".into()), ..west.clone() },
    ] {
        let reports = [east.clone(), doubtful];
        assert_eq!((record.advance(Reports(&reports)), record.phase(Reports(&reports))), (None, Phase::Rebuilding));
    }
    let (record, reports) = duplex();
    assert_eq!((record.advance(Reports(&reports)), record.phase(Reports(&reports))), (None, Phase::Duplex));
}

#[test]
fn a_survivor_is_one_that_has_asked_under_this_record_and_the_active_site_comes_first() {
    let (record, [east, west]) = duplex();
    let survivor = |reports: &[Report]| record.advance(Reports(reports)).map(|next| next.active);
    assert_eq!(survivor(std::slice::from_ref(&west)), None);
    assert_eq!(survivor(&[Report { revision: record.revision - 1, ..broken(&record, &west) }]), None);
    assert_eq!(survivor(&[east.clone(), broken(&record, &west)]), None);
    assert_eq!(survivor(&[broken(&record, &west), broken(&record, &east)]).unwrap(), "east");
    assert_eq!(survivor(&[restarted(&record, "east"), broken(&record, &west)]).unwrap(), "west");
    let faulty = Report { fault: Some("disk".into()), ..broken(&record, &east) };
    assert_eq!(survivor(&[faulty, broken(&record, &west)]).unwrap(), "west");

    let next = record.advance(Reports(&[broken(&record, &west)])).unwrap();
    assert_eq!((next.epoch.0, &next.run, &next.standby_instance), (record.epoch.0 + 1, &west.run, &None));
    assert_eq!(next.advance(Reports(&[broken(&next, &east)])), None, "an instance that was left behind never leads");
}

#[test]
fn the_data_is_lost_only_when_every_site_that_held_it_says_so() {
    let (record, [_, west]) = duplex();
    let [east_blank, west_blank] = SITES.map(|site| restarted(&record, site));
    let faulty = Report { fault: Some("disk".into()), ..west_blank.clone() };
    let old_news = Report { revision: record.revision - 1, ..west_blank.clone() };
    for other in [None, Some(faulty), Some(old_news), Some(west.clone())] {
        let reports: Vec<_> = other.into_iter().chain([east_blank.clone()]).collect();
        assert_eq!(record.advance(Reports(&reports)), None);
    }
    let blanks = [east_blank, west_blank];
    let lost = record.advance(Reports(&blanks)).unwrap();
    assert_eq!((lost.phase(Reports(&blanks)), lost.service(Reports(&blanks))), (Phase::Lost, Err(Refusal::Lost)));
    assert_eq!(lost.advance(Reports(&SITES.map(|site| restarted(&lost, site)))), None);

    let found = lost.advance(Reports(&[under(&lost, State::Idle, &west)])).unwrap();
    assert_eq!((found.lost, found.active_instance), (false, west.instance));
}

#[test]
fn acknowledging_a_loss_starts_a_new_instance_and_never_gives_up_one_that_answers() {
    let (record, [east, west]) = duplex();
    assert_eq!(record.acknowledge_loss(Reports(std::slice::from_ref(&west))), Err(Refusal::NotLost("west".into())));
    assert!(record.acknowledge_loss(Reports(&[])).is_err());

    let alone = record.advance(Reports(&[broken(&record, &east)])).unwrap();
    let left_behind = [under(&alone, State::Idle, &west)];
    let afresh = alone.acknowledge_loss(Reports(&left_behind)).unwrap();
    assert_eq!(afresh.active, "west");
    assert!(![&east.instance, &west.instance].contains(&&afresh.active_instance));
    assert_eq!(afresh.advance(Reports(&[under(&afresh, State::Idle, &west)])), None, "it is not lost again");
}

#[test]
fn a_swap_exchanges_the_roles_of_the_same_two_instances() {
    let (record, reports) = duplex();
    let marked = record.mark(Mark::default(), Reports(&reports)).unwrap();
    assert!(matches!(marked.mark(Mark::default(), Reports(&reports)), Err(Refusal::Marked { .. })));
    assert!(matches!(marked.hand_over(Reports(&reports)), Err(Refusal::Marked { .. })));
    assert_eq!(marked.tally(Reports(&reports)), Ok(false));
    let reports = paired(&marked, &reports);
    assert_eq!(marked.tally(Reports(&reports)), Ok(true));
    assert!(marked.tally(Reports(&reports[..1])).is_err());

    let moved = marked.commit();
    assert_eq!((&*moved.active, &moved.active_instance, &moved.swap), ("west", &reports[1].instance, &None));
    assert_eq!(moved.phase(Reports(&reports)), Phase::Duplex);
    assert_eq!(marked.back_out(), Record { revision: record.revision + 2, ..record });
}

#[test]
fn a_break_does_not_wait_for_a_swap() {
    let (record, reports) = duplex();
    let marked = record.mark(Mark::default(), Reports(&reports)).unwrap();
    let next = marked.advance(Reports(&[broken(&marked, &reports[1])])).unwrap();
    assert_eq!((&*next.active, next.swap), ("west", None));
    assert_eq!(marked.advance(Reports(&SITES.map(|site| restarted(&marked, site)))).unwrap().swap, None);
}

#[test]
fn a_record_that_the_facilities_have_overtaken_protects_nothing() {
    let (record, [east, west]) = duplex();
    let reports = [east, Report { revision: record.revision + 1, ..west }];
    assert_eq!(record.protection(Reports(&reports)), Err(Refusal::Outdated("west".into())));
}

#[test]
fn a_record_from_a_backup_names_no_survivor_and_no_loss_over_a_log_of_a_later_epoch() {
    let (backup, [east, west]) = duplex();
    let later = backup.advance(Reports(&[broken(&backup, &west)])).unwrap();
    let west = Report { served_in: Some(later.epoch), ..broken(&backup, &west) };
    let copied_anew = Report { instance: Id("another".into()), run: Id("another".into()), ..west.clone() };
    for reports in [[broken(&backup, &east), west], [restarted(&backup, "east"), copied_anew]] {
        let (reports, outdated) = (Reports(&reports), Refusal::Outdated("west".into()));
        assert_eq!(backup.advance(reports), None);
        assert_eq!((backup.acknowledge_loss(reports), backup.service(reports)), (Err(outdated.clone()), Err(outdated)));
    }
}
