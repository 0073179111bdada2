//! Headless Chromium, driven by its DevTools protocol over a pair of pipes.

use gemel_testbed::PATIENCE;
use serde_json::{Value, json};
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

/// Dropping it ends the browser.
pub struct Browser {
    process: Child,
    answers: BufReader<ChildStdout>,
    calls: u64,
    session: Option<Value>,
    /// What the browser has said unasked.
    events: Vec<Value>,
    _profile: tempfile::TempDir,
}

impl Browser {
    pub fn open(url: &str) -> Self {
        let profile = tempfile::tempdir().unwrap();
        // It takes its calls from descriptor 3, and answers on 4. Its sandbox does not run as root.
        let mut process = Command::new("sh")
            .args(["-c", r#"exec chromium "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1"#, "sh"])
            .args(["--headless", "--remote-debugging-pipe", "--no-sandbox", "--disable-gpu", "--hide-scrollbars"])
            .args(["--disable-dev-shm-usage", "--disable-background-networking", "--disable-component-update"])
            .args(["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"])
            .arg(format!("--user-data-dir={}", profile.path().display()))
            .env("HOME", profile.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let answers = BufReader::new(process.stdout.take().unwrap());
        let mut browser = Self { process, answers, calls: 0, session: None, events: Vec::new(), _profile: profile };
        let target = browser.call("Target.createTarget", json!({"url": "about:blank"}))["targetId"].take();
        let mut attached = browser.call("Target.attachToTarget", json!({"targetId": target, "flatten": true}));
        browser.session = Some(attached["sessionId"].take());
        for domain in ["Runtime", "Log", "Network"] {
            browser.call(&format!("{domain}.enable"), json!({}));
        }
        let screen = json!({"width": 1100, "height": 600, "deviceScaleFactor": 1, "mobile": false});
        browser.call("Emulation.setDeviceMetricsOverride", screen);
        browser.call("Page.navigate", json!({"url": url}));
        browser
    }

    fn send(&mut self, method: &str, params: Value) -> std::io::Result<()> {
        self.calls += 1;
        let mut call = json!({"id": self.calls, "method": method, "params": params});
        self.session.iter().for_each(|session| call["sessionId"] = session.clone());
        self.process.stdin.as_mut().unwrap().write_all(format!("{call}\0").as_bytes())
    }

    #[track_caller]
    fn call(&mut self, method: &str, params: Value) -> Value {
        self.send(method, params).expect("Chromium runs");
        loop {
            let mut bytes = Vec::new();
            self.answers.read_until(0, &mut bytes).unwrap();
            assert_eq!(bytes.pop(), Some(0), "Chromium ended during {method}");
            let mut message: Value = serde_json::from_slice(&bytes).unwrap();
            if message["id"] == self.calls {
                assert!(message["error"].is_null(), "{method}: {message}");
                return message["result"].take();
            }
            self.events.push(message);
        }
    }

    /// The value of a JavaScript expression, or what it threw.
    pub fn evaluate(&mut self, expression: &str) -> Value {
        let mut result = self.call("Runtime.evaluate", json!({"expression": expression, "returnByValue": true}));
        let result = result["result"].as_object_mut().unwrap();
        result.remove("value").or(result.remove("description")).unwrap_or_default()
    }

    /// The text of all that a CSS selector finds, a line for each.
    pub fn text(&mut self, selector: &str) -> String {
        let all =
            format!("[...document.querySelectorAll({})].map((it) => it.textContent).join('\\n')", json!(selector));
        self.evaluate(&all).as_str().unwrap().into()
    }

    #[track_caller]
    pub fn await_text(&mut self, selector: &str, holds: impl Fn(&str) -> bool) {
        let began = Instant::now();
        while !holds(&self.text(selector)) {
            let (found, page) = (self.text(selector), self.text("body"));
            assert!(began.elapsed() < PATIENCE, "{selector} has {found:?}, in {page:?}; {:?}", self.errors());
            std::thread::sleep(Duration::from_millis(100));
        }
    }

    #[track_caller]
    pub fn await_words(&mut self, selector: &str, words: &[&str]) {
        self.await_text(selector, |text| words.iter().all(|word| text.contains(word)));
    }

    fn heard<'a>(&'a self, method: &'a str) -> impl Iterator<Item = &'a Value> {
        self.events.iter().filter(move |event| event["method"] == method).map(|event| &event["params"])
    }

    /// Uncaught exceptions, refusals by the page's policy, and failed requests.
    pub fn errors(&self) -> Vec<String> {
        let logged = self.heard("Log.entryAdded").filter(|params| params["entry"]["level"] == "error");
        logged.chain(self.heard("Runtime.exceptionThrown")).map(Value::to_string).collect()
    }

    pub fn requested_urls(&self) -> Vec<&str> {
        self.heard("Network.requestWillBeSent").filter_map(|params| params["request"]["url"].as_str()).collect()
    }

    /// Saves the whole page as a PNG, in the `light` or the `dark` scheme.
    pub fn photograph(&mut self, path: &Path, scheme: &str) {
        self.call(
            "Emulation.setEmulatedMedia",
            json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]}),
        );
        let data = self.call("Page.captureScreenshot", json!({"captureBeyondViewport": true}))["data"].take();
        std::fs::write(path, serde_json::from_value::<k8s_openapi::ByteString>(data).unwrap().0).unwrap();
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        self.session = None;
        let _ = self.send("Browser.close", json!({}));
        let _ = std::io::copy(&mut self.answers, &mut std::io::sink());
        let _ = self.process.wait();
    }
}
