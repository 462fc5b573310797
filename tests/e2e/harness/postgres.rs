use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};

use rustix::process::{Pid, Signal, geteuid, kill_process};

use super::{Background, eventually, free_port};

/// The user `nobody`, since PostgreSQL refuses to run as root.
const NOBODY: u32 = 65_534;

/// A server of its own. Dropping it stops it.
pub struct Postgres {
    pub port: u16,
    folder: tempfile::TempDir,
    running: Option<Child>,
}

fn program(name: &str) -> Command {
    let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let debian =
        versions.map(|version| version.path().join("bin").join(name)).filter(|path| path.exists()).max();
    let mut command = Command::new(debian.unwrap_or_else(|| PathBuf::from(name)));
    command.current_dir("/").stdin(Stdio::null());
    if geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    command
}

/// Gives a file or a folder to the user that the servers run as.
fn hand_over(path: &Path) {
    if geteuid().is_root() {
        std::os::unix::fs::chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
    }
}

fn server_folder() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    hand_over(folder.path());
    folder
}

/// Runs a client, and returns what it printed or its complaint.
fn run(command: &mut Command) -> Result<String, String> {
    let output = command.output().expect("PostgreSQL is missing; run tests/outside/install");
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).trim().to_owned();
    if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
}

pub fn sql(url: &str, statement: &str) -> Result<String, String> {
    run(program("psql").args(["--no-psqlrc", "--no-align", "--tuples-only", "--command", statement, url]))
}

/// Makes an empty database on the server at `url`, and returns its URL.
pub fn new_database(url: &str) -> String {
    static MADE: AtomicU32 = AtomicU32::new(0);
    let name = format!("store_{}_{}", std::process::id(), MADE.fetch_add(1, Ordering::Relaxed));
    sql(url, &format!("CREATE DATABASE {name}")).unwrap();
    format!("{}/{name}", url.rsplit_once('/').unwrap().0)
}

impl Postgres {
    /// Starts a server whose collation is not bytewise, as on most users' servers.
    pub fn start() -> Self {
        Self::start_with("")
    }

    /// Starts a server that can be followed, and runs some statements in it.
    pub fn logical(statements: &str) -> Self {
        let server = Self::start_with("wal_level = logical\n");
        server.sql(statements);
        server
    }

    fn start_with(settings: &str) -> Self {
        let folder = server_folder();
        let options = [
            "--no-sync",
            "--auth=trust",
            "--username=me",
            "--encoding=UTF8",
            "--locale=C",
            "--locale-provider=icu",
            "--icu-locale=en",
        ];
        run(program("initdb").args(options).arg(folder.path().join("data"))).unwrap();
        std::fs::write(folder.path().join("data/postgresql.auto.conf"), settings).unwrap();
        let mut server = Self { port: free_port(), folder, running: None };
        server.resume();
        server
    }

    /// Starts a streaming standby of this server.
    pub fn standby(&self) -> Self {
        let folder = server_folder();
        let options =
            ["--write-recovery-conf", "--checkpoint=fast", "--no-sync", "--dbname", &self.url(), "--pgdata"];
        run(program("pg_basebackup").args(options).arg(folder.path().join("data"))).unwrap();
        let mut server = Self { port: free_port(), folder, running: None };
        server.resume();
        server
    }

    /// Starts PgBouncer in front of this server, with no setting but its address and users. Returns its URL too.
    pub fn pgbouncer(&self) -> (Background, String) {
        let port = free_port();
        let [settings, users] = ["pgbouncer.ini", "users"].map(|name| self.folder.path().join(name));
        let text = format!(
            "[databases]\n* = host=127.0.0.1 port={}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\n\
             unix_socket_dir =\nauth_type = trust\nauth_file = {}\n",
            self.port,
            users.display()
        );
        std::fs::write(&settings, text).unwrap();
        std::fs::write(&users, "\"me\" \"\"\n").unwrap();
        let mut command = program("pgbouncer");
        command.env("PATH", format!("{}:/usr/sbin", std::env::var("PATH").unwrap())).arg(settings);
        (Background::start(command, port), format!("postgres://me@127.0.0.1:{port}/postgres"))
    }

    /// Changes a setting of the running server.
    pub fn set(&self, name: &str, value: &str) {
        self.sql(&format!("ALTER SYSTEM SET {name} = '{value}'"));
        self.sql("SELECT pg_reload_conf()");
        eventually("the setting is in force", || self.sql(&format!("SHOW {name}")) == value);
    }

    pub fn serve_tls(&self, certificate: &Path, key: &Path) {
        for (source, name) in [(certificate, "server.crt"), (key, "server.key")] {
            let copy = self.folder.path().join("data").join(name);
            std::fs::copy(source, &copy).unwrap();
            hand_over(&copy);
        }
        self.set("ssl", "on");
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    pub fn url(&self) -> String {
        format!("postgres://me@{}/postgres", self.address())
    }

    pub fn try_sql(&self, statement: &str) -> Result<String, String> {
        sql(&self.url(), statement)
    }

    #[track_caller]
    pub fn sql(&self, statement: &str) -> String {
        self.try_sql(statement).unwrap()
    }

    /// Runs `pg_dump` or `pg_restore` on a file of its own.
    pub fn archive(&self, tool: &str, arguments: &[&str]) {
        run(program(tool)
            .args(["--dbname", &self.url()])
            .args(arguments)
            .arg(self.folder.path().join("backup")))
        .unwrap();
    }

    /// Stops the server at once with nothing saved, so that it must recover from its log.
    pub fn crash(&mut self) {
        if let Some(mut running) = self.running.take() {
            kill_process(Pid::from_child(&running), Signal::QUIT).ok();
            running.wait().ok();
        }
    }

    /// Stops the server as `pg_ctl stop` does.
    pub fn shut_down(&mut self) {
        let running = self.running.as_mut().unwrap();
        kill_process(Pid::from_child(running), Signal::INT).unwrap();
        eventually("PostgreSQL has shut down", || running.try_wait().unwrap().is_some());
        self.running = None;
    }

    /// Replaces one of the server's folders by a copy of another, while it is stopped. Its own is `data`.
    pub fn copy_folder(&self, from: &str, to: &str) {
        let [from, to] = [from, to].map(|name| self.folder.path().join(name));
        std::fs::remove_dir_all(&to).ok();
        run(program("cp").arg("-a").arg(from).arg(to)).unwrap();
    }

    /// Has one role log in by a method of `pg_hba.conf`.
    pub fn authenticate(&self, role: &str, method: &str) {
        let rules = format!("host all {role} 127.0.0.1/32 {method}\nhost all all 127.0.0.1/32 trust\n");
        std::fs::write(self.folder.path().join("data/pg_hba.conf"), rules).unwrap();
        let loaded = self.sql("SELECT pg_conf_load_time()");
        self.sql("SELECT pg_reload_conf()");
        eventually("the rules are in force", || self.sql("SELECT pg_conf_load_time()") != loaded);
    }

    pub fn resume(&mut self) {
        let mut command = program("postgres");
        command
            .args(["-h", "127.0.0.1", "-k", "", "-N", "300", "-p", &self.port.to_string(), "-D"])
            .arg(self.folder.path().join("data"));
        self.running = Some(command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
        eventually("PostgreSQL answers", || sql(&self.url(), "SELECT 1").is_ok());
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.crash();
    }
}
