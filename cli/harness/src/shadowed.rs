//! The shadows of a [`Scene`].

use crate::scene::Scene;
use crate::script::{Images, PAIR_BYTES, PAIRS};
use gemel_crds::{PairPhase, READY, ShadowStatus, Truth};
use gemel_testbed::nbd::{Client, REP_ACK};
use gemel_testbed::until;
use serde_json::{Value, json};

impl Scene {
    /// Makes a shadow, or changes one.
    pub fn shadow(&self, name: &str, shadow: Value) {
        self.add_pair(name, json!({"size": PAIR_BYTES.to_string(), "shadow": shadow}));
    }

    /// The same, and waits until it is in `state`.
    #[track_caller]
    pub fn bring(&self, name: &str, of: &str, site: &str, state: &str) {
        self.shadow(name, json!({"of": of, "site": site, "state": state}));
        self.await_ready(name);
        assert_eq!(format!("{:?}", self.pair(name).phase), state);
    }

    #[track_caller]
    pub fn await_ready(&self, name: &str) {
        self.run(&["wait", "vp", name, "--for", READY, "--timeout", "60s"]);
    }

    /// Waits until the pair is not Ready in this phase, with `words` in the reason or the message.
    #[track_caller]
    pub fn await_held_up(&self, name: &str, phase: PairPhase, words: &str) {
        until(&format!("{name} is {phase:?} and says {words:?}"), || {
            let status = self.pair(name);
            let ready = status.conditions.iter().find(|it| it.type_ == READY && it.status == Truth::False);
            status.phase == phase && ready.is_some_and(|it| it.reason == words || it.message.contains(words))
        });
    }

    #[track_caller]
    pub fn await_detached(&self, names: &[&str]) {
        until(&format!("{names:?} are detached"), || names.iter().all(|name| self.pair(name).attachment.is_none()));
        if let Some(site) = self.group().active_site {
            until("the replicator agrees", || {
                let volumes = self.report(&site).volumes;
                names.iter().filter_map(|name| volumes.get(*name)).all(|volume| volume.attachment.is_none())
            });
        }
    }

    pub fn shadow_status(&self, name: &str) -> ShadowStatus {
        self.pair(name).shadow.expect("the shadow is admitted")
    }

    /// All of a volume, as an application reads it.
    #[track_caller]
    pub fn content(&self, name: &str) -> Vec<u8> {
        Client::open(&self.socket(), name).read(0, PAIR_BYTES)
    }

    /// The same for the shadows of the drill.
    #[track_caller]
    pub fn drilled(&self) -> Images {
        PAIRS.map(|pair| self.content(&format!("{pair}-drill")))
    }

    #[track_caller]
    pub fn put(&self, name: &str, offset: usize, data: &[u8]) {
        let mut client = Client::open(&self.socket(), name);
        client.write(offset as u64, data);
        client.flush();
    }

    #[track_caller]
    pub fn assert_reserved(&self, name: &str) {
        let (kind, message) = Client::greet(&self.socket(), 3).go(name);
        assert!(
            kind != REP_ACK && message.contains("is being restored, or is a shadow that is not split"),
            "{message}"
        );
    }
}
