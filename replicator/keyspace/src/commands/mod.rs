//! The commands, by family. A handler checks its arguments in the order in which Redis does, so that a command with
//! two faults gets the same error.

mod blocking;
mod castout;
mod expiry;
mod hashes;
mod keys;
mod lcs;
mod lists;
mod locks;
mod random;
mod scan;
mod scripts;
mod strings;
mod zcombine;
mod zranges;
mod zsets;

pub(crate) use castout::claim_count;
pub(crate) use locks::is_queued;

use crate::spec::Spec;
use bytes::Bytes;
use std::sync::LazyLock;

const FAMILIES: &[&[Spec]] = &[
    castout::SPECS,
    expiry::SPECS,
    hashes::SPECS,
    keys::SPECS,
    lcs::SPECS,
    lists::SPECS,
    locks::SPECS,
    random::SPECS,
    scan::SPECS,
    scripts::SPECS,
    strings::SPECS,
    zcombine::SPECS,
    zranges::SPECS,
    zsets::SPECS,
];

/// Every command that a client may send.
pub fn commands() -> impl Iterator<Item = &'static Spec> {
    FAMILIES.iter().copied().flatten().filter(|spec| !matches!(spec.access, crate::spec::Access::Chore))
}

pub(crate) fn find(name: &[u8]) -> Option<&'static Spec> {
    /// The commands of each length and first letter.
    static BUCKETS: LazyLock<Vec<Vec<&Spec>>> = LazyLock::new(|| {
        let mut buckets = vec![Vec::new(); 1024];
        FAMILIES.iter().copied().flatten().for_each(|spec| buckets[bucket(spec.name.as_bytes())].push(spec));
        buckets
    });
    fn bucket(name: &[u8]) -> usize {
        name.len() % 32 * 32 + name.first().map_or(0, |letter| usize::from(letter % 32))
    }
    BUCKETS[bucket(name)].iter().copied().find(|spec| name.eq_ignore_ascii_case(spec.name.as_bytes()))
}

/// An argument that may be a keyword.
pub(crate) trait Word {
    fn is(&self, word: &str) -> bool;
}

impl Word for Bytes {
    fn is(&self, word: &str) -> bool {
        self.eq_ignore_ascii_case(word.as_bytes())
    }
}
