//! Places in a group's sequence, and where two logs part.

use crate::wire_struct;
use gemel_control::Epoch;
use std::collections::BTreeMap;

/// Older terms are forgotten; a peer that shares only those is compared by checksums.
const MAX_TERMS: usize = 256;

/// One unbroken stretch in which one process numbered the entries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Term {
    pub epoch: Epoch,
    /// Counts that replicator's starts. One that lost power may have shipped numbers that it has forgotten, and
    /// gives them out again only under a new incarnation.
    pub incarnation: u64,
}
wire_struct!(Term { epoch, incarnation });

/// Names one entry for ever. Two logs that hold the same position agree on everything up to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    pub term: Term,
    pub number: u64,
}
wire_struct!(Position { term, number });

/// The number of the last entry of each recent term of a log.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct History(BTreeMap<Term, u64>);
wire_struct!(History { 0 });

impl History {
    /// The last entry. An empty log is at number 0.
    pub fn head(&self) -> Position {
        self.0.last_key_value().map(|(&term, &number)| Position { term, number }).unwrap_or_default()
    }

    pub(crate) fn extend(&mut self, position: Position) {
        self.0.insert(position.term, position.number);
        if self.0.len() > MAX_TERMS {
            self.0.pop_first();
        }
    }

    /// The last entry of each term, oldest first.
    pub fn ends(&self) -> impl Iterator<Item = Position> {
        self.0.iter().map(|(&term, &number)| Position { term, number })
    }

    /// Whether the log has this entry. One from before every term that it remembers is taken to be there.
    pub fn holds(&self, position: Position) -> bool {
        match self.0.get(&position.term) {
            Some(&last) => position.number <= last,
            None => self.0.keys().all(|&term| term > position.term),
        }
    }

    /// The first of its epochs that is later than `epoch`.
    pub fn epoch_after(&self, epoch: Epoch) -> Option<Epoch> {
        self.0.keys().map(|term| term.epoch).find(|&own| own > epoch)
    }

    /// The number of the last entry that both logs hold, if they share a term.
    pub fn common(&self, other: &History) -> Option<u64> {
        self.0.iter().rev().find_map(|(term, &mine)| other.0.get(term).map(|&theirs| mine.min(theirs)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn history(terms: &[(u64, u64, u64)]) -> History {
        let term = |&(epoch, incarnation, last)| (Term { epoch: Epoch(epoch), incarnation }, last);
        History(terms.iter().map(term).collect())
    }

    #[test]
    fn logs_part_at_the_shorter_end_of_their_last_shared_term() {
        let restarted = history(&[(1, 1, 10), (1, 2, 30)]);
        assert_eq!(restarted.common(&history(&[(1, 1, 14)])), Some(10));
        assert_eq!(restarted.common(&history(&[(1, 1, 7), (2, 1, 50)])), Some(7));
        assert_eq!(restarted.common(&history(&[(1, 1, 10), (1, 2, 20)])), Some(20));
        assert_eq!(restarted.common(&history(&[(3, 1, 30)])), None);
    }
}
