//! Finds a plugin by its name: a built-in one's, a file's, or that of one that is fetched.

pub mod fetch;
pub mod registry;
pub mod signature;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use attrium_model::disk::{self, Readers};
use attrium_model::{Problem, text};
use attrium_runtime::{Code, MAX_COMPONENT_BYTES, PREDICTORS, Runtime, SIMILARITIES};
use sha2::{Digest, Sha256};

/// The built-in plugins of one kind.
#[derive(Clone, Copy)]
pub struct BuiltIn(&'static [(&'static str, &'static [u8])]);

pub const PREDICTOR: BuiltIn = BuiltIn(&PREDICTORS);
pub const SIMILARITY: BuiltIn = BuiltIn(&SIMILARITIES);

/// Where the plugins that a project names are.
#[derive(Clone, Default)]
pub struct Places {
    pub folder: PathBuf,
    /// By the path that each stands in for.
    pub fetched: BTreeMap<PathBuf, PathBuf>,
}

impl Places {
    /// The file that a name stands for, unless it is a built-in plugin's.
    pub fn file(&self, name: &str) -> Option<PathBuf> {
        let path = Some(self.folder.join(name)).filter(|path| text::has_extension(path, "wasm"))?;
        Some(self.fetched.get(&path).cloned().unwrap_or(path))
    }

    /// Sets aside each fetched copy that is one of these plugins, which have loaded, for a later start to fall back on.
    pub fn set_aside<'a>(&self, loaded: impl IntoIterator<Item = &'a Code>) {
        let digests = Vec::from_iter(loaded.into_iter().map(|code| format!("sha256:{}", code.sha256)));
        for copy in self.fetched.values() {
            let read = |path: &Path| text::read_bytes(path, MAX_COMPONENT_BYTES).ok();
            if let Some(bytes) = read(copy).filter(|bytes| digests.contains(&digest(bytes)))
                && read(&spare(copy)).as_ref() != Some(&bytes)
                && let Err(problem) = replace(&spare(copy), &bytes)
            {
                tracing::warn!("a plugin has no spare copy: {}", problem.one_line());
            }
        }
    }
}

fn spare(copy: &Path) -> PathBuf {
    copy.with_extension("spare")
}

/// As OCI writes it.
pub fn digest(bytes: &[u8]) -> String {
    format!("sha256:{}", hex::encode(Sha256::digest(bytes)))
}

pub fn is_digest(text: &str) -> bool {
    text.strip_prefix("sha256:").is_some_and(|hex| {
        hex.len() == 64 && hex.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
    })
}

/// Replaces a file in one step, so that a sidecar never sees half of it.
pub fn replace(path: &Path, bytes: &[u8]) -> Result<(), Problem> {
    std::fs::create_dir_all(disk::folder_of(path))
        .and_then(|()| disk::replace(path, bytes, Readers::Anyone))
        .map_err(|error| Problem::in_file(path, error))
}

impl BuiltIn {
    /// Checks that a name could be that of a plugin of this kind.
    pub fn check(self, name: &str) -> Result<String, String> {
        let names: Vec<&str> = self.0.iter().map(|(name, _)| *name).collect();
        if names.contains(&name) || Places::default().file(name).is_some() {
            return Ok(name.into());
        }
        Err(format!("expected {}, or the path of a .wasm file", names.join(", ")))
    }

    /// Compiles a built-in plugin, or a file.
    pub fn compile(self, runtime: &Runtime, places: &Places, name: &str) -> Result<Code, Problem> {
        match self.0.iter().find(|(built_in, _)| *built_in == name) {
            Some((_, bytes)) => runtime.compile(name, bytes).map_err(Problem::new),
            None => {
                let path = places.file(name).unwrap_or_default();
                runtime
                    .compile(name, &text::read_bytes(&path, MAX_COMPONENT_BYTES)?)
                    .map_err(|error| Problem::in_file(&path, error))
            }
        }
    }
}
