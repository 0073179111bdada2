//! Duplexed structures in local mode, as their clients see them.

mod access;
mod cache;
mod contention;
mod history;
mod limits;
#[allow(dead_code, reason = "other tests use the rest")]
#[path = "../harness/local.rs"]
mod local;
mod loss;
mod protocol;
#[path = "../harness/redis.rs"]
mod redis;
#[allow(dead_code, reason = "other tests use the rest")]
#[path = "../harness/scene.rs"]
mod scene;
#[allow(dead_code, reason = "other tests use the rest")]
#[path = "../harness/script.rs"]
mod script;
#[path = "../harness/structure.rs"]
mod structure;
mod tools;
mod tracking;
mod waiting;
