//! Numbering the entries of one term.

use crate::site::Site;
use gemel_wire::{Entry, MAX_TOKENS, Op, Position, Term, Token};
use std::{collections::VecDeque, time::Duration};

/// Entries that are this close in time count as being of one age.
const AGE_GRAIN: Duration = Duration::from_millis(1);
/// With this many ages in hand, newer entries count as being as old as the last of them.
const MAX_AGES: usize = 1 << 16;

pub struct Sequence {
    pub term: Term,
    pub appended_at: Duration,
    /// The last entry is a heartbeat.
    pub is_sealed: bool,
    /// The latest tokens, without a gap.
    tokens: VecDeque<Token>,
    /// The first entry of each age, with the time at which it was numbered.
    ages: VecDeque<(u64, Duration)>,
}

impl Sequence {
    pub fn new(term: Term) -> Self {
        Self { term, appended_at: Duration::ZERO, is_sealed: false, tokens: VecDeque::new(), ages: VecDeque::new() }
    }

    /// Gives `op` the next number.
    pub fn append(&mut self, site: &mut Site, op: Op) -> u64 {
        let (number, now) = (site.log.head() + 1, site.io.now);
        (self.appended_at, self.is_sealed) = (now.uptime, op == Op::Heartbeat);
        let entry = Entry { position: Position { term: self.term, number }, time_micros: now.wall_micros, op };
        if self.tokens.len() == MAX_TOKENS {
            self.tokens.pop_front();
        }
        self.tokens.push_back(entry.token());
        if self.ages.len() < MAX_AGES && self.ages.back().is_none_or(|&(_, last)| now.uptime - last >= AGE_GRAIN) {
            self.ages.push_back((number, now.uptime));
        }
        site.log.push(entry);
        number
    }

    /// The tokens in hand after entry `number`.
    pub fn tokens_after(&self, number: u64) -> impl Iterator<Item = &Token> {
        self.tokens.range(self.tokens.partition_point(|token| token.number <= number)..)
    }

    /// Forgets the entries up to `number`, which the standby holds.
    pub fn release(&mut self, number: u64, head: u64) {
        while self.tokens.pop_front_if(|token| token.number <= number).is_some() {}
        while self.ages.get(1).is_some_and(|&(first, _)| first <= number + 1) {
            self.ages.pop_front();
        }
        if number >= head {
            self.ages.clear();
        }
    }

    /// The age of the entry after `number`. If that is of an earlier term, the time of entry `number` stands in.
    pub fn age_after(&self, site: &Site, number: u64, time_micros: Option<u64>) -> Duration {
        let known = self.ages.partition_point(|&(first, _)| first <= number + 1);
        let age = |at: usize| self.ages.get(at).map(|&(_, then)| site.io.since(then)).unwrap_or_default();
        match known.checked_sub(1) {
            _ if number >= site.log.head() => Duration::ZERO,
            Some(at) => age(at),
            None => {
                let by_wall = time_micros.map_or(0, |then| site.io.now.wall_micros.saturating_sub(then));
                age(0).max(Duration::from_micros(by_wall))
            }
        }
    }
}
