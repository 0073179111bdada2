//! Calling one replicator, again and again.

use super::polling::{Reach, within};
use crate::Key;
use gemel_control::{Request, Response};
use gemel_net::Control;
use std::{ops::RangeInclusive, sync::Arc, time::Duration};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep};

/// A replicator answers within a second even if its disk does not.
pub const CALL_TIMEOUT: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(200);
/// I/O is held during a swap, so each step is noticed as early as it can be.
const EAGER_POLL: RangeInclusive<Duration> = Duration::from_millis(1)..=Duration::from_millis(25);
/// Within those bounds, a wait is this part of the time that the step has taken so far. With many groups, calls at
/// full rate would take the processors from the work that they ask about.
const EAGER_SHARE: u32 = 4;

/// What both replicators of a group are being asked.
#[derive(Clone)]
pub struct Call {
    /// Grows whenever earlier answers stop being good enough.
    pub round: u64,
    pub request: Arc<Request>,
    pub eager: bool,
}

/// How one call ended.
pub struct Heard {
    pub group: String,
    pub site: String,
    pub round: u64,
    pub answer: Option<Response>,
}

pub async fn keep_calling(
    group: Key,
    site: String,
    mut control: Control,
    mut calls: watch::Receiver<Call>,
    heard: mpsc::Sender<Heard>,
) {
    let (mut reach, mut asked_at) = (Reach::new(format!("group {group}: site {site}")), Instant::now());
    loop {
        let call = calls.borrow_and_update().clone();
        let outcome = tokio::select! {
            outcome = within(CALL_TIMEOUT, control.call(&call.request)) => outcome,
            // A new round should not wait for two timeouts of a site that is gone.
            Ok(()) = async { calls.wait_for(|next| next.round != call.round).await.map(drop) },
                if reach.failing => continue,
        };
        reach.note(&outcome);
        let ended = Heard { group: group.name.clone(), site: site.clone(), round: call.round, answer: outcome.ok() };
        if heard.send(ended).await.is_err() {
            return;
        }
        let mut same = calls.clone();
        let superseded = same.wait_for(|next| {
            !Arc::ptr_eq(&next.request, &call.request) || (next.round, next.eager) != (call.round, call.eager)
        });
        let eager_poll = (asked_at.elapsed() / EAGER_SHARE).clamp(*EAGER_POLL.start(), *EAGER_POLL.end());
        tokio::select! {
            biased;
            closed = async { superseded.await.is_err() } => if closed { return } else { asked_at = Instant::now() },
            () = sleep(if call.eager && !reach.failing { eager_poll } else { POLL }) => {}
        }
    }
}
