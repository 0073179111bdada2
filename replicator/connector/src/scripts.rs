//! The text of scripts that the structure has stored.
//!
//! EVALSHA latches the one shard that holds all scripts, and EVAL does not. So the connector sends the text when it can.

use bytes::Bytes;
use std::collections::HashMap;
use std::time::{Duration, Instant};

const MAX_SCRIPTS: usize = 256;
const MAX_SCRIPT_BYTES: usize = 64 << 10;
/// How long a SCRIPT FLUSH through another connector can go unnoticed.
const LIFETIME: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Scripts(HashMap<Vec<u8>, (Bytes, Instant)>);

impl Scripts {
    pub fn get(&self, sha: &[u8]) -> Option<Bytes> {
        self.0.get(sha).filter(|(_, since)| since.elapsed() < LIFETIME).map(|(text, _)| text.clone())
    }

    pub fn insert(&mut self, sha: &[u8], text: &[u8]) {
        if self.0.len() >= MAX_SCRIPTS {
            self.clear();
        }
        if text.len() <= MAX_SCRIPT_BYTES {
            self.0.insert(sha.into(), (Bytes::copy_from_slice(text), Instant::now()));
        }
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }
}
