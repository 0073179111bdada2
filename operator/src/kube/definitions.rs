//! Bringing the cluster's CRDs up to this version, which Helm does not do.
//!
//! The API server silently drops a field that its CRD lacks, and the record of epochs must be stored whole.

use super::Error;
use super::cluster::CALL_TIMEOUT;
use super::driver::MANAGER;
use gemel_crds::SCHEMA_POINTER;
use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use kube::api::{ApiResource, DynamicObject, Patch, PatchParams};
use kube::{Api, Client};
use serde_json::Value;
use std::time::Duration;

/// Returns once every kind has all of its fields.
pub async fn install(client: Client) {
    let api = Api::all_with(client, &ApiResource::erase::<CustomResourceDefinition>(&()));
    for (_, definition) in gemel_crds::definitions() {
        let name = definition["metadata"]["name"].as_str().unwrap_or_default();
        let attempt = || tokio::time::timeout(CALL_TIMEOUT, update(&api, name, &definition));
        while let Err(error) = attempt().await.unwrap_or(Err(Error::Timeout)) {
            tracing::error!("cannot bring the CRD {name} up to date, and does nothing until it can: {error}");
            tokio::time::sleep(Duration::from_secs(2)).await;
        }
    }
}

/// A CRD that has every field is left alone. It may be a later version's, whose operator is being rolled out.
async fn update(api: &Api<DynamicObject>, name: &str, definition: &Value) -> Result<(), Error> {
    let stored = api.get_opt(name).await?;
    let schemas =
        stored.as_ref().and_then(|stored| stored.data.pointer(SCHEMA_POINTER)).zip(definition.pointer(SCHEMA_POINTER));
    if !schemas.is_some_and(|(stored, wanted)| covers(stored, wanted)) {
        api.patch(name, &PatchParams::apply(MANAGER).force(), &Patch::Apply(definition)).await?;
        tracing::info!("brought the CRD {name} up to date");
    }
    Ok(())
}

/// Whether one schema has all the fields and enum values of another.
fn covers(stored: &Value, wanted: &Value) -> bool {
    let mut fields = wanted["properties"].as_object().into_iter().flatten();
    let mut values = wanted["enum"].as_array().into_iter().flatten();
    let inner = |key: &str| wanted.get(key).is_none_or(|wanted| covers(&stored[key], wanted));
    !stored.is_null()
        && fields.all(|(name, wanted)| covers(&stored["properties"][name], wanted))
        && values.all(|value| stored["enum"].as_array().is_none_or(|values| values.contains(value)))
        && inner("items")
        && inner("additionalProperties")
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn an_older_schema_is_replaced_and_a_newer_one_is_not() {
        let list = |fields| json!({ "properties": { "sites": { "items": { "properties": fields } } } });
        let old = list(json!({ "mode": { "enum": ["Sync"] } }));
        for new in
            [json!({ "mode": { "enum": ["Sync", "Async"] } }), json!({ "mode": { "enum": ["Sync"] }, "name": {} })]
        {
            let new = list(new);
            assert!(covers(&new, &new) && covers(&new, &old) && !covers(&old, &new));
        }
    }
}
