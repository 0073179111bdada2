//! Gemel's objects as the API server holds them, which need not be as this version can read them.

use super::builtin::Metadata;
use super::step::{Step, Written};
use gemel_crds::{Condition, Kind, KindName, PROTECTED, READY, Truth};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::{Resource, api::ObjectMeta};
use serde::{Deserialize, Deserializer, de::Error};
use serde_json::{Value, json};
use std::borrow::Cow;

const UNREADABLE: &str = "Unreadable";

/// Deserializing this succeeds for any object, so one bad object fails no list and no watch.
#[derive(Clone, Debug)]
pub enum Stored<K> {
    Valid(K),
    Unreadable { metadata: Box<ObjectMeta>, cause: String, conditions: Vec<Condition> },
}

impl<K: Kind> Stored<K> {
    pub fn valid(&self) -> Option<&K> {
        if let Self::Valid(object) = self { Some(object) } else { None }
    }

    /// Makes an unreadable object say what is wrong, and lets it go if it is deleted. Its volumes stay.
    pub fn excuse(&self, now: Timestamp) -> Option<Step>
    where
        K: Written,
    {
        let Self::Unreadable { metadata, cause, conditions } = self else { return None };
        if self.is_terminating() && self.has_finalizer() {
            return Some(Step::set_finalizer(self, false));
        }
        let condition = |type_: &str, status| {
            let old = conditions.iter().find(|old| old.type_ == type_ && old.status == status);
            Condition {
                type_: type_.into(),
                status,
                reason: UNREADABLE.into(),
                message: format!("the operator cannot read this object, and leaves it as it is: {cause}"),
                last_transition_time: old.map_or(Time(now), |old| old.last_transition_time.clone()),
                observed_generation: metadata.generation,
            }
        };
        let mut wanted = vec![condition(READY, Truth::False)];
        let mut status = json!({ "observedGeneration": metadata.generation });
        match K::NAME {
            KindName::ConsistencyGroup => {
                wanted.push(condition(PROTECTED, Truth::Unknown));
                status["phase"] = json!(gemel_crds::GroupPhase::Degraded);
            }
            KindName::DuplexedStructure => wanted.push(condition(PROTECTED, Truth::Unknown)),
            KindName::SwapPlan => status["phase"] = json!(gemel_crds::PlanPhase::NotReady),
            KindName::VolumePair => {}
        }
        status["conditions"] = json!(wanted);
        (wanted != *conditions).then(|| Step::patch_status(self, status))
    }
}

impl<'de, K: Kind> Deserialize<'de> for Stored<K> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let value = Value::deserialize(deserializer)?;
        let cause = match serde_path_to_error::deserialize::<_, K>(&value) {
            Ok(object) => match object.validate() {
                Ok(()) => return Ok(Self::Valid(object)),
                Err(invalid) => invalid.to_string(),
            },
            Err(error) => error.to_string(),
        };
        let metadata = Deserialize::deserialize(&value["metadata"]).map_err(D::Error::custom)?;
        let conditions = Deserialize::deserialize(&value["status"]["conditions"]).unwrap_or_default();
        Ok(Self::Unreadable { metadata, cause, conditions })
    }
}

impl<K: Kind> Resource for Stored<K> {
    type DynamicType = ();
    type Scope = K::Scope;

    fn kind(_: &()) -> Cow<'_, str> {
        K::kind(&())
    }

    fn group(_: &()) -> Cow<'_, str> {
        K::group(&())
    }

    fn version(_: &()) -> Cow<'_, str> {
        K::version(&())
    }

    fn plural(_: &()) -> Cow<'_, str> {
        K::plural(&())
    }

    fn meta(&self) -> &ObjectMeta {
        match self {
            Self::Valid(object) => object.meta(),
            Self::Unreadable { metadata, .. } => metadata,
        }
    }

    fn meta_mut(&mut self) -> &mut ObjectMeta {
        match self {
            Self::Valid(object) => object.meta_mut(),
            Self::Unreadable { metadata, .. } => metadata,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::step::Verb;
    use super::*;
    use gemel_crds::VolumePair;

    #[test]
    fn an_unreadable_object_names_the_field_once() {
        let mut object = json!({ "metadata": { "name": "data" }, "spec": { "group": "bank", "size": "99999999Pi" } });
        let excuse = |object: &Value| Stored::<VolumePair>::deserialize(object).unwrap().excuse(Timestamp::now());
        let Some(Step { verb: Verb::PatchStatus(patch), .. }) = excuse(&object) else { panic!("nothing was said") };
        assert!(patch["status"]["conditions"][0]["message"].as_str().unwrap().contains("spec.size"));
        object["status"] = patch["status"].clone();
        assert_eq!(excuse(&object), None);
    }
}
