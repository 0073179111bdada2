//! Replicators that are away, and a plugin that ends.

use crate::node::*;
use gemel_testbed::{Group, noise, run, until};
use std::{fs, path::Path, thread, time::Duration};
use tonic::Code;

#[test]
fn staging_that_outlasts_the_kubelet_gives_no_bare_directory_and_one_device() {
    scenario(|dir, node| {
        let mut group = Group::start(dir, &[(&pair("data"), SMALL)]);
        let volume = node.volume(&group, &pair("data"), Some("ext4"));
        group.stop();
        for _ in 0..3 {
            assert_refused(volume.stage_within(Duration::from_millis(300)), Code::DeadlineExceeded, "gave up");
        }
        assert_refused(volume.publish("pod", false), Code::Aborted, "still in progress");
        assert!(!volume.target("pod").exists());

        group.restart();
        until("a retry succeeds", || volume.stage().inspect_err(|busy| assert_eq!(busy.code(), Code::Aborted)).is_ok());
        assert!(mounts_at(&volume.publish("pod", false).unwrap())[0].starts_with("ext4"));
        assert_eq!((loop_devices().len(), mounts_at(&volume.staging).len()), (1, 1));
        volume.end_pod("pod");
        assert_eq!((loop_devices(), group.holder(&pair("data"))), (vec![], None));
    });
}

#[test]
fn io_waits_while_both_replicators_restart() {
    scenario(|dir, node| {
        let mut group = Group::start(dir, &[(&pair("data"), SMALL)]);
        let volume = node.volume(&group, &pair("data"), Some("ext4"));
        let file = volume.start_pod("pod").join("file");
        group.stop();
        thread::scope(|scope| {
            let writer = scope.spawn(|| write_synced(&file, &noise(1, 4 << 20)));
            await_waiting_io();
            assert!(volume.stats("pod").is_ok() && !writer.is_finished());
            group.restart();
            writer.join().unwrap().unwrap();
        });
        volume.end_pod("pod");
        assert!(fs::read(volume.start_pod("next").join("file")).unwrap() == noise(1, 4 << 20));
        assert_eq!(group.volume(&pair("data")).breaks, 0);
    });
}

fn killed_plugin(fs_type: &str, size: u64) {
    scenario(|dir, node| {
        let data = pair("data");
        let mut group = Group::start(dir, &[(&data, size)]);
        let volume = node.volume(&group, &data, Some(fs_type));
        let old = volume.start_pod("old");
        write_synced(&old.join("synced"), b"kept").unwrap();
        group.stop();
        thread::scope(|scope| {
            let writer = scope.spawn(|| write_synced(&old.join("waiting"), b"never acknowledged"));
            await_waiting_io();
            node.kill();
            assert!(writer.join().unwrap().is_err());
        });

        group.restart();
        node.start();
        until("the pod's restart is asked for", || group.volume(&data).broken_on.as_deref() == Some(NODE));
        assert!(group.volume(&data).broken_because.unwrap().contains("no keeper held the device"));
        assert_refused(volume.stats("old"), Code::Unavailable, "must be restarted");
        assert_refused(volume.publish("old", false), Code::Unavailable, "must be restarted");
        let breaks = group.volume(&data).breaks;

        // The successor comes before the old pod has gone, and the kubelet does not stage for it.
        let new = volume.publish("new", false).unwrap();
        assert_eq!(fs::read(new.join("synced")).unwrap(), b"kept");
        volume.unpublish("old").unwrap();
        write_synced(&new.join("more"), b"text").unwrap();
        until("the dead device is gone", || loop_devices().len() == 1);
        assert_eq!(group.volume(&data).breaks, breaks, "the successor would be restarted too");
        volume.end_pod("new");
        assert_eq!(group.holder(&data), None);
    });
}

#[test]
fn a_killed_plugin_fails_ext4_and_its_successor_stages_it_for_the_next_pod() {
    killed_plugin("ext4", SMALL);
}

#[test]
fn a_killed_plugin_fails_xfs_and_its_successor_stages_it_for_the_next_pod() {
    killed_plugin("xfs", 300 << 20);
}

#[test]
fn a_restart_is_asked_for_again_until_the_pod_has_a_successor() {
    scenario(|dir, node| {
        let (data, other) = (pair("data"), pair("other"));
        let group = Group::start(dir, &[(&data, SMALL), (&other, SMALL)]);
        let [volume, clock] = [&data, &other].map(|name| node.volume(&group, name, None));
        volume.start_pod("old");
        clock.start_pod("old");
        node.kill();
        node.start_impatient();
        until("it has been asked for again", || group.volume(&data).breaks >= 2);

        volume.publish("new", false).unwrap();
        let (breaks, ticks) = (group.volume(&data).breaks, group.volume(&other).breaks);
        until("two more reminders have been due", || group.volume(&other).breaks >= ticks + 2);
        assert_eq!(group.volume(&data).breaks, breaks, "the successor would be restarted too");
    });
}

#[test]
fn a_stopping_plugin_keeps_what_was_not_synced() {
    scenario(|dir, node| {
        let group = Group::start(dir, &[(&pair("data"), SMALL)]);
        let volume = node.volume(&group, &pair("data"), Some("ext4"));
        fs::write(volume.start_pod("old").join("file"), "in the page cache").unwrap();
        node.stop();
        node.start();
        volume.end_pod("old");
        assert_eq!(fs::read(volume.start_pod("new").join("file")).unwrap(), b"in the page cache");
    });
}

#[test]
fn a_volume_that_is_unstaged_in_an_outage_is_released_after_it() {
    scenario(|dir, node| {
        let mut group = Group::start(dir, &[(&pair("data"), SMALL)]);
        let volume = node.volume(&group, &pair("data"), Some("ext4"));
        volume.start_pod("pod");
        group.stop();
        node.kill();
        node.start();
        volume.unpublish("pod").unwrap();
        volume.unstage().unwrap();
        until("the device is gone", || loop_devices().is_empty());
        group.restart();
        until("the pair is free", || group.holder(&pair("data")).is_none());
    });
}

/// A pod's write waits, and fails when the replicators' names go. Also returns what brings them back.
fn fail_by_deletion(dir: &Path, node: &Node) -> (Group, Volume, impl FnOnce() + use<>) {
    let mut group = Group::start(dir, &[(&pair("data"), SMALL)]);
    // In this namespace names come from one file, and no name server is asked.
    let (hosts, switch) = (dir.join("hosts"), dir.join("nsswitch.conf"));
    let [east, west] = group.addresses;
    let names = format!("{} east.test\n{} west.test\n", east.ip(), west.ip());
    fs::write(&hosts, &names).unwrap();
    fs::write(&switch, "hosts: files\n").unwrap();
    run("mount", &[&"--bind", &hosts, &"/etc/hosts"]);
    run("mount", &[&"--bind", &switch, &"/etc/nsswitch.conf"]);
    let mut volume = node.volume(&group, &pair("data"), Some("ext4"));
    let addresses = format!("east.test:{},west.test:{}", east.port(), west.port());
    volume.request.volume_context.insert("addresses".into(), addresses);
    let file = volume.start_pod("pod").join("file");

    group.stop();
    thread::scope(|scope| {
        let writer = scope.spawn(|| write_synced(&file, b"text"));
        await_waiting_io();
        fs::write(&hosts, "").unwrap();
        assert!(writer.join().unwrap().is_err());
    });
    (group, volume, move || fs::write(hosts, names).unwrap())
}

#[test]
fn a_device_that_failed_for_a_deletion_is_not_taken_over_as_a_working_one() {
    scenario(|dir, node| {
        node.start_keeper();
        let (mut group, _volume, bring_back) = fail_by_deletion(dir, node);
        node.kill();
        node.start();
        bring_back();
        group.restart();
        until("its pod is to be restarted", || group.volume(&pair("data")).breaks > 0);
    });
}

#[test]
fn waiting_io_fails_once_the_groups_services_are_deleted() {
    scenario(|dir, node| {
        let (_group, volume, _) = fail_by_deletion(dir, node);
        volume.end_pod("pod");
        until("the device is gone", || loop_devices().is_empty());
        assert_eq!(fs::read_dir(node.kubelet.socket().with_file_name("volumes")).unwrap().count(), 0);
    });
}

/// So it is when a node that is itself a container is killed.
#[test]
fn a_killed_plugin_ends_although_it_was_the_last_to_have_a_volume_mounted() {
    scenario(|dir, node| {
        let data = pair("data");
        let group = Group::start(dir, &[(&data, SMALL)]);
        node.stop();
        let root = node.start_secluded();
        let path = node.volume(&group, &data, Some("ext4")).start_pod("pod");
        fs::write(root.join(path.strip_prefix("/").unwrap()).join("unsynced"), b"data").unwrap();
        assert_eq!((mounts_at(&path), loop_devices().len()), (vec![], 1));
        node.kill();
    });
}
