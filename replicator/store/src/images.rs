//! The raw images of a group's volumes.

use crate::disk::Named;
use crate::tracker::Trackers;
use crate::{Backing, Candidate, Disk, Error, Images};
use bytes::Bytes;
use gemel_control::{BLOCK_BYTES, Image};
use gemel_wire::{Change, Content, Extent, MAX_WRITE_BYTES, Volume};
use std::{collections::BTreeMap, ops::Range, sync::Arc};

/// The longest run of zeros in one change, so that no single entry keeps a disk busy for long.
const MAX_ZEROS_BYTES: u64 = 1 << 30;
/// A device with only zeros this far in holds no filesystem, partition table or volume manager.
pub const SIGNATURE_BYTES: u64 = 4 << 20;
/// How much new space is zeroed in one job, so that reads get their turn on a disk that has to write the zeros.
const CLEAR_BYTES: u64 = 64 << 20;
/// A write of this size gains nothing by waiting for others, and the disk would be idle until the next checkpoint.
const LARGE_BYTES: usize = 128 << 10;

/// One open image.
pub(crate) struct Open {
    file: Named,
    dirty: bool,
    /// It is at least this long.
    size: u64,
    /// Known to be zeros, once synced.
    cleared: Range<u64>,
    pub trackers: Trackers,
}

/// The open images, by the names of their pairs.
pub(crate) struct Shelf {
    disk: Arc<dyn Disk>,
    layout: Images,
    open: BTreeMap<String, Open>,
}

impl Shelf {
    pub fn new(disk: Arc<dyn Disk>, layout: Images) -> Self {
        Self { disk, layout, open: BTreeMap::new() }
    }

    /// What tells the pair's present backing from another.
    pub fn backing(&self, pair: &str) -> String {
        if let Some(Backing::Device { id, .. }) = self.layout.find(pair) { id } else { String::new() }
    }

    pub fn is_device(&self, pair: &str) -> bool {
        matches!(self.layout.find(pair), Some(Backing::Device { .. }))
    }

    /// Opens an image that should exist on `backing`, or says why it does not.
    pub fn find(&mut self, volume: &Volume, backing: Option<&String>) -> Result<Result<(), String>, Error> {
        let Ok((path, _)) = self.path(&volume.name) else {
            return Ok(Err(Error::Unlisted(volume.name.clone()).to_string()));
        };
        let why = match Named::find(&*self.disk, path.clone())? {
            None => "is gone",
            Some(_) if backing.is_some_and(|backing| *backing != self.backing(&volume.name)) => "is another volume",
            Some(file) if file.with(|file| file.size())? < volume.size_bytes => "is too short",
            Some(file) => {
                // The last process may have left the name and writes in the page cache.
                if !self.is_device(&volume.name) {
                    file.sync_name(&*self.disk)?;
                }
                self.open.insert(volume.name.clone(), Open::new(file, volume.size_bytes));
                return Ok(Ok(()));
            }
        };
        Ok(Err(format!("{} {why}", path.display())))
    }

    /// The volume's image, which is made or lengthened if need be.
    pub fn get(&mut self, volume: &Volume) -> Result<&mut Open, Error> {
        if !self.open.contains_key(&volume.name) {
            let (path, device) = self.path(&volume.name)?;
            let file = Named::open(&*self.disk, path, !device)?;
            if !device {
                file.sync_name(&*self.disk)?;
            }
            self.open.insert(volume.name.clone(), Open::new(file, 0));
        }
        let image = self.open.get_mut(&volume.name).expect("it has just been opened");
        if image.size < volume.size_bytes {
            image
                .lengthen(volume.size_bytes, matches!(self.layout.find(&volume.name), Some(Backing::Device { .. })))?;
        }
        Ok(image)
    }

    /// What lies in the image between the volume's end and `wanted`, if there is room for it to grow that far.
    pub fn spare(&mut self, volume: &Volume, wanted: u64) -> Result<Range<u64>, Error> {
        let found = self.get(volume)?.file.with(|file| file.size())?;
        let (path, device) = self.path(&volume.name)?;
        if device && found < wanted {
            return Err(Error::Size { path, found, wanted });
        } else if !device && path.parent().is_some_and(|folder| !self.disk.takes(folder, wanted)) {
            return Err(Error::TooLarge { path, wanted });
        }
        match self.disk.room(&path).filter(|&room| !device && room < wanted) {
            Some(found) => Err(Error::NoRoom { path, found, wanted }),
            None => Ok(volume.size_bytes..found.min(wanted)),
        }
    }

    /// Syncs every image that has been written, and returns those that failed.
    pub fn sync(&mut self) -> Vec<(String, Error)> {
        let sync = |(name, image): (&String, &mut Open)| {
            let result = image.file.with(|file| file.sync());
            image.dirty = result.is_err();
            if image.dirty {
                image.cleared = 0..0;
            }
            Some((name.clone(), result.err()?))
        };
        self.open.iter_mut().filter(|(_, image)| image.dirty).filter_map(sync).collect()
    }

    /// Never opens an image, so it may be called out of turn.
    pub fn prefetch(&self, pair: &str, bytes: Range<u64>) {
        self.open.get(pair).inspect(|image| image.file.prefetch(bytes));
    }

    pub fn images(&mut self) -> impl Iterator<Item = (&String, &mut Open)> {
        self.open.iter_mut()
    }

    /// Closes the images of pairs that `keep` rejects.
    pub fn retain(&mut self, keep: impl Fn(&str) -> bool) {
        self.open.retain(|name, _| keep(name));
    }

    /// Looks at a pair's image, and changes nothing.
    pub fn probe(&self, pair: &str, wanted: u64) -> Result<Candidate, Error> {
        let (path, device) = self.path(pair)?;
        if !device && path.parent().is_some_and(|folder| !self.disk.takes(folder, wanted)) {
            return Err(Error::TooLarge { path, wanted });
        }
        let file = match device {
            true => Named::open(&*self.disk, path, false)?,
            false => match Named::find(&*self.disk, path.clone())? {
                Some(file) => file,
                None => {
                    // Only in a folder that exists does a missing file mean a blank volume.
                    path.parent().map_or(Ok(()), |folder| crate::disk::at(folder, self.disk.sync_folder(folder)))?;
                    return Ok(Candidate { image: Image::Blank, used: false });
                }
            },
        };
        let found = file.with(|file| file.size())?;
        // A longer file would lose its end at the other site.
        if if device { found < wanted } else { found > wanted } {
            return Err(Error::Size { path: file.path, found, wanted });
        }
        let used = match device {
            true => !is_zero(&file.read(0, SIGNATURE_BYTES.min(wanted))?),
            false => file.with(|file| file.next_data(0))?.is_some(),
        };
        Ok(Candidate { image: if used { Image::Written } else { Image::Blank }, used })
    }

    /// The path of the pair's image, and whether that is a device.
    fn path(&self, pair: &str) -> Result<(std::path::PathBuf, bool), Error> {
        match self.layout.find(pair).ok_or_else(|| Error::Unlisted(pair.into()))? {
            Backing::File(path) => Ok((path, false)),
            Backing::Device { path, .. } => Ok((path, true)),
        }
    }
}

impl Open {
    fn new(file: Named, size: u64) -> Self {
        Self { file, dirty: true, size, cleared: 0..0, trackers: Trackers::default() }
    }

    fn lengthen(&mut self, wanted: u64, device: bool) -> Result<(), Error> {
        self.dirty = true;
        match self.file.with(|file| file.size())? {
            found if found >= wanted => {}
            found if device => return Err(Error::Size { path: self.file.path.clone(), found, wanted }),
            found => {
                self.file.with(|file| file.resize(wanted))?;
                self.cleared = found..wanted;
            }
        }
        self.size = wanted;
        Ok(())
    }

    /// Zeroes the next part of `bytes`, and returns whether all of them are zeros.
    pub fn clear(&mut self, bytes: Range<u64>) -> Result<bool, Error> {
        if !self.cleared.contains(&bytes.start) {
            self.cleared = bytes.start..bytes.start;
        }
        let next = self.cleared.end..bytes.end.min(self.cleared.end + CLEAR_BYTES);
        if !next.is_empty() {
            self.dirty = true;
            self.file.with(|file| file.zero(next.clone()))?;
            self.cleared.end = next.end;
        }
        Ok(self.cleared.end >= bytes.end)
    }

    /// Whether this process has zeroed `bytes` and not written there since. It says nothing of damage, so only a growth
    /// relies on it: a repair must really write.
    pub fn is_cleared(&self, bytes: Range<u64>) -> bool {
        self.cleared.start <= bytes.start && bytes.end <= self.cleared.end
    }

    pub fn write(&mut self, change: &Change) -> Result<(), Error> {
        let (bytes, cleared) = (change.extent().bytes(), &mut self.cleared);
        self.trackers.note(&bytes);
        self.dirty = true;
        match &change.content {
            Content::Zeros(_) => self.file.with(|file| file.zero(bytes)),
            Content::Data(data) => {
                if bytes.start < cleared.end {
                    cleared.start = bytes.end.clamp(cleared.start, cleared.end);
                }
                match data.len() >= LARGE_BYTES {
                    true => self.file.with(|file| file.write_out(change.offset, data)),
                    false => self.file.with(|file| file.write(change.offset, data)),
                }
            }
        }
    }

    pub fn read(&self, extent: Extent) -> Result<Vec<u8>, Error> {
        self.file.read(extent.offset, extent.length)
    }

    /// How far from `offset` the image is known to have only zeros.
    pub fn hole_at(&self, offset: u64) -> Result<u64, Error> {
        Ok(self.file.with(|file| file.next_data(offset))?.map_or(u64::MAX, |data| data.start).saturating_sub(offset))
    }

    /// Adds the content of the start of `extent`, which is of whole blocks, to `runs`, and takes it off `extent`.
    /// Reads at most `bytes` or one block, and returns how much it read.
    pub fn next_runs(&self, extent: &mut Extent, bytes: u64, runs: &mut Vec<Change>) -> Result<u64, Error> {
        let Extent { volume, offset, length } = *extent;
        let data = self.file.with(|file| file.next_data(offset))?.unwrap_or(u64::MAX..u64::MAX);
        let hole = (data.start / BLOCK_BYTES * BLOCK_BYTES).saturating_sub(offset).min(length).min(MAX_ZEROS_BYTES);
        if hole > 0 {
            runs.push(Change::zeros(Extent { volume, offset, length: hole }));
            *extent = Extent { volume, offset: offset + hole, length: length - hole };
            return Ok(0);
        }
        let most = (data.end - offset).min(bytes).clamp(1, MAX_WRITE_BYTES as u64).next_multiple_of(BLOCK_BYTES);
        let read = Bytes::from(self.file.read(offset, most.min(length))?);
        let zeros: Vec<_> = read.chunks(BLOCK_BYTES as usize).map(is_zero).collect();
        let mut at = 0;
        for run in zeros.chunk_by(|one, next| one == next) {
            let part = read.slice(at..read.len().min(at + run.len() * BLOCK_BYTES as usize));
            let start = offset + at as u64;
            at += part.len();
            let content = if run[0] { Content::Zeros(part.len() as u64) } else { Content::Data(part) };
            runs.push(Change { volume, offset: start, content });
        }
        *extent = Extent { volume, offset: offset + at as u64, length: length - at as u64 };
        Ok(at as u64)
    }
}

fn is_zero(data: &[u8]) -> bool {
    static ZEROS: [u8; BLOCK_BYTES as usize] = [0; BLOCK_BYTES as usize];
    data.chunks(ZEROS.len()).all(|block| *block == ZEROS[..block.len()])
}
