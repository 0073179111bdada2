//! The copy between the sites, in local mode: what the standby holds when links, disks and sites fail.
//!
//! The tests in `disks` mount filesystems, and so need root.

mod disasters;
mod disks;
mod first_copy;
mod local;
mod modes;
mod resync;
mod scene;
mod script;
