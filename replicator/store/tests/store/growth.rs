//! Volumes that grow.

use crate::formats::{assert_is_fixture, fixture};
use crate::site::{DATA, Site, VOLUME_BYTES, write};
use gemel_control::Room;
use gemel_store::{ImageDone, ImageJob};
use gemel_wire::{Change, Extent, Op};
use std::fs;

const GROWN_BYTES: u64 = VOLUME_BYTES + 8192;

fn grow() -> Op {
    Op::Grow { change: Change::zeros(Extent::new(DATA, VOLUME_BYTES..GROWN_BYTES)) }
}

#[test]
fn a_site_goes_to_format_2_with_its_first_growth() {
    let site = Site::new();
    let format = || fs::read(site.folder().join("control")).unwrap()[8];
    let mut store = site.found();
    store.append([write(0, 1)]);
    store.apply();
    store.run(ImageJob::MakeRoom(vec![(DATA, GROWN_BYTES)]));
    assert_eq!(format(), 1);
    store.append([grow(), write(5, 2)]);
    assert_is_fixture(&site, 2);
    drop(store);
    site.open().unwrap();
    assert_eq!(format(), 2);
}

#[test]
fn format_2_opens_whole() {
    let site = Site::copy_of(&fixture(2));
    site.open().unwrap().apply();
    assert_eq!(site.blocks(), [1, 0, 0, 0, 0, 2]);
}

#[test]
fn what_lay_beyond_the_end_is_zeroed_beforehand_or_by_the_growth_itself() {
    for beforehand in [true, false] {
        let site = Site::new();
        let mut store = site.found();
        site.edit("data.img", |image| *image = vec![9; GROWN_BYTES as usize + 4096]);
        if beforehand {
            let ImageDone::Room(room) = store.run(ImageJob::MakeRoom(vec![(DATA, GROWN_BYTES)])) else { panic!() };
            assert_eq!((&room["data"], site.blocks()), (&Room::Ready(GROWN_BYTES), vec![9, 9, 9, 9, 0, 0, 9]));
        }
        store.append([grow()]);
        store.apply();
        assert_eq!(site.blocks(), [9, 9, 9, 9, 0, 0, 9]);
    }
}
