//! Volumes that grow while they are in use.

use crate::{load::Load, node::*};
use gemel_testbed::{Group, WEST, noise};
use rustix::thread::{CapabilitySet, capabilities};
use std::{
    fs::{self, File},
    os::unix::fs::FileExt,
};
use tonic::Code;

const XFS: u64 = 300 << 20;

fn total(volume: &Volume, pod: &str) -> u64 {
    volume.stats(pod).unwrap()[0].total
}

#[test]
fn xfs_grows_under_fsync_load_and_a_new_plugin_serves_the_new_space() {
    scenario(|dir, node| {
        let data = pair("data");
        let group = Group::start(dir, &[(&data, XFS)]);
        node.start_keeper();
        let volume = node.volume(&group, &data, Some("xfs"));
        let folder = volume.start_pod("pod");
        let (load, before) = (Load::start(&folder), total(&volume, "pod"));
        assert_refused(volume.grow("pod", 2 * XFS), Code::Unavailable, "not yet");
        assert_refused(volume.grow("other", XFS), Code::NotFound, "not mounted");

        group.grow(&data, 2 * XFS);
        for _ in 0..2 {
            assert_eq!(volume.grow("pod", 2 * XFS).unwrap(), 2 * XFS);
        }
        assert_eq!(total(&volume, "pod"), before + XFS);
        node.kill();
        node.start();
        // xfs spreads new folders over all its allocation groups.
        let files = || (0..8).map(|number| (format!("folder-{number}"), noise(number, 64 << 10)));
        for (name, bytes) in files() {
            fs::create_dir(folder.join(&name)).unwrap();
            write_synced(&folder.join(name).join("file"), &bytes).unwrap();
        }
        load.goes_on();
        let written = load.finish();

        volume.end_pod("pod");
        group.swap();
        let folder = volume.start_pod("next");
        written.check(&folder);
        files().for_each(|(name, bytes)| assert!(fs::read(folder.join(name).join("file")).unwrap() == bytes));
        assert_eq!((total(&volume, "next"), group.volume(&data).breaks), (before + XFS, 0));
    });
}

#[test]
fn a_filesystem_that_was_not_mounted_when_its_pair_grew_grows_at_staging() {
    scenario(|dir, node| {
        let group = Group::start(dir, &[(&pair("data"), XFS)]);
        let volume = node.volume(&group, &pair("data"), Some("xfs"));
        volume.start_pod("pod");
        let before = total(&volume, "pod");
        volume.end_pod("pod");
        group.grow(&pair("data"), 2 * XFS);
        volume.start_pod("next");
        assert_eq!(total(&volume, "next"), before + XFS);
    });
}

#[test]
fn ext4_grows_or_names_the_capability_that_it_lacks_and_goes_on() {
    scenario(|dir, node| {
        let group = Group::start(dir, &[(&pair("data"), SMALL)]);
        let volume = node.volume(&group, &pair("data"), Some("ext4"));
        let (load, before) = (Load::start(&volume.start_pod("pod")), total(&volume, "pod"));
        group.grow(&pair("data"), 3 * SMALL);
        let grown = volume.grow("pod", 3 * SMALL);
        if capabilities(None).unwrap().effective.contains(CapabilitySet::SYS_RESOURCE) {
            assert!(grown.unwrap() == 3 * SMALL && total(&volume, "pod") > before + SMALL);
        } else {
            assert_refused(grown, Code::FailedPrecondition, "lacks CAP_SYS_RESOURCE");
        }
        load.goes_on();
        let written = load.finish();
        volume.end_pod("pod");
        written.check(&volume.start_pod("next"));
    });
}

#[test]
fn a_raw_device_grows_for_its_writer_and_its_reader() {
    scenario(|dir, node| {
        let data = pair("data");
        let mut group = Group::start(dir, &[(&data, SMALL)]);
        let volume = node.volume(&group, &data, None);
        let writer = File::options().write(true).open(volume.start_pod("writer")).unwrap();
        let reader = File::open(volume.publish("reader", true).unwrap()).unwrap();
        let (bytes, offset) = (noise(1, 8192), 2 * SMALL - 8192);
        assert!(writer.write_all_at(&bytes, offset).is_err());

        group.grow(&data, 2 * SMALL);
        assert_eq!(volume.grow("reader", 0).unwrap(), 2 * SMALL);
        let mut found = vec![1; 8192];
        reader.read_exact_at(&mut found, SMALL).unwrap();
        assert_eq!(found, [0; 8192]);
        writer.write_all_at(&bytes, offset).and_then(|()| writer.sync_all()).unwrap();
        reader.read_exact_at(&mut found, offset).unwrap();
        assert_eq!(found, bytes);

        group.stop();
        assert!(fs::read(group.image(WEST, &data)).unwrap()[offset as usize..] == bytes);
    });
}
