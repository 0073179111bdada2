//! NBD clients that others wrote, across swaps and the deaths of replicators.

use gemel_harness::local::Local;
use gemel_testbed::{noise, run, until};
use serde_json::Value;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::{fs, thread};

const PAIR_BYTES: usize = 256 << 20;

/// Runs `client` again and again, with the number of its round, while the group swaps both ways and each
/// replicator is killed in each role. Each of those begins while writes arrive.
fn under_trouble(local: &Local, client: impl Fn(u8) + Sync) {
    let writes = |site: &str| {
        let status = local.json(&["status"]);
        let report = status["replicators"]["bank"].as_array().unwrap().iter().find(|report| report["site"] == site);
        report.and_then(|report| report["counters"]["writes"].as_u64())
    };
    let over = AtomicBool::new(false);
    thread::scope(|scope| {
        let rounds = scope.spawn(|| (1..=u8::MAX).cycle().take_while(|_| !over.load(SeqCst)).for_each(&client));
        let under_load = |active: &str| {
            local.wait("cg", "bank", "Protected");
            let before = writes(active);
            until("the client writes", || {
                assert!(!rounds.is_finished(), "the client has failed");
                writes(active) > before.max(Some(0))
            });
        };
        let trouble = || {
            for (active, standby) in [("east", "west"), ("west", "east")] {
                for victim in [active, standby] {
                    under_load(active);
                    local.kill(&format!("replicator-bank-{victim}"));
                }
                under_load(active);
                local.run(&["swap", "bank", "--to", standby]);
            }
            under_load("east");
        };
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(trouble));
        over.store(true, SeqCst);
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
    });
    local.wait("cg", "bank", "Protected");
    assert_eq!(local.status("cg", "bank")["epoch"], 3);
}

#[test]
fn nbdinfo_finds_each_pair_with_its_size_and_features_at_either_site() {
    let local = Local::bank();
    for site in ["west", "east"] {
        let listed: Value = serde_json::from_str(&run("nbdinfo", &[&"--json", &"--list", &local.uri("")])).unwrap();
        assert_eq!(listed["protocol"], "newstyle-fixed");
        let exports = listed["exports"].as_array().unwrap();
        assert_eq!(exports.iter().map(|export| &export["export-name"]).collect::<Vec<_>>(), ["data", "wal"]);
        for export in exports {
            assert_eq!(export["export-size"], PAIR_BYTES);
            for feature in ["can_flush", "can_fua", "can_trim", "can_zero", "can_multi_conn"] {
                assert_eq!(export[feature], true, "{feature}");
            }
        }
        local.run(&["swap", "bank", "--to", site]);
    }
}

#[test]
fn nbdcopy_reads_back_what_it_wrote() {
    const BYTES: usize = 24 << 20;
    let local = Local::new();
    let manifest = fs::read_to_string(gemel_harness::steps::BANK).unwrap().replace("256Mi", "24Mi");
    let [source, copy, bank] = ["source", "copy", "bank.yaml"].map(|name| local.path().join(name));
    fs::write(&bank, manifest).unwrap();
    local.run(&["up", "-f", bank.to_str().unwrap()]);
    let (uri, data) = (local.uri("data"), noise(1, 2 * BYTES));
    under_trouble(&local, |round| {
        // nbdcopy sends the run of zeros as such, and it lies elsewhere each time.
        let mut image = data[usize::from(round) * 4099..][..BYTES].to_vec();
        image[usize::from(round % 20) << 20..][..3 << 20].fill(0);
        fs::write(&source, &image).unwrap();
        run("nbdcopy", &[&"--connections=4", &"--threads=4", &"--flush", &source, &uri]);
        run("nbdcopy", &[&uri, &copy]);
        assert!(fs::read(&copy).unwrap() == image, "round {round} reads back other data");
    });
    local.assert_identical_after_down(&["data", "wal"]);
    run("cmp", &[&source, &local.image("west", "data")]);
}

#[test]
fn qemu_io_reads_back_its_patterns_zeros_and_discards() {
    let local = Local::bank();
    under_trouble(&local, |round| {
        let (other, base) = (!round, usize::from(round) << 20);
        let commands = [
            format!("write -P {round} {base} 1M"),
            format!("write -f -P {other} {} 777", base + 1001),
            format!("write -z {} 64k", base + (128 << 10)),
            format!("discard {} 128k", base + (512 << 10)),
            format!("aio_write -P {other} {} 256k", base + (768 << 10)),
            "aio_flush".into(),
            "flush".into(),
            format!("read -P {round} {base} 1001"),
            format!("read -P {other} {} 777", base + 1001),
            format!("read -P {round} {} 1000", base + 1778),
            format!("read -P 0 {} 64k", base + (128 << 10)),
            format!("read -P {round} {} 320k", base + (192 << 10)),
            format!("read -P 0 {} 128k", base + (512 << 10)),
            format!("read -P {other} {} 256k", base + (768 << 10)),
        ];
        let mut arguments = vec!["-f".into(), "raw".into(), "--discard=unmap".into(), local.uri("wal")];
        arguments.extend(commands.into_iter().flat_map(|command| ["-c".into(), command]));
        let printed = run("qemu-io", &arguments.iter().map(|argument| argument as _).collect::<Vec<_>>());
        assert!(!printed.contains("failed") && printed.matches("read ").count() == 7, "{printed}");
    });
    local.assert_identical_after_down(&["data", "wal"]);
}

#[test]
fn fio_verifies_both_volumes_and_then_the_standbys_images() {
    let local = Local::bank();
    let fio = |round: u8, targets: [String; 2], extra: &str| {
        let common = "rw=randwrite\nbsrange=4k-64k\nsize=16m\nverify=crc32c\nverify_fatal=1\nverify_state_save=0";
        let [data, wal] = targets;
        // Each round lays its blocks out anew, so what an earlier one left does not pass.
        let job = format!("[global]\n{common}\nrandseed={round}\n{extra}\n[data]\n{data}\n[wal]\n{wal}\nfsync=32\n");
        fs::write(local.path().join("job.fio"), job).unwrap();
        let printed = run("fio", &[&"--output-format=json", &local.path().join("job.fio")]);
        let report: Value = serde_json::from_str(&printed[printed.find('{').unwrap()..]).unwrap();
        for job in report["jobs"].as_array().unwrap() {
            assert_eq!((&job["error"], &job["read"]["io_bytes"]), (&0.into(), &(16 << 20).into()));
        }
    };
    let last = std::sync::Mutex::new(0);
    under_trouble(&local, |round| {
        fio(round, ["data", "wal"].map(|pair| format!("uri={}", local.uri(pair))), "ioengine=nbd\niodepth=16");
        *last.lock().unwrap() = round;
    });
    local.assert_identical_after_down(&["data", "wal"]);
    let images = ["data", "wal"].map(|pair| format!("filename={}", local.image("west", pair).display()));
    fio(last.into_inner().unwrap(), images, "verify_only=1");
}
