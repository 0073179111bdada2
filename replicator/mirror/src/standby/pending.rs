//! The pending queue: what the standby has heard of, beyond the end of its log.

use gemel_control::{Epoch, LossSummary};
use gemel_store::ImageJob;
use gemel_wire::{Entry, Ledger, MAX_TOKENS, Op, Token};
use std::collections::BTreeMap;

#[derive(Default)]
pub struct Pending {
    tokens: BTreeMap<u64, Token>,
    entries: BTreeMap<u64, Entry>,
    bytes: u64,
}

impl Pending {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn add_tokens(&mut self, head: u64, tokens: Vec<Token>) {
        let ahead = tokens.into_iter().filter(|token| (head + 1..=head + MAX_TOKENS as u64).contains(&token.number));
        self.tokens.extend(ahead.map(|token| (token.number, token)));
    }

    pub fn add_entries(&mut self, head: u64, entries: Vec<Entry>) {
        for entry in entries.into_iter().filter(|entry| entry.number() > head) {
            self.bytes += entry.op.cost();
            self.bytes -= self.entries.insert(entry.number(), entry).map_or(0, |twin| twin.op.cost());
        }
    }

    /// Takes out the entry of this number, if its data has come.
    pub fn take(&mut self, number: u64) -> Option<Entry> {
        let entry = self.entries.remove(&number)?;
        self.tokens.remove(&number);
        self.bytes -= entry.op.cost();
        Some(entry)
    }

    /// The job that stores what a failover to `ledger` leaves behind.
    pub fn loss_report(mut self, epoch: Epoch, ledger: &Ledger) -> ImageJob {
        self.tokens.extend(self.entries.iter().map(|(&number, entry)| (number, entry.token())));
        let point = ledger.head().number;
        let last = (point + 1..).map_while(|number| self.tokens.get(&number)).last();
        let summary = LossSummary {
            epoch,
            consistency_point: point,
            consistency_time_micros: ledger.time_micros,
            last_token: last.map_or(point, |token| token.number),
            last_token_time_micros: last.map_or(ledger.time_micros, |token| token.time_micros),
            ..LossSummary::default()
        };
        let tokens = self.tokens.into_values().map(|token| match self.entries.remove(&token.number) {
            Some(Entry { op: Op::Write { change, .. }, .. }) => (token, Some(change)),
            _ => (token, None),
        });
        ImageJob::SaveLoss { summary, tokens: tokens.collect() }
    }
}
