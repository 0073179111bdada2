//! Leaving out of a control message what the same connection has said before.
//!
//! Orders and reports each have an entry for every pair, and are exchanged many times a second, yet few of those
//! entries ever change. A new connection starts from nothing, so its first messages are complete.

use gemel_control::{PerPair, Request, Response, VolumeOrder, VolumeReport};
use serde::{Deserialize, Serialize};
use std::mem;

/// A message that may have an entry for each pair.
pub trait Listed {
    type Entry: Clone + PartialEq;

    fn entries(&mut self) -> Option<&mut PerPair<Self::Entry>>;
}

impl Listed for Request {
    type Entry = VolumeOrder;

    fn entries(&mut self) -> Option<&mut PerPair<VolumeOrder>> {
        if let Self::Direct(orders) = self { Some(&mut orders.volumes) } else { None }
    }
}

impl Listed for Response {
    type Entry = VolumeReport;

    fn entries(&mut self) -> Option<&mut PerPair<VolumeReport>> {
        if let Self::Report(report) = self { Some(&mut report.volumes) } else { None }
    }
}

/// A message with only the entries that are new or have changed.
#[derive(Serialize, Deserialize)]
pub struct Abridged<M> {
    message: M,
    /// The pairs that no longer have an entry.
    gone: Vec<String>,
}

/// The entries of the last message in one direction. Both ends keep one.
pub struct Said<M: Listed>(PerPair<M::Entry>);

impl<M: Listed> Default for Said<M> {
    fn default() -> Self {
        Self(PerPair::default())
    }
}

impl<M: Listed> Said<M> {
    pub fn abridge(&mut self, mut message: M) -> Abridged<M> {
        let mut gone = Vec::new();
        if let Some(entries) = message.entries() {
            let before = mem::replace(&mut self.0, mem::take(entries));
            if before != self.0 {
                gone.extend(before.keys().filter(|pair| !self.0.contains_key(*pair)).cloned());
                let changed = self.0.iter().filter(|(pair, entry)| before.get(*pair) != Some(entry));
                *entries = changed.map(|(pair, entry)| (pair.clone(), entry.clone())).collect();
            }
        }
        Abridged { message, gone }
    }

    pub fn complete(&mut self, Abridged { mut message, gone }: Abridged<M>) -> M {
        if let Some(entries) = message.entries() {
            gone.iter().for_each(|pair| drop(self.0.remove(pair)));
            entries.iter().for_each(|(pair, entry)| drop(self.0.insert(pair.clone(), entry.clone())));
            entries.clone_from(&self.0);
        }
        message
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use gemel_control::Report;

    #[test]
    fn only_changes_are_sent_and_the_other_end_has_the_whole_report() {
        let (mut sender, mut receiver) = (Said::default(), Said::default());
        let mut send = |pairs: &[(&str, u64)]| {
            let volume = |&(pair, breaks): &(&str, u64)| (pair.into(), VolumeReport { breaks, ..Default::default() });
            let report = Report { volumes: pairs.iter().map(volume).collect(), ..Report::default() };
            let mut abridged = sender.abridge(Response::Report(report.clone().into()));
            let sent: Vec<_> = abridged.message.entries().unwrap().keys().cloned().collect();
            assert!(matches!(receiver.complete(abridged), Response::Report(whole) if *whole == report));
            // A message of another kind in between changes nothing.
            receiver.complete(sender.abridge(Response::Loss(None)));
            sent.join(" ")
        };
        assert_eq!(send(&[("a", 0), ("b", 0)]), "a b");
        assert_eq!(send(&[("a", 0), ("b", 0)]), "");
        assert_eq!(send(&[("a", 0), ("b", 1), ("c", 0)]), "b c");
        assert_eq!(send(&[("c", 0)]), "");
        assert_eq!(send(&[]), "");
        assert_eq!(send(&[("a", 0)]), "a");
    }
}
