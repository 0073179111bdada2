//! Changes to files and folders that a crash cannot undo or leave half made.

use super::{Error, at};
use serde::{Serialize, de::DeserializeOwned};
use std::collections::BTreeSet;
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

fn sync_parent(path: &Path) -> io::Result<()> {
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    File::open(parent.unwrap_or(Path::new(".")))?.sync_all()
}

/// Durably makes a folder, and those above it, for this user alone.
pub(super) fn make_folder(path: &Path) -> Result<(), Error> {
    if path.is_dir() || path.as_os_str().is_empty() {
        return Ok(());
    }
    path.parent().into_iter().try_for_each(make_folder)?;
    DirBuilder::new().recursive(true).mode(0o700).create(path).and_then(|()| sync_parent(path)).map_err(at(path))
}

pub(super) fn read<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, Error> {
    match fs::read(path) {
        Ok(json) => serde_json::from_slice(&json).map(Some).map_err(at(path)),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(at(path)(error)),
    }
}

/// Durably replaces a file with JSON. A crash leaves the old contents or the new.
pub(super) fn replace(path: &Path, value: &impl Serialize) -> Result<(), Error> {
    replace_bytes(path, &serde_json::to_vec_pretty(value).map_err(at(path))?)
}

pub(super) fn replace_bytes(path: &Path, bytes: &[u8]) -> Result<(), Error> {
    path.parent().into_iter().try_for_each(make_folder)?;
    let draft = path.with_extension("new");
    let write = || {
        let mut file = File::create(&draft)?;
        file.write_all(bytes)?;
        file.sync_all()?;
        fs::rename(&draft, path)?;
        sync_parent(path)
    };
    write().map_err(at(path))
}

/// [`replace`] for files in folders that exist, with one sync for all of them if they are many.
pub(super) fn replace_all<T: Serialize>(files: &[PathBuf], value: impl Fn(usize) -> T) -> Result<(), Error> {
    const MANY: usize = 64;
    if files.len() < MANY {
        return files.iter().enumerate().try_for_each(|(index, path)| replace(path, &value(index)));
    }
    // A folder's descriptor learns of the failed writes that come after its opening.
    let parents: BTreeSet<_> = files.iter().filter_map(|path| path.parent()).collect();
    let folders = parents.into_iter().map(|path| Ok((path, File::open(path).map_err(at(path))?)));
    let folders = folders.collect::<Result<Vec<_>, Error>>()?;
    for (index, path) in files.iter().enumerate() {
        let json = serde_json::to_vec_pretty(&value(index)).map_err(at(path))?;
        fs::write(path.with_extension("new"), json).map_err(at(path))?;
    }
    folders.iter().try_for_each(|(path, folder)| rustix::fs::syncfs(folder).map_err(at(path)))?;
    files.iter().try_for_each(|path| fs::rename(path.with_extension("new"), path).map_err(at(path)))?;
    folders.iter().try_for_each(|(path, folder)| folder.sync_all().map_err(at(path)))
}

/// Durably removes a file, if it is there.
pub(super) fn remove(path: &Path) -> Result<(), Error> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        removed => removed.and_then(|()| sync_parent(path)).map_err(at(path)),
    }
}

/// Durably removes a folder with all that it holds, if it is there.
pub(super) fn remove_folder(path: &Path) -> Result<(), Error> {
    match path.exists() {
        true => fs::remove_dir_all(path).and_then(|()| sync_parent(path)).map_err(at(path)),
        false => Ok(()),
    }
}

/// Durably renames a folder within its parent, in place of any that has the new name.
pub(super) fn move_folder(path: &Path, to: &Path) -> Result<(), Error> {
    remove_folder(to)?;
    fs::rename(path, to).and_then(|()| sync_parent(to)).map_err(at(path))
}
