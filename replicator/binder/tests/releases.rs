//! A binder beside a release from before binders voted.

use gemel_binder::{Binder, Claim, Config, Handle, Machine, Output, Session, Will};
use gemel_control::{Epoch, Generation};
use gemel_net::{Authority, Identity, Purposes, Role, Tls};
use gemel_wire::{Ballot, BinderId, Grant, Limits, ToReplicator, VolumeId, Wire};
use serde::{Deserialize, Serialize};
use std::io::Write;
use tokio::net::TcpListener;

const PLAIN: &[u8] = include_bytes!("fixtures/will-plain");
const PREPARED: &[u8] = include_bytes!("fixtures/will-prepared");

/// What the heir of a will with these bytes first says, and what it would store in turn.
fn inherit(bytes: &[u8]) -> (Vec<ToReplicator>, Vec<u8>) {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(bytes).unwrap();
    let legacy = Will(file).read().unwrap();
    let grant = Grant { volume: VolumeId(1), generation: Generation(2), size_bytes: 4096, used: true };
    let claims = vec![Claim { handle: Handle(1), pair: "data".into(), grant }];
    let mut heir = Machine::<()>::inherit(legacy, claims, "node".into(), Limits::default());
    heir.handle_connected(0, Session::Voting);
    let stored = heir.legacy().encode().into();
    let outputs = std::iter::from_fn(|| heir.poll_output());
    (outputs.filter_map(|it| if let Output::Send(_, message) = it { Some(message) } else { None }).collect(), stored)
}

fn greeting(prepared: Option<Ballot>) -> Vec<ToReplicator> {
    vec![ToReplicator::Hello { binder: BinderId(7), node: "node".into() }, ToReplicator::Vote { prepared }]
}

#[test]
fn a_will_without_a_vote_is_read_whether_or_not_its_owner_wrote_after_it() {
    let flagged = [PLAIN, &[0; Will::BYTES as usize][PLAIN.len()..], &[1]].concat();
    for bytes in [PLAIN, &flagged] {
        assert_eq!(inherit(bytes), (greeting(None), [PLAIN, &[0]].concat()));
    }
}

#[test]
fn a_will_with_a_vote_is_read_and_written_alike_and_begins_as_one_without() {
    assert_eq!(inherit(PREPARED), (greeting(Some(Ballot { epoch: Epoch(3), revision: 12 })), PREPARED.into()));
    assert!(PREPARED.starts_with(PLAIN));
}

/// The only purpose of a binder's that such a replicator needs here.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
enum Earlier {
    Session,
}

impl Purposes for Earlier {
    const SERVER: Role = Role::Replicator;

    fn caller(&self) -> Option<Role> {
        Some(Role::Binder)
    }
}

#[tokio::test]
async fn a_replicator_that_refuses_votes_gets_a_session_without_them() {
    let authority = Authority::generate().unwrap();
    let tls = |role| Tls::new(&authority.issue(&Identity::member(role, "prod", "bank")).unwrap()).unwrap();
    let socket = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = socket.local_addr().unwrap().to_string();
    let mut listener = gemel_net::Listener::<Earlier>::new(socket, &tls(Role::Replicator), "prod", "bank");
    let (namespace, group, node) = ("prod".into(), "bank".into(), "node".into());
    let addresses = [address.clone(), address];
    let _binder = Binder::start(Config { namespace, group, node, tls: tls(Role::Binder), addresses });

    let converse = async {
        let (_, mut connection) = listener.admit().await;
        connection.send_bytes(&gemel_wire::ToBinder::Probe { sent_micros: 1 }.encode()).await.unwrap();
        let mut heard = Vec::new();
        while heard.len() < 2 {
            let payload = connection.receive_bytes().await.unwrap();
            heard.extend((!payload.is_empty()).then(|| ToReplicator::decode(payload).unwrap()));
        }
        heard
    };
    let heard = tokio::time::timeout(std::time::Duration::from_secs(60), converse).await.expect("it calls again");
    assert!(matches!(heard[..], [ToReplicator::Hello { .. }, ToReplicator::Tail { .. }]), "{heard:?}");
}
