//! Measuring a folder and all that is below it.

use crate::{Error, at};
use std::collections::HashSet;
use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

#[derive(Debug, Default, PartialEq)]
pub struct Survey {
    pub inodes: u64,
    /// Without holes.
    pub data_bytes: u64,
    /// Differs once a name, a file's contents or its attributes have changed.
    digest: u64,
}

pub fn survey(root: &Path) -> Result<Survey, Error> {
    let (mut survey, mut linked, mut pending) = (Survey::default(), HashSet::new(), vec![root.to_owned()]);
    while let Some(path) = pending.pop() {
        let found = fs::symlink_metadata(&path).map_err(at(&path))?;
        let mut hasher = DefaultHasher::new();
        (&path, found.len(), found.ctime(), found.ctime_nsec()).hash(&mut hasher);
        // A sum, because a folder may be listed in any order.
        survey.digest = survey.digest.wrapping_add(hasher.finish());
        if found.is_dir() {
            for entry in fs::read_dir(&path).map_err(at(&path))? {
                pending.push(entry.map_err(at(&path))?.path());
            }
        } else if found.nlink() > 1 && !linked.insert((found.dev(), found.ino())) {
            continue;
        }
        survey.inodes += 1;
        if found.is_file() {
            survey.data_bytes += found.len().min(found.blocks() * 512);
        }
    }
    Ok(survey)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_survey_counts_a_linked_file_once_and_no_hole_and_notices_a_change() {
        let folder = tempfile::tempdir().unwrap();
        let path = |name| folder.path().join(name);
        fs::write(path("file"), [1; 8192]).unwrap();
        fs::hard_link(path("file"), path("link")).unwrap();
        fs::File::create(path("hole")).unwrap().set_len(1 << 30).unwrap();
        let before = survey(folder.path()).unwrap();
        assert_eq!((before.inodes, before.data_bytes), (3, 8192));
        assert_eq!(survey(folder.path()).unwrap(), before);

        // The size stays, and the clock of the filesystem may need a tick to move on.
        gemel_testbed::until("the survey differs", || {
            fs::write(path("file"), [2; 8192]).unwrap();
            survey(folder.path()).unwrap() != before
        });
    }
}
