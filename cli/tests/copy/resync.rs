//! A journal that overflows, and the resync that follows.

use gemel_control::{Link, SuspendCause};
use gemel_crds::PairPhase;
use gemel_harness::scene::{EAST, Scene, WEST};
use gemel_harness::script::{PAIR_BYTES, PAIRS, Script, last_write_in};
use gemel_testbed::until;
use serde_json::{Value, json};
use std::fs;
use std::time::{Duration, Instant};

const MIB: usize = 1 << 20;
const JOURNAL_BYTES: usize = 16 * MIB;

/// A group whose standby has all of some full volumes, behind a link that has just been cut.
fn cut_off(offload_timeout: &str, resync: Value) -> (Scene, Script) {
    let journal = json!({"size": JOURNAL_BYTES.to_string()});
    let scene = Scene::up(json!({"mode": "Async", "journal": journal, "resync": resync}));
    let mut script = Script::new(1);
    script.fill(&scene.socket());
    scene.await_standby(WEST, &script);
    scene.change(json!({"journal": {"offloadTimeout": offload_timeout}}));
    scene.run(&["link", "cut"]);
    (scene, script)
}

/// The same after an overflow, with about 8 MiB changed. Also returns how many writes the standby has.
fn overflowed(resync: Value) -> (Scene, Script, usize) {
    let (scene, mut script) = cut_off("100ms", resync);
    let earlier = script.log.len();
    script.write(&scene.socket(), JOURNAL_BYTES + 4 * MIB);
    (scene, script, earlier)
}

/// The same, once the resync may begin.
fn resyncing(resync: Value, rate: &str) -> (Scene, Script, usize) {
    let (scene, script, earlier) = overflowed(resync);
    scene.change(json!({"copyRateLimit": rate}));
    scene.run(&["link", "heal"]);
    (scene, script, earlier)
}

#[test]
fn writers_slow_down_and_then_run_on_and_only_the_changed_blocks_are_sent() {
    let offload_timeout = Duration::from_secs(5);
    let (scene, mut script) = cut_off("5s", json!({}));
    let start = script.log.len();
    script.write(&scene.socket(), 3 * JOURNAL_BYTES);

    // The journal holds more than the data, so its high-water mark of 8 MiB comes a little sooner.
    let writes = &script.log[start..];
    let mut totals = writes.iter().scan(0, |total, write| {
        *total += write.length;
        Some((*total, write.completed.unwrap()))
    });
    let [below, above] = [6 * MIB, 11 * MIB].map(|goal| totals.find(|&(total, _)| total >= goal).unwrap().1);
    assert!(above >= below + offload_timeout, "the writer passed the high-water mark unslowed");
    let longest = writes.iter().map(|write| write.completed.unwrap().duration_since(write.issued).unwrap()).max();
    assert!(longest.unwrap() < offload_timeout * 3 / 4, "the writer was stopped, for {longest:?}");
    until("the copy is suspended", || scene.report(EAST).link == Link::Suspended(SuspendCause::JournalFull));
    until("the pairs say why", || scene.pair("a").cause.is_some_and(|cause| cause.contains("high-water mark")));
    scene.await_unprotected("Suspended");

    let before = scene.sent_bytes(EAST);
    scene.run(&["link", "heal"]);
    scene.await_protected();
    assert_only_changes_were_sent(scene.sent_bytes(EAST) - before, script.changed_bytes_from(start));
    scene.assert_both_hold(&script);
}

#[test]
fn a_failover_in_the_middle_of_a_resync_gets_the_earlier_image_even_after_the_standby_has_restarted() {
    let (scene, script, earlier) = resyncing(json!({}), "256Ki");
    until("old blocks have been overwritten", || last_write_in(&scene.stored(WEST)[0]) > earlier);
    scene.await_unprotected("Resyncing");
    scene.await_phases([PairPhase::Resync; 4]);
    scene.run(&["site", "kill", WEST]);
    scene.disaster(EAST);
    scene.run(&["site", "start", WEST]);
    scene.fail_over(WEST);
    assert_eq!(script.prefix_in(&scene.served()), earlier);
    rejoin_east(&scene, script, earlier);
}

#[test]
fn past_the_reserve_proceed_marks_the_standby_unfit_and_finishes() {
    let (scene, script, _) = resyncing(json!({"reserve": "512Ki", "whenFull": "Proceed"}), "512Ki");
    assert!(scene.await_unprotected("Copying").contains("unfit for promotion"));
    scene.run(&["site", "kill", EAST]);
    // The mark is durable.
    scene.run(&["site", "kill", WEST]);
    scene.run(&["site", "start", WEST]);
    scene.assert_refused(&["--to", WEST, "--allow-data-loss"], "cannot lead");

    scene.run(&["site", "start", EAST]);
    scene.change(json!({"copyRateLimit": null}));
    scene.await_protected();
    scene.assert_both_hold(&script);
}

fn held() -> (Scene, Script, usize) {
    let (scene, script, earlier) = resyncing(json!({"reserve": "2Mi", "whenFull": "Hold"}), "64Mi");
    until("the pairs say why", || scene.pair("a").cause.is_some_and(|cause| cause.contains("resync.reserve")));
    scene.await_phases([PairPhase::Suspended; 4]);
    (scene, script, earlier)
}

#[test]
fn past_the_reserve_hold_keeps_the_earlier_image() {
    let (scene, mut script, earlier) = held();
    script.write(&scene.socket(), MIB);
    scene.disaster(EAST);
    scene.fail_over(WEST);
    assert_eq!(script.prefix_in(&scene.served()), earlier);
    scene.change(json!({"resync": {"reserve": "64Mi"}}));
    rejoin_east(&scene, script, earlier);
}

#[test]
fn a_held_resync_goes_on_once_the_reserve_is_raised() {
    let (scene, script, _) = held();
    scene.change(json!({"resync": {"reserve": "64Mi"}}));
    scene.await_protected();
    scene.assert_both_hold(&script);
}

#[test]
fn a_resync_keeps_to_the_rate_limit_and_the_application_does_not() {
    let (scene, mut script, earlier) = resyncing(json!({}), "4Ki");
    scene.await_unprotected("Resyncing");
    let (start, before) = (Instant::now(), scene.sent_bytes(EAST));
    scene.change(json!({"copyRateLimit": "1Mi"}));
    until("2 MiB have been sent", || scene.sent_bytes(EAST) - before >= 2 * MIB);
    // The limit allows a burst of a fifth of a second.
    assert!(start.elapsed() >= Duration::from_millis(1700), "2 MiB were sent in {:?}", start.elapsed());

    scene.change(json!({"copyRateLimit": "4Ki", "journal": {"offloadTimeout": "5s"}}));
    script.write(&scene.socket(), MIB);
    until("the writes have passed the resync", || {
        scene.stored(WEST).iter().any(|image| last_write_in(image) == script.log.len())
    });
    assert!(script.log.len() > earlier && scene.report(WEST).volumes.values().any(|volume| volume.missing_bytes > 0));
    scene.change(json!({"copyRateLimit": null}));
    scene.await_protected();
    scene.assert_both_hold(&script);
}

#[test]
fn both_sites_may_be_killed_while_suspended_and_still_only_the_changed_blocks_are_sent() {
    let (scene, script, earlier) = overflowed(json!({}));
    for command in ["kill", "start"] {
        [EAST, WEST].into_iter().for_each(|site| drop(scene.run(&["site", command, site])));
    }
    scene.run(&["link", "heal"]);
    scene.await_protected();
    assert_only_changes_were_sent(scene.sent_bytes(EAST), script.changed_bytes_from(earlier));
    scene.assert_both_hold(&script);
}

#[test]
fn a_damaged_bitmap_is_replaced_by_a_comparison_of_the_volumes() {
    let (scene, script, earlier) = overflowed(json!({}));
    scene.run(&["site", "kill", EAST]);
    // The bitmaps are the last part of the file.
    let checkpoint = scene.journal(EAST).join("checkpoint");
    let mut bytes = fs::read(&checkpoint).unwrap();
    *bytes.iter_mut().nth_back(100).unwrap() ^= 1;
    fs::write(&checkpoint, bytes).unwrap();
    scene.run(&["site", "start", EAST]);
    scene.run(&["link", "heal"]);
    scene.await_protected();
    let counters = scene.report(EAST).counters;
    assert!(counters.copied_bytes as usize >= PAIRS.len() * PAIR_BYTES, "not everything was compared: {counters:?}");
    assert_only_changes_were_sent(counters.link_sent_bytes as usize, script.changed_bytes_from(earlier));
    scene.assert_both_hold(&script);
}

#[track_caller]
fn assert_only_changes_were_sent(sent: usize, changed: usize) {
    println!("sent {sent} bytes for {changed} changed ones: {:.3} times", sent as f64 / changed as f64);
    assert!(sent >= changed && sent * 10 <= changed * 12, "sent {sent} bytes for {changed} changed ones");
}

/// The old site's newer writes give way to the image that was promoted.
fn rejoin_east(scene: &Scene, mut script: Script, kept: usize) {
    script.rewind(kept);
    script.write(&scene.socket(), MIB);
    scene.change(json!({"copyRateLimit": null}));
    scene.run(&["site", "start", EAST]);
    scene.await_protected();
    scene.assert_both_hold(&script);
}
