//! Runs each target on its samples, and on seeded changes to them.

use fastrand::Rng;
use gemel_fuzz::{MAX_INPUT_BYTES, TARGETS};
use gemel_testbed::setting;
use std::panic::catch_unwind;

/// What lengths, counts and syntax are likely to go wrong at.
const EDGES: [&[u8]; 12] = [
    &[0],
    &[1],
    &[0x80],
    &[0xff],
    &[0; 4],
    &[0xff; 4],
    &[0xff, 0xff, 0xff, 0x7f],
    &[0xff; 8],
    b"\r\n",
    b"-1",
    b"\"",
    b"99999999999999999999",
];

fn change(random: &mut Rng, input: &mut Vec<u8>, other: &[u8]) {
    let at = random.usize(..=input.len());
    let end = random.usize(at..=input.len().min(at + 16));
    let (edge, start) = (EDGES[random.usize(..EDGES.len())], random.usize(..=other.len()));
    match random.u8(..7) {
        0 | 1 => input.get_mut(at).into_iter().for_each(|byte| *byte ^= 1 << random.u8(..8)),
        2 | 3 => input[at..].iter_mut().zip(edge).for_each(|(byte, new)| *byte = *new),
        4 => drop(input.splice(at..end, edge[..random.usize(..=edge.len())].iter().copied())),
        5 => drop(input.splice(at..at, other[start..random.usize(start..=other.len())].iter().copied())),
        _ => input.truncate(at),
    }
    input.truncate(MAX_INPUT_BYTES);
}

fn run(name: &str, cases: u64) {
    let (seed, cases) = (setting("GEMEL_SEED", 1), cases * setting("GEMEL_ROUNDS", 1));
    let target = TARGETS.iter().find(|target| target.name == name).unwrap();
    let check = |input: &[u8]| {
        catch_unwind(|| (target.check)(input)).unwrap_or_else(|_| panic!("the input was b\"{}\"", input.escape_ascii()))
    };
    let (samples, mut random, mut accepted) = ((target.samples)(), Rng::with_seed(seed), 0);
    samples.iter().for_each(|sample| assert!(check(sample), "b\"{}\" was refused", sample.escape_ascii()));
    for _ in 0..cases {
        let [mut input, other] = [(); 2].map(|()| random.choice(&samples).unwrap().clone());
        (0..random.u8(1..4)).for_each(|_| change(&mut random, &mut input, &other));
        accepted += u64::from(check(&input));
    }
    assert!(0 < accepted && accepted < cases, "{accepted} of {cases} were accepted, so one outcome went untested");
}

#[test]
fn frames_are_bounded_and_the_same_however_they_arrive() {
    run("frame", 3000);
}

#[test]
fn a_message_that_is_read_can_be_written_and_read_again() {
    run("message", 30_000);
}

#[test]
fn a_damaged_journal_yields_only_entries_that_were_written() {
    run("damage", 200);
}

#[test]
fn a_journal_gives_back_any_entries_whole_or_not_at_all() {
    run("journal", 200);
}

#[test]
fn the_nbd_server_answers_as_the_protocol_says() {
    run("nbd", 500);
}

#[test]
fn redis_requests_are_bounded_and_the_same_however_they_arrive() {
    run("resp", 20_000);
}

#[test]
fn fuse_requests_are_bounded_and_get_replies_that_the_kernel_takes() {
    run("fuse", 20_000);
}

#[test]
fn a_manifest_that_is_read_can_be_written_and_read_again() {
    run("manifest", 1500);
}
