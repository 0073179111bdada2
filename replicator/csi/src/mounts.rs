//! Mounting, unmounting, and what is mounted where.

use crate::{
    Error,
    device::{Node, parse_number},
    filesystem::Filesystem,
    sys,
};
use rustix::{
    fs::{CWD, Dev, StatVfs},
    mount::{MountFlags, MoveMountFlags, OpenTreeFlags, UnmountFlags},
};
use std::{
    ffi::CString,
    fs::{self, File},
    io::{self, ErrorKind},
    os::unix::{
        ffi::OsStrExt,
        fs::{DirBuilderExt, FileTypeExt, MetadataExt, OpenOptionsExt},
    },
    path::Path,
};

/// The topmost mount at a path.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Mounted {
    /// The device of the filesystem, or the device whose file is mounted.
    pub device: Dev,
    pub read_only: bool,
}

/// Mount options, split as mount(2) takes them.
pub struct Options {
    flags: MountFlags,
    data: Vec<String>,
}

/// The options that are flags: the name that sets one, and the name that clears it.
const FLAGS: [(&str, &str, MountFlags); 11] = [
    ("ro", "rw", MountFlags::RDONLY),
    ("nosuid", "suid", MountFlags::NOSUID),
    ("nodev", "dev", MountFlags::NODEV),
    ("noexec", "exec", MountFlags::NOEXEC),
    ("sync", "async", MountFlags::SYNCHRONOUS),
    ("dirsync", "nodirsync", MountFlags::DIRSYNC),
    ("noatime", "atime", MountFlags::NOATIME),
    ("nodiratime", "diratime", MountFlags::NODIRATIME),
    ("relatime", "norelatime", MountFlags::RELATIME),
    ("strictatime", "nostrictatime", MountFlags::STRICTATIME),
    ("lazytime", "nolazytime", MountFlags::LAZYTIME),
];

impl Options {
    pub fn new(filesystem: Filesystem, options: &[String]) -> Self {
        let mut parsed = Self { flags: MountFlags::empty(), data: Vec::new() };
        // The pieces of a quoted value, such as an SELinux context, are joined again in their order.
        for option in options.iter().flat_map(|options| options.split(',')) {
            match FLAGS.iter().find(|(set, clear, _)| option == *set || option == *clear) {
                Some(&(set, _, flag)) => parsed.flags.set(flag, option == set),
                None if matches!(option, "" | "defaults") => {}
                None => parsed.data.push(option.into()),
            }
        }
        if filesystem == Filesystem::Xfs {
            // A pod that has not ended yet may hold the same filesystem on a dead device.
            parsed.data.push("nouuid".into());
        }
        parsed
    }

    pub fn is_read_only(&self) -> bool {
        self.flags.contains(MountFlags::RDONLY)
    }
}

/// Does no I/O on the device, which may be dead or holding.
pub async fn at(path: &Path) -> Result<Option<Mounted>, Error> {
    let path = path.to_owned();
    sys::apart(format!("find what is mounted at {}", path.display()), move || find(&path)).await
}

fn find(path: &Path) -> io::Result<Option<Mounted>> {
    let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else { return Ok(None) };
    let path = match parent.canonicalize() {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        parent => parent?.join(name),
    };
    let Some(mounted) = find_in(&fs::read("/proc/thread-self/mountinfo")?, &path) else { return Ok(None) };
    // A filesystem that has shut down fails even this.
    let file = fs::symlink_metadata(&path).ok().filter(|file| file.file_type().is_block_device());
    Ok(Some(Mounted { device: file.map_or(mounted.device, |file| file.rdev()), ..mounted }))
}

fn find_in(mountinfo: &[u8], path: &Path) -> Option<Mounted> {
    let escape = |&byte: &u8| match byte {
        b' ' | b'\t' | b'\n' | b'\\' => format!("\\{byte:03o}").into_bytes(),
        _ => vec![byte],
    };
    let wanted: Vec<u8> = path.as_os_str().as_bytes().iter().flat_map(escape).collect();
    mountinfo.rsplit(|&byte| byte == b'\n').find_map(|line| {
        let mut fields = line.split(|&byte| byte == b' ');
        let (number, point, options) = (fields.nth(2)?, fields.nth(1)?, fields.next()?);
        (point == wanted).then_some(())?;
        Some(Mounted { device: parse_number(str::from_utf8(number).ok()?)?, read_only: options.starts_with(b"ro") })
    })
}

pub async fn mount(node: &Node, filesystem: Filesystem, options: Options, path: &Path) -> Result<(), Error> {
    let (source, path, data) = (node.path.clone(), path.to_owned(), options.data.join(","));
    let what = format!(
        "mount {} as {} with options {data:?} (the node's kernel log gives the reason)",
        source.display(),
        filesystem.name()
    );
    sys::apart(what, move || {
        make_mount_point(&path, true)?;
        Ok(rustix::mount::mount(source, path, filesystem.name(), options.flags, &*CString::new(data)?)?)
    })
    .await
}

/// Mounts `source`, a folder or a device file, at `target`. A failure leaves nothing there that a pod could start on.
pub async fn bind(source: &Path, target: &Path, read_only: bool) -> Result<(), Error> {
    let (source, target) = (source.to_owned(), target.to_owned());
    sys::apart(format!("mount {} at {}", source.display(), target.display()), move || {
        let flags = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC;
        let tree = rustix::mount::open_tree(CWD, &source, flags)?;
        if read_only {
            // Before it is attached, since a remount would not propagate to the kubelet's namespace.
            sys::set_read_only(&tree)?;
        }
        make_mount_point(&target, fs::metadata(&source)?.is_dir())?;
        let moved = rustix::mount::move_mount(&tree, "", CWD, &target, MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH);
        Ok(moved.inspect_err(|_| drop(remove_mount_point(&target)))?)
    })
    .await
}

fn make_mount_point(path: &Path, folder: bool) -> io::Result<()> {
    let made = match folder {
        true => fs::DirBuilder::new().mode(0o750).create(path),
        false => File::options().write(true).create_new(true).mode(0o600).open(path).map(drop),
    };
    match made {
        Err(error) if error.kind() == ErrorKind::AlreadyExists && !path.is_symlink() => Ok(()),
        made => made,
    }
}

/// Never removes anything that holds data.
fn remove_mount_point(path: &Path) -> io::Result<()> {
    match fs::symlink_metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        Err(error) => Err(error),
        Ok(found) if found.is_dir() => fs::remove_dir(path),
        Ok(found) if found.len() == 0 => fs::remove_file(path),
        Ok(_) => Err(io::Error::other("it is not an empty mount point")),
    }
}

/// Unmounts whatever is at `path`. It is never lazy, so what is in use stays.
pub async fn unmount(path: &Path) -> Result<(), Error> {
    let path = path.to_owned();
    sys::apart(format!("unmount {}", path.display()), move || {
        while find(&path)?.is_some() {
            rustix::mount::unmount(&path, UnmountFlags::NOFOLLOW)?;
        }
        Ok(())
    })
    .await
}

pub async fn remove(path: &Path) -> Result<(), Error> {
    let path = path.to_owned();
    sys::apart(format!("remove {}", path.display()), move || remove_mount_point(&path)).await
}

/// Writes back the filesystem at `path`.
pub async fn sync(path: &Path) -> Result<(), Error> {
    let path = path.to_owned();
    sys::apart(format!("write back {}", path.display()), || Ok(rustix::fs::syncfs(File::open(path)?)?)).await
}

pub async fn usage(path: &Path) -> Result<StatVfs, Error> {
    let path = path.to_owned();
    sys::apart(format!("measure {}", path.display()), || Ok(rustix::fs::statvfs(path)?)).await
}

#[cfg(test)]
mod tests {
    use super::*;
    use rustix::fs::makedev;

    #[test]
    fn the_topmost_mount_is_found_under_its_escaped_name() {
        let table = b"30 1 7:1 / /k/a\\040b rw,relatime - ext4 /dev/loop1 rw\n\
                      31 30 7:300 / /k/a\\040b ro - xfs /dev/loop300 rw\n\
                      32 1 7:3 / /k/a rw - ext4 /dev/loop3 rw\n";
        assert_eq!(find_in(table, Path::new("/k/a b")), Some(Mounted { device: makedev(7, 300), read_only: true }));
        assert_eq!(find_in(table, Path::new("/k")), None);
    }

    #[test]
    fn the_last_word_on_a_flag_wins_and_the_rest_goes_to_the_filesystem() {
        let options = ["ro,noatime", "defaults", "context=\"a:c1,c2\"", "rw"].map(String::from);
        let parsed = Options::new(Filesystem::Xfs, &options);
        assert_eq!(parsed.flags, MountFlags::NOATIME);
        assert_eq!(parsed.data.join(","), "context=\"a:c1,c2\",nouuid");
    }
}
