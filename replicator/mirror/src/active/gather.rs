//! The start of a term: collecting the completed writes that the log lacks from the binders that made them.
//!
//! One binder's write may depend on another's, so the tails are replayed only if all of them are there, and only if
//! the log has every milestone that those writes came after. Otherwise none is, and the group starts again from
//! the end of the log: a binder goes on only if neither it nor any other can have completed a write that is gone.
//! If that would take an automatic failover further back than it may go, the term waits for the binders or a person.
//! A binder that was the only one missing may still replay later, for as long as no other has come or gone.

use crate::active::{Active, is_quiesced};
use crate::io::SessionId;
use crate::sessions::{Dealings, Replay, Session, Stage};
use crate::site::Site;
use gemel_control::{Orders, is_shadow_node};
use gemel_store::ImageJob;
use gemel_wire::{BinderId, Ledger, Op, Position, ToBinder, VolumeId};
use std::collections::BTreeSet;
use std::time::Duration;

/// How long after the process has started a binder may take to find it again.
const AFTER_START: Duration = Duration::from_secs(30);
/// How long a binder may take that should have had a session ready.
const AFTER_OPENING: Duration = Duration::from_secs(5);

pub struct Gather {
    /// The binders that may have written after the log's end.
    awaited: Vec<BinderId>,
    deadline: Duration,
    /// A planned swap has handed over every write.
    complete: bool,
    /// It would be over, if the group were allowed to go on without a replay.
    pub is_stuck: bool,
}

impl Gather {
    pub fn new(site: &Site, complete: bool) -> Self {
        // No application has seen what a shadow wrote, and one that finds its writes gone compares the volumes anew.
        let present = site.log.ledger.holders.iter().filter(|(_, it)| it.present && !is_shadow_node(&it.node));
        let deadline = AFTER_START.max(site.io.uptime() + AFTER_OPENING);
        Self { awaited: present.map(|(&binder, _)| binder).collect(), deadline, complete, is_stuck: false }
    }

    /// A replay that is still arriving is waited for. A session's limit on bytes bounds that.
    pub fn prolong(&mut self, now: Duration) {
        self.deadline = self.deadline.max(now + AFTER_OPENING);
    }

    fn has_every_tail(&self, site: &Site) -> bool {
        let has_tail = |&binder| site.sessions.of(binder).is_some_and(|(_, session)| fits(session, &site.log.ledger));
        self.awaited.iter().all(has_tail)
    }

    fn is_over(&self, site: &Site, orders: &Orders) -> bool {
        let ledger = &site.log.ledger;
        let settled = |&binder: &BinderId| match site.sessions.of(binder) {
            Some((_, session)) => matches!(session.dealings.stage, Stage::Answered { .. }),
            None => {
                let fenced = ledger.held_by(binder).all(|(_, volume)| {
                    orders.fence.get(&volume.name).copied() == volume.attachment.map(|attachment| attachment.generation)
                });
                fenced
                    || ledger.holders.get(&binder).is_none_or(|holder| site.sessions.is_replaced(binder, &holder.node))
            }
        };
        self.awaited.iter().all(settled) || site.io.uptime() >= self.deadline
    }
}

/// The one binder whose writes the term began without.
pub struct Straggler {
    binder: BinderId,
    /// The last one then. Nobody else can write without another.
    milestone: Position,
}

/// Whether the session's tail is complete, and fits onto the log.
fn fits(session: &Session, ledger: &Ledger) -> bool {
    let last_write = ledger.holders.get(&session.binder).map(|holder| holder.last_write);
    let sound = |Replay { id, change, .. }: &Replay| {
        Some(*id) > last_write
            && ledger.holder_of(change.volume) == Some(session.binder)
            && ledger.covers(change.extent())
    };
    matches!(session.dealings.stage, Stage::Answered { intact: true, milestone } if ledger.history.holds(milestone))
        && session.dealings.replays.iter().all(sound)
}

/// Whether the log has all that the session's binder has completed or was told of.
fn is_level(session: &Session, ledger: &Ledger) -> bool {
    fits(session, ledger) && session.dealings.replays.is_empty()
}

impl Active {
    /// Replays the tails once they are in.
    pub(super) fn advance_gather(&mut self, site: &mut Site, orders: &Orders) {
        let Some(gather) = self.gather.as_mut().filter(|gather| gather.is_over(site, orders)) else { return };
        let within = |limit| site.exposure.is_some_and(|exposure| exposure <= Duration::from_millis(limit));
        let replays = gather.has_every_tail(site);
        gather.is_stuck = !replays && !orders.record.max_loss_millis.is_none_or(within);
        let Some(Gather { awaited, complete, .. }) = self.gather.take_if(|gather| !gather.is_stuck) else { return };
        let ledger = &site.log.ledger;
        if !replays {
            tracing::warn!("a binder is gone or has dropped writes, so nothing is replayed");
            return self.lose_dependents(site, if complete { &[] } else { &awaited });
        }
        if let Some(ImageJob::SaveLoss { summary, tokens }) = &mut self.loss {
            let held: BTreeSet<VolumeId> =
                awaited.iter().flat_map(|&binder| ledger.held_by(binder)).map(|(id, _)| id).collect();
            let mut written = tokens.iter().filter_map(|(token, _)| token.written);
            summary.replayed = !held.is_empty() && written.all(|extent| held.contains(&extent.volume));
            tokens.retain(|(token, _)| token.written.is_some_and(|extent| !held.contains(&extent.volume)));
        }
        self.replay(site, &awaited);
    }

    fn replay(&mut self, site: &mut Site, binders: &[BinderId]) {
        let mut replays = Vec::new();
        for session in site.sessions.0.values_mut().filter(|session| binders.contains(&session.binder)) {
            replays.extend(session.dealings.replays.drain(..).map(|replay| (session.binder, replay)));
        }
        replays.sort_by_key(|(_, replay)| (replay.first, replay.id));
        site.counters.replayed_writes += replays.len() as u64;
        for (binder, Replay { id, change, .. }) in replays {
            self.replayed = self.sequence.append(site, Op::Write { binder, id, change });
        }
    }

    /// Ends the attachments of every binder whose application may have seen another's write that is gone.
    fn lose_dependents(&mut self, site: &mut Site, awaited: &[BinderId]) {
        let ledger = &site.log.ledger;
        let is_short =
            |&&binder: &&BinderId| site.sessions.of(binder).is_none_or(|(_, session)| !is_level(session, ledger));
        let short: Vec<_> = awaited.iter().filter(is_short).collect();
        let dependents = ledger.holders.keys().filter(|holder| short.iter().any(|binder| binder != holder));
        for binder in dependents.copied().collect::<Vec<_>>() {
            match site.sessions.of(binder) {
                Some((session, _)) => self.lose(site, session),
                None => self.detach_all(site, binder),
            }
        }
        if let [&binder] = short[..] {
            self.straggler = Some(Straggler { binder, milestone: site.log.ledger.milestone });
        }
    }

    /// Lets a binder that has answered go on, unless the log still lacks something of it.
    pub(super) fn resume_or_lose(&mut self, site: &mut Site, orders: &Orders, id: SessionId) {
        let (Some(session), ledger) = (site.sessions.0.get(&id), &site.log.ledger) else { return };
        let is_late = |late: &Straggler| late.binder == session.binder && late.milestone == ledger.milestone;
        if self.straggler.as_ref().is_some_and(is_late) && fits(session, ledger) && !session.dealings.replays.is_empty()
        {
            // A vote says that the standby has every write.
            if is_quiesced(site, orders) {
                return;
            }
            self.replay(site, &[session.binder]);
        }
        let Some(session) = site.sessions.0.get_mut(&id) else { return };
        if is_level(session, &site.log.ledger) {
            (session.dealings.stage, session.dealings.bytes) = (Stage::Resumed, 0);
            site.io.binder(id, ToBinder::Resumed { head: site.log.ledger.head() });
        } else {
            self.lose(site, id);
        }
    }

    /// Ends a binder's attachments, so that it cannot write on as if nothing had happened.
    pub(super) fn lose(&mut self, site: &mut Site, id: SessionId) {
        let Some(session) = site.sessions.0.get_mut(&id) else { return };
        tracing::warn!(node = session.node, "a binder's completed writes or attachments are lost; its devices fail");
        session.dealings = Dealings { stage: Stage::Lost, ..Dealings::default() };
        let binder = session.binder;
        self.detach_all(site, binder);
        site.io.binder(id, ToBinder::Lost);
    }

    fn detach_all(&mut self, site: &mut Site, binder: BinderId) {
        for volume in site.log.ledger.held_by(binder).map(|(volume, _)| volume).collect::<Vec<_>>() {
            self.sequence.append(site, Op::Detach { volume });
        }
    }
}
