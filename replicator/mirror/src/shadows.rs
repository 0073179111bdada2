//! The shadows' questions, each held until the images have every entry that came before it.

use crate::io::{CallId, Io, Output, Purpose};
use crate::log::Log;
use gemel_control::Orders;
use gemel_store::{Asked, ImageJob, TRACKER_LIFETIME};
use gemel_wire::{Answer, Question};
use std::{collections::VecDeque, time::Duration};

const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Shadows {
    /// With the head and the time at which each came. A connection has one at most.
    held: VecDeque<(CallId, Question, u64, Duration)>,
    /// When to drop the trackers that nobody asks for any more.
    sweep_at: Option<Duration>,
    asked_at: Duration,
}

impl Shadows {
    pub fn hold(&mut self, io: &Io, log: &Log, call: CallId, question: Question) {
        self.held.push_back((call, question, log.head(), io.uptime()));
        self.asked_at = io.uptime();
        self.sweep_at.get_or_insert(io.uptime() + 2 * TRACKER_LIFETIME);
    }

    pub fn advance(&mut self, io: &mut Io, log: &Log, orders: Option<&Orders>) {
        let uptime = io.uptime();
        // A move may have taken the head back.
        let is_due = |head: u64| log.applied() >= head.min(log.head());
        while let Some((call, question, head, _)) =
            self.held.pop_front_if(|(_, _, head, since)| is_due(*head) || uptime >= *since + PATIENCE)
        {
            if is_due(head) {
                let epoch = orders.map(|orders| orders.record.epoch);
                let reserved = orders.is_some_and(|orders| !orders.reserved.is_empty());
                let asked = Asked { question, uptime, epoch, reserved };
                io.image(Purpose::Feed(call), ImageJob::Feed(asked.into()));
            } else {
                let why = log.fault().map_or("the source's images are behind its journal", String::as_str);
                io.outputs.push_back(Output::Feed(call, Answer::Refused(why.into())));
            }
        }
        if self.sweep_at.take_if(|at| uptime >= *at).is_some() {
            io.image(Purpose::Sweep, ImageJob::Sweep { uptime });
            self.sweep_at = (uptime < self.asked_at + TRACKER_LIFETIME).then_some(uptime + TRACKER_LIFETIME);
        }
    }
}
