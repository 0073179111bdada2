//! Where a site's images are.

use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, path::PathBuf};

/// Where the images of a group's pairs are.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Images {
    /// Each is `PAIR.img` in this folder.
    Folder(PathBuf),
    /// By the pair's name.
    Listed(BTreeMap<String, Backing>),
}

/// Where one image is.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Backing {
    /// A sparse file, made when the pair is added.
    File(PathBuf),
    /// A block device. One with another `id` than before is taken to hold nothing of the pair.
    Device { path: PathBuf, id: String },
}

impl Images {
    pub(crate) fn find(&self, pair: &str) -> Option<Backing> {
        match self {
            Self::Folder(_) if pair.contains('/') => None,
            Self::Folder(folder) => Some(Backing::File(folder.join(format!("{pair}.img")))),
            Self::Listed(listed) => listed.get(pair).cloned(),
        }
    }
}
