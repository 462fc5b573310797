use super::{Background, Project, free_port};

/// A server of its own, with no passwords, and with the usual collation that ignores case. Dropping it stops it.
pub struct MariaDb {
    pub port: u16,
    _running: Background,
    _folder: Project,
}

impl MariaDb {
    pub fn start() -> Self {
        let folder = Project::new();
        let port = free_port();
        let data = format!("--datadir={}", folder.path("").display());
        let listen = format!("--port={port}");
        let mut options = vec![
            "--no-defaults",
            &data,
            &listen,
            "--bind-address=127.0.0.1",
            "--socket=",
            "--skip-grant-tables",
        ];
        options.extend(["--character-set-server=utf8mb4", "--innodb-log-file-size=8M"]);
        if rustix::process::geteuid().is_root() {
            options.push("--user=root");
        }
        Self {
            port,
            _running: Background::start(folder.outside("mariadbd", &options), port),
            _folder: folder,
        }
    }
}
