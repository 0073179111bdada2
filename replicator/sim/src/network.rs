//! Connections that keep each lane's order and nothing else, and whose ends learn of a break at different times.

use crate::Verdict;
use crate::world::World;
use fastrand::Rng;
use gemel_binder::Session;
use gemel_mirror::{Input, SessionId};
use gemel_wire::{PeerMessage, ToBinder, ToReplicator, Wire};
use std::{collections::BTreeMap, time::Duration};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Party {
    Site(usize),
    Node(usize),
    Operator,
}

struct Connection {
    /// The first is the one that dialed.
    ends: [Party; 2],
    /// Whether each end still believes in it.
    open: [bool; 2],
    /// Nothing arrives after this.
    broken_at: Option<Duration>,
    /// The last arrival, by the end that it goes to and its lane.
    arrivals: BTreeMap<(usize, u8), Duration>,
}

pub struct Network {
    /// Each keeps the first party's messages from the second.
    pub cuts: Vec<(Party, Party)>,
    /// One way between the sites, in milliseconds.
    pub distance: u64,
    /// The least time between two messages of a binder, as on a slow link.
    pub binder_spacing: Duration,
    /// Sessions that it opens or accepts from now on carry no votes.
    pub old_release: Option<Party>,
    connections: BTreeMap<u64, Connection>,
    last_connection: u64,
}

impl Network {
    pub fn new(rng: &mut Rng) -> Self {
        Self {
            cuts: Vec::new(),
            distance: [0, 2, 40][rng.usize(..3)],
            binder_spacing: Duration::ZERO,
            old_release: None,
            connections: BTreeMap::new(),
            last_connection: 0,
        }
    }

    pub fn reaches(&self, from: Party, to: Party) -> bool {
        !self.cuts.contains(&(from, to))
    }

    /// The connection between `ends` that end `end` believes in.
    fn find(&self, ends: [Party; 2], end: usize) -> Option<u64> {
        self.connections.iter().rev().find(|(_, own)| own.ends == ends && own.open[end]).map(|(&id, _)| id)
    }
}

const LINK: [Party; 2] = [Party::Site(0), Party::Site(1)];

impl World {
    pub fn keep_dialing(&mut self) -> Verdict {
        self.network.connections.retain(|_, connection| connection.open != [false; 2]);
        if self.dial(LINK) {
            (0..2).for_each(|site| self.input(site, Input::LinkUp));
        }
        for (node, site) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
            if self.dial([Party::Node(node), Party::Site(site)]) {
                let is_old =
                    self.network.old_release.is_some_and(|it| it == Party::Node(node) || it == Party::Site(site));
                self.nodes[node].binder.handle_connected(site, if is_old { Session::Plain } else { Session::Voting });
                self.drain_binder(node)?;
            }
        }
        self.after(20..200, World::keep_dialing);
        Ok(())
    }

    fn dial(&mut self, ends: [Party; 2]) -> bool {
        let down = |party| matches!(party, Party::Site(site) if self.sites[site].process.is_none());
        let network = &mut self.network;
        let clear = network.reaches(ends[0], ends[1]) && network.reaches(ends[1], ends[0]);
        if !clear || ends.into_iter().any(down) || network.find(ends, 0).is_some() {
            return false;
        }
        if ends == LINK {
            // A new link replaces the old one.
            network.connections.retain(|_, old| old.ends != LINK);
        }
        network.last_connection += 1;
        let connection = Connection { ends, open: [true; 2], broken_at: None, arrivals: BTreeMap::new() };
        network.connections.insert(network.last_connection, connection);
        true
    }

    fn transmit(&mut self, id: u64, to: usize, lane: u8, deliver: impl FnOnce(&mut World) -> Verdict + 'static) {
        let Some(ends) = self.network.connections.get(&id).map(|connection| connection.ends) else { return };
        if !self.network.reaches(ends[1 - to], ends[to]) {
            self.sever(id, Duration::ZERO);
        }
        let distance = if ends == LINK { self.network.distance } else { 0 };
        let jitter = if self.one_in(200) { 500 } else { 2 };
        let soonest = self.now + self.delay(distance..distance + jitter);
        let spacing = if ends != LINK && to == 1 { self.network.binder_spacing } else { Duration::ZERO };
        let Some(connection) = self.network.connections.get_mut(&id) else { return };
        let last = connection.arrivals.entry((to, lane)).or_default();
        *last = soonest.max(*last + spacing);
        let arrival = *last;
        self.at(arrival, move |world| match world.network.connections.get(&id) {
            Some(own) if own.open[to] && own.broken_at.is_none_or(|at| arrival < at) => deliver(world),
            _ => Ok(()),
        });
    }

    /// Breaks a connection. What arrives within `grace` is still delivered.
    fn sever(&mut self, id: u64, grace: Duration) {
        let Some(connection) = self.network.connections.get_mut(&id).filter(|own| own.broken_at.is_none()) else {
            return;
        };
        connection.broken_at = Some(self.now + grace);
        for end in 0..2 {
            self.after(0..2000, move |world| world.notice_break(id, end));
        }
    }

    fn notice_break(&mut self, id: u64, end: usize) -> Verdict {
        let Some(connection) = self.network.connections.get_mut(&id).filter(|own| own.open[end]) else { return Ok(()) };
        connection.open[end] = false;
        match (connection.ends, end) {
            ([Party::Node(node), Party::Site(site)], 0) => {
                self.nodes[node].binder.handle_disconnected(site, self.now);
                return self.drain_binder(node);
            }
            ([Party::Node(_), Party::Site(site)], _) => self.input(site, Input::SessionClosed(SessionId(id))),
            _ => self.input(end, Input::LinkDown),
        }
        Ok(())
    }

    /// Breaks the connections of a process that has ended. Some of what it sent may still arrive.
    pub fn unplug(&mut self, party: Party) {
        let own = self.network.connections.iter_mut().filter_map(|(&id, connection)| {
            connection.open[connection.ends.iter().position(|&end| end == party)?] = false;
            Some(id)
        });
        for id in own.collect::<Vec<_>>() {
            let grace = self.delay(0..self.network.distance + 2);
            self.sever(id, grace);
        }
    }

    /// Loses all that is on its way between the sites.
    pub fn purge_link(&mut self) {
        if let Some(id) = self.network.find(LINK, 0).or(self.network.find(LINK, 1)) {
            self.sever(id, Duration::ZERO);
            self.network.connections.entry(id).and_modify(|link| link.broken_at = Some(self.now));
        }
    }

    pub fn close_session(&mut self, session: SessionId) {
        self.network.connections.entry(session.0).and_modify(|connection| connection.open[1] = false);
        self.sever(session.0, Duration::from_millis(1));
    }

    pub fn send_to_peer(&mut self, from: usize, lane: u8, message: PeerMessage) -> Verdict {
        match &message {
            PeerMessage::Data { entries, .. } => self.witness(from, entries)?,
            PeerMessage::Stop { cause: Some(cause), .. } => self.note(&format!("suspensions: {cause:?}")),
            _ => {}
        }
        if let Some(id) = self.network.find(LINK, from) {
            self.transmit(id, 1 - from, lane, move |world| {
                world.input(1 - from, Input::Peer(recoded(&message)));
                Ok(())
            });
        }
        Ok(())
    }

    pub fn send_to_binder(&mut self, session: SessionId, message: ToBinder) {
        let ends = self.network.connections.get(&session.0).filter(|own| own.open[1]).map(|own| own.ends);
        if let Some([Party::Node(node), Party::Site(site)]) = ends {
            self.transmit(session.0, 0, 0, move |world| world.binder_receives(node, site, recoded(&message)));
        }
    }

    pub fn send_to_replicator(&mut self, node: usize, site: usize, message: ToReplicator) {
        if let Some(id) = self.network.find([Party::Node(node), Party::Site(site)], 0) {
            self.transmit(id, 1, 0, move |world| {
                world.input(site, Input::Binder(SessionId(id), recoded(&message)));
                Ok(())
            });
        }
    }
}

fn recoded<M: Wire>(message: &M) -> M {
    M::decode(message.encode()).expect("what was encoded decodes")
}
