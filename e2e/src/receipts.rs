//! Commits that are known outside PostgreSQL's site the moment that it acknowledges them.

use crate::{Bank, ensure, eventually, program::Running};
use std::io::{BufRead, BufReader};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// A client that commits 1, 2, 3 and so on, and prints each number once its commit has returned.
pub struct Receipts<'a> {
    bank: &'a Bank<'a>,
    last: Arc<AtomicU64>,
    _client: Running,
}

impl<'a> Receipts<'a> {
    /// Returns once it commits.
    #[track_caller]
    pub fn start(bank: &'a Bank<'a>) -> Self {
        bank.sql("create table receipts (number bigint primary key)").run();
        let script = "seq inf | sed 's/.*/insert into receipts values (&) returning number;/' | psql -qAt";
        let mut client = bank.client(&["sh", "-c", script]).start();
        let output = client.0.stdout.take().expect("its output is piped");
        let last = Arc::<AtomicU64>::default();
        let heard = last.clone();
        std::thread::spawn(move || {
            for number in BufReader::new(output).lines().map_while(|line| line.ok()?.parse().ok()) {
                heard.fetch_max(number, SeqCst);
            }
        });
        eventually("the first receipts", || ensure(last.load(SeqCst) >= 20, "too few"));
        Self { bank, last, _client: client }
    }

    /// Checks that the database has every number that was printed, and returns the last.
    #[track_caller]
    pub fn audit(self) -> u64 {
        let last = self.last.load(SeqCst);
        let found = self.bank.sql(&format!("select count(*) from receipts where number <= {last}")).run();
        assert_eq!(found, last.to_string(), "acknowledged commits are missing");
        last
    }
}
