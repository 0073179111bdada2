//! Finding room for the pairs that are smaller than the orders say. Both sites do this before either grows one.

use crate::io::{Io, Purpose};
use gemel_control::{Orders, Room};
use gemel_store::{Error, ImageDone, ImageJob};
use gemel_wire::Ledger;
use std::{collections::BTreeMap, time::Duration};

const INTERVAL: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Growth {
    /// By the pair's name.
    pub room: BTreeMap<String, Room>,
    running: bool,
    due: Duration,
}

impl Growth {
    pub fn advance(&mut self, io: &mut Io, ledger: &Ledger, orders: &Orders) {
        if self.running || io.uptime() < self.due || orders.record.swap.is_some() {
            return;
        }
        self.due = io.uptime() + INTERVAL;
        let wanted = ledger.volumes.iter().filter_map(|(&id, volume)| {
            let size_bytes = orders.volumes.get(&volume.name)?.size_bytes;
            (size_bytes > volume.size_bytes).then_some((id, size_bytes))
        });
        let wanted: Vec<_> = wanted.collect();
        self.running = !wanted.is_empty();
        match self.running {
            true => io.image(Purpose::MakeRoom, ImageJob::MakeRoom(wanted)),
            false => self.room.clear(),
        }
    }

    pub fn handle(&mut self, result: Result<ImageDone, Error>, resyncing: bool) {
        self.running = false;
        self.room = if let Ok(ImageDone::Room(room)) = result { room } else { BTreeMap::new() };
        // Nothing is zeroed during a resync.
        if !resyncing && self.room.values().any(|room| *room == Room::Clearing) {
            self.due = Duration::ZERO;
        }
    }
}
