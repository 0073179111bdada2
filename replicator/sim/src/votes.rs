//! The binders' part in a planned swap, with each party cut off or replaced at the worst moment.

use crate::network::Party::{self, Node, Operator, Site};
use crate::scenes::{EAST, SPARE, WEST, scene};
use crate::world::{NODES, World};
use gemel_control::Vote;

/// Two nodes write, and only a request moves the group.
fn two_nodes(old_release: Option<Party>) -> World {
    let mut world = scene(30_000, 0);
    (world.operator.automatic, world.network.old_release) = (None, old_release);
    (0..2).for_each(|node| world.replace_binder(node).unwrap());
    world.homes.insert(SPARE, 1);
    world.pass(5);
    world
}

impl World {
    /// Returns when both sites have voted, with the operator cut off before it has heard so.
    fn prepare(&mut self) {
        self.request_swap(false);
        self.until("I/O is to be held", |world| world.seen.contains_key("orders to quiesce"));
        self.network.cuts.extend([EAST, WEST].map(|site| (Site(site), Operator)));
        self.until("both have voted", |world| [EAST, WEST].iter().all(|&it| world.report(it).vote == Some(Vote::Yes)));
    }

    /// Stores the decision, which reaches only the sites that the operator does.
    fn settle(&mut self, commit: bool) {
        self.operator.record = Some(if commit { self.record().commit() } else { self.record().back_out() });
    }

    /// Whether the node's devices answer a read.
    fn reads(&mut self, node: usize) -> bool {
        self.pass(1);
        let before = self.seen.get("peeks").copied();
        self.peek(node).unwrap();
        self.pass(1);
        self.seen.get("peeks").copied() > before
    }

    fn until_settled(&mut self) {
        self.until("the swap has ended", |world| world.record().swap.is_none());
    }
}

#[test]
fn a_binder_that_does_not_answer_the_standby_backs_the_swap_out_before_any_io_is_held() {
    let mut world = two_nodes(None);
    world.network.binder_spacing = std::time::Duration::from_secs(60);
    world.nodes.iter_mut().for_each(|node| node.writes_stopped = true);
    world.request_swap(false);
    world.until("west objects", |world| matches!(world.report(WEST).vote, Some(Vote::No(_))));
    let Some(Vote::No(why)) = world.report(WEST).vote else { unreachable!() };
    assert!(why.ends_with("does not answer it"), "{why}");
    world.until_settled();
    assert_eq!((world.record().epoch.0, world.seen.get("orders to quiesce")), (1, None));
}

#[test]
fn a_binder_that_is_cut_off_before_its_vote_backs_the_swap_out_and_the_other_goes_on() {
    let mut world = two_nodes(None);
    world.request_swap(false);
    world.until("I/O is to be held", |world| world.seen.contains_key("orders to quiesce"));
    world.network.cuts.push((Site(WEST), Node(1)));
    world.until_settled();
    assert_eq!((world.record().epoch.0, world.seen.contains_key("binders' votes")), (1, true));
    assert!(world.reads(0) && world.reads(1));
    world.write_more(EAST);
}

#[test]
fn a_prepared_binder_and_its_heir_hold_their_io_until_they_hear_the_decision() {
    for commit in [true, false] {
        let mut world = two_nodes(None);
        world.prepare();
        world.part(Operator, Site(EAST));
        world.part(Operator, Site(WEST));
        world.operator.forces_votes = true;
        world.pass(30);
        assert!(!world.reads(0));
        // With no standby to ask it again, the heir has only the will to go by.
        world.part(Node(0), Site(WEST));
        world.replace_binder(0).unwrap();
        world.pass(5);
        assert!(!world.reads(0));
        let mut listed = world.report(EAST).binders_in_doubt;
        listed.sort();
        assert_eq!(listed, NODES);

        world.settle(commit);
        world.network.cuts.clear();
        world.write_more(if commit { WEST } else { EAST });
        assert!(world.reads(0) && world.reads(1));
        assert!([EAST, WEST].iter().all(|&site| world.report(site).binders_in_doubt.is_empty()));
        world.audit().unwrap();
    }
}

#[test]
fn either_site_can_tell_a_binder_of_a_back_out() {
    for deaf in [EAST, WEST] {
        let mut world = two_nodes(None);
        world.prepare();
        world.part(Operator, Site(deaf));
        world.settle(false);
        world.pass(4);
        assert!(world.report(deaf).record.unwrap().swap.is_some());
        assert!(world.reads(0) && world.reads(1));
    }
}

#[test]
fn a_binder_that_misses_the_commit_reads_nothing_from_the_old_site_and_stays_listed() {
    let mut world = two_nodes(None);
    world.prepare();
    world.part(Operator, Site(EAST));
    world.part(Site(WEST), Site(EAST));
    world.part(Node(1), Site(WEST));
    world.settle(true);
    world.pass(40);
    assert!(!world.reads(1));
    assert_eq!(world.report(WEST).binders_in_doubt, [NODES[1]]);
    world.network.cuts.clear();
    world.write_more(WEST);
    assert!(world.reads(1) && world.report(WEST).binders_in_doubt.is_empty());
    assert!(!world.seen.contains_key("failures of a binder's devices"));
}

#[test]
fn a_binder_that_is_about_to_leave_keeps_its_vote_through_a_restart_of_the_active_site() {
    let mut world = two_nodes(None);
    world.prepare();
    world.operator.forces_votes = true;
    world.homes.remove(SPARE);
    world.nodes[1].devices.clear();
    world.replace_binder(1).unwrap();
    world.pass(5);
    world.halt(EAST, false);
    world.pass(60);
    assert_eq!([EAST, WEST].map(|site| world.report(site).vote), [Some(Vote::Yes), Some(Vote::Yes)]);
}

#[test]
fn a_forced_commit_stops_no_reads_while_one_binder_cannot_vote() {
    let mut world = two_nodes(None);
    world.part(Node(1), Site(WEST));
    world.request_swap(false);
    world.operator.forces_votes = true;
    world.pass(20);
    assert!(matches!(world.report(WEST).vote, Some(Vote::No(_))) && world.reads(0));
    world.network.cuts.clear();
    world.until("west votes", |world| world.report(WEST).vote == Some(Vote::Yes));
}

#[test]
fn a_standby_that_restarts_while_the_backlog_drains_makes_no_binder_hold_its_io() {
    let mut world = two_nodes(None);
    world.network.cuts.extend([EAST, WEST].map(|site| (Site(site), Operator)));
    world.request_swap(false);
    world.until("west has the mark", |world| world.report(WEST).vote.is_some());
    world.part(Operator, Site(EAST));
    world.part(Operator, Site(WEST));
    world.halt(WEST, true);
    world.pass(20);
    world.write_more(EAST);
    assert!(world.report(WEST).vote.is_some() && !world.seen.contains_key("binders' votes"));
}

#[test]
fn swaps_go_on_with_a_site_or_a_binder_of_a_release_without_votes() {
    for old in [Site(EAST), Site(WEST), Node(0)] {
        let mut world = two_nodes(Some(old));
        world.request_swap(false);
        world.until_settled();
        world.write_more(WEST);
    }
    // An old active site says nothing of a back-out, and here the standby cannot.
    let mut world = two_nodes(Some(Site(EAST)));
    world.prepare();
    world.part(Operator, Site(WEST));
    world.settle(false);
    world.write_more(EAST);
}
