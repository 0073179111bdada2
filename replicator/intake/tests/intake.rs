//! The two jobs on real files, with the kernel as the judge of what an import made.

use gemel_intake::{Error, Job};
use gemel_testbed::{in_mount_namespace, noise, run};
use rustix::fs::{XattrFlags, lgetxattr, llistxattr, setxattr};
use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use tempfile::TempDir;

const SIZE: u64 = 32 << 20;
const UUID: &str = "5d1c1c0e-7a0b-4b7e-9a51-0c6f3e6f2a11";
const FAR: u64 = 5 << 30;

struct Bed {
    folder: PathBuf,
    image: PathBuf,
    root: TempDir,
}

impl Bed {
    fn new() -> Self {
        let root = tempfile::tempdir().unwrap();
        let folder = root.path().join("source");
        fs::create_dir(&folder).unwrap();
        Self { folder, image: root.path().join("volume.img"), root }
    }

    fn import(&self, size_bytes: u64) -> Result<(), Error> {
        Job::Import { folder: self.folder.clone(), image: self.image.clone(), size_bytes, uuid: UUID.into() }.run()
    }

    fn inspect(&self, size_bytes: u64, filesystem: Option<&str>) -> Result<(), Error> {
        Job::Inspect { device: self.image.clone(), size_bytes, filesystem: filesystem.map(Into::into) }.run()
    }

    fn mounted<T>(&self, look: impl FnOnce(&Path) -> T) -> T {
        let point = tempfile::tempdir_in(&self.root).unwrap();
        run("mount", &[&"-o", &"loop,ro", &self.image, &point.path()]);
        let seen = look(point.path());
        run("umount", &[&point.path()]);
        seen
    }
}

/// All that an import must keep, by path. Of a long file, the contents are its last MiB.
fn describe(root: &Path) -> BTreeMap<PathBuf, (String, Vec<u8>)> {
    let (mut all, mut pending) = (BTreeMap::new(), vec![root.to_owned()]);
    while let Some(path) = pending.pop() {
        let (found, name) = (fs::symlink_metadata(&path).unwrap(), path.strip_prefix(root).unwrap());
        let mut text = format!("{:o} {}:{}", found.mode(), found.uid(), found.gid());
        let (mut keys, mut value) = ([0u8; 1024], [0u8; 1024]);
        let length = llistxattr(&path, &mut keys).unwrap();
        let mut keys: Vec<_> = keys[..length].split(|byte| *byte == 0).filter(|key| !key.is_empty()).collect();
        keys.sort();
        for key in keys {
            let length = lgetxattr(&path, key, &mut value).unwrap();
            text += &format!(" {}={}", key.escape_ascii(), value[..length].escape_ascii());
        }
        let mut contents = Vec::new();
        if found.is_dir() {
            pending.extend(fs::read_dir(&path).unwrap().map(|entry| entry.unwrap().path()));
        } else if found.is_file() {
            text += &format!(" {} bytes, {} links, at {}", found.len(), found.nlink(), found.mtime());
            contents.resize(found.len().min(1 << 20) as usize, 0);
            File::open(&path).unwrap().read_exact_at(&mut contents, found.len().saturating_sub(1 << 20)).unwrap();
        } else if found.is_symlink() {
            text += &format!(" -> {:?}", fs::read_link(&path).unwrap());
        }
        if name != Path::new("lost+found") {
            all.insert(name.to_owned(), (text, contents));
        }
    }
    all
}

#[track_caller]
fn assert_same(one: &Path, other: &Path) {
    let (one, other) = (describe(one), describe(other));
    assert_eq!(one.keys().collect::<Vec<_>>(), other.keys().collect::<Vec<_>>());
    for ((path, one), other) in one.iter().zip(other.values()) {
        assert_eq!(one.0, other.0, "{path:?}");
        assert!(one.1 == other.1, "the contents of {path:?} differ");
    }
}

#[test]
fn an_import_keeps_contents_owners_modes_links_holes_and_attributes_and_changes_no_original() {
    in_mount_namespace(|| {
        let bed = Bed::new();
        let path = |name: &str| bed.folder.join(name);
        let script = "cd $0; mkdir -p a/b lost+found empty; echo found >lost+found/file; echo text >a/b/file
            ln a/b/file hard; ln -s a/b/file soft; ln -s /nowhere dangling; mkfifo pipe; touch -d 2001-02-03 none
            chown 100000:200000 a/b/file; chmod 4750 a/b/file; chown -h 7:8 soft; chmod 0 none; chmod 1777 empty
            chown 70000:999 .; chmod 2770 .";
        run("sh", &[&"-ec", &script, &bed.folder]);
        fs::write(bed.folder.join(OsStr::from_bytes(b"odd \n\"\xff name")), noise(1, 700_001)).unwrap();
        File::create(path("sparse")).unwrap().write_all_at(&noise(2, 5000), FAR).unwrap();
        // The owner, user 1234, the group, the mask and the others.
        let entries = [(1u16, 7u16, u32::MAX), (2, 5, 1234), (4, 5, u32::MAX), (16, 5, u32::MAX), (32, 0, u32::MAX)];
        let entries =
            entries.map(|(tag, bits, id)| [&tag.to_le_bytes()[..], &bits.to_le_bytes(), &id.to_le_bytes()].concat());
        let acl = [&2u32.to_le_bytes()[..], &entries.concat()].concat();
        for (name, key, value) in [
            ("", "user.root", &b"yes"[..]),
            ("hard", "user.binary", b"a\0\xff"),
            ("a", "user.empty", b""),
            ("a", "system.posix_acl_access", &acl),
            ("a", "system.posix_acl_default", &acl),
        ] {
            setxattr(path(name), key, value, XattrFlags::empty()).unwrap();
        }
        let before = describe(&bed.folder);

        bed.import(SIZE).unwrap();
        assert!(describe(&bed.folder) == before, "the original has changed");
        bed.mounted(|copy| assert_same(&bed.folder, copy));
        assert_eq!(fs::metadata(&bed.image).unwrap().len(), SIZE);
        bed.inspect(SIZE, Some("ext4")).unwrap();
    });
}

#[test]
fn an_import_starts_again_over_half_an_image_or_a_whole_one_and_has_inodes_for_every_file() {
    in_mount_namespace(|| {
        let bed = Bed::new();
        for number in 0..2500 {
            fs::create_dir_all(bed.folder.join(format!("{}", number % 50))).unwrap();
            File::create(bed.folder.join(format!("{}/{number}", number % 50))).unwrap();
        }
        // This passes the count of bytes, so mke2fs stops in the middle.
        fs::write(bed.folder.join("large"), noise(1, SIZE as usize - 4096)).unwrap();
        assert!(matches!(bed.import(SIZE), Err(Error::TooLarge { .. })));
        assert!(fs::metadata(&bed.image).unwrap().blocks() * 512 > SIZE / 2);

        for name in ["large", "7/7"] {
            fs::remove_file(bed.folder.join(name)).unwrap();
            bed.import(SIZE).unwrap();
            bed.mounted(|copy| assert_same(&bed.folder, copy));
        }
    });
}

#[test]
fn an_import_writes_nothing_if_the_files_are_too_large_or_the_image_is_anothers() {
    let bed = Bed::new();
    fs::write(bed.folder.join("file"), noise(1, 3 << 20)).unwrap();
    let refusal = bed.import(2 << 20).unwrap_err().to_string();
    assert!(refusal.contains("raise spec.size") && refusal.contains("3145728"), "{refusal}");
    assert!(!bed.image.exists());

    let held = File::create(&bed.image).unwrap();
    held.set_len(SIZE).unwrap();
    run("mkfs.ext4", &[&"-q", &bed.image]);
    let before = fs::read(&bed.image).unwrap();
    held.lock().unwrap();
    assert!(matches!(bed.import(SIZE), Err(Error::Busy)));
    held.unlock().unwrap();
    assert!(matches!(bed.import(SIZE), Err(Error::TargetUsed(found)) if found == "ext4"));
    assert!(fs::read(&bed.image).unwrap() == before);
}

#[test]
fn a_device_passes_only_with_the_pairs_size_and_filesystem() {
    let bed = Bed::new();
    let device = File::create(&bed.image).unwrap();
    device.set_len(SIZE + 512).unwrap();
    assert!(matches!(bed.inspect(SIZE, None), Err(Error::OddSize(_))));
    device.set_len(SIZE).unwrap();
    device.write_all_at(b"late", SIZE / 2).unwrap();
    assert!(matches!(bed.inspect(SIZE, None), Err(Error::Blank)));

    device.write_all_at(b"raw", 0).unwrap();
    bed.inspect(SIZE, None).unwrap();
    for wanted in [SIZE / 2, SIZE * 2] {
        assert!(matches!(bed.inspect(wanted, None), Err(Error::OtherSize { found: SIZE, .. })));
    }
    assert!(matches!(bed.inspect(SIZE, Some("ext4")), Err(Error::OtherContents { .. })));

    run("mkfs.ext3", &[&"-q", &"-F", &bed.image]);
    let before = fs::read(&bed.image).unwrap();
    bed.inspect(SIZE, Some("ext4")).unwrap();
    assert!(matches!(bed.inspect(SIZE, Some("xfs")), Err(Error::OtherContents { found, .. }) if found == "ext3"));
    assert!(fs::read(&bed.image).unwrap() == before);
}
