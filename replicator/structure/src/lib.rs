//! A duplexed structure's record, and what the operator and its facilities tell each other.
//!
//! ```text
//!              compare-and-swap                  Orders (the record)
//!   Record  <------------------  operator  ----------------------------->  facility
//!                                          <-----------------------------
//!                                                       Report
//! ```
//!
//! As with a group, every change to a [`Record`] is a pure function here. A driver stores the result by
//! compare-and-swap against the record that it started from, and only then sends it in [`Orders`].

mod config;
mod record;
mod report;
mod traffic;

pub use config::{ConnectorConfig, FacilityConfig, Kind};
pub use record::{Phase, Record, Refusal, Reports};
pub use report::{Counters, Id, Orders, Report, Request, SignalCounters, State};
pub use traffic::{Census, Traffic};
