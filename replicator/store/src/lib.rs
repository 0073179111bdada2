//! What a replicator keeps on disk: journal, checkpoint and images.
mod layout;
pub use layout::{Backing, Images};
