//! Two browsers: headless Chromium, and a jar of cookies for what no person would click.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::harness::{Background, Client, Project, Reply, eventually, free_port};

pub struct Chromium {
    session: Client,
    _driver: Background,
}

impl Chromium {
    /// It reaches 127.0.0.1 and `*.test`, which leads there too, and nothing else.
    pub fn start(project: &Project) -> Self {
        let port = free_port();
        let _driver = Background::start(project.outside("chromedriver", &[&format!("--port={port}")]), port);
        let resolver = "--host-resolver-rules=MAP *.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1";
        let options = json!({"args": ["--headless", "--no-sandbox", "--disable-dev-shm-usage", "--no-proxy-server", resolver]});
        let wanted = json!({"acceptInsecureCerts": true, "timeouts": {"implicit": 30_000}, "goog:chromeOptions": options});
        let mut browser = Self { session: Client::new(&format!("http://127.0.0.1:{port}/session")), _driver };
        let made = browser.order("", json!({"capabilities": {"alwaysMatch": wanted}}));
        browser.session.url += &format!("/{}", made["sessionId"].as_str().unwrap());
        browser
    }

    #[track_caller]
    fn order(&self, path: &str, body: Value) -> Value {
        let reply =
            self.session.send("POST", path, &[("content-type", "application/json")], body.to_string());
        serde_json::from_str::<Value>(&reply.expect(200, "").text).unwrap()["value"].take()
    }

    pub fn open(&self, url: &str) {
        self.order("/url", json!({"url": url}));
    }

    #[track_caller]
    fn element(&self, selector: &str) -> String {
        let found = self.order("/element", json!({"using": "css selector", "value": selector}));
        format!("/element/{}", found.as_object().unwrap().values().next().unwrap().as_str().unwrap())
    }

    #[track_caller]
    pub fn fill(&self, name: &str, text: &str) {
        self.order(&format!("{}/value", self.element(&format!("[name={name}]"))), json!({"text": text}));
    }

    #[track_caller]
    pub fn click(&self, selector: &str) {
        self.order(&format!("{}/click", self.element(selector)), json!({}));
    }

    /// The value of an expression, or null while the page is changing.
    pub fn evaluate(&self, expression: &str) -> Value {
        let script = json!({"script": format!("return {expression}"), "args": []});
        let reply = self.session.send(
            "POST",
            "/execute/sync",
            &[("content-type", "application/json")],
            script.to_string(),
        );
        serde_json::from_str::<Value>(&reply.text).ok().filter(|_| reply.status == 200).unwrap_or_default()["value"].clone()
    }

    /// Waits for a page that says `part`, and returns its text.
    #[track_caller]
    pub fn sees(&self, part: &str) -> String {
        let mut text = String::new();
        eventually(&format!("the page says {part:?}"), || {
            let now = self
                .evaluate("(document.querySelector('pre') ?? document.body).innerText")
                .as_str()
                .unwrap_or_default()
                .to_owned();
            if now != text {
                eprintln!("the page says: {now}");
            }
            text = now;
            text.contains(part)
        });
        text
    }

    /// Waits for the upstream's description of a request.
    #[track_caller]
    pub fn sees_upstream(&self) -> Value {
        serde_json::from_str(&self.sees(r#""headers""#)).unwrap()
    }
}

impl Drop for Chromium {
    fn drop(&mut self) {
        self.session.try_send("DELETE", "", &[], b"").ok();
    }
}

#[derive(Clone, Default)]
pub struct Jar(pub BTreeMap<String, String>);

impl Jar {
    pub fn header(&self) -> String {
        self.0.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join("; ")
    }

    /// Gets a URL, or posts a form to it. It follows no redirect.
    #[track_caller]
    pub fn visit(&mut self, url: &str, form: &[(&str, &str)]) -> Reply {
        let encode = |text| percent_encoding::utf8_percent_encode(text, percent_encoding::NON_ALPHANUMERIC);
        let body = form
            .iter()
            .map(|(name, value)| format!("{name}={}", encode(value)))
            .collect::<Vec<_>>()
            .join("&");
        let headers = [
            ("cookie", &*self.header()),
            ("accept", "text/html"),
            ("content-type", "application/x-www-form-urlencoded"),
        ];
        let reply = Client::new(url).send(if form.is_empty() { "GET" } else { "POST" }, "", &headers, body);
        for line in reply.headers.get_all("set-cookie").iter().map(|line| line.to_str().unwrap()) {
            match line.split(';').next().unwrap().split_once('=').unwrap() {
                (name, "") => self.0.remove(name),
                (name, value) => self.0.insert(name.into(), value.into()),
            };
        }
        reply
    }
}

/// A parameter of a URL, still encoded.
pub fn parameter<'a>(url: &'a str, name: &str) -> &'a str {
    url.split(['?', '&']).find_map(|pair| pair.strip_prefix(name)?.strip_prefix('=')).unwrap_or_default()
}
