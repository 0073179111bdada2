//! The node plugin with real replicators, loop devices and mounts. These tests need root.

mod calls;
mod formatting;
mod growing;
mod load;
mod node;
mod outages;
mod renewal;
mod succession;
mod volumes;
