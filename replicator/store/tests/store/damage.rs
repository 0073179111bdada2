//! What a store makes of files that have changed under it.

use crate::site::{DATA, Site, VOLUME_BYTES, write};
use gemel_control::{Image, MAX_VOLUME_BYTES};
use gemel_store::{Error, ImageDone, ImageJob};
use gemel_wire::Op;
use std::fs;

#[test]
fn a_flipped_bit_in_a_journal_is_detected_and_never_applied() {
    let original = Site::new();
    let mut store = original.found();
    let start = store.append([write(0, 1)]).offset as usize;
    store.append([Op::Heartbeat]);
    drop(store);
    let length =
        u32::from_le_bytes(fs::read(original.folder().join("journal")).unwrap()[start + 12..][..4].try_into().unwrap());
    // One bit of every byte of the header and of the entry's fields, and some of its data, up to its last byte.
    for byte in (0..128).chain((0..32 + length as usize).rev().step_by(256)) {
        let site = Site::copy_of(original.folder());
        site.edit("journal", |journal| journal[start + byte] ^= 1 << (byte % 8));
        let mut store = site.open().unwrap();
        assert_eq!(store.found.entries, [], "byte {byte}");
        assert_eq!(store.found.survey.gaps[&DATA].missing_bytes, VOLUME_BYTES, "byte {byte}");
        store.apply();
        assert_eq!(site.blocks(), [0; 4], "byte {byte}");
    }
    original.open().unwrap().apply();
    assert_eq!(original.blocks(), [1, 0, 0, 0]);
}

#[test]
fn a_torn_last_batch_ends_the_journal() {
    let site = Site::new();
    let mut store = site.found();
    store.append([write(0, 1)]);
    let torn = store.append([write(1, 2)]).offset as usize;
    drop(store);
    site.edit("journal", |journal| journal[torn + 512..torn + 1024].fill(0));
    let mut store = site.open().unwrap();
    assert!(store.found.survey.gaps.is_empty());
    store.apply();
    assert_eq!(site.blocks(), [1, 0, 0, 0]);
}

#[test]
fn a_damaged_bitmap_is_unknown_and_never_empty() {
    let site = Site::new();
    let mut store = site.found();
    store.append([write(0, 1), write(3, 2)]);
    store.apply();
    store.checkpoint(2);
    drop(store);
    assert_eq!(site.open().unwrap().changed_bytes(2), Some(8192));
    site.edit("checkpoint", |checkpoint| *checkpoint.last_mut().unwrap() ^= 1);
    assert_eq!(site.open().unwrap().changed_bytes(2), None);
}

#[test]
fn a_store_that_can_know_nothing_names_the_file_and_keeps_the_images() {
    for name in ["control", "checkpoint"] {
        let site = Site::new();
        let mut store = site.found();
        store.append([write(0, 1)]);
        store.apply();
        drop(store);
        site.edit(name, |file| file[30] ^= 1);
        assert!(matches!(site.open(), Err(Error::Damaged(path)) if path.ends_with(name)));
        assert_eq!(site.blocks(), [1, 0, 0, 0]);
    }
}

#[test]
fn an_image_that_is_gone_is_reported_and_not_made_anew() {
    let site = Site::new();
    drop(site.found());
    fs::remove_file(site.folder().join("data.img")).unwrap();
    assert!(site.open().unwrap().found.survey.absent[&DATA].ends_with("data.img is gone"));
    assert!(!site.folder().join("data.img").exists());
}

#[test]
fn two_replicators_cannot_open_one_journal() {
    let site = Site::new();
    let _first = site.found();
    assert!(site.open().err().unwrap().to_string().ends_with("another replicator has it open"));
}

#[test]
fn the_other_volumes_go_on_without_a_deleted_pairs_image() {
    let site = Site::new();
    site.found().append([write(0, 1)]);
    fs::remove_file(site.folder().join("data.img")).unwrap();
    // Nothing can be made in its place, as when its claim is no longer mounted.
    let mut store = site.open().unwrap();
    fs::create_dir(site.folder().join("data.img")).unwrap();
    store.run(ImageJob::Abandon([DATA].into()));
    store.apply();
    let survey = store.replica.survey();
    assert_eq!((survey.absent.len(), survey.applied), (0, store.end));
    assert!(survey.gaps[&DATA].aside.is_some());
}

#[test]
fn a_pair_is_usable_only_if_its_filesystem_takes_a_file_of_that_size() {
    let site = Site::new();
    let fits = fs::File::create(site.folder().join("trial")).unwrap().set_len(MAX_VOLUME_BYTES).is_ok();
    let ImageDone::Probed(found) = site.found().run(ImageJob::Probe(vec![("huge".into(), MAX_VOLUME_BYTES)])) else {
        unreachable!()
    };
    assert_eq!(found["huge"].image == Image::Blank, fits, "{found:?}");
}
