//! What a binder offers each new term.

use bytes::Bytes;
use gemel_binder::{Handle, Machine, Output, Request};
use gemel_control::{Epoch, Generation};
use gemel_wire::{
    BinderId, Content, Grant, Limits, Order, Position, Progress, RequestId, Term, ToBinder, ToReplicator, VolumeId,
};
use std::time::Duration;

const BINDER: BinderId = BinderId(7);
const GRANT: Grant = Grant { volume: VolumeId(1), generation: Generation(2), size_bytes: 4096, used: true };

/// Returns what it sends in answer.
fn tell(machine: &mut Machine<()>, site: usize, message: ToBinder) -> Vec<ToReplicator> {
    machine.handle_message(site, message, Duration::ZERO);
    let outputs = std::iter::from_fn(|| machine.poll_output());
    outputs.filter_map(|output| if let Output::Send(_, message) = output { Some(message) } else { None }).collect()
}

/// From a log that has none of the binder's writes.
fn serving(epoch: u64, incarnation: u64, attached: bool) -> ToBinder {
    let attachments = attached.then(|| ("data".into(), GRANT.generation)).into_iter().collect();
    let term = Term { epoch: Epoch(epoch), incarnation };
    ToBinder::Serving { binder: BINDER, term, last_write: RequestId(0), attachments }
}

/// Has attached a pair and completed one write, which is entry 3.
fn writer() -> Machine<()> {
    let mut machine = Machine::new(BINDER, "node".into(), Limits::default());
    tell(&mut machine, 0, serving(1, 1, false));
    tell(&mut machine, 0, ToBinder::Resumed { head: Position::default() });
    machine.handle_request((), Request::Order { pair: "data".into(), order: Order::Attach });
    tell(&mut machine, 0, ToBinder::Done { id: RequestId(1), grant: Some(GRANT) });
    let content = Content::Data(Bytes::from_static(b"text"));
    machine.handle_request((), Request::Write { handle: Handle(0), offset: 0, content });
    tell(&mut machine, 0, ToBinder::Written { id: RequestId(2), number: 3 });
    machine
}

/// A [`writer`] whose release a restarted site has in its log, though the answer was lost.
fn released() -> Machine<()> {
    let mut machine = writer();
    machine.handle_request((), Request::Order { pair: "data".into(), order: Order::Release });
    let sent = tell(&mut machine, 0, serving(1, 2, false));
    assert!(matches!(sent[..], [ToReplicator::Order { .. }, ToReplicator::Resume { intact: true, .. }]), "{sent:?}");
    tell(&mut machine, 0, ToBinder::Resumed { head: Position { number: 5, ..Position::default() } });
    machine
}

#[track_caller]
fn assert_replays_after_a_failover(machine: &mut Machine<()>) {
    let sent = tell(machine, 1, serving(2, 1, true));
    assert!(
        matches!(sent[..], [ToReplicator::Replay { id: RequestId(2), .. }, ToReplicator::Resume { intact: true, .. }]),
        "{sent:?}"
    );
}

#[test]
fn a_detachment_that_a_failover_undoes_does_not_make_it_forget_a_completed_write() {
    let mut machine = writer();
    let sent = tell(&mut machine, 0, serving(1, 2, false));
    assert!(matches!(sent[..], [ToReplicator::Resume { intact: false, .. }]), "{sent:?}");
    assert_replays_after_a_failover(&mut machine);
}

#[test]
fn a_release_that_a_failover_undoes_does_not_make_it_forget_a_completed_write() {
    assert_replays_after_a_failover(&mut released());
}

#[test]
fn a_write_that_it_has_dropped_is_reported_as_missing_when_a_failover_undoes_its_release() {
    let mut machine = released();
    tell(&mut machine, 0, ToBinder::Progress { progress: Progress { committed: 5, safe: 5, ..Progress::default() } });
    let sent = tell(&mut machine, 1, serving(2, 1, true));
    assert!(matches!(sent[..], [ToReplicator::Resume { intact: false, .. }]), "{sent:?}");
}
