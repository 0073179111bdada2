//! The binding from a device to a group's active replicator.
