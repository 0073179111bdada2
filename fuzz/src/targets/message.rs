//! The binary messages of every link. The input's first byte chooses the type.

use crate::within;
use bytes::Bytes;
use gemel_duplex::messages::{ToConnector, ToFacility, ToPeer};
use gemel_wire::{Answer, Blocks, PeerMessage, Question, StreamId, ToBinder, ToReplicator, VolumeId, Wire};
use std::collections::BTreeMap;

/// A bitmap's header can announce this much before it is found to be empty.
const SLACK_BYTES: usize = 3 << 20;
/// The most memory for each byte of input.
const GROWTH: usize = 256;

struct Type {
    samples: fn() -> Vec<Bytes>,
    check: fn(Bytes) -> bool,
}

const fn of<M: Wire>() -> Type {
    Type { samples: samples_of::<M>, check: check_as::<M> }
}

const TYPES: [Type; 8] = [
    of::<PeerMessage>(),
    of::<ToReplicator>(),
    of::<ToBinder>(),
    of::<Question>(),
    of::<Answer>(),
    of::<ToFacility>(),
    of::<ToConnector>(),
    of::<ToPeer>(),
];

/// Tags, flags and counts are small numbers, so bytes that are mostly zeros often begin with a message. That finds
/// each variant without a list of them. One of each tag and length is kept.
pub fn samples_of<M: Wire>() -> Vec<Bytes> {
    let (mut random, mut found) = (fastrand::Rng::with_seed(0), BTreeMap::new());
    for tag in (0..16).cycle().take(3200) {
        let rest = (0..200).map(|_| [1, 1, 2, 3].get(random.usize(..20)).copied().unwrap_or(0));
        if let Ok(message) = M::get(&mut [tag].into_iter().chain(rest).collect()) {
            let encoded = message.encode();
            found.insert((tag, encoded.len()), encoded);
        }
    }
    found.into_values().collect()
}

pub fn samples() -> Vec<Vec<u8>> {
    // No chance bytes make a bitmap. This one has a run, and then single blocks.
    let mut blocks = Blocks::of(0..1 << 20);
    (1..6).for_each(|step| blocks.insert(step << 29..(step << 29) + 1));
    let changed =
        blocks.pieces().map(|blocks| PeerMessage::Changed { stream: StreamId(1), volume: VolumeId(2), blocks });
    let found =
        TYPES.iter().zip(0..).flat_map(|(type_, index)| (type_.samples)().into_iter().map(move |it| (index, it)));
    let all = found.chain(changed.map(|message| (0, message.encode())));
    all.map(|(index, message)| [&[index], &message[..]].concat()).collect()
}

fn check_as<M: Wire>(input: Bytes) -> bool {
    let Ok(message) = within(SLACK_BYTES + GROWTH * input.len(), || M::decode(input.clone())) else { return false };
    // A map may have come out of order, so only the second encoding must be the same.
    let encoded = message.encode();
    assert_eq!(M::decode(encoded.clone()).map(|again| again.encode()), Ok(encoded));
    assert!(M::decode(input.slice(..input.len() - 1)).is_err(), "a message that was cut short passed for a whole one");
    assert!(M::decode([&input[..], &[0]].concat().into()).is_err(), "a byte after the end went unnoticed");
    true
}

pub fn check(input: &[u8]) -> bool {
    let Some((index, message)) = input.split_first() else { return false };
    (TYPES[usize::from(*index) % TYPES.len()].check)(Bytes::copy_from_slice(message))
}
