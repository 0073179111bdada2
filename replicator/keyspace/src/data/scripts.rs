//! The scripts that EVALSHA can name.

use super::{Blob, mix};
use bytes::{Bytes, BytesMut};
use gemel_wire::{Malformed, Wire};
use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use std::collections::VecDeque;

/// The shard whose latch and dump cover the scripts.
pub(crate) const SCRIPT_SHARD: u32 = 0;
/// Beyond either limit the oldest script is forgotten, and its clients load it again on NOSCRIPT.
const MAX_SCRIPTS: usize = 1024;
const MAX_BYTES: usize = 8 << 20;

/// A script's name: its SHA-1, in lower-case hexadecimal.
pub fn script_sha(text: &[u8]) -> String {
    digest(&SHA1_FOR_LEGACY_USE_ONLY, text).as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Scripts {
    /// Names and texts, the oldest first.
    loaded: VecDeque<(Blob, Blob)>,
    digest: u64,
}

impl Scripts {
    pub fn digest(&self) -> u64 {
        self.digest
    }

    pub fn text(&self, sha: &[u8]) -> Option<&Blob> {
        self.loaded.iter().find(|(name, _)| name.eq_ignore_ascii_case(sha)).map(|(_, text)| text)
    }

    pub fn add(&mut self, text: Blob) {
        self.loaded.push_back((Blob::new(script_sha(&text)), text));
        let mut bytes: usize = self.loaded.iter().map(|(_, text)| text.len()).sum();
        while self.loaded.len() > MAX_SCRIPTS || bytes > MAX_BYTES {
            bytes -= self.loaded.pop_front().map_or(0, |(_, text)| text.len());
        }
        self.digest = self.loaded.iter().fold(0, |sum, (name, _)| mix([sum, name.digest()]));
    }
}

impl Wire for Scripts {
    fn put(&self, out: &mut BytesMut) {
        (self.loaded.len() as u32).put(out);
        self.loaded.iter().for_each(|(_, text)| text.put(out));
    }
    fn get(input: &mut Bytes) -> Result<Self, Malformed> {
        let mut scripts = Self::default();
        Vec::get(input)?.into_iter().for_each(|text| scripts.add(text));
        Ok(scripts)
    }
}
