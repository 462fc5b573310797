use std::ops::Deref;

use super::{Background, Client, Project, eventually, free_port};

/// A running OPA, and a client of it.
pub struct Opa {
    #[allow(dead_code, reason = "only the benchmark asks for its id")]
    pub process: Background,
    pub client: Client,
}

impl Opa {
    /// Starts it in a project's folder. `arguments` has the files to load, and any flags.
    pub fn start(project: &Project, arguments: &[&str]) -> Self {
        Self::start_through(project, &["env"], arguments)
    }

    /// As [`Self::start`], by way of a command such as `taskset`.
    pub fn start_through(project: &Project, launcher: &[&str], arguments: &[&str]) -> Self {
        let port = free_port();
        let address = format!("127.0.0.1:{port}");
        let own = ["opa", "run", "--server", "--skip-version-check", "--log-level=error", "--addr", &address];
        let command = project.outside(launcher[0], &[&launcher[1..], &own, arguments].concat());
        let process = Background::start(command, port);
        let client = Client::new(&format!("http://{address}"));
        eventually("OPA is ready", || client.get("/health").status == 200);
        Self { process, client }
    }
}

impl Deref for Opa {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}
