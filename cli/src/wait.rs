//! `gemel wait`.

use crate::object::{condition, is_current, items, name, state, text};
use crate::progress::{self, Step, steps};
use crate::{backend::Backend, exit::Exit, output};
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
            KindName::DuplexedStructure => (&[READY, PROTECTED, SETTLED], gemel_crds::variants::<StructurePhase>()),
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

    /// The condition that best explains why it is not met.
    fn about(&self, kind: KindName) -> &'static str {
        match self {
            Self::Condition(name, _) => name,
            _ if matches!(kind, KindName::ConsistencyGroup | KindName::DuplexedStructure) => PROTECTED,
            _ => READY,
        }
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
    if progress::during(met, async || look(backend, kind, &name, &goal).await).await?.is_none() {
        let phase = last["status"]["phase"].as_str().unwrap_or("unknown");
        let state = state(&last, goal.about(kind));
        bail!(
            Exit::TimedOut.because(format!(
                "{kind} {name:?} has not reached {text} after {timeout}; its phase is {phase}: {state}"
            ))
        );
    }
    say!("{}.gemel.dev/{name} condition met", kind.singular());
    output::report(&last)
}

/// The copy that the object is waiting for, or else what its condition says.
async fn look(backend: &impl Backend, kind: KindName, named: &str, goal: &Goal) -> Option<Step> {
    let object = backend.get(kind, named).await.ok()??;
    let copy = match kind {
        KindName::VolumePair => steps::pairs(format!("copying pair {named}"), [&object]),
        KindName::ConsistencyGroup => copy_of(backend, &object).await,
        KindName::SwapPlan => {
            let groups = backend.list(KindName::ConsistencyGroup).await.ok()?;
            let is_member = |group: &&Value| items(&object["spec"]["groups"]).iter().any(|it| text(it) == name(group));
            copy_of(backend, groups.iter().filter(is_member).find(|it| steps::is_copying(it)).unwrap_or(&object)).await
        }
        KindName::DuplexedStructure => None,
    };
    copy.or_else(|| Some(Step::new(format!("waiting for {kind} {named} ({})", state(&object, goal.about(kind))))))
}

pub async fn copy_of(backend: &impl Backend, group: &Value) -> Option<Step> {
    steps::is_copying(group).then_some(())?;
    steps::copy(group, &backend.list(KindName::VolumePair).await.ok()?, &backend.live().await.unwrap_or_default())
}
