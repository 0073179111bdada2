//! Where the commands find objects: a cluster, or a local directory.

use anyhow::Result;
use gemel_crds::{KindName, Loss};
use serde_json::Value;

/// The objects of one namespace, as the API server would return them.
pub trait Backend {
    /// Each has its `apiVersion` and `kind`.
    async fn list(&self, kind: KindName) -> Result<Vec<Value>>;

    async fn get(&self, kind: KindName, name: &str) -> Result<Option<Value>>;

    /// Applies a JSON merge patch to the spec, and returns the changed object.
    async fn patch_spec(&self, kind: KindName, name: &str, patch: Value) -> Result<Value>;

    /// The stored loss report of a plan.
    async fn loss(&self, plan: &str) -> Result<Option<Loss>>;
}
