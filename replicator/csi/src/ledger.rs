//! What the plugin keeps on the node, so that its successor can clean up after it.
//!
//! Unstaging carries no secrets, yet must release the attachment. So each volume has a file, readable by root
//! alone, from before it is attached until after it is released.

use crate::{Error, filesystem::Filesystem, group::Access, request::VolumeId, sys};
use serde::{Deserialize, Serialize};
use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{self, ErrorKind, Write},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::PathBuf,
};

const EXTENSION: &str = ".json";

/// One volume that this node may hold.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Entry {
    pub id: VolumeId,
    pub access: Access,
    pub staging: PathBuf,
    /// None for a raw Block volume.
    pub filesystem: Option<Filesystem>,
    /// Where it may be published. A target is listed before it is mounted.
    pub targets: BTreeMap<PathBuf, Target>,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Target {
    /// Its device is dead, and its pod's restart has been asked for.
    pub declared_broken: bool,
}

pub struct Ledger {
    folder: PathBuf,
}

impl Ledger {
    pub fn open(folder: PathBuf) -> Result<Self, Error> {
        let made = fs::DirBuilder::new().recursive(true).mode(0o700).create(&folder);
        made.map_err(Error::cannot(format!("make {}", folder.display())))?;
        Ok(Self { folder })
    }

    fn path(&self, key: &str) -> PathBuf {
        self.folder.join(format!("{key}{EXTENSION}"))
    }

    pub async fn keys(&self) -> Result<Vec<String>, Error> {
        let folder = self.folder.clone();
        sys::apart(format!("list {}", folder.display()), || {
            let names = fs::read_dir(folder)?.map(|file| Ok(file?.file_name())).collect::<io::Result<Vec<_>>>()?;
            Ok(names.iter().filter_map(|name| Some(name.to_str()?.strip_suffix(EXTENSION)?.to_owned())).collect())
        })
        .await
    }

    pub async fn load(&self, key: &str) -> Result<Option<Entry>, Error> {
        let path = self.path(key);
        sys::apart(format!("read {}", path.display()), || match fs::read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            // The parser's own message could quote the key.
            bytes => serde_json::from_slice(&bytes?).map(Some).map_err(|_| {
                io::Error::other("it is damaged; stop the volume's pods, remove the file, and stage the volume again")
            }),
        })
        .await
    }

    /// Durable, because the attachment outlasts a power cut at this node.
    pub async fn save(&self, entry: &Entry) -> Result<(), Error> {
        let (entry, folder, path) = (entry.clone(), self.folder.clone(), self.path(&entry.id.key()));
        sys::apart(format!("write {}", path.display()), move || {
            let draft = path.with_extension("new");
            let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
            file.write_all(&serde_json::to_vec(&entry)?)?;
            file.sync_all()?;
            fs::rename(draft, path)?;
            File::open(folder)?.sync_all()
        })
        .await
    }

    pub async fn forget(&self, key: &str) -> Result<(), Error> {
        let path = self.path(key);
        sys::apart(format!("remove {}", path.display()), move || {
            [path.with_extension("new"), path].into_iter().try_for_each(|path| match fs::remove_file(path) {
                Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
                removed => removed,
            })
        })
        .await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_of_the_first_version_is_read_and_written_alike() {
        let stored = include_str!("../tests/fixtures/entry-1.json").trim_end();
        let entry: Entry = serde_json::from_str(stored).unwrap();
        assert_eq!((&*entry.id.key(), entry.filesystem), ("shop.orders.data", Some(Filesystem::Xfs)));
        assert_eq!(serde_json::to_string(&entry).unwrap(), stored);
    }
}
