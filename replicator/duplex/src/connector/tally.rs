//! A connector's counts, until a facility has been told of them.

use gemel_structure::Traffic;
use std::sync::{Arc, Mutex, PoisonError};

#[derive(Clone, Default)]
pub struct Tally(Arc<Mutex<Traffic>>);

impl Tally {
    pub fn add(&self, more: Traffic) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).add(more);
    }

    pub fn take(&self) -> Traffic {
        std::mem::take(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }
}
