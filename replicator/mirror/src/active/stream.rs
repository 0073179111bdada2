//! Answering the standby's offers, and suspending the copy.

use crate::active::Active;
use crate::active::feed::Feed;
use crate::io::{Purpose, Serial};
use crate::site::Site;
use gemel_control::{Orders, Suspend, SuspendCause};
use gemel_store::{Error, ImageDone, ImageJob};
use gemel_wire::{Ack, Offer, PeerMessage, StreamId};
use std::time::Duration;

pub enum Stream {
    None,
    /// The journal cannot bridge the gap, and the blocks that it covers are being listed.
    Rebasing {
        id: StreamId,
        serial: Serial,
        common: Option<u64>,
    },
    Flowing(Box<Feed>),
}

impl Stream {
    pub fn feed(&self) -> Option<&Feed> {
        if let Self::Flowing(feed) = self { Some(feed) } else { None }
    }

    pub fn feed_mut(&mut self) -> Option<&mut Feed> {
        if let Self::Flowing(feed) = self { Some(feed) } else { None }
    }

    fn id(&self) -> Option<StreamId> {
        match self {
            Self::None => None,
            Self::Rebasing { id, .. } => Some(*id),
            Self::Flowing(feed) => Some(feed.id),
        }
    }
}

impl Active {
    /// The standby knows already that the stream is over.
    pub fn end_stream(&mut self) {
        self.stream = Stream::None;
    }

    pub(super) fn stop_stream(&mut self, site: &mut Site, cause: Option<SuspendCause>) {
        if let Some(stream) = self.stream.id() {
            site.io.peer(PeerMessage::Stop { stream, cause });
        }
        self.end_stream();
    }

    /// Stops keeping entries for the standby. What they wrote goes into a bitmap as they leave the journal.
    fn suspend(&mut self, site: &mut Site, cause: SuspendCause) {
        self.stop_stream(site, Some(cause));
        site.log.keep = None;
        if self.suspended.replace(cause) != Some(cause) {
            tracing::warn!("the copy is suspended: {cause}");
        }
    }

    pub fn handle_peer(&mut self, site: &mut Site, message: PeerMessage) {
        let current = self.stream.id();
        match (message, self.stream.feed_mut()) {
            (PeerMessage::Ack { stream, ack }, Some(_)) if current == Some(stream) => self.acknowledge(site, ack),
            (PeerMessage::Want { stream, wants }, Some(feed)) if current == Some(stream) => feed.handle_wants(wants),
            (PeerMessage::Renewed { epoch, sent_micros, millis }, _) if epoch == self.sequence.term.epoch => {
                self.tenure.extend(sent_micros, Duration::from_millis(millis));
            }
            (PeerMessage::Stop { stream, cause }, _) if current == Some(stream) => {
                self.end_stream();
                cause.into_iter().for_each(|cause| self.suspend(site, cause));
            }
            _ => {}
        }
    }

    fn acknowledge(&mut self, site: &mut Site, ack: Ack) {
        let Some(feed) = self.stream.feed_mut() else { return };
        let backlog = feed.backlog_bytes(site);
        self.inflow.drained(feed.acknowledge(site, ack));
        self.sequence.release(ack.anchor, site.log.head());
        (site.log.floor, site.log.keep) = (ack.anchor, Some(ack.durable));
        feed.outflow.count(site.io.uptime(), backlog.saturating_sub(feed.backlog_bytes(site)));
    }

    pub(super) fn advance_stream(&mut self, site: &mut Site, orders: &Orders) {
        let (settings, now) = (&orders.settings, site.io.uptime());
        let max_lag = Duration::from_millis(settings.max_lag_millis);
        match (settings.suspend, self.stream.feed_mut()) {
            (Some(Suspend::Drain), Some(feed)) => {
                let (through, deadline) = *feed.drain.get_or_insert((site.log.head(), now + max_lag));
                if feed.ack.applied >= through || now >= deadline {
                    self.suspend(site, SuspendCause::Requested);
                }
            }
            (Some(_), _) => self.suspend(site, SuspendCause::Requested),
            (None, Some(feed)) => feed.drain = None,
            (None, None) => _ = self.suspended.take_if(|cause| *cause == SuspendCause::Requested),
        }
        let moved_at = self.stream.feed().map(|feed| feed.moved_at);
        let stuck_since = self.inflow.above_since().map(|since| moved_at.unwrap_or_default().max(since));
        if stuck_since
            .is_some_and(|since| site.io.since(since) >= Duration::from_millis(settings.offload_timeout_millis))
        {
            self.suspend(site, SuspendCause::JournalFull);
        } else if self.stream.feed().is_some_and(|feed| site.io.since(feed.applied_at) > max_lag.max(Feed::PATIENCE)) {
            self.suspend(site, SuspendCause::StandbyStalled);
        }
        // A new journal there is served only once the record has it, and with it the mark that it is stale.
        let record = &orders.record;
        let due = |offer: &Offer| offer.epoch == record.epoch && record.logs.get(&record.standby) == Some(&offer.log);
        // Until the replay that a failover counted on, the old site may have the only copy of those writes.
        let willing = settings.suspend.is_none() && (self.gather.is_none() || record.max_loss_millis.is_none());
        if let Some((id, offer)) = site.offer.take_if(|(_, offer)| willing && due(offer)) {
            self.answer(site, id, offer);
        }
    }

    fn answer(&mut self, site: &mut Site, id: StreamId, offer: Offer) {
        let (log, theirs) = (&mut site.log, offer.history.head());
        let serial = site.io.next_serial();
        let common = if theirs.number == 0 { Some(0) } else { log.ledger.history.common(&offer.history) };
        self.stream = Stream::Rebasing { id, serial, common };
        if offer.lineage.is_some() && offer.lineage != log.ledger.lineage {
            return self.suspend(site, SuspendCause::ForeignLog);
        }
        let long_ago = common.is_none() && log.ledger.history.holds(theirs);
        let was_told_more = theirs.term.epoch == offer.epoch && common.unwrap_or(0) < offer.floor && !long_ago;
        if was_told_more && offer.ack.whole && !self.written {
            tracing::error!("the standby holds entries that this site once had durably; refusing to overwrite them");
            self.behind = true;
            return;
        }
        self.suspended = None;
        let failover = self.loss.as_ref().map(|_| offer.epoch).or(log.survey.loss.as_ref().map(|loss| loss.epoch));
        if let Some(epoch) = failover.filter(|&epoch| epoch == offer.epoch && epoch > theirs.term.epoch)
            && common == Some(theirs.number)
            && theirs.number > 0
        {
            let (last, time_micros) = (theirs.number, offer.ack.time_micros);
            site.io.peer(PeerMessage::Kept { stream: id, epoch, last, time_micros });
        }
        if common == Some(theirs.number) && theirs.number >= log.released {
            tracing::info!(from = theirs.number, "streaming to the standby");
            site.io.peer(PeerMessage::Start { stream: id });
            self.stream = Stream::Flowing(Feed::new(site, id, serial, offer.ack).into());
            self.acknowledge(site, offer.ack);
        } else {
            log.keep = Some(log.applied());
            site.io.image(Purpose::Changes(serial), ImageJob::Changes { common });
        }
    }

    pub(super) fn handle_changes(&mut self, site: &mut Site, job: Serial, result: Result<ImageDone, Error>) {
        let Stream::Rebasing { id: stream, serial, common } = self.stream else { return };
        match result {
            _ if serial != job => {}
            // If the images have not reached the common entry yet, the standby must offer again.
            Ok(ImageDone::Changes(ledger, changed)) if common.is_none_or(|common| common <= ledger.head().number) => {
                tracing::info!(
                    common,
                    bytes = changed.as_ref().map(|changed| changed.bytes()),
                    "resyncing the standby"
                );
                for (volume, blocks) in changed.iter().flat_map(|changed| changed.iter()) {
                    blocks.pieces().for_each(|blocks| site.io.peer(PeerMessage::Changed { stream, volume, blocks }));
                }
                site.io.peer(PeerMessage::Rebase { stream, ledger: *ledger, common, known: changed.is_some() });
                self.end_stream();
            }
            _ => self.stop_stream(site, None),
        }
    }
}
