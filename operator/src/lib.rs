//! The operator: pure decisions, one engine that carries them out, and two drivers under it.
//!
//! ```text
//!   kube  ─┐ Change ┌────────┐  objects, reports  ┌────────┐
//!          ├──────> │ engine │ ─────────────────> │ decide │
//!   local ─┘ <───── └────────┘ <───────────────── └────────┘
//!            Driver   │    ^    orders, statuses
//!              Orders v    │ Report
//!                   replicators
//! ```
//!
//! The engine writes every status. A driver runs the replicators, and removes an object that is being deleted once
//! its status allows that.

mod certificates;
mod decide;
mod driver;
mod engine;
pub mod http;
pub mod kube;
pub mod local;
mod password;

pub use driver::{Change, Driver, Event, Key, Obstacle, SITE_DOWN, StoreError, StructureSurroundings, Surroundings};
