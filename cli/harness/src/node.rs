//! An application's node beside local mode's own: a binder for each group, in this process.

use gemel_binder::{Binder, Config, Volume};
use gemel_net::{Pem, Tls};
use gemel_operator::local::{BINDER, Dir, NAMESPACE};
use std::{collections::BTreeMap, path::Path};
use tokio::{runtime::Runtime, task::JoinSet};

/// Dropping it is the death of the node: its connections end, and nothing is flushed or detached.
pub struct Node {
    binders: BTreeMap<String, Binder>,
    runtime: Runtime,
}

impl Node {
    pub fn start(dir: &Path) -> Self {
        let wiring = crate::local::wiring(dir);
        let (dir, runtime) = (Dir::open(dir).unwrap(), Runtime::new().unwrap());
        let start = |(group, wired): (&String, _)| {
            let _entered = runtime.enter();
            let config = Config {
                namespace: NAMESPACE.into(),
                group: group.clone(),
                node: "second".into(),
                tls: Tls::new(&Pem::read(dir.credentials(BINDER, group)).unwrap()).unwrap(),
                addresses: wired,
            };
            (group.clone(), Binder::start(config))
        };
        let groups = wiring.groups.iter();
        let addresses = groups.map(|(name, group)| (name, group.sites.each_ref().map(|site| site.address.to_string())));
        Self { binders: addresses.map(start).collect(), runtime }
    }

    /// Attaches pairs of one group, and returns them in any order.
    pub fn attach(&self, group: &str, pairs: &[String]) -> Vec<Volume> {
        let mut attaching = JoinSet::new();
        for (binder, pair) in pairs.iter().map(|pair| (self.binders[group].clone(), pair.clone())) {
            attaching.spawn_on(async move { binder.attach(&pair).await.unwrap() }, self.runtime.handle());
        }
        self.call(attaching.join_all())
    }

    /// Waits for a call on a volume.
    #[track_caller]
    pub fn call<T>(&self, call: impl Future<Output = T>) -> T {
        let patient = async { tokio::time::timeout(gemel_testbed::PATIENCE, call).await };
        self.runtime.block_on(patient).expect("a site serves")
    }
}
