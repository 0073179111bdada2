use super::*;
use crate::signals::{Round, Slot};
use gemel_control::Epoch;
use gemel_keyspace::{ClientId, Command, SHARDS};
use gemel_structure::{Id, Kind};
use tempfile::TempDir;

const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-1");

/// A log being written, and the digest that its instance had after each batch of `log.next`.
struct Scene {
    folder: TempDir,
    log: Log,
    instance: Instance,
    sequence: u64,
    digests: Vec<(u64, String)>,
}

fn instance() -> Instance {
    let mut instance = Instance::new(Kind::List, Id("first".into()));
    instance.resize(1 << 20);
    instance
}

fn command(text: &str) -> Command {
    Command::new(ClientId::default(), false, text.split(' ').map(|word| word.to_owned().into()).collect()).unwrap()
}

fn open(folder: &Path) -> Result<(Instance, Option<Recovered>), Error> {
    let mut instance = instance();
    let (_, recovered) = Log::open(folder, &mut instance)?;
    Ok((instance, recovered))
}

fn copy_of(folder: &Path) -> TempDir {
    let copy = TempDir::new().unwrap();
    for file in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        fs::write(copy.path().join(file.file_name()), fs::read(file.path()).unwrap()).unwrap();
    }
    copy
}

impl Scene {
    /// It stops in the middle of a snapshot, with one change backed out and one in doubt.
    fn new() -> Self {
        let (folder, mut instance) = (TempDir::new().unwrap(), instance());
        let (log, _) = Log::open(folder.path(), &mut instance).unwrap();
        let mut scene = Self { folder, log, instance, sequence: 0, digests: Vec::new() };
        scene.begin(Job::Discard);
        scene.append(&[Entry::Whole]);
        scene.log.run(Job::Promote).unwrap();
        for text in ["SET plain text", "RPUSH jobs a b c", "HSET user name ada", "ZADD scores 1.5 ada", "INCR count"] {
            scene.run(text, Some(true));
        }
        scene.digests = vec![(0, scene.instance.digest())];
        scene.begin(Job::Roll);
        scene.run("LPOP jobs", Some(true));
        let shards = scene.instance.snapshot(&mut 0, 16);
        scene.append(&shards);
        scene.run("DEL plain", Some(false));
        scene.run("INCR count", None);
        scene
    }

    fn begin(&mut self, job: Job) {
        self.log.run(job).unwrap();
        self.append(&[self.instance.opening(&self.instance.name), vec![Entry::Served(Epoch(3))]].concat());
    }

    fn run(&mut self, text: &str, commits: Option<bool>) {
        self.sequence += 1;
        let slot = Slot { connector: 7, number: 1 };
        let (round, commands) = (Round { sequence: self.sequence, slot, attempt: 0 }, [command(text)]);
        let latches = Command::latches(&commands);
        let change = self.instance.prepare(round, &commands, &latches, 1000).unwrap();
        let prepared = Entry::Prepared(change.encode());
        match commits {
            Some(false) => self.instance.back_out(change),
            _ => self.instance.commit(change, &latches),
        }
        let end = commits.map(|commits| if commits { Entry::Committed(slot) } else { Entry::BackedOut(slot) });
        self.append(&[vec![prepared], Vec::from_iter(end)].concat());
    }

    fn append(&mut self, entries: &[Entry]) {
        self.log.run(Job::Append(entries.iter().flat_map(Wire::encode).collect())).unwrap();
        self.digests.push((self.log.tail.as_ref().unwrap().end, self.instance.digest()));
    }

    fn edited(&self, name: &str, edit: impl FnOnce(&mut Vec<u8>)) -> TempDir {
        let copy = copy_of(self.folder.path());
        let mut bytes = fs::read(copy.path().join(name)).unwrap();
        edit(&mut bytes);
        fs::write(copy.path().join(name), bytes).unwrap();
        copy
    }
}

#[test]
fn a_log_that_is_cut_short_opens_at_its_last_whole_batch() {
    let scene = Scene::new();
    let ends = scene.digests.iter().map(|(end, _)| *end);
    for length in ends.flat_map(|end| [end.saturating_sub(1), end, end + 1, end + HEADER_BYTES as u64]) {
        let copy = scene.edited(NEXT, |bytes| bytes.resize(length as usize, 0));
        let (_, digest) = scene.digests.iter().rfind(|(end, _)| *end <= length).unwrap();
        assert_eq!(&open(copy.path()).unwrap().0.digest(), digest, "at {length}");
    }
}

#[test]
fn damage_before_the_last_batch_is_refused_and_nothing_is_changed() {
    let scene = Scene::new();
    let last_batch = scene.digests[scene.digests.len() - 2].0 as usize;
    for (name, length) in [(LOG, fs::read(scene.folder.path().join(LOG)).unwrap().len()), (NEXT, last_batch)] {
        for at in (0..length).step_by(13) {
            let copy = scene.edited(name, |bytes| bytes[at] ^= 1);
            let before = fs::read(copy.path().join(name)).unwrap();
            assert!(matches!(open(copy.path()), Err(Error::Damaged { .. })), "{name} at {at}");
            assert_eq!(fs::read(copy.path().join(name)).unwrap(), before);
        }
    }
}

#[test]
fn a_newer_format_is_refused_by_name() {
    let copy = Scene::new().edited(LOG, |bytes| {
        bytes[4] = 2;
        let checksum = crc32c(&bytes[..HEADER_BYTES - 4]);
        bytes[HEADER_BYTES - 4..HEADER_BYTES].copy_from_slice(&checksum.to_le_bytes());
    });
    assert!(open(copy.path()).err().unwrap().to_string().contains("has format 2"));
}

#[test]
fn a_new_file_without_its_predecessor_counts_only_when_it_is_whole() {
    let mut scene = Scene::new();
    fs::remove_file(scene.folder.path().join(LOG)).unwrap();
    assert!(open(copy_of(scene.folder.path()).path()).unwrap().1.is_none());
    let mut next = open(copy_of(Path::new(FIXTURE)).path()).unwrap().1.unwrap().unfinished.next_shard.unwrap();
    scene.append(&[Entry::Committed(Slot { connector: 7, number: 1 })]);
    while next < SHARDS {
        let shards = scene.instance.snapshot(&mut next, usize::MAX);
        scene.append(&shards);
    }
    scene.append(&[Entry::Whole]);
    let copy = copy_of(scene.folder.path());
    assert_eq!(open(copy.path()).unwrap().0.digest(), scene.instance.digest());
    assert!(copy.path().join(LOG).exists() && !copy.path().join(NEXT).exists());
}

#[test]
fn two_facilities_cannot_share_a_folder() {
    let scene = Scene::new();
    assert!(open(scene.folder.path()).err().unwrap().to_string().contains("another facility has it open"));
}

#[test]
fn format_1_opens_whole() {
    let (mut instance, recovered) = open(copy_of(Path::new(FIXTURE)).path()).unwrap();
    assert_eq!((&*instance.name.0, instance.served_in), ("first", Some(Epoch(3))));
    let slot = Slot { connector: 7, number: 1 };
    assert_eq!(recovered.unwrap().unfinished.in_doubt, [slot]);
    assert_eq!(instance.result(slot).unwrap().1, [Some(Bytes::from(":2\r\n"))]);
    for (text, reply) in [
        ("GET plain", "$4\r\ntext\r\n"),
        ("GET count", "$1\r\n2\r\n"),
        ("LRANGE jobs 0 -1", "*2\r\n$1\r\nb\r\n$1\r\nc\r\n"),
        ("HGET user name", "$3\r\nada\r\n"),
        ("ZSCORE scores ada", "$3\r\n1.5\r\n"),
    ] {
        assert_eq!(instance.keyspace.read(&command(text), 2000).unwrap(), reply);
    }
}

#[test]
fn what_is_written_is_still_the_current_format() {
    let (scene, fixture) = (Scene::new(), Path::new(FIXTURE).with_file_name(format!("format-{FORMAT}")));
    if std::env::var_os("GEMEL_NEW_FIXTURE").is_some() && fs::create_dir(&fixture).is_ok() {
        [LOG, NEXT].iter().for_each(|name| drop(fs::copy(scene.folder.path().join(name), fixture.join(name))));
    }
    for name in [LOG, NEXT] {
        assert!(fs::read(scene.folder.path().join(name)).unwrap() == fs::read(fixture.join(name)).unwrap(), "{name}");
    }
}

#[test]
fn opening_writes_the_last_batch_again_in_case_its_sync_had_failed() {
    let written = || -> u64 {
        let counts = fs::read_to_string("/proc/thread-self/io").unwrap();
        counts.lines().find_map(|line| line.strip_prefix("wchar: ")?.parse().ok()).unwrap()
    };
    let scene = Scene::new();
    let [(start, _), (end, _)] = scene.digests.last_chunk().unwrap();
    let (copy, before) = (copy_of(scene.folder.path()), written());
    open(copy.path()).unwrap();
    assert_eq!(written() - before, end - start);
    assert_eq!(fs::read(copy.path().join(NEXT)).unwrap(), fs::read(scene.folder.path().join(NEXT)).unwrap());
}
