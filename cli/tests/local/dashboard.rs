//! `gemel dashboard`, and its page in a browser. `GEMEL_SCREENSHOTS` names a folder for pictures of it.

use gemel_harness::browser::Browser;
use gemel_harness::local::Local;
use gemel_harness::scene::{EAST, GROUP, Scene, WEST};
use gemel_harness::script::Script;
use gemel_harness::steps::{object, plan, with};
use gemel_harness::structure::{Structure, assert_error};
use gemel_testbed::{nbd::Client, until};
use rustix::process::Signal;
use serde_json::json;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Child, Command, Stdio};

const HOSTILE: &str = r#"<img src=x onerror="document.title='run'"></td>&amp;"#;

/// A running `gemel dashboard`.
struct Dashboard {
    process: Child,
    url: String,
}

impl Dashboard {
    fn start(local: &Local) -> Self {
        let mut process = local.command(&["dashboard", "--no-browser"]).stdout(Stdio::piped()).spawn().unwrap();
        let url = BufReader::new(process.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap();
        Self { process, url }
    }

    fn address(&self) -> &str {
        self.url.trim_start_matches("http://").trim_end_matches('/')
    }

    /// The whole answer to a request such as `GET /`.
    fn ask(&self, request: &str, host: &str) -> String {
        let (mut stream, mut answer) = (TcpStream::connect(self.address()).unwrap(), String::new());
        stream
            .write_all(format!("{request} HTTP/1.1\r\nHost: {host}\r\nConnection: close\r\n\r\n").as_bytes())
            .unwrap();
        stream.read_to_string(&mut answer).unwrap();
        answer
    }
}

impl Drop for Dashboard {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

fn photograph(browser: &mut Browser, name: &str, scheme: &str) {
    if let Some(folder) = std::env::var_os("GEMEL_SCREENSHOTS") {
        browser.photograph(&Path::new(&folder).join(format!("{name}.png")), scheme);
    }
}

#[test]
fn the_page_follows_a_group_through_a_copy_a_swap_and_a_disaster() {
    if Command::new("chromium").arg("--version").output().is_err() {
        return gemel_testbed::skip("chromium");
    }
    let scene = Scene::up(json!({"mode": "Async"}));
    let sites = json!([{"name": EAST}, {"name": WEST}]);
    let jobs = json!({"type": "List", "size": "8Mi", "sites": sites, "breakAfter": "5s"});
    scene.apply(&[object("DuplexedStructure", "jobs", jobs)]);
    let dashboard = Dashboard::start(&scene);
    let mut browser = Browser::open(&dashboard.url);
    browser.await_words(".verdict", &["Protected: 1 group and 1 structure"]);
    browser.await_words(".structure", &["jobs", "duplexed", "of 8 MiB"]);
    assert_eq!(browser.text(".group .active h3"), "eastactive");
    assert_eq!(browser.text(".group td .badge"), ["Duplex"; 4].join("\n"));
    assert_eq!(browser.evaluate("document.querySelectorAll('.group .good > .arrow:not(.leftwards)').length"), 1);

    scene.run(&["link", "delay", "40ms"]);
    // The standby learns of this attachment, which must not remain a problem once its binder is gone.
    let mut client = Client::open(&scene.socket(), "b");
    let writer = Script::new(1).run(&scene.socket()).slowly();
    browser.await_text(".group .plot:last-child .series0 b", |written| written.ends_with("iB/s"));
    let millis = |lag: &str| lag.strip_suffix(" ms").and_then(|millis| millis.parse::<f64>().ok());
    browser.await_text(".group .plot:first-child b", |lag| millis(lag) >= Some(20.0));
    // A slow answer leaves a gap in the plot, so there may be several lines.
    let lines = "[...document.querySelectorAll('.group .plot:first-child polyline')]";
    until("the lag is drawn", || browser.evaluate(&format!("{lines}.some((it) => it.getBBox().height > 0)")) == true);

    scene.apply(&[with(plan(GROUP, &[GROUP]), "request", json!({"id": HOSTILE, "site": WEST}))]);
    browser.await_words(".plan tbody tr", &["east → west", "Committed", HOSTILE, "drain", "decide", "resume"]);
    browser.await_words(".group .active h3", &[WEST]);
    browser.await_words(".verdict", &["Protected: 1 group"]);
    assert_eq!(browser.evaluate("document.querySelectorAll('.group .good > .arrow.leftwards').length"), 1);
    assert_eq!(browser.evaluate("[document.images.length, document.title]"), json!([1, "Gemel"]));
    photograph(&mut browser, "protected", "light");
    writer.stop();

    // What a cut link keeps from the standby shows in the journal, and is then lost with its site.
    scene.run(&["link", "cut"]);
    client.write(8192, &[7; 65536]);
    client.flush();
    browser.await_words(".verdict", &["default/copy is not Protected", "LinkDown", "the sites are not connected"]);
    browser.await_text(".group .active .fact:last-of-type", |backlog| backlog.contains("KiB of"));
    scene.disaster(WEST);
    browser.await_words(".verdict", &["Applications are not being served", "default/copy does not serve", "SiteDown"]);
    browser.await_words(".group .silent", &[WEST, "does not answer"]);
    photograph(&mut browser, "down", "dark");
    scene.fail_over(EAST);
    browser.await_words(".loss", &["from west to east", "unknown until site west returns"]);
    scene.run(&["link", "heal"]);
    scene.run(&["site", "start", WEST]);
    browser.await_words(".loss", &["known to be lost", "Site west has returned", "8192", "64 KiB", "west, offset"]);

    scene.await_protected();
    scene.change(json!({"copyRateLimit": "4Ki"}));
    std::fs::write(scene.image(EAST, "new"), gemel_testbed::noise(1, 1 << 20)).unwrap();
    scene.add_pair("new", json!({"size": "1Mi"}));
    browser.await_words(".group", &["Pending", "incomplete, cannot lead", "still to copy"]);
    browser.await_text(".group tbody tr:last-child .progress", |percent| !["", "0%", "100%"].contains(&percent));
    photograph(&mut browser, "copying", "light");

    assert_eq!(browser.errors(), [""; 0]);
    let urls = browser.requested_urls();
    assert!(urls.len() > 1 && urls.iter().all(|url| url.starts_with(&dashboard.url)), "{urls:?}");
    let markup = browser.evaluate("document.body.innerHTML = '<b></b>'");
    assert!(markup.as_str().unwrap().contains("TrustedHTML"), "{markup}");

    scene.change(json!({"copyRateLimit": null}));
    browser.await_words(".verdict", &["Protected: 1 group"]);

    // The page must not go on saying that all is well.
    scene.signal(scene.pid("supervisor"), Signal::KILL);
    browser.await_words(".verdict", &["This page is out of date"]);
    scene.run(&["up"]);
    browser.await_words(".top", &["live"]);
}

#[test]
fn metrics_add_up_what_the_connectors_count() {
    let structure = Structure::up(json!({"auth": "Password"}));
    let dashboard = Dashboard::start(&structure);
    let samples = |name: &str| -> Vec<f64> {
        let (answer, start) = (dashboard.ask("GET /metrics", "localhost"), format!("gemel_{name}{{"));
        let lines = answer.lines().filter(|line| line.starts_with(&start));
        lines.map(|line| line.rsplit_once(' ').unwrap().1.parse().unwrap()).collect()
    };
    let await_total = |name: &str, total: f64| {
        until(&format!("{name} is {total}"), || {
            samples(&format!("connector_{name}_total")).iter().sum::<f64>() == total
        });
    };
    assert_eq!(samples("structure_protected"), [1.0]);

    let mut clients = [0, 1, 2].map(|number| structure.client(number));
    for (count, client) in (1..).zip(&mut clients) {
        assert_eq!(client.number("INCR n"), count);
        assert_eq!(client.call("GET n"), count.to_string());
    }
    assert!(clients[0].call("BLPOP none 0.01").is_null());
    assert_error(clients[1].call("AUTH wrong"), "WRONGPASS");
    await_total("commands", 7.0);
    await_total("wrong_passwords", 1.0);
    until("both facilities know of the clients", || samples("connector_clients") == [3.0, 3.0]);
    assert!(samples("connector_command_seconds_total").iter().sum::<f64>() > 0.0);
    assert_eq!(samples("connector_refused_commands_total"), [0.0, 0.0]);

    structure.kill_both();
    [EAST, WEST].into_iter().for_each(|site| drop(structure.run(&["site", "start", site])));
    structure.wait("Lost");
    assert_error(clients[2].call("GET n"), "LOST");
    await_total("refused_commands", 1.0);
    drop(clients);
    until("no client is left", || samples("connector_clients") == [0.0, 0.0]);
}

#[test]
fn the_page_only_reads_and_only_under_the_names_of_loopback() {
    let local = Local::new();
    assert!(local.fail(&["dashboard"]).contains("nothing is running"));
    local.run(&["up"]);
    let mut dashboard = Dashboard::start(&local);
    assert!(dashboard.url.starts_with("http://127.0.0.1:"), "{}", dashboard.url);
    for (request, host, status) in [
        ("GET /", dashboard.address(), 200),
        ("GET /state", "localhost", 200),
        ("GET /state", "rebound.test", 403),
        ("GET /", "localhost.rebound.test:80", 403),
        ("POST /state", "localhost", 405),
        ("GET /loss/default/..%2F..%2Fgemel", "localhost", 404),
    ] {
        let answer = dashboard.ask(request, host);
        assert!(answer.starts_with(&format!("HTTP/1.1 {status}")), "{request} as {host}: {answer}");
        assert!(answer.contains("content-security-policy: default-src 'none'"), "{answer}");
    }
    let port = dashboard.address().split_once(':').unwrap().1;
    assert!(local.fail(&["dashboard", "--port", port]).contains("cannot listen on"));
    local.signal(dashboard.process.id(), Signal::INT);
    assert!(dashboard.process.wait().unwrap().success());
}
