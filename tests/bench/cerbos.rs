//! Cerbos, from its npm package, with the todo rules.

use std::net::TcpListener;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use crate::harness::{Client, Project, eventually};

pub const VERSION: &str = "0.55.0";

const POLICY: &str = r#"
apiVersion: api.cerbos.dev/v1
resourcePolicy:
  resource: todo
  version: default
  rules:
    - {actions: [can_read_user, can_read_todos], roles: ["*"], effect: EFFECT_ALLOW}
    - {actions: [can_create_todo], roles: [admin, editor], effect: EFFECT_ALLOW}
    - {actions: [can_delete_todo], roles: [admin], effect: EFFECT_ALLOW}
    - {actions: [can_update_todo], roles: [evil_genius], effect: EFFECT_ALLOW}
    - actions: [can_update_todo, can_delete_todo]
      roles: [editor]
      effect: EFFECT_ALLOW
      condition: {match: {expr: R.attr.ownerID == P.attr.email}}
"#;

pub struct Cerbos {
    pub child: Child,
    pub client: Client,
    _project: Project,
}

impl Cerbos {
    pub fn start() -> Self {
        let home = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("cerbos-{VERSION}"));
        let binary = home.join("node_modules/@cerbos/cerbos-linux-x64/cerbos-linux-x64");
        if !binary.exists() {
            let package = format!("@cerbos/cerbos-linux-x64@{VERSION}");
            let install = Command::new("npm")
                .args(["install", "--silent", "--ignore-scripts", &package, "--prefix"])
                .arg(&home)
                .status();
            assert!(install.expect("the benchmark needs npm").success());
        }

        let [http, grpc] = [(); 2]
            .map(|()| TcpListener::bind("127.0.0.1:0").unwrap())
            .map(|free| free.local_addr().unwrap());
        let config = format!(
            "server: {{httpListenAddr: '{http}', grpcListenAddr: '{grpc}'}}\n\
             storage: {{driver: disk, disk: {{directory: policies, watchForChanges: false}}}}\n\
             telemetry: {{disabled: true}}\n"
        );
        let project = Project::new().with("policies/todo.yaml", POLICY).with("cerbos.yaml", config);
        let command = [binary.to_str().unwrap(), "server", "--config=cerbos.yaml", "--log-level=error"];
        let child = crate::on_server_core(&project, &command)
            .env("CERBOS_NO_TELEMETRY", "1")
            .stdout(Stdio::null())
            // Cerbos logs each request that wrk abandons at the end of a turn.
            .stderr(Stdio::null())
            .spawn();
        let cerbos =
            Self { child: child.unwrap(), client: Client::new(&format!("http://{http}")), _project: project };
        eventually("Cerbos is ready", || {
            cerbos.client.try_send("GET", "/_cerbos/health", &[], b"").is_ok_and(|r| r.status == 200)
        });
        cerbos
    }
}

impl Drop for Cerbos {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}
