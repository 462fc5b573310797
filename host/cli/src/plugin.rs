//! Finds a predictor or a similarity plugin by its name: a built-in one's, or a file's.

use std::path::{Path, PathBuf};

use attrium_model::{Problem, text};
use attrium_runtime::{Code, MAX_COMPONENT_BYTES, PREDICTORS, Runtime, SIMILARITIES};

/// The built-in plugins of one kind.
#[derive(Clone, Copy)]
pub struct BuiltIn(&'static [(&'static str, &'static [u8])]);

pub const PREDICTOR: BuiltIn = BuiltIn(&PREDICTORS);
pub const SIMILARITY: BuiltIn = BuiltIn(&SIMILARITIES);

/// The file that a name stands for, unless it is a built-in plugin's.
pub fn file(folder: &Path, name: &str) -> Option<PathBuf> {
    text::has_extension(Path::new(name), "wasm").then(|| folder.join(name))
}

impl BuiltIn {
    /// Checks that a name could be that of a plugin of this kind.
    pub fn check(self, name: &str) -> Result<String, String> {
        let names: Vec<&str> = self.0.iter().map(|(name, _)| *name).collect();
        if names.contains(&name) || file(Path::new(""), name).is_some() {
            return Ok(name.into());
        }
        Err(format!("expected {}, or the path of a .wasm file", names.join(", ")))
    }

    /// Compiles a built-in plugin, or a file below `folder`.
    pub fn compile(self, runtime: &Runtime, folder: &Path, name: &str) -> Result<Code, Problem> {
        match self.0.iter().find(|(built_in, _)| *built_in == name) {
            Some((_, bytes)) => runtime.compile(name, bytes).map_err(Problem::new),
            None => {
                let path = folder.join(name);
                runtime
                    .compile(name, &text::read_bytes(&path, MAX_COMPONENT_BYTES)?)
                    .map_err(|error| Problem::in_file(&path, error))
            }
        }
    }
}
