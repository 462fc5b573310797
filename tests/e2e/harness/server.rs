use std::io::{BufRead, BufReader, Read};
use std::ops::Deref;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};

use rustix::process::{Pid, Signal, kill_process};

use super::{Client, eventually};

/// A running server, and a client of it. Dropping it kills it.
pub struct Server {
    child: Child,
    pub client: Client,
    stdout: Arc<Mutex<String>>,
    stderr: Arc<Mutex<String>>,
}

impl Server {
    /// Starts a command that says "listening on URL" when it is.
    pub fn start(mut command: Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let stdout = collect(child.stdout.take().unwrap());
        let stderr = collect(child.stderr.take().unwrap());
        let mut server = Self { child, client: Client::new(""), stdout, stderr };
        eventually("the server listens", || {
            assert!(server.child.try_wait().unwrap().is_none(), "the server ended");
            server.stdout().contains("listening on ")
        });
        let said = server.stdout();
        let url = said.split("listening on ").nth(1).unwrap().split_whitespace().next().unwrap();
        server.client = Client::new(url.trim_end_matches('.'));
        server
    }

    /// A client of the sidecar's proxy.
    pub fn proxy(&self) -> Client {
        Client::new(self.stdout().split("The proxy is at ").nth(1).unwrap().split(',').next().unwrap())
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    pub fn stdout(&self) -> String {
        self.stdout.lock().unwrap().clone()
    }

    pub fn log(&self) -> String {
        self.stderr.lock().unwrap().clone()
    }

    #[track_caller]
    pub fn await_log(&self, part: &str) {
        eventually(&format!("the log has {part:?}"), || self.log().contains(part));
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }

    /// Sends SIGTERM, and expects a clean exit.
    pub fn stop(self) {
        self.signal(Signal::TERM);
        self.await_exit();
    }

    pub fn kill(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }

    pub fn await_exit(mut self) {
        assert_eq!(self.child.wait().unwrap().code(), Some(0));
    }
}

impl Deref for Server {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("--- the log of {} ---\n{}", self.client.url, self.log());
        }
    }
}

fn collect(stream: impl Read + Send + 'static) -> Arc<Mutex<String>> {
    let text = Arc::new(Mutex::new(String::new()));
    let shared = text.clone();
    let append = move |line: String| shared.lock().unwrap().push_str(&(line + "\n"));
    std::thread::spawn(move || {
        for line in BufReader::new(stream).lines().map_while(Result::ok) {
            append(line);
        }
    });
    text
}
