//! A structure's writes beside those of Redis, and how long its clients stall. See docs/benchmarks.md.
//!
//! `cargo bench --bench structures -- [writes] [kill] [copy]` prints one table for each, and all by default.

mod load;
mod stalls;
mod writes;

#[allow(dead_code)]
#[path = "../../tests/harness/local.rs"]
mod local;
#[path = "../../tests/harness/parts.rs"]
mod parts;
#[path = "../../tests/harness/redis.rs"]
mod redis;
#[allow(dead_code)]
#[path = "../../tests/harness/scene.rs"]
mod scene;
#[allow(dead_code)]
#[path = "../../tests/harness/script.rs"]
mod script;
#[allow(dead_code)]
#[path = "../../tests/harness/structure.rs"]
mod structure;

use structure::Structure;

fn main() -> std::process::ExitCode {
    parts::run(&[("writes", writes::run), ("kill", stalls::kill), ("copy", stalls::copy)])
}

/// The facilities dial each other as in a cluster, and not through local mode's relay.
fn structure() -> Structure {
    let spec = serde_json::json!({"size": "1Gi", "breakAfter": "300ms"});
    Structure::up_in(local::Local::new(), spec, &[("GEMEL_DIRECT_PEERS", "1")])
}
