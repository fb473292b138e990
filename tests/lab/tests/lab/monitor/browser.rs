//! Headless Chromium on a lab machine, where it can reach nothing but the lab, driven over its DevTools pipe.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use baton_lab::{Host, wait_until};
use serde_json::{Value, json};

/// The lab runs as root, where Chromium starts only without its sandbox. The pipe is descriptors 3 and 4.
const START: &str = "exec chromium-headless-shell --no-sandbox --disable-gpu --disable-quic --no-first-run \
    --disable-background-networking --disable-component-update --disable-sync --user-data-dir=/run/chromium \
    --remote-debugging-pipe 3<&0 4>&1 >/dev/null 2>&1";

pub struct Browser {
    process: Child,
    replies: BufReader<ChildStdout>,
    session: Option<Value>,
    /// Uncaught exceptions, and loads that failed or were refused.
    pub complaints: Vec<Value>,
}

impl Browser {
    pub fn start(host: &Host) -> Self {
        let start = || Command::new("sh").args(["-c", START]).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut process = host.enter(start).unwrap();
        let replies = BufReader::new(process.stdout.take().unwrap());
        let mut browser = Self { process, replies, session: None, complaints: Vec::new() };
        let tab = browser.call("Target.createTarget", json!({ "url": "about:blank" }));
        let attached = browser.call("Target.attachToTarget", json!({ "targetId": tab["targetId"], "flatten": true }));
        browser.session = Some(attached["sessionId"].clone());
        for domain in ["Page", "Runtime", "Log"] {
            browser.call(&format!("{domain}.enable"), json!({}));
        }
        browser
    }

    pub fn call(&mut self, method: &str, params: Value) -> Value {
        let mut message = json!({ "id": 1, "method": method, "params": params });
        if let Some(session) = &self.session {
            message["sessionId"] = session.clone();
        }
        write!(self.process.stdin.as_ref().unwrap(), "{message}\0").unwrap();
        loop {
            let mut bytes = Vec::new();
            self.replies.read_until(0, &mut bytes).unwrap();
            assert_eq!(bytes.pop(), Some(0), "Chromium has ended; `cargo xtask test` installs chromium-headless-shell");
            let mut reply: Value = serde_json::from_slice(&bytes).unwrap();
            match reply["method"].as_str() {
                Some("Runtime.exceptionThrown" | "Log.entryAdded") => self.complaints.push(reply),
                Some(_) => {}
                None if reply["error"].is_null() => return reply["result"].take(),
                None => panic!("{method}: {reply}"),
            }
        }
    }

    pub fn open(&mut self, url: &str, (width, height): (u32, u32), scheme: &str) {
        let screen = json!({ "width": width, "height": height, "deviceScaleFactor": 1, "mobile": width < height });
        self.call("Emulation.setDeviceMetricsOverride", screen);
        self.call(
            "Emulation.setEmulatedMedia",
            json!({ "features": [{ "name": "prefers-color-scheme", "value": scheme }] }),
        );
        self.eval("window.isOld = true");
        self.call("Page.navigate", json!({ "url": url }));
        self.wait_until("!window.isOld && document.querySelector('.node')");
    }

    #[track_caller]
    pub fn eval(&mut self, script: &str) -> Value {
        let mut outcome = self.call("Runtime.evaluate", json!({ "expression": script, "returnByValue": true }));
        assert!(outcome["exceptionDetails"].is_null(), "{script}: {outcome}");
        outcome["result"]["value"].take()
    }

    #[track_caller]
    pub fn wait_until(&mut self, condition: &str) {
        wait_until(condition, || self.eval(&format!("Boolean({condition})")) == true);
    }

    /// The text of each element that matches.
    pub fn texts(&mut self, selector: &str) -> Vec<String> {
        let texts = self.eval(&format!("[...document.querySelectorAll({selector:?})].map((it) => it.textContent)"));
        serde_json::from_value(texts).unwrap()
    }

    /// Clicks with the mouse, so whatever lies on top gets the click.
    pub fn click(&mut self, selector: &str) {
        let script = format!(
            "{{ const it = document.querySelector({selector:?}); it.scrollIntoView(); it.getBoundingClientRect().toJSON() }}"
        );
        let area = self.eval(&script);
        let [x, y] = [("x", "width"), ("y", "height")]
            .map(|(at, size)| area[at].as_f64().unwrap() + area[size].as_f64().unwrap() / 2.0);
        for kind in ["mousePressed", "mouseReleased"] {
            self.call(
                "Input.dispatchMouseEvent",
                json!({ "type": kind, "x": x, "y": y, "button": "left", "clickCount": 1 }),
            );
        }
    }
}

impl Drop for Browser {
    /// Waiting closes the pipe, and Chromium ends when that closes.
    fn drop(&mut self) {
        self.process.wait().ok();
    }
}
