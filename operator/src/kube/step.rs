//! What provisioning decides: writes to the API server, and what stands in the way.

use super::builtin::{Budget, Claim, Deployment, Metadata, Pod, Service, Volume};
use super::names::{self, FINALIZER};
use super::stored::Stored;
use crate::{Event, Obstacle, Surroundings};
use gemel_crds::{ConsistencyGroup, DuplexedStructure, KindName, SwapPlan, VolumePair};
use serde_json::{Value, json};
use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Group,
    Pair,
    Plan,
    Structure,
    Claim,
    Volume,
    Pod,
    Service,
    Deployment,
    Budget,
}

impl Kind {
    /// The label that says which group or structure an object belongs to, if one of this kind owns it.
    pub fn label(self) -> &'static str {
        if self == Self::Structure { names::STRUCTURE } else { names::GROUP }
    }

    /// A reference to a structure, a pair or else a group, as an owner.
    pub fn owner(self, name: &str, uid: &str) -> Value {
        let kind = match self {
            Self::Structure => KindName::DuplexedStructure,
            Self::Pair => KindName::VolumePair,
            _ => KindName::ConsistencyGroup,
        };
        super::provision::owner(&format!("{kind:?}"), name, uid)
    }
}

/// A kind that provisioning writes.
pub trait Written: Metadata {
    const KIND: Kind;
}

macro_rules! written {
    ($($type:ty => $kind:ident),*) => { $(impl Written for $type { const KIND: Kind = Kind::$kind; })* };
}
written!(ConsistencyGroup => Group, VolumePair => Pair, SwapPlan => Plan, DuplexedStructure => Structure);
written!(Claim => Claim, Volume => Volume, Pod => Pod, Service => Service, Deployment => Deployment, Budget => Budget);

/// One write, in the namespace that is being provisioned. One to an existing object carries its UID or version, so
/// that a decision made on an old view fails.
#[derive(Clone, Debug, PartialEq)]
pub struct Step {
    pub kind: Kind,
    pub name: String,
    pub verb: Verb,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Verb {
    Create(Value),
    Patch(Value),
    PatchStatus(Value),
    Delete {
        uid: String,
        /// Without waiting for a kubelet.
        force: bool,
    },
    /// Gives a group or a structure the certificates that are missing or due.
    Certify {
        uid: String,
        /// The group or structure that they name.
        group: String,
        /// For a structure, the configuration of a connector in an application's pod.
        sidecar: Option<String>,
    },
    /// Makes the NetworkPolicies of a group or a structure what the installation asks for.
    Isolate {
        uid: String,
    },
    /// Gives a structure a password, unless it has one.
    MakePassword {
        uid: String,
    },
}

impl<K: Written + gemel_crds::Kind> Written for Stored<K> {
    const KIND: Kind = K::KIND;
}

impl Step {
    fn on<K: Written>(object: &K, verb: Verb) -> Self {
        Self { kind: K::KIND, name: object.name().into(), verb }
    }

    pub fn create(kind: Kind, object: Value) -> Self {
        Self { kind, name: object["metadata"]["name"].as_str().unwrap_or_default().into(), verb: Verb::Create(object) }
    }

    /// Fails if the object has changed at all.
    pub fn patch<K: Written>(object: &K, mut patch: Value) -> Self {
        patch["metadata"]["resourceVersion"] = json!(object.meta().resource_version);
        Self::on(object, Verb::Patch(patch))
    }

    pub fn patch_status<K: Written>(object: &K, status: Value) -> Self {
        let metadata = json!({ "resourceVersion": object.meta().resource_version });
        Self::on(object, Verb::PatchStatus(json!({ "metadata": metadata, "status": status })))
    }

    pub fn annotate<K: Written>(object: &K, key: &str, value: Option<&str>) -> Self {
        Self::on(object, Verb::Patch(json!({ "metadata": { "uid": object.uid(), "annotations": { key: value } } })))
    }

    pub fn set_finalizer<K: Written>(object: &K, present: bool) -> Self {
        let others = object.meta().finalizers.iter().flatten().map(String::as_str).filter(|name| *name != FINALIZER);
        let finalizers: Vec<_> = others.chain(present.then_some(FINALIZER)).collect();
        Self::patch(object, json!({ "metadata": { "finalizers": finalizers } }))
    }

    pub fn delete<K: Written>(object: &K) -> Self {
        Self::on(object, Verb::Delete { uid: object.uid().into(), force: false })
    }

    pub fn force_delete(pod: &Pod) -> Self {
        Self::on(pod, Verb::Delete { uid: pod.uid().into(), force: true })
    }

    pub fn certify<K: Written>(owner: &K, sidecar: Option<String>) -> Self {
        match sidecar {
            None => Self::certify_group(owner, owner.name()),
            sidecar => Self::on(owner, Verb::Certify { uid: owner.uid().into(), group: owner.name().into(), sidecar }),
        }
    }

    /// The same for a group of any name, whose Secrets belong to `owner`.
    pub fn certify_group<K: Written>(owner: &K, group: &str) -> Self {
        Self::on(owner, Verb::Certify { uid: owner.uid().into(), group: group.into(), sidecar: None })
    }

    pub fn isolate<K: Written>(owner: &K) -> Self {
        Self::on(owner, Verb::Isolate { uid: owner.uid().into() })
    }

    pub fn make_password(structure: &DuplexedStructure) -> Self {
        Self::on(structure, Verb::MakePassword { uid: structure.uid().into() })
    }

    /// The owner's UID, if this is a look at its Secrets or policies, which is repeated from time to time.
    pub fn routine(&self) -> Option<&str> {
        match &self.verb {
            Verb::Certify { uid, .. } | Verb::MakePassword { uid } | Verb::Isolate { uid } => Some(uid),
            _ => None,
        }
    }
}

/// What a task is done for, and whose conditions say so if it fails.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Subject {
    /// The group or the structure itself.
    Owner,
    Connectors,
    Site(String),
    Pair(String),
}

/// Steps that run in order, up to the first that fails. Tasks run in any order.
#[derive(Clone, Debug, PartialEq)]
pub struct Task {
    pub subject: Subject,
    pub steps: Vec<Step>,
    /// Published once all the steps are done.
    pub event: Option<Event>,
}

impl Task {
    /// Whether it is of the sort that each pair may need, and that no running application waits for.
    pub fn is_storage(&self) -> bool {
        self.steps
            .iter()
            .all(|step| matches!(step.kind, Kind::Claim | Kind::Volume | Kind::Pair) && step.routine().is_none())
    }

    pub fn writes(&self) -> usize {
        self.steps.len() + usize::from(self.event.is_some())
    }

    pub fn announce(&mut self, reason: &str, message: String) {
        self.event = Some(Event { warning: false, reason: reason.into(), message });
    }

    pub fn warn(&mut self, reason: &str, message: String) {
        self.event = Some(Event { warning: true, reason: reason.into(), message });
    }
}

/// What one group or structure calls for.
#[derive(Debug, Default)]
pub struct Work {
    pub tasks: Vec<Task>,
    pub surroundings: Surroundings,
}

impl Work {
    pub fn run(&mut self, subject: &Subject, steps: impl IntoIterator<Item = Step>) -> &mut Task {
        self.tasks.push_mut(Task { subject: subject.clone(), steps: steps.into_iter().collect(), event: None })
    }

    /// The first obstacle stands, so causes must be looked for before their effects.
    pub fn obstruct(&mut self, subject: &Subject, reason: &str, message: impl ToString) {
        let (obstacles, name) = match subject {
            Subject::Site(site) => (&mut self.surroundings.sites, site),
            Subject::Pair(pair) => (&mut self.surroundings.pairs, pair),
            Subject::Owner | Subject::Connectors => return,
        };
        obstacles.entry(name.clone()).or_insert_with(|| Obstacle::new(reason, message));
    }

    pub fn obstruct_by(&mut self, subject: &Subject, obstacle: Option<Obstacle>) {
        if let Some(Obstacle { reason, message }) = obstacle {
            self.obstruct(subject, &reason, message);
        }
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verb = match self.verb {
            Verb::Create(_) => "create",
            Verb::Patch(_) | Verb::PatchStatus(_) => "update",
            Verb::Delete { .. } => "delete",
            Verb::Certify { .. } => "issue certificates for",
            Verb::Isolate { .. } => "keep the NetworkPolicies of",
            Verb::MakePassword { .. } => "make a password for",
        };
        write!(f, "{verb} {} {}", format!("{:?}", self.kind).to_lowercase(), self.name)
    }
}
