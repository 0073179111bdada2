//! Disks that fill up, fail or stand still, under replicators that go on answering.

use gemel_crds::PairPhase::{Duplex, Suspended};
use gemel_harness::scene::{EAST, Scene, WEST};
use gemel_harness::script::{PAIR_BYTES, Script, last_write_in};
use gemel_testbed::{Disk, in_mount_namespace, nbd::Client, until};
use serde_json::{Value, json};
use std::path::Path;
use std::time::{Duration, Instant};
use std::{fs, os::unix::fs::symlink, thread};

const MIB: usize = 1 << 20;

/// Runs `test` with a disk of its own under each of `folders`.
fn on_disks<const N: usize>(folders: [&str; N], spec: Value, test: impl FnOnce(&Scene, &[Disk; N])) {
    in_mount_namespace(|| {
        let scene = Scene::new();
        let disk = |folder: &str| {
            Disk::new(&scene.path().join(folder.replace('/', "-") + ".disk"), &scene.path().join(folder))
        };
        let disks = folders.map(disk);
        scene.start(spec);
        test(&scene, &disks);
    });
}

/// A write to a block that the script never touches, so that it needs new space.
fn write_to_a_hole(scene: &Scene, block: usize) {
    let mut client = Client::open(&scene.socket(), "a");
    client.write((PAIR_BYTES - block * 4096) as u64, &[0; 4096]);
    client.flush();
}

#[test]
fn full_disks_are_named_acknowledge_nothing_falsely_and_recover_when_space_is_freed() {
    let folders = ["sites/west/volumes", "sites/east/volumes", "sites/west/journals", "sites/east/journals"];
    on_disks(folders, json!({"journal": {"size": "16Mi"}}), |scene, disks @ [west, east, journals @ ..]| {
        let mut script = Script::new(1);
        script.write(&scene.socket(), MIB);
        scene.await_standby(WEST, &script);

        west.fill();
        script.write(&scene.socket(), MIB);
        let message = scene.await_unprotected("DiskFault");
        assert!(message.contains("sites/west/volumes/") && message.contains("No space left"), "{message}");
        scene.assert_refused(&["--to", WEST], "No space left");

        east.fill();
        script.write(&scene.socket(), MIB);
        let message = scene.await_unready("DiskFault");
        assert!(message.contains("sites/east/volumes/") && message.contains("No space left"), "{message}");
        assert_eq!(script.prefix_in(&scene.served()), script.log.len());

        // The writer runs until the journal and the memory before it are full too.
        journals.iter().for_each(Disk::fill);
        let (mut reader, old) = (Client::open(&scene.socket(), "a"), script.log.len());
        let writer = script.run(&scene.socket());
        scene.await_standstill(EAST);
        assert!(last_write_in(&reader.read(0, PAIR_BYTES)) > old);
        disks.iter().for_each(Disk::free);
        writer.await_more(20 * MIB);
        script = writer.stop();
        scene.await_protected();
        assert_eq!(script.prefix_in(&scene.served()), script.log.len());

        // Once more, and now everything dies while the disks are full.
        disks.iter().for_each(Disk::fill);
        write_to_a_hole(scene, 1);
        let writer = script.run(&scene.socket());
        scene.await_standstill(EAST);
        scene.run(&["site", "kill", WEST]);
        scene.disaster(EAST);
        script = writer.stop();
        disks.iter().for_each(Disk::free);
        scene.run(&["site", "start", EAST]);
        scene.run(&["site", "start", WEST]);
        scene.await_protected();
        let kept = script.prefix_in(&scene.served());
        assert!(kept >= script.flushed(), "{} writes were flushed, and {kept} are there", script.flushed());
        script.rewind(kept);
        scene.assert_both_hold(&script);
    });
}

#[test]
fn a_standby_whose_disk_fails_every_io_is_marked_retried_slowly_and_not_swapped_to() {
    on_disks(["sites/west"], json!({}), |scene, [disk]| {
        let writer = Script::new(1).run(&scene.socket()).slowly();
        writer.await_more(MIB);
        disk.fail();
        let message = scene.await_unprotected("DiskFault");
        assert!(message.contains("site west") && message.contains("Input/output error"), "{message}");
        until("the standby is recorded as stale", || scene.group().record.unwrap().stale.is_some());
        scene.await_phases([Suspended; 4]);
        scene.assert_refused(&["--to", WEST], "a disk fails at site west");

        // The first retries come 50 ms apart.
        let (start, before) = (Instant::now(), disk_thread_wakings(scene.replicator(WEST)));
        writer.await_more(4 * MIB);
        let wakings = disk_thread_wakings(scene.replicator(WEST)) - before;
        assert!(wakings <= 10 + 5 * start.elapsed().as_secs(), "{wakings} tries in {:?}", start.elapsed());

        scene.run(&["site", "kill", WEST]);
        disk.repair();
        scene.run(&["site", "start", WEST]);
        scene.await_protected();
        scene.assert_both_hold(&writer.stop());
    });
}

/// How often the threads that use the disks have gone to sleep, which they do after each try.
fn disk_thread_wakings(pid: u32) -> u64 {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).unwrap();
    let statuses = threads.map(|thread| fs::read_to_string(thread.unwrap().path().join("status")).unwrap_or_default());
    let counts = statuses
        .filter(|status| ["journal", "images"].iter().any(|name| status.starts_with(&format!("Name:\t{name}\n"))));
    let count = |status: String| {
        status.lines().find_map(|line| line.strip_prefix("voluntary_ctxt_switches:\t")?.parse::<u64>().ok())
    };
    let counts: Vec<_> = counts.filter_map(count).collect();
    assert_eq!(counts.len(), 2);
    counts.iter().sum()
}

#[test]
fn a_standby_whose_disk_takes_40_s_costs_a_short_pause_and_no_error() {
    const STALL: Duration = Duration::from_secs(40);
    on_disks(["sites/west"], json!({}), |scene, [disk]| {
        let writer = Script::new(1).run(&scene.socket()).slowly();
        writer.await_more(MIB);
        let (frozen, start) = (disk.freeze(), Instant::now());
        until("the group is not Protected", || !scene.is_protected());
        writer.await_more(2 * MIB);
        assert!(start.elapsed() < STALL, "the writer waited for the disk");
        thread::sleep(STALL - start.elapsed());
        assert!(!scene.is_protected());
        drop(frozen);
        scene.await_protected();

        let script = writer.stop();
        let pauses = script.log.iter().map(|write| write.completed.unwrap().duration_since(write.issued).unwrap());
        let longest = pauses.max().unwrap();
        println!("the longest write took {longest:?}");
        assert!(longest < STALL / 2, "a write took {longest:?}");
        scene.assert_both_hold(&script);
    });
}

/// Runs `test` once the standby's image of pair `extra`, alone on its disk, has failed.
fn one_volume_fails(error_level: &str, test: impl FnOnce(&Scene, &mut Script)) {
    on_disks(["aside"], json!({"mode": "Async"}), |scene, [disk]| {
        let image = scene.image(WEST, "extra");
        symlink(scene.path().join("aside/extra.img"), &image).unwrap();
        scene.add_pair("extra", json!({"size": "8Mi", "errorLevel": error_level}));
        let (mut client, mut script) = (Client::open(&scene.socket(), "extra"), Script::new(1));
        client.write(0, b"before");
        script.write(&scene.socket(), MIB);
        scene.await_standby(WEST, &script);

        disk.fail();
        client.write(4096, b"after");
        let message = scene.await_unprotected("DiskFault");
        assert!(message.contains("sites/west/volumes/extra.img"), "{message}");
        until("the pair says why", || scene.pair("extra").cause.is_some_and(|cause| cause.contains("extra.img")));
        test(scene, &mut script);

        scene.run(&["site", "kill", WEST]);
        disk.repair();
        scene.run(&["site", "start", WEST]);
        scene.await_protected();
        drop(client);
        scene.assert_both_hold(&script);
        let read = |image: &Path| fs::read(image).unwrap();
        assert!(read(&image) == read(&scene.image(EAST, "extra")) && read(&image)[4096..].starts_with(b"after"));
    });
}

#[test]
fn at_error_level_group_every_pair_stops_at_the_write_that_failed() {
    one_volume_fails("Group", |scene, script| {
        let stopped_at = script.log.len();
        script.write(&scene.socket(), MIB);
        scene.await_phases([Suspended; 4]);
        let head = scene.report(EAST).head;
        until("the standby has been sent the writes", || scene.report(WEST).head >= head);
        assert_eq!(script.prefix_in(&scene.stored(WEST)), stopped_at);
    });
}

#[test]
fn at_error_level_volume_the_other_pairs_go_on() {
    one_volume_fails("Volume", |scene, script| {
        script.write(&scene.socket(), MIB);
        until("the other pairs have the writes", || scene.last_write_at(WEST) == script.log.len());
        assert_eq!(script.prefix_in(&scene.stored(WEST)), script.log.len());
        scene.await_phases([Duplex; 4]);
        assert_eq!(scene.pair("extra").phase, Suspended);
        scene.assert_refused(&["--to", WEST], "extra.img");
    });
}
