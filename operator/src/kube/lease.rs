//! Leader election on a Lease.
//!
//! It only saves work: records change by compare-and-swap, so two leaders at once are safe. Every write carries the
//! resourceVersion that was read, and expiry is timed on this process's own clock from when it last saw a change.

use super::Error;
use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::api::{ObjectMeta, PostParams};
use kube::{Api, Client};
use std::time::Duration;
use tokio::time::{Instant, sleep, timeout, timeout_at};

const NAME: &str = "gemel-operator";

/// Short, because a Sync group whose standby dies along with the leader holds its writes until the next one acts.
const TERM: Duration = Duration::from_secs(8);
const RENEW_EVERY: Duration = Duration::from_secs(2);
const LOOK_EVERY: Duration = Duration::from_secs(1);

pub struct Election {
    api: Api<Lease>,
    candidate: String,
    seen: Sighting,
}

/// The version of the Lease that was last read, and since when it has stood.
#[derive(Default)]
struct Sighting(Option<(Option<String>, Instant)>);

impl Sighting {
    fn is_open(&mut self, lease: &Lease, candidate: &str, now: Instant) -> bool {
        let version = &lease.metadata.resource_version;
        self.0.take_if(|(seen, _)| seen != version);
        let (_, since) = self.0.get_or_insert_with(|| (version.clone(), now));
        holder(lease).is_none_or(|holder| holder == candidate) || now - *since >= TERM
    }
}

impl Election {
    pub fn new(client: Client, namespace: &str, candidate: &str) -> Self {
        Self { api: Api::namespaced(client, namespace), candidate: candidate.into(), seen: Sighting::default() }
    }

    /// Returns once this process leads.
    pub async fn win(&mut self) {
        loop {
            match timeout(TERM, self.claim()).await.unwrap_or(Err(Error::Timeout)) {
                Ok(true) => return,
                Ok(false) => {}
                Err(error) if error.is_conflict() => {}
                Err(error) => tracing::warn!("cannot take the Lease {NAME}: {error}"),
            }
            sleep(LOOK_EVERY).await;
        }
    }

    /// Renews the Lease, and returns once another process holds it.
    ///
    /// An API server that does not answer is no reason to step down: a replicator that restarts meanwhile still
    /// needs its orders, and nothing can be decided without a write.
    pub async fn hold(&mut self) {
        loop {
            let next = Instant::now() + RENEW_EVERY;
            match timeout_at(next + RENEW_EVERY, self.claim()).await.unwrap_or(Err(Error::Timeout)) {
                Ok(true) => {}
                Ok(false) => return,
                Err(error) => tracing::warn!("cannot renew the Lease {NAME}: {error}"),
            }
            tokio::time::sleep_until(next).await;
        }
    }

    /// Lets the next leader start without waiting out the term.
    pub async fn resign(&self) {
        let clear = async {
            let mut lease = self.api.get(NAME).await?;
            if holder(&lease) == Some(&self.candidate) {
                lease.spec.get_or_insert_default().holder_identity = None;
                self.api.replace(NAME, &PostParams::default(), &lease).await?;
            }
            Ok(())
        };
        if let Err(error) = timeout(RENEW_EVERY, clear).await.unwrap_or(Err(Error::Timeout)) {
            tracing::warn!("cannot give up the Lease {NAME}, so it will run out: {error}");
        }
    }

    async fn claim(&mut self) -> Result<bool, Error> {
        let Some(mut lease) = self.api.get_opt(NAME).await? else {
            let metadata = ObjectMeta { name: Some(NAME.into()), ..ObjectMeta::default() };
            let lease = Lease { metadata, spec: Some(self.term_after(LeaseSpec::default())) };
            self.api.create(&PostParams::default(), &lease).await?;
            return Ok(true);
        };
        if !self.seen.is_open(&lease, &self.candidate, Instant::now()) {
            return Ok(false);
        }
        lease.spec = Some(self.term_after(lease.spec.unwrap_or_default()));
        self.api.replace(NAME, &PostParams::default(), &lease).await?;
        Ok(true)
    }

    fn term_after(&self, mut spec: LeaseSpec) -> LeaseSpec {
        let now = Some(MicroTime(Timestamp::now()));
        if spec.holder_identity.as_ref() != Some(&self.candidate) {
            spec.holder_identity = Some(self.candidate.clone());
            spec.acquire_time = now.clone();
            spec.lease_transitions = Some(spec.lease_transitions.map_or(0, |count| count.saturating_add(1)));
        }
        LeaseSpec { renew_time: now, lease_duration_seconds: Some(TERM.as_secs() as i32), ..spec }
    }
}

/// The pod that holds the Lease of the installation in `namespace`, if any does.
pub async fn leader(client: Client, namespace: &str) -> kube::Result<Option<String>> {
    let lease = Api::<Lease>::namespaced(client, namespace).get_opt(NAME).await?;
    Ok(lease.as_ref().and_then(holder).map(String::from))
}

fn holder(lease: &Lease) -> Option<&str> {
    lease.spec.as_ref()?.holder_identity.as_deref().filter(|holder| !holder.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lease(holder: &str, version: &str) -> Lease {
        Lease {
            metadata: ObjectMeta { resource_version: Some(version.into()), ..ObjectMeta::default() },
            spec: Some(LeaseSpec {
                holder_identity: Some(holder.into()),
                renew_time: Some(MicroTime(Timestamp::UNIX_EPOCH)),
                ..LeaseSpec::default()
            }),
        }
    }

    #[test]
    fn a_lease_runs_out_a_term_after_its_last_change_whatever_time_it_shows() {
        let (mut seen, start) = (Sighting::default(), Instant::now());
        assert!(!seen.is_open(&lease("other", "1"), "me", start));
        assert!(!seen.is_open(&lease("other", "2"), "me", start + TERM));
        assert!(!seen.is_open(&lease("other", "2"), "me", start + TERM + TERM / 2));
        assert!(seen.is_open(&lease("other", "2"), "me", start + TERM * 2));
    }

    #[test]
    fn a_lease_that_is_ours_or_nobodys_is_open_at_once() {
        assert!(Sighting::default().is_open(&lease("me", "1"), "me", Instant::now()));
        assert!(Sighting::default().is_open(&lease("", "1"), "me", Instant::now()));
    }
}
