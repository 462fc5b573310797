use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};

use rustix::process::{Pid, Signal, kill_process};

use super::{Project, eventually, repository};

/// A port for a program that must be told one. It is below those that the system hands out.
pub fn free_port() -> u16 {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    let next =
        || 20_000 + ((std::process::id() * 200 + TAKEN.fetch_add(1, Ordering::Relaxed)) % 10_000) as u16;
    std::iter::repeat_with(next).find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok()).unwrap()
}

impl Project {
    /// A program that tests/outside/install provides.
    pub fn outside(&self, program: &str, arguments: &[&str]) -> Command {
        let installed = repository("target/outside");
        let mut command = self.program(program, arguments);
        assert!(installed.is_dir(), "run tests/outside/install first");
        command
            .env("PATH", format!("{}/bin:{}:/usr/sbin", installed.display(), std::env::var("PATH").unwrap()));
        command.env("NODE_PATH", installed.join("node_modules")).env("HOME", self.path(""));
        command
    }

    /// One of the scripts in tests/outside.
    pub fn script(&self, name: &str, arguments: &[&str]) -> Command {
        let program = if name.ends_with(".py") { "python" } else { "node" };
        let path = repository("tests/outside").join(name);
        self.outside(program, &[&[path.to_str().unwrap()], arguments].concat())
    }
}

/// A server that does not say when it listens. Dropping it stops it, and lets it stop its children.
pub struct Background(Child);

impl Background {
    pub fn start(mut command: Command, port: u16) -> Self {
        let log = tempfile::NamedTempFile::new().unwrap();
        let mut running = Self(command.stdout(Stdio::null()).stderr(log.reopen().unwrap()).spawn().unwrap());
        eventually(&format!("{command:?} listens"), || {
            assert!(
                running.0.try_wait().unwrap().is_none(),
                "{}",
                std::fs::read_to_string(log.path()).unwrap()
            );
            TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        running
    }

    #[allow(dead_code, reason = "only the benchmark needs it")]
    pub fn pid(&self) -> u32 {
        self.0.id()
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        if matches!(self.0.try_wait(), Ok(None)) {
            kill_process(Pid::from_child(&self.0), Signal::TERM).ok();
            self.0.wait().ok();
        }
    }
}
