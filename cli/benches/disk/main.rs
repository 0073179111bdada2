//! What mirroring costs a disk, beside the plain file, nbdkit and QEMU's mirror. See docs/benchmarks.md.
//!
//! `cargo bench --bench disk -- [fio] [pgbench] [footprint]` prints one table for each, and all by default.

mod fio;
mod footprint;
mod mirror;
mod peers;
mod pgbench;
mod turns;

use std::process::{Command, ExitCode};
use std::{env, os::unix::process::CommandExt};

const VOLUME_BYTES: u64 = 1 << 30;
const IN_NAMESPACE: &str = "GEMEL_BENCH_IN_NAMESPACE";

fn main() -> ExitCode {
    if env::args().any(|argument| argument == "--bench") && env::var_os(IN_NAMESPACE).is_none() {
        if !rustix::process::geteuid().is_root() {
            eprintln!("this benchmark needs root, for loop devices and mounts");
            return ExitCode::FAILURE;
        }
        // No mount then outlasts an interrupted run.
        let mut again = Command::new("unshare");
        again.args(["--mount", "--propagation", "private"]).args(env::args_os()).env(IN_NAMESPACE, "1");
        panic!("cannot run unshare: {}", again.exec());
    }
    gemel_harness::parts::run(&[("fio", fio::run), ("pgbench", pgbench::run), ("footprint", footprint::run)])
}
