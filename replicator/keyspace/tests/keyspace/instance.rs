//! A keyspace driven as a facility drives it, on a clock that the test moves.

use bytes::Bytes;
use gemel_keyspace::{ClientId, Command, Halt, Keyspace, OUT_OF_MEMORY, Route, SHARDS};
use gemel_structure::Kind;

pub const START_MS: u64 = 1_800_000_000_000;

pub fn client(number: u64) -> ClientId {
    ClientId { connector: 7, number }
}

pub fn words(line: &str) -> Vec<Bytes> {
    line.split(' ').map(|word| Bytes::from(word.to_owned())).collect()
}

pub fn command(number: u64, line: &str) -> Command {
    Command::new(client(number), false, words(line)).unwrap()
}

/// A reply on one line, without the lengths of its strings.
pub fn show(reply: &[u8]) -> String {
    let text = String::from_utf8_lossy(reply);
    let lines = text.split_terminator("\r\n").filter(|line| *line == "$-1" || !line.starts_with('$'));
    lines.map(|line| if line == "$-1" { "nil" } else { line }).collect::<Vec<_>>().join(" ")
}

pub fn digests(keyspace: &Keyspace) -> Vec<u64> {
    (0..SHARDS).map(|shard| keyspace.digest(shard)).collect()
}

pub struct Instance {
    pub keyspace: Keyspace,
    pub now_ms: u64,
}

impl Instance {
    pub fn new() -> Self {
        Self::sized(Kind::List, 1 << 30)
    }

    pub fn sized(kind: Kind, size_bytes: u64) -> Self {
        Self { keyspace: Keyspace::new(kind, size_bytes), now_ms: START_MS }
    }

    /// None if the command must wait.
    pub fn submit(&mut self, command: &Command) -> Option<Bytes> {
        match command.route() {
            Route::Read => self.keyspace.read(command, self.now_ms).or_else(|| self.write(command)),
            Route::Scan => self.keyspace.resolve(command, self.now_ms).map_or_else(Some, |write| self.write(&write)),
            Route::Write | Route::Blocking { .. } => self.write(command),
        }
    }

    fn write(&mut self, command: &Command) -> Option<Bytes> {
        loop {
            match self.keyspace.prepare(std::slice::from_ref(command), self.now_ms) {
                Ok(mut prepared) => {
                    self.keyspace.commit(prepared.edits);
                    return prepared.replies.remove(0);
                }
                Err(Halt::Failed(reply)) => return Some(reply),
                Err(Halt::Full { needed_bytes }) => match self.keyspace.eviction(needed_bytes, self.now_ms) {
                    Some(eviction) => drop(self.write(&eviction)),
                    None => return Some(OUT_OF_MEMORY.into()),
                },
            }
        }
    }

    pub fn send(&mut self, number: u64, args: Vec<Bytes>) -> String {
        let reply = Command::new(client(number), false, args).map_or_else(Some, |command| self.submit(&command));
        reply.map_or("waits".into(), |reply| show(&reply))
    }

    pub fn run_as(&mut self, number: u64, line: &str) -> String {
        self.send(number, words(line))
    }

    pub fn run(&mut self, line: &str) -> String {
        self.run_as(0, line)
    }

    /// Runs each line, and compares its reply with what follows its arrow.
    #[track_caller]
    pub fn expect(&mut self, lines: &[&str]) {
        for line in lines {
            let (request, reply) = line.split_once(" => ").unwrap();
            assert_eq!(self.run(request), reply, "{request}");
        }
    }

    /// Moves the clock, and does the chores that have become due.
    pub fn pass(&mut self, milliseconds: u64) {
        self.now_ms += milliseconds;
        while let Some(expiry) = self.keyspace.expiry(self.now_ms) {
            self.write(&expiry);
        }
    }

    /// Does what a facility does when a client has gone.
    pub fn disconnect(&mut self, number: u64) {
        while let Some(release) = self.keyspace.release(client(number)) {
            self.write(&release);
        }
    }

    /// Another instance, made from this one's dumps.
    pub fn copy(&self) -> Self {
        let mut copy = Self { now_ms: self.now_ms, ..Self::new() };
        (0..SHARDS).for_each(|shard| copy.keyspace.restore(shard, self.keyspace.dump(shard)).unwrap());
        copy
    }
}
