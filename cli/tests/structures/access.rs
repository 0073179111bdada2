//! Passwords and TLS.

use gemel_harness::local::Local;
use gemel_harness::structure::{Client, NAME, Structure, assert_error};
use gemel_testbed::{run, until};
use serde_json::json;
use std::path::{Path, PathBuf};
use std::{fs, process::Command};

/// Writes a new certificate into `folder`, and returns a copy of it to trust.
fn certify(folder: &Path, name: &str) -> PathBuf {
    let (cert, key, trusted) = (folder.join("tls.crt"), folder.join("tls.key"), folder.join(name));
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost -days 1";
    let made = Command::new("openssl").args(request.split(' ')).arg("-out").arg(&cert).arg("-keyout").arg(key).output();
    assert!(made.expect("openssl is installed").status.success());
    fs::copy(cert, &trusted).unwrap();
    trusted
}

#[test]
fn with_tls_clients_must_speak_it_and_a_new_certificate_needs_no_restart() {
    let local = Local::new();
    let folder = local.path().join("secrets/front");
    fs::create_dir_all(&folder).unwrap();
    let first = certify(&folder, "first.crt");
    let structure = Structure::up_in(local, json!({"tls": {"secretName": "front"}}), &[]);
    let incr = |trusted: &Path| {
        let mut cli = Command::new("redis-cli");
        let output = cli.args(["--tls", "-p", structure.port(0), "--cacert"]).arg(trusted).args(["incr", "n"]).output();
        String::from_utf8(output.unwrap().stdout).unwrap()
    };
    assert_eq!(incr(&first), "1\n");
    assert!(structure.client(0).0.call("INCR n").is_err());
    let large = format!("return string.rep('x', {})", 1 << 20);
    let echoed = run("redis-cli", &[&"--tls", &"--cacert", &first, &"-p", &structure.port(1), &"eval", &large, &"0"]);
    assert_eq!(echoed.len(), 1 << 20);

    let (connector, second) = (structure.pid(&format!("connector-{NAME}")), certify(&folder, "second.crt"));
    until("the new certificate is presented", || incr(&second) == "2\n");
    assert_eq!(structure.pid(&format!("connector-{NAME}")), connector);
}

#[test]
fn a_stranger_can_do_nothing_and_a_new_password_needs_no_restart() {
    let structure = Structure::up(json!({"auth": "Password"}));
    let (mut stranger, password) = (Client::connect(&structure.endpoints[0]), structure.password.as_ref().unwrap());
    for wrong in ["", &password[1..], &format!("{password}\0")] {
        assert_error(stranger.call_words(&["AUTH", wrong]), "WRONGPASS");
    }
    for command in ["SET a 1", "INFO", "CLIENT LIST", "WATCH a", "EVAL return 0", "SUBSCRIBE __redis__:invalidate"] {
        assert_error(stranger.call(command), "NOAUTH");
    }
    let mut known = structure.client(0);
    assert_eq!(known.call("DBSIZE"), 0);

    fs::write(structure.path().join(format!("secrets/gemel-password-{NAME}/password")), "changed\n").unwrap();
    until("the new password is taken", || stranger.call("AUTH changed") == "OK");
    assert_error(stranger.call_words(&["AUTH", password]), "WRONGPASS");
    assert_eq!(known.call("DBSIZE"), 0);
}
