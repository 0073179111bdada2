//! `gemel demo`: local mode in a temporary directory, with every claim checked and every figure measured.

mod structures;
mod writer;

use crate::{backend::Backend, local::Local, roles, swap, table::counted, up, verify};
use anyhow::{Context, Result, anyhow, ensure};
use gemel_crds::{ConsistencyGroup, Kind, KindName, Object, Outcome, PROTECTED, READY, Span, SwapPlan};
use gemel_operator::local::{BINDER, PidFile, Request, stop_all};
use rustix::process::{Signal, kill_process};
use serde_json::json;
use std::{path::Path, time::Duration};
use writer::{Writer, read_back};

/// The group and its plan.
const BANK: &str = "bank";
const ROUND_TRIP_MILLIS: u64 = 80;
const AFTER: &str = "2s";
const BEAT: Duration = Duration::from_secs(1);

pub async fn run() -> Result<()> {
    let interrupted = roles::stop_signal()?;
    let folder = tempfile::Builder::new().prefix("gemel-demo-").tempdir().context("cannot make a directory")?;
    let demo = Demo::start(folder.path()).await?;
    let outcome = tokio::select! {
        outcome = demo.play() => outcome,
        () = interrupted => {
            stop_all(&demo.local.dir).await?;
            return Err(anyhow!("interrupted"));
        }
    };
    let stopped = stop_all(&demo.local.dir).await;
    match outcome.and(stopped.map_err(Into::into)).and_then(|()| compare_images(folder.path())) {
        Ok(()) => Ok(()),
        Err(error) => Err(error.context(format!("the demo failed; its logs are in {}/logs", folder.keep().display()))),
    }
}

fn compare_images(dir: &Path) -> Result<()> {
    for pair in ["data", "wal"] {
        let image = |site: &str| std::fs::read(dir.join(format!("sites/{site}/volumes/{pair}.img")));
        ensure!(image("east")? == image("west")?, "the two images of pair {pair} differ");
    }
    say!("\nStopped. The raw images at both sites are identical.");
    say!("To try it yourself: gemel --local DIR up -f manifests/examples/bank.yaml");
    Ok(())
}

struct Demo {
    local: Local,
    patience: Span,
}

impl Demo {
    async fn start(path: &Path) -> Result<Self> {
        let patience = "1m".parse()?;
        Ok(Self { local: up::start(path, &patience).await?, patience })
    }

    async fn swap(&self, site: &str, allow_data_loss: bool) -> Result<gemel_crds::LastSwap> {
        swap::committed(swap::request(&self.local, BANK, site, allow_data_loss, &self.patience).await?)
    }

    async fn play(&self) -> Result<()> {
        say!("Starting two sites, east and west, with one group of two volumes.");
        self.local.apply(&Object::parse_all(include_str!("bank.yaml"))?).await?;
        up::until_ready(&self.local, &self.patience).await?;
        let last = self.swap_under_load().await?;
        let last = self.lose_the_storage(last).await?;
        self.lose_everything(last).await?;
        self.keep_a_lock_and_a_queue().await
    }

    async fn swap_under_load(&self) -> Result<u64> {
        say!("\n1. Swaps under load (Sync)");
        let writer = Writer::start(&self.local.dir, 0).await?;
        let rate = writer.run_for(BEAT).await?;
        say!("   An application writes to both volumes in turn, and flushes each write: {rate} in a second.");
        for site in ["west", "east"] {
            writer.take_longest();
            let swap = self.swap(site, false).await?;
            writer.run_for(BEAT / 2).await?;
            let (pause, longest) = (swap.pause_millis, writer.take_longest().as_millis());
            say!(
                "   Swapped to {site}: the pause was {pause} ms, and the application's slowest write took {longest} ms."
            );
        }
        self.check(writer).await
    }

    async fn lose_the_storage(&self, last: u64) -> Result<u64> {
        say!("\n2. A site fails under the application (Async, {ROUND_TRIP_MILLIS} ms between the sites)");
        self.local.patch_spec(KindName::ConsistencyGroup, BANK, json!({ "mode": "Async" })).await?;
        self.local.call(Request::DelayLink { round_trip_millis: ROUND_TRIP_MILLIS }).await?;
        self.until_protected().await?;
        self.set_automatic(json!({ "after": AFTER })).await?;
        let writer = Writer::start(&self.local.dir, last).await?;
        say!("   Flushes no longer wait for the other site: {} in a second.", writer.run_for(BEAT).await?);
        writer.take_longest();
        self.local.kill_site("east").await?;
        let moved = |plan: SwapPlan| {
            Ok(plan.last_swap().filter(|last| last.automatic && last.outcome == Outcome::Committed).map(drop))
        };
        self.local.follow(BANK, self.patience.duration(), moved).await?.context("the plan did not fail over")?;
        writer.run_for(BEAT / 2).await?;
        say!("   Killed east. After {AFTER} the plan failed over by itself, and the binder replayed what west lacked.");
        say!("   The application's slowest write took {} ms.", writer.take_longest().as_millis());
        self.bring_back("east").await?;
        let pause = self.swap("east", false).await?.pause_millis;
        say!("   Failed back to east with a planned swap: the pause was {pause} ms.");
        self.check(writer).await
    }

    async fn lose_everything(&self, last: u64) -> Result<()> {
        say!("\n3. A site fails and takes the application with it (Async)");
        self.set_automatic(json!(null)).await?;
        let writer = Writer::start(&self.local.dir, last).await?;
        writer.run_for(BEAT).await?;
        let binder = PidFile::holder(&self.local.dir.pid_file(BINDER)).context("the binder is not running")?;
        self.local.call(Request::CutLink(true)).await?;
        writer.run_for(BEAT / 20).await?;
        kill_process(binder, Signal::KILL)?;
        self.local.kill_site("east").await?;
        // Its connection has just been broken on purpose.
        let (flushed, _) = writer.stop();
        self.local.call(Request::CutLink(false)).await?;
        self.swap("west", true).await?;
        say!("   Cut the link, killed east and the binder after write {flushed}, and failed over to west.");
        let held = read_back(&self.local.dir).await?;
        say!("   West holds exactly writes 1 to {held}, across both volumes, and nothing after them.");
        self.bring_back("east").await?;

        // The write that was in flight may be in the journal as well.
        let missing = flushed.saturating_sub(held);
        let reported = self.local.follow(BANK, self.patience.duration(), |plan: SwapPlan| {
            Ok(plan.last_swap().and_then(|last| last.lost_writes).filter(|lost| (missing..=missing + 1).contains(lost)))
        });
        let lost = reported.await?.with_context(|| format!("the loss report does not list {missing} writes"))?;
        say!("   The loss report lists the {} that followed, each with its volume and offset.", counted(lost, "write"));
        Ok(())
    }

    async fn check(&self, writer: Writer) -> Result<u64> {
        let (last, outcome) = writer.stop();
        outcome?;
        let held = read_back(&self.local.dir).await?;
        ensure!(held == last, "the application completed {last} writes, but the volumes hold {held}");
        say!("   No write failed. Read everything back: the volumes hold exactly writes 1 to {last}.");
        Ok(last)
    }

    async fn bring_back(&self, site: &str) -> Result<()> {
        self.local.call(Request::StartSite(site.into())).await?;
        self.until_protected().await?;
        let differing = verify::compare(&self.local, BANK, false).await?.differing_bytes;
        ensure!(differing == 0, "the copies differ in {differing} bytes");
        say!("   Started {site} again. It became the standby and was resynced; the copies match.");
        Ok(())
    }

    async fn set_automatic(&self, automatic: serde_json::Value) -> Result<()> {
        self.local.patch_spec(KindName::SwapPlan, BANK, json!({ "automatic": automatic })).await?;
        let ready = |plan: SwapPlan| Ok(plan.holds(READY).then_some(()));
        self.local.follow(BANK, self.patience.duration(), ready).await?.context("the plan is not Ready")
    }

    async fn until_protected(&self) -> Result<()> {
        let protected = |group: ConsistencyGroup| Ok(group.holds(PROTECTED).then_some(()));
        self.local.follow(BANK, self.patience.duration(), protected).await?.context("the group is not Protected")
    }
}
