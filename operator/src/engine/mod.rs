//! The loop that both drivers share.
//!
//! Objects name nothing outside their namespace, so each namespace has one task that owns all that is known of it.
//! That task never waits: calls to replicators and writes run beside it, and come back as its next input.

mod caller;
mod facilities;
mod jobs;
mod namespace;
mod pace;
mod pairs;
mod polling;
mod shadows;
mod site;
mod steps;
mod structures;

use crate::{Change, Driver};
use gemel_net::Tls;
use namespace::Namespace;
use std::{collections::BTreeMap, sync::Arc};
use tokio::{sync::mpsc, task::JoinSet};

/// Runs until `changes` is closed. Dropping the future stops all of its work.
pub async fn run<D: Driver>(driver: Arc<D>, tls: Tls, mut changes: mpsc::Receiver<Change>) {
    let mut namespaces = BTreeMap::<String, mpsc::Sender<Change>>::new();
    let mut tasks = JoinSet::new();
    let mut listed = false;
    loop {
        let change = tokio::select! {
            change = changes.recv() => change,
            Some(Err(failure)) = tasks.join_next() => match failure.try_into_panic() {
                Ok(panic) => std::panic::resume_unwind(panic),
                Err(_) => return,
            },
        };
        let name = match &change {
            None => return,
            Some(Change::Listed) => None,
            Some(Change::Gone(_, key) | Change::Surroundings(key, _) | Change::StructureSurroundings(key, _)) => {
                Some(key.namespace.clone())
            }
            Some(Change::Put(object)) => object.metadata().namespace.clone(),
        };
        // A send fails only after a panic, which the next turn of the loop passes on.
        match (name, change) {
            (Some(name), Some(change)) => {
                let inbox = namespaces.entry(name.clone()).or_insert_with(|| {
                    let (inbox, changes) = mpsc::channel(256);
                    tasks.spawn(Namespace::new(name, driver.clone(), tls.clone(), listed).run(changes));
                    inbox
                });
                let _ = inbox.send(change).await;
            }
            (_, Some(Change::Listed)) => {
                listed = true;
                for inbox in namespaces.values() {
                    let _ = inbox.send(Change::Listed).await;
                }
            }
            _ => {}
        }
    }
}
