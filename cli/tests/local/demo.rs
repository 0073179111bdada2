//! `gemel demo`.

use gemel_testbed::run;
use std::os::unix::{fs::PermissionsExt, process::CommandExt};
use std::{fs, process::Command};

const NOBODY: u32 = 65534;

#[test]
fn the_demo_needs_no_root_and_no_other_program_and_leaves_nothing_behind() {
    let folder = tempfile::tempdir().unwrap();
    fs::set_permissions(folder.path(), fs::Permissions::from_mode(0o777)).unwrap();
    // Another user may not be able to reach the build directory.
    let program = folder.path().join("gemel");
    run("install", &[&gemel_harness::local::program(), &program]);
    let mut demo = Command::new(&program);
    demo.arg("demo").env_clear().env("TMPDIR", folder.path()).env("PATH", "").current_dir("/");
    if rustix::process::geteuid().is_root() {
        demo.uid(NOBODY).gid(NOBODY);
    }
    let output = demo.output().unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "{printed}{}", String::from_utf8_lossy(&output.stderr));
    for line in [
        "Swapped to west: the pause was",
        "Read everything back",
        "failed over by itself",
        "Failed back",
        "The loss report lists",
        "each once and in order",
        "The lock stayed held",
        "are duplexed again",
        "are identical",
    ] {
        assert!(printed.contains(line), "{printed}");
    }

    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    let mut programs = fs::read_dir("/proc").unwrap().flatten().filter_map(|it| it.path().join("exe").read_link().ok());
    assert!(programs.all(|running| running != program), "a process has outlived the demo");
}
