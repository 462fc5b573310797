//! Makes the folder of a new project or a new plugin, from files in the binary.

use std::io::Write;
use std::path::Path;

use attrium_model::Problem;
use attrium_runtime::World;

use crate::failure::Failure;

/// What a new plugin starts from.
#[derive(Clone, Copy)]
pub enum Template {
    Rust(World),
    PythonPolicy,
    JsPolicy,
}

impl Template {
    /// The commands that test and build the new plugin.
    pub fn build_steps(self) -> &'static [&'static str] {
        match self {
            Self::Rust(_) | Self::PythonPolicy => &["./test"],
            Self::JsPolicy => &["npm install", "npm test"],
        }
    }
}

/// Each file's path in the new folder, and its text.
type Files = &'static [(&'static str, &'static str)];

/// Files of a folder in the repository, each with a prefix to its path.
macro_rules! files {
    ($from:literal to $to:literal: $($name:literal),*) => {
        &[$((concat!($to, $name), include_str!(concat!("../../../", $from, "/", $name)))),*]
    };
}

const TODO: Files = files!("examples/todo" to "": "policies/todo.cedar", "tests/decisions.json");
const TEST_DATA: Files = files!("examples/todo" to "tests/": "data/entities.json");
const SETTINGS: Files = files!("host/attrium/templates" to "": "attrium.toml", "data/README.md");
const WIT: Files = files!("wit" to "wit/": "policy.wit", "log.wit", "extended-policy.wit", "document-policy.wit", "predictor.wit", "similarity.wit");
const SDK: Files = files!("plugins/sdk/src" to "vendor/attrium-sdk/src/": "lib.rs", "logging.rs", "policy/mod.rs", "policy/export.rs", "policy/facts.rs", "policy/filter.rs", "policy/groups.rs", "predictor/mod.rs", "predictor/recent.rs", "similarity.rs");
/// The manifests end in `.in` here, since Cargo would otherwise take them for packages of this repository.
const RUST: Files = files!("host/attrium/templates/rust" to "": "Cargo.toml.in", "vendor/attrium-sdk/Cargo.toml.in", "README.md", "build", "gitignore");
const RUST_PRINT: Files = files!("host/attrium/templates/rust" to "src/": "print.rs");
const POLICY_CASES: Files = files!("host/attrium/templates" to "": "example/tests/decisions.json");
const PYTHON: Files = files!("host/attrium/templates/python" to "": "attrium.py", "attrium_imports.py", "attrium_time.py", "component.py", "policy.py", "test_policy.py", "requirements.txt", "README.md", "build", "test", "gitignore");
const JS: Files = files!("host/attrium/templates/js" to "": "attrium.js", "component.js", "policy.js", "policy.test.js", "package.json", "README.md", "test", "gitignore");
const JS_SDK: Files = files!("host/attrium/templates/js/sdk" to "sdk/": "build.js", "calendars.js", "clock.js", "console.js", "intl.js", "patterns.js", "stack.js");

/// Makes a project with the todo example in it. The example's entities are for its tests, and seed no store.
pub fn project(folder: &Path) -> Result<(), Failure> {
    write(folder, &[TODO, TEST_DATA, SETTINGS], "")
}

fn rust_source(world: World) -> Files {
    match world {
        World::Policy => &[("src/lib.rs", include_str!("../templates/rust/policy.rs"))],
        World::Predictor => &[("src/lib.rs", include_str!("../templates/rust/predictor.rs"))],
        World::Similarity => &[("src/lib.rs", include_str!("../templates/rust/similarity.rs"))],
    }
}

/// The script that tests the built component, and what it is tested on.
fn rust_test(world: World) -> Files {
    match world {
        World::Policy => files!("host/attrium/templates/rust" to "": "test"),
        World::Predictor => {
            files!("host/attrium/templates/rust/predictor" to "": "test", "example/trace.csv")
        }
        World::Similarity => {
            files!("host/attrium/templates/rust/similarity" to "": "test", "example/ratings.csv")
        }
    }
}

/// Makes a plugin's project, and returns the plugin's name.
pub fn plugin(folder: &Path, template: Template) -> Result<String, Failure> {
    let files: &[Files] = match template {
        Template::Rust(world) => {
            let cases = if world == World::Policy { POLICY_CASES } else { &[] };
            &[RUST, RUST_PRINT, rust_source(world), rust_test(world), cases, SDK, WIT]
        }
        Template::PythonPolicy => &[PYTHON, POLICY_CASES, WIT],
        Template::JsPolicy => &[JS, JS_SDK, POLICY_CASES, WIT],
    };
    let name = name_of(&std::path::absolute(folder).map_err(|error| Problem::in_file(folder, error))?);
    write(folder, files, &name)?;
    Ok(name)
}

/// A name for the plugin in a folder that Cargo, npm, a registry and a shell all accept.
fn name_of(folder: &Path) -> String {
    let written = folder.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    let name = Vec::from_iter(
        written.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').filter(|word| !word.is_empty()),
    )
    .join("-");
    if name.starts_with(|c: char| c.is_ascii_alphabetic()) && name != "attrium-sdk" {
        name
    } else {
        format!("plugin-{name}").trim_end_matches('-').into()
    }
}

/// Writes nothing if any of the files is there already.
fn write(folder: &Path, files: &[Files], name: &str) -> Result<(), Failure> {
    let path_of = |file: &str| folder.join(file.trim_end_matches(".in").replace("gitignore", ".gitignore"));
    if let Some(taken) =
        files.concat().iter().map(|(file, _)| path_of(file)).find(|path| path.symlink_metadata().is_ok())
    {
        return Err(Failure::Usage(
            Problem::in_file(&taken, "this file exists, and nothing is overwritten")
                .help("name a new folder"),
        ));
    }
    for (file, text) in files.concat() {
        let path = path_of(file);
        let mut options = std::fs::File::options();
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(
            &mut options,
            if matches!(file, "build" | "test") { 0o777 } else { 0o666 },
        );
        let opened = std::fs::create_dir_all(path.with_file_name(""))
            .and_then(|()| options.write(true).create_new(true).open(&path));
        opened
            .and_then(|mut opened| opened.write_all(text.replace("__NAME__", name).as_bytes()))
            .map_err(|error| Problem::in_file(&path, error))?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_folder_gives_a_usable_name() {
        assert_eq!(
            ["a/My Policy (2)", "2fa", "правила", "a_b"].map(|folder| name_of(Path::new(folder))),
            ["my-policy-2", "plugin-2fa", "plugin", "a_b"]
        );
    }
}
