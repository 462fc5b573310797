//! Finds a plugin by its name: a built-in one's, a file's, or that of one that is fetched.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use attrium_model::{Invalid, Problem};
use attrium_registry::digest;
use attrium_runtime::{Code, MAX_COMPONENT_BYTES, PREDICTORS, Runtime, SIMILARITIES, Similarity};
use attrium_system::disk::Readers;
use attrium_system::{disk, text};

/// The built-in plugins of one kind.
#[derive(Clone, Copy)]
pub struct BuiltIn(&'static [(&'static str, &'static [u8])]);

pub const PREDICTOR: BuiltIn = BuiltIn(&PREDICTORS);
pub const SIMILARITY: BuiltIn = BuiltIn(&SIMILARITIES);

/// Where the plugins that a project names are.
#[derive(Clone, Default)]
pub struct PluginPaths {
    pub folder: PathBuf,
    /// The copy of each fetched plugin, by the path in the project that it stands in for.
    pub fetched: BTreeMap<PathBuf, PathBuf>,
}

impl PluginPaths {
    /// The file that a name stands for, unless it is a built-in plugin's.
    pub fn file(&self, name: &str) -> Option<PathBuf> {
        let path = Some(self.folder.join(name)).filter(|path| text::has_extension(path, "wasm"))?;
        Some(self.fetched.get(&path).cloned().unwrap_or(path))
    }

    /// Keeps a spare of each fetched copy that is among the plugins that have loaded, for a later start to fall back on.
    pub fn keep_spares<'a>(&self, loaded: impl IntoIterator<Item = &'a Code>) {
        let digests = Vec::from_iter(loaded.into_iter().map(|code| format!("sha256:{}", code.sha256)));
        for copy in self.fetched.values() {
            let read = |path: &Path| text::read_bytes(path, MAX_COMPONENT_BYTES).ok();
            if let Some(bytes) = read(copy).filter(|bytes| digests.contains(&digest(bytes)))
                && read(&spare_of(copy)).as_ref() != Some(&bytes)
                && let Err(problem) = replace_file(&spare_of(copy), &bytes)
            {
                tracing::warn!("a plugin has no spare copy: {}", problem.one_line());
            }
        }
    }
}

pub(super) fn spare_of(copy: &Path) -> PathBuf {
    copy.with_extension("spare")
}

/// Replaces a file in one step, so that a sidecar never sees half of it.
pub fn replace_file(path: &Path, bytes: &[u8]) -> Result<(), Problem> {
    std::fs::create_dir_all(disk::folder_of(path))
        .and_then(|()| disk::replace(path, bytes, Readers::Anyone))
        .map_err(|error| Problem::in_file(path, error))
}

impl BuiltIn {
    /// Checks that a name could be that of a plugin of this kind.
    pub fn check(self, name: &str) -> Result<String, Invalid> {
        let names: Vec<&str> = self.0.iter().map(|(name, _)| *name).collect();
        if names.contains(&name) || PluginPaths::default().file(name).is_some() {
            return Ok(name.into());
        }
        Err(Invalid(format!("expected {}, or the path of a .wasm file", names.join(", "))))
    }

    /// Compiles a built-in plugin, or a file.
    pub fn compile(self, runtime: &Runtime, paths: &PluginPaths, name: &str) -> Result<Code, Problem> {
        match self.0.iter().find(|(built_in, _)| *built_in == name) {
            Some((_, bytes)) => runtime.compile(name, bytes).map_err(Problem::new),
            None => {
                let path = paths.file(name).unwrap_or_default();
                runtime
                    .compile(name, &text::read_bytes(&path, MAX_COMPONENT_BYTES)?)
                    .map_err(|error| Problem::in_file(&path, error))
            }
        }
    }
}

pub fn load_similarity(runtime: &Runtime, paths: &PluginPaths, name: &str) -> Result<Similarity, Problem> {
    let code = SIMILARITY.compile(runtime, paths, name)?;
    let similarity =
        Similarity::load(code).map_err(|error| Problem::in_file(&paths.folder.join(name), error))?;
    paths.keep_spares([&similarity.code]);
    Ok(similarity)
}
