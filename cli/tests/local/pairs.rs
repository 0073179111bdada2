//! Adding and removing pairs and groups.

use gemel_harness::local::Local;
use gemel_harness::scene::{GROUP, Scene};
use gemel_harness::script::Script;
use gemel_harness::steps::{group, pair, plan, with};
use gemel_testbed::nbd::{Client, ERROR};
use gemel_testbed::{noise, until};
use serde_json::json;
use std::fs;

#[test]
fn pairs_join_and_leave_a_group_in_use_at_either_site() {
    let scene = Scene::up(json!({}));
    let writer = Script::new(1).run(&scene.socket()).slowly();
    let data = noise(1, 1 << 20);
    for (name, policy, next) in [("kept", "Retain", "west"), ("dropped", "Delete", "east")] {
        scene.apply(&[with(pair(name, GROUP), "reclaimPolicy", json!(policy))]);
        scene.wait("vp", name, "Duplex");
        let mut client = Client::open(&scene.socket(), name);
        client.write(0, &data);
        scene.run(&["swap", GROUP, "--to", next]);

        let message = scene.fail(&["delete", "vp", name, "--timeout", "1s"]);
        assert!(message.contains("waits for local to detach it"), "{message}");
        assert!(client.read(0, data.len()) == data);
        drop(client);
        scene.wait("vp", name, "delete");
        assert_ne!(Client::greet(&scene.socket(), 3).go(name).0 & ERROR, 0);
        scene.await_protected();
        writer.await_more(1 << 16);
    }
    for site in ["east", "west"] {
        assert!(fs::read(scene.image(site, "kept")).unwrap() == data);
        assert!(!scene.image(site, "dropped").exists());
    }

    scene.up_with(&[pair("kept", GROUP), pair("dropped", GROUP)]);
    assert!(Client::open(&scene.socket(), "kept").read(0, data.len()) == data);
    assert!(Client::open(&scene.socket(), "dropped").read(0, data.len()) == vec![0; data.len()]);
    scene.assert_both_hold(&writer.stop());
}

#[test]
fn a_deleted_group_is_taken_up_again_at_the_site_that_led() {
    let (local, objects) = (Local::new(), [group("shop"), pair("data", "shop"), plan("shop", &["shop"])]);
    local.up_with(&objects);
    local.run(&["swap", "shop", "--to", "west"]);
    local.run(&["suspend", "shop"]);
    Client::open(&local.socket(), "data").write(0, b"only at west");
    for (kind, name) in [("sp", "shop"), ("cg", "shop"), ("vp", "data")] {
        local.run(&["delete", kind, name]);
    }
    until("its replicators have ended", || local.pid_if_any("replicator-shop-west").is_none());

    local.up_with(&objects);
    assert_eq!(local.status("cg", "shop")["activeSite"], "west");
    assert_eq!(Client::open(&local.socket(), "data").read(0, 12), b"only at west");
    local.wait("cg", "shop", "Protected");
    local.assert_identical_after_down(&["data"]);
}

#[test]
fn a_group_is_taken_up_again_without_a_pair_whose_images_went_while_it_was_away() {
    let (local, dropped) = (Local::new(), with(pair("dropped", "shop"), "reclaimPolicy", json!("Delete")));
    let objects = [group("shop"), pair("kept", "shop"), dropped];
    local.up_with(&objects);
    ["kept", "dropped"].into_iter().for_each(|name| Client::open(&local.socket(), name).write(0, b"data"));
    local.run(&["delete", "cg", "shop"]);
    local.run(&["delete", "vp", "dropped"]);

    local.up_with(&objects);
    assert_eq!(Client::open(&local.socket(), "kept").read(0, 4), b"data");
    assert_eq!(Client::open(&local.socket(), "dropped").read(0, 4), [0; 4]);
    local.assert_identical_after_down(&["kept", "dropped"]);
}

#[test]
fn a_pair_of_the_largest_size_works_or_is_refused_and_its_group_serves_on() {
    let local = Local::new();
    local.up_with(&[group("shop"), pair("data", "shop")]);
    // That depends on the filesystem.
    let output = local.output(&["up", "-f", &local.file_of(&[with(pair("huge", "shop"), "size", json!("64Ti"))])]);
    let (name, offset) = if output.status.success() { ("huge", (64 << 40) - 4) } else { ("data", 0) };
    assert!(output.status.success() || String::from_utf8_lossy(&output.stderr).contains("spec.size"), "{output:?}");
    let mut client = Client::open(&local.socket(), name);
    client.write(offset, b"last");
    client.flush();
    local.run(&["verify", "shop"]);
}

#[test]
fn deletions_end_though_the_standby_is_lost_for_good() {
    let local = Local::new();
    local.up_with(&[
        group("shop"),
        pair("kept", "shop"),
        with(pair("dropped", "shop"), "reclaimPolicy", json!("Delete")),
    ]);
    local.run(&["site", "kill", "west"]);
    for (kind, name) in [("vp", "kept"), ("vp", "dropped"), ("cg", "shop")] {
        local.run(&["delete", kind, name]);
    }
    assert!(local.image("east", "kept").exists() && !local.image("east", "dropped").exists());
}

#[test]
fn a_pair_moves_to_another_group_only_once_it_has_left_both_sites() {
    let local = Local::new();
    local.up_with(&[group("old"), group("new"), pair("data", "old")]);
    Client::open(&local.socket(), "data").write(0, b"moved");
    local.run(&["suspend", "old"]);
    local.run(&["delete", "vp", "data"]);
    let moved = local.file_of(&[pair("data", "new")]);
    assert!(local.fail(&["apply", "-f", &moved]).contains("before it has left group old at both sites"));
    local.run(&["resume", "old"]);
    until("it has left", || local.status("cg", "old")["removing"].is_null());
    // The new group's journals do not know which of two images is the newer.
    fs::remove_file(local.image("west", "data")).unwrap();
    local.run(&["up", "-f", &moved]);
    assert_eq!(Client::open(&local.socket(), "data").read(0, 5), b"moved");
    local.assert_identical_after_down(&["data"]);
}

#[test]
fn an_image_that_is_already_at_the_standby_is_not_overwritten_by_a_blank_one() {
    let local = Local::new();
    local.up_with(&[group("shop"), plan("shop", &["shop"])]);
    let data = noise(2, 1 << 20);
    fs::write(local.image("west", "old"), &data).unwrap();
    let message = local.fail(&["up", "-f", &local.file_of(&[pair("old", "shop")])]);
    assert!(message.contains("site west holds data that may be newer"), "{message}");

    local.run(&["swap", "shop", "--to", "west"]);
    local.wait("vp", "old", "Duplex");
    local.assert_identical_after_down(&["old"]);
    assert!(fs::read(local.image("east", "old")).unwrap() == data);
}

#[test]
fn a_group_holds_and_swaps_1024_pairs_and_refuses_one_more() {
    let local = Local::new();
    let mut objects = vec![group("many"), plan("many", &["many"])];
    objects.extend((1..=1024).map(|number| pair(&format!("p{number}"), "many")));
    local.run(&["up", "--timeout", "5m", "-f", &local.file_of(&objects)]);
    let message = local.fail(&["apply", "-f", &local.file_of(&[pair("p1025", "many")])]);
    assert!(message.contains("a group holds at most 1024"), "{message}");

    let mut clients = ["p1", "p512", "p1024"].map(|name| (name, Client::open(&local.socket(), name)));
    clients.iter_mut().for_each(|(name, client)| client.write(0, name.as_bytes()));
    local.wait("cg", "many", "Protected");
    println!("{}", local.run(&["swap", "many", "--to", "west"]));
    clients.iter_mut().for_each(|(name, client)| assert_eq!(client.read(0, name.len()), name.as_bytes()));
    local.assert_identical_after_down(&clients.map(|(name, _)| name));
}
