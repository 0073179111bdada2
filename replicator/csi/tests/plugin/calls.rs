//! Registration, repeated calls, and calls that must be refused.

use crate::node::*;
use gemel_csi::{Config, DRIVER, Error, messages::*};
use gemel_net::{Authority, Identity, Pem, Role, Tls};
use gemel_testbed::{GROUP, Group, NAMESPACE, PATIENCE, until};
use std::fs;
use tonic::Code;

#[test]
fn it_registers_itself_and_lets_no_second_plugin_run() {
    scenario(|_, node| {
        let kubelet = node.kubelet.clone();
        let registry = kubelet.dir.join(format!("plugins_registry/{DRIVER}-reg.sock"));
        let config = Config { node: NODE.into(), kubelet_dir: kubelet.dir.clone() };
        let second = tokio::runtime::Runtime::new().unwrap().block_on(gemel_csi::serve(config, async {}));
        assert!(matches!(second, Err(Error::AlreadyRunning(_))), "{second:?}");

        let info: PluginInfo =
            kubelet.call_at(&registry, PATIENCE, "/pluginregistration.Registration/GetInfo", ()).unwrap();
        assert_eq!((&*info.kind, &*info.name, info.endpoint.as_ref()), ("CSIPlugin", DRIVER, &*kubelet.socket()));
        let info: NodeGetInfoResponse = kubelet.call("/csi.v1.Node/NodeGetInfo", ()).unwrap();
        assert_eq!((&*info.node_id, info.max_volumes_per_node), (NODE, MAX_DEVICES as u64));
        assert_refused(kubelet.call::<_, ()>("/csi.v1.Controller/CreateVolume", ()), Code::Unimplemented, DRIVER);
        node.stop();
        assert!(!registry.exists());
    });
}

#[test]
fn every_call_may_be_repeated() {
    scenario(|dir, node| {
        let group = Group::start(dir, &[(&pair("data"), SMALL)]);
        for fs_type in [Some("ext4"), None] {
            let volume = node.volume(&group, &pair("data"), fs_type);
            volume.end_pod("pod");
            volume.start_pod("pod");
            let target = volume.start_pod("pod");
            assert_eq!((loop_devices().len(), mounts_at(&target).len()), (1, 1));
            assert_eq!(mounts_at(&volume.staging).len(), usize::from(fs_type.is_some()));
            assert_refused(volume.unstage(), Code::FailedPrecondition, "still published");
            volume.end_pod("pod");
            volume.end_pod("pod");
            assert_eq!((loop_devices(), mounts_at(&volume.staging), target.exists()), (vec![], vec![], false));
        }
    });
}

#[test]
fn a_bad_volume_is_refused_with_its_cause_and_leaves_nothing() {
    scenario(|dir, node| {
        let group = Group::start(dir, &[(&pair("data"), SMALL)]);
        let refused = |code, cause, spoil: &dyn Fn(&mut Volume)| {
            let mut volume = node.volume(&group, &pair("data"), Some("ext4"));
            spoil(&mut volume);
            assert_refused(volume.stage(), code, cause);
            assert_eq!((loop_devices(), group.holder(&pair("data"))), (vec![], None));
        };
        let invalid = Code::InvalidArgument;
        refused(invalid, "NAMESPACE/GROUP", &|volume| volume.request.volume_id = "data".into());
        refused(invalid, "not below", &|volume| volume.request.staging_target_path = dir.display().to_string());
        refused(invalid, "addresses", &|volume| volume.request.volume_context.clear());
        refused(invalid, "no tls.key", &|volume| drop(volume.request.secrets.remove("tls.key")));
        refused(invalid, "credentials", &|volume| drop(volume.request.secrets.insert("tls.key".into(), "x".into())));
        refused(invalid, "ReadWriteOnce", &|volume| volume.capability().access_mode = Some(AccessMode { mode: 5 }));
        refused(invalid, "btrfs", &|volume| volume.capability().mount.as_mut().unwrap().fs_type = "btrfs".into());
        refused(Code::NotFound, "no pair named", &|volume| volume.request.volume_id = "shop/orders/other/1".into());
        refused(Code::Internal, "nonsense", &|volume| {
            volume.capability().mount.as_mut().unwrap().mount_flags.push("nonsense".into());
        });
        assert_eq!(fs::read_dir(node.kubelet.socket().with_file_name("volumes")).unwrap().count(), 0);
    });
}

#[test]
fn a_volume_that_another_node_holds_waits_for_its_release() {
    scenario(|dir, node| {
        let data = pair("data");
        let group = Group::start(dir, &[(&data, SMALL)]);
        let held = group.runtime.block_on(group.binder("elsewhere").attach(&data)).unwrap();
        let volume = node.volume(&group, &data, Some("ext4"));
        assert_refused(volume.stage(), Code::FailedPrecondition, "attached on node elsewhere");
        assert_refused(volume.publish("pod", false), Code::FailedPrecondition, "attached on node elsewhere");
        assert!(!volume.target("pod").exists());
        group.runtime.block_on(held.write(1 << 20, "undisturbed".into())).unwrap();
        group.runtime.block_on(held.detach()).unwrap();
        volume.start_pod("pod");
        assert_eq!(group.holder(&data).as_deref(), Some(NODE));
    });
}

#[test]
fn a_certificate_that_was_issued_anew_shares_the_binder_and_no_other_does() {
    scenario(|dir, node| {
        let (first, second) = (pair("first"), pair("second"));
        let mut group = Group::start(dir, &[(&first, SMALL), (&second, SMALL)]);
        let original = group.pem.clone();
        let mut targets = vec![node.volume(&group, &first, Some("ext4")).start_pod("pod")];

        let member = |group| Identity::member(Role::Binder, NAMESPACE, group);
        let foreign = Authority::generate().unwrap().issue(&member(GROUP)).unwrap();
        let another_groups = group.authority.issue(&member("another")).unwrap();
        let own = Tls::new(&original).unwrap();
        for pem in [Pem { ca: original.ca.clone(), ..foreign }, another_groups.clone()] {
            assert!(!own.admits(&Tls::new(&pem).unwrap(), &member(GROUP)));
        }
        group.pem = Pem { key: another_groups.key, ..original };
        assert_refused(
            node.volume(&group, &second, Some("ext4")).stage(),
            Code::InvalidArgument,
            "no usable credentials",
        );

        group.pem = group.authority.issue(&member(GROUP)).unwrap();
        targets.push(node.volume(&group, &second, Some("ext4")).start_pod("pod"));
        group.stop();
        group.restart();
        for (name, target) in [first, second].iter().zip(targets) {
            fs::File::create(target.join("file")).unwrap().sync_all().unwrap();
            let volume = group.volume(name);
            assert!(volume.breaks == 0 && volume.attachment.as_ref().unwrap().connected, "{volume:?}");
        }
    });
}

#[test]
fn a_new_pair_of_the_same_name_waits_for_the_old_ones_pods() {
    scenario(|dir, node| {
        let group = Group::start(dir, &[(&pair("data"), SMALL)]);
        let old = node.volume(&group, &pair("data"), Some("ext4"));
        let mut new = old.clone();
        new.request.volume_id = old.request.volume_id.replace("uid-1", "uid-2");
        let target = old.start_pod("old");
        assert_refused(new.stage(), Code::FailedPrecondition, "uid-1");
        new.unstage().unwrap();
        fs::File::create(target.join("file")).unwrap().sync_all().unwrap();
        old.end_pod("old");
        new.start_pod("new");
    });
}

#[test]
fn a_volume_past_the_nodes_limit_is_refused_until_another_leaves() {
    scenario(|dir, node| {
        let names = ["a", "b", "c"].map(pair);
        let group = Group::start(dir, &names.each_ref().map(|name| (&**name, SMALL)));
        let [first, second, third] = names.map(|name| node.volume(&group, &name, None));
        first.stage().and(second.stage()).unwrap();
        assert_refused(third.stage(), Code::ResourceExhausted, "more than 2 volumes");
        first.unstage().unwrap();
        third.stage().unwrap();
        until("two devices are left", || loop_devices().len() == MAX_DEVICES);
    });
}
