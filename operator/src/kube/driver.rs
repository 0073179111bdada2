//! What the engine asks of the API server.

use super::Error;
use super::builtin::Metadata;
use super::cache::slim;
use super::cluster::{CALL_TIMEOUT, Cluster};
use super::provision::owner;
use crate::{Driver, Event, Key, StoreError};
use gemel_control::Report;
use gemel_crds::{Kind, LOSS_KEY, Loss, SwapPlan, loss_config_map};
use k8s_openapi::api::core::v1::{ConfigMap, ObjectReference};
use k8s_openapi::api::events::v1 as events;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::Api;
use kube::api::{ObjectMeta, Patch, PatchParams, PostParams};
use serde_json::json;
use std::time::Instant;

pub const MANAGER: &str = "gemel.dev/operator";
const MAX_NOTE_BYTES: usize = 1024;

impl From<Error> for StoreError {
    fn from(error: Error) -> Self {
        if error.is_conflict() { Self::Conflict } else { Self::Failed(error.to_string()) }
    }
}

impl Driver for Cluster {
    async fn read<K: Kind>(&self, key: &Key) -> Result<Option<K>, StoreError> {
        let api = Api::namespaced(self.client.clone(), &key.namespace);
        Ok(api.get_opt(&key.name).await.map_err(Error::from)?.map(slim))
    }

    async fn write_status<K: Kind>(&self, object: &K) -> Result<K, StoreError> {
        // Without a version the API server would not compare at all.
        if object.meta().resource_version.as_deref().is_none_or(str::is_empty) {
            return Err(StoreError::Conflict);
        }
        let key = Key::of(object);
        let api = Api::<K>::namespaced(self.client.clone(), &key.namespace);
        Ok(slim(self.count(api.replace_status(&key.name, &PostParams::default(), object).await)?))
    }

    fn admit_pair_statuses(&self, wanted: usize) -> usize {
        self.pair_statuses.admit(&vec![1; wanted], Instant::now())
    }

    async fn read_loss(&self, plan: &Key) -> Result<Option<Loss>, StoreError> {
        let api = Api::<ConfigMap>::namespaced(self.client.clone(), &plan.namespace);
        let map = api.get_opt(&loss_config_map(&plan.name)).await.map_err(Error::from)?;
        // A report that someone has spoiled is made again from the replicators.
        Ok(map.and_then(|map| serde_json::from_str(map.data?.get(LOSS_KEY)?).ok()))
    }

    async fn write_loss(&self, plan: &SwapPlan, loss: &Loss) -> Result<(), StoreError> {
        let name = loss_config_map(plan.name());
        let map = json!({
            "apiVersion": "v1",
            "kind": "ConfigMap",
            "metadata": { "name": name, "ownerReferences": [owner("SwapPlan", plan.name(), plan.uid())] },
            "data": { LOSS_KEY: serde_json::to_string(loss).map_err(Error::from)? },
        });
        let api = Api::<ConfigMap>::namespaced(self.client.clone(), &Key::of(plan).namespace);
        self.count(api.patch(&name, &PatchParams::apply(MANAGER).force(), &Patch::Apply(map)).await)?;
        Ok(())
    }

    /// kube's own recorder would fold events of one reason into the first, and lose their messages.
    async fn publish(&self, about: ObjectReference, mut event: Event) {
        let (namespace, name) = (about.namespace.clone().unwrap_or_default(), about.name.clone().unwrap_or_default());
        event.message.truncate(event.message.floor_char_boundary(MAX_NOTE_BYTES));
        let event = events::Event {
            metadata: ObjectMeta { generate_name: Some(format!("{name}-")), ..ObjectMeta::default() },
            event_time: Some(MicroTime(Timestamp::now())),
            type_: Some(if event.warning { "Warning" } else { "Normal" }.into()),
            action: Some("Reconcile".into()),
            reason: Some(event.reason),
            note: Some(event.message),
            regarding: Some(about),
            reporting_controller: Some(MANAGER.into()),
            reporting_instance: Some(self.instance.clone()),
            ..events::Event::default()
        };
        let (api, params) = (Api::namespaced(self.client.clone(), &namespace), PostParams::default());
        let created = tokio::time::timeout(CALL_TIMEOUT, api.create(&params, &event)).await;
        if let Err(error) = created.map_or(Err(Error::Timeout), |created| self.count(created)) {
            tracing::debug!("cannot publish an Event about {namespace}/{name}: {error}");
        }
    }

    fn observe(&self, group: &Key, reports: &[Report]) {
        self.reports().insert(group.clone(), reports.into());
    }

    fn observe_shadow(&self, shadow: &Key, report: Option<&Report>) {
        let key = Key::new(&shadow.namespace, gemel_shadow::identity(&shadow.name));
        match report {
            Some(report) => self.reports().insert(key, [report.clone()].into()),
            None => self.reports().remove(&key),
        };
    }

    fn observe_structure(&self, structure: &Key, reports: &[gemel_structure::Report]) {
        self.facilities().insert(structure.clone(), reports.into());
    }
}
