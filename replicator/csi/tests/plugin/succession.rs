//! Devices that outlive the plugin, with a keeper beside it.

use crate::{load::Load, node::*};
use gemel_testbed::{Disk, EAST, Group, WEST, noise, until};
use std::{
    fs::{self, File},
    io::Write,
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::Path,
    thread,
};
use tonic::Code;

const BLOCK: usize = 4096;

#[repr(align(4096))]
struct Aligned([u8; BLOCK]);

/// Past the page cache, so that a write has completed when the call returns.
fn open_direct(device: &Path) -> File {
    File::options().read(true).write(true).custom_flags(libc::O_DIRECT).open(device).unwrap()
}

fn first_block(device: &File) -> std::io::Result<[u8; BLOCK]> {
    let mut block = Aligned([0; BLOCK]);
    device.read_exact_at(&mut block.0, 0).map(|()| block.0)
}

/// Runs `events` under fsync load, of which no write may fail or be missing afterwards.
fn survives(fs_type: &str, size: u64, events: impl FnOnce(&mut Node, &Group, &dyn Fn())) {
    scenario(|dir, node| {
        let data = pair("data");
        let group = Group::start(dir, &[(&data, size)]);
        node.start_keeper();
        let volume = node.volume(&group, &data, Some(fs_type));
        let load = Load::start(&volume.start_pod("pod"));
        load.goes_on();
        events(node, &group, &|| load.goes_on());
        load.goes_on();
        let written = load.finish();
        assert!(volume.stats("pod").is_ok());
        volume.end_pod("pod");
        assert_eq!((loop_devices(), group.holder(&data), group.volume(&data).breaks), (vec![], None, 0));
        written.check(&volume.start_pod("next"));
        volume.end_pod("next");
    });
}

fn kills_and_replacements(node: &mut Node, group: &Group, goes_on: &dyn Fn()) {
    for _ in 0..3 {
        node.kill();
        node.start();
        goes_on();
    }
    group.swap();
    node.stop();
    node.start();
    goes_on();
    node.kill_keeper();
    node.start_keeper();
    // Stopping does not wait for the plugin to notice its new keeper.
    node.stop();
    node.start();
    goes_on();
    node.kill();
    node.start();
}

#[test]
fn ext4_under_fsync_load_lives_through_kills_and_replacements_of_the_plugin_and_the_keeper() {
    survives("ext4", SMALL, kills_and_replacements);
}

#[test]
fn xfs_under_fsync_load_lives_through_kills_and_replacements_of_the_plugin_and_the_keeper() {
    survives("xfs", 300 << 20, kills_and_replacements);
}

#[test]
fn a_keeper_that_is_stopped_with_the_plugin_waits_for_the_next() {
    survives("ext4", SMALL, |node, _, _| {
        node.stop();
        let mut keeper = node.dismiss_keeper();
        node.start();
        assert!(keeper.wait().unwrap().success());
    });
}

#[test]
fn a_kernel_that_cannot_resend_keeps_the_devices_of_a_plugin_that_was_stopped() {
    survives("ext4", SMALL, |node, _, _| {
        node.stop();
        node.start_without_resend();
    });
}

#[test]
fn a_kernel_that_cannot_resend_has_the_pods_of_a_killed_plugin_restarted() {
    scenario(|dir, node| {
        let data = pair("data");
        let mut group = Group::start(dir, &[(&data, SMALL)]);
        node.start_keeper();
        let volume = node.volume(&group, &data, Some("ext4"));
        let old = volume.start_pod("old");
        write_synced(&old.join("synced"), b"kept").unwrap();
        // What this plugin notes at its end says nothing of the next.
        node.stop();
        node.start();
        group.stop();
        thread::scope(|scope| {
            let writer = scope.spawn(|| write_synced(&old.join("waiting"), b"never acknowledged"));
            await_waiting_io();
            node.kill();
            node.start_without_resend();
            assert!(writer.join().unwrap().is_err());
        });
        group.restart();
        until("the pod's restart is asked for", || group.volume(&data).broken_on.as_deref() == Some(NODE));
        assert!(group.volume(&data).broken_because.unwrap().contains("only Linux 6.9 and later can send again"));
        assert_refused(volume.stats("old"), Code::Unavailable, "must be restarted");
        assert_eq!(fs::read(volume.publish("new", false).unwrap().join("synced")).unwrap(), b"kept");
    });
}

#[test]
fn requests_that_a_killed_plugin_had_taken_are_sent_again() {
    scenario(|dir, node| {
        let names = [pair("data"), pair("wal")];
        let mut group = Group::start(dir, &[(&names[0], SMALL), (&names[1], SMALL)]);
        node.start_keeper();
        let volumes = names.each_ref().map(|name| node.volume(&group, name, Some("ext4")));
        let files = volumes.each_ref().map(|volume| volume.start_pod("pod").join("file"));
        group.stop();
        thread::scope(|scope| {
            let writers = files.each_ref().map(|file| scope.spawn(|| write_synced(file, &noise(1, 4 << 20))));
            await_waiting_io();
            for _ in 0..2 {
                node.kill();
                node.start();
            }
            assert!(writers.iter().all(|writer| !writer.is_finished()));
            group.restart();
            writers.into_iter().for_each(|writer| writer.join().unwrap().unwrap());
        });
        for (name, volume) in names.iter().zip(volumes) {
            volume.end_pod("pod");
            assert!(fs::read(volume.start_pod("next").join("file")).unwrap() == noise(1, 4 << 20));
            assert_eq!(group.volume(name).breaks, 0);
        }
    });
}

#[test]
fn raw_devices_that_no_pod_has_open_stay_with_their_page_cache() {
    scenario(|dir, node| {
        let group = Group::start(dir, &[(&pair("data"), SMALL)]);
        node.start_keeper();
        let volume = node.volume(&group, &pair("data"), None);
        let (writer, reader) = (volume.start_pod("writer"), volume.publish("reader", true).unwrap());
        File::options().write(true).open(&writer).unwrap().write_all(&[7; BLOCK]).unwrap();
        node.kill();
        node.start();
        node.kill();
        node.start();
        File::open(&writer).unwrap().sync_all().unwrap();
        assert_eq!(fs::read(&reader).unwrap()[..BLOCK], [7; BLOCK]);
        assert!(volume.stats("reader").is_ok());

        // The last close of a device with dirty pages must not keep the keeper from ending.
        File::options().write(true).open(&writer).unwrap().write_all(&[8; BLOCK]).unwrap();
        node.kill();
        node.kill_keeper();
    });
}

/// The active site, alone, completes a write that its failed disk never stores, and then restarts.
fn a_write_is_lost_at_the_active_site(kill: bool) {
    scenario(|dir, node| {
        let (data, disk) = (pair("data"), Disk::new(&dir.join("east.img"), &dir.join(EAST)));
        let mut group = Group::start(dir, &[(&data, SMALL)]);
        node.start_keeper();
        let volume = node.volume(&group, &data, None);
        let device = open_direct(&volume.start_pod("pod"));
        group.stop_site(WEST);
        device.write_all_at(&Aligned([1; BLOCK]).0, 0).unwrap();
        device.sync_all().unwrap();
        node.kill();
        node.start();
        assert_eq!(first_block(&device).unwrap(), [1; BLOCK]);

        disk.fail();
        device.write_all_at(&Aligned([2; BLOCK]).0, 0).unwrap();
        group.stop_site(EAST);
        if kill {
            node.kill();
            node.start();
        }
        disk.repair();
        group.restart();
        if kill {
            assert!(device.sync_all().is_err() && first_block(&device).is_err());
            until("the pod's restart is asked for", || group.volume(&data).broken_on.as_deref() == Some(NODE));
            assert_eq!(first_block(&open_direct(&volume.publish("next", false).unwrap())).unwrap(), [1; BLOCK]);
        } else {
            device.sync_all().unwrap();
            assert_eq!((first_block(&device).unwrap(), group.volume(&data).breaks), ([2; BLOCK], 0));
        }
    });
}

#[test]
fn a_successor_fails_the_device_rather_than_flush_without_a_write_that_only_its_predecessor_had() {
    a_write_is_lost_at_the_active_site(true);
}

#[test]
fn a_successor_replays_the_writes_that_it_has_completed_itself() {
    a_write_is_lost_at_the_active_site(false);
}
