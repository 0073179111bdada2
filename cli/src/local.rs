//! The objects of a local directory, through its supervisor.

use crate::{backend::Backend, invocation::Invocation, live::Live, object};
use anyhow::{Context, Result};
use gemel_crds::{ConsistencyGroup, DuplexedStructure, Kind, KindName, Loss, Object, PROTECTED};
use gemel_operator::local::{Dir, Error, Request, call};
use serde_json::{Map, Value, json};
use std::{path::Path, time::Duration, time::Instant};

/// How long a command waits for statuses to show what it did. They will all the same.
const SETTLE: Duration = Duration::from_secs(10);

pub struct Local {
    pub dir: Dir,
}

impl Local {
    pub fn open(path: &Path) -> Result<Self> {
        Ok(Self { dir: Dir::open(path)? })
    }

    /// How long to wait after a look that began at `look`. Listing many pairs takes time from the supervisor.
    pub fn rest_after(look: Instant) -> Duration {
        (look.elapsed() * 4).clamp(Self::POLL, SETTLE)
    }

    pub async fn call(&self, request: Request) -> Result<Value> {
        Ok(call(&self.dir, &request).await?)
    }

    /// Returns a line for each object, once the statuses describe the new specs.
    pub async fn apply(&self, objects: &[Object]) -> Result<Vec<String>> {
        let lines = self.call(Request::Apply(objects.iter().map(|object| json!(object)).collect())).await?;
        let start = Instant::now();
        let settled = |object: &Value| {
            object::is_current(object) && object::condition(object, gemel_crds::READY)["reason"] != "Arming"
        };
        for kind in KindName::ALL {
            let mut look = Instant::now();
            while start.elapsed() < SETTLE && !self.list(kind).await?.iter().all(settled) {
                tokio::time::sleep(Self::rest_after(look)).await;
                look = Instant::now();
            }
        }
        Ok(serde_json::from_value(lines)?)
    }

    /// Returns once no status says that the site protects anything.
    pub async fn kill_site(&self, site: &str) -> Result<()> {
        self.call(Request::KillSite(site.into())).await?;
        let stale = |group: &ConsistencyGroup| group.spec.site_names().contains(&site) && group.holds(PROTECTED);
        let duplexed = |it: &DuplexedStructure| it.spec.site_names().contains(&site) && it.holds(PROTECTED);
        let start = Instant::now();
        while (self.all().await?.iter().any(stale) || self.all().await?.iter().any(duplexed))
            && start.elapsed() < SETTLE
        {
            tokio::time::sleep(Self::POLL).await;
        }
        Ok(())
    }
}

impl Backend for Local {
    const POLL: Duration = Duration::from_millis(20);

    fn place(&self) -> String {
        self.dir.path().display().to_string()
    }

    fn invocation(&self) -> Invocation {
        Invocation::local(self.dir.path())
    }

    async fn live(&self) -> Result<Live> {
        Ok(Live::from_reports(&self.extras().await?))
    }

    async fn list(&self, kind: KindName) -> Result<Vec<Value>> {
        match call(&self.dir, &Request::List(kind)).await {
            Ok(Value::Array(objects)) => Ok(objects),
            Ok(_) => anyhow::bail!("the supervisor's answer is not a list"),
            // Only a supervisor that is older than the kind refuses to list it.
            Err(Error::Refused(why)) if why.contains("unknown variant") => Ok(Vec::new()),
            Err(error) => Err(error.into()),
        }
    }

    async fn get(&self, kind: KindName, name: &str) -> Result<Option<Value>> {
        Ok(Some(self.call(Request::Get(kind, name.into())).await?).filter(|object| !object.is_null()))
    }

    async fn patch_spec(&self, kind: KindName, name: &str, patch: Value) -> Result<Value> {
        self.existing(kind, name).await?;
        self.call(Request::Patch(kind, name.into(), patch)).await
    }

    async fn create(&self, _kind: KindName, object: Value) -> Result<()> {
        self.call(Request::Apply(vec![object])).await.map(drop)
    }

    async fn delete(&self, kind: KindName, name: &str) -> Result<()> {
        self.call(Request::Delete(kind, name.into())).await.map(drop)
    }

    async fn loss(&self, plan: &str) -> Result<Option<Loss>> {
        Ok(serde_json::from_value(self.call(Request::Loss(plan.into())).await?)?)
    }

    async fn secret(&self, name: &str, key: &str) -> Result<Vec<u8>> {
        let path = self.dir.secret(name).join(key);
        std::fs::read(&path).with_context(|| path.display().to_string())
    }

    async fn extras(&self) -> Result<Map<String, Value>> {
        Ok(serde_json::from_value(self.call(Request::Inspect).await?)?)
    }
}
