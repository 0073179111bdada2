//! The demo's last part: a lock and a queue, whose clients live through the loss of a site.

use super::{BEAT, Demo};
use crate::{backend::Backend, resp::Client, up};
use anyhow::{Context, Result, anyhow, ensure};
use gemel_crds::{DuplexedStructure, Kind, Object, PASSWORD_KEY, PROTECTED, StructureStatus};
use serde_json::Value;
use std::sync::mpsc::{self, TryRecvError};
use std::time::{Duration, Instant};

const JOBS: &str = "jobs";
const LOCKS: &str = "locks";
const LEASE_MILLIS: u64 = 600_000;

/// How far the queue's client got.
#[derive(Default)]
struct Work {
    pushed: u64,
    popped: u64,
    longest: Duration,
}

impl Work {
    fn call(&mut self, client: &mut Client, command: &str) -> Result<Value> {
        let (start, reply) = (Instant::now(), client.call(command)?);
        self.longest = self.longest.max(start.elapsed());
        Ok(reply)
    }

    fn push(&mut self, client: &mut Client) -> Result<()> {
        self.pushed += 1;
        let length = self.call(client, &format!("RPUSH queue {}", self.pushed))?;
        ensure!(length == self.pushed - self.popped, "pushing job {} gave {length}", self.pushed);
        Ok(())
    }

    fn pop(&mut self, client: &mut Client) -> Result<()> {
        self.popped += 1;
        let (job, expected) = (self.call(client, "LPOP queue")?, self.popped.to_string());
        ensure!(job == expected, "the queue gave {job} in place of job {expected}");
        Ok(())
    }
}

fn acquire(client: &mut Client, owner: &str) -> Result<Option<u64>> {
    let reply = client.call(&format!("LOCK.ACQUIRE ledger {owner} EXCLUSIVE {LEASE_MILLIS}"))?;
    ensure!(reply.is_u64() || reply.is_null(), "LOCK.ACQUIRE gave {reply}");
    Ok(reply.as_u64())
}

impl Demo {
    pub(super) async fn keep_a_lock_and_a_queue(&self) -> Result<()> {
        say!("\n4. A site fails under a lock and a queue (Redis protocol)");
        self.local.call(super::Request::DelayLink { round_trip_millis: 0 }).await?;
        self.local.apply(&Object::parse_all(include_str!("structures.yaml"))?).await?;
        up::until_ready(&self.local, &self.patience).await?;
        let (mut first, mut second) = (self.connect(LOCKS).await?, self.connect(LOCKS).await?);
        let token = acquire(&mut first, "first")?.context("a free lock was refused")?;
        say!("   One client takes a lock, with fencing token {token}. Another pushes and pops numbered jobs.");

        let (mut queue, (running, stop)) = (self.connect(JOBS).await?, mpsc::channel::<()>());
        let worker = std::thread::spawn(move || -> Result<Work> {
            let mut work = Work::default();
            while stop.try_recv() == Err(TryRecvError::Empty) {
                [Work::push, Work::push, Work::pop].iter().try_for_each(|step| step(&mut work, &mut queue))?;
            }
            while work.popped < work.pushed {
                work.pop(&mut queue)?;
            }
            Ok(work)
        });
        tokio::time::sleep(BEAT / 2).await;
        self.local.kill_site("east").await?;
        ensure!(acquire(&mut second, "second")?.is_none(), "the lock has two holders");
        tokio::time::sleep(BEAT / 4).await;
        drop(running);
        let Work { pushed, longest, .. } = worker.join().map_err(|_| anyhow!("the queue's client panicked"))??;
        say!("   Killed east. No connection dropped, and the slowest command took {} ms.", longest.as_millis());
        say!("   The queue gave jobs 1 to {pushed}, each once and in order.");
        ensure!(first.call("LOCK.RELEASE ledger first")? == 1, "the lock has forgotten its holder");
        let next = acquire(&mut second, "second")?.filter(|next| *next > token).context("the token did not grow")?;
        say!("   The lock stayed held. Once it was released, a rival got it with token {next}.");

        self.bring_back("east").await?;
        for name in [JOBS, LOCKS] {
            self.duplexed(name).await?;
        }
        say!("   Both structures were copied back to east, and are duplexed again.");
        Ok(())
    }

    async fn duplexed(&self, name: &str) -> Result<StructureStatus> {
        let protected = |it: DuplexedStructure| Ok(it.holds(PROTECTED).then_some(it.status).flatten());
        let status = self.local.follow(name, self.patience.duration(), protected).await?;
        status.with_context(|| format!("structure {name} is not Protected"))
    }

    async fn connect(&self, name: &str) -> Result<Client> {
        let status = self.duplexed(name).await?;
        let (endpoint, secret) = status.endpoint.zip(status.password_secret).context("the status is incomplete")?;
        let password = String::from_utf8(self.local.secret(&secret, PASSWORD_KEY).await?)?;
        let mut client = Client::connect(&endpoint).with_context(|| format!("cannot connect to {endpoint}"))?;
        ensure!(
            client.call(&format!("AUTH {}", password.trim_end()))? == "OK",
            "structure {name} refuses its password"
        );
        Ok(client)
    }
}
