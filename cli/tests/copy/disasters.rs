//! The active site and the binder die together, again and again.
//!
//! `GEMEL_KILLS` sets how often, and `GEMEL_SEED` chooses other writes and moments.

use gemel_crds::{GroupLoss, LostWrite};
use gemel_harness::scene::{EAST, Scene, other};
use gemel_harness::script::{PAIRS, Script};
use gemel_testbed::{setting, until};
use serde_json::json;
use std::fs;
use std::time::SystemTime;

/// What else is wrong when the site dies.
#[derive(Clone, Copy, Debug)]
enum Weather {
    /// The standby has stood still for a while, so tokens are far ahead of their data.
    Congested,
    /// The link is cut first, so the last writes are never heard of.
    Cut,
    /// Both, so each connection ends at another point and data arrives beyond a gap.
    Torn,
    Clear,
}

const WEATHERS: [Weather; 4] = [Weather::Congested, Weather::Cut, Weather::Torn, Weather::Clear];

#[derive(Debug, Default)]
struct Totals {
    kept: usize,
    listed: usize,
    salvaged: usize,
    unheard: usize,
}

#[test]
fn the_other_site_holds_an_exact_prefix_and_the_loss_report_agrees_with_the_writers_log() {
    let (kills, seed) = (setting("GEMEL_KILLS", 8), setting("GEMEL_SEED", 1));
    let scene = Scene::up(json!({"mode": "Async", "journal": {"size": "256Mi"}}));
    scene.run(&["link", "delay", "80ms"]);
    let (mut script, mut random) = (Script::new(seed), fastrand::Rng::with_seed(seed));
    let (mut active, mut totals) = (EAST, Totals::default());
    for (kill, weather) in (0..kills).zip(WEATHERS.into_iter().cycle()) {
        println!("kill {kill}: {weather:?}");
        let (standby, start) = (other(active), script.log.len());
        let writer = script.run(&scene.socket());
        writer.await_more(random.usize(1..8 << 20));
        let stalled = matches!(weather, Weather::Congested | Weather::Torn).then(|| scene.stall(standby));
        if stalled.is_some() {
            // The first time, more than the link lets be under way.
            writer.await_more(if kill == 0 { 40 << 20 } else { random.usize(1..40 << 20) });
        }
        if matches!(weather, Weather::Cut | Weather::Torn) {
            scene.run(&["link", "cut"]);
            writer.await_more(random.usize(256 << 10..2 << 20));
        }
        scene.disaster(active);
        drop(stalled);
        script = writer.stop();

        scene.fail_over(standby);
        let kept = script.prefix_in(&scene.served());
        assert!(kept >= start, "the standby was Protected with {start} writes, and has {kept}");
        let first = scene.loss();
        let listed = check_promoted_sites_report(&script, kept, &first);
        totals.salvaged += check_salvage(&scene, standby, &script, kept, &first, |write| write.salvage_offset);

        scene.run(&["link", "heal"]);
        scene.run(&["site", "start", active]);
        until("the old site has completed the report", || scene.loss().completed);
        check_completed_report(&script, kept, &first, &scene.loss());
        let salvaged = check_salvage(&scene, active, &script, kept, &scene.loss(), |write| write.old_salvage_offset);
        assert!(kept + salvaged >= script.flushed(), "the old site has not kept every flushed write");
        scene.await_protected();

        totals.kept += kept - start;
        totals.listed += listed;
        totals.unheard += script.log.len() - kept - listed;
        script.rewind(kept);
        active = standby;
    }
    println!("{kills} kills: {totals:?}");
    assert!(totals.kept > 0 && totals.listed > 0 && totals.unheard > 0, "some kind of write was never seen");
    scene.assert_both_hold(&script);
}

/// Whether `lost` is write `index` of the writer's log, by its place and its time.
fn is_write(script: &Script, index: usize, lost: &LostWrite) -> bool {
    let time = SystemTime::from(lost.time.as_ref().expect("a lost write has a time").0);
    script.log.get(index).is_some_and(|write| {
        (PAIRS[write.pair], write.offset as u64, write.length as u64) == (&lost.pair, lost.offset, lost.length)
            && write.completed.is_none_or(|completed| time <= completed)
            && index.checked_sub(1).is_none_or(|before| script.log[before].issued <= time)
    })
}

/// Returns how many writes it lists up to its last token.
fn check_promoted_sites_report(script: &Script, kept: usize, report: &GroupLoss) -> usize {
    assert!(report.reported && !report.completed, "{report:?}");
    assert!(!report.replayed, "the binder was dead, and has replayed nothing");
    assert_eq!(report.lost_writes, report.writes.len() as u64);
    // Data may have overtaken its token, and is then listed beyond the last one.
    let heard = report.writes.partition_point(|lost| lost.number <= report.last_token);
    let mut missing = kept..script.log.len();
    for (position, lost) in report.writes.iter().enumerate() {
        let index = missing.find(|&index| is_write(script, index, lost));
        assert!(index.is_some() && lost.number > report.consistency_point, "{lost:?} is listed, but is not missing");
        assert!(position >= heard || index == Some(kept + position), "write {} is not listed", kept + position);
    }
    // A write is numbered before it completes, and all clocks here are one.
    let times = [(kept, &report.consistency_time), (kept + heard, &report.last_token_time)];
    for (count, time) in times.map(|(count, time)| (count, SystemTime::from(time.as_ref().unwrap().0))) {
        let next = script.log.get(count).and_then(|write| write.completed);
        assert!(next.is_none_or(|next| time <= next), "write {count} is unaccounted for, and came before {time:?}");
    }
    heard
}

/// The old site's journal shows which entry each write was, and so whether the first report left any out.
fn check_completed_report(script: &Script, kept: usize, first: &GroupLoss, completed: &GroupLoss) {
    assert_eq!((completed.consistency_point, completed.unlisted_through), (first.consistency_point, None));
    assert_eq!(completed.lost_writes, completed.writes.len() as u64);
    let known = completed.writes.iter().take_while(|lost| lost.number <= completed.last_token);
    for (index, lost) in (kept..).zip(known) {
        assert!(is_write(script, index, lost), "{lost:?} is not write {index}: {:?}", script.log.get(index));
        let was_listed = first.writes.iter().any(|listed| listed.number == lost.number);
        assert!(was_listed || lost.number > first.last_token, "{lost:?} was heard of, and not listed");
    }
}

/// Returns how many writes `site` has salvaged.
fn check_salvage(
    scene: &Scene,
    site: &str,
    script: &Script,
    kept: usize,
    report: &GroupLoss,
    offset: fn(&LostWrite) -> Option<u64>,
) -> usize {
    let salvage = fs::read(scene.journal(site).join(format!("salvage-{}", report.epoch))).unwrap_or_default();
    let salvaged: Vec<_> = report.writes.iter().filter_map(|lost| Some((lost, offset(lost)? as usize))).collect();
    let mut missing = kept..script.log.len();
    for &(lost, offset) in &salvaged {
        let index = missing.find(|&index| is_write(script, index, lost)).unwrap();
        assert!(salvage[offset..][..lost.length as usize] == script.data(index), "{lost:?} has other data");
    }
    salvaged.len()
}
