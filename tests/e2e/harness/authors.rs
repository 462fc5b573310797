use std::fs;
use std::path::Path;
use std::process::Command;

use super::{Project, repository};

impl Project {
    /// A shell as a plugin's author has it: with `attrium` and the toolchains on the path.
    pub fn author(&self, script: &str) -> Command {
        let rustc = Command::new(repository("plugins/wasm-rustc")).output().unwrap();
        assert!(rustc.status.success(), "{rustc:?}");
        let binary = Path::new(env!("CARGO_BIN_EXE_attrium")).parent().unwrap();
        let outside = repository("target/outside/bin");
        let mut command = self.program("bash", &["-euo", "pipefail", "-c", script]);
        command.env(
            "PATH",
            format!("{}:{}:{}", binary.display(), outside.display(), std::env::var("PATH").unwrap()),
        );
        command
            .env("RUSTC", str::from_utf8(&rustc.stdout).unwrap().trim())
            .env("CARGO_TARGET_DIR", Path::new(env!("CARGO_TARGET_TMPDIR")).join("authors"));
        command
    }

    /// The todo example, with its policy built from `python` or `js`.
    pub fn todo_in(language: &str) -> Self {
        let build = if language == "js" { "npm install && npm run build" } else { "./build" };
        let workshop = Self::new();
        let script = format!(
            r#"attrium plugin new todo --lang {language} && cd todo && cp "$SOURCE"/policy.* . && {build}"#
        );
        let output = workshop
            .author(&script)
            .env("SOURCE", repository(&format!("plugins/todo-{language}")))
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
        Self::example("todo-rust")
            .with("policies/todo.wasm", fs::read(workshop.path("todo/todo.wasm")).unwrap())
    }
}
