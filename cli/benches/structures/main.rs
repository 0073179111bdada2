//! A structure's writes beside those of Redis, and how long its clients stall. See docs/benchmarks.md.
//!
//! `cargo bench --bench structures -- [writes] [kill] [copy]` prints one table for each, and all by default.

mod load;
mod stalls;
mod writes;

use gemel_harness::structure::Structure;

fn main() -> std::process::ExitCode {
    gemel_harness::parts::run(&[("writes", writes::run), ("kill", stalls::kill), ("copy", stalls::copy)])
}

/// The facilities dial each other as in a cluster, and not through local mode's relay.
fn structure() -> Structure {
    let spec = serde_json::json!({"size": "1Gi", "breakAfter": "300ms"});
    Structure::up_in(gemel_harness::local::Local::new(), spec, &[("GEMEL_DIRECT_PEERS", "1")])
}
