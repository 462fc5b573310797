//! A policies folder, loaded as one set.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use attrium_model::{Problem, text};
use attrium_runtime::{Code, File, Limits, MAX_COMPONENT_BYTES, Policy, Reads, Runtime};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::reader::Reader;

/// The most for one text file, and for all Cedar files together.
const MAX_TEXT_BYTES: u64 = 4 << 20;
const MAX_PLUGINS: usize = 64;

/// A set of policies that went live together.
pub struct Policies<R: Reads = Reader> {
    plugins: Vec<Arc<Policy<R>>>,
    /// Of every plugin and its files.
    pub digest: Arc<str>,
    actions: BTreeMap<String, Expected>,
    /// The files that it was made from.
    pub files: usize,
    pub warnings: Vec<Problem>,
}

/// The attributes that the policies may read for one action.
#[derive(Default)]
pub(crate) struct Expected {
    pub subject: BTreeSet<String>,
    pub resource: BTreeSet<String>,
}

impl<R: Reads> Policies<R> {
    /// Every action that the policies name, in order.
    pub fn actions(&self) -> impl Iterator<Item = &str> {
        self.actions.keys().map(String::as_str).filter(|name| !name.is_empty())
    }

    pub(crate) fn iter(&self) -> std::slice::Iter<'_, Arc<Policy<R>>> {
        self.plugins.iter()
    }

    pub(crate) fn expected(&self, action: &str) -> Option<&Expected> {
        self.actions.get(action).or_else(|| self.actions.get(""))
    }

    /// Each plugin and each of its files, with their digests.
    pub(crate) fn manifest(&self) -> Value {
        let file =
            |file: &File| json!({"name": file.name, "sha256": hex::encode(Sha256::digest(&file.text))});
        let plugin = |plugin: &Arc<Policy<R>>| json!({"name": plugin.code.name, "sha256": plugin.code.sha256, "files": Value::from_iter(plugin.files.iter().map(file))});
        self.plugins.iter().map(plugin).collect()
    }

    pub(crate) fn are_cedar(&self) -> bool {
        self.code().all(|code| code.name == "cedar")
    }

    pub fn code(&self) -> impl Iterator<Item = &Code> {
        self.plugins.iter().map(|plugin| &plugin.code)
    }
}

pub struct Loader {
    runtime: Runtime,
    folder: PathBuf,
    limits: Limits,
    /// Whether each call to a `.wasm` plugin gets a new instance.
    isolate: bool,
    /// Plugins that count as in the folder: by their paths there, where they are.
    pub fetched: BTreeMap<PathBuf, PathBuf>,
    /// What metrics call the set.
    pub kind: &'static str,
    cedar: Option<Code>,
}

impl Loader {
    pub fn new(runtime: Runtime, folder: PathBuf, limits: Limits, isolate: bool) -> Self {
        Self { runtime, folder, limits, isolate, fetched: BTreeMap::new(), kind: "policy", cedar: None }
    }

    /// All that it reads.
    pub fn paths(&self) -> Vec<PathBuf> {
        self.fetched.values().chain([&self.folder]).cloned().collect()
    }

    /// Loads the whole folder, or says all that is wrong with it. This blocks.
    pub fn load<R: Reads>(&mut self) -> Result<Policies<R>, Vec<Problem>> {
        let has_folder = self.folder.is_dir();
        if !has_folder && self.fetched.is_empty() && self.kind == "policy" {
            let help = "a project keeps its *.cedar and *.wasm policies there";
            return Err(vec![Problem::in_file(&self.folder, "there is no such folder").help(help)]);
        }
        let mut paths = if has_folder {
            text::files_in(&self.folder).map_err(|problem| vec![problem])?
        } else {
            Vec::new()
        };
        paths.extend(self.fetched.keys().cloned());
        paths.retain(|path| !text::is_note(path));
        let mut take = |extensions: &[&str]| -> Vec<PathBuf> {
            paths
                .extract_if(.., |path| extensions.iter().any(|wanted| text::has_extension(path, wanted)))
                .collect()
        };
        let (cedar, wasm) = (take(&["cedar", "cedarschema"]), take(&["wasm"]));
        if wasm.len() > MAX_PLUGINS {
            return Err(vec![Problem::in_file(
                &self.folder,
                format_args!("more than the limit of {MAX_PLUGINS} plugins"),
            )]);
        }

        let mut loaded = Vec::new();
        if !cedar.is_empty() {
            loaded.push(self.cedar(&cedar));
        }
        for path in &wasm {
            let settings: Vec<PathBuf> =
                paths.extract_if(.., |other| *other == path.with_extension("json")).collect();
            loaded.push(self.plugin(path, &settings));
        }

        let ignored = |path: &PathBuf| {
            Problem::in_file(path, "this is no policy, so it is ignored")
                .help("policies end in .cedar or .wasm")
                .warning()
        };
        let (files, warnings) = (cedar.len() + wasm.len(), paths.iter().map(ignored).collect());
        let (mut set, mut problems) = (
            Policies {
                plugins: Vec::new(),
                digest: Arc::default(),
                actions: BTreeMap::new(),
                files,
                warnings,
            },
            Vec::new(),
        );
        if files == 0 && self.kind == "policy" {
            set.warnings.push(
                Problem::in_file(&self.folder, "there are no policies, so every request is denied").warning(),
            );
        }
        for (mut plugin, warnings) in
            loaded.into_iter().filter_map(|result| result.map_err(|more| problems.extend(more)).ok())
        {
            for action in std::mem::take(&mut plugin.actions) {
                let expected = set.actions.entry(action.name).or_default();
                expected.subject.extend(action.subject_attributes);
                expected.resource.extend(action.resource_attributes);
            }
            set.plugins.push(Arc::new(plugin));
            set.warnings.extend(warnings);
        }
        set.digest = hex::encode(Sha256::digest(set.manifest().to_string())).into();
        if problems.is_empty() { Ok(set) } else { Err(problems) }
    }

    fn cedar<R: Reads>(&mut self, paths: &[PathBuf]) -> Result<(Policy<R>, Vec<Problem>), Vec<Problem>> {
        let files = self.read(paths)?;
        let compile = || self.runtime.cedar().map_err(|error| vec![Problem::new(error)]);
        let code = self.cedar.clone().map_or_else(compile, Ok)?;
        Policy::load(self.cedar.insert(code).clone(), &self.folder, files, self.limits, false, self.kind)
    }

    fn plugin<R: Reads>(
        &self,
        path: &Path,
        settings: &[PathBuf],
    ) -> Result<(Policy<R>, Vec<Problem>), Vec<Problem>> {
        let bytes = text::read_bytes(self.fetched.get(path).map_or(path, |kept| kept), MAX_COMPONENT_BYTES)
            .map_err(|problem| vec![problem])?;
        let code = self
            .runtime
            .compile(&self.name(path), &bytes)
            .map_err(|error| vec![Problem::in_file(path, error)])?;
        Policy::load(code, &self.folder, self.read(settings)?, self.limits, self.isolate, self.kind)
    }

    fn read(&self, paths: &[PathBuf]) -> Result<Vec<File>, Vec<Problem>> {
        let mut total = 0;
        let read = |path: &PathBuf| {
            let text = text::read(path, MAX_TEXT_BYTES)?;
            total += text.len() as u64;
            if total > MAX_TEXT_BYTES {
                let cause = format_args!(
                    "with this file, the policies are over the limit of {} MiB",
                    MAX_TEXT_BYTES >> 20
                );
                return Err(Problem::in_file(path, cause));
            }
            Ok(File { name: self.name(path), text })
        };
        paths.iter().map(read).collect::<Result<_, _>>().map_err(|problem| vec![problem])
    }

    fn name(&self, path: &Path) -> String {
        path.strip_prefix(&self.folder)
            .unwrap_or(path)
            .to_string_lossy()
            .replace(std::path::MAIN_SEPARATOR, "/")
    }
}
