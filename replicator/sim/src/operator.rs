//! An operator for one group. It changes the record only by the functions of gemel-control, on reports of any age.

use crate::chronicle::WriteId;
use crate::network::Party;
use crate::world::{PAIRS, SITES, VOLUME_BYTES, World};
use crate::{Promise, Verdict};
use fastrand::Rng;
use gemel_control::{
    ErrorLevel, Generation, Mark, Mode, Orders, Record, Report, Reports, Request, SecondaryLoss, Settings, Tally,
    Verify, VolumeOrder, WhenFull, may_add, may_grow,
};
use gemel_mirror::{CallId, Input};
use gemel_wire::Op;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

/// A replicator that has not answered for this long counts as gone.
const SILENCE: Duration = Duration::from_millis(1500);
const SWAP_TIMEOUT: Duration = Duration::from_secs(8);

pub struct Operator {
    pub record: Option<Record>,
    pub mode: Mode,
    pub settings: Settings,
    pub automatic: Option<Automatic>,
    /// It gives no swap up at random.
    pub steadfast: bool,
    /// It has a marked group hold I/O, and decides nothing.
    pub forces_votes: bool,
    pub pairs: BTreeSet<&'static str>,
    pub sizes: BTreeMap<&'static str, u64>,
    pub fence: BTreeMap<String, Generation>,
    pub verify: Option<Verify>,
    error_level: ErrorLevel,
    heard: [Option<(Duration, Report)>; 2],
    quiesce: bool,
    marked_at: Duration,
    /// What had been flushed when a failover that may lose nothing was committed, until its site serves.
    owed: Option<Vec<WriteId>>,
}

#[derive(Clone, Copy)]
pub struct Automatic {
    pub after_millis: u64,
    pub max_loss_millis: u64,
}

pub fn random_automatic(rng: &mut Rng) -> Option<Automatic> {
    let automatic =
        Automatic { after_millis: [1000, 3000][rng.usize(..2)], max_loss_millis: [0, 4000][rng.usize(..2)] };
    rng.bool().then_some(automatic)
}

pub fn random_settings(rng: &mut Rng) -> Settings {
    Settings {
        on_secondary_loss: if rng.u8(..4) == 0 { SecondaryLoss::Block } else { SecondaryLoss::Continue },
        max_lag_millis: [300, 3000, 30_000][rng.usize(..3)],
        high_water_percent: rng.u8(20..=90),
        offload_timeout_millis: [200, 2000][rng.usize(..2)],
        reserve_bytes: [32 << 10, 256 << 10, 64 << 20][rng.usize(..3)],
        when_full: if rng.bool() { WhenFull::Hold } else { WhenFull::Proceed },
        copy_bytes_per_second: rng.bool().then(|| rng.u64(100..1000) << 10),
        suspend: None,
    }
}

impl Operator {
    pub fn new(rng: &mut Rng) -> Self {
        Self {
            record: None,
            mode: if rng.bool() { Mode::Sync } else { Mode::Async },
            settings: random_settings(rng),
            automatic: random_automatic(rng),
            steadfast: false,
            forces_votes: false,
            pairs: PAIRS[..3].iter().copied().collect(),
            sizes: PAIRS.map(|pair| (pair, VOLUME_BYTES)).into(),
            fence: BTreeMap::new(),
            verify: None,
            error_level: if rng.u8(..4) == 0 { ErrorLevel::Volume } else { ErrorLevel::Group },
            heard: [None, None],
            quiesce: false,
            marked_at: Duration::ZERO,
            owed: None,
        }
    }

    pub fn reports(&self, now: Duration) -> Vec<Report> {
        self.heard.iter().flatten().filter(|(at, _)| now - *at < SILENCE).map(|(_, report)| report.clone()).collect()
    }

    fn orders(&self, reports: Reports) -> Option<Orders> {
        let record = self.record.clone()?;
        let order = |&pair: &&str| {
            let error_level = if pair == PAIRS[1] { self.error_level } else { ErrorLevel::Group };
            let add = may_add(pair, &record, reports).is_ok();
            let size_bytes = self.sizes[pair];
            let grow = may_grow(pair, size_bytes, &record, reports).is_ok();
            (pair.to_owned(), VolumeOrder { size_bytes, error_level, add, grow })
        };
        Some(Orders {
            reserved: Default::default(),
            quiesce: self.quiesce || self.forces_votes,
            settings: self.settings.clone(),
            volumes: self.pairs.iter().map(order).collect(),
            remove: PAIRS.into_iter().filter(|pair| !self.pairs.contains(pair)).map(String::from).collect(),
            fence: self.fence.clone(),
            verify: self.verify.clone(),
            record,
        })
    }
}

impl World {
    pub fn operate(&mut self) -> Verdict {
        let reports = self.operator.reports(self.now);
        let (reports, mode) = (Reports(&reports), self.operator.mode);
        let next = match self.operator.record.clone() {
            None => Record::found(SITES, mode, reports).ok(),
            Some(record) if record.swap.is_some() && self.operator.forces_votes => None,
            Some(record) if record.swap.is_some() => self.decide(&record, reports)?,
            Some(record) => {
                record.advance(mode, self.operator.automatic.map(|automatic| automatic.after_millis), reports)
            }
        };
        if let Some(record) = next {
            self.check_replay(&record)?;
            self.store(record);
        }
        if let Some(automatic) = self
            .operator
            .automatic
            .filter(|_| self.operator.record.iter().any(|record| record.has_lost_active(reports)))
        {
            self.mark(Mark { max_loss_millis: Some(automatic.max_loss_millis), ..Mark::default() });
        }
        let orders = self.operator.orders(reports);
        let swapping = orders.as_ref().is_some_and(|orders| orders.record.swap.is_some());
        for site in 0..2 {
            let request = orders.clone().map_or(Request::Report, |orders| Request::Direct(orders.into()));
            self.call(Party::Operator, Party::Site(site), move |world| {
                world.input(site, Input::Call(CallId(0), request))
            });
        }
        self.after(if swapping { 5..100 } else { 100..500 }, World::operate);
        Ok(())
    }

    /// Once the site serves that such a failover promoted, it must have all that was owed.
    fn check_replay(&mut self, next: &Record) -> Verdict {
        let Some(owed) = self.operator.owed.take_if(|_| next.max_loss_millis.is_none()) else { return Ok(()) };
        let copy = self.recover(usize::from(next.active != SITES[0]))?;
        let Some((_, held)) = copy.filter(|_| self.faults.harmed.is_none()) else { return Ok(()) };
        self.note("replays that kept every flushed write");
        let lost = owed.iter().find(|write| !held.contains(write));
        Promise::OnlyAGoodCopyLeads
            .requires(lost.is_none(), || format!("a failover lost {lost:?}, and might lose none"))
    }

    /// Lets a promoted site go on without the replay that it waits for, as a person would.
    pub fn accept_loss(&mut self) {
        let reports = self.operator.reports(self.now);
        if let Some(record) = self.operator.record.as_ref().and_then(|record| record.accept_loss(Reports(&reports))) {
            self.note("replays that were given up");
            (self.operator.owed, self.faults.may_fail_devices) = (None, true);
            self.store(record);
        }
    }

    pub fn answer_operator(&mut self, site: usize, report: Report) {
        self.call(Party::Site(site), Party::Operator, move |world| {
            world.operator.heard[site] = Some((world.now, report))
        });
    }

    /// Now and then a message is very late, as those of a replaced operator may be.
    fn call(&mut self, from: Party, to: Party, deliver: impl FnOnce(&mut World) + 'static) {
        let most = if self.one_in(50) && !self.faults.healed { 3000 } else { 5 };
        if self.network.reaches(from, to) {
            self.after(0..most, |world| {
                deliver(world);
                Ok(())
            });
        }
    }

    fn store(&mut self, record: Record) {
        tracing::info!(?record, "storing");
        (self.operator.record, self.operator.quiesce, self.operator.marked_at) = (Some(record), false, self.now);
    }

    /// Asks for a swap to the standby, which becomes a failover if the active site seems gone.
    pub fn request_swap(&mut self, allow_data_loss: bool) {
        self.mark(Mark { allow_data_loss, ..Mark::default() });
    }

    fn mark(&mut self, mark: Mark) {
        let (operator, reports) = (&self.operator, self.operator.reports(self.now));
        let Some(record) = &operator.record else { return };
        let failover = record.needs_failover(Reports(&reports));
        let id = record.revision.to_string();
        let mark = Mark { id, failover, ..mark };
        if let Ok(marked) = record.mark(mark, operator.settings.max_lag_millis, Reports(&reports)) {
            self.store(marked);
        }
    }

    fn decide(&mut self, record: &Record, reports: Reports) -> Verdict<Option<Record>> {
        let gives_up =
            self.now - self.operator.marked_at > SWAP_TIMEOUT || (!self.operator.steadfast && self.one_in(100));
        match record.tally(reports) {
            tally if gives_up || matches!(tally, Tally::No(_)) => {
                self.note("swaps backed out");
                return Ok(Some(record.back_out()));
            }
            Tally::Drained(_) => {
                self.operator.quiesce = true;
                self.note("orders to quiesce");
            }
            Tally::Yes => return self.commit(record).map(Some),
            _ => {}
        }
        Ok(None)
    }

    /// A site that restarts after a replay tells the binders of the term of that replay, committed or not.
    fn loses_old_milestone(&mut self, record: &Record) -> Verdict<bool> {
        let leader = usize::from(record.active != SITES[0]);
        let Some(((old, _), (new, _))) = self.recover(leader)?.zip(self.recover(1 - leader)?) else { return Ok(false) };
        let mut told = self.chronicle.log(&old.ledger.history).filter(|entry| matches!(entry.op, Op::Open { .. }));
        Ok(told.any(|open| !new.ledger.history.holds(open.position)) && !new.ledger.history.holds(old.ledger.relied_on))
    }

    fn commit(&mut self, record: &Record) -> Verdict<Record> {
        let next = record.commit();
        self.operator.owed = (next.max_loss_millis == Some(0)).then(|| self.chronicle.flushed().collect());
        let Some(mark) = record.swap.as_ref().filter(|mark| mark.failover) else {
            self.note("planned swaps");
            return Ok(next);
        };
        let lossy = record.may_lose_writes();
        // An automatic failover that may not go back at all has counted on a replay.
        let accepted = mark.allow_data_loss || (lossy && mark.max_loss_millis > Some(0));
        self.faults.may_fail_devices |= accepted || self.loses_old_milestone(record)?;
        if record.armed_lease().is_some() {
            self.chronicle.fenced.insert(record.epoch);
        }
        if lossy {
            let copy = self.recover(usize::from(record.standby != SITES[0]))?;
            if let Some((limit, (copy, _))) = mark.max_loss_millis.zip(copy.as_ref()) {
                self.check_loss(record, copy, limit)?;
            }
            self.chronicle.forfeit(record.epoch, &copy.map(|(_, held)| held).unwrap_or_default());
        }
        self.note(match (mark.max_loss_millis, lossy) {
            (Some(0), true) => "automatic failovers that count on a replay",
            (Some(_), true) => "automatic failovers that may lose writes",
            (Some(_), false) => "automatic failovers without loss",
            (None, true) => "failovers that may lose writes",
            (None, false) => "failovers without loss",
        });
        Ok(next)
    }
}
