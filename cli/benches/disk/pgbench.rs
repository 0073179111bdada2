//! PostgreSQL on ext4 on a Gemel volume, and on the disk that holds that volume's images.

use crate::mirror::{GROUP, Mirror};
use crate::turns::{ROUNDS, median, seconds, settle};
use gemel_harness::plugin::Plugin;
use gemel_testbed::{run as output_of, until};
use rustix::process::{Pid, Signal, kill_process};
use std::os::unix::{fs::PermissionsExt, fs::chown, process::CommandExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::{fs, fs::Permissions};

/// PostgreSQL does not run as root.
const NOBODY: u32 = 65534;
/// Room for the tables, and for the log at its default limit of 1 GiB.
const VOLUME_BYTES: u64 = 4 << 30;

struct Postgres {
    server: Child,
    home: Home,
}

/// A folder for a server's data and its socket.
struct Home {
    path: PathBuf,
    programs: PathBuf,
}

impl Home {
    fn command(&self, program: &str, arguments: &str) -> Command {
        let mut command = Command::new(self.programs.join(program));
        command.args(arguments.split(' ')).current_dir(&self.path).uid(NOBODY).gid(NOBODY);
        command.env_clear().env("PGHOST", &self.path).env("PGDATABASE", "postgres").env("PGDATA", "data");
        command
    }

    fn run(&self, program: &str, arguments: &str) -> String {
        let output = self.command(program, arguments).output().expect("PostgreSQL's programs are installed");
        assert!(output.status.success(), "{program}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8_lossy(&output.stdout).into()
    }
}

impl Postgres {
    fn start(folder: &Path) -> Self {
        let home = Home { path: folder.join("pg"), programs: output_of("pg_config", &[&"--bindir"]).into() };
        fs::create_dir(&home.path).and_then(|()| chown(&home.path, Some(NOBODY), None)).unwrap();
        for own in folder.ancestors().take_while(|folder| *folder != std::env::temp_dir()) {
            fs::set_permissions(own, Permissions::from_mode(0o755)).unwrap();
        }
        home.run("initdb", "--no-sync");
        let mut server = home.command("postgres", "-c listen_addresses= -k");
        let postgres = Self { server: server.arg(&home.path).stderr(Stdio::null()).spawn().unwrap(), home };
        until("PostgreSQL answers", || postgres.home.command("pg_isready", "-q").status().unwrap().success());
        postgres.home.run("pgbench", "--initialize --scale=20");
        postgres
    }

    /// Transactions a second.
    fn measure(&self) -> f64 {
        settle();
        let report = self.home.run("pgbench", &format!("--client=8 --time={}", seconds(8)));
        report.lines().find_map(|line| line.strip_prefix("tps = ")?.split(' ').next()?.parse().ok()).unwrap()
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        let _ = kill_process(Pid::from_child(&self.server), Signal::QUIT);
        let _ = self.server.wait();
    }
}

pub fn run() {
    let folder = tempfile::tempdir().unwrap();
    let plain = Postgres::start(folder.path());
    let mirrored = ["Sync", "Async"].map(|mode| {
        let mirror = Mirror::up(mode, &["data"], VOLUME_BYTES);
        let plugin = Plugin::publish(&mirror, GROUP, "data", Some("ext4"));
        (Postgres::start(&plugin.path), plugin, mirror)
    });
    let round = |_| {
        let [sync, lagging] = mirrored.each_ref().map(|(postgres, _, mirror)| mirror.carry(|| postgres.measure()));
        [plain.measure(), sync, lagging]
    };
    let rounds: Vec<_> = (0..ROUNDS).map(round).collect();
    let rate = |index: usize| median(rounds.iter().map(|round| round[index]));
    println!("| pgbench, 8 clients | Transactions a second | ÷ plain |\n|---|--:|--:|");
    for (index, name) in ["Plain disk", "Sync", "Async"].into_iter().enumerate() {
        println!("| {name} | {:.0} | {:.2} |", rate(index), rate(index) / rate(0));
    }
}
