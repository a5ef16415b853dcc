//! Headless Chromium, driven by its DevTools protocol over a pair of pipes.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};

use crate::process::PATIENCE;

pub struct Browser {
    child: Child,
    messages: Receiver<Value>,
    /// The DevTools session of the only tab.
    session: Option<Value>,
    last_id: u64,
    loads: u64,
    /// What the console has shown, such as a file that is missing or that the page's policy has blocked.
    pub complaints: Vec<String>,
}

impl Browser {
    /// Starts a browser that can reach loopback and nothing else.
    pub fn start(home: &Path) -> Self {
        let mut command = Command::new("sh");
        // Chromium takes the pipes as descriptors 3 and 4.
        command.args(["-c", r#"exec chromium "$@" 3<&0 4>&1 </dev/null >/dev/null"#, "sh", "--remote-debugging-pipe"]);
        // Chromium's sandbox does not start for root, and root runs the tests in a container.
        command.args(["--headless", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage", "--no-first-run"]);
        // A phone's scroll bar takes no room.
        command.arg("--hide-scrollbars");
        command.args(["--disable-background-networking", "--disable-component-update", "--no-proxy-server"]);
        command.arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1");
        command.arg(format!("--user-data-dir={}", home.join("chromium").display())).env("HOME", home);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        let output = BufReader::new(child.stdout.take().unwrap());
        let (sender, messages) = mpsc::channel();
        std::thread::spawn(move || {
            let mut messages = output.split(0).map_while(|message| serde_json::from_slice(&message.ok()?).ok());
            _ = messages.try_for_each(|message: Value| sender.send(message));
        });
        let mut browser = Self { child, messages, session: None, last_id: 0, loads: 0, complaints: Vec::new() };
        let tab = browser.call("Target.createTarget", json!({"url": "about:blank"}));
        let attached = browser.call("Target.attachToTarget", json!({"targetId": tab["targetId"], "flatten": true}));
        browser.session = Some(attached["sessionId"].clone());
        // The blank page must have loaded before loads are counted.
        browser.evaluate("new Promise(done => document.readyState == 'complete' ? done() : onload = () => done())");
        browser.call("Page.enable", json!({}));
        browser.call("Log.enable", json!({}));
        browser
    }

    fn next_message(&mut self) -> Value {
        let message = self.messages.recv_timeout(PATIENCE).expect("chromium is missing, has ended, or hangs");
        match message["method"].as_str() {
            Some("Page.loadEventFired") => self.loads += 1,
            Some("Log.entryAdded") => self.complaints.push(message["params"]["entry"]["text"].to_string()),
            _ => {}
        }
        message
    }

    pub fn call(&mut self, method: &str, params: Value) -> Value {
        self.last_id += 1;
        let mut request = json!({"id": self.last_id, "method": method, "params": params});
        if let Some(session) = &self.session {
            request["sessionId"] = session.clone();
        }
        self.child.stdin.as_ref().unwrap().write_all(format!("{request}\0").as_bytes()).expect("chromium is missing");
        loop {
            let mut message = self.next_message();
            if message["id"] == self.last_id {
                assert!(message["error"].is_null(), "{request}: {message}");
                return message["result"].take();
            }
        }
    }

    /// Makes a call that leads to another page, and waits for that page.
    pub fn go(&mut self, method: &str, params: Value) {
        let loads = self.loads;
        self.call(method, params);
        while self.loads == loads {
            self.next_message();
        }
    }

    pub fn evaluate(&mut self, expression: &str) -> Value {
        let params = json!({"expression": expression, "returnByValue": true, "awaitPromise": true});
        let mut outcome = self.call("Runtime.evaluate", params);
        assert!(outcome["exceptionDetails"].is_null(), "{expression}: {outcome}");
        outcome["result"]["value"].take()
    }

    /// The text of each element that a CSS selector finds.
    pub fn texts(&mut self, selector: &str) -> Vec<String> {
        let texts = self.evaluate(&format!("[...document.querySelectorAll({selector:?})].map(one => one.textContent)"));
        serde_json::from_value(texts).unwrap()
    }

    pub fn show_as(&mut self, width: u32, color_scheme: &str) {
        let screen = json!({"width": width, "height": 700, "deviceScaleFactor": 1, "mobile": false});
        self.call("Emulation.setDeviceMetricsOverride", screen);
        let features = [json!({"name": "prefers-color-scheme", "value": color_scheme})];
        self.call("Emulation.setEmulatedMedia", json!({"features": features}));
    }

    /// Saves a picture of the whole page in `target/tmp`.
    pub fn save_screenshot(&mut self, name: &str) {
        let shot = self.call("Page.captureScreenshot", json!({"captureBeyondViewport": true}));
        let png = BASE64_STANDARD.decode(shot["data"].as_str().unwrap()).unwrap();
        std::fs::write(Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{name}.png")), png).unwrap();
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // Once its pipe is closed, Chromium exits and ends its other processes.
        drop(self.child.stdin.take());
        while self.messages.recv_timeout(PATIENCE).is_ok() {}
        _ = self.child.kill();
        _ = self.child.wait();
    }
}
