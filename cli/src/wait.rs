//! `gemel wait`.

use crate::backend::Backend;
use anyhow::{Context, Result, bail};
use gemel_crds::{
    AUTOMATIC, GroupPhase, KindName, PROTECTED, PairPhase, PlanPhase, READY, RESIZED, SETTLED, Span, StructurePhase,
};
use serde_json::Value;

#[derive(Debug, PartialEq)]
enum Goal {
    Condition(&'static str, &'static str),
    Phase(String),
    Deleted,
}

impl Goal {
    /// Refuses what an object of `kind` can never reach, since waiting for that would only time out.
    fn parse(kind: KindName, text: &str) -> Result<Self> {
        let (conditions, phases): (&[&'static str], _) = match kind {
            KindName::ConsistencyGroup => (&[READY, PROTECTED, SETTLED], gemel_crds::variants::<GroupPhase>()),
            KindName::VolumePair => (&[READY, RESIZED], gemel_crds::variants::<PairPhase>()),
            KindName::DuplexedStructure => (&[READY, PROTECTED], gemel_crds::variants::<StructurePhase>()),
            KindName::SwapPlan => (&[READY, AUTOMATIC], gemel_crds::variants::<PlanPhase>()),
        };
        let condition = |text: &str| {
            let (name, truth) = text.split_once('=').unwrap_or((text, "True"));
            let name = conditions.iter().find(|known| known.eq_ignore_ascii_case(name))?;
            Some(Self::Condition(name, ["True", "False"].into_iter().find(|known| known.eq_ignore_ascii_case(truth))?))
        };
        let phase = |text: &str| phases.iter().find(|known| known.eq_ignore_ascii_case(text)).cloned().map(Self::Phase);
        let goal = match text.split_once('=') {
            Some(("condition", text)) => condition(text),
            Some(("phase", text)) => phase(text),
            _ if text.eq_ignore_ascii_case("delete") => Some(Self::Deleted),
            _ => condition(text).or_else(|| phase(text)),
        };
        goal.with_context(|| {
            let (conditions, phases) = (conditions.join(", "), phases.join(", "));
            format!("a {kind} is never {text:?}; wait for a condition ({conditions}), a phase ({phases}) or delete")
        })
    }

    fn is_met(&self, object: &Value) -> bool {
        is_current(object)
            && match self {
                Self::Condition(name, truth) => condition(object, name)["status"] == *truth,
                Self::Phase(phase) => object["status"]["phase"] == *phase,
                Self::Deleted => false,
            }
    }
}

/// Whether the status describes the present spec.
pub fn is_current(object: &Value) -> bool {
    object["status"]["observedGeneration"] == object["metadata"]["generation"]
}

/// Null if the object has no such condition.
pub fn condition<'a>(object: &'a Value, name: &str) -> &'a Value {
    let mut conditions = object["status"]["conditions"].as_array().into_iter().flatten();
    conditions.find(|condition| condition["type"] == name).unwrap_or(&Value::Null)
}

/// What a condition says, for a message.
pub fn state(object: &Value, name: &str) -> String {
    match condition(object, name)["message"].as_str() {
        Some(message) if is_current(object) => message.into(),
        _ => "the operator has not looked at it yet".into(),
    }
}

pub async fn run(backend: &impl Backend, (kind, name): (KindName, String), text: &str, timeout: &Span) -> Result<()> {
    let goal = Goal::parse(kind, text)?;
    let mut last = Value::Null;
    let met = backend.watch(kind, &name, timeout.duration(), |object| {
        if object.is_none() && goal == Goal::Deleted {
            return Ok(Some(()));
        }
        last = object.with_context(|| backend.missing(kind, &name))?;
        Ok(goal.is_met(&last).then_some(()))
    });
    if met.await?.is_none() {
        let about = match goal {
            Goal::Condition(name, _) => name,
            _ if matches!(kind, KindName::ConsistencyGroup | KindName::DuplexedStructure) => PROTECTED,
            _ => READY,
        };
        let phase = last["status"]["phase"].as_str().unwrap_or("unknown");
        bail!("{kind} {name:?} has not reached {text} after {timeout}; its phase is {phase}: {}", state(&last, about));
    }
    say!("{}.gemel.dev/{name} condition met", kind.singular());
    Ok(())
}
