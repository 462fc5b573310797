//! `attrium init` and `attrium plugin new`: new folders, from files in the binary.

use std::io::Write;
use std::path::Path;

use attrium_model::Problem;
use clap::ValueEnum;

use crate::report::{Failure, say, shell_word};

#[derive(Clone, Copy, ValueEnum)]
pub enum Kind {
    Policy,
    Predictor,
    Similarity,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Language {
    Rust,
    Python,
    #[value(alias = "javascript")]
    Js,
}

/// Each file's path in the new folder, and its text.
type Files = &'static [(&'static str, &'static str)];

/// Files of a folder in the repository, each with a prefix to its path.
macro_rules! files {
    ($from:literal to $to:literal: $($name:literal),*) => {
        &[$((concat!($to, $name), include_str!(concat!("../../../../", $from, "/", $name)))),*]
    };
}

const TODO: Files =
    files!("examples/todo" to "": "policies/todo.cedar", "data/entities.json", "tests/decisions.json");
const SETTINGS: Files = files!("host/cli/templates" to "": "attrium.toml");
const WIT: Files = files!("wit" to "wit/": "policy.wit", "predictor.wit", "similarity.wit");
const SDK: Files = files!("plugins/sdk/src" to "vendor/attrium-sdk/src/": "lib.rs", "policy/mod.rs", "policy/facts.rs", "predictor/mod.rs", "predictor/recent.rs", "similarity.rs");
/// Cargo would take a manifest under its own name for a package of this repository.
const RUST: Files = files!("host/cli/templates/rust" to "": "Cargo.toml.in", "vendor/attrium-sdk/Cargo.toml.in", "README.md", "build", "gitignore");
const PYTHON: Files = files!("host/cli/templates/python" to "": "attrium.py", "component.py", "policy.py", "test_policy.py", "requirements.txt", "README.md", "build", "gitignore");
const JS: Files = files!("host/cli/templates/js" to "": "attrium.js", "component.js", "policy.js", "policy.test.js", "package.json", "README.md", "gitignore");

pub fn init(folder: &Path) -> Result<(), Failure> {
    write(folder, &[TODO, SETTINGS], "")?;
    let folder = shell_word(folder.display());
    say(format_args!(
        "Made {folder}, with a policy, its data and its tests. Next:\n\n  attrium test {folder}\n  attrium serve {folder}"
    ));
    Ok(())
}

pub fn plugin(folder: &Path, kind: Kind, language: Language) -> Result<(), Failure> {
    let source: Files = match kind {
        Kind::Policy => &[("src/lib.rs", include_str!("../../templates/rust/policy.rs"))],
        Kind::Predictor => &[("src/lib.rs", include_str!("../../templates/rust/predictor.rs"))],
        Kind::Similarity => &[("src/lib.rs", include_str!("../../templates/rust/similarity.rs"))],
    };
    let (files, steps): (&[Files], _) = match (language, kind) {
        (Language::Rust, _) => (&[RUST, source, SDK, WIT], "cargo test\n  ./build"),
        (Language::Python, Kind::Policy) => (&[PYTHON, WIT], "python3 -m unittest\n  ./build"),
        (Language::Js, Kind::Policy) => (&[JS, WIT], "npm install\n  npm test\n  npm run build"),
        _ => {
            return Err(Failure::Usage(
                Problem::new("Python and JavaScript have a template only for policies")
                    .help("use --lang rust"),
            ));
        }
    };
    let name = name_of(&std::path::absolute(folder).map_err(|error| Problem::in_file(folder, error))?);
    write(folder, files, &name)?;
    let folder = shell_word(folder.display());
    say(format_args!("Made {folder}. Next:\n\n  cd {folder}\n  {steps}\n  attrium plugin check {name}.wasm"));
    Ok(())
}

/// One that Cargo, npm, a registry and a shell all take.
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
        let (path, mut options) = (path_of(file), std::fs::File::options());
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, if file == "build" { 0o777 } else { 0o666 });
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
