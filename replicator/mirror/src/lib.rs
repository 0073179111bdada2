//! The replicator.
mod config;
pub use config::Config;
pub use gemel_store::{Backing, Images};
