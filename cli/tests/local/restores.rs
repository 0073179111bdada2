//! Reverse resync.

use gemel_crds::{PairPhase, RestorePhase};
use gemel_harness::scene::{EAST, GROUP, Scene, WEST};
use gemel_harness::script::PAIR_BYTES;
use gemel_testbed::nbd::Client;
use gemel_testbed::{noise, until};
use serde_json::json;
use std::{fs, os::unix::fs::FileExt};

fn restore(from: &str) -> [&str; 5] {
    ["restore", GROUP, "--yes", "--from", from]
}

#[track_caller]
fn await_end(scene: &Scene, id: &str, phase: RestorePhase) {
    until(&format!("restore {id} is {phase:?}"), || {
        scene.group().restore.is_some_and(|it| (&*it.id, it.phase) == (id, phase))
    });
}

/// Pair `a` holds the second content, and its shadow `s` the first. Part of that has been written back.
fn halfway(mode: &str) -> (Scene, [Vec<u8>; 2]) {
    let scene = Scene::up(json!({"mode": mode}));
    let [old, new] = [1, 2].map(|seed| noise(seed, PAIR_BYTES));
    scene.put("a", 0, &old);
    scene.bring("s", "a", EAST, "Split");
    scene.put("a", 0, &new);
    scene.await_detached(&["a"]);
    scene.change(json!({"copyRateLimit": "64Ki", "restore": {"id": "one", "shadows": ["s"]}}));
    until("the source is being written", || fs::read(scene.image(EAST, "a")).unwrap()[..4096] == old[..4096]);
    scene.await_held_up("s", PairPhase::ReverseResync, "Restoring");
    (scene, [old, new])
}

#[test]
fn a_restore_copies_the_differences_and_the_standby_and_the_siblings_follow() {
    let scene = Scene::up(json!({}));
    let mut content = noise(1, PAIR_BYTES);
    scene.put("a", 0, &content);
    scene.run(&["drill", GROUP, "--site", EAST]);
    scene.put("a", 4096, &noise(2, 8192));
    scene.bring("s2", "a", EAST, "Split");
    scene.bring("s3", "a", EAST, "Suspended");
    scene.put("a-drill", 0, b"mended");
    content[..6].copy_from_slice(b"mended");
    scene.await_detached(&["a", "a-drill"]);
    assert!(scene.fail(&["restore", GROUP]).contains("give --yes"));
    scene.run(&["restore", GROUP, "--yes"]);
    assert!(scene.content("a") == content);
    assert_eq!(scene.shadow_status("a-drill").copied_bytes, 3 * 4096);
    assert!(scene.content("a-drill") == content);

    scene.bring("s2", "a", EAST, "Duplex");
    assert_eq!(scene.shadow_status("s2").copied_bytes, 3 * 4096);
    scene.bring("s2", "a", EAST, "Split");
    assert!(scene.content("s2") == content);
    scene.await_protected();
    scene.run(&["verify", GROUP]);

    // From Suspended everything is compared, so even damage that no tracker saw is undone.
    fs::OpenOptions::new().write(true).open(scene.image(EAST, "a")).unwrap().write_all_at(b"rot", 1 << 20).unwrap();
    scene.await_detached(&["a"]);
    scene.change(json!({"restore": {"id": "once", "shadows": ["s3"]}}));
    await_end(&scene, "once", RestorePhase::Done);
    content = noise(1, PAIR_BYTES);
    content[4096..3 * 4096].copy_from_slice(&noise(2, 8192));
    scene.await_ready("a");
    assert!(scene.content("a") == content);

    // An old manifest restores nothing, not even in a group that is made again.
    scene.put("a", 0, b"later");
    scene.await_detached(&["a"]);
    scene.change(json!({"restore": {"id": "other", "shadows": ["none"]}}));
    await_end(&scene, "other", RestorePhase::Refused);
    scene.change(json!({"restore": {"id": "once", "shadows": ["s3"]}}));
    await_end(&scene, "other", RestorePhase::Refused);
    scene.run(&["delete", "cg", GROUP]);
    scene.change(json!({}));
    await_end(&scene, "once", RestorePhase::Refused);
    scene.await_protected();
    assert!(scene.content("a").starts_with(b"later"));
}

#[test]
fn a_restore_that_could_do_harm_is_refused_and_writes_nothing() {
    let scene = Scene::up(json!({}));
    for (name, of, site) in [("s", "a", EAST), ("far", "a", WEST), ("child", "s", EAST), ("of-b", "b", EAST)] {
        scene.bring(name, of, site, "Split");
    }
    scene.bring("sibling", "a", EAST, "Duplex");
    let content = noise(1, PAIR_BYTES);
    scene.put("a", 0, &content);
    scene.await_detached(&["a"]);
    let refused = |from: &str, cause: &str| {
        let message = scene.fail(&restore(from));
        assert!(message.contains("Refused") && message.contains(cause), "{from}: {message}");
    };
    refused("far", "the standby copy");
    refused("child", "a shadow of a shadow");
    refused("sibling", "sibling is not split");
    refused("s", "sibling, another shadow of a, is not split");
    scene.bring("sibling", "a", EAST, "Split");
    refused("s,sibling", "both shadows of a");
    refused("s,of-b", "not split together");
    assert!(scene.fail(&restore("b")).contains("b is not a shadow"));
    for name in ["a", "s"] {
        let mut user = Client::open(&scene.socket(), name);
        until("it is attached", || scene.pair(name).attachment.is_some());
        refused("s", &format!("{name} is attached on node local"));
        user.write(0, &content[..4096]);
        drop(user);
        scene.await_detached(&[name]);
    }
    scene.await_protected();
    assert!(scene.content("a") == content);
}

#[test]
fn an_interrupted_restore_resumes_and_the_source_is_unusable_until_then() {
    let (scene, [old, new]) = halfway("Sync");
    // The group's other pairs are served meanwhile, and no death of the shadow fails their devices.
    let mut bystander = Client::open(&scene.socket(), "b");
    bystander.write(0, b"meanwhile");
    scene.run(&["site", "kill", EAST]);
    scene.run(&["site", "start", EAST]);
    bystander.flush();
    assert_eq!(bystander.read(0, 9), b"meanwhile");
    drop(bystander);
    // Not even a word to follow the source takes the split away now.
    scene.shadow("s", json!({"of": "a", "site": EAST, "state": "Duplex"}));
    for victim in ["shadow-s", "replicator-copy-east", "supervisor", "replicator-copy-west"] {
        let restored = || {
            fs::read(scene.image(EAST, "a")).unwrap().chunks(4096).zip(old.chunks(4096)).filter(|(a, b)| a == b).count()
        };
        scene.kill(victim);
        let before = restored();
        until(&format!("it goes on without {victim}"), || restored() > before + 8);
        scene.assert_reserved("a");
        scene.assert_reserved("s");
        assert!(fs::read(scene.image(WEST, "a")).unwrap() == new, "{victim}");
    }
    scene.assert_refused(&["--to", WEST], "suspend");
    scene.await_held_up("a", PairPhase::Suspended, "Restoring");

    // It outlasts even the group.
    scene.await_detached(&["b"]);
    scene.run(&["down"]);
    fs::remove_file(scene.path().join(format!("objects/consistencygroups/{GROUP}.json"))).unwrap();
    scene.output(&["up", "--timeout", "0"]);
    scene.change(json!({}));
    scene.await_held_up("a", PairPhase::Suspended, "Restoring");
    scene.assert_reserved("a");
    scene.change(json!({"copyRateLimit": null}));
    await_end(&scene, "one", RestorePhase::Done);
    scene.await_protected();
    assert!(scene.content("a") == old);
    scene.run(&["verify", GROUP]);
}

#[test]
fn the_standby_never_leads_with_half_a_restore() {
    let (scene, [_, new]) = halfway("Sync");
    scene.run(&["link", "limit", "256Ki"]);
    scene.change(json!({"copyRateLimit": null}));
    await_end(&scene, "one", RestorePhase::Done);
    until("part of it has reached the standby", || fs::read(scene.image(WEST, "a")).unwrap() != new);
    scene.run(&["site", "kill", EAST]);
    scene.fail_over(WEST);
    assert!(scene.content("a") == new);
}

#[test]
fn a_failover_abandons_a_restore_and_returns_to_the_data_from_before() {
    let (scene, [_, new]) = halfway("Async");
    assert!(scene.fail(&["delete", "vp", "s", "--timeout", "1s"]).contains("waits for restore one"));
    scene.fail_over(WEST);
    await_end(&scene, "one", RestorePhase::Abandoned);
    scene.change(json!({"copyRateLimit": null}));
    scene.run(&["wait", "vp", "s", "--for", "delete"]);
    scene.await_protected();
    scene.run(&["swap", GROUP, "--to", EAST]);
    assert!(scene.content("a") == new);
}

#[test]
fn a_site_that_was_left_with_half_a_restore_never_serves_it() {
    let (scene, [old, _]) = halfway("Sync");
    scene.run(&["site", "kill", EAST]);
    scene.fail_over(WEST);
    scene.run(&["site", "kill", WEST]);
    scene.run(&["site", "start", EAST]);
    scene.await_ready("s");
    scene.fail_over(EAST);
    scene.await_held_up("a", PairPhase::Suspended, "Restoring");
    scene.assert_reserved("a");
    scene.change(json!({"copyRateLimit": null}));
    scene.run(&restore("s"));
    assert!(scene.content("a") == old);
}

#[test]
fn another_restore_of_the_same_pairs_takes_the_place_of_one_that_has_begun() {
    let scene = Scene::up(json!({}));
    for (seed, name) in [(1, "s"), (2, "other")] {
        scene.put("a", 0, &noise(seed, PAIR_BYTES));
        scene.bring(name, "a", EAST, "Split");
    }
    scene.bring("of-b", "b", EAST, "Split");
    scene.put("a", 0, &noise(3, PAIR_BYTES));
    scene.await_detached(&["a"]);
    scene.change(json!({"copyRateLimit": "64Ki", "restore": {"id": "one", "shadows": ["s"]}}));
    until("it has begun", || fs::read(scene.image(EAST, "a")).unwrap()[..4096] == noise(1, 4096));
    assert!(scene.fail(&restore("of-b")).contains("only one of the same pairs"));
    scene.assert_reserved("a");
    scene.change(json!({"restore": {"id": "two", "shadows": ["other"]}}));
    await_end(&scene, "two", RestorePhase::Running);
    scene.change(json!({"copyRateLimit": null}));
    await_end(&scene, "two", RestorePhase::Done);
    scene.await_ready("a");
    assert!(scene.content("a") == noise(2, PAIR_BYTES));
}
