//! The copy between the sites, in local mode: what the standby holds when links, disks and sites fail.
//!
//! The tests in `disks` mount filesystems, and so need root.

mod disasters;
mod disks;
mod first_copy;
mod growth;
mod modes;
mod old_site;
mod resync;
mod storage;
