//! What the statuses and the live figures say of work that is under way.

use super::Step;
use crate::live::Live;
use crate::object::{condition, name, text};
use gemel_crds::{ConsistencyGroup, Kind, Outcome, PROTECTED, Quantity, SwapPlan};
use serde_json::Value;

/// Reasons for not being Protected under which the standby is being sent what it lacks.
pub const COPYING: [&str; 4] = ["Copying", "Resyncing", "CatchingUp", "Lagging"];

/// The copy into those of `pairs` that are being copied. The others count as done.
pub fn pairs<'a>(what: String, pairs: impl IntoIterator<Item = &'a Value>) -> Option<Step> {
    let (mut left, mut total) = (None, 0u64);
    for pair in pairs {
        let bytes = Quantity::try_from(pair["spec"]["size"].clone()).map_or(0, |size| size.bytes());
        total = total.saturating_add(bytes);
        if let Some(percent) = pair["status"]["copiedPercent"].as_u64() {
            let rest = (u128::from(bytes) * u128::from(100u64.saturating_sub(percent)) / 100) as u64;
            left = Some(rest.saturating_add(left.unwrap_or(0)));
        }
    }
    Some(Step::new(what).measured(left?, total))
}

pub fn is_copying(group: &Value) -> bool {
    COPYING.contains(&text(&condition(group, PROTECTED)["reason"]))
}

/// A group's first copy, resync or catching up. Whole percents are coarse, so the live figures go first.
pub fn copy(group: &Value, all_pairs: &[Value], live: &Live) -> Option<Step> {
    let record = &group["status"]["record"];
    let (name, active, standby) = (name(group), text(&record["active"]), text(&record["standby"]));
    if ["CatchingUp", "Lagging"].contains(&text(&condition(group, PROTECTED)["reason"])) {
        let backlog = live.figures(name, active)?.backlog_bytes;
        return Some(Step::new(format!("sending group {name}'s backlog to site {standby}")).measured(backlog, 0));
    }
    let members = all_pairs.iter().filter(|pair| pair["spec"]["group"] == name && pair["spec"]["shadow"].is_null());
    let step = pairs(format!("copying group {name} to site {standby}"), members)?;
    Some(Step { left_bytes: live.figures(name, standby).map(|it| it.missing_bytes).or(step.left_bytes), ..step })
}

pub fn verify(group: &ConsistencyGroup) -> Option<Step> {
    let what = format!("comparing group {}", group.metadata.name.as_ref()?);
    let asked = &group.spec.verify.as_ref()?.id;
    Some(match group.status.as_ref()?.verify.as_ref().filter(|it| it.id == *asked && it.compared_bytes > 0) {
        Some(it) => Step::new(what).measured(it.total_bytes.saturating_sub(it.compared_bytes), it.total_bytes),
        None if group.holds(PROTECTED) => Step::new(what),
        None => Step::new(format!("waiting to compare ({})", group.condition(PROTECTED)?.message)),
    })
}

pub fn swap(plan: &SwapPlan, live: &Live) -> Step {
    let Some(attempt) = plan.attempt() else { return Step::new("waiting for the swap to begin") };
    let site = &attempt.request.site;
    let backlogs = attempt.members.iter().filter(|member| !member.failover);
    let backlog: u64 = backlogs.filter_map(|it| Some(live.figures(&it.group, &it.from)?.backlog_bytes)).sum();
    let what = match &attempt.decision {
        Some(decision) if decision.outcome == Outcome::Committed => {
            format!("swap 3/3: waiting for site {site} to serve")
        }
        Some(decision) => return Step::new(format!("backing out ({})", decision.message)),
        // A binder may be in doubt since an earlier swap, and a facility holds nothing.
        None if plan.status.iter().flat_map(|status| &status.in_doubt).any(|voter| voter.split('/').count() == 2) => {
            "swap 2/3: holding I/O for the votes".into()
        }
        None if backlog > 0 => {
            return Step::new(format!("swap 1/3: sending the backlog to site {site}")).measured(backlog, 0);
        }
        None => format!("swap 1/3: preparing site {site}"),
    };
    let usual = plan
        .swaps()
        .filter(|swap| swap.outcome == Outcome::Committed)
        .find_map(|swap| swap.steps.served.as_ref()?.0.duration_since(swap.steps.began.as_ref()?.0).try_into().ok());
    Step { usual, ..Step::new(what) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::live::Figures;
    use crate::samples::{failing, group, pair, plan, typed};
    use serde_json::json;
    use std::time::Duration;

    fn live(site: &str, figures: Figures) -> Live {
        Live { groups: [("bank".into(), [(site.into(), figures)].into())].into(), ..Live::default() }
    }

    #[test]
    fn a_copy_counts_the_groups_pairs_without_their_shadows_and_prefers_the_live_figure() {
        let group = failing(group("Sync"), PROTECTED, "Copying");
        let [mut data, wal, mut shadow] = ["data", "wal", "shadow"].map(pair);
        shadow["spec"]["shadow"] = json!({});
        shadow["status"]["copiedPercent"] = json!(0);
        assert_eq!(copy(&group, &[wal.clone(), shadow.clone()], &Live::default()), None);
        data["status"]["copiedPercent"] = json!(25);
        let (pairs, step) = ([data, wal, shadow], || Step::new("copying group bank to site west"));
        assert_eq!(copy(&group, &pairs, &Live::default()), Some(step().measured(75 << 20, 200 << 20)));
        let live = live("west", Figures { missing_bytes: 7, ..Figures::default() });
        assert_eq!(copy(&group, &pairs, &live), Some(step().measured(7, 200 << 20)));
    }

    #[test]
    fn a_swap_shows_its_backlog_and_then_goes_by_the_last_one() {
        let mut plan = plan();
        let member = json!({ "group": "bank", "uid": "", "epoch": 1, "from": "east", "failover": false });
        plan["status"]["attempt"] =
            json!({ "request": { "id": "b", "site": "west" }, "from": "east", "members": [member] });
        plan["status"]["lastSwap"] = json!({
            "id": "a", "from": "west", "to": "east", "outcome": "Committed", "message": "", "pauseMillis": 1,
            "time": "2030-01-01T00:00:04Z",
            "steps": { "began": "2030-01-01T00:00:00.000000Z", "served": "2030-01-01T00:00:04.000000Z" },
        });
        let live = live("east", Figures { backlog_bytes: 9, ..Figures::default() });
        assert_eq!(swap(&typed(plan.clone()), &live).left_bytes, Some(9));
        plan["status"]["attempt"]["decision"] = json!({ "outcome": "Committed", "message": "" });
        let step = swap(&typed(plan), &live);
        assert_eq!((step.left_bytes, step.usual), (None, Some(Duration::from_secs(4))));
    }
}
