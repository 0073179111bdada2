//! Credentials that run out under a mounted volume.

use crate::node::*;
use gemel_net::{Identity, Pem, Role, Validity, unix_now};
use gemel_testbed::{GROUP, Group, NAMESPACE, noise, until};
use std::fs::{self, File};
use std::{io::Write, path::Path};

/// A group, the time at which its binder's certificate expires, and one that lasts.
fn expiring_soon(dir: &Path, pair: &str) -> (Group, u64, Pem) {
    let mut group = Group::start(dir, &[(pair, SMALL)]);
    let (binder, now) = (Identity::member(Role::Binder, NAMESPACE, GROUP), unix_now());
    let first = Validity { issued: now - 60, expires: now + 20 };
    group.pem = group.authority.issue_for(&binder, first).unwrap();
    let renewed = group.authority.issue(&binder).unwrap();
    (group, first.expires, renewed)
}

#[test]
fn a_binder_whose_first_certificate_has_expired_connects_again_and_so_does_the_next_plugin() {
    scenario(|dir, node| {
        let data = pair("data");
        let (mut group, expires, renewed) = expiring_soon(dir, &data);
        renewed.write_as(Pem::PASSED_ON, &dir.join("credentials")).unwrap();
        let volume = node.volume(&group, &data, Some("ext4"));
        let path = volume.start_pod("pod").join("file");
        let mut file = File::create(&path).unwrap();
        until("the first certificate has expired", || unix_now() > expires);

        group.stop();
        group.restart();
        file.write_all(&noise(1, 1 << 20)).and_then(|()| file.sync_all()).unwrap();
        assert_eq!(group.volume(&data).breaks, 0);
        drop(file);

        // Unstaging brings no credentials, so only the ledger's can release the volume.
        let entry = node.kubelet.socket().with_file_name(format!("volumes/{NAMESPACE}.{GROUP}.{data}.json"));
        let line = renewed.cert.lines().nth(1).unwrap();
        until("the ledger has the renewed certificate", || fs::read_to_string(&entry).unwrap().contains(line));
        node.kill();
        node.start();
        volume.end_pod("pod");
        until("the volume is released", || group.holder(&data).is_none());
    });
}

#[test]
fn another_pod_on_the_node_brings_a_binder_that_missed_its_renewal_a_new_certificate() {
    scenario(|dir, node| {
        let data = pair("data");
        let (mut group, expires, renewed) = expiring_soon(dir, &data);
        let path = node.volume(&group, &data, Some("ext4")).start_pod("pod").join("file");
        until("the certificate has expired", || unix_now() > expires);
        group.stop();
        group.restart();

        group.pem = renewed;
        node.volume(&group, &data, Some("ext4")).publish("next", false).unwrap();
        until("the binder is back", || group.volume(&data).attachment.is_some_and(|it| it.connected));
        write_synced(&path, b"text").unwrap();
        assert_eq!(group.volume(&data).breaks, 0);
    });
}
