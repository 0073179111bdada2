//! Serving the binders: reads, writes and orders about pairs.

use crate::active::{Active, is_quiesced};
use crate::io::{Purpose, SessionId};
use crate::sessions::{Held, Replay, Session, Stage};
use crate::site::Site;
use gemel_control::{Orders, shadow_node};
use gemel_store::{Error, ImageDone, ImageJob};
use gemel_wire::{
    BinderId, Change, Denial, Extent, Grant, MAX_WRITE_BYTES, Op, Order, RequestId, ToBinder, ToReplicator,
};

/// What a read or an order counts for while it waits.
const ORDER_COST: u64 = 256;

impl Active {
    pub fn handle_binder(&mut self, site: &mut Site, session: SessionId, message: ToReplicator) {
        let Some(known) = site.sessions.0.get_mut(&session) else { return };
        let (dealings, own_term) = (&mut known.dealings, self.sequence.term);
        // What does not fit the stage was meant for an earlier term, and will be sent again.
        match (message, &dealings.stage) {
            (ToReplicator::Replay { term, first, id, change }, Stage::Replaying) if term == own_term => {
                dealings.bytes += change.cost();
                dealings.replays.push(Replay { first, id, change });
                self.gather.iter_mut().for_each(|gather| gather.prolong(site.io.uptime()));
            }
            (ToReplicator::Resume { term, intact, milestone }, Stage::Replaying) if term == own_term => {
                dealings.stage = Stage::Answered { intact, milestone };
            }
            (ToReplicator::Write { id, change }, Stage::Resumed) => {
                dealings.bytes += change.cost();
                dealings.held.push_back(Held::Write(id, change));
            }
            (ToReplicator::Order { id, pair, order }, Stage::Resumed) => {
                dealings.bytes += ORDER_COST;
                dealings.held.push_back(Held::Order(id, pair, order));
            }
            (ToReplicator::Read { id, extent }, Stage::Resumed) => {
                dealings.bytes += ORDER_COST;
                dealings.reads.push((id, extent));
            }
            (ToReplicator::Paused { .. }, Stage::Resumed) => dealings.owes_pause = self.progress.holding,
            _ => {}
        }
        if dealings.bytes > 2 * (site.limits.tail_bytes + site.limits.session_bytes) {
            tracing::warn!(node = known.node, "closing the session of a binder that has sent more than it may");
            site.sessions.close(&mut site.io, session);
        }
    }

    pub(super) fn start_reads(&self, site: &mut Site) {
        let (ledger, term) = (&site.log.ledger, self.sequence.term);
        for (&session, Session { binder, dealings, .. }) in &mut site.sessions.0 {
            for (id, extent) in dealings.reads.drain(..) {
                dealings.bytes -= ORDER_COST;
                let own = ledger.holder_of(extent.volume) == Some(*binder) && ledger.covers(extent);
                if own && extent.length <= MAX_WRITE_BYTES as u64 {
                    site.io.image(Purpose::Read { session, binder: *binder, term, id, extent }, ImageJob::Read(extent));
                } else {
                    site.io.binder(session, ToBinder::Denied { id, denial: Denial::Io });
                }
            }
        }
    }

    /// Takes each session through the start of the term, and tells it how far the sequence is committed.
    pub(super) fn advance_sessions(&mut self, site: &mut Site, orders: &Orders) {
        let ledger = &site.log.ledger;
        for (&id, session) in
            site.sessions.0.iter_mut().filter(|(_, session)| matches!(session.dealings.stage, Stage::Armed))
        {
            let binder = session.binder;
            let held = ledger
                .held_by(binder)
                .filter_map(|(_, volume)| Some((volume.name.clone(), volume.attachment?.generation)));
            let last_write = ledger.holders.get(&binder).map(|holder| holder.last_write).unwrap_or_default();
            site.io.binder(
                id,
                ToBinder::Serving { binder, term: self.sequence.term, last_write, attachments: held.collect() },
            );
            site.io.binder(id, super::members::pairs(ledger));
            (session.dealings.stage, session.dealings.owes_pause) = (Stage::Replaying, true);
        }
        self.advance_gather(site, orders);
        if self.gather.is_some() {
            return;
        }
        let answered =
            site.sessions.0.iter().filter(|(_, session)| matches!(session.dealings.stage, Stage::Answered { .. }));
        for id in answered.map(|(&id, _)| id).collect::<Vec<_>>() {
            self.resume_or_lose(site, orders, id);
        }
        if !is_quiesced(site, orders) {
            self.record_presence(site);
        }
        for (&id, session) in site.sessions.0.iter_mut().filter(|(_, session)| session.is_resumed()) {
            let (dealings, progress) = (&mut session.dealings, self.progress);
            if dealings.told.replace(progress) != Some(progress) {
                dealings.owes_pause |= progress.holding;
                site.io.binder(id, ToBinder::Progress { progress });
            }
            // A binder must not know a size without a milestone that is no older, or it would go on after a failover
            // that has lost the growth. A new attachment is checked by itself.
            let told_all = progress.milestone == site.log.ledger.milestone;
            let is_due = |(number, answer): &mut (u64, ToBinder)| {
                let repeats =
                    matches!(answer, ToBinder::Done { grant: Some(grant), .. } if grant.generation.0 < *number);
                *number <= progress.committed && (told_all || !repeats)
            };
            while let Some((_, answer)) = dealings.answers.pop_front_if(is_due) {
                site.io.binder(id, answer);
            }
        }
    }

    /// Logs who may write, so that the next term knows whom to wait for.
    fn record_presence(&mut self, site: &mut Site) {
        let changed = site.log.ledger.holders.iter().filter_map(|(&binder, holder)| {
            let present = site.sessions.of(binder).is_some_and(|(_, session)| session.is_resumed());
            (present != holder.present).then_some((present, binder))
        });
        let mut changed: Vec<_> = changed.collect();
        // A log that has the milestone of a return must also have the absences before it.
        changed.sort();
        for (present, binder) in changed {
            self.sequence.append(site, Op::Presence { binder, present });
            if present {
                self.arrivals.note(binder, site.log.ledger.head());
            }
        }
    }

    /// Numbers the requests that are held, taking the sessions in turn.
    pub(super) fn admit(&mut self, site: &mut Site, orders: &Orders) {
        self.refill_inflow(site, orders);
        let can_commit = self.is_alone(orders) || self.stream.feed().is_some();
        let busy = site.sessions.0.iter().filter(|(_, session)| !session.dealings.held.is_empty());
        let mut busy: Vec<_> = busy.map(|(&id, _)| id).collect();
        let turn = site.log.head() as usize % busy.len().max(1);
        busy.rotate_left(turn);
        while can_commit && !busy.is_empty() {
            busy.retain(|&session| self.may_append(site, orders) && self.admit_one(site, orders, session));
        }
    }

    fn admit_one(&mut self, site: &mut Site, orders: &Orders, session: SessionId) -> bool {
        // Every binder has been told of the last milestone before any write comes after it.
        let open =
            !self.progress.holding && self.progress.milestone == site.log.ledger.milestone && !self.inflow.is_in_debt();
        let Some(known) = site.sessions.0.get_mut(&session) else { return false };
        let (log, binder) = (&site.log, known.binder);
        let is_due = |held: &mut Held| match held {
            Held::Write(..) => open && self.arrivals.may_write(binder, &orders.record),
            Held::Order(_, pair, _) => log.ledger.find(pair).is_none_or(|(volume, _)| log.is_readable(volume)),
        };
        let Some(held) = known.dealings.held.pop_front_if(is_due) else {
            return false;
        };
        match held {
            Held::Write(id, change) => {
                known.dealings.bytes -= change.cost();
                self.write(site, orders, session, binder, id, change);
            }
            Held::Order(id, pair, order) => {
                known.dealings.bytes -= ORDER_COST;
                let node = known.node.clone();
                let admitted = check_reservation(site, orders, &node, &pair, order);
                let answer = match admitted.and_then(|()| self.order(site, binder, node, id, &pair, order)) {
                    Ok(grant) => ToBinder::Done { id, grant },
                    Err(denial) => ToBinder::Denied { id, denial },
                };
                let head = site.log.head();
                match site.sessions.0.get_mut(&session).map(|session| &mut session.dealings.answers) {
                    Some(answers) if !answers.is_empty() || head > self.progress.committed => {
                        answers.push_back((head, answer))
                    }
                    _ => site.io.binder(session, answer),
                }
            }
        }
        true
    }

    fn write(
        &mut self,
        site: &mut Site,
        orders: &Orders,
        session: SessionId,
        binder: BinderId,
        id: RequestId,
        change: Change,
    ) {
        let (ledger, extent, cost) = (&site.log.ledger, change.extent(), change.cost());
        let fits = ledger.covers(extent) && cost <= 2 * MAX_WRITE_BYTES as u64;
        if !fits || ledger.holder_of(change.volume) != Some(binder) {
            return self.lose(site, session);
        }
        self.charge_inflow(site, orders, cost);
        let number = self.sequence.append(site, Op::Write { binder, id, change });
        self.written = true;
        site.counters.writes += 1;
        site.counters.written_bytes += extent.length;
        site.io.binder(session, ToBinder::Written { id, number });
    }

    fn order(
        &mut self,
        site: &mut Site,
        binder: BinderId,
        node: String,
        id: RequestId,
        pair: &str,
        order: Order,
    ) -> Result<Option<Grant>, Denial> {
        let ledger = &site.log.ledger;
        let Some((volume, found)) = ledger.find(pair) else {
            return if matches!(order, Order::Release | Order::Break) { Ok(None) } else { Err(Denial::NoSuchPair) };
        };
        let holder = ledger.holder_of(volume);
        let holder_node = holder.and_then(|holder| ledger.holders.get(&holder)).map(|holder| &holder.node);
        let elsewhere = holder_node.filter(|&holder_node| *holder_node != node);
        let op = match (order, elsewhere) {
            (Order::Attach, Some(node)) => return Err(Denial::Held { node: node.clone() }),
            (Order::Attach, None) => (holder != Some(binder)).then_some(Op::Attach { volume, binder, node, id }),
            (Order::Release, _) => (holder.is_some() && elsewhere.is_none()).then_some(Op::Detach { volume }),
            (Order::Use, _) => (!found.used).then_some(Op::Use { volume }),
            (Order::Break, _) => Some(Op::Break { volume, node }),
        };
        if let Some(op) = op {
            let arrives = matches!(op, Op::Attach { .. }) && !ledger.holders.contains_key(&binder);
            self.sequence.append(site, op);
            if arrives {
                self.arrivals.note(binder, site.log.ledger.head());
            }
            self.review_members();
        }
        let found = site.log.ledger.volumes.get(&volume).filter(|_| order == Order::Attach);
        Ok(found.and_then(|found| {
            Some(Grant {
                volume,
                generation: found.attachment?.generation,
                size_bytes: found.size_bytes,
                used: found.used,
            })
        }))
    }
}

/// An attachment from before a reservation goes on. Only a new one is refused.
fn check_reservation(site: &Site, orders: &Orders, node: &str, pair: &str, order: Order) -> Result<(), Denial> {
    let is_free = || site.log.ledger.find(pair).is_some_and(|(_, volume)| volume.attachment.is_none());
    if order != Order::Attach || orders.admits(pair, node) || !is_free() {
        return Ok(());
    }
    let holder = orders.reserved.get(pair).cloned().flatten();
    Err(Denial::Held { node: holder.unwrap_or_else(|| shadow_node("restore")) })
}

pub fn answer_read(
    site: &mut Site,
    session: SessionId,
    binder: BinderId,
    id: RequestId,
    extent: Extent,
    result: Result<ImageDone, Error>,
) {
    if site.sessions.0.get(&session).is_none_or(|session| session.binder != binder) {
        return;
    }
    let answer = match result {
        Ok(ImageDone::Read(mut data)) => {
            site.log.overlay(extent, &mut data);
            ToBinder::Data { id, data: data.into() }
        }
        _ => ToBinder::Denied { id, denial: Denial::Io },
    };
    site.io.binder(session, answer);
}
