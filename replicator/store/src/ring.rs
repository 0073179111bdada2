//! A file of checksummed batches, each synced before the next is begun.
//!
//! ```text
//! "GMLB"  u32 CRC-32C of all that follows, up to the end of the body
//! u32 format  u32 length of the body  u64 salt  u64 offset  body  zeros up to a multiple of 4 KiB
//! ```
//!
//! Offsets only grow, and a batch lies at its offset modulo the capacity, so one from an earlier lap is never taken
//! for a new one. The salt is secret, so neither is an application's data. The padding keeps a torn write from
//! reaching the batch before it. As only the last batch can be torn, a bad one with a good one after it is damage.

use crate::disk::Named;
use crate::{Error, FORMAT};
use bytes::{Buf, BufMut, Bytes, BytesMut};
use gemel_wire::{Entry, Wire, wire_struct};
use std::io::ErrorKind::UnexpectedEof;

const MAGIC: &[u8; 4] = b"GMLB";
const HEADER_BYTES: u64 = 32;
const GRAIN_BYTES: u64 = 4096;
const MAX_BODY_BYTES: u64 = 4 << 20;

/// A boundary between two batches of the journal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cursor {
    pub offset: u64,
    /// The last entry before it.
    pub number: u64,
}
wire_struct!(Cursor { offset, number });

/// The most room that a batch takes whose entries cost `cost`.
pub fn batch_bytes(cost: u64) -> u64 {
    (HEADER_BYTES + cost).next_multiple_of(GRAIN_BYTES)
}

/// What the entries of one batch may cost, unless it has only one.
pub fn max_batch_bytes(capacity: u64) -> u64 {
    MAX_BODY_BYTES.min(capacity / 8)
}

#[derive(Clone)]
pub(crate) struct Ring {
    pub file: Named,
    pub salt: u64,
    pub capacity: u64,
}

/// Where the batches end.
pub(crate) struct End {
    pub offset: u64,
    /// There were more.
    pub damaged: bool,
}

impl Ring {
    /// Writes and syncs a batch, and returns the offset of the next. `cost` is a guess at the body's length.
    pub fn write(&self, offset: u64, body: &impl Wire, cost: u64) -> Result<u64, Error> {
        let mut batch = BytesMut::with_capacity(batch_bytes(cost) as usize);
        batch.put_bytes(0, HEADER_BYTES as usize);
        body.put(&mut batch);
        let length = batch.len() as u64 - HEADER_BYTES;
        assert!(length <= MAX_BODY_BYTES, "a batch that could not be read back");
        let mut header = &mut batch[8..];
        header.put_u32_le(FORMAT);
        header.put_u32_le(length as u32);
        header.put_u64_le(self.salt);
        header.put_u64_le(offset);
        let checksum = crc32c::crc32c(&batch[8..]);
        batch[..4].copy_from_slice(MAGIC);
        batch[4..8].copy_from_slice(&checksum.to_le_bytes());
        batch.resize(batch_bytes(length) as usize, 0);
        let (start, before_end) = self.place(offset, batch.len());
        self.file.with(|file| {
            file.write(start, &batch[..before_end])?;
            file.write(0, &batch[before_end..])?;
            file.sync()
        })?;
        Ok(offset + batch.len() as u64)
    }

    /// The body of the batch at `offset` and the offset of the next, if a sound one is there.
    pub fn read<T: Wire>(&self, offset: u64) -> Result<Option<(T, u64)>, Error> {
        let Some(length) = self.bytes(offset, HEADER_BYTES)?.and_then(|header| self.length(offset, header)) else {
            return Ok(None);
        };
        let sound = |batch: &Bytes| batch[4..8] == crc32c::crc32c(&batch[8..]).to_le_bytes();
        let Some(batch) = self.bytes(offset, HEADER_BYTES + length)?.filter(sound) else { return Ok(None) };
        let body = T::decode(batch.slice(HEADER_BYTES as usize..)).map_err(|_| self.file.damaged())?;
        Ok(Some((body, offset + batch_bytes(length))))
    }

    /// Hands `each` the batches from `offset` on with their ends, and makes sure that they are durable.
    pub fn recover<T: Wire>(&self, mut offset: u64, mut each: impl FnMut(T, u64)) -> Result<End, Error> {
        let mut last = None;
        while let Some((body, next)) = self.read(offset)? {
            each(body, next);
            (last, offset) = (Some(offset), next);
        }
        if let Some(last) = last {
            // If its sync failed, the batch is only in memory, and no later sync would write it.
            let (body, _) = self.read::<T>(last)?.ok_or_else(|| self.file.damaged())?;
            self.write(last, &body, offset - last - HEADER_BYTES)?;
        }
        let reach = (2 * batch_bytes(MAX_BODY_BYTES)).min(self.capacity);
        for later in (offset..offset + reach).step_by(GRAIN_BYTES as usize).skip(1) {
            let Some(header) = self.bytes(later, HEADER_BYTES)? else { break };
            if self.length(later, header).is_some() {
                return Ok(End { offset, damaged: true });
            }
        }
        Ok(End { offset, damaged: false })
    }

    /// Hands `each` the journal's entries from `from` up to entry `through`.
    pub fn scan(
        &self,
        mut from: Cursor,
        through: u64,
        mut each: impl FnMut(Entry) -> Result<(), Error>,
    ) -> Result<(), Error> {
        while from.number < through {
            let (entries, next) = self.entries(from)?;
            entries.into_iter().filter(|entry| entry.number() <= through).try_for_each(&mut each)?;
            from = next;
        }
        Ok(())
    }

    /// The journal's batch at `at`, which must be there.
    pub fn entries(&self, at: Cursor) -> Result<(Vec<Entry>, Cursor), Error> {
        let follows = |entries: &[Entry]| entries.first().is_some_and(|first| first.number() == at.number + 1);
        let batch = self.read::<Vec<Entry>>(at.offset)?.filter(|(entries, _)| follows(entries));
        let (entries, offset) = batch.ok_or_else(|| self.file.damaged())?;
        let number = at.number + entries.len() as u64;
        Ok((entries, Cursor { offset, number }))
    }

    /// The length of the body, if `header` begins a batch that belongs at `offset`.
    fn length(&self, offset: u64, mut header: Bytes) -> Option<u64> {
        let marked = header.split_to(8).starts_with(MAGIC) && header.get_u32_le() == FORMAT;
        let length = u64::from(header.get_u32_le());
        let fits = length <= MAX_BODY_BYTES && batch_bytes(length) <= self.capacity;
        (marked && fits && header.get_u64_le() == self.salt && header.get_u64_le() == offset).then_some(length)
    }

    /// None if the file ends first.
    fn bytes(&self, offset: u64, length: u64) -> Result<Option<Bytes>, Error> {
        let mut buffer = vec![0; length as usize];
        let (start, before_end) = self.place(offset, buffer.len());
        let (first, rest) = buffer.split_at_mut(before_end);
        match self.file.with(|file| file.read(start, first).and_then(|()| file.read(0, rest))) {
            Err(error) if error.is(UnexpectedEof) => Ok(None),
            other => other.map(|()| Some(buffer.into())),
        }
    }

    /// Where `length` bytes at `offset` begin in the file, and how many lie before its end.
    fn place(&self, offset: u64, length: usize) -> (u64, usize) {
        let start = offset % self.capacity;
        (start, (self.capacity - start).min(length as u64) as usize)
    }
}
