//! What a binder leaves to the one that takes over its devices.
//!
//! The heir goes on under the same name, as a binder that has dropped its whole tail. So the replicators need know
//! nothing of a takeover: a log that lacks a write which the dead binder completed fails the devices, no other
//! binder's tail is replayed past that write, and a standby that lacks it counts it into what a failover would lose.

use crate::Handle;
use bytes::Bytes;
use gemel_wire::{Ballot, BinderId, Grant, Position, RequestId, Term, Wire, wire_struct};
use std::{fs::File, io, os::unix::fs::FileExt};

/// A binder's state without its tail. It must be stored before any output that follows from it is acted on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Legacy {
    pub(crate) id: BinderId,
    pub(crate) term: Term,
    pub(crate) milestone: Position,
    /// The last write that has completed.
    pub(crate) completed: RequestId,
    /// No request has a greater id.
    pub(crate) last_id: RequestId,
    pub(crate) next_handle: Handle,
    pub(crate) lost_below: Handle,
    /// Last, so that a release without votes reads the rest. In its wills the zeros that follow read as none.
    pub(crate) prepared: Option<Ballot>,
}
wire_struct!(Legacy { id, term, milestone, completed, last_id, next_handle, lost_below, prepared });
wire_struct!(Handle { 0 });

/// An attachment that an heir goes on with.
#[derive(Clone, Debug, PartialEq)]
pub struct Claim {
    pub handle: Handle,
    pub pair: String,
    pub grant: Grant,
}
wire_struct!(Claim { handle, pair, grant });

/// A [`Legacy`] in a file that outlives the process. It is written for each write, so the file should be in memory.
///
/// It is rewritten by one call within one page, which a kill cannot tear.
pub struct Will(pub File);

impl Will {
    /// What follows the legacy in the file is its owner's to use, from this offset on.
    pub const BYTES: u64 = 256;

    pub(crate) fn write(&self, legacy: &Legacy) -> io::Result<()> {
        self.0.write_all_at(&legacy.encode(), 0)
    }

    pub fn read(&self) -> io::Result<Legacy> {
        let mut bytes = vec![0; Self::BYTES as usize];
        let length = self.0.read_at(&mut bytes, 0)?;
        // The file of a release without votes may end just before that field.
        bytes.truncate(length + 1);
        Legacy::get(&mut Bytes::from(bytes)).map_err(io::Error::other)
    }
}
