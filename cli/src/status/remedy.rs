//! What to do about each reason in a condition.

use super::{Snapshot, problems::plan_of};
use crate::invocation::quoted;
use crate::object::{condition, items, name, text};
use gemel_crds::{KindName, READY};
use serde_json::Value;

/// Reasons of `status` itself: the status is not of the present spec, a plan's `damage` is set, and a binder has
/// not heard the end of a swap.
pub const UNSEEN: &str = "Unseen";
pub const DAMAGE: &str = "Damage";
pub const DOUBT: &str = "BinderInDoubt";

/// Those for which the active site itself may be lost.
const OUTAGES: [&str; 9] = [
    "SiteDown",
    "Unreachable",
    "NodeLost",
    "NotServing",
    "DiskFault",
    "JournalUnusable",
    "ReplicatorFailing",
    "ProcessFailed",
    "Unschedulable",
];

pub fn of(snapshot: &Snapshot, kind: KindName, object: &Value, reason: &str) -> String {
    let is_down = kind == KindName::ConsistencyGroup && condition(object, READY)["status"] == "False";
    let way_out = (is_down && OUTAGES.contains(&reason)).then(|| failover(snapshot, object)).flatten();
    let mending = match kind {
        KindName::SwapPlan => of_plan(snapshot, object, reason),
        _ => of_member(snapshot, kind, object, reason),
    };
    mending + &way_out.map_or(String::new(), |way_out| format!(". {way_out}"))
}

fn failover(snapshot: &Snapshot, group: &Value) -> Option<String> {
    let record = &group["status"]["record"];
    let (active, standby) = (record["active"].as_str()?, record["standby"].as_str()?);
    // Plans that could not be listed may exist all the same.
    snapshot.lists.get(&KindName::SwapPlan)?;
    let Some(plan) = plan_of(snapshot, group) else {
        return Some("To fail over, first apply a SwapPlan that names this group".into());
    };
    let blockers: Vec<_> = items(&plan["status"]["blockers"]).iter().filter(|it| it["group"].is_string()).collect();
    if let Some(blocker) = blockers.iter().find(|blocker| blocker["overridable"] != true) {
        return Some(format!("It cannot fail over now: {}", text(&blocker["message"])));
    }
    let flag = if blockers.is_empty() { "" } else { " --allow-data-loss" };
    let swap = snapshot.invocation.gemel(&format!("swap {} --to {}{flag}", quoted(name(plan)), quoted(standby)));
    Some(format!("If site {active} is lost, fail over: `{swap}`"))
}

/// A plan that is not Ready has the reason of the member that hinders it, unless it is one of these.
fn of_plan(snapshot: &Snapshot, plan: &Value, reason: &str) -> String {
    let gemel = |words: &str| snapshot.invocation.gemel(words);
    match reason {
        DAMAGE => format!(
            "swap the plan to one site; `{}` clears this",
            gemel(&format!("acknowledge {}", quoted(name(plan))))
        ),
        UNSEEN | "Swapping" | "Arming" | "Restarting" => format!("wait; if this lasts, run `{}`", gemel("doctor")),
        "GroupMissing" | "StructureMissing" | "GroupDeleting" | "StructureDeleting" => {
            "apply that member, or take it out of the plan".into()
        }
        "GroupTaken" | "StructureTaken" | "SitesDiffer" => "take the member out of one plan".into(),
        "HoldDown" | "BeyondMaxDataLoss" | "MayLoseWrites" => {
            "bring the site back, or make sure that it is down and fail over by hand".into()
        }
        DOUBT => "let those nodes reach the active site's replicator on port 7400".into(),
        "NoStandbySession" => "let that node reach the standby's replicator on port 7400".into(),
        _ => "this follows from the member that is named".into(),
    }
}

fn of_member(snapshot: &Snapshot, kind: KindName, object: &Value, reason: &str) -> String {
    let (invocation, name) = (&snapshot.invocation, quoted(name(object)));
    let gemel = |words: &str| format!("`{}`", invocation.gemel(words));
    let group = object["spec"]["group"].as_str().map_or(name.clone(), quoted);
    let owner = if kind == KindName::DuplexedStructure { "structure" } else { "group" };
    let inspect = |kinds: &str| match invocation.is_local {
        true => format!("read the logs in {}/logs", snapshot.place),
        false => format!("look at `{}`", invocation.kubectl(&format!("describe {kinds} -l gemel.dev/{owner}={group}"))),
    };
    match reason {
        UNSEEN => format!("wait; if this lasts, run {}", gemel("doctor")),
        "Copying" | "Resyncing" | "CatchingUp" | "ColdJournal" | "Rebuilding" | "Suspending" | "Joining"
        | "Growing" | "Provisioning" | "ClaimTerminating" | "Adopting" | "Importing" | "Changing" | "SplitWaits"
        | "Restoring" | "Replacing" | "Draining" | "Deleting" | "NameInUse" | "Swapping" | "Broken" => {
            "wait; this ends by itself".into()
        }
        "GroupNotReady" => "this follows from its group".into(),
        "PairNotJoined" => "this follows from that pair".into(),
        "SiteDown" => {
            let killed = snapshot.extras.get("killedSites").map_or("SITE", |sites| sites[0].as_str().unwrap_or("SITE"));
            format!("start it with {}", gemel(&format!("site start {}", quoted(killed))))
        }
        "Suspended" if !object["spec"]["suspend"].is_null() => format!("run {}", gemel(&format!("resume {name}"))),
        "Suspended" => "unless the message asks for more, the copy resumes by itself once the standby keeps up".into(),
        "LinkDown" | "NoCopy" if invocation.is_local => format!("if the link is cut, run {}", gemel("link heal")),
        "LinkDown" | "NoCopy" => "let the two sites' pods reach each other on port 7400".into(),
        "Lagging" => "give the link or the standby's disk more room, or raise spec.maxLag".into(),
        "WritesHeld" => "bring the standby back, or set spec.onSecondaryLoss to Continue".into(),
        "CopiesDiffer" => {
            format!("if the active copy is the good one, run {}", gemel(&format!("verify {name} --repair")))
        }
        "InDoubt" => {
            let flag = if kind == KindName::DuplexedStructure { "--structure " } else { "" };
            let force = gemel(&format!("force {flag}{name} commit"));
            format!("run {force} or `back-out`, as its plan's other members went")
        }
        "Lost" => format!("to go on without its data, run {}", gemel(&format!("acknowledge-loss {name}"))),
        "DiskFault" | "JournalUnusable" | "NoRoom" => "mend that disk, or make room on it".into(),
        "Unreachable" | "NotServing" | "NodeLost" | "ReplicatorFailing" | "FacilityFailing" | "ConnectorFailing"
        | "NoConnector" | "ProcessFailed" | "Unschedulable" | "SourceUnavailable" => inspect("pods"),
        "ClaimPending" => format!("check the site's storageClassName, and {}", inspect("pvc")),
        "NoMatchingNode" => "correct the site's nodeSelector, or label a node".into(),
        "GroupMissing" => format!("apply the ConsistencyGroup {group}"),
        "InUse" | "SourceInUse" => "stop what uses it".into(),
        "TooManyPairs" | "TooManyVolumes" => "put the pair in another group".into(),
        "DeviceNotPermitted" => "set runAsRoot for that site".into(),
        "ProvisioningFailed" => "lift the quota or the Pod Security rule that is named".into(),
        "DrainHeld" => "swap to the other site, or uncordon the node".into(),
        "Unreadable" => "correct the field that is named".into(),
        _ => format!("follow the message; Gemel's docs explain the reason {reason}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::invocation::Invocation;
    use crate::samples::{blocked_plan, failing, group, plan};
    use gemel_crds::PROTECTED;

    fn advice(condition: &str, reason: &str, plans: &[Value]) -> String {
        let invocation = Invocation::default().with("-n", Some("shop")).with("--context", Some("my $prod"));
        let snapshot =
            Snapshot { invocation, lists: [(KindName::SwapPlan, plans.into())].into(), ..Snapshot::default() };
        of(&snapshot, KindName::ConsistencyGroup, &failing(group("Sync"), condition, reason), reason)
    }

    #[test]
    fn a_lost_active_site_gets_the_failover_that_would_be_accepted_in_the_same_place() {
        let lost = |plans: &[Value]| advice(READY, "NodeLost", plans);
        assert!(lost(&[plan()]).ends_with("`gemel -n shop --context 'my $prod' swap bank --to west`"));
        assert!(lost(&[blocked_plan(true)]).ends_with("--to west --allow-data-loss`"));
        assert!(lost(&[blocked_plan(false)]).ends_with("cannot fail over now: it is behind"));
        assert!(lost(&[]).contains("apply a SwapPlan"));
    }

    #[test]
    fn a_lost_standby_is_never_a_reason_to_fail_over() {
        for (condition, reason) in [(PROTECTED, "NodeLost"), (READY, "WritesHeld")] {
            assert!(!advice(condition, reason, &[plan()]).contains("fail over"));
        }
    }
}
