//! What is in the way: each distinct cause once, with the objects that it concerns.

use super::{Snapshot, noun, remedy};
use crate::object::{condition, is_current, items, name, state, text};
use crate::table;
use gemel_crds::{AUTOMATIC, KindName, PROTECTED, READY, RESIZED, SETTLED};
use serde::Serialize;
use serde_json::{Map, Value};

#[derive(Debug, Serialize)]
pub struct Problem {
    /// group, pair, structure, plan or operator.
    pub kind: &'static str,
    pub names: Vec<String>,
    pub reason: String,
    pub cause: String,
    pub remedy: String,
}

impl Problem {
    pub fn headline(&self) -> String {
        match self.names.len() {
            0 => format!("{}: {}", self.kind, self.cause),
            1 => format!("{} {}: {}", self.kind, self.names[0], self.cause),
            _ => format!("{}s {}: {}", self.kind, table::some_of(&self.names), self.cause),
        }
    }
}

pub fn find(snapshot: &Snapshot) -> Vec<Problem> {
    let mut problems = Vec::new();
    if snapshot.live.is_abandoned {
        problems.push(Problem {
            kind: "operator",
            names: Vec::new(),
            reason: "NoOperator".into(),
            cause: "none renews its Lease. I/O and the copy go on, but nothing is decided or reported".into(),
            remedy: format!("`{}` says why", snapshot.invocation.gemel("doctor")),
        });
    }
    for (&kind, objects) in &snapshot.lists {
        for (object, (reason, cause)) in objects.iter().flat_map(|it| troubles(it).map(move |trouble| (it, trouble))) {
            let (remedy, name) = (remedy::of(snapshot, kind, object, reason), name(object).to_owned());
            let is_same = |it: &&mut Problem| it.cause == cause && it.remedy == remedy && it.kind == noun(kind);
            match problems.iter_mut().find(is_same) {
                Some(problem) => problem.names.push(name),
                None => {
                    problems.push(Problem { kind: noun(kind), names: vec![name], reason: reason.into(), cause, remedy })
                }
            }
        }
    }
    problems
}

/// The reasons and the causes. Of the conditions only the gravest counts, since the others follow from it.
fn troubles(object: &Value) -> impl Iterator<Item = (&str, String)> {
    let fails = |name: &&str| condition(object, name)["status"] == "False";
    let doubters: Vec<_> = items(&object["status"]["inDoubt"]).iter().map(text).collect();
    let reason = |name| text(&condition(object, name)["reason"]);
    let gravest = match [AUTOMATIC, READY, PROTECTED, SETTLED, RESIZED].into_iter().find(fails) {
        _ if !is_current(object) => Some((remedy::UNSEEN, state(object, READY))),
        _ if !doubters.is_empty() && reason(READY) == "Swapping" => {
            Some((reason(READY), format!("{}; in doubt: {}", state(object, READY), doubters.join(", "))))
        }
        Some(AUTOMATIC) => {
            Some((reason(AUTOMATIC), format!("no automatic failover now: {}", state(object, AUTOMATIC))))
        }
        Some(name) => Some((reason(name), format!("not {name}: {}", state(object, name)))),
        None => None,
    };
    let left = (!doubters.is_empty() && reason(READY) != "Swapping")
        .then(|| (remedy::DOUBT, format!("the last swap has ended; in doubt: {}", doubters.join(", "))));
    gravest
        .into_iter()
        .chain(left)
        .chain(object["status"]["damage"]["message"].as_str().map(|it| (remedy::DAMAGE, it.into())))
}

/// The plan that moves a group.
pub fn plan_of<'a>(snapshot: &'a Snapshot, group: &Value) -> Option<&'a Value> {
    let plans = snapshot.of(KindName::SwapPlan).iter();
    let naming = plans.filter(|plan| items(&plan["spec"]["groups"]).iter().any(|member| member == name(group)));
    naming.min_by_key(|plan| (text(&plan["metadata"]["creationTimestamp"]), name(plan)))
}

/// The faults that local mode's `site` and `link` have put in force.
pub fn faults(extras: &Map<String, Value>) -> Vec<String> {
    let [killed, link] = ["killedSites", "link"].map(|key| extras.get(key).unwrap_or(&Value::Null));
    let mut faults: Vec<_> = items(killed).iter().map(|site| format!("site {} is killed", text(site))).collect();
    faults.extend((link["cut"] == true).then(|| "the link is cut".into()));
    let severed = items(&link["severed"]).iter();
    faults.extend(severed.map(|way| format!("the way from {} to {} is cut", text(&way[0]), text(&way[1]))));
    let delay = link["roundTripMillis"].as_u64().filter(|&millis| millis > 0);
    faults.extend(delay.map(|millis| format!("the link has a round trip of {millis}ms")));
    let limit = link["bytesPerSecond"].as_u64().filter(|&bytes| bytes > 0);
    faults.extend(limit.map(|bytes| format!("the link carries {} a second", table::size(bytes))));
    faults
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::samples::{failing, pair, plan};

    #[test]
    fn a_binder_in_doubt_is_shown_beside_whatever_else_hinders_its_plan() {
        let mut plan = failing(plan(), READY, "LinkDown");
        plan["status"]["inDoubt"] = serde_json::json!(["binder/bank/one"]);
        let reasons: Vec<_> = troubles(&plan).map(|(reason, _)| reason).collect();
        assert_eq!(reasons, ["LinkDown", remedy::DOUBT]);
    }

    #[test]
    fn objects_with_one_trouble_share_a_line() {
        let pairs = ["a", "b", "c", "d", "e"].map(|name| failing(pair(name), READY, "GroupNotReady"));
        let snapshot = Snapshot { lists: [(KindName::VolumePair, pairs.into())].into(), ..Snapshot::default() };
        let headlines: Vec<_> = find(&snapshot).iter().map(Problem::headline).collect();
        assert_eq!(headlines, ["pairs a, b, c and 2 more: not Ready: the cause"]);
    }
}
