//! Duplexed structures in local mode, as their clients see them.

mod access;
mod cache;
mod contention;
mod history;
mod limits;
mod loss;
mod protocol;
mod tools;
mod tracking;
mod waiting;
