//! A facility's log on disk.
//!
//! `log` begins with a whole snapshot. When it has grown, entries go to `log.next` instead, with a new snapshot mixed
//! in. Once that is whole, it takes the place of `log`. Each file is a row of batches:
//!
//! ```text
//! "GMSL"  u32 format  u64 offset in the file  u64 length of the body  u32 CRC-32C of the body
//! u32 CRC-32C of those 28 bytes  body: entries, end to end
//! ```
//!
//! A batch is synced before the next is begun, so only the last can be torn.

use crate::entry::{Entry, Loader, Unfinished};
use crate::instance::Instance;
use bytes::{Buf, BufMut, Bytes};
use crc32c::crc32c;
use gemel_wire::Wire;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::{io, path::Path, path::PathBuf};

const MAGIC: &[u8; 4] = b"GMSL";
const FORMAT: u32 = 1;
const HEADER_BYTES: usize = 32;
const LOG: &str = "log";
const NEXT: &str = "log.next";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{}: {source}", path.display())]
    Io { path: PathBuf, source: io::Error },
    #[error("{} is damaged at byte {offset}; remove its folder's files to get a copy from the other site", path.display())]
    Damaged { path: PathBuf, offset: u64 },
    #[error("{} has format {found}, and this release reads format {FORMAT}; run a newer release", path.display())]
    Format { path: PathBuf, found: u32 },
}

#[derive(Clone, Debug)]
pub enum Job {
    Append(Vec<u8>),
    /// Goes on in a new file.
    Roll,
    /// Gives up the instance, and goes on in a new file.
    Discard,
    /// The new file is whole, so the old one can go.
    Promote,
}

/// What was found in a log that holds a whole instance.
pub struct Recovered {
    pub unfinished: Unfinished,
    pub bytes: u64,
}

pub struct Log {
    folder: PathBuf,
    /// Open for its lock, and to sync it.
    held: File,
    tail: Option<Tail>,
}

struct Tail {
    path: PathBuf,
    file: File,
    /// Where the last batch that was read begins.
    last: u64,
    end: u64,
}

enum Header {
    Batch { length: u64, checksum: u32 },
    Format(u32),
}

impl Log {
    /// Reads the log into `instance`. A log that cannot be read is left as it is.
    pub fn open(folder: &Path, instance: &mut Instance) -> Result<(Self, Option<Recovered>), Error> {
        let held = at(folder, fs::create_dir_all(folder).and_then(|()| File::open(folder)))?;
        at(
            folder,
            held.try_lock().map_err(|error| io::Error::other(format!("another facility has it open: {error}"))),
        )?;
        let mut log = Self { folder: folder.into(), held, tail: None };
        let (mut loader, mut bytes, mut rolled) = (Loader::default(), 0, false);
        for name in [LOG, NEXT] {
            let Some(mut tail) = Tail::find(folder.join(name))? else { continue };
            if let Some(before) = &log.tail
                && before.size()? != before.end
            {
                return Err(before.damaged());
            }
            while let Some(mut body) = tail.next_batch()? {
                let length = body.len();
                while !body.is_empty() {
                    Entry::get(&mut body)
                        .and_then(|entry| loader.apply(instance, entry))
                        .map_err(|_| tail.damaged())?;
                }
                (tail.last, tail.end) = (tail.end, tail.end + (HEADER_BYTES + length) as u64);
            }
            if name == LOG && !loader.is_whole() {
                return Err(tail.damaged());
            }
            (bytes, rolled) = (bytes + tail.end, name == NEXT);
            // A new file that is still empty has not begun its snapshot.
            if tail.end > 0 {
                log.tail = Some(tail);
            } else {
                log.remove(name)?;
                rolled = false;
            }
        }
        let Some(unfinished) = loader.finish(instance) else { return Ok((log, None)) };
        // What was read may have been only in the page cache, and is about to be relied on. If the last batch's sync
        // failed, no later one would write it.
        if let Some(tail) = &log.tail {
            at(&tail.path, tail.file.write_all_at(&tail.read(tail.last, tail.end - tail.last)?, tail.last))?;
            at(&tail.path, tail.file.set_len(tail.end).and_then(|()| tail.file.sync_all()))?;
        }
        log.sync_folder()?;
        if rolled && unfinished.next_shard.is_none() {
            log.run(Job::Promote)?;
        }
        Ok((log, Some(Recovered { unfinished, bytes })))
    }

    pub fn run(&mut self, job: Job) -> Result<(), Error> {
        let (path, next) = (self.folder.join(LOG), self.folder.join(NEXT));
        match job {
            Job::Append(body) => self.tail.as_mut().expect("a facility begins a file before it appends").append(&body),
            Job::Roll => {
                let file = File::options().read(true).write(true).create_new(true).mode(0o660).open(&next);
                self.tail = Some(Tail { file: at(&next, file)?, path: next, last: 0, end: 0 });
                self.sync_folder()
            }
            // In this order, since `log` without its successor would pass for a whole instance.
            Job::Discard => self.remove(LOG).and_then(|()| self.remove(NEXT)).and_then(|()| self.run(Job::Roll)),
            Job::Promote => {
                at(&next, fs::rename(&next, &path))?;
                self.tail.iter_mut().for_each(|tail| tail.path.clone_from(&path));
                self.sync_folder()
            }
        }
    }

    fn remove(&self, name: &str) -> Result<(), Error> {
        let path = self.folder.join(name);
        match fs::remove_file(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            other => at(&path, other).and_then(|()| self.sync_folder()),
        }
    }

    fn sync_folder(&self) -> Result<(), Error> {
        at(&self.folder, self.held.sync_all())
    }
}

impl Tail {
    fn find(path: PathBuf) -> Result<Option<Self>, Error> {
        match File::options().read(true).write(true).open(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            other => Ok(Some(Self { file: at(&path, other)?, path, last: 0, end: 0 })),
        }
    }

    fn append(&mut self, body: &[u8]) -> Result<(), Error> {
        let mut batch = Vec::with_capacity(HEADER_BYTES + body.len());
        batch.put_slice(MAGIC);
        batch.put_u32_le(FORMAT);
        batch.put_u64_le(self.end);
        batch.put_u64_le(body.len() as u64);
        batch.put_u32_le(crc32c(body));
        batch.put_u32_le(crc32c(&batch));
        batch.put_slice(body);
        at(&self.path, self.file.write_all_at(&batch, self.end).and_then(|()| self.file.sync_data()))?;
        self.end += batch.len() as u64;
        Ok(())
    }

    /// The body of the batch at `end`, unless the file ends there or that batch is the last and is torn.
    fn next_batch(&self) -> Result<Option<Bytes>, Error> {
        let left = self.size()? - self.end;
        match header(&self.read(self.end, left.min(HEADER_BYTES as u64))?, self.end) {
            Some(Header::Format(found)) => return Err(Error::Format { path: self.path.clone(), found }),
            Some(Header::Batch { length, checksum }) if length <= left - HEADER_BYTES as u64 => {
                let body = self.read(self.end + HEADER_BYTES as u64, length)?;
                if crc32c(&body) == checksum {
                    return Ok(Some(body.into()));
                }
            }
            _ => {}
        }
        let rest = self.read(self.end, left)?;
        let followed = (1..rest.len()).any(|skip| header(&rest[skip..], self.end + skip as u64).is_some());
        if followed { Err(self.damaged()) } else { Ok(None) }
    }

    fn read(&self, offset: u64, length: u64) -> Result<Vec<u8>, Error> {
        let mut buffer = vec![0; length as usize];
        at(&self.path, self.file.read_exact_at(&mut buffer, offset))?;
        Ok(buffer)
    }

    fn size(&self) -> Result<u64, Error> {
        Ok(at(&self.path, self.file.metadata())?.len())
    }

    fn damaged(&self) -> Error {
        Error::Damaged { path: self.path.clone(), offset: self.end }
    }
}

fn header(bytes: &[u8], offset: u64) -> Option<Header> {
    let (covered, checksum) = bytes.get(..HEADER_BYTES)?.split_at(HEADER_BYTES - 4);
    let mut fields = covered.strip_prefix(MAGIC).filter(|_| checksum == crc32c(covered).to_le_bytes())?;
    match (fields.get_u32_le(), fields.get_u64_le() == offset) {
        (_, false) => None,
        (FORMAT, _) => Some(Header::Batch { length: fields.get_u64_le(), checksum: fields.get_u32_le() }),
        (found, _) => Some(Header::Format(found)),
    }
}

fn at<T>(path: &Path, result: io::Result<T>) -> Result<T, Error> {
    result.map_err(|source| Error::Io { path: path.into(), source })
}

#[cfg(test)]
mod tests;
