//! Turning verdicts into conditions.

use super::{Now, Seen};
use crate::Obstacle;
use gemel_control::Unprotected;
use gemel_crds::{Condition, Kind, Truth};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{MicroTime, Time};
use k8s_openapi::jiff::Timestamp;

/// The message of a condition that holds, or why it does not.
pub type Verdict = Result<String, Obstacle>;

/// The condition `type_` of `object`. Its time moves only when its status does.
pub fn condition(object: &impl Kind, type_: &str, verdict: Verdict, now: Now) -> Condition {
    let (status, reason, message) = match verdict {
        Ok(message) => (Truth::True, type_.to_owned(), message),
        Err(Obstacle { reason, message }) => (Truth::False, reason, message),
    };
    let unchanged = object.condition(type_).filter(|old| old.status == status);
    Condition {
        type_: type_.into(),
        status,
        reason,
        message,
        last_transition_time: unchanged.map_or_else(|| time(now), |old| old.last_transition_time.clone()),
        observed_generation: object.meta().generation,
    }
}

/// In whole seconds, as it will read back.
pub fn time(now: Now) -> Time {
    Time(Timestamp::from_second(now.wall.as_second()).unwrap_or(now.wall))
}

/// Zero stands for a time that is not known.
pub fn micro_time(micros: u64) -> Option<MicroTime> {
    let micros = i64::try_from(micros).ok().filter(|&micros| micros > 0)?;
    Timestamp::from_microsecond(micros).ok().map(MicroTime)
}

pub fn unprotected(seen: Seen, why: &Unprotected) -> Obstacle {
    let reason = match why {
        Unprotected::Unreachable(site) => return seen.silence(site),
        Unprotected::ColdLog(_) => "ColdJournal",
        Unprotected::DiskFault(..) => "DiskFault",
        Unprotected::NotServing(..) => "NotServing",
        Unprotected::RecordBehind => "RecordBehind",
        Unprotected::LinkDown => "LinkDown",
        Unprotected::Suspending => "Suspending",
        Unprotected::Suspended(_) => "Suspended",
        Unprotected::Resyncing(_) => "Resyncing",
        Unprotected::Copying(_) => "Copying",
        Unprotected::CatchingUp(_) => "CatchingUp",
        Unprotected::Lagging(_) => "Lagging",
    };
    Obstacle::new(reason, why)
}
