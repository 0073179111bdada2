//! Small files that are replaced whole.
//!
//! ```text
//! "GEMELSEA"  u32 format  u32 CRC-32C of those twelve bytes
//! then for each section:  u32 length  u32 CRC-32C of the length and the body  body
//! ```
//!
//! Each section has its own checksum, so that damage to a bitmap does not take the rest of a checkpoint with it.

use crate::disk::{Folder, at};
use crate::{Error, FORMAT, GROWN_FORMAT, Posix};
use bytes::{Buf, BufMut, Bytes};
use serde::{Serialize, de::DeserializeOwned};
use std::{path::Path, sync::Arc};

const MAGIC: &[u8; 8] = b"GEMELSEA";

/// Replaces the file. After a failure or a power loss it has either its old content or the new.
pub fn write(folder: &Folder, name: &str, format: u32, sections: &[&[u8]]) -> Result<(), Error> {
    let mut out = MAGIC.to_vec();
    out.put_u32_le(format);
    out.put_u32_le(crc32c::crc32c(&out));
    for body in sections {
        out.put_u32_le(body.len() as u32);
        out.put_u32_le(checksum(body));
        out.put_slice(body);
    }
    let next = folder.create(&format!("{name}.next"))?;
    next.with(|file| {
        file.write(0, &out)?;
        file.resize(out.len() as u64)?;
        file.sync()
    })?;
    at(&next.path, folder.disk.rename(&next.path, &folder.path.join(name)))?;
    folder.sync()
}

/// The sections before the first damaged one, if the file exists. There is at least one.
pub fn read(folder: &Folder, name: &str) -> Result<Option<Vec<Bytes>>, Error> {
    let Some(file) = folder.find(name)? else { return Ok(None) };
    let mut input = Bytes::from(file.read(0, file.with(|file| file.size())?)?);
    if input.len() < 16 || !input.starts_with(MAGIC) || input[12..16] != crc32c::crc32c(&input[..12]).to_le_bytes() {
        return Err(file.damaged());
    }
    match input.split_to(16).slice(8..).get_u32_le() {
        FORMAT..=GROWN_FORMAT => {}
        found => return Err(Error::Format { path: file.path, found }),
    }
    let sections: Vec<_> = std::iter::from_fn(|| {
        let (length, sum) = (input.try_get_u32_le().ok()? as usize, input.try_get_u32_le().ok()?);
        (length <= input.len()).then(|| input.split_to(length)).filter(|body| checksum(body) == sum)
    })
    .collect();
    if sections.is_empty() { Err(file.damaged()) } else { Ok(Some(sections)) }
}

/// Writes one section of JSON.
pub fn write_json(folder: &Folder, name: &str, format: u32, value: &impl Serialize) -> Result<(), Error> {
    write(folder, name, format, &[&serde_json::to_vec(value).expect("these types have only text for keys")])
}

pub fn read_json<T: DeserializeOwned>(folder: &Folder, name: &str) -> Result<Option<T>, Error> {
    let parse = |sections: Vec<Bytes>| serde_json::from_slice(&sections[0]);
    read(folder, name)?.map(parse).transpose().map_err(|_| Error::Damaged(folder.path.join(name)))
}

/// Keeps `value` in a sealed file of its own, beside a store's.
pub fn save_json(folder: &Path, name: &str, value: &impl Serialize) -> Result<(), Error> {
    write_json(&Folder { disk: Arc::new(Posix), path: folder.into() }, name, FORMAT, value)
}

pub fn load_json<T: DeserializeOwned>(folder: &Path, name: &str) -> Result<Option<T>, Error> {
    read_json(&Folder { disk: Arc::new(Posix), path: folder.into() }, name)
}

fn checksum(body: &[u8]) -> u32 {
    crc32c::crc32c_append(crc32c::crc32c(&(body.len() as u32).to_le_bytes()), body)
}
