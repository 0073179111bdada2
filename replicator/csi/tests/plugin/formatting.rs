//! Nothing that may hold data is formatted.

use crate::node::*;
use gemel_testbed::{Disk, EAST, Group, noise, run};
use std::{fs, path::Path};
use tonic::Code;

/// Changes a pair behind the plugin's back, without marking it as used.
fn write(group: &Group, pair: &str, offset: u64, data: &[u8]) {
    group.runtime.block_on(async {
        let volume = group.binder("elsewhere").attach(pair).await.unwrap();
        volume.write(offset, data.to_vec().into()).await.unwrap();
        volume.detach().await.unwrap();
    });
}

fn contents(group: &Group, pair: &str) -> Vec<u8> {
    group.runtime.block_on(async {
        let volume = group.binder("elsewhere").attach(pair).await.unwrap();
        let data = volume.read(0, SMALL as u32).await.unwrap();
        volume.detach().await.unwrap();
        data.into()
    })
}

fn blank_file(dir: &Path, size: u64) -> std::path::PathBuf {
    let path = dir.join("made.img");
    fs::File::create(&path).unwrap().set_len(size).unwrap();
    path
}

#[test]
fn a_zeroed_superblock_fails_staging_at_either_site_and_mkfs_does_not_run() {
    scenario(|dir, node| {
        let data = pair("data");
        let mut group = Group::start(dir, &[(&data, SMALL)]);
        let volume = node.volume(&group, &data, Some("ext4"));
        fs::write(volume.start_pod("pod").join("file"), "precious").unwrap();
        volume.end_pod("pod");
        let whole = contents(&group, &data);
        write(&group, &data, 0, &[0; 4096]);

        assert_refused(volume.stage(), Code::FailedPrecondition, "has held data");
        group.swap();
        group.stop();
        group.restart();
        assert_refused(volume.publish("pod", false), Code::FailedPrecondition, "has held data");
        assert!(!volume.target("pod").exists() && loop_devices().is_empty());
        assert!(contents(&group, &data)[4096..] == whole[4096..]);

        write(&group, &data, 0, &whole[..4096]);
        assert_eq!(fs::read(volume.start_pod("pod").join("file")).unwrap(), b"precious");
    });
}

#[test]
fn failing_reads_fail_staging_and_mkfs_does_not_run() {
    scenario(|dir, node| {
        let data = pair("data");
        let disk = Disk::new(&dir.join("disk"), &dir.join("east/volumes"));
        let mut group = Group::start(dir, &[(&data, SMALL)]);
        // Never marked as used, so that only the failed reads keep mkfs away.
        let (made, files) = (blank_file(dir, SMALL), dir.join("files"));
        fs::create_dir(&files).and_then(|()| fs::write(files.join("file"), "precious")).unwrap();
        run("mkfs.ext4", &[&"-q", &"-d", &files, &made]);
        write(&group, &data, 0, &fs::read(&made).unwrap());
        group.stop();
        group.restart();
        group.await_protected();

        disk.fail();
        let volume = node.volume(&group, &data, Some("ext4"));
        assert_refused(volume.stage(), Code::Internal, "left untouched");
        assert!(mounts_at(&volume.staging).is_empty() && loop_devices().is_empty());

        group.stop();
        disk.repair();
        run("cmp", &[&made, &group.image(EAST, &data)]);
        group.restart();
        assert_eq!(fs::read(volume.start_pod("pod").join("file")).unwrap(), b"precious");
    });
}

#[test]
fn other_contents_are_named_and_left_untouched() {
    scenario(|dir, node| {
        let (swap, raw) = (pair("swap"), pair("raw"));
        let group = Group::start(dir, &[(&swap, SMALL), (&raw, SMALL)]);
        let made = blank_file(dir, SMALL);
        run("mkswap", &[&made]);
        let made = fs::read(made).unwrap();
        write(&group, &swap, 0, &made[..4096]);
        assert_refused(node.volume(&group, &swap, Some("ext4")).stage(), Code::FailedPrecondition, "holds swap");
        assert!(contents(&group, &swap) == made);

        // A raw volume's data has no signature.
        let volume = node.volume(&group, &raw, None);
        fs::write(volume.start_pod("pod"), noise(1, 1 << 20)).unwrap();
        volume.end_pod("pod");
        assert_refused(node.volume(&group, &raw, Some("ext4")).stage(), Code::FailedPrecondition, "has held data");
        assert!(contents(&group, &raw).starts_with(&noise(1, 1 << 20)));
    });
}

#[test]
fn a_blank_volume_stays_blank_when_it_cannot_be_formatted() {
    scenario(|dir, node| {
        let data = pair("data");
        let group = Group::start(dir, &[(&data, SMALL)]);
        let mut reader = node.volume(&group, &data, Some("ext4"));
        reader.capability().mount.as_mut().unwrap().mount_flags.push("ro".into());
        assert_refused(reader.stage(), Code::FailedPrecondition, "read-only");
        assert_refused(node.volume(&group, &data, Some("xfs")).stage(), Code::Internal, "larger than 300MB");
        assert!(contents(&group, &data) == vec![0; SMALL as usize]);
        node.volume(&group, &data, Some("ext4")).start_pod("pod");
    });
}

#[test]
fn an_interrupted_mkfs_xfs_is_run_again() {
    scenario(|dir, node| {
        let (data, size) = (pair("data"), 300 << 20);
        let group = Group::start(dir, &[(&data, size)]);
        let made = blank_file(dir, size);
        run("mkfs.xfs", &[&"-q", &made]);
        run("xfs_db", &[&"-x", &"-c", &"sb 0", &"-c", &"write -d inprogress 1", &made]);
        let mut superblock = [0; 4096];
        std::io::Read::read_exact(&mut fs::File::open(made).unwrap(), &mut superblock).unwrap();
        write(&group, &data, 0, &superblock);
        fs::write(node.volume(&group, &data, Some("xfs")).start_pod("pod").join("file"), "text").unwrap();
    });
}
