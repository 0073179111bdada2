//! Four fio jobs against each contender.

use crate::VOLUME_BYTES;
use crate::mirror::{GROUP, JOURNAL_BYTES, Mirror};
use crate::peers::{EXPORT, Peer};
use crate::turns::{ROUNDS, median, seconds, settle};
use gemel_harness::plugin::Plugin;
use serde_json::Value;
use std::{env, path::Path, process::Command, rc::Rc};

/// A title, fio's options, the seconds of a turn, and what a write takes in the journal at least.
type Job = (&'static str, &'static str, u64, u64);

const JOBS: [Job; 4] = [
    ("4 KiB random write, depth 1, flush after each", "rw=randwrite bs=4k iodepth=1 fsync=1", 25, 8192),
    ("4 KiB random write, depth 32, flush every 256", "rw=randwrite bs=4k iodepth=32 fsync=256", 8, 4096),
    ("4 KiB random read, depth 32", "rw=randread bs=4k iodepth=32", 2, 0),
    ("1 MiB sequential write, depth 8, flush every 32", "rw=write bs=1m iodepth=8 fsync=32", 3, 1 << 20),
];
pub const FILL: &str = "rw=write bs=1m iodepth=8 end_fsync=1";
const QEMU: &str = "QEMU mirror";

/// Where fio sends its I/O.
pub struct Target(Vec<String>);

impl Target {
    pub fn nbd(socket: &Path, export: &str) -> Self {
        Self(vec!["--ioengine=nbd".into(), format!("--uri=nbd+unix:///{export}?socket={}", socket.display())])
    }

    fn path(path: &Path, direct: bool) -> Self {
        let (name, direct) = (path.display().to_string().replace(':', "\\:"), u8::from(direct));
        Self(vec!["--ioengine=io_uring".into(), format!("--filename={name}"), format!("--direct={direct}")])
    }

    /// Returns fio's report.
    pub fn run(&self, options: &str) -> Value {
        let mut fio = Command::new("fio");
        fio.args(["--name=job", "--output-format=json", "--norandommap", "--randrepeat=0", "--invalidate=0"]);
        // New data for each write, or the link would compress it.
        fio.args(["--refill_buffers", "--fadvise_hint=0", &format!("--size={VOLUME_BYTES}")]).args(&self.0);
        let output = fio.args(options.split(' ').map(|option| format!("--{option}"))).output().expect("fio runs");
        let text = String::from_utf8_lossy(&output.stdout);
        assert!(output.status.success(), "{fio:?}: {text}{}", String::from_utf8_lossy(&output.stderr));
        // The NBD engine greets before the report.
        serde_json::from_str::<Value>(&text[text.find('{').unwrap()..]).unwrap()["jobs"][0].take()
    }
}

struct Contender {
    name: String,
    target: Target,
    peer: Option<Peer>,
    _plugin: Option<Plugin>,
    mirror: Option<Rc<Mirror>>,
}

impl Contender {
    fn run(&self, options: &str) -> Value {
        settle();
        let load = || self.target.run(options);
        self.mirror.as_ref().map_or_else(load, |mirror| mirror.carry(load))
    }
}

/// All of them, or those whose names hold one of the comma-separated `GEMEL_ONLY`.
fn contenders() -> Vec<Contender> {
    let only = env::var("GEMEL_ONLY").unwrap_or_default();
    let wanted = |name: &str| only.split(',').any(|part| name.contains(part));
    let mut all = Vec::new();
    for (name, start) in
        [("Plain file", Peer::file as fn() -> Peer), ("nbdkit", Peer::nbdkit), (QEMU, Peer::qemu_mirror)]
    {
        if wanted(name) {
            let peer = start();
            let (image, socket) = (peer.path("image"), peer.path("nbd.sock"));
            let target = if socket.exists() { Target::nbd(&socket, EXPORT) } else { Target::path(&image, false) };
            all.push(Contender { name: name.into(), target, peer: Some(peer), _plugin: None, mirror: None });
        }
    }
    for mode in ["Sync", "Async"] {
        let mut mirror = None;
        for (way, pair) in [("NBD", "nbd"), ("loop", "loop")] {
            let name = format!("{mode}, {way}");
            if wanted(&name) {
                let mirror = mirror.get_or_insert_with(|| Rc::new(Mirror::up(mode, &["nbd", "loop"], VOLUME_BYTES)));
                let plugin = (pair == "loop").then(|| Plugin::publish(mirror, GROUP, pair, None));
                let device = plugin.as_ref().map(|plugin| Target::path(&plugin.path, true));
                let target = device.unwrap_or_else(|| Target::nbd(&mirror.socket(), pair));
                all.push(Contender { name, target, peer: None, _plugin: plugin, mirror: Some(mirror.clone()) });
            }
        }
    }
    all
}

pub fn run() {
    let contenders = contenders();
    contenders.iter().for_each(|contender| drop(contender.run(FILL)));
    for (title, options, usual, journal_bytes) in JOBS {
        let options = format!("{options} time_based runtime={}", seconds(usual));
        let mut reports = vec![Vec::new(); contenders.len()];
        for _ in 0..ROUNDS {
            contenders.iter().zip(&mut reports).for_each(|(contender, own)| own.push(contender.run(&options)));
        }
        print(title, journal_bytes, &contenders.iter().zip(reports).collect::<Vec<_>>());
    }
    contenders.iter().flat_map(|contender| &contender.peer).for_each(Peer::assert_mirrored);
}

fn print(title: &str, journal_bytes: u64, results: &[(&Contender, Vec<Value>)]) {
    let direction = if journal_bytes == 0 { "read" } else { "write" };
    let each = |reports: &[Value], pointer: &str| -> Vec<f64> {
        reports.iter().map(|report| report.pointer(pointer).and_then(Value::as_f64).unwrap_or(0.0)).collect()
    };
    let rate = |reports: &[Value]| median(each(reports, &format!("/{direction}/iops")));
    let shown = |value: f64, digits: usize| if value > 0.0 { format!("{value:.digits$}") } else { String::new() };
    println!("| {title} | A second | ÷ QEMU | ÷ NBD | p99, ms | Flush p99, ms | Laps |\n|---|--:|--:|--:|--:|--:|--:|");
    for (Contender { name, mirror, .. }, reports) in results {
        let ratio = |to: &str| {
            let other = results.iter().find(|(other, _)| other.name == to && to != name);
            shown(other.map_or(0.0, |(_, theirs)| rate(reports) / rate(theirs)), 2)
        };
        let p99 = |of: &str| shown(median(each(reports, &format!("/{of}/percentile/99.000000"))) / 1e6, 2);
        let written = each(reports, "/write/total_ios").iter().sum::<f64>() * journal_bytes as f64;
        let cells = [
            shown(rate(reports), 0),
            ratio(QEMU),
            ratio(&name.replace("loop", "NBD")),
            p99(&format!("{direction}/clat_ns")),
            p99("sync/lat_ns"),
            shown(mirror.as_ref().map_or(0.0, |_| written / JOURNAL_BYTES as f64), 1),
        ];
        println!("| {name} | {} |", cells.join(" | "));
    }
    println!();
}
