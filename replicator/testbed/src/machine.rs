//! Running programs, and running a test where its mounts cannot outlast it.

use std::{
    env,
    ffi::OsStr,
    io::{Write, stderr},
    process::Command,
    thread,
};

const INSIDE: &str = "GEMEL_TEST_IN_NAMESPACE";

/// Runs a program that must succeed, and returns what it printed.
#[track_caller]
pub fn run(program: &str, arguments: &[&dyn AsRef<OsStr>]) -> String {
    let mut command = Command::new(program);
    let output = command.args(arguments).output().unwrap_or_else(|error| panic!("cannot run {program}: {error}"));
    assert!(output.status.success(), "{command:?}: {}: {}", output.status, String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).trim().into()
}

/// A field of a process's status in /proc, such as `VmRSS`.
pub fn memory_mib(pid: u32, field: &str) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let kib = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':')?.trim().strip_suffix(" kB"));
    kib.unwrap().parse::<f64>().unwrap() / 1024.0
}

/// A command that runs the calling test again, alone.
pub fn this_test() -> Command {
    let mut command = Command::new(env::current_exe().expect("the test's program has a path"));
    command.args([thread::current().name().expect("a test's thread has its name"), "--exact", "--nocapture"]);
    command
}

/// Says that the calling test is skipped for want of something, or fails it if `CI` is `true`.
pub fn skip(needs: &str) {
    let why = format!("{} needs {needs}", thread::current().name().unwrap_or_default());
    assert!(env::var("CI").as_deref() != Ok("true"), "{why}");
    // The test runner would hide what `eprintln!` writes.
    writeln!(stderr(), "SKIPPED: {why}").expect("stderr is open");
}

/// Runs the calling test's `body` in a process with a mount namespace of its own.
///
/// That needs root. Without it the test says that it was skipped, or fails if `CI` is `true`.
pub fn in_mount_namespace(body: impl FnOnce()) {
    const DONE: &str = "the test ran to its end";
    if env::var_os(INSIDE).is_some() {
        body();
        return println!("{DONE}");
    }
    let unshare = |program: &OsStr| {
        let mut command = Command::new("unshare");
        command.args(["--mount", "--propagation", "private"]).arg(program).env(INSIDE, "1");
        command
    };
    if !unshare("true".as_ref()).output().is_ok_and(|output| output.status.success()) {
        return skip("root, to mount");
    }
    let test = this_test();
    let output = unshare(test.get_program()).args(test.get_args()).output().expect("unshare has just run");
    let (printed, logged) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success() && printed.contains(DONE), "{printed}\n{logged}");
}
