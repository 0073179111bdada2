//! The simulated processes, links, disks and operator. One step is a millisecond.

use super::clients::Clients;
use crate::connector::{self, Hub};
use crate::entry::{Entry, Loader};
use crate::facility::{Facility, Input, LinkId, Output, Storage, TICK};
use crate::instance::Instance;
use crate::log::{Job, Recovered};
use crate::{MILLISECOND, Micros, SECOND};
use bytes::Bytes;
use gemel_structure::{Id, Kind, Orders, Phase, Record, Report, Reports};
use gemel_wire::Wire;
use std::collections::{BTreeMap, VecDeque};

const SITES: [&str; 2] = ["east", "west"];
/// A link that is cut ends after this long, as a silent connection does.
const SILENCE: Micros = 400 * MILLISECOND;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Kill(usize),
    KillBoth,
    /// The process does nothing, while its clock runs on.
    Freeze(usize),
    CutPeers,
    /// Only one connector still reaches the site.
    Isolate(usize),
    DropLink,
    Handover,
}

#[derive(Clone, Copy, PartialEq)]
enum End {
    Facility(usize),
    Connector(usize),
}

struct Link {
    /// The second is always a facility.
    ends: [End; 2],
    /// What is on its way to each end, and when it is due. `None` is the end of the connection.
    queues: [VecDeque<(Micros, Option<Bytes>)>; 2],
    is_open: [bool; 2],
    cut_since: Option<Micros>,
}

#[derive(Default)]
struct Site {
    /// With the time at which it started.
    process: Option<(Facility, Micros)>,
    /// `log` and `log.next`.
    files: [Vec<u8>; 2],
    tail: usize,
    jobs: VecDeque<Job>,
}

pub struct World {
    pub random: fastrand::Rng,
    pub clients: Clients,
    pub record: Option<Record>,
    pub snapshots: u64,
    now: Micros,
    storage: bool,
    sites: [Site; 2],
    hubs: [Hub; 2],
    links: BTreeMap<LinkId, Link>,
    links_made: LinkId,
    fault: Option<Fault>,
    /// The operator's latest, which may be old.
    heard: [Option<Report>; 2],
}

impl World {
    pub fn new(seed: u64, storage: bool) -> Self {
        let (clients, record, sites, links, fault, heard) = Default::default();
        let (random, hubs) = (fastrand::Rng::with_seed(seed), [Hub::new(0), Hub::new(1)]);
        let mut world = Self {
            random,
            clients,
            record,
            snapshots: 0,
            now: 0,
            storage,
            sites,
            hubs,
            links,
            links_made: 0,
            fault,
            heard,
        };
        world.heal();
        world
    }

    pub fn reports(&self) -> Vec<Report> {
        self.sites.iter().filter_map(|site| Some(site.process.as_ref()?.0.report())).collect()
    }

    pub fn phase(&self) -> Option<Phase> {
        let reports: Vec<_> = self.heard.iter().flatten().cloned().collect();
        Some(self.record.as_ref()?.phase(Reports(&reports)))
    }

    pub fn run_for(&mut self, millis: u64) {
        (0..millis).for_each(|_| self.step());
    }

    pub fn run_until(&mut self, what: &str, done: impl Fn(&Self) -> bool) {
        let deadline = self.now + 20 * SECOND;
        while !done(self) {
            assert!(self.now < deadline, "{what} did not come: {:#?} {:#?}", self.record, self.reports());
            self.step();
        }
    }

    /// Nothing is done that would rightly lose data.
    pub fn inject(&mut self) -> Option<Fault> {
        use Fault::{CutPeers, DropLink, Freeze, Handover, Isolate, Kill, KillBoth};
        let (side, record, reports) = (self.random.usize(..2), self.record.clone()?, self.reports());
        let fault =
            self.random.choice([Kill(side), KillBoth, Freeze(side), CutPeers, Isolate(side), DropLink, Handover])?;
        let is_spare = record.protection(Reports(&reports)).is_ok()
            || (record.standby_instance.is_none() && record.standby == SITES[side]);
        match fault {
            Kill(side) if self.storage || is_spare => self.kill(side),
            KillBoth if self.storage => (0..2).for_each(|side| self.kill(side)),
            Kill(_) | KillBoth => return None,
            DropLink => {
                let link = self.random.choice(self.links.keys().copied().collect::<Vec<_>>())?;
                self.reset(link);
            }
            Handover => self.record = Some(record.hand_over(Reports(&reports)).ok()?),
            Freeze(_) | CutPeers | Isolate(_) => {}
        }
        self.fault = Some(fault);
        self.fault
    }

    pub fn heal(&mut self) {
        self.fault = None;
        for (site, name) in self.sites.iter_mut().zip(SITES).filter(|(site, _)| site.process.is_none()) {
            let mut instance = Instance::new(Kind::List, Id::default());
            let storage = if self.storage { site.recover(&mut instance) } else { Storage::None };
            // A site's wall clock jumps in a restart. A new site's may be off by more than a retry slot lasts.
            let most_ms = if matches!(storage, Storage::Recovered(_)) { 20_000 } else { 3_600_000 };
            let wall_ms = 1_000_000_000 + self.now / MILLISECOND + self.random.u64(..most_ms);
            site.process =
                Some((Facility::new(name.into(), instance, storage, wall_ms, self.random.u64(..)), self.now));
        }
    }

    fn kill(&mut self, side: usize) {
        (self.sites[side].process, self.sites[side].jobs) = Default::default();
        let links: Vec<_> = self.links.keys().copied().collect();
        links.into_iter().for_each(|link| self.close(link, End::Facility(side)));
    }

    fn runs(&self, end: End) -> bool {
        let End::Facility(side) = end else { return true };
        self.sites[side].process.is_some() && self.fault != Some(Fault::Freeze(side))
    }

    fn is_cut(&self, ends: [End; 2]) -> bool {
        match self.fault {
            Some(Fault::CutPeers) => matches!(ends[0], End::Facility(_)),
            Some(Fault::Isolate(side)) => ends.contains(&End::Facility(side)) && ends[0] != End::Connector(0),
            _ => false,
        }
    }

    fn step(&mut self) {
        self.now += MILLISECOND;
        self.clients.step(&mut self.random);
        for (hub, request) in std::mem::take(&mut self.clients.requests) {
            self.hubs[hub].handle(connector::Input::Request(request), self.now);
        }
        self.dial();
        self.links.keys().copied().collect::<Vec<_>>().into_iter().for_each(|link| self.carry(link));
        self.links.retain(|_, link| link.is_open.contains(&true));
        for side in 0..2 {
            self.operate(side);
            if self.runs(End::Facility(side)) {
                self.work(side);
            }
        }
        for hub in 0..2 {
            if self.now.is_multiple_of(8 * TICK) {
                self.hubs[hub].handle(connector::Input::Tick, self.now);
            }
            while let Some((side, message)) = self.hubs[hub].poll() {
                if let Some(link) = self.find([End::Connector(hub), End::Facility(side)]) {
                    self.send(link, End::Connector(hub), Some(message.encode()));
                }
            }
        }
    }

    fn operate(&mut self, side: usize) {
        if self.random.u8(..20) > 0 {
            return;
        }
        self.heard[side] = None;
        if self.runs(End::Facility(side)) && self.fault != Some(Fault::Isolate(side)) {
            if let Some(record) = self.record.clone() {
                self.give(side, Input::Orders(Orders { record, size_bytes: 1 << 20, break_after_millis: 150 }));
            }
            self.heard[side] = self.sites[side].process.as_ref().map(|(facility, _)| facility.report());
        }
        let reports: Vec<_> = self.heard.iter().flatten().cloned().collect();
        self.record = match self.record.take() {
            None => Record::found(SITES, Reports(&reports)).ok(),
            Some(record) => Some(record.advance(Reports(&reports)).unwrap_or(record)),
        };
        assert!(self.record.as_ref().is_none_or(|record| !record.lost));
    }

    fn work(&mut self, side: usize) {
        if self.now.is_multiple_of(TICK) {
            self.give(side, Input::Tick { wall_ms: 1_000_000_000 + self.now / MILLISECOND });
        }
        if self.random.bool()
            && let Some(job) = self.sites[side].jobs.pop_front()
        {
            self.snapshots += u64::from(matches!(job, Job::Roll));
            self.sites[side].write(job);
            if self.sites[side].jobs.is_empty() {
                self.give(side, Input::Logged);
            }
        }
        while let Some(output) = self.sites[side].process.as_mut().and_then(|(facility, _)| facility.poll()) {
            match output {
                Output::Peer(link, message) => self.send(link, End::Facility(side), Some(message.encode())),
                Output::Connector(link, message) => self.send(link, End::Facility(side), Some(message.encode())),
                Output::Close(link) => self.close(link, End::Facility(side)),
            }
        }
        let site = &mut self.sites[side];
        site.jobs.extend(site.process.as_mut().and_then(|(facility, _)| facility.poll_log()).unwrap_or_default());
    }

    fn give(&mut self, side: usize, input: Input) {
        if let Some((facility, started)) = &mut self.sites[side].process {
            facility.handle(input, self.now - *started);
        }
    }

    /// The link that the first of these ends has open.
    fn find(&self, ends: [End; 2]) -> Option<LinkId> {
        self.links.iter().find(|(_, link)| link.ends == ends && link.is_open[0]).map(|(id, _)| *id)
    }

    fn dial(&mut self) {
        let (from, side) = (self.random.usize(..40), self.random.usize(..2));
        let ends = match from {
            0 | 1 => [End::Connector(from), End::Facility(side)],
            2 => [End::Facility(0), End::Facility(1)],
            _ => return,
        };
        if self.find(ends).is_some() || self.is_cut(ends) || !ends.iter().all(|&end| self.runs(end)) {
            return;
        }
        self.links_made += 1;
        let link = self.links_made;
        self.links.insert(link, Link { ends, queues: Default::default(), is_open: [true; 2], cut_since: None });
        match ends[0] {
            End::Connector(hub) => self.give(side, Input::ConnectorOpened { connector: hub as u64, link }),
            End::Facility(_) => (0..2).for_each(|side| self.give(side, Input::PeerOpened(link))),
        }
    }

    fn send(&mut self, link: LinkId, from: End, message: Option<Bytes>) {
        let most = if self.random.u8(..50) == 0 { 40 } else { 4 };
        let due = self.now + self.random.u64(..most) * MILLISECOND;
        if let Some(link) = self.links.get_mut(&link)
            && let Some(at) = link.ends.iter().position(|&end| end == from).filter(|&at| link.is_open[at])
        {
            link.is_open[at] = message.is_some();
            link.queues[1 - at].push_back((due, message));
        }
    }

    fn close(&mut self, link: LinkId, from: End) {
        self.send(link, from, None);
    }

    /// Loses what is on its way, and tells each end at a time of its own.
    fn reset(&mut self, link: LinkId) {
        for queue in self.links.get_mut(&link).into_iter().flat_map(|link| &mut link.queues) {
            *queue = [(self.now + self.random.u64(..50) * MILLISECOND, None)].into();
        }
    }

    fn carry(&mut self, id: LinkId) {
        let (ends, now) = (self.links[&id].ends, self.now);
        let is_cut = self.is_cut(ends);
        let link = self.links.get_mut(&id).unwrap();
        link.cut_since = is_cut.then(|| link.cut_since.unwrap_or(now));
        match link.cut_since {
            Some(since) if now < since + SILENCE => return,
            Some(since) if now == since + SILENCE => self.reset(id),
            _ => {}
        }
        for at in 0..2 {
            while self.runs(ends[at])
                && let Some(link) = self.links.get_mut(&id).filter(|link| link.is_open[at])
                && let Some((_, message)) = link.queues[at].pop_front_if(|(due, _)| *due <= now)
            {
                link.is_open[at] = message.is_some();
                match (ends[at], ends[1 - at], message) {
                    (End::Facility(side), _, None) => self.give(side, Input::Closed(id)),
                    (End::Facility(side), End::Facility(_), Some(bytes)) => {
                        self.give(side, Input::Peer(id, decode(bytes)))
                    }
                    (End::Facility(side), End::Connector(hub), Some(bytes)) => {
                        self.give(side, Input::Connector(hub as u64, decode(bytes)));
                    }
                    (End::Connector(hub), End::Facility(side), message) => {
                        let input = message.map(|bytes| connector::Input::Message(side, decode(bytes)));
                        self.hubs[hub].handle(input.unwrap_or(connector::Input::Closed(side)), now);
                    }
                    (End::Connector(_), End::Connector(_), _) => unreachable!(),
                }
            }
        }
    }
}

impl Site {
    fn write(&mut self, job: Job) {
        match job {
            Job::Append(entries) => self.files[self.tail].extend(entries),
            Job::Roll => {
                assert!(self.files[1].is_empty());
                self.tail = 1;
            }
            Job::Discard => (self.files, self.tail) = (Default::default(), 1),
            Job::Promote => (self.files, self.tail) = ([std::mem::take(&mut self.files[1]), Vec::new()], 0),
        }
    }

    fn recover(&mut self, instance: &mut Instance) -> Storage {
        let (mut loader, mut entries) = (Loader::default(), Bytes::from(self.files.concat()));
        let bytes = entries.len() as u64;
        while !entries.is_empty() {
            loader.apply(instance, Entry::get(&mut entries).unwrap()).unwrap();
        }
        self.tail = usize::from(!self.files[1].is_empty());
        let Some(unfinished) = loader.finish(instance) else { return Storage::Blank };
        if self.tail == 1 && unfinished.next_shard.is_none() {
            self.write(Job::Promote);
        }
        Storage::Recovered(Recovered { unfinished, bytes })
    }
}

fn decode<M: Wire>(bytes: Bytes) -> M {
    M::decode(bytes).unwrap()
}
