//! What a pod gets.

use crate::node::*;
use gemel_testbed::{EAST, Group, WEST, noise, run, until};
use std::{
    fs::{self, File},
    io::{ErrorKind, Write},
    os::unix::{
        fs::{FileExt, FileTypeExt, MetadataExt, PermissionsExt, chown},
        process::CommandExt,
    },
    process::Command,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    thread,
};
use tonic::Code;

/// Writes through swaps, unstages, and has `fsck` judge the image.
fn lives_through_swaps(fs_type: &str, size: u64, fsck: &str, flags: &str) {
    scenario(|dir, node| {
        let data = pair("data");
        let mut group = Group::start(dir, &[(&data, size)]);
        let volume = node.volume(&group, &data, Some(fs_type));
        let target = volume.start_pod("first");
        assert!(mounts_at(&target)[0].starts_with(&format!("{fs_type} rw")));

        let (files, done) = (AtomicU64::new(0), AtomicBool::new(false));
        let contents = |index| noise(index, 20_000);
        thread::scope(|scope| {
            scope.spawn(|| {
                while !done.load(Relaxed) {
                    let index = files.load(Relaxed);
                    let mut file = File::create(target.join((index % 100).to_string())).unwrap();
                    file.write_all(&contents(index)).and_then(|()| file.sync_all()).unwrap();
                    files.store(index + 1, Relaxed);
                }
            });
            for _ in 0..3 {
                group.swap();
                let before = files.load(Relaxed);
                until("the writer goes on", || files.load(Relaxed) > before + 3);
            }
            done.store(true, Relaxed);
        });
        fs::write(target.join("unsynced"), "in the page cache").unwrap();
        volume.end_pod("first");
        assert_eq!((group.holder(&data), loop_devices(), target.exists()), (None, vec![], false));

        let (target, files) = (volume.start_pod("second"), files.into_inner());
        for index in files.saturating_sub(100)..files {
            assert!(fs::read(target.join((index % 100).to_string())).unwrap() == contents(index));
        }
        assert_eq!(fs::read(target.join("unsynced")).unwrap(), b"in the page cache");
        volume.end_pod("second");
        group.stop();
        run("cmp", &[&group.image(EAST, &data), &group.image(WEST, &data)]);
        run(fsck, &[&flags, &group.image(EAST, &data)]);
    });
}

#[test]
fn ext4_lives_through_swaps() {
    lives_through_swaps("ext4", SMALL, "e2fsck", "-fn");
}

#[test]
fn xfs_lives_through_swaps() {
    lives_through_swaps("xfs", 300 << 20, "xfs_repair", "-fn");
}

#[test]
fn a_raw_device_reads_back_what_was_written_discarded_and_zeroed() {
    scenario(|dir, node| {
        let data = pair("data");
        let mut group = Group::start(dir, &[(&data, SMALL)]);
        let volume = node.volume(&group, &data, None);
        let target = volume.start_pod("pod");
        assert!(fs::metadata(&target).unwrap().file_type().is_block_device());
        assert_eq!(volume.stats("pod").unwrap()[0].total, SMALL);
        assert_eq!(fs::read_to_string(loop_devices()[0].join("loop/dio")).unwrap(), "1\n");

        let mut expected = noise(1, SMALL as usize);
        let device = File::options().write(true).open(&target).unwrap();
        device.write_all_at(&expected, 0).and_then(|()| device.sync_all()).unwrap();
        drop(device);
        run("blkdiscard", &[&"--force", &"--offset=1MiB", &"--length=4MiB", &target]);
        run("blkdiscard", &[&"--force", &"--zeroout", &"--offset=8389120", &"--length=512", &target]);
        expected[1 << 20..5 << 20].fill(0);
        expected[8_389_120..][..512].fill(0);
        run("blockdev", &[&"--flushbufs", &target]);
        assert!(fs::read(&target).unwrap() == expected);

        volume.end_pod("pod");
        group.stop();
        assert!(fs::read(group.image(WEST, &data)).unwrap() == expected);
        assert!(fs::metadata(group.image(WEST, &data)).unwrap().blocks() * 512 < SMALL - (3 << 20));
    });
}

#[test]
fn a_read_only_pod_sees_the_writers_files_and_cannot_write() {
    scenario(|dir, node| {
        let group = Group::start(dir, &[(&pair("data"), SMALL)]);
        let volume = node.volume(&group, &pair("data"), Some(""));
        let (writer, reader) = (volume.start_pod("writer"), volume.publish("reader", true).unwrap());
        fs::write(writer.join("file"), "text").unwrap();
        assert_eq!(fs::read(reader.join("file")).unwrap(), b"text");
        assert_eq!(fs::write(reader.join("file"), "").unwrap_err().kind(), ErrorKind::ReadOnlyFilesystem);
        assert_refused(volume.publish("reader", false), Code::AlreadyExists, "published read-only");
    });
}

#[test]
fn a_read_only_raw_device_refuses_writes() {
    scenario(|dir, node| {
        let group = Group::start(dir, &[(&pair("data"), SMALL)]);
        let volume = node.volume(&group, &pair("data"), None);
        let write = |path, text: &[u8]| {
            let device = File::options().write(true).open(path)?;
            device.write_all_at(text, 0).and_then(|()| device.sync_all())
        };
        write(volume.start_pod("writer"), b"first").unwrap();
        let reader = volume.publish("reader", true).unwrap();
        assert!(write(reader.clone(), b"other").is_err());
        assert!(fs::read(&reader).unwrap().starts_with(b"first"));
        volume.unpublish("reader").unwrap();
        volume.end_pod("writer");
        assert!(loop_devices().is_empty());
    });
}

#[test]
fn mount_options_apply_and_the_ownership_that_fs_group_sets_lasts() {
    scenario(|dir, node| {
        let group = Group::start(dir, &[(&pair("data"), SMALL)]);
        let mut volume = node.volume(&group, &pair("data"), Some("ext4"));
        volume.capability().mount.as_mut().unwrap().mount_flags = vec!["noatime".into(), "commit=7".into()];
        let target = volume.start_pod("first");
        let options = &mounts_at(&target)[0];
        assert!(options.contains("noatime") && options.contains("commit=7"), "{options}");
        // What the kubelet does for a pod's fsGroup.
        chown(&target, None, Some(2000)).unwrap();
        fs::set_permissions(&target, fs::Permissions::from_mode(0o2775)).unwrap();
        volume.end_pod("first");

        let target = volume.start_pod("second");
        let touch = |gid| Command::new("touch").arg(target.join("file")).uid(1000).gid(gid).output().unwrap().status;
        assert!(!touch(3000).success() && touch(2000).success());
    });
}

#[test]
fn stats_follow_the_files() {
    scenario(|dir, node| {
        let group = Group::start(dir, &[(&pair("data"), SMALL)]);
        let volume = node.volume(&group, &pair("data"), Some("ext4"));
        assert_refused(volume.stats("pod"), Code::NotFound, "not mounted");
        let target = volume.start_pod("pod");
        let before = volume.stats("pod").unwrap();
        fs::write(target.join("file"), noise(1, 1 << 20)).unwrap();
        let after = volume.stats("pod").unwrap();
        assert!((SMALL / 2..SMALL).contains(&after[0].total));
        assert_eq!((after[0].used - before[0].used, before[0].available - after[0].available), (1 << 20, 1 << 20));
        assert_eq!(after[1].used - before[1].used, 1);
    });
}
