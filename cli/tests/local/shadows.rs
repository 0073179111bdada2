//! Shadows and drills. Reverse resync is in `restores`.

use gemel_crds::{PROTECTED, PairPhase};
use gemel_harness::scene::{EAST, GROUP, Scene, WEST};
use gemel_harness::script::{PAIR_BYTES, PAIRS, Script};
use gemel_testbed::nbd::Client;
use gemel_testbed::{noise, until};
use rustix::process::Signal;
use serde_json::json;
use std::process::Stdio;

const DRILLED: [&str; 4] = ["a-drill", "b-drill", "c-drill", "d-drill"];
const BLOCK: usize = 4096;

#[test]
fn a_drill_under_load_splits_all_pairs_at_one_point_of_the_standby_and_the_group_stays_protected() {
    let scene = Scene::up(json!({}));
    let protected = || scene.group().conditions.into_iter().find(|condition| condition.type_ == PROTECTED);
    let mut script = Script::new(1);
    script.fill(&scene.socket());
    let (before, flushed) = (protected(), script.log.len());
    let writer = script.run(&scene.socket()).slowly();
    let said = scene.run(&["drill", GROUP]);
    assert!(said.contains("a-drill") && said.contains(WEST), "{said}");
    writer.await_more(256 << 10);
    let script = writer.stop();

    let mut images = scene.drilled();
    assert!((flushed..script.log.len()).contains(&script.prefix_in(&images)));
    assert_eq!(protected(), before);
    assert!(DRILLED.iter().all(|name| scene.shadow_status(name).split == scene.shadow_status("a-drill").split));

    // It is a volume of its own, which outlasts a restart of everything and a second drill of the same name.
    scene.put("b-drill", 512, b"only here");
    images[1][512..521].copy_from_slice(b"only here");
    scene.run(&["down"]);
    scene.run(&["up"]);
    scene.run(&["drill", GROUP]);
    assert!(scene.drilled() == images);
    assert_eq!(script.prefix_in(&scene.served()), script.log.len());

    let client = Client::open(&scene.socket(), "c-drill");
    until("it is attached", || scene.pair("c-drill").attachment.is_some());
    assert!(scene.fail(&["drill", GROUP, "--delete"]).contains("c-drill is attached"));
    drop(client);
    scene.await_detached(&DRILLED);
    scene.run(&["drill", GROUP, "--delete"]);
    assert_eq!(std::fs::read_dir(scene.path().join("sites/west/shadows")).unwrap().count(), 0);
    assert!(scene.fail(&["drill", GROUP, "--resync"]).contains("no drill named drill"));
}

#[test]
fn a_resync_copies_only_what_either_side_changed_even_after_a_restart() {
    let scene = Scene::up(json!({}));
    let mut content = noise(1, PAIR_BYTES);
    scene.put("a", 0, &content);
    scene.bring("s", "a", WEST, "Split");
    assert_eq!(scene.shadow_status("s").copied_bytes, PAIR_BYTES as u64);
    let mut random = fastrand::Rng::with_seed(1);
    for victim in [None, Some("replicator-copy-west"), Some("shadow-s")] {
        let mut blocks: Vec<_> = (0..PAIR_BYTES / BLOCK).collect();
        random.shuffle(&mut blocks);
        // One in a hundred, half of them on each side.
        let changed = &blocks[..blocks.len() / 100];
        for (index, at) in changed.iter().map(|block| block * BLOCK).enumerate() {
            let data = noise(random.u64(..), BLOCK);
            scene.put(["a", "s"][index % 2], at, &data);
            content[at..at + BLOCK].iter_mut().zip(data).filter(|_| index % 2 == 0).for_each(|(old, new)| *old = new);
        }
        scene.await_detached(&["s"]);
        victim.into_iter().for_each(|process| scene.kill(process));
        scene.await_protected();
        scene.bring("s", "a", WEST, "Duplex");
        assert_eq!(scene.shadow_status("s").copied_bytes, (changed.len() * BLOCK) as u64, "{victim:?}");
        scene.bring("s", "a", WEST, "Split");
        assert!(scene.content("s") == content, "{victim:?}");
    }
}

#[test]
fn a_shadow_goes_through_each_of_its_states() {
    let scene = Scene::up(json!({}));
    let state = |state: &str| scene.shadow("s", json!({"of": "a", "site": EAST, "state": state}));
    let [first, second, third] = [1, 2, 3].map(|seed| noise(seed, PAIR_BYTES));
    scene.put("a", 0, &first);
    scene.change(json!({"copyRateLimit": "64Ki"}));
    state("Duplex");
    scene.await_held_up("s", PairPhase::Pending, "Changing");
    // Half a copy is never split.
    state("Split");
    scene.kill("shadow-s");
    scene.await_held_up("s", PairPhase::Pending, "on its way to Split");
    scene.assert_reserved("s");
    scene.change(json!({"copyRateLimit": null}));
    scene.await_ready("s");
    scene.put("a", 0, &second);

    // Its user is not overwritten, and goes on writing.
    let mut user = Client::open(&scene.socket(), "s");
    for wanted in ["Duplex", "Suspended"] {
        state(wanted);
        until("it waits", || scene.pair("s").conditions[0].reason == "InUse");
        assert_eq!(scene.pair("s").phase, PairPhase::Split);
        user.write(0, &first[..BLOCK]);
        assert!(user.read(0, PAIR_BYTES) == first);
    }
    drop(user);
    scene.await_ready("s");
    assert_eq!(scene.pair("s").phase, PairPhase::Suspended);
    scene.assert_reserved("s");
    scene.bring("s", "a", EAST, "Split");
    assert!(scene.content("s") == first);
    scene.await_detached(&["s"]);

    scene.change(json!({"copyRateLimit": "64Ki"}));
    state("Duplex");
    scene.await_held_up("s", PairPhase::Resync, "Changing");
    scene.assert_reserved("s");
    scene.change(json!({"copyRateLimit": null}));
    scene.bring("s", "a", EAST, "Duplex");
    scene.assert_reserved("s");
    scene.bring("s", "a", EAST, "Suspended");
    scene.put("a", 0, &third);
    // It stays at its site when the group moves.
    scene.run(&["swap", GROUP, "--to", WEST]);
    scene.bring("s", "a", EAST, "Split");
    assert!(scene.content("s") == second);
    scene.await_detached(&["s"]);
    for state in ["Suspended", "Duplex", "Split"] {
        scene.bring("s", "a", EAST, state);
    }
    assert!(scene.content("s") == third);

    // A split is given up only for a source that can take its place.
    scene.await_detached(&["a", "s"]);
    scene.run(&["delete", "vp", "a"]);
    state("Duplex");
    scene.await_held_up("s", PairPhase::Split, "SourceUnavailable");
    scene.bring("s", "a", EAST, "Split");
    assert!(scene.content("s") == third);
}

#[test]
fn three_siblings_split_each_on_its_own_and_a_second_level_only_under_a_split_parent() {
    let scene = Scene::up(json!({}));
    let siblings = ["s1", "s2", "s3"];
    siblings.iter().for_each(|name| scene.bring(name, "a", EAST, "Duplex"));
    scene.bring("t1", "s1", EAST, "Duplex");
    scene.shadow("t2", json!({"of": "s1", "site": EAST, "state": "Split"}));
    scene.await_held_up("t2", PairPhase::SplitPending, "a shadow that is not split");
    for (seed, name) in siblings.into_iter().enumerate() {
        scene.put("a", 0, &noise(seed as u64, PAIR_BYTES));
        scene.bring(name, "a", EAST, "Split");
    }
    scene.await_ready("t2");
    scene.put("s1", 0, &noise(7, PAIR_BYTES));
    scene.kill("shadow-s1");
    scene.bring("t1", "s1", EAST, "Split");
    for (name, seed) in [("s1", 7), ("s2", 1), ("s3", 2), ("t1", 7), ("t2", 0)] {
        assert!(scene.content(name) == noise(seed, PAIR_BYTES), "{name}");
    }

    let set = json!({"name": "x", "count": 1});
    for (name, shadow, reason) in [
        ("s4", json!({"of": "a", "site": EAST}), "TooManyShadows"),
        ("t3", json!({"of": "s1", "site": EAST}), "TooManyShadows"),
        ("third", json!({"of": "t1", "site": EAST}), "TooDeep"),
        ("in-set", json!({"of": "s2", "site": EAST, "together": set}), "TooDeep"),
        ("elsewhere", json!({"of": "s2", "site": WEST}), "SourceDiffers"),
        ("nowhere", json!({"of": "b", "site": "north"}), "NoSuchSite"),
        ("orphan", json!({"of": "z", "site": EAST}), "SourceMissing"),
        ("itself", json!({"of": "itself", "site": EAST}), "TooDeep"),
    ] {
        scene.shadow(name, shadow);
        scene.await_held_up(name, PairPhase::Simplex, reason);
        assert_eq!(scene.pid_if_any(&format!("shadow-{name}")), None);
    }
    scene.add_pair("small", json!({"size": "1Mi", "shadow": {"of": "b", "site": EAST}}));
    scene.await_held_up("small", PairPhase::Simplex, "SourceDiffers");
    assert!(scene.is_protected());

    scene.run(&["delete", "vp", "t3"]);
    assert!(scene.fail(&["delete", "vp", "s1", "--timeout", "1s"]).contains("its own shadow t1"));
    ["t1", "t2"].iter().for_each(|name| drop(scene.run(&["delete", "vp", name])));
    scene.run(&["wait", "vp", "s1", "--for", "delete"]);
    scene.await_ready("s4");

    // Its volume was retained, and comes back with what was written to it.
    scene.run(&["delete", "vp", "s4"]);
    scene.bring("s1", "a", EAST, "Split");
    assert!(scene.content("s1") == noise(7, PAIR_BYTES));
    scene.run(&["delete", "vp", "s1"]);
    scene.shadow("s1", json!({"of": "b", "site": EAST, "state": "Split"}));
    scene.await_held_up("s1", PairPhase::Split, "OtherSource");
    scene.assert_reserved("s1");
}

#[test]
fn a_split_that_one_member_misses_is_served_by_none_and_is_taken_again() {
    let scene = Scene::up(json!({}));
    let mut script = Script::new(2);
    script.fill(&scene.socket());
    let member = |pair: &str| {
        let together = json!({"name": "drill", "count": 4});
        let shadow = json!({"of": pair, "site": WEST, "state": "Split", "together": together});
        scene.shadow(&format!("{pair}-drill"), shadow);
    };
    PAIRS[..3].iter().for_each(|pair| member(pair));
    DRILLED[..3].iter().for_each(|name| scene.await_held_up(name, PairPhase::SplitPending, "only 3 of the 4"));
    scene.signal(scene.pid("shadow-c-drill"), Signal::STOP);
    member("d");
    for name in ["a-drill", "b-drill", "d-drill"] {
        scene.await_held_up(name, PairPhase::SplitPending, "hold the same split");
        scene.assert_reserved(name);
    }
    script.write(&scene.socket(), 1 << 20);
    scene.kill("shadow-a-drill");
    scene.kill("shadow-c-drill");
    DRILLED.iter().for_each(|name| scene.await_ready(name));
    assert_eq!(script.prefix_in(&scene.drilled()), script.log.len());
}

#[test]
fn kills_during_a_split_leave_all_shadows_at_one_point() {
    let scene = Scene::up(json!({"mode": "Async"}));
    let mut script = Script::new(3);
    script.fill(&scene.socket());
    scene.run(&["drill", GROUP, "--site", EAST]);
    let mut random = fastrand::Rng::with_seed(3);
    for victim in ["shadow-b-drill", "replicator-copy-east", "supervisor", "shadow-d-drill"] {
        scene.await_detached(&DRILLED);
        scene.run(&["drill", GROUP, "--resync"]);
        let flushed = script.log.len();
        let writer = script.run(&scene.socket()).slowly();
        let mut drill = scene.command(&["drill", GROUP]).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        until("the split is asked for", || scene.json(&["get", "vp", "d-drill"])["spec"]["shadow"]["state"] == "Split");
        std::thread::sleep(std::time::Duration::from_millis(random.u64(..100)));
        scene.kill(victim);
        drill.wait().unwrap();
        DRILLED.iter().for_each(|name| scene.await_ready(name));
        script = writer.stop();
        assert!(script.prefix_in(&scene.drilled()) >= flushed, "{victim}");
    }
}

#[test]
fn a_split_that_is_lost_or_apart_from_its_set_is_not_ready() {
    let scene = Scene::up(json!({}));
    scene.put("a", 0, b"Monday");
    for (name, of) in [("s", "a"), ("t", "b")] {
        scene.bring(name, of, EAST, "Split");
        scene.shadow(name, json!({"of": of, "site": EAST, "state": "Split", "together": {"name": "x", "count": 2}}));
    }
    scene.await_held_up("s", PairPhase::Split, "SplitApart");

    scene.put("a", 0, b"Friday");
    scene.run(&["down"]);
    let folder = scene.path().join("sites/east/shadows/s");
    std::fs::remove_dir_all(folder.join("journal")).unwrap();
    scene.output(&["up", "--timeout", "0"]);
    scene.await_held_up("s", PairPhase::Pending, "SplitLost");
    scene.kill("shadow-s");
    scene.await_protected();
    scene.await_held_up("s", PairPhase::Pending, "SplitLost");
    assert!(std::fs::read(folder.join("volume.img")).unwrap().starts_with(b"Monday"));
    scene.bring("s", "a", EAST, "Duplex");
    scene.bring("s", "a", EAST, "Split");
    assert!(scene.content("s").starts_with(b"Friday"));
}

#[test]
fn a_drill_at_a_stale_standby_says_that_it_lacks_writes() {
    let scene = Scene::up(json!({}));
    scene.put("a", 0, b"Monday");
    scene.run(&["suspend", GROUP]);
    scene.put("a", 0, b"Friday");
    let output = scene.output(&["drill", GROUP]);
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && said.contains("site west may lack flushed writes"), "{said}");
    assert!(scene.content("a-drill").starts_with(b"Monday"));
}

#[test]
fn no_split_is_taken_from_a_standby_in_mid_resync() {
    let scene = Scene::up(json!({"journal": {"size": "16Mi"}}));
    scene.bring("s", "a", WEST, "Duplex");
    scene.run(&["suspend", GROUP]);
    (1..=3).for_each(|seed| scene.put("a", 0, &noise(seed, PAIR_BYTES)));
    scene.change(json!({"copyRateLimit": "64Ki"}));
    scene.run(&["resume", GROUP]);
    scene.await_unprotected("Resyncing");
    scene.shadow("s", json!({"of": "a", "site": WEST, "state": "Split"}));
    scene.await_held_up("s", PairPhase::SplitPending, "a first copy or a resync");
    scene.change(json!({"copyRateLimit": null}));
    scene.await_ready("s");
    assert!(scene.content("s") == noise(3, PAIR_BYTES));
}

#[test]
fn a_shadow_follows_its_source_again_once_it_has_grown_too() {
    let scene = Scene::up(json!({}));
    scene.bring("s", "a", EAST, "Duplex");
    scene.add_pair("a", json!({"size": "9Mi"}));
    scene.await_held_up("s", PairPhase::Resync, "SizeMismatch");
    scene.put("a", PAIR_BYTES, b"past the old end");
    scene.add_pair("s", json!({"size": "9Mi", "shadow": {"of": "a", "site": EAST, "state": "Split"}}));
    scene.await_ready("s");
    assert_eq!(Client::open(&scene.socket(), "s").read(PAIR_BYTES as u64, 16), b"past the old end");
}
