//! Local mode and the commands, as a user and other people's NBD clients see them.

mod atomic;
mod automatic;
mod certificates;
mod clients;
mod commands;
mod cuts;
mod dashboard;
mod demo;
mod failover;
mod idle;
mod manifests;
mod pairs;
mod processes;
mod questions;
mod random;
mod refusals;
mod restores;
mod scripting;
mod setup;
mod shadows;
mod structures;
mod suspend;
mod swaps;
mod verify;
mod watching;
