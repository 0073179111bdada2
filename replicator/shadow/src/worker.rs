//! Bringing the shadow to the state that its orders name, one short step at a time.
//!
//! Each step takes the [`Tie`] out, and puts one back only when it succeeds. So whatever fails or is cancelled, the
//! next copy begins with a comparison, and assumes nothing.

use crate::feed::Feed;
use crate::holder::Holder;
use crate::mend::Mend;
use crate::note::Note;
use crate::site::{STARTING, Site};
use crate::{Config, control};
use gemel_control::shadow::{Orders, Report, Split, State, Task, Trouble};
use gemel_control::{BLOCK_BYTES, is_shadow_node, shadow_node};
use gemel_wire::{Ask, Blocks, Cut, FEED_BYTES, Told, TrackId};
use std::{mem, path::PathBuf, time::Duration};
use tokio::sync::watch;
use tokio::task::block_in_place;
use tokio::time::{sleep, timeout};

/// Between two questions to a source that had little to give.
const POLL: Duration = Duration::from_millis(50);
const RETRY: Duration = Duration::from_millis(250);
/// Between two looks that keep the trackers of a split shadow alive.
const REST: Duration = Duration::from_secs(10);
/// A binder waits for ever for a replicator that is gone.
const STEP_LIMIT: Duration = Duration::from_secs(60);
/// The reason while a split waits for its source or its set.
const WAITING: &str = "SplitWaits";

/// What is known of how the shadow differs from its source.
#[derive(Default)]
enum Tie {
    #[default]
    Unknown,
    /// In what the copy has left to do, and in what the source has tracked.
    Mending(TrackId, Mend),
    /// In what the source has tracked.
    Following(TrackId),
    /// In what either has tracked.
    Parted { source: TrackId, own: TrackId },
    /// In what the restore of this id has left to do.
    Restoring(String, Mend, Holder),
}

pub struct Worker {
    site: Site,
    source: Feed,
    own: Feed,
    holder: Option<Holder>,
    tie: Tie,
    folder: PathBuf,
    note: Note,
    /// As it is on the disk. Nothing is done while the two differ.
    saved: Option<Note>,
    serving: bool,
    copied_bytes: u64,
    report: watch::Sender<Report>,
}

/// How long to wait before the next step, unless the orders change.
type Step = Result<Duration, Trouble>;

impl Worker {
    pub fn new(config: &Config, site: Site, report: watch::Sender<Report>) -> Result<Self, gemel_net::Error> {
        Ok(Self {
            site,
            source: Feed::new(&config.namespace, &config.name, config.source.clone())?,
            own: Feed::new(&config.namespace, &config.name, config.own())?,
            holder: None,
            tie: Tie::Unknown,
            folder: config.journal(),
            note: Note::default(),
            saved: None,
            serving: false,
            copied_bytes: 0,
            report,
        })
    }

    pub async fn run(mut self, uid: &str, sender: watch::Sender<Option<Orders>>) {
        while let Err(trouble) = self.recall().await {
            self.publish(None, Some(trouble));
            sleep(RETRY).await;
        }
        // Orders may have come already, and be older than those that were stored.
        let heard = sender.send_replace(self.note.orders.clone().filter(|orders| orders.uid == uid));
        heard.into_iter().for_each(|orders| control::offer(&sender, orders));
        let mut latest = sender.subscribe();
        loop {
            let Ok(Some(orders)) = latest.wait_for(Option::is_some).await.map(|orders| orders.clone()) else { return };
            let is_called_off = |next: &Option<Orders>| {
                let begun = orders.restore.as_ref().filter(|task| task.begun);
                begun.is_some() && next.as_ref().and_then(|next| next.restore.as_ref()) != begun
            };
            let mut later = latest.clone();
            let step = tokio::select! {
                step = timeout(STEP_LIMIT, self.step(&orders)) => step,
                () = async { drop(later.wait_for(is_called_off).await) } => continue,
            };
            let step = step.unwrap_or_else(|_| Err(Trouble::new("Stalled", "a replicator does not answer")));
            let wait = match &step {
                Ok(wait) => *wait,
                Err(trouble) if [STARTING, WAITING].contains(&trouble.reason.as_str()) => POLL,
                Err(_) => RETRY,
            };
            self.publish(Some(orders), step.err());
            let _ = timeout(wait, latest.changed()).await;
        }
    }

    /// The replicator's lock on the journal comes first, so that no earlier process still writes the note.
    async fn recall(&mut self) -> Result<(), Trouble> {
        self.site.report().await?;
        self.note = block_in_place(|| Note::load(&self.folder)).map_err(|error| Trouble::new("DiskFault", error))?;
        Ok(())
    }

    fn save(&mut self) -> Result<(), Trouble> {
        if self.saved.as_ref() != Some(&self.note) {
            self.saved = None;
            block_in_place(|| self.note.save(&self.folder)).map_err(|error| Trouble::new("DiskFault", error))?;
            self.saved = Some(self.note.clone());
        }
        Ok(())
    }

    fn publish(&self, orders: Option<Orders>, trouble: Option<Trouble>) {
        if let Some(new) = trouble.as_ref().filter(|new| self.report.borrow().trouble.as_ref() != Some(new)) {
            tracing::info!("{}", new.message);
        }
        let Note { was_whole, split, restored, .. } = self.saved.clone().unwrap_or_default();
        let mend = if let Tie::Mending(_, mend) | Tie::Restoring(_, mend, _) = &self.tie { Some(mend) } else { None };
        self.report.send_replace(Report {
            orders: orders.filter(|_| self.saved.is_some()),
            was_whole,
            following: matches!(self.tie, Tie::Following(_)),
            split,
            serving: self.serving,
            held: self.holder.is_some(),
            restored,
            percent: mend.map(Mend::percent),
            copied_bytes: mend.map_or(self.copied_bytes, |mend| mend.copied_bytes),
            trouble,
            site: None,
        });
    }

    fn of(&self) -> String {
        format!("{}/{}", self.source.source.group, self.source.source.pair)
    }

    async fn step(&mut self, orders: &Orders) -> Step {
        self.serving = false;
        let is_ours = self.note.of == self.of();
        // The revision moves with every lease, and only matters in a restore.
        let revision = if orders.restore.is_some() { orders.revision } else { 0 };
        self.note.orders = Some(Orders { revision, ..orders.clone() });
        if let Some(split) = self.note.split.as_mut().filter(|_| orders.state != State::Duplex) {
            split.committed |= orders.together.is_none() || orders.commit.as_ref() == Some(&split.serial);
        }
        self.save()?;
        if orders.was_split && self.note.of.is_empty() && orders.state != State::Duplex && orders.restore.is_none() {
            let advice = "set the state to Duplex to copy the source anew";
            return Err(Trouble::new("SplitLost", format!("its volume no longer holds its split; {advice}")));
        }
        if matches!(&self.tie, Tie::Restoring(id, ..) if orders.restore.as_ref().is_none_or(|task| task.id != *id)) {
            self.tie = Tie::Unknown;
        }
        let split = self.note.split.clone();
        let committed = split.as_ref().filter(|split| split.committed && is_ours);
        if committed.is_some() && orders.state == State::Split && orders.restore.is_none() {
            return self.serve(orders).await;
        }
        self.site.direct(orders, false).await?;
        // Whoever had the volume meanwhile may have written, and a comparison has then passed over those blocks.
        let holder = match self.holder.take().filter(|holder| holder.size() == orders.size_bytes) {
            Some(holder) => holder,
            None if matches!(self.tie, Tie::Parted { .. }) => Holder::attach(&self.own).await?,
            None => {
                self.tie = Tie::Unknown;
                Holder::attach(&self.own).await?
            }
        };
        let step = match (&orders.restore, &split) {
            (Some(task), _) if committed.is_some_and(|split| split.serial == task.serial) => {
                self.restore(orders, task).await
            }
            (Some(_), _) => {
                Err(Trouble::new(Trouble::OTHER_SPLIT, "it does not hold the split that is being restored"))
            }
            (None, None) => self.follow(orders, &holder).await,
            (None, Some(_)) if orders.state == State::Duplex => self.follow(orders, &holder).await,
            (None, Some(_)) if !is_ours => Err(Trouble::new(
                "OtherSource",
                format!("its volume holds a split of {}; set the state to Duplex to overwrite it", self.note.of),
            )),
            (None, Some(split)) if split.committed => {
                self.tie = Tie::Unknown;
                Ok(REST)
            }
            (None, Some(_)) => self.await_set(orders).await,
        };
        let failed = step.as_ref().is_err_and(|trouble| trouble.reason == crate::holder::WRITE_FAILED);
        self.holder = Some(holder).filter(|_| !failed);
        step
    }

    async fn serve(&mut self, orders: &Orders) -> Step {
        if let Some(holder) = self.holder.take() {
            holder.detach().await?;
        }
        let report = self.site.direct(orders, true).await?;
        let holder = report.volumes.values().find_map(|volume| volume.attachment.as_ref());
        if let Some(why) = report.idle.map(|idle| idle.to_string()) {
            return Err(Trouble::new(STARTING, why));
        } else if holder.is_some_and(|holder| is_shadow_node(&holder.node)) {
            return Err(Trouble::new(STARTING, "it is letting go of its volume"));
        }
        self.serving = true;
        if matches!(self.tie, Tie::Parted { .. }) && self.report.borrow().serving {
            // A split shadow needs no source. Without one it will only have to compare.
            let _ = timeout(RETRY * 4, async { tokio::join!(self.source.look(), self.own.look()) }).await;
        }
        Ok(REST)
    }

    /// What differs, if both trackers have lasted. Neither volume has another writer, unless the source is `busy`.
    async fn differences(&mut self, tie: Tie, size_bytes: u64, busy: bool) -> Result<(TrackId, Mend), Trouble> {
        if let Tie::Parted { source, own } = tie
            && (self.source.look().await?.track, self.own.look().await?.track) == (Some(source), Some(own))
        {
            let mut blocks = Blocks::default();
            self.own.drain(own, &mut blocks, true).await?;
            self.source.drain(source, &mut blocks, !busy).await?;
            return Ok((source, Mend::of(size_bytes, blocks)));
        }
        Ok((self.source.track(size_bytes).await?, Mend::comparing(size_bytes)))
    }

    async fn follow(&mut self, orders: &Orders, holder: &Holder) -> Step {
        if !matches!(self.tie, Tie::Mending(..) | Tie::Following(_)) {
            // A split is given up only for a source that can take its place.
            let facts = self.source.look().await?;
            self.source.check_size(&facts, orders.size_bytes)?;
            let of = self.of();
            self.note.was_whole &= self.note.of == of;
            (self.note.of, self.note.split) = (of, None);
            self.save()?;
        }
        match mem::take(&mut self.tie) {
            Tie::Following(track) => self.take(orders, track, holder).await,
            Tie::Mending(track, mend) if mend.is_done() => {
                (self.note.was_whole, self.copied_bytes) = (true, mend.copied_bytes);
                self.save()?;
                self.tie = Tie::Following(track);
                Ok(Duration::ZERO)
            }
            Tie::Mending(track, mut mend) => {
                let bytes = mend.advance(&mut self.source, &mut self.own, holder, portion(orders)).await?;
                self.tie = Tie::Mending(track, mend);
                Ok(pace(orders, bytes))
            }
            tie => {
                let (track, mend) = self.differences(tie, orders.size_bytes, true).await?;
                self.tie = Tie::Mending(track, mend);
                Ok(Duration::ZERO)
            }
        }
    }

    async fn take(&mut self, orders: &Orders, track: TrackId, holder: &Holder) -> Step {
        let split = (orders.state != State::Duplex).then(|| {
            let alone = || (shadow_node(&self.source.follower), 1);
            let (set, count) = orders.together.as_ref().map_or_else(alone, |set| (set.name.clone(), set.count));
            gemel_wire::Split { set, count, serial: fastrand::u64(..) }
        });
        let Told::Changes { changes, cut, hindrance } = self.source.ask(Ask::Take { track, split }).await?.1 else {
            return Err(self.source.misfit());
        };
        holder.write(&changes).await?;
        if let Some(Cut { serial, number, time_micros, used }) = cut {
            holder.seal(used).await?;
            let own = self.own.track(orders.size_bytes).await?;
            self.note.split = Some(Split { serial: format!("{serial:016x}"), number, time_micros, committed: false });
            self.save()?;
            self.tie = Tie::Parted { source: track, own };
            return Ok(Duration::ZERO);
        }
        self.tie = Tie::Following(track);
        let busy = changes.iter().map(|change| change.extent().length).sum::<u64>() >= FEED_BYTES / 2;
        match hindrance {
            _ if busy => Ok(Duration::ZERO),
            Some(why) => Err(Trouble::new(WAITING, why)),
            None => Ok(POLL),
        }
    }

    /// A member that waits at the source has missed this split, so the set can never commit it.
    async fn await_set(&mut self, orders: &Orders) -> Step {
        let waiting = self.source.look().await?.waiting;
        if orders.together.as_ref().is_some_and(|set| waiting.contains(&set.name)) {
            self.note.split = None;
            return self.save().map(|()| Duration::ZERO);
        }
        Err(Trouble::new(WAITING, "it waits until all shadows of its set hold the same split"))
    }

    async fn restore(&mut self, orders: &Orders, task: &Task) -> Step {
        if !task.begun || self.note.restored.as_ref() == Some(&task.id) {
            return Ok(REST);
        }
        let size_bytes = orders.size_bytes;
        if !matches!(self.tie, Tie::Restoring(..)) {
            let facts = self.source.look().await?;
            self.source.check_size(&facts, size_bytes)?;
            let holder = Holder::attach(&self.source).await?;
            let tie = mem::take(&mut self.tie);
            self.tie = Tie::Restoring(task.id.clone(), self.differences(tie, size_bytes, false).await?.1, holder);
        }
        let Tie::Restoring(id, mut mend, holder) = mem::take(&mut self.tie) else { unreachable!("it was just made") };
        if !mend.is_done() {
            let bytes = mend.advance(&mut self.own, &mut self.source, &holder, portion(orders)).await?;
            self.tie = Tie::Restoring(id, mend, holder);
            return Ok(pace(orders, bytes));
        }
        holder.seal(self.own.look().await?.used).await?;
        // The answer also shows that the source's image has every write, which the resync of its standby counts on.
        let (source, own) = (self.source.track(size_bytes).await?, self.own.track(size_bytes).await?);
        holder.detach().await?;
        (self.note.restored, self.copied_bytes) = (Some(id), mend.copied_bytes);
        self.save()?;
        self.tie = Tie::Parted { source, own };
        Ok(REST)
    }
}

/// How much to copy in one step.
fn portion(orders: &Orders) -> u64 {
    orders.copy_bytes_per_second.map_or(FEED_BYTES, |rate| (rate / 4).clamp(BLOCK_BYTES, FEED_BYTES))
}

fn pace(orders: &Orders, bytes: u64) -> Duration {
    orders
        .copy_bytes_per_second
        .map_or(Duration::ZERO, |rate| Duration::from_secs_f64(bytes as f64 / rate.max(1) as f64))
}
