//! Opening a site's files. Both targets start from those of format 1, which has one of every kind.

use super::message::samples_of;
use crate::{files, within};
use bytes::Bytes;
use gemel_store::{Error, Images, Journal, JournalDone, JournalJob, Posix, Recovered, Setup};
use gemel_wire::{Entry, Op, Position, Wire};
use std::{ffi::OsString, fs, sync::Arc, sync::LazyLock};
use tempfile::TempDir;

/// The files have 100 KiB, whatever the lengths in them say.
const MEMORY_BYTES: usize = 4 << 20;
const PARSED: [&str; 6] = ["journal", "journal", "control", "checkpoint", "undo", "loss"];

type Files = Vec<(OsString, Vec<u8>)>;

static FILES: LazyLock<Files> = LazyLock::new(|| files("replicator/store/tests/fixtures/format-1"));
static SOUND: LazyLock<Recovered> = LazyLock::new(|| open(&site(&FILES)).unwrap().1);

fn site(files: &Files) -> TempDir {
    let site = TempDir::new().unwrap();
    files.iter().for_each(|(name, bytes)| fs::write(site.path().join(name), bytes).unwrap());
    site
}

fn open(site: &TempDir) -> Result<(Journal, Recovered), Error> {
    let (folder, images) = (site.path().into(), Images::Folder(site.path().into()));
    let setup = Setup { disk: Arc::new(Posix), folder, images, capacity_bytes: 64 << 10, entropy: [1, 2] };
    within(MEMORY_BYTES, || gemel_store::open(setup)).map(|(journal, _, found)| (journal, found))
}

/// Harmless changes to the start of each file, and of the journal's last batch.
pub fn damage_samples() -> Vec<Vec<u8>> {
    let last = SOUND.boundaries[SOUND.boundaries.len() - 2].offset as u16;
    let places = (0..PARSED.len() as u8).map(|file| (file, 20)).chain([12, 40, 300].map(|at| (0, last + at)));
    places.map(|(file, at)| [&[file][..], &at.to_le_bytes(), &[0]].concat().repeat(2)).collect()
}

/// Each four bytes of the input name a file, a place in it, and the bits to flip there. A file with an index above
/// 250 is cut off at that place.
pub fn check_damage(input: &[u8]) -> bool {
    let mut files = FILES.clone();
    for &[file, low, high, bits] in input.as_chunks().0 {
        let name = PARSED[usize::from(file) % PARSED.len()];
        let bytes = &mut files.iter_mut().find(|(own, _)| own == name).unwrap().1;
        match usize::from(u16::from_le_bytes([low, high])).checked_rem(bytes.len()) {
            Some(at) if file > 250 => bytes.truncate(at),
            Some(at) => bytes[at] ^= bits,
            None => {}
        }
    }
    let site = site(&files);
    let opened = open(&site);
    let image = FILES.iter().find(|(name, _)| name == "data.img").unwrap();
    assert!(fs::read(site.path().join(&image.0)).unwrap() == image.1, "opening changed the image");
    let found = match opened {
        Ok((_, found)) => found,
        Err(Error::Damaged(_)) => return false,
        Err(other) => panic!("damage was reported as: {other}"),
    };
    assert!(SOUND.entries.starts_with(&found.entries), "{:?} were never written", found.entries);
    assert_eq!((&found.ledger, &found.orders), (&SOUND.ledger, &SOUND.orders));
    found.entries == SOUND.entries
}

pub fn entry_samples() -> Vec<Vec<u8>> {
    let known = SOUND.entries.iter().map(|entry| entry.op.encode());
    known.chain(samples_of::<Op>()).map(Vec::from).filter(|sample| check_entries(sample)).collect()
}

/// The input is what some entries do. They go into the journal with a right checksum, however little sense they make.
pub fn check_entries(input: &[u8]) -> bool {
    let (mut input, last) = (Bytes::copy_from_slice(input), SOUND.entries.last().unwrap().position);
    let ops = std::iter::from_fn(|| Op::get(&mut input).ok());
    let entry = |(op, number)| Entry { position: Position { number, ..last }, time_micros: number, op };
    let entries: Vec<_> = ops.zip(last.number + 1..).take(32).map(entry).collect();
    if entries.is_empty() {
        return false;
    }
    let (site, at) = (site(&FILES), *SOUND.boundaries.last().unwrap());
    let appended = open(&site).unwrap().0.run(JournalJob::Append { at, entries: entries.clone() });
    assert!(matches!(appended, JournalDone::Appended(Ok(_))));
    let Recovered { mut ledger, entries: found, .. } = open(&site).unwrap().1;
    assert!(found.is_empty() || found == [SOUND.entries.clone(), entries].concat(), "{found:?} is only a part");
    for entry in &found {
        ledger.apply(entry);
        assert!(entry.op.change().is_none_or(|change| ledger.covers(change.extent())), "{entry:?} is out of bounds");
    }
    !found.is_empty()
}
