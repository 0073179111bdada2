//! What a group does without its standby, and what crosses the link.

use gemel_harness::scene::{EAST, GROUP, Scene, WEST};
use gemel_harness::script::{PAIR_BYTES, Script};
use gemel_testbed::nbd::{Client, FUA, WRITE};
use gemel_testbed::{PATIENCE, noise, until};
use serde_json::json;
use std::{fs, io::ErrorKind, time::Duration};

#[test]
fn continue_goes_on_alone_once_the_record_says_that_the_standby_is_stale() {
    let scene = Scene::up(json!({"onSecondaryLoss": "Continue"}));
    let mut script = Script::new(1);
    script.write(&scene.socket(), 1 << 20);
    let in_step = script.log.len();
    scene.run(&["site", "kill", WEST]);
    script.write(&scene.socket(), 1 << 20);
    assert!(scene.group().record.unwrap().stale.is_some());

    scene.disaster(EAST);
    scene.run(&["site", "start", WEST]);
    scene.assert_refused(&["--to", WEST], "may lack writes that were flushed");
    assert_eq!(script.prefix_in(&scene.stored(WEST)), in_step);
    scene.run(&["site", "start", EAST]);
    scene.await_protected();
    scene.assert_both_hold(&script);
}

#[test]
fn block_holds_a_flush_until_the_standby_is_back() {
    let scene = Scene::up(json!({"onSecondaryLoss": "Block"}));
    let (mut client, mut reader) = (Client::open(&scene.socket(), "a"), Client::open(&scene.socket(), "b"));
    reader.write(0, b"earlier");
    reader.flush();
    scene.run(&["site", "kill", WEST]);
    client.send(WRITE, FUA, 0, 4, b"held").unwrap();
    scene.await_unready("WritesHeld");
    // Three times what a group that may go on alone would wait.
    client.0.set_read_timeout(Some(Duration::from_secs(3))).unwrap();
    assert_eq!(client.reply().unwrap_err().kind(), ErrorKind::WouldBlock);
    assert_eq!(reader.read(0, 7), b"earlier");
    assert_eq!(scene.group().record.unwrap().stale, None);

    scene.run(&["site", "start", WEST]);
    client.0.set_read_timeout(Some(PATIENCE)).unwrap();
    assert_eq!(client.reply().unwrap(), (0, 0));
    scene.disaster(EAST);
    scene.run(&["swap", GROUP, "--to", WEST]);

    // The promoted site has no standby either, and says what that means.
    assert!(scene.await_unready("WritesHeld").contains("Continue"));
    scene.change(json!({"onSecondaryLoss": "Continue"}));
    assert_eq!(Client::open(&scene.socket(), "a").read(0, 4), b"held");
}

#[test]
fn an_async_link_shrinks_text_and_adds_little_to_noise() {
    let scene = Scene::up(json!({"mode": "Async"}));
    let sent_for = |pair: &str, data: &[u8]| {
        let (mut client, before) = (Client::open(&scene.socket(), pair), scene.sent_bytes(EAST));
        data.chunks(64 << 10).zip((0..).step_by(64 << 10)).for_each(|(part, offset)| client.write(offset, part));
        until("the standby has it", || fs::read(scene.image(WEST, pair)).is_ok_and(|image| image == data));
        scene.sent_bytes(EAST) - before
    };
    let rows = (0..).map(|row: u32| format!("{row:08},customer,2026-01-01T00:00:00Z,EUR,{:06}.00,booked\n", row % 977));
    let text = rows.take(PAIR_BYTES / 50).collect::<String>();
    let (text, noise) = (sent_for("a", &text.as_bytes()[..PAIR_BYTES]), sent_for("b", &noise(1, PAIR_BYTES)));
    println!("sent {text} bytes for {PAIR_BYTES} of text, and {noise} for as much noise");
    assert!(text < PAIR_BYTES / 2, "{text}");
    assert!((PAIR_BYTES..PAIR_BYTES + PAIR_BYTES / 50).contains(&noise), "{noise}");
}
