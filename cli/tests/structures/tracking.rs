//! CLIENT TRACKING.

use gemel_harness::scene::{EAST, WEST};
use gemel_harness::structure::{Client, NAME, Structure, assert_error};
use serde_json::{Value, json};

fn tracker(structure: &Structure, options: &str) -> Client {
    let mut client = structure.client(0);
    assert!(client.call("HELLO 3").is_array());
    assert_eq!(client.call(&format!("CLIENT TRACKING {options}")), "OK");
    client
}

/// Reads invalidations up to the one for `last`, and returns the keys before it.
fn invalidated_before(client: &mut Client, last: &str) -> Vec<Value> {
    let mut keys = Vec::new();
    while keys.last().is_none_or(|key| key != last) {
        let message = client.receive();
        assert_eq!(message["push"][0], "invalidate", "{message}");
        keys.extend(message["push"][1].as_array().unwrap_or_else(|| panic!("{message}")).clone());
    }
    keys.pop();
    keys
}

#[test]
fn each_mode_hears_of_its_own_keys_and_of_no_others() {
    let structure = Structure::up(json!({"type": "Cache"}));
    let mut writer = structure.client(1);
    let modes: [(&str, &[&str], &[&str]); 6] = [
        ("ON", &["GET a", "MGET b last"], &["a", "b"]),
        ("ON OPTIN", &["CLIENT CACHING YES", "GET a", "GET b", "CLIENT CACHING YES", "GET last"], &["a"]),
        ("ON OPTOUT", &["CLIENT CACHING NO", "GET a", "GET b", "GET last"], &["b"]),
        ("ON OPTIN", &["CLIENT CACHING YES", "MULTI", "GET c", "GET last", "EXEC", "GET a"], &["c"]),
        ("ON BCAST PREFIX b PREFIX la", &["GET a"], &["b"]),
        ("ON BCAST NOLOOP", &["SET own 1"], &["a", "b", "c"]),
    ];
    for (options, commands, expected) in modes {
        let mut client = tracker(&structure, options);
        for command in commands {
            assert!(!client.call(command).is_object(), "{options}: {command}");
        }
        for key in ["a", "b", "c", "last"] {
            assert_eq!(writer.call(&format!("SET {key} 1")), "OK");
        }
        assert_eq!(invalidated_before(&mut client, "last"), expected, "{options}");
    }

    let mut client = tracker(&structure, "ON");
    assert_eq!(client.call("GET a"), "1");
    client.send("BLPOP never 0");
    assert_eq!(writer.call("PEXPIRE a 1"), 1);
    assert_eq!(client.receive(), json!({"push": ["invalidate", ["a"]]}));
}

#[test]
fn a_resp2_client_hears_through_another_connection_to_the_same_connector() {
    let structure = Structure::up(json!({"type": "Cache"}));
    let (mut listener, mut reader, mut elsewhere) = (structure.client(0), structure.client(0), structure.client(1));
    let redirect = format!("CLIENT TRACKING ON REDIRECT {}", listener.number("CLIENT ID"));
    assert_eq!(listener.call("SUBSCRIBE __redis__:invalidate"), json!(["subscribe", "__redis__:invalidate", 1]));
    assert_error(elsewhere.call(&redirect), "ERR The client ID you want redirect to does not exist");
    assert_eq!([reader.call(&redirect), reader.call("GET a")], [json!("OK"), Value::Null]);
    assert_eq!(elsewhere.call("SET a 1"), "OK");
    assert_eq!(listener.receive(), json!(["message", "__redis__:invalidate", ["a"]]));
    assert_eq!(elsewhere.call("FLUSHALL"), "OK");
    assert_eq!(listener.receive(), json!(["message", "__redis__:invalidate", null]));
}

#[test]
fn a_new_primary_invalidates_everything_and_goes_on_tracking() {
    let structure = Structure::up(json!({"type": "Cache"}));
    let (mut client, mut writer) = (tracker(&structure, "ON"), structure.client(1));
    let everything = json!({"push": ["invalidate", null]});
    assert_eq!(client.call("GET a"), Value::Null);
    structure.settle();
    for (fault, site) in [(&["swap", NAME, "--to", WEST][..], WEST), (&["site", "kill", WEST], EAST)] {
        structure.run(fault);
        assert_eq!(client.receive(), everything, "{fault:?}");
        assert_eq!(writer.call(&format!("SET a {site}")), "OK");
        let mut next = |command| {
            if let Some(command) = command {
                client.send(command);
            }
            std::iter::repeat_with(|| client.receive()).find(|message| *message != everything).unwrap()
        };
        assert_eq!(next(Some("GET a")), site);
        assert_eq!(writer.call("DEL a"), 1);
        assert_eq!(next(None), json!({"push": ["invalidate", ["a"]]}));
    }
}
