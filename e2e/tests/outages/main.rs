//! Tests that take a part of the cluster away, and so run one at a time.

mod automatic;
mod control_plane;
mod day_two;
mod node;
mod site;
