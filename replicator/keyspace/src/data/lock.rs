//! Shared and exclusive locks.
//!
//! A lock is never handed to a waiter, who may be gone. The waiter is offered its turn, and its command runs again to
//! take it. Nobody can pass it meanwhile.

use super::Blob;
use crate::ClientId;
use gemel_wire::{Wire, wire_struct};

/// How long a waiter has to take its turn.
const TURN_MS: u64 = 2000;
/// Expiry is never this late while a structure serves. So the waiter had no chance, and its turn begins again.
const OUTAGE_MS: u64 = 500;
const LOCK_BYTES: u64 = 128;
/// A waiter counts as much as the holder that it becomes, so a full structure still passes its locks on.
const PARTY_BYTES: u64 = 160;

/// What a client asks for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Request {
    pub owner: Blob,
    pub exclusive: bool,
    pub record: Option<Blob>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Holder {
    pub request: Request,
    pub token: u64,
    /// The last millisecond of the lease.
    pub until_ms: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Waiter {
    pub request: Request,
    pub client: ClientId,
    /// The last millisecond of its turn, once that has come.
    pub turn_until_ms: Option<u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Lock {
    pub holders: Vec<Holder>,
    /// In order of arrival.
    pub waiters: Vec<Waiter>,
    /// Holders with a record whose lease ran out.
    pub retained: Vec<Holder>,
}

wire_struct!(Request { owner, exclusive, record });
wire_struct!(Holder { request, token, until_ms });
wire_struct!(Waiter { request, client, turn_until_ms });
wire_struct!(Lock { holders, waiters, retained });

impl Lock {
    /// Holders, waiters and retained records.
    pub fn parties(&self) -> usize {
        self.holders.len() + self.waiters.len() + self.retained.len()
    }

    pub fn bytes(&self) -> u64 {
        let held = self.holders.iter().chain(&self.retained).map(|holder| &holder.request);
        let requests = held.chain(self.waiters.iter().map(|waiter| &waiter.request));
        let length = |request: &Request| request.owner.len() + request.record.as_ref().map_or(0, |record| record.len());
        LOCK_BYTES + requests.map(|request| PARTY_BYTES + length(request) as u64).sum::<u64>()
    }

    pub fn digest(&self) -> u64 {
        xxhash_rust::xxh3::xxh3_64(&self.encode())
    }

    pub fn last_token(&self) -> u64 {
        self.holders.iter().map(|holder| holder.token).max().unwrap_or(0)
    }

    /// The end of the first lease or turn.
    pub fn due_ms(&self) -> Option<u64> {
        let turns = self.waiters.iter().filter_map(|waiter| waiter.turn_until_ms);
        self.holders.iter().map(|holder| holder.until_ms).chain(turns).min()
    }

    /// Whether a request would get the lock from this place in the queue.
    pub fn admits(&self, exclusive: bool, place: usize) -> bool {
        let ahead = self.waiters[..place].iter().map(|waiter| &waiter.request);
        self.holders.iter().map(|holder| &holder.request).chain(ahead).all(|other| !exclusive && !other.exclusive)
    }

    /// Ends the leases and turns that have run out, and offers the next turns.
    pub fn advance(&mut self, now_ms: u64) {
        let lapsed = self.holders.extract_if(.., |holder| holder.until_ms < now_ms);
        self.retained.extend(lapsed.filter(|holder| holder.request.record.is_some()));
        self.waiters.retain_mut(|waiter| {
            let missed = waiter.turn_until_ms.take_if(|until_ms| *until_ms < now_ms);
            missed.is_none_or(|until_ms| until_ms + OUTAGE_MS < now_ms)
        });
        let mut open = !self.holders.iter().any(|holder| holder.request.exclusive);
        let mut alone = self.holders.is_empty();
        for waiter in &mut self.waiters {
            let admitted = if waiter.request.exclusive { alone } else { open };
            waiter.turn_until_ms = admitted.then(|| waiter.turn_until_ms.unwrap_or(now_ms + TURN_MS));
            open &= !waiter.request.exclusive;
            alone = false;
        }
    }
}
