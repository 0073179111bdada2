//! The engine's slow work: writes, and the fetching of loss reports. A job that fails waits before it says so.

use super::caller::CALL_TIMEOUT;
use super::polling::within;
use crate::decide::{loss, member};
use crate::{Driver, Event, Key, StoreError};
use gemel_control::{Epoch, LossReport, Mark, Request, Response};
use gemel_crds::{ConsistencyGroup, Kind, Loss, SwapPlan};
use gemel_net::Control;
use std::time::Duration;
use tokio::time::{sleep, timeout};
use tracing::warn;

const STORE_TIMEOUT: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_millis(500);

async fn bounded<T>(call: impl Future<Output = Result<T, StoreError>>) -> Result<T, StoreError> {
    timeout(STORE_TIMEOUT, call).await.unwrap_or_else(|_| Err(StoreError::Failed("the store does not answer".into())))
}

/// What is known of an object after an attempt to write it.
pub enum Written<K> {
    Stored(K),
    /// The write failed or lost, and this is the object now.
    Found(K),
    Unknown,
}

pub async fn write<K: Kind>(driver: &impl Driver, object: &K) -> Written<K> {
    let key = Key::of(object);
    match bounded(driver.write_status(object)).await {
        Ok(stored) => return Written::Stored(stored),
        Err(StoreError::Conflict) => {}
        Err(error) => {
            warn!("cannot write the status of {} {key}: {error}", K::NAME);
            sleep(RETRY).await;
        }
    }
    match bounded(driver.read::<K>(&key)).await {
        Ok(Some(found)) if found.meta().uid == object.meta().uid => Written::Found(found),
        _ => {
            sleep(RETRY).await;
            Written::Unknown
        }
    }
}

/// Writes a group that is backed out, if the plan that marked it is really gone. The plan is read after the mark was
/// seen, and the write fails if the mark has been settled since.
pub async fn abandon(driver: &impl Driver, backed_out: ConsistencyGroup, mark: Mark) -> Written<ConsistencyGroup> {
    let key = Key::new(Key::of(&backed_out).namespace, &mark.plan);
    let plan = bounded(driver.read::<SwapPlan>(&key)).await;
    if !plan.is_ok_and(|plan| plan.is_none_or(|plan| !member::owns(&plan, &mark))) {
        sleep(RETRY / 5).await;
        return Written::Unknown;
    }
    let written = write(driver, &backed_out).await;
    if let Written::Stored(stored) = &written {
        let message = format!("plan {} was removed during swap {}; this member stays where it was", mark.plan, mark.id);
        publish(driver, stored, vec![Event { warning: true, reason: "SwapAbandoned".into(), message }]).await;
    }
    written
}

pub async fn publish<K: Kind>(driver: &impl Driver, object: &K, events: Vec<Event>) {
    for event in events {
        tracing::info!("{} {}: {}: {}", K::NAME, Key::of(object), event.reason, event.message);
        let _ = timeout(STORE_TIMEOUT, driver.publish(object.object_ref(&()), event)).await;
    }
}

/// What the store holds as a plan's loss report; none if that is not known.
pub type StoredLoss = Option<Option<Loss>>;

async fn or_later(plan: &SwapPlan, outcome: Result<Option<Loss>, StoreError>) -> StoredLoss {
    if let Err(error) = &outcome {
        warn!("plan {}: cannot update the loss report: {error}", Key::of(plan));
        sleep(RETRY).await;
    }
    outcome.ok()
}

pub async fn read_loss(driver: &impl Driver, plan: &SwapPlan) -> StoredLoss {
    or_later(plan, bounded(driver.read_loss(&Key::of(plan))).await).await
}

pub async fn store_loss(driver: &impl Driver, plan: &SwapPlan, loss: Loss) -> StoredLoss {
    let outcome = bounded(driver.write_loss(plan, &loss)).await;
    or_later(plan, outcome.map(|()| Some(loss))).await
}

/// Adds one site's part to the report, and stores it.
pub async fn extend_loss<D: Driver>(
    driver: &D,
    plan: &SwapPlan,
    mut report: Loss,
    (index, site): (usize, String),
    mut replicator: Control,
) -> StoredLoss {
    let room = loss::room(&report, D::MAX_LOSS_BYTES);
    match fetch(&mut replicator, report.groups[index].epoch, room).await {
        Ok(said) => {
            loss::absorb(&mut report, index, &site, said, room);
            store_loss(driver, plan, report).await
        }
        Err(why) => or_later(plan, Err(StoreError::Failed(why))).await,
    }
}

async fn fetch(site: &mut Control, epoch: Epoch, room: usize) -> Result<LossReport, String> {
    let mut writes = Vec::new();
    loop {
        let request = Request::Loss { skip: writes.len() as u64 };
        let answer = within(CALL_TIMEOUT, site.call(&request)).await;
        let mut page = match answer.map_err(|error| error.to_string())? {
            Response::Loss(Some(page)) if page.summary.epoch == epoch => page,
            _ => return Err(format!("the replicator has no report for epoch {epoch}")),
        };
        let last = page.writes.is_empty();
        writes.append(&mut page.writes);
        if last || writes.len() >= room || writes.len() as u64 >= page.summary.writes {
            return Ok(LossReport { writes, ..page });
        }
    }
}
