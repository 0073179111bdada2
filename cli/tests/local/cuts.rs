//! Cuts among the two sites, the binder and the operator, under automatic failover.
//!
//! A set of cuts is a number below 1,024, with a bit for each direction of the five links. `GEMEL_CUTS=N` runs N
//! sets from `GEMEL_FIRST_CUT` on, in place of the usual few. `GEMEL_CUT_MILLIS` says how long each lasts.

use gemel_harness::line::Line;
use gemel_harness::scene::{EAST, GROUP, Scene, WEST, other};
use gemel_harness::script::Script;
use gemel_harness::steps::{plan, with};
use gemel_testbed::setting;
use serde_json::json;
use std::time::{Duration, Instant};

/// Long enough for a lease of one second to run out, and for a failover after it.
const CUT_MILLIS: u64 = 2500;

/// The active site is cut off from all but the binder; is not heard; hears only the binder; is cut from its standby,
/// with the operator cut from that too; is cut off as at first, while the binder has no way to the standby.
const USUAL: [u64; 5] = [0b00_00_00_11_11, 0b00_00_00_01_01, 0b00_00_00_10_10, 0b00_00_11_00_11, 0b11_00_00_11_11];
/// Of those, these last until the standby serves. In the second it begins without the binder's writes.
const FAILING_OVER: [u64; 2] = [USUAL[0], USUAL[4]];

fn directions(active: &str, set: u64) -> Vec<[&str; 2]> {
    let standby = other(active);
    let links =
        [[active, standby], [active, "operator"], [standby, "operator"], [active, "binder"], [standby, "binder"]];
    let all = links.into_iter().flat_map(|[one, other]| [[one, other], [other, one]]);
    all.enumerate().filter(|(bit, _)| set >> bit & 1 == 1).map(|(_, direction)| direction).collect()
}

#[test]
fn no_set_of_cuts_makes_two_writers_and_the_copies_converge() {
    let scene = Scene::new();
    assert!(scene.command(&["up"]).env("GEMEL_RELAY_ALL", "1").output().unwrap().status.success());
    scene.start(json!({}));
    scene.apply(&[with(plan(GROUP, &[GROUP]), "automatic", json!({"after": "1s", "holdDown": "0s"}))]);
    let writer = Script::new(1).run(&scene.socket()).slowly();
    let (first, count) = (setting("GEMEL_FIRST_CUT", 0), setting("GEMEL_CUTS", 0));
    let cut_for = Duration::from_millis(setting("GEMEL_CUT_MILLIS", CUT_MILLIS));
    let mut lines = [EAST, WEST].map(|site| scene.line(site));
    for set in if count > 0 { (first..first + count).collect() } else { USUAL.to_vec() } {
        scene.wait("sp", GROUP, "Automatic");
        let before = scene.group().record.unwrap();
        let cuts = directions(&before.active, set);
        cuts.iter().for_each(|[from, to]| drop(scene.run(&["link", "cut", "--from", from, "--to", to])));

        // Once a site has been seen to hold an epoch, none may be seen to serve an older one.
        let (start, mut newest) = (Instant::now(), before.epoch);
        let mut awaits_failover = count == 0 && FAILING_OVER.contains(&set);
        while start.elapsed() < cut_for || awaits_failover {
            assert!(start.elapsed() < cut_for + gemel_testbed::PATIENCE, "the standby does not take over");
            for report in lines.iter_mut().map(Line::report) {
                let (site, serves, epoch) = (report.site, report.idle.is_none(), report.record.unwrap().epoch);
                assert!(
                    !serves || epoch >= newest,
                    "site {site} serves epoch {epoch} after {newest}, with {cuts:?} cut"
                );
                newest = newest.max(epoch);
                awaits_failover &= !(serves && epoch > before.epoch);
            }
            std::thread::sleep(Duration::from_millis(50));
        }
        println!("set {set}: {cuts:?}: epoch {} to {newest}", before.epoch);
        scene.run(&["link", "heal"]);
        writer.await_more(64 << 10);
        scene.await_protected();
    }
    let script = writer.stop();
    assert_eq!(script.prefix_in(&scene.served()), script.log.len());
    scene.assert_both_hold(&script);
}
