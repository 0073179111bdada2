//! Local mode and the commands, as a user and other people's NBD clients see them.

mod atomic;
mod automatic;
#[path = "../harness/browser.rs"]
mod browser;
mod certificates;
mod clients;
mod commands;
mod cuts;
mod dashboard;
mod demo;
mod failover;
mod idle;
#[path = "../harness/local.rs"]
mod local;
mod manifests;
#[path = "../harness/node.rs"]
mod node;
mod pairs;
mod processes;
mod questions;
mod random;
mod refusals;
mod restores;
#[allow(dead_code, reason = "other tests use the rest")]
#[path = "../harness/scene.rs"]
mod scene;
#[allow(dead_code, reason = "other tests use the rest")]
#[path = "../harness/script.rs"]
mod script;
mod scripting;
mod session;
mod setup;
#[path = "../harness/shadowed.rs"]
mod shadowed;
mod shadows;
mod steps;
mod structures;
mod suspend;
mod swaps;
mod verify;
mod watching;
