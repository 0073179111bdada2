//! Letting a drain take a replicator only while the group can do without it.
//!
//! The budget holds the active replicator. Once its node is cordoned the plan swaps away from it, which makes it the
//! standby, and the eviction that the drain keeps asking for succeeds.

use super::{View, owned_by};
use crate::Obstacle;
use crate::kube::names::{self, role};
use crate::kube::step::{Subject, Work};
use gemel_control::Record;
use gemel_crds::{ConsistencyGroup, Mode, SecondaryLoss};
use serde_json::json;

pub fn tend(view: &View, group: &ConsistencyGroup, work: &mut Work) {
    let need = group.record().map(|record| (record, need_for_standby(view, group, record)));
    let labels = view.labels(role::REPLICATOR, None, None);
    let mut selector = labels.clone();
    let (only, least) = match need {
        None => (None, 0),
        Some((record, None)) => (Some(&record.active), 1),
        Some((_, Some(_))) => (None, 2),
    };
    selector[names::SITE] = json!(only);
    let budget = json!({
        "metadata": owned_by(group, &names::budget(view.name), labels),
        "spec": { "minAvailable": least, "selector": { "matchLabels": selector } },
    });
    work.run(&Subject::Owner, view.keep(view.budgets, budget, |old| view.is_ours(old, role::REPLICATOR)));

    let Some((record, need)) = need else { return };
    for (site, need) in [(&record.standby, need), (&record.active, Some("it is the active one"))] {
        let node = view.replicator(site).and_then(|pod| pod.node());
        let Some(node) = node.filter(|node| view.nodes.get(*node).is_some_and(|it| it.spec.unschedulable)) else {
            continue;
        };
        work.surroundings.vacating.insert(site.clone());
        if let Some(need) = need {
            let message =
                format!("node {node} is cordoned, and the replicator of site {site} stays there while {need}");
            work.surroundings.unsettled.get_or_insert(Obstacle::new("DrainHeld", message));
        }
    }
}

fn need_for_standby(view: &View, group: &ConsistencyGroup, record: &Record) -> Option<&'static str> {
    let spec = &group.spec;
    if record.swap.is_some() {
        Some("a swap is in progress")
    } else if record.needs_failover(view.reports) {
        Some("the active site is out of service")
    } else if spec.on_secondary_loss == SecondaryLoss::Block && record.mode == Mode::Sync && spec.suspend.is_none() {
        Some("spec.onSecondaryLoss is Block")
    } else {
        None
    }
}
