//! How much one command, transaction or script may do. A facility has one thread, and must keep its heartbeat.

use crate::reply::{Error, Outcome};
use std::cell::Cell;

const TOO_MUCH_WORK: &str = "ERR too much work for one command, transaction or script: nothing was changed";

/// Work is counted, not timed, so both sites stop at the same step. Once it is exhausted it stays so.
#[derive(Default)]
pub(crate) struct Budget {
    spent: Cell<usize>,
    refusal: Cell<Option<&'static str>>,
}

impl Budget {
    /// A unit is 10 to 30 ns.
    pub const LIMIT: usize = 6_000_000;
    /// Visiting one element, and perhaps putting it in a reply.
    const ELEMENT: usize = 8;
    /// Making an edit, taking it back, and making it for good.
    pub const EDIT: usize = 80;
    const BYTES_PER_UNIT: usize = 16;

    pub fn renew(&self) {
        self.spent.set(0);
        self.refusal.set(None);
    }

    pub fn spent(&self) -> usize {
        self.spent.get()
    }

    pub fn check(&self) -> Outcome<()> {
        self.refusal.get().map_or(Ok(()), |refusal| Err(Error::fixed(refusal)))
    }

    /// Ends the command for a limit of another kind.
    pub fn exhaust(&self, refusal: &'static str) {
        self.refusal.set(self.refusal.get().or(Some(refusal)));
    }

    pub fn spend(&self, units: usize) -> Outcome<()> {
        self.spent.set(self.spent().saturating_add(units));
        if self.spent() > Self::LIMIT {
            self.exhaust(TOO_MUCH_WORK);
        }
        self.check()
    }

    pub fn elements(&self, count: usize) -> Outcome<()> {
        self.spend(count.saturating_mul(Self::ELEMENT))
    }

    pub fn bytes(&self, count: usize) -> Outcome<()> {
        self.spend(count / Self::BYTES_PER_UNIT)
    }
}
