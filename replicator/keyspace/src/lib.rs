//! The data of one instance of a structure, and the commands that work on it.
//!
//! ```text
//!   Command --prepare--> replies, Edits --commit--> Keyspace --dump--> bytes
//!                                   `----replay--> another  <-restore--'
//! ```
//!
//! A command changes data only through an edit, and each edit yields its own inverse. `prepare` runs commands on the
//! real data and then applies the inverses, so its cost follows the change and not the size of what is changed.
//!
//! Replies and digests depend only on each shard's commands and on the times that came with them.

mod budget;
mod chores;
mod command;
mod commands;
mod data;
mod edit;
mod glob;
mod keyspace;
mod number;
mod reply;
mod run;
mod script;
mod spec;

pub use command::{ClientId, Command, Route, Watch};
pub use commands::commands;
pub use data::{SHARDS, script_sha, shard_of};
pub use edit::Edits;
pub use keyspace::{Halt, Keyspace, OUT_OF_MEMORY, Prepared};
pub use number::parse_integer;
pub use spec::Spec;
