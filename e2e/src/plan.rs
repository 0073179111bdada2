//! What a user does with a SwapPlan. Each is named as its group.

use crate::{Namespace, ensure, eventually};
use serde_json::{Value, json};

impl Namespace<'_> {
    /// Makes the plan automatic on these terms, and waits until a lost site could be stopped.
    #[track_caller]
    pub fn arm(&self, name: &str, automatic: Value) {
        let plan = format!("swapplan/{name}");
        self.patch(&plan, json!({"spec": {"automatic": automatic}}));
        self.wait(&plan, "Automatic");
        self.wait(&format!("consistencygroup/{name}"), "Protected");
    }

    /// Waits until the plan has moved to `site` by itself, and returns that swap.
    #[track_caller]
    pub fn failover(&self, name: &str, site: &str) -> Value {
        eventually("the failover", || {
            let swap = self.get(&format!("swapplan/{name}"))["status"]["lastSwap"].take();
            let done = swap["to"] == site && swap["outcome"] == "Committed" && swap["automatic"] == true;
            ensure(done, &swap).map(|()| swap)
        })
    }

    /// The plan has never begun a swap by itself.
    #[track_caller]
    pub fn assert_no_failover(&self, name: &str) {
        let status = self.get(&format!("swapplan/{name}"))["status"].take();
        let mut swaps = status["history"].as_array().into_iter().flatten().chain([&status["lastSwap"]]);
        assert!(swaps.all(|swap| swap["automatic"] != true) && status["attempt"].is_null(), "{status}");
    }

    /// Swaps to `site`, and returns the pause in milliseconds.
    #[track_caller]
    pub fn swap(&self, name: &str, site: &str) -> u64 {
        let plan = format!("swapplan/{name}");
        self.wait(&plan, "Ready");
        self.gemel(&["swap", name, "--to", site]).run();
        let swap = self.get(&plan)["status"]["lastSwap"].take();
        assert_eq!(
            [&swap["outcome"], &swap["to"], &swap["lostWrites"]],
            [&json!("Committed"), &json!(site), &json!(0)]
        );
        assert_eq!(self.field(&format!("consistencygroup/{name}"), ".status.activeSite"), site);
        swap["pauseMillis"].as_u64().expect("lastSwap.pauseMillis is a number")
    }
}
