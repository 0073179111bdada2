//! What the tests on a real cluster are made of. They act as a user does: through kubectl, helm, docker and gemel.
//!
//! Every test is `#[ignore]`d, because it needs a kind cluster with our images in it. `e2e/run` makes one and runs them.

mod bank;
mod client;
mod cluster;
mod forward;
pub mod manifest;
mod namespace;
mod plan;
mod program;
mod receipts;
mod wait;
mod writer;

pub use bank::{Bank, Load};
pub use client::{Client, Counter};
pub use cluster::{Cluster, SYSTEM_NAMESPACE, Undo, system};
pub use forward::Forward;
pub use namespace::Namespace;
pub use program::{Failure, Program};
pub use receipts::Receipts;
pub use wait::{ensure, eventually};
pub use writer::Writer;

/// The path of a file in the repository.
pub fn repository(path: &str) -> String {
    format!("{}/../{path}", env!("CARGO_MANIFEST_DIR"))
}
