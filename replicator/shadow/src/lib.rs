//! A shadow: a second copy of one pair inside one site.
//!
//! ```text
//!   source's replicator ── Feed ── Worker ── Holder ── own replicator ── applications, while it is Split
//!           ╰───────── Holder, in a restore ──╯  ╰─ Feed ─╯      ╰── Feed of a second-level shadow
//! ```
//!
//! The shadow's volume is kept by an ordinary replicator that runs in the same process and has no peer. So a split
//! shadow has a journal, attachments and fencing like any pair, and can be the source of further shadows.

mod config;
mod control;
mod feed;
mod holder;
mod mend;
mod note;
mod site;
mod worker;

pub use config::{Config, JOURNAL_BYTES, Source, identity};
pub use gemel_mirror::Error;

use gemel_control::shadow::Report;
use gemel_mirror::Host;
use site::Site;
use tokio::sync::{mpsc, watch};

/// Runs the shadow until `stop`. It needs a runtime with several threads.
pub async fn serve(config: Config, stop: impl Future<Output = ()>) -> Result<(), Error> {
    let ((operators, connections), (caller, calls)) = (mpsc::channel(1), mpsc::channel(8));
    let (orders, report) = (watch::Sender::new(None), watch::Sender::new(Report::default()));
    let site = Site::new(caller, &config);
    let worker = worker::Worker::new(&config, site.clone(), report.clone())?;
    let work = async {
        tokio::select! {
            () = worker.run(&config.uid, orders.clone()) => {}
            () = control::answer(connections, &config.uid, &orders, &report, &site) => {}
            () = stop => {}
        }
    };
    gemel_mirror::serve_for(Some(Host { operators, calls }), config.replicator(), work).await
}
