//! The few operations that the store needs of a filesystem.

use crate::Error;
use std::{io, ops::Range, path::Path, path::PathBuf, sync::Arc};

/// A filesystem. A new or renamed file's name is durable only after [`Disk::sync_folder`].
pub trait Disk: Send + Sync {
    /// Opens a file or a block device for reading and writing.
    fn open(&self, path: &Path, create: bool) -> io::Result<Arc<dyn File>>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove(&self, path: &Path) -> io::Result<()>;
    fn sync_folder(&self, folder: &Path) -> io::Result<()>;
    /// False if the folder's filesystem is known to refuse a sparse file of this size.
    fn takes(&self, _folder: &Path, _size: u64) -> bool {
        true
    }
    /// The space that the file has, together with what its filesystem has free, if that is known.
    fn room(&self, _file: &Path) -> Option<u64> {
        None
    }
}

/// An open file. Until [`File::sync`] succeeds, any part of any change may be lost; after it fails, for good.
pub trait File: Send + Sync {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
    /// Starts to bring `bytes` into memory, and does not wait for them.
    fn prefetch(&self, _bytes: Range<u64>) {}
    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()>;
    /// The same, with no more promised, for data that should go to the disk now. No other thread may be using the file.
    fn write_out(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.write(offset, data)
    }
    /// Makes `bytes` read as zeros, and frees their space if it can.
    fn zero(&self, bytes: Range<u64>) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    fn size(&self) -> io::Result<u64>;
    fn resize(&self, size: u64) -> io::Result<()>;
    /// Grows the file to `size`, and reserves the space if it can.
    fn allocate(&self, size: u64) -> io::Result<()>;
    /// The first stretch at or after `offset` that may hold something other than zeros.
    fn next_data(&self, offset: u64) -> io::Result<Option<Range<u64>>>;
    /// Keeps other processes out for as long as the file is open.
    fn lock(&self) -> io::Result<()>;
}

/// A file whose errors name it.
#[derive(Clone)]
pub(crate) struct Named {
    pub path: PathBuf,
    file: Arc<dyn File>,
}

impl Named {
    pub fn open(disk: &dyn Disk, path: PathBuf, create: bool) -> Result<Self, Error> {
        Ok(Self { file: at(&path, disk.open(&path, create))?, path })
    }

    /// Opens the file if it exists.
    pub fn find(disk: &dyn Disk, path: PathBuf) -> Result<Option<Self>, Error> {
        match Self::open(disk, path, false) {
            Err(error) if error.is(io::ErrorKind::NotFound) => Ok(None),
            other => other.map(Some),
        }
    }

    pub fn with<T>(&self, operation: impl FnOnce(&dyn File) -> io::Result<T>) -> Result<T, Error> {
        at(&self.path, operation(&*self.file))
    }

    pub fn read(&self, offset: u64, length: u64) -> Result<Vec<u8>, Error> {
        let mut buffer = vec![0; length as usize];
        self.with(|file| file.read(offset, &mut buffer))?;
        Ok(buffer)
    }

    pub fn prefetch(&self, bytes: Range<u64>) {
        self.file.prefetch(bytes);
    }

    /// Makes the file's name durable.
    pub fn sync_name(&self, disk: &dyn Disk) -> Result<(), Error> {
        self.path.parent().map_or(Ok(()), |folder| at(folder, disk.sync_folder(folder)))
    }

    pub fn damaged(&self) -> Error {
        Error::Damaged(self.path.clone())
    }
}

/// The folder that holds Gemel's own files.
#[derive(Clone)]
pub(crate) struct Folder {
    pub disk: Arc<dyn Disk>,
    pub path: PathBuf,
}

impl Folder {
    pub fn create(&self, name: &str) -> Result<Named, Error> {
        Named::open(&*self.disk, self.path.join(name), true)
    }

    pub fn find(&self, name: &str) -> Result<Option<Named>, Error> {
        Named::find(&*self.disk, self.path.join(name))
    }

    pub fn sync(&self) -> Result<(), Error> {
        at(&self.path, self.disk.sync_folder(&self.path))
    }

    /// Frees the space of a file that is no longer needed. Nothing depends on its being gone.
    pub fn discard(&self, name: &str) {
        let _ = self.disk.remove(&self.path.join(name));
    }
}

pub(crate) fn at<T>(path: &Path, result: io::Result<T>) -> Result<T, Error> {
    result.map_err(|source| Error::Io { path: path.into(), source })
}
