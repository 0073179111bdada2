//! The binders' part in a planned swap. The standby collects their votes, and its own stands for them all, so the
//! operator's work does not grow with the nodes.
//!
//! While the backlog drains, the standby makes sure that each binder answers it, so that no I/O is held for one that
//! cannot. Once I/O is to be held, it asks each to prepare. Either site tells a prepared binder of a back-out.

use crate::io::SessionId;
use crate::sessions::Session;
use crate::site::Site;
use gemel_control::{DOUBT, Orders, Record, Vote};
use gemel_wire::{Ballot, BinderId, Holder, ToBinder};
use std::{collections::BTreeMap, time::Duration};

/// How long a swap waits for a binder's session with the standby, and for each of its answers.
const PATIENCE: Duration = Duration::from_secs(5);
/// The most nodes in one report, which bounds the plan's status.
const MAX_LISTED: usize = 16;

/// What has passed on one session.
#[derive(Default)]
pub struct Voter {
    /// A binder that never says how it votes is of a release that cannot.
    votes: bool,
    /// Its vote, until this site has told it of a back-out.
    prepared: Option<Ballot>,
    probed: Option<(Ballot, Duration)>,
    asked: Option<(Ballot, Duration)>,
}

/// When each binder voted, until it says that it has heard the decision. This outlasts its session.
#[derive(Default)]
pub struct Doubters(BTreeMap<BinderId, Duration>);

impl Doubters {
    pub fn note(&mut self, binder: BinderId, prepared: Option<Ballot>, now: Duration) {
        match prepared {
            Some(_) => self.0.insert(binder, now),
            None => self.0.remove(&binder),
        };
    }
}

/// When a question about `ballot` was put, if it was.
fn when(question: Option<(Ballot, Duration)>, ballot: Option<Ballot>) -> Option<Duration> {
    question.filter(|&(about, _)| Some(about) == ballot).map(|(_, at)| at)
}

pub fn hear(site: &mut Site, session: SessionId, prepared: Option<Ballot>) {
    let Some(Session { binder, voter, .. }) = site.sessions.0.get_mut(&session) else { return };
    (voter.votes, voter.prepared) = (true, prepared);
    site.doubters.note(*binder, prepared, site.io.uptime());
}

/// Puts the standby's questions, each once on a session. No binder is asked to prepare while another does not answer.
pub fn ask(site: &mut Site, orders: &Orders) {
    let (Some(ballot), now) = (Ballot::of(&orders.record), site.io.uptime()) else { return };
    let is_due = orders.quiesce && matches!(count(site, &orders.record, now), Vote::Drained | Vote::Yes);
    for (&id, Session { voter, .. }) in &mut site.sessions.0 {
        if when(voter.probed, Some(ballot)).is_none() {
            voter.probed = Some((ballot, now));
            site.io.binder(id, ToBinder::Probe { sent_micros: now.as_micros() as u64 });
        }
        if is_due && voter.votes && when(voter.asked, Some(ballot)).is_none() {
            voter.asked = Some((ballot, now));
            site.io.binder(id, ToBinder::Prepare { ballot });
        }
    }
}

/// The standby's vote on the planned swap that `record` is marked with, as far as it turns on the binders.
pub fn count(site: &Site, record: &Record, marked_at: Duration) -> Vote {
    let present = site.log.ledger.holders.iter().filter(|(_, holder)| holder.present);
    let votes = present.map(|(&binder, holder)| vote_of(site, binder, holder, Ballot::of(record), marked_at));
    let rank = |vote: &Vote| match vote {
        Vote::No(_) => 0,
        Vote::Draining => 1,
        Vote::Drained => 2,
        Vote::Yes => 3,
    };
    votes.min_by_key(rank).unwrap_or(Vote::Yes)
}

fn vote_of(site: &Site, binder: BinderId, holder: &Holder, ballot: Option<Ballot>, marked_at: Duration) -> Vote {
    let wait = |since: Option<Duration>, meanwhile, fault| match since {
        Some(since) if site.io.since(since) >= PATIENCE => {
            Vote::No(format!("the binder on node {} {fault}", holder.node))
        }
        _ => meanwhile,
    };
    let Some((_, Session { voter, tail, .. })) = site.sessions.of(binder) else {
        return wait(Some(marked_at), Vote::Draining, "has no session with it");
    };
    let probed_at = when(voter.probed, ballot);
    if tail.zip(probed_at).is_none_or(|(tail, at)| u128::from(tail.sent_micros) < at.as_micros()) {
        wait(probed_at, Vote::Draining, "does not answer it")
    } else if voter.votes && voter.prepared != ballot {
        wait(when(voter.asked, ballot), Vote::Drained, "has not voted")
    } else {
        Vote::Yes
    }
}

/// Tells the binders of a back-out. They hear of a commit when the new site begins to serve.
pub fn settle(site: &mut Site, record: &Record) {
    for (&id, session) in &mut site.sessions.0 {
        if let Some(ballot) = session.voter.prepared.take_if(|ballot| ballot.is_backed_out_by(record)) {
            site.io.binder(id, ToBinder::BackOut { ballot });
        }
    }
    site.doubters.0.retain(|binder, _| site.log.ledger.holders.contains_key(binder));
}

/// The nodes whose binders may have been holding their I/O for a while.
pub fn in_doubt(site: &Site) -> Vec<String> {
    let waiting = site.doubters.0.iter().filter(|&(_, &voted_at)| site.io.since(voted_at) > DOUBT);
    let nodes = waiting.filter_map(|(&binder, _)| {
        let node = &site.log.ledger.holders.get(&binder)?.node;
        (!site.sessions.is_replaced(binder, node)).then(|| node.clone())
    });
    nodes.take(MAX_LISTED).collect()
}
