//! Credentials as files, and as the keys of a Secret.

use crate::Error;
use serde::{Deserialize, Serialize};
use std::{fmt, fs, io::Write, os::unix::fs::OpenOptionsExt, path::Path};

/// One identity's credentials, as a Kubernetes TLS Secret holds them.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pem {
    /// Every authority that is trusted.
    pub ca: String,
    pub cert: String,
    pub key: String,
}

impl fmt::Debug for Pem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pem").finish_non_exhaustive()
    }
}

impl Pem {
    /// The files of the holder's own credentials.
    pub const OWN: [&str; 3] = ["ca.crt", "tls.crt", "tls.key"];
    /// Those that a replicator passes on to its group's binders.
    pub const PASSED_ON: [&str; 3] = ["ca.crt", "binder.crt", "binder.key"];

    /// Reads the holder's own credentials from `dir`.
    pub fn read(dir: impl AsRef<Path>) -> Result<Self, Error> {
        Self::read_as(Self::OWN, dir.as_ref())
    }

    pub(crate) fn read_as(mut files: [&str; 3], dir: &Path) -> Result<Self, Error> {
        // Against the order of writing, so that a new key never comes with the authorities of the old one.
        files.reverse();
        let [key, cert, ca] = files.map(|name| {
            let path = dir.join(name);
            fs::read_to_string(&path).map_err(|source| Error::File { path, source })
        });
        Ok(Self { ca: ca?, cert: cert?, key: key? })
    }

    /// Writes them as the holder's own.
    pub fn write(&self, dir: impl AsRef<Path>) -> Result<(), Error> {
        self.write_as(Self::OWN, dir.as_ref())
    }

    /// Replaces each file at once, for the owner alone, and makes `dir` if need be.
    pub fn write_as(&self, files: [&str; 3], dir: &Path) -> Result<(), Error> {
        fs::create_dir_all(dir).map_err(|source| Error::File { path: dir.into(), source })?;
        for (name, text) in files.into_iter().zip([&self.ca, &self.cert, &self.key]) {
            let (path, draft) = (dir.join(name), dir.join(format!("{name}.new")));
            let file = fs::File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft);
            let written = file.and_then(|mut file| file.write_all(text.as_bytes()));
            written.and_then(|()| fs::rename(draft, &path)).map_err(|source| Error::File { path, source })?;
        }
        Ok(())
    }
}
