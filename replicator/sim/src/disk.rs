//! A filesystem that fails, fills up, and keeps only what was synced.

use crate::file::{Edit, Inode};
use fastrand::Rng;
use gemel_store::{Disk, File};
use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};
use std::{mem, ops::Range};

pub const STORE: &str = "/store";
pub const IMAGES: &str = "/images";
pub const JOURNAL: &str = "/store/journal";

pub fn image(pair: &str) -> PathBuf {
    format!("{IMAGES}/{pair}.img").into()
}

#[derive(Clone, Debug)]
pub enum Trouble {
    /// This share of the operations under the path fails.
    Failing(PathBuf, u8),
    Full(PathBuf),
}

/// One atomic change of names: each gets a file, or is removed.
type Renaming = Vec<(PathBuf, Option<u64>)>;

#[derive(Clone)]
pub struct State {
    pub trouble: Option<Trouble>,
    /// The process dies after this many more changes. All its operations fail from then on.
    pub fuse: Option<u32>,
    rng: Rng,
    no_journal_sync: bool,
    inodes: BTreeMap<u64, Inode>,
    last_inode: u64,
    names: BTreeMap<PathBuf, u64>,
    durable_names: BTreeMap<PathBuf, u64>,
    unsynced_names: Vec<Renaming>,
}

fn rename(names: &mut BTreeMap<PathBuf, u64>, renaming: Renaming) {
    for (path, inode) in renaming {
        match inode {
            Some(inode) => names.insert(path, inode),
            None => names.remove(&path),
        };
    }
}

impl State {
    pub fn file(&mut self, path: &Path) -> Option<&mut Inode> {
        self.inodes.get_mut(self.names.get(path)?)
    }

    /// The first `length` bytes of the file, with zeros for what is not there.
    pub fn read(&mut self, path: &Path, length: u64) -> Vec<u8> {
        let mut bytes = vec![0; length as usize];
        self.file(path).inspect(|file| file.cached.read(0, &mut bytes));
        bytes
    }

    pub fn lose_power(&mut self) {
        for renaming in mem::take(&mut self.unsynced_names).into_iter().filter(|_| self.rng.bool()) {
            rename(&mut self.durable_names, renaming);
        }
        self.names = self.durable_names.clone();
        self.inodes.values_mut().for_each(|inode| inode.lose_power(&mut self.rng));
    }

    fn attempt(&mut self, path: &Path, changes: bool) -> io::Result<()> {
        match &mut self.fuse {
            Some(0) => return Err(io::Error::other("the process is dead")),
            Some(left) => *left -= u32::from(changes),
            None => {}
        }
        match &self.trouble {
            Some(Trouble::Failing(under, percent)) if path.starts_with(under) && self.rng.u8(..100) < *percent => {
                Err(io::Error::other("input/output error"))
            }
            _ => Ok(()),
        }
    }

    fn rename(&mut self, renaming: Renaming) {
        rename(&mut self.names, renaming.clone());
        self.unsynced_names.push(renaming);
    }

    fn find(&self, path: &Path) -> io::Result<u64> {
        self.names.get(path).copied().ok_or(ErrorKind::NotFound.into())
    }
}

#[derive(Clone)]
pub struct SimDisk(Arc<Mutex<State>>);

impl SimDisk {
    pub fn new(rng: Rng, no_journal_sync: bool) -> Self {
        let (inodes, names, durable_names, unsynced_names) = Default::default();
        let (trouble, fuse, last_inode) = (None, None, 0);
        let state =
            State { trouble, fuse, rng, no_journal_sync, inodes, last_inode, names, durable_names, unsynced_names };
        Self(Arc::new(Mutex::new(state)))
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().expect("a panic ends the run")
    }

    /// A healthy disk with what a power loss now might leave.
    pub fn after_power_loss(&self, rng: Rng) -> Self {
        let mut state = State { trouble: None, fuse: None, rng, ..self.state().clone() };
        state.lose_power();
        Self(Arc::new(Mutex::new(state)))
    }
}

impl Disk for SimDisk {
    fn open(&self, path: &Path, create: bool) -> io::Result<Arc<dyn File>> {
        let mut state = self.state();
        state.attempt(path, create)?;
        if create && !state.names.contains_key(path) {
            state.last_inode += 1;
            let inode = state.last_inode;
            state.inodes.insert(inode, Inode::default());
            state.rename(vec![(path.into(), Some(inode))]);
        }
        Ok(Arc::new(Handle { disk: self.clone(), path: path.into(), inode: state.find(path)? }))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.state();
        state.attempt(from, true)?;
        state.find(from).map(|inode| state.rename(vec![(from.into(), None), (to.into(), Some(inode))]))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let mut state = self.state();
        state.attempt(path, true)?;
        state.find(path).map(|_| state.rename(vec![(path.into(), None)]))
    }

    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        let state = &mut *self.state();
        state.attempt(folder, true)?;
        for renaming in state.unsynced_names.extract_if(.., |renaming| renaming[0].0.starts_with(folder)) {
            rename(&mut state.durable_names, renaming);
        }
        let unsynced = state.unsynced_names.iter().flatten().flat_map(|(_, inode)| inode);
        let named: BTreeSet<_> = state.durable_names.values().chain(unsynced).collect();
        state.inodes.retain(|inode, _| named.contains(inode));
        Ok(())
    }
}

struct Handle {
    disk: SimDisk,
    path: PathBuf,
    inode: u64,
}

impl Handle {
    fn with<T>(&self, changes: bool, operation: impl FnOnce(&mut Inode) -> T) -> io::Result<T> {
        let mut state = self.disk.state();
        state.attempt(&self.path, changes)?;
        Ok(operation(state.inodes.entry(self.inode).or_default()))
    }

    fn is_full(&self) -> bool {
        matches!(&self.disk.state().trouble, Some(Trouble::Full(under)) if self.path.starts_with(under))
    }
}

impl File for Handle {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let end = offset + buffer.len() as u64;
        let read = |inode: &mut Inode| {
            (buffer.is_empty() || end <= inode.cached.size).then(|| inode.cached.read(offset, buffer))
        };
        self.with(false, read)?.ok_or(ErrorKind::UnexpectedEof.into())
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        let (full, end) = (self.is_full(), offset + data.len() as u64);
        self.with(true, |inode| {
            let hole = inode.cached.first_hole(offset.max(inode.reserved).min(end)..end).filter(|_| full);
            inode.edit(Edit::Write(offset, data[..(hole.unwrap_or(end) - offset) as usize].into()));
            hole.map_or(Ok(()), |_| Err(ErrorKind::StorageFull.into()))
        })?
    }

    fn zero(&self, bytes: Range<u64>) -> io::Result<()> {
        self.with(true, |inode| inode.edit(Edit::Zero(bytes)))
    }

    fn sync(&self) -> io::Result<()> {
        let state = &mut *self.disk.state();
        let alive = state.fuse != Some(0);
        let result = state.attempt(&self.path, true);
        let inode = state.inodes.entry(self.inode).or_default();
        match result {
            Ok(()) if state.no_journal_sync && self.path == Path::new(JOURNAL) && inode.is_made() => {}
            Ok(()) => inode.sync(),
            Err(_) if alive => inode.fail_sync(&mut state.rng),
            Err(_) => {}
        }
        result
    }

    fn size(&self) -> io::Result<u64> {
        self.with(false, |inode| inode.cached.size)
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.with(true, |inode| inode.edit(Edit::Resize(size)))
    }

    fn allocate(&self, size: u64) -> io::Result<()> {
        if self.is_full() {
            return Err(ErrorKind::StorageFull.into());
        }
        self.with(true, |inode| {
            inode.reserved = size;
            inode.edit(Edit::Resize(size.max(inode.cached.size)));
        })
    }

    fn next_data(&self, offset: u64) -> io::Result<Option<Range<u64>>> {
        self.with(false, |inode| inode.cached.next_data(offset))
    }

    fn lock(&self) -> io::Result<()> {
        Ok(())
    }
}
