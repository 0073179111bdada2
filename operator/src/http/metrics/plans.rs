//! The metrics of plans.

use super::rows::{Rows, flag, labels};
use crate::{Key, http::Snapshot};
use gemel_crds::{AUTOMATIC, Kind, Outcome, READY, SwapPlan};
use prometheus_client::registry::Registry;

pub fn register(snapshot: &Snapshot, registry: &mut Registry) {
    let plans: Rows<_> = snapshot.plans.iter().map(|plan| (labels("plan", Key::of(plan)), plan)).collect();
    plans.gauge(registry, "plan_ready", "Whether a swap now would succeed", |plan| flag(plan.holds(READY)));
    plans.gauge(registry, "plan_automatic_ready", "Whether nothing holds up its automatic failover", |plan| {
        plan.spec.automatic.as_ref().and(flag(plan.holds(AUTOMATIC)))
    });
    plans.gauge(registry, "plan_swapping", "Whether a swap is in flight", |plan| flag(plan.attempt().is_some()));
    plans.gauge(registry, "plan_damaged", "Whether a member was forced against its decision", |plan| {
        flag(plan.status.as_ref().is_some_and(|status| status.damage.is_some()))
    });
    plans.gauge(registry, "plan_last_pause_seconds", "How long the last swap held I/O", |plan| {
        Some(plan.last_swap()?.pause_millis as f64 / 1e3)
    });
    plans.gauge(registry, "plan_last_lost_writes", "The writes in the last swap's loss report", |plan| {
        Some(plan.last_swap()?.lost_writes? as f64)
    });
    plans.gauge(registry, "plan_last_swap_timestamp_seconds", "When the last swap ended", |plan| {
        Some(plan.last_swap()?.time.0.as_second() as f64)
    });
    plans.gauge(registry, "plan_last_automatic_timestamp_seconds", "When it last moved by itself", last_automatic);
}

fn last_automatic(plan: &&SwapPlan) -> Option<f64> {
    let swap = plan.swaps().find(|swap| swap.automatic && swap.outcome == Outcome::Committed)?;
    Some(swap.time.0.as_second() as f64)
}
