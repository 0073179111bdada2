//! Certificates and authorities that are renewed under running processes.

use gemel::resp;
use gemel_harness::local::{Local, wiring};
use gemel_harness::steps::{group, object, pair};
use gemel_net::{Authority, Identity, Pem, Purpose, Role, Tls, Validity, unix_now};
use gemel_operator::local::{Dir, NAMESPACE};
use gemel_testbed::{nbd::Client, noise, until};
use serde_json::json;
use std::process::{Command, Output};
use std::{fs, path::Path};

const SHORT_LIVES: [(&str, &str); 2] = [("GEMEL_CERTIFICATE_LIFETIME", "5s"), ("GEMEL_AUTHORITY_LIFETIME", "10s")];
const PROVIDED: (&str, &str) = ("GEMEL_AUTHORITY_SECRET", "ours");
const HOLDERS: [&str; 7] = [
    "supervisor",
    "binder",
    "replicator-bank-east",
    "replicator-bank-west",
    "facility-jobs-east",
    "facility-jobs-west",
    "connector-jobs",
];

/// Starts a group and a structure whose every connection passes the link process.
fn up_relayed(local: &Local, environment: &[(&str, &str)]) -> Output {
    let sites = json!([{"name": "east"}, {"name": "west"}]);
    let jobs = json!({"type": "List", "size": "1Mi", "sites": sites, "breakAfter": "2s", "auth": "None"});
    let file = local.file_of(&[group("bank"), pair("data", "bank"), object("DuplexedStructure", "jobs", jobs)]);
    local.command(&["up", "-f", &file]).env("GEMEL_RELAY_ALL", "1").envs(environment.to_vec()).output().unwrap()
}

/// The same, until both are Protected.
fn protect(local: &Local, environment: &[(&str, &str)]) {
    let up = up_relayed(local, environment);
    assert!(up.status.success(), "{up:?}");
    local.wait("cg", "bank", "Protected");
    local.wait("dxs", "jobs", "Protected");
}

/// Ends every connection after `meanwhile`, and sees all come back with no restart and no loss.
fn reconnect_after(local: &Local, meanwhile: impl FnOnce()) {
    let (pids, before) = (HOLDERS.map(|holder| local.pid(holder)), local.status("dxs", "jobs"));
    let mut disk = Client::open(&local.socket(), "data");
    let mut queue = resp::Client::connect(before["endpoint"].as_str().unwrap()).unwrap();
    let mut push = || queue.send(&["RPUSH", "queue", "job"]).and_then(|()| queue.receive()).unwrap();
    disk.write(0, &noise(1, 4096));
    assert_eq!(push(), 1);

    meanwhile();
    local.kill("link");
    until("the structure is duplexed anew", || {
        let status = local.status("dxs", "jobs");
        status["phase"] == "Duplex" && status["epoch"] != before["epoch"]
    });
    disk.write(4096, &noise(2, 4096));
    assert!(disk.read(0, 8192) == [noise(1, 4096), noise(2, 4096)].concat());
    assert_eq!(push(), 2);
    local.wait("cg", "bank", "Protected");
    local.run(&["verify", "bank"]);
    assert_eq!(HOLDERS.map(|holder| local.pid(holder)), pids);
}

fn binder_credentials(local: &Local) -> Pem {
    Pem::read(local.path().join("run/tls/binder-bank")).unwrap()
}

fn admits(local: &Local, binder: &Pem) -> bool {
    let (address, tls) = (wiring(local.path()).groups["bank"].sites[1].address.to_string(), Tls::new(binder).unwrap());
    let call = gemel_net::connect(&tls, NAMESPACE, "bank", &address, Purpose::VotingSession);
    tokio::runtime::Runtime::new().unwrap().block_on(call).is_ok()
}

fn openssl(folder: &Path, line: &str) -> bool {
    let output = Command::new("openssl").current_dir(folder).args(line.split(' ')).output();
    output.expect("openssl is installed").status.success()
}

/// Puts a new authority in `folder`, with the key that openssl's command `key` makes.
fn make_authority(folder: &Path, key: &str, subject: &str) {
    fs::create_dir_all(folder).unwrap();
    assert!(openssl(folder, key));
    assert!(openssl(folder, &format!("req -x509 -key tls.key -days 90 -subj {subject} -out tls.crt")));
}

#[test]
fn after_the_first_certificates_and_their_authority_have_expired_all_connect_again_with_no_restart() {
    let local = Local::new();
    protect(&local, &SHORT_LIVES);
    let first = binder_credentials(&local);
    reconnect_after(&local, || {
        let end = Validity::of(&first.ca).unwrap().expires;
        until("the first authority has expired", || unix_now() > end);
    });
    assert!(!admits(&local, &Pem { ca: binder_credentials(&local).ca, ..first }));
}

#[test]
fn a_provided_authority_signs_and_so_does_the_one_that_replaces_it() {
    let local = Local::new();
    let folder = local.path().join("secrets/ours");
    let signs = || openssl(&folder, "verify -CAfile tls.crt ../../run/tls/replicator-bank/tls.crt");
    make_authority(&folder, "genrsa -traditional -out tls.key 2048", "/C=NZ/O=Example/CN=First");
    protect(&local, &[&SHORT_LIVES[..], &[PROVIDED]].concat());
    assert!(signs());
    let first = fs::read_to_string(folder.join("tls.crt")).unwrap();
    reconnect_after(&local, || {
        make_authority(&folder, "ecparam -name secp384r1 -genkey -out tls.key", "/CN=Second/OU=Storage");
        until("the second authority signs", signs);
        until("the first is no longer trusted", || !binder_credentials(&local).ca.contains(&first));
    });
}

#[test]
fn unusable_settings_are_refused_with_their_cause() {
    let local = Local::new();
    let refuses = |environment: &[(&str, &str)], cause: &str| {
        let up = up_relayed(&local, environment);
        assert!(!up.status.success() && String::from_utf8_lossy(&up.stderr).contains(cause), "{up:?}");
    };
    refuses(&[("GEMEL_CERTIFICATE_LIFETIME", "soon")], "GEMEL_CERTIFICATE_LIFETIME");
    refuses(&[("GEMEL_AUTHORITY_LIFETIME", "1h")], "must be from twice");
    refuses(&[PROVIDED], "secrets/ours/tls.crt");
    let (folder, key) = (local.path().join("secrets/ours"), "genpkey -algorithm ed25519 -out tls.key");
    make_authority(&folder, key, "/CN=Ours");
    assert!(openssl(&folder, key));
    refuses(&[PROVIDED], "the key must be the certificate's");
}

#[test]
fn the_authority_that_the_first_release_stored_goes_on_and_its_certificates_stay_good() {
    let (local, authority) = (Local::new(), Authority::generate().unwrap());
    Dir::create(local.path()).unwrap();
    let released = authority.issue(&Identity::member(Role::Binder, NAMESPACE, "bank")).unwrap();
    released.write(local.path().join("run/tls/binder-bank")).unwrap();
    let stored = json!([authority.cert_pem(), authority.key_pem()]).to_string();
    fs::write(local.path().join("run/tls/authority.json"), stored).unwrap();
    local.up_with(&[group("bank")]);
    local.wait("cg", "bank", "Protected");
    let renewed = binder_credentials(&local);
    assert!(renewed.cert != released.cert && admits(&local, &renewed) && admits(&local, &released));
}
