//! An NBD server for bound volumes.
