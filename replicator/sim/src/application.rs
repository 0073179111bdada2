//! A node: a binder, and an application that knows what each of its devices must read as.

use crate::chronicle::{Life, WriteId};
use crate::network::Party;
use crate::site::WALL_MICROS;
use crate::world::{NODES, PAIRS, World};
use crate::{Promise, Verdict};
use fastrand::Rng;
use gemel_binder::{Claim, Error, Handle, Machine, Output, Reply, Request};
use gemel_wire::{BinderId, Change, Content, Extent, Grant, Limits, Order, Term, ToBinder, ToReplicator, VolumeId};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

/// The most reads and writes under way on one device.
const DEPTH: usize = 6;

type Pair = &'static str;
/// Some bytes, with the write if they are not being read.
type Access = (Range<u64>, Option<(WriteId, Change)>);

pub enum Call {
    Attach(Pair),
    Use(Pair),
    /// Asks for the present size.
    Measure(Pair),
    /// The first read, of the whole volume.
    Load(Pair),
    Read(Pair, Range<u64>),
    Write(Pair, WriteId),
    /// Covers this many of the life's completed writes.
    Flush(usize),
    Release(Pair),
    #[cfg(test)]
    Peek,
}

pub struct Device {
    handle: Handle,
    /// As it was first given.
    grant: Grant,
    volume: VolumeId,
    size: u64,
    /// Known once it has been loaded.
    pub content: Option<Vec<u8>>,
    /// What is being read or written. These never overlap, so that every read has one right answer.
    pub busy: Vec<Access>,
}

pub struct Node {
    pub binder: Machine<Call>,
    /// None while a pair is being attached or released.
    pub devices: BTreeMap<Pair, Option<Device>>,
    pub writes_stopped: bool,
    measuring: BTreeSet<Pair>,
    id: BinderId,
    /// The term that the binder follows.
    term: Term,
    life: Life,
    /// The longest pause between two bursts, in milliseconds.
    pace: u64,
}

impl Node {
    pub fn new(name: &str, rng: &mut Rng, limits: Limits, life: Life) -> Self {
        let (id, pace) = (BinderId(rng.u64(..)), [150, 400, 1500][rng.usize(..3)]);
        let binder = Machine::new(id, name.into(), limits);
        let (devices, measuring) = Default::default();
        Self { binder, devices, measuring, writes_stopped: false, id, term: Term::default(), life, pace }
    }

    fn device(&mut self, pair: Pair) -> Option<&mut Device> {
        self.devices.get_mut(pair)?.as_mut()
    }
}

impl World {
    pub fn run_application(&mut self, node: usize) -> Verdict {
        for pair in PAIRS {
            self.follow_home(node, pair);
        }
        for _ in 0..self.rng.usize(1..=DEPTH) {
            self.use_device(node);
        }
        self.after(0..self.nodes[node].pace, move |world| world.run_application(node));
        self.drain_binder(node)
    }

    pub fn kill_node(&mut self, node: usize) {
        self.unplug(Party::Node(node));
        self.nodes[node] = Node::new(NODES[node], &mut self.rng, self.limits, self.chronicle.new_life());
    }

    /// Kills the binder under its application. Its heir gets the open devices, and their requests once more.
    pub fn replace_binder(&mut self, node: usize) -> Verdict {
        self.unplug(Party::Node(node));
        let own = &mut self.nodes[node];
        own.devices.retain(|_, device| device.as_ref().is_some_and(|device| device.content.is_some()));
        own.measuring.clear();
        let open = own.devices.iter().filter_map(|(&pair, device)| Some((pair, device.as_ref()?)));
        let claims = open.map(|(pair, device)| Claim {
            handle: device.handle,
            pair: pair.into(),
            grant: Grant { size_bytes: device.size, ..device.grant },
        });
        own.binder = Machine::inherit(own.binder.legacy(), claims.collect(), NODES[node].into(), self.limits);
        let mut resent = false;
        for (&pair, device) in &mut own.devices {
            let Some(Device { handle, busy, .. }) = device else { continue };
            for (bytes, write) in busy {
                let (handle, offset, length) = (*handle, bytes.start, bytes.end - bytes.start);
                let (call, request) = match write {
                    None => (Call::Read(pair, bytes.clone()), Request::Read { handle, offset, length }),
                    Some((write, change)) => {
                        *write = self.chronicle.issue(own.life, change.volume);
                        (Call::Write(pair, *write), Request::Write { handle, offset, content: change.content.clone() })
                    }
                };
                own.binder.handle_request(call, request);
                resent = true;
            }
        }
        if resent {
            self.note("heirs that were sent requests again");
        }
        self.drain_binder(node)
    }

    fn follow_home(&mut self, node: usize, pair: Pair) {
        let (wanted, sweeps) = (self.homes.get(pair) == Some(&node), self.one_in(10));
        let own = &mut self.nodes[node];
        if let Some(&mut Device { handle, size, content: Some(_), .. }) = own.device(pair)
            && wanted
            && size < self.operator.sizes[pair]
            && own.measuring.insert(pair)
        {
            own.binder.handle_request(Call::Measure(pair), Request::Own { handle, order: Order::Attach });
        }
        if own.measuring.contains(pair) {
            return;
        }
        let (call, order) = match own.devices.get(pair) {
            None if wanted => (Call::Attach(pair), Order::Attach),
            // As the kubelet would, it also frees what a dead binder left attached.
            None if sweeps => (Call::Release(pair), Order::Release),
            Some(Some(device)) if !wanted && device.busy.is_empty() && device.content.is_some() => {
                (Call::Release(pair), Order::Release)
            }
            _ => return,
        };
        own.devices.insert(pair, None);
        own.binder.handle_request(call, Request::Order { pair: pair.into(), order });
    }

    fn use_device(&mut self, node: usize) {
        let (rng, own) = (&mut self.rng, &mut self.nodes[node]);
        let pair = PAIRS[rng.usize(..PAIRS.len())];
        let grain = [512, 4096, 4096][rng.usize(..3)];
        let Some(&mut Device { size, .. }) = own.device(pair) else { return };
        let offset = rng.u64(..size / grain) * grain;
        let length = (rng.u64(1..=4) * grain).min(size - offset);
        let (bytes, life, writing) = (offset..offset + length, own.life, !own.writes_stopped);
        let Some(Device { handle, volume, content: Some(_), busy, .. }) = own.device(pair) else { return };
        let overlaps = busy.iter().any(|(other, _)| other.start < bytes.end && bytes.start < other.end);
        if overlaps || busy.len() >= DEPTH || self.homes.get(pair) != Some(&node) || !writing {
            return;
        }
        let handle = *handle;
        let (call, request) = match rng.u8(..10) {
            0..2 => (Call::Flush(self.chronicle.completed_in(life)), Request::Flush { handle }),
            2..4 => {
                busy.push((bytes.clone(), None));
                (Call::Read(pair, bytes), Request::Read { handle, offset, length })
            }
            kind => {
                let stamp = || rng.u64(..).to_le_bytes().repeat(length as usize / 8).into();
                let content = (kind > 4).then(stamp).map_or(Content::Zeros(length), Content::Data);
                let write = self.chronicle.issue(life, *volume);
                busy.push((bytes, Some((write, Change { volume: *volume, offset, content: content.clone() }))));
                (Call::Write(pair, write), Request::Write { handle, offset, content })
            }
        };
        own.binder.handle_request(call, request);
    }

    /// Reads every open device whole.
    pub fn read_back(&mut self, node: usize) -> Verdict {
        let Node { devices, binder, .. } = &mut self.nodes[node];
        for (&pair, device) in devices.iter_mut().filter_map(|(pair, device)| Some((pair, device.as_mut()?))) {
            device.busy.push((0..device.size, None));
            let request = Request::Read { handle: device.handle, offset: 0, length: device.size };
            binder.handle_request(Call::Read(pair, 0..device.size), request);
        }
        self.drain_binder(node)
    }

    /// Reads from a device, however busy it is, only to see whether an answer comes.
    #[cfg(test)]
    pub fn peek(&mut self, node: usize) -> Verdict {
        let Node { devices, binder, .. } = &mut self.nodes[node];
        let handle = devices.values().flatten().next().expect("a device is open").handle;
        binder.handle_request(Call::Peek, Request::Read { handle, offset: 0, length: 512 });
        self.drain_binder(node)
    }

    pub fn binder_receives(&mut self, node: usize, site: usize, message: ToBinder) -> Verdict {
        self.nodes[node].binder.handle_message(site, message, self.now);
        self.drain_binder(node)
    }

    pub fn drain_binder(&mut self, node: usize) -> Verdict {
        while let Some(output) = self.nodes[node].binder.poll_output() {
            match output {
                Output::Send(site, message) => {
                    self.overhear(node, &message);
                    self.send_to_replicator(node, site, message);
                }
                Output::Complete(call, result) => self.complete(node, call, result)?,
                Output::Lost(_) => self.fail_devices(node)?,
                Output::Pairs(_) => {}
            }
        }
        Ok(())
    }

    /// Learns by what name each write will appear in the sequence.
    fn overhear(&mut self, node: usize, message: &ToReplicator) {
        let own = &mut self.nodes[node];
        match message {
            ToReplicator::Hello { binder, .. } => own.id = *binder,
            // One that holds nothing may go back to an older term, as a new binder might.
            ToReplicator::Resume { term, .. } => own.term = *term,
            ToReplicator::Replay { .. } => self.note("replays offered"),
            ToReplicator::Vote { prepared: Some(_) } => self.note("binders' votes"),
            ToReplicator::Write { id, change } => {
                let mut writes =
                    own.devices.values().flatten().flat_map(|device| &device.busy).flat_map(|(_, write)| write);
                if let Some((write, _)) = writes.find(|(_, own)| own == change) {
                    self.chronicle.name(*write, own.id, *id);
                }
            }
            _ => {}
        }
    }

    fn fail_devices(&mut self, node: usize) -> Verdict {
        tracing::info!(node, "the devices fail");
        self.note("failures of a binder's devices");
        self.nodes[node].devices.retain(|_, device| device.is_none());
        self.nodes[node].life = self.chronicle.new_life();
        Promise::NoSilentRollback.requires(self.faults.may_fail_devices, || {
            format!("the devices of {} failed, though a replay could have saved them", NODES[node])
        })
    }

    fn complete(&mut self, node: usize, call: Call, result: Result<Reply, Error>) -> Verdict {
        let own = &mut self.nodes[node];
        match (call, result) {
            (Call::Measure(pair), result) => {
                own.measuring.remove(pair);
                if let (Ok(Reply::Attached(own_handle, grant)), Some(Device { handle, size, content, .. })) =
                    (result, own.device(pair))
                    && (*handle, *size) != (own_handle, grant.size_bytes)
                {
                    let grew = *handle == own_handle && *size < grant.size_bytes;
                    Promise::NoSilentRollback.requires(grew, || format!("{pair} has shrunk, or is attached anew"))?;
                    *size = grant.size_bytes;
                    content.iter_mut().for_each(|content| content.resize(*size as usize, 0));
                    self.note("open devices that grew");
                }
            }
            (_, Err(Error::Lost)) => {}
            (Call::Attach(pair), Ok(Reply::Attached(handle, grant))) => {
                let (volume, size) = (grant.volume, grant.size_bytes);
                own.devices.insert(pair, Some(Device { handle, grant, volume, size, content: None, busy: Vec::new() }));
                own.binder.handle_request(Call::Use(pair), Request::Own { handle, order: Order::Use });
            }
            (Call::Attach(pair), Err(Error::NoSuchPair(_) | Error::Held { .. })) | (Call::Release(pair), Ok(_)) => {
                own.devices.remove(pair);
            }
            #[cfg(test)]
            (Call::Peek, Ok(_)) => self.note("peeks"),
            (Call::Use(pair), Ok(_)) => self.load(node, pair),
            (Call::Load(pair), Err(Error::Io)) if self.faults.may_fail_reads => self.after(50..100, move |world| {
                world.load(node, pair);
                world.drain_binder(node)
            }),
            (Call::Load(pair), Ok(Reply::Data(data))) => {
                own.device(pair).map(|device| device.content.get_or_insert_with(|| data.to_vec()));
            }
            (Call::Read(pair, bytes), result) => return self.check_read(node, pair, bytes, result),
            (Call::Write(pair, write), Ok(_)) => {
                if let Some(Device { volume, content: Some(content), busy, .. }) = own.device(pair) {
                    let done = busy.extract_if(.., |(_, own)| own.as_ref().is_some_and(|(own, _)| *own == write));
                    let all = Extent::new(*volume, 0..content.len() as u64);
                    done.flat_map(|(_, write)| write).for_each(|(_, change)| change.overlay(all, content));
                }
                self.chronicle.complete(write, own.term, WALL_MICROS + self.now.as_micros() as u64);
                self.note("writes");
            }
            (Call::Flush(count), Ok(_)) => {
                self.chronicle.flush(own.life, count, own.term);
                self.note("flushes");
                if self.one_in(10) {
                    return self.audit();
                }
            }
            (_, result) => return Err(Promise::Converges.broken(format!("a call ended with {result:?}"))),
        }
        Ok(())
    }

    fn load(&mut self, node: usize, pair: Pair) {
        let own = &mut self.nodes[node];
        if let Some(&mut Device { handle, size, content: None, .. }) = own.device(pair) {
            own.binder.handle_request(Call::Load(pair), Request::Read { handle, offset: 0, length: size });
        }
    }

    fn check_read(&mut self, node: usize, pair: Pair, bytes: Range<u64>, result: Result<Reply, Error>) -> Verdict {
        let Some(Device { content: Some(content), busy, .. }) = self.nodes[node].device(pair) else { return Ok(()) };
        busy.retain(|(other, _)| *other != bytes);
        let right = match &result {
            Ok(Reply::Data(data)) => *data == content[bytes.start as usize..bytes.end as usize],
            Err(Error::Io) => self.faults.may_fail_reads,
            _ => false,
        };
        self.note("reads");
        Promise::NoSilentRollback.requires(right, || format!("{pair} reads wrong at {bytes:?}: {:?}", result.err()))
    }
}
