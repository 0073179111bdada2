//! Pairs that grow in use, and space that is given back.

use gemel_crds::{NO_ROOM, RESIZED};
use gemel_harness::plugin::Plugin;
use gemel_harness::scene::{EAST, GROUP, Scene, WEST, object};
use gemel_harness::script::Script;
use gemel_testbed::nbd::{Client, TRIM};
use gemel_testbed::{Disk, in_mount_namespace, noise, until};
use rustix::process::Signal;
use serde_json::json;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;

const MIB: u64 = 1 << 20;
const PAIR: &str = "growing";

fn start(scene: &Scene, mode: &str, bytes: u64) {
    scene.start(json!({"mode": mode}));
    resize(scene, bytes);
    scene.run(&["wait", "volumepair", PAIR, "--for", "Duplex"]);
    scene.await_protected();
}

fn resize(scene: &Scene, bytes: u64) {
    scene.add_pair(PAIR, json!({"size": bytes}));
}

fn await_size(scene: &Scene, bytes: u64) {
    until("the pair has its size", || scene.pair(PAIR).size_bytes == Some(bytes));
    scene.run(&["wait", "volumepair", PAIR, "--for", RESIZED]);
}

fn await_hindrance(scene: &Scene, words: &str) -> String {
    let mut reason = None;
    until(&format!("the growth waits because {words}"), || {
        let mut conditions = scene.pair(PAIR).conditions.into_iter();
        reason = conditions.find(|it| it.type_ == RESIZED && it.message.contains(words)).map(|it| it.reason);
        reason.is_some()
    });
    reason.unwrap()
}

/// Writes the last MiB of a pair that has just grown by that much, and adds it to `content`.
fn fill_new_space(scene: &Scene, content: &mut Vec<u8>) {
    let (mut client, offset) = (Client::open(&scene.socket(), PAIR), content.len() as u64);
    assert!(client.read(offset, MIB as usize) == vec![0; MIB as usize]);
    content.extend(noise(offset, MIB as usize));
    client.write(offset, &content[offset as usize..]);
    client.flush();
}

/// Grows the pair from `size` by a MiB for each step, and calls `grown` with each new size.
fn kill_the_standby_at_each_step(scene: &Scene, size: u64, mut grown: impl FnMut(u64)) {
    let kill = || _ = scene.run(&["site", "kill", WEST]);
    let revive = || _ = scene.run(&["site", "start", WEST]);
    let steps: [&dyn Fn(u64); 4] = [
        // Before it has heard of the new size, which then waits for it.
        &|bytes| {
            kill();
            resize(scene, bytes);
            await_hindrance(scene, "site west");
            assert_eq!(scene.report(EAST).volumes[PAIR].size_bytes, bytes - MIB);
        },
        // When it has found room, and the active site has not.
        &|bytes| {
            let stalled = scene.stall(EAST);
            resize(scene, bytes);
            until("the standby has room", || scene.report(WEST).room.contains_key(PAIR));
            kill();
            drop(stalled);
        },
        // When the active site has grown, and the standby has not been sent the entry.
        &|bytes| {
            scene.run(&["suspend", GROUP]);
            resize(scene, bytes);
            await_size(scene, bytes);
            assert_eq!(scene.report(WEST).volumes[PAIR].size_bytes, bytes - MIB);
            kill();
            scene.run(&["resume", GROUP]);
        },
        // As soon as it has taken the entry in.
        &|bytes| {
            let (mut line, standby) = (scene.line(WEST), scene.replicator(WEST));
            resize(scene, bytes);
            until("the standby has grown", || line.report().volumes[PAIR].size_bytes == bytes);
            scene.signal(standby, Signal::STOP);
            kill();
        },
    ];
    for (step, bytes) in steps.into_iter().zip((1..).map(|count| size + count * MIB)) {
        step(bytes);
        revive();
        await_size(scene, bytes);
        grown(bytes);
        scene.await_protected();
        until("the standby has the size", || scene.report(WEST).volumes[PAIR].size_bytes == bytes);
    }
}

fn grow_with_the_standby_killed_at_each_step(mode: &str) {
    let scene = Scene::new();
    start(&scene, mode, MIB);
    let (writer, mut content) = (Script::new(1).run(&scene.socket()).slowly(), Vec::new());
    let mut holder = Client::open(&scene.socket(), PAIR);
    fill_new_space(&scene, &mut content);
    kill_the_standby_at_each_step(&scene, MIB, |_| {
        fill_new_space(&scene, &mut content);
        until("the standby has the new space", || fs::read(scene.image(WEST, PAIR)).unwrap() == content);
    });
    scene.run(&["swap", GROUP, "--to", WEST]);
    assert!(holder.read(0, MIB as usize) == content[..MIB as usize]);
    drop(holder);
    scene.assert_both_hold(&writer.stop());
    assert!(fs::read(scene.image(EAST, PAIR)).unwrap() == content);
}

#[test]
fn a_sync_pair_in_use_grows_with_its_standby_killed_at_each_step() {
    grow_with_the_standby_killed_at_each_step("Sync");
}

#[test]
fn an_async_pair_in_use_grows_with_its_standby_killed_at_each_step() {
    grow_with_the_standby_killed_at_each_step("Async");
}

#[test]
fn a_mounted_filesystem_grows_with_its_standby_killed_at_each_step() {
    in_mount_namespace(|| {
        let (scene, size) = (Scene::new(), 300 * MIB);
        start(&scene, "Sync", size);
        let plugin = Plugin::publish(&scene, GROUP, PAIR, Some("xfs"));
        let (before, mut written) = (plugin.grow(size), Vec::new());
        kill_the_standby_at_each_step(&scene, size, |bytes| {
            assert_eq!(plugin.grow(bytes), before + bytes - size);
            let mut file = File::create(plugin.path.join(bytes.to_string())).unwrap();
            file.write_all(&noise(bytes, MIB as usize)).and_then(|()| file.sync_all()).unwrap();
            written.push(bytes);
        });
        scene.run(&["swap", GROUP, "--to", WEST]);
        drop(plugin);
        let plugin = Plugin::publish(&scene, GROUP, PAIR, Some("xfs"));
        for bytes in written {
            assert!(fs::read(plugin.path.join(bytes.to_string())).unwrap() == noise(bytes, MIB as usize));
        }
        scene.run(&["verify", GROUP]);
    });
}

#[test]
fn a_growth_without_room_at_one_site_says_so_and_can_be_taken_back_or_waited_out() {
    in_mount_namespace(|| {
        let scene = Scene::new();
        let disk = Disk::new(&scene.path().join("west.disk"), &scene.path().join("sites/west/volumes"));
        start(&scene, "Sync", MIB);
        resize(&scene, 1 << 30);
        assert_eq!(await_hindrance(&scene, "site west has no room"), NO_ROOM);
        assert!(scene.is_protected() && scene.pair(PAIR).size_bytes == Some(MIB));
        resize(&scene, 2 * MIB);
        await_size(&scene, 2 * MIB);

        disk.fill();
        resize(&scene, 8 * MIB);
        await_hindrance(&scene, "site west has no room");
        let smaller = scene.path().join("smaller.yaml");
        fs::write(&smaller, object("VolumePair", PAIR, &json!({"group": GROUP, "size": MIB}))).unwrap();
        assert!(scene.fail(&["apply", "-f", smaller.to_str().unwrap()]).contains("spec.size cannot be lowered"));
        disk.free();
        await_size(&scene, 8 * MIB);
    });
}

#[test]
fn a_trim_frees_space_at_both_sites_also_through_a_resync() {
    let scene = Scene::new();
    start(&scene, "Sync", MIB);
    let await_allocated = |site: &str, bytes: u64| {
        let allocated = || fs::metadata(scene.image(site, PAIR)).unwrap().blocks() * 512;
        until(&format!("site {site} has {bytes} bytes allocated"), || allocated().abs_diff(bytes) < MIB / 8);
    };
    fill_new_space(&scene, &mut Vec::new());
    let mut client = Client::open(&scene.socket(), PAIR);
    let mut trim = |offset| assert_eq!(client.call(TRIM, 0, offset, MIB as u32 / 2, &[]), 0);
    [EAST, WEST].into_iter().for_each(|site| await_allocated(site, MIB));
    trim(0);
    [EAST, WEST].into_iter().for_each(|site| await_allocated(site, MIB / 2));

    scene.run(&["suspend", GROUP]);
    trim(MIB / 2);
    await_allocated(EAST, 0);
    await_allocated(WEST, MIB / 2);
    scene.run(&["resume", GROUP]);
    await_allocated(WEST, 0);
}
