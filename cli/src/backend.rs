//! Where the commands find objects: a cluster, or a local directory.

use crate::exit::{Exit, Failure};
use crate::{invocation::Invocation, live::Live};
use anyhow::{Context, Result};
use gemel_crds::{Kind, KindName, Loss, VolumePair};
use serde_json::{Map, Value};
use std::time::{Duration, Instant};

/// How long a command that is waiting puts up with a store that does not answer.
const OUTAGE: Duration = Duration::from_secs(15);

/// The objects of one namespace, as the API server would return them.
pub trait Backend {
    /// The time between two looks at an object.
    const POLL: Duration;

    /// Where the objects are, to follow "in".
    fn place(&self) -> String;

    fn invocation(&self) -> Invocation;

    /// Each has its `apiVersion` and `kind`.
    async fn list(&self, kind: KindName) -> Result<Vec<Value>>;

    async fn get(&self, kind: KindName, name: &str) -> Result<Option<Value>>;

    /// Applies a JSON merge patch to the spec, and returns the changed object.
    async fn patch_spec(&self, kind: KindName, name: &str, patch: Value) -> Result<Value>;

    async fn create(&self, kind: KindName, object: Value) -> Result<()>;

    /// Begins the deletion of an object.
    async fn delete(&self, kind: KindName, name: &str) -> Result<()>;

    /// The stored loss report of a plan.
    async fn loss(&self, plan: &str) -> Result<Option<Loss>>;

    /// One value of a Secret.
    async fn secret(&self, name: &str, key: &str) -> Result<Vec<u8>>;

    async fn live(&self) -> Result<Live>;

    /// What `status` can show besides the objects.
    async fn extras(&self) -> Result<Map<String, Value>> {
        Ok(Map::new())
    }

    fn missing(&self, kind: KindName, name: &str) -> Failure {
        Exit::Missing.because(format!("there is no {kind} {name:?} in {}", self.place()))
    }

    async fn existing(&self, kind: KindName, name: &str) -> Result<Value> {
        self.get(kind, name).await?.with_context(|| self.missing(kind, name))
    }

    async fn read<K: Kind>(&self, name: &str) -> Result<K> {
        typed(self.existing(K::NAME, name).await?)
    }

    /// Leaves out those that this version cannot read.
    async fn all<K: Kind>(&self) -> Result<Vec<K>> {
        Ok(self.list(K::NAME).await?.into_iter().filter_map(|object| typed(object).ok()).collect())
    }

    /// Without the shadows.
    async fn pairs_of(&self, group: &str) -> Result<Vec<VolumePair>> {
        let mut pairs = self.all::<VolumePair>().await?;
        pairs.retain(|pair| pair.spec.group == group && pair.spec.shadow.is_none());
        Ok(pairs)
    }

    /// Shows the object to `judge` until that has a result. There is none if `limit` passes first.
    async fn watch<T>(
        &self,
        kind: KindName,
        name: &str,
        limit: Duration,
        mut judge: impl FnMut(Option<Value>) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        let start = Instant::now();
        let mut answered = None;
        loop {
            match self.get(kind, name).await {
                Ok(object) => match judge(object)? {
                    None => answered = Some(Instant::now()),
                    result => return Ok(result),
                },
                Err(_) if answered.is_some_and(|when| when.elapsed() < OUTAGE) && start.elapsed() < limit => {}
                Err(error) => return Err(error),
            }
            if start.elapsed() >= limit {
                return Ok(None);
            }
            tokio::time::sleep(Self::POLL).await;
        }
    }

    /// [`Self::watch`] for an object that must go on existing.
    async fn follow<K: Kind, T>(
        &self,
        name: &str,
        limit: Duration,
        mut judge: impl FnMut(K) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        let judge = |object: Option<Value>| judge(typed(object.with_context(|| self.missing(K::NAME, name))?)?);
        self.watch(K::NAME, name, limit, judge).await
    }
}

fn typed<K: Kind>(object: Value) -> Result<K> {
    serde_json::from_value(object).with_context(|| format!("this version of gemel cannot read the {}", K::NAME))
}
