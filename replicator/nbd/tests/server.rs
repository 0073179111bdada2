//! The NBD server in front of real replicators.

use gemel_testbed::{EAST, Group, WEST, nbd::*, noise, run, until};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use std::{fs, io::Read, io::Write, os::unix::fs::MetadataExt, path::PathBuf};
use tempfile::TempDir;
use tokio::{
    net::UnixListener,
    sync::{oneshot, watch},
    task::JoinHandle,
};

const SIZE: u64 = 40 << 20;

struct Server {
    group: Group,
    socket: PathBuf,
    running: Option<(oneshot::Sender<()>, JoinHandle<std::io::Result<()>>)>,
    _dir: TempDir,
}

impl Server {
    fn start() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let group = Group::start(dir.path(), &[("data", SIZE), ("wal", 1 << 20)]);
        let socket = dir.path().join("nbd.sock");
        let listener = group.runtime.block_on(async { UnixListener::bind(&socket) }).unwrap();
        let binder = group.binder("here");
        until("the binder knows the pairs", || binder.pairs().len() == 2);
        let (stop, stopped) = oneshot::channel();
        let serve = gemel_nbd::serve(listener, watch::channel(vec![binder]).1, async { drop(stopped.await) });
        Self { running: Some((stop, group.runtime.spawn(serve))), group, socket, _dir: dir }
    }

    fn open(&self) -> Client {
        Client::open(&self.socket, "data")
    }

    fn uri(&self, export: &str) -> String {
        format!("nbd+unix:///{export}?socket={}", self.socket.display())
    }

    /// Stops everything, and returns the image of `data`, on which the sites must agree.
    fn image(&mut self) -> Vec<u8> {
        let (stop, task) = self.running.take().unwrap();
        drop(stop);
        self.group.runtime.block_on(task).unwrap().unwrap();
        assert_eq!(self.group.holder("data"), None);
        self.group.stop();
        let [east, west] = [EAST, WEST].map(|site| fs::read(self.group.image(site, "data")).unwrap());
        assert!(east == west, "the images differ");
        east
    }
}

#[test]
fn nbdinfo_sees_the_exports_and_what_they_can_do() {
    let server = Server::start();
    let listed = run("nbdinfo", &[&"--list", &server.uri("")]);
    assert!(listed.contains("newstyle-fixed") && listed.contains("\"data\"") && listed.contains("\"wal\""), "{listed}");
    assert_eq!(run("nbdinfo", &[&"--size", &server.uri("data")]), SIZE.to_string());
    for ability in ["write", "flush", "fua", "trim", "zero", "multi-conn"] {
        run("nbdinfo", &[&"--can", &ability, &server.uri("data")]);
    }
}

#[test]
fn what_qemu_writes_trims_and_zeroes_reaches_both_images() {
    let mut server = Server::start();
    let commands = [
        "write -P 7 0 8M",
        "write -f -P 9 4095 3",
        "discard 1M 1M",
        "write -z -u 3M 1M",
        "write -z 5242881 1M",
        "flush",
    ];
    for command in commands {
        run("qemu-io", &[&"-f", &"raw", &"--discard=unmap", &"-c", &command, &server.uri("data")]);
    }
    let mut expected = vec![0; SIZE as usize];
    expected[..8 << 20].fill(7);
    expected[4095..4098].fill(9);
    [1 << 20, 3 << 20, (5 << 20) + 1].into_iter().for_each(|start| expected[start..][..1 << 20].fill(0));
    assert!(server.open().read(0, 9 << 20) == expected[..9 << 20]);
    assert!(server.image() == expected);
    let allocated = fs::metadata(server.group.image(WEST, "data")).unwrap().blocks() * 512;
    assert!((6 << 20..7 << 20).contains(&allocated), "only the two holes should be free, but {allocated} are taken");
}

#[test]
fn connections_share_one_attachment_that_ends_with_the_last() {
    let server = Server::start();
    let (mut one, mut other) = (server.open(), server.open());
    one.write(5, b"shared");
    assert_eq!(other.read(5, 6), b"shared");
    drop(one);
    other.flush();
    assert_eq!(server.group.holder("data").as_deref(), Some("here"));
    drop(other);
    until("the pair is free", || server.group.holder("data").is_none());
    assert_eq!(server.open().read(5, 6), b"shared");
}

#[test]
fn a_pair_that_another_node_holds_is_refused_with_that_nodes_name() {
    let server = Server::start();
    let volume = server.group.runtime.block_on(server.group.binder("elsewhere").attach("data")).unwrap();
    let (kind, message) = Client::greet(&server.socket, 3).go("data");
    assert!(kind & ERROR != 0 && message.contains("elsewhere"), "{message}");
    server.group.runtime.block_on(volume.write(0, "still mine".into())).unwrap();
    assert_eq!(server.group.holder("data").as_deref(), Some("elsewhere"));
}

#[test]
fn requests_wait_while_no_site_serves_and_none_fails() {
    let mut server = Server::start();
    let (mut client, data) = (server.open(), noise(1, 64 << 10));
    server.group.stop();
    for (index, block) in data.chunks(4096).enumerate() {
        client.send(WRITE, FUA, index as u64 * 4096, 4096, block).unwrap();
    }
    server.group.restart();
    let mut replies: Vec<_> = (0..16).map(|_| client.reply().unwrap()).collect();
    replies.sort();
    assert_eq!(replies, (0..16).map(|index| (0, index * 4096)).collect::<Vec<_>>());
    server.group.swap();
    assert!(client.read(0, data.len()) == data);
}

#[test]
fn the_largest_request_is_served_and_stopping_flushes_it() {
    let mut server = Server::start();
    let (mut client, data) = (server.open(), noise(2, 32 << 20));
    client.write(511, &data);
    assert!(client.read(511, data.len()) == data);
    assert!(server.image()[511..][..data.len()] == data);
    assert!(client.is_closed());
}

#[test]
fn a_bad_request_is_refused_changes_nothing_and_the_connection_goes_on() {
    let mut server = Server::start();
    let mut client = server.open();
    let too_long = vec![1; (32 << 20) + 1];
    assert_eq!(client.call(WRITE, 0, SIZE - 1, 2, b"ab"), ENOSPC);
    assert_eq!(client.call(WRITE, 0, u64::MAX, 2, b"ab"), ENOSPC);
    assert_eq!(client.call(WRITE, 1 << 9, 0, 2, b"ab"), EINVAL);
    assert_eq!(client.call(WRITE, 0, 0, too_long.len() as u32, &too_long), EINVAL);
    assert_eq!(client.call(WRITE_ZEROES, 0, SIZE, 1, &[]), ENOSPC);
    assert_eq!(client.call(READ, 0, SIZE - 1, 2, &[]), EINVAL);
    assert_eq!(client.call(READ, 0, 0, u32::MAX, &[]), EINVAL);
    assert_eq!(client.call(TRIM, 0, 4096, u32::MAX, &[]), EINVAL);
    assert_eq!(client.call(99, 0, 0, 0, &[]), EINVAL);
    assert_eq!(client.read(SIZE - 1, 1), [0]);

    client.send(WRITE, 0, 0, 4096, b"cut short").unwrap();
    drop(client);
    let mut client = server.open();
    client.0.write_all(&[0xff; 28]).unwrap();
    assert!(client.is_closed());
    assert!(server.image() == vec![0; SIZE as usize]);
}

#[test]
fn a_bad_option_is_refused_with_its_cause_and_the_handshake_goes_on() {
    let server = Server::start();
    let mut client = Client::greet(&server.socket, 3);
    assert_eq!(client.option(4711, b"").0, ERROR + 1);
    assert_eq!(client.option(OPT_GO, b"\0\0\0\x09data\0\0").0, ERROR + 3);
    assert_eq!(client.option(OPT_GO, &[0; 100_000]).0, ERROR + 9);
    let (kind, message) = client.go("../data");
    assert!(kind == ERROR + 6 && message.contains("no export \"../data\""), "{message}");
    assert_eq!(client.go("data").0, REP_ACK);
    assert!(Client::greet(&server.socket, 1 << 20).is_closed());
}

#[test]
fn an_old_client_can_choose_by_export_name() {
    let server = Server::start();
    let mut client = Client::greet(&server.socket, 1);
    client.send_option(OPT_EXPORT_NAME, b"data");
    assert_eq!(client.take(8 + 2 + 124)[..8], SIZE.to_be_bytes());
    client.write(0, b"old");
    assert_eq!(client.read(0, 3), b"old");
}

#[test]
fn a_new_client_sees_that_a_pair_in_use_has_grown() {
    let mut server = Server::start();
    let mut old = server.open();
    server.group.grow("data", SIZE + 4096);
    assert_eq!(run("nbdinfo", &[&"--size", &server.uri("data")]), (SIZE + 4096).to_string());
    let mut new = server.open();
    new.write(SIZE, &[7; 4096]);
    old.write(0, &[8; 4096]);
    old.flush();
    drop((old, new));
    let image = server.image();
    assert!(image[..4096] == [8; 4096] && image[SIZE as usize..] == [7; 4096]);
}

#[test]
fn clients_that_never_choose_an_export_keep_nobody_out() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let server = Server::start();
    let mut idle = server.open();
    let mut dawdlers: Vec<_> = (1..2048).map(|_| Client::greet(&server.socket, 3)).collect();
    std::thread::scope(|scope| {
        let latecomer = scope.spawn(|| Client::open(&server.socket, "data").read(0, 1));
        // No step of theirs ever times out.
        while !latecomer.is_finished() {
            dawdlers.retain_mut(|dawdler| dawdler.0.write_all(b"IHAVEOPT\0\0\0\x63\0\0\0\0").is_ok());
            dawdlers.retain_mut(|dawdler| dawdler.0.read(&mut [0; 256]).is_ok_and(|length| length > 0));
        }
        assert_eq!(latecomer.join().unwrap(), [0]);
    });
    assert_eq!(idle.read(0, 1), [0]);
}
