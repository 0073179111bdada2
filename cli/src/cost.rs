//! What a destructive step would cost, as the statuses have it. No lines mean that it destroys nothing.

use crate::{drill::is_split, table::size};
use gemel_crds::{ConsistencyGroup, DuplexedStructure, Kind, Mode, READY, ReclaimPolicy, SwapPlan, Truth, VolumePair};
use kube::ResourceExt;

pub fn swap(plan: &SwapPlan, groups: &[ConsistencyGroup], site: &str, allow_data_loss: bool) -> Vec<String> {
    let mut costs = Vec::new();
    for group in groups.iter().filter(|group| plan.spec.groups.contains(&group.name_any())) {
        let (Some(status), Some(record)) = (&group.status, group.record()) else { continue };
        let (name, from) = (group.name_any(), &record.active);
        let is_down = group.condition(READY).is_some_and(|ready| ready.status == Truth::False);
        let is_blocked = plan.status.iter().flat_map(|status| &status.blockers).any(|blocker| blocker.group == name);
        if *from == site && is_down && allow_data_loss {
            costs.push(format!("group {name}: site {site} gives up any writes that it is waiting to have replayed"));
        }
        if record.standby != site || (is_blocked && !allow_data_loss) {
            continue;
        }
        if allow_data_loss && record.restore.is_some() {
            costs.push(format!(
                "group {name}: the restore is abandoned, and all that was written since it began is lost"
            ));
        }
        if allow_data_loss && status.unrepaired_bytes > 0 {
            let differing = size(status.unrepaired_bytes);
            costs.push(format!("group {name}: the copies differ in {differing}, and that of site {site} will lead"));
        }
        if is_down && allow_data_loss && (is_blocked || record.mode == Mode::Async) {
            let since = status.consistency_time.as_ref();
            let since = since.map_or("the copy was last in step".into(), |time| time.0.to_string());
            costs.push(format!(
                "group {name}: fails over to site {site}, and may lose what was written after {since}, flushed or not"
            ));
            costs.extend(plan.spec.automatic.is_none().then(|| {
                format!("group {name}: if site {from} is only cut off, it goes on taking writes, which are lost too")
            }));
        } else if is_down {
            costs.push(format!(
                "group {name}: fails over to site {site} with every flushed write; applications that were lost with \
                 site {from} restart as after a power cut"
            ));
        }
    }
    if allow_data_loss && costs.is_empty() {
        costs.push(format!("no loss shows now, but if the active site is gone, site {site} leads with what it has"));
    }
    costs
}

pub fn force(noun: &str, name: &str, commit: bool, [active, standby]: [&str; 2]) -> Vec<String> {
    let step = match commit {
        true if noun == "group" => format!("moves from site {active} to site {standby}, and no loss report is made"),
        true => format!("moves from site {active} to site {standby}, unless a plan keeps it with groups that stay"),
        false => format!("stays at site {active}"),
    };
    vec![
        format!("{noun} {name} {step}"),
        "if another member of its plan has gone the other way, the two end at different sites".into(),
    ]
}

/// `is_lost` is false while a site that may hold the data is only silent.
pub fn acknowledge_loss(structure: &str, is_lost: bool) -> Vec<String> {
    let silent = "if the silent site is only cut off, it goes on serving, and a lock can have two holders";
    let emptied = format!("structure {structure} goes on empty: all its keys, locks and queued items are given up");
    [emptied].into_iter().chain((!is_lost).then(|| silent.into())).collect()
}

pub fn repair(group: &ConsistencyGroup) -> Vec<String> {
    let name = group.name_any();
    let line = |active, standby| {
        format!("group {name}: what differs at site {standby} is overwritten from site {active}, whichever is damaged")
    };
    group.record().map(|record| line(&record.active, &record.standby)).into_iter().collect()
}

/// Of deleting `shadows`, or of having them follow their sources again.
pub fn end_drill(shadows: &[VolumePair], delete: bool) -> Vec<String> {
    let names: Vec<_> = shadows.iter().filter(|shadow| is_split(shadow)).map(ResourceExt::name_any).collect();
    let fate = if delete { "deleted" } else { "overwritten" };
    let line = format!(
        "{} will be {fate}, with all that was written since the split; no restore can use it",
        names.join(", ")
    );
    (!names.is_empty()).then_some(line).into_iter().collect()
}

pub fn delete_pair(pair: &VolumePair) -> Option<String> {
    let place = pair.spec.shadow.as_ref().map_or("both sites".into(), |shadow| format!("site {}", shadow.site));
    (pair.spec.reclaim_policy == ReclaimPolicy::Delete)
        .then(|| format!("pair {} has reclaimPolicy Delete, so its data is deleted at {place}", pair.name_any()))
}

pub fn delete_structure(structure: &DuplexedStructure) -> Option<String> {
    let is_kept = structure.spec.storage.as_ref().is_some_and(|it| it.reclaim_policy == ReclaimPolicy::Retain);
    (!is_kept).then(|| format!("all the data of structure {} is deleted", structure.name_any()))
}

/// Of stopping both facilities.
pub fn stop_structure(structure: &DuplexedStructure) -> Option<String> {
    let name = structure.name_any();
    structure.spec.storage.is_none().then(|| {
        format!("structure {name} has no spec.storage, so it will be Lost at the next `up`; see `acknowledge-loss`")
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::samples::{blocked_plan, failing, group, plan, typed};
    use serde_json::{Value, json};

    fn costs(plan: Value, group: Value, site: &str, allow_data_loss: bool) -> String {
        swap(&typed(plan), &[typed(group)], site, allow_data_loss).join("\n")
    }

    #[test]
    fn a_planned_swap_costs_nothing_and_neither_does_one_that_will_be_refused() {
        assert_eq!(costs(plan(), group("Async"), "west", false), "");
        assert_eq!(costs(blocked_plan(true), failing(group("Async"), READY, "Unreachable"), "west", false), "");
        assert_eq!(costs(plan(), failing(group("Sync"), READY, "Unreachable"), "north", false), "");
    }

    #[test]
    fn a_failover_says_what_it_keeps_or_since_when_it_loses() {
        let down = |mode| failing(group(mode), READY, "Unreachable");
        assert!(costs(plan(), down("Sync"), "west", false).contains("every flushed write"));
        for (plan, mode) in [(blocked_plan(true), "Sync"), (plan(), "Async")] {
            let said = costs(plan, down(mode), "west", true);
            assert!(said.contains("after 2030-01-01T00:00:00Z") && said.contains("east is only cut off"), "{said}");
        }
        let mut leased = blocked_plan(true);
        leased["spec"]["automatic"] = json!({});
        assert!(!costs(leased, down("Async"), "west", true).contains("cut off"));
    }

    #[test]
    fn allowing_data_loss_is_never_free() {
        assert!(costs(plan(), group("Sync"), "west", true).contains("no loss shows now"));
        assert!(costs(plan(), failing(group("Sync"), READY, "NotServing"), "east", true).contains("replayed"));
        let mut differing = group("Sync");
        differing["status"]["unrepairedBytes"] = json!(8192);
        assert!(costs(blocked_plan(true), differing, "west", true).contains("differ in 8 KiB"));
    }
}
