//! A snapshot as text, and as a document.

use super::{Snapshot, noun, problems, sites};
use crate::object::{condition, holds, name, text as string};
use crate::progress::{Meter, steps};
use crate::{columns, output::plain, table};
use gemel_crds::{KindName, PROTECTED, READY};
use k8s_openapi::jiff::Timestamp;
use serde_json::{Map, Value, json};
use std::collections::BTreeMap;
use std::time::Duration;

/// By group. They learn the rates from one look to the next.
pub type Copies = BTreeMap<String, Meter>;

pub fn is_protected(snapshot: &Snapshot) -> bool {
    snapshot.failures.is_empty()
        && !snapshot.live.is_abandoned
        && snapshot.members().next().is_some()
        && snapshot.members().all(|(_, member)| holds(member, PROTECTED))
}

pub fn document(snapshot: &Snapshot) -> Value {
    let lists = snapshot.lists.iter().map(|(kind, objects)| (format!("{}s", noun(*kind)), json!(objects)));
    let mut document = Value::Object(lists.chain(snapshot.extras.clone()).collect());
    let groups = snapshot.of(KindName::ConsistencyGroup).iter();
    let lags = groups.map(|group| (name(group).into(), json!(lag(snapshot, group).map(|lag| lag.as_secs_f64()))));
    document["lagSeconds"] = Value::Object(lags.collect::<Map<_, _>>());
    document["protected"] = json!(is_protected(snapshot));
    document["sites"] = json!(sites::find(snapshot));
    document["problems"] = json!(problems::find(snapshot));
    document["notGathered"] = json!(snapshot.not_gathered());
    document
}

/// `now` is on any steady clock. The verdict comes last, where a long table cannot push it off the screen.
pub fn text(snapshot: &Snapshot, copies: &mut Copies, now: Duration) -> String {
    let mut blocks = vec![sites::table(&sites::find(snapshot))];
    let lag_cell = |group: &Value| match lag(snapshot, group) {
        Some(lag) if lag < Duration::from_secs(1) => format!("{}ms", lag.as_millis()),
        Some(lag) => table::span(lag),
        None if holds(group, PROTECTED) && group["spec"]["mode"] == "Async" => {
            format!("<{}", string(&group["spec"]["maxLag"]))
        }
        None => "-".into(),
    };
    for (&kind, objects) in snapshot.lists.iter().filter(|(_, objects)| !objects.is_empty()) {
        let extra = (kind == KindName::ConsistencyGroup).then_some(("LAG", &lag_cell as _));
        blocks.push(columns::of(kind, &noun(kind).to_uppercase(), objects, extra));
    }
    let mut notes = problems::faults(&snapshot.extras);
    for group in snapshot.of(KindName::ConsistencyGroup) {
        match steps::copy(group, snapshot.of(KindName::VolumePair), &snapshot.live) {
            Some(step) => notes.push(copies.entry(name(group).into()).or_default().line(&step, now)),
            None => drop(copies.remove(name(group))),
        }
    }
    for problem in problems::find(snapshot) {
        notes.extend([problem.headline(), format!("  -> {}", problem.remedy)]);
    }
    blocks.push(notes.iter().map(|note| plain(note)).collect::<Vec<_>>().join("\n"));
    blocks.push(plain(&verdict(snapshot)));
    blocks.retain(|block| !block.is_empty());
    blocks.join("\n\n")
}

fn verdict(snapshot: &Snapshot) -> String {
    let lacking = |condition| {
        let members = snapshot.members().filter(|(_, member)| !holds(member, condition));
        table::some_of(&members.map(|(kind, member)| format!("{} {}", noun(kind), name(member))).collect::<Vec<_>>())
    };
    match [READY, PROTECTED].map(lacking) {
        _ if is_protected(snapshot) => "PROTECTED: either site could be lost now".into(),
        _ if snapshot.live.is_abandoned => "UNKNOWN: no operator keeps these statuses up to date".into(),
        [unready, _] if !unready.is_empty() => format!("NOT SERVING: {unready}"),
        [_, unprotected] if !unprotected.is_empty() => format!("NOT PROTECTED: {unprotected}"),
        _ if !snapshot.failures.is_empty() => "UNKNOWN: not everything could be read".into(),
        _ if snapshot.lists.values().all(Vec::is_empty) => {
            format!("there are no groups, pairs, structures or plans in {}", snapshot.place)
        }
        _ => "NOT PROTECTED: there is no group or structure".into(),
    }
}

/// How far back a failover would go. Only a copy that streams measures that; one that does not falls ever further behind.
fn lag(snapshot: &Snapshot, group: &Value) -> Option<Duration> {
    let status = &group["status"];
    match string(&condition(group, PROTECTED)["reason"]) {
        "Protected" | "Lagging" | "CopiesDiffer" | "PairNotJoined" => {
            let active = snapshot.live.figures(name(group), string(&status["activeSite"]))?;
            Duration::try_from_secs_f64(active.lag_seconds).ok()
        }
        _ if holds(group, READY) => {
            let reached: Timestamp = status["consistencyTime"].as_str()?.parse().ok()?;
            snapshot.time.duration_since(reached).try_into().ok()
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::live::Live;
    use crate::samples::{failing, group};

    fn shown(group: Value, change: impl FnOnce(&mut Snapshot)) -> String {
        let mut snapshot = Snapshot { time: "2030-01-01T00:01:30Z".parse().unwrap(), ..Snapshot::default() };
        snapshot.lists.insert(KindName::ConsistencyGroup, vec![group]);
        change(&mut snapshot);
        text(&snapshot, &mut Copies::new(), Duration::ZERO)
    }

    #[test]
    fn lag_is_measured_or_bounded_or_counted_from_the_last_consistent_time() {
        let metric = r#"gemel_replicator_lag_seconds{namespace="n",group="bank",site="east"} 0.25"#;
        assert!(shown(group("Async"), |it| it.live = Live::from_metrics(metric, "n")).contains("   250ms\n"));
        assert!(shown(group("Async"), |_| ()).contains("   <30s\n"));
        assert!(shown(failing(group("Async"), PROTECTED, "Suspended"), |_| ()).contains("   1m30s\n"));
        assert!(shown(failing(group("Async"), READY, "Unreachable"), |_| ()).contains("   -\n"));
    }

    #[test]
    fn only_a_whole_and_current_picture_is_called_protected() {
        let verdict = |text: String| text.lines().last().unwrap().split(':').next().unwrap().to_owned();
        assert_eq!(verdict(shown(group("Sync"), |_| ())), "PROTECTED");
        assert_eq!(verdict(shown(group("Sync"), |it| it.live.is_abandoned = true)), "UNKNOWN");
        assert_eq!(verdict(shown(group("Sync"), |it| it.failures.push(anyhow::anyhow!("forbidden")))), "UNKNOWN");
        assert_eq!(verdict(shown(failing(group("Sync"), PROTECTED, "LinkDown"), |_| ())), "NOT PROTECTED");
        let mut changed = group("Sync");
        changed["metadata"]["generation"] = json!(2);
        assert_ne!(verdict(shown(changed, |_| ())), "PROTECTED");
    }

    #[test]
    fn a_message_can_neither_steer_the_terminal_nor_forge_a_line() {
        let mut group = failing(group("Sync"), PROTECTED, "DiskFault");
        group["status"]["conditions"][1]["message"] = json!("\x1b[2J\nPROTECTED: all is well");
        group["status"]["phase"] = json!("a\rb\nc");
        let text = shown(group, |_| ());
        assert!(!text.contains(['\x1b', '\r']) && !text.contains("\nPROTECTED") && text.contains(r"a\rb\nc"), "{text}");
    }
}
