//! What the tests and the benchmarks of the `gemel` program stand on: a local directory, and clients for it.
//!
//! Only they depend on this crate, so everything in it panics on failure.

#![allow(clippy::new_without_default, reason = "these make folders and processes, which a default should not")]

pub mod browser;
pub mod line;
pub mod local;
pub mod node;
pub mod parts;
pub mod plugin;
pub mod scene;
pub mod script;
pub mod session;
mod shadowed;
pub mod steps;
pub mod structure;
