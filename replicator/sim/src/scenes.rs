//! Orders of events around a failover that random seeds reach too seldom, each played on purpose.

use crate::Options;
use crate::disk::{Trouble, image};
use crate::network::Party::{self, Node, Operator, Site};
use crate::operator::Automatic;
use crate::world::{PAIRS, World};
use gemel_control::{Fitness, Idle, Mode, Record, Report, Settings, Stamp, Vote};
use std::time::Duration;

pub const EAST: usize = 0;
pub const WEST: usize = 1;
/// The pair that no node wants at first.
pub const SPARE: &str = PAIRS[2];

/// A Protected Async group that leads at east, fails over automatically, and takes writes from node 0.
pub fn scene(after_millis: u64, max_loss_millis: u64) -> World {
    scene_with_journal(8188 << 10, after_millis, max_loss_millis)
}

fn scene_with_journal(journal_bytes: u64, after_millis: u64, max_loss_millis: u64) -> World {
    let mut world = World::new(1, &Options::default());
    (world.limits.tail_bytes, world.journal_bytes) = (8 << 20, journal_bytes);
    (0..2).for_each(|node| world.kill_node(node));
    world.homes = [(PAIRS[0], 0), (PAIRS[1], 0)].into();
    (world.operator.mode, world.operator.settings) = (Mode::Async, Settings::default());
    world.operator.automatic = Some(Automatic { after_millis, max_loss_millis });
    world.operator.steadfast = true;
    world.start().unwrap();
    world.until("it is armed", |world| world.is_protected() && world.record().armed_lease().is_some());
    world.write_more(EAST);
    world
}

impl World {
    pub fn record(&self) -> &Record {
        self.operator.record.as_ref().unwrap()
    }

    pub fn report(&self, site: usize) -> Report {
        self.sites[site].report().unwrap_or_default()
    }

    pub fn pass(&mut self, seconds: u64) {
        self.run_until(self.now + Duration::from_secs(seconds), |_| false).unwrap();
    }

    /// Stops right after the event that makes `holds` true.
    #[track_caller]
    pub fn until(&mut self, what: &str, mut holds: impl FnMut(&World) -> bool) {
        let deadline = self.now + Duration::from_secs(120);
        while !holds(self) {
            assert!(self.now < deadline, "gave up waiting until {what}: {:#?}", self.reports());
            self.step().unwrap();
        }
    }

    #[track_caller]
    pub fn write_more(&mut self, site: usize) {
        let goal = self.report(site).counters.writes + 30;
        self.until("more is written", |world| world.report(site).counters.writes >= goal);
    }

    pub fn part(&mut self, one: Party, other: Party) {
        self.network.cuts.extend([(one, other), (other, one)]);
    }

    pub fn destroy(&mut self, site: usize) {
        self.sites[site].stays_down = true;
        self.halt(site, true);
    }

    fn revive(&mut self, site: usize) {
        self.network.cuts.clear();
        self.sites[site].stays_down = false;
        self.boot(site).unwrap();
    }

    /// Loses east with writes that west lacks, and returns as the failover is committed.
    fn fail_over_from_a_backlog(&mut self) {
        self.part(Site(EAST), Site(WEST));
        self.write_more(EAST);
        self.destroy(EAST);
        self.until("the failover is committed", |world| world.record().epoch.0 == 2);
    }
}

#[test]
fn a_binder_that_was_cut_off_does_not_vouch_for_one_that_came_later() {
    for newcomer in [false, true] {
        let mut world = scene(1000, 0);
        world.part(Site(EAST), Site(WEST));
        world.part(Node(0), Site(EAST));
        world.pass(3);
        if newcomer {
            world.homes.insert(SPARE, 1);
            world.write_more(EAST);
            world.homes.remove(SPARE);
            world.kill_node(1);
        }
        world.destroy(EAST);
        world.pass(20);
        assert_eq!(world.record().epoch.0, if newcomer { 1 } else { 2 });
    }
}

#[test]
fn a_binder_that_neither_the_standby_nor_the_record_knows_of_takes_no_write() {
    let mut world = scene(30_000, 0);
    world.nodes[0].writes_stopped = true;
    world.part(Site(EAST), Site(WEST));
    world.part(Operator, Site(EAST));
    world.pass(1);
    let before = world.report(EAST).counters.writes;
    world.homes.insert(SPARE, 1);
    world.pass(10);
    assert_eq!((world.report(EAST).idle, world.report(EAST).counters.writes), (None, before));
    world.network.cuts.retain(|&(from, to)| from != Operator && to != Operator);
    world.write_more(EAST);
}

#[test]
fn a_failover_that_counted_on_a_binder_that_then_died_goes_on_only_when_told_to() {
    let mut world = scene(1000, 0);
    world.fail_over_from_a_backlog();
    world.kill_node(0);
    world.pass(60);
    assert_eq!(world.report(WEST).idle, Some(Idle::Unreplayed));
    world.halt(WEST, true);
    world.pass(60);
    assert_eq!(world.report(WEST).idle, Some(Idle::Unreplayed));
    world.accept_loss();
    world.write_more(WEST);
}

#[test]
fn the_old_site_keeps_the_writes_that_were_not_replayed_and_can_lead_again() {
    let mut world = scene(1000, 0);
    let flushed_before = world.chronicle.flushed().count();
    world.part(Site(EAST), Site(WEST));
    world.until("more is flushed", |world| world.chronicle.flushed().count() > flushed_before + 30);
    let flushed: Vec<_> = world.chronicle.flushed().collect();
    world.fail_over_from_a_backlog();
    world.kill_node(0);
    world.revive(EAST);
    world.pass(60);
    assert_eq!((world.report(WEST).idle, world.record().epoch.0), (Some(Idle::Unreplayed), 2));
    world.request_swap(true);
    world.until("east leads a Protected group", |world| world.record().epoch.0 == 3 && world.is_protected());
    let (_, held) = world.recover(WEST).unwrap().unwrap();
    assert!(flushed.iter().all(|write| held.contains(write)));
}

#[test]
fn a_binder_that_is_late_for_the_replay_that_was_counted_on_is_waited_for() {
    let mut world = scene(1000, 0);
    world.fail_over_from_a_backlog();
    world.part(Node(0), Site(WEST));
    world.pass(60);
    world.network.cuts.clear();
    world.write_more(WEST);
    assert!(world.report(WEST).counters.replayed_writes > 0);
}

#[test]
fn a_failover_within_its_limit_needs_no_replay() {
    let mut world = scene(1000, 60_000);
    world.fail_over_from_a_backlog();
    world.kill_node(0);
    world.write_more(WEST);
}

#[test]
fn a_binder_may_replay_after_the_term_began_without_it_unless_another_has_come() {
    for another in [false, true] {
        let mut world = scene(1000, 60_000);
        world.fail_over_from_a_backlog();
        world.part(Node(0), Site(WEST));
        world.until("west serves", |world| world.report(WEST).idle.is_none());
        if another {
            world.homes.insert(SPARE, 1);
            world.write_more(WEST);
        }
        world.network.cuts.clear();
        world.pass(10);
        let failed = world.seen.contains_key("failures of a binder's devices");
        assert_eq!((failed, world.report(WEST).counters.replayed_writes == 0), (another, another));
        world.audit().unwrap();
    }
}

#[test]
fn a_replay_over_a_slow_link_is_not_cut_off() {
    let mut world = scene(1000, 60_000);
    world.pass(30);
    world.fail_over_from_a_backlog();
    let start = world.now;
    world.network.binder_spacing = Duration::from_millis(400);
    world.until("the replay is over", |world| world.report(WEST).counters.replayed_writes > 0);
    assert!(world.now - start > Duration::from_secs(10));
}

#[test]
fn a_disk_that_hangs_at_the_active_site_counts_as_failed() {
    let mut world = scene(1000, 0);
    world.sites[EAST].slowness = 1 << 40;
    world.pass(15);
    assert!(world.report(EAST).fault.is_some_and(|fault| fault.contains("has not answered")));
    world.request_swap(true);
    world.write_more(WEST);
}

#[test]
fn a_standby_starts_no_clock_for_votes_while_it_waits_out_a_long_lease() {
    let mut world = scene(30_000, 0);
    world.part(Operator, Site(EAST));
    world.sites[WEST].slowness = 300;
    world.pass(3);
    world.request_swap(true);
    let (start, mut votes) = (world.now, Vec::new());
    world.until("a while has passed", |world| {
        votes.extend(world.report(WEST).vote);
        world.now > start + Duration::from_secs(3)
    });
    votes.dedup();
    assert_eq!(votes, [Vote::Draining]);
}

#[test]
fn a_swap_holds_no_writes_for_a_fresh_burst_that_the_link_has_yet_to_carry() {
    let mut world = scene(30_000, 0);
    world.nodes[0].writes_stopped = true;
    world.pass(3);
    world.request_swap(false);
    (world.network.distance, world.nodes[0].writes_stopped) = (3000, false);
    world.part(Operator, Site(EAST));
    (0..200).for_each(|_| world.run_application(0).unwrap());
    world.until("there is a backlog", |world| world.report(EAST).backlog_bytes > 2 * world.limits.copy_bytes);
    world.network.cuts.clear();
    // The operator's next turn may be half a second away.
    world.operate().unwrap();
    world.until("east has the mark", |world| world.report(EAST).vote.is_some());
    let east = world.report(EAST);
    assert!(east.lag_micros < 250_000, "the burst is not fresh: {east:?}");
    assert_eq!(east.vote, Some(Vote::Draining));
}

#[test]
fn a_swap_does_not_wait_for_a_backlog_that_only_the_coarse_index_of_a_large_journal_shows() {
    let mut world = scene_with_journal(64 << 30, 30_000, 0);
    world.network.distance = 200;
    let seems_large = |world: &World| world.report(EAST).backlog_bytes > 8 * world.limits.copy_bytes;
    world.until("much is written", seems_large);
    world.nodes[0].writes_stopped = true;
    world.pass(5);
    world.request_swap(false);
    world.part(Operator, Site(EAST));
    world.network.distance = 900;
    world.until("all is acknowledged", |world| !seems_large(world));
    world.until("a heartbeat is on its way", seems_large);
    world.network.cuts.clear();
    world.until("east has the mark", |world| world.report(EAST).vote.is_some());
    assert!(seems_large(&world));
    assert_eq!(world.report(EAST).vote, Some(Vote::Drained));
}

#[test]
fn a_standby_is_unfit_while_a_power_loss_could_leave_it_with_a_pair_that_has_come_and_gone() {
    let mut world = scene(30_000, 0);
    let has_pair = |world: &World| world.report(EAST).volumes.contains_key(PAIRS[3]);
    world.operator.pairs.insert(PAIRS[3]);
    world.until("the pair has come", has_pair);
    world.sites[WEST].slowness = 1 << 40;
    world.operator.pairs.remove(PAIRS[3]);
    world.until("it has gone", |world| !has_pair(world));
    let head = world.report(EAST).head;
    world.until("west has heard of both", |world| world.report(WEST).head >= head);
    assert_eq!(world.report(WEST).fitness, Fitness::Unfit);
}

#[test]
fn a_group_is_not_protected_while_a_power_loss_could_bring_back_a_failed_pair_that_has_left() {
    let mut world = scene(30_000, 0);
    let pair = PAIRS[3];
    world.operator.pairs.insert(pair);
    world.homes.insert(pair, 1);
    world.pass(10);
    world.operator.pairs.remove(pair);
    world.pass(2);
    world.sites[WEST].disk.state().trouble = Some(Trouble::Failing(image(pair), 100));
    world.until("it is set aside", |world| world.report(WEST).volumes[pair].fault.is_some());
    world.sites[WEST].slowness = 1 << 40;
    world.homes.remove(pair);
    world.until("it has gone", |world| world.report(EAST).volumes.get(pair).is_none_or(|it| it.attachment.is_none()));
    world.pass(2);
    assert!(!world.report(EAST).volumes.contains_key(pair) && !world.is_protected());
}

#[test]
fn a_fallback_from_another_epoch_gives_no_bound_on_the_loss() {
    let mut world = scene(1000, 60_000);
    world.fail_over_from_a_backlog();
    world.write_more(WEST);
    world.operator.settings.copy_bytes_per_second = Some(4096);
    world.revive(EAST);
    world.until("east is being resynced", |world| world.report(EAST).fitness == Fitness::Fallback);
    world.pass(2);
    let east = world.report(EAST);
    assert_eq!((east.fitness, east.watch.unwrap().loss_micros), (Fitness::Fallback, None));
}

#[test]
fn a_grant_from_before_a_snapshot_was_restored_is_no_lease() {
    let mut world = scene(1000, 0);
    let future = Stamp { incarnation: 1, micros: (world.now + Duration::from_secs(5)).as_micros() as u64 };
    let record = world.operator.record.as_mut().unwrap();
    record.revision += 1;
    record.lease.as_mut().unwrap().granted = Some(future);
    world.until("east has it", |world| world.report(EAST).record.as_ref() == Some(world.record()));
    world.part(Site(EAST), Site(WEST));
    world.part(Operator, Site(EAST));
    world.part(Operator, Site(WEST));
    world.pass(2);
    let end = world.now + Duration::from_secs(6);
    world.until("that moment is long past", |world| {
        assert_eq!(world.report(EAST).idle, Some(Idle::Unleased));
        world.now > end
    });
}

#[test]
fn a_site_that_found_itself_behind_still_knows_after_a_restart() {
    let mut world = scene(1000, 0);
    world.operator.automatic = None;
    let snapshot = world.sites[EAST].disk.after_power_loss(world.rng.fork());
    world.write_more(EAST);
    world.homes.clear();
    world.pass(5);
    world.destroy(EAST);
    world.sites[EAST].disk = snapshot;
    world.revive(EAST);
    world.until("east has noticed", |world| world.report(EAST).idle == Some(Idle::Behind));
    world.pass(1);
    world.part(Site(EAST), Site(WEST));
    world.halt(EAST, true);
    world.pass(20);
    assert_eq!(world.report(EAST).idle, Some(Idle::Behind));
}
