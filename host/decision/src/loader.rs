//! Loads a folder or a bundle of policies as one set.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use attrium_model::Problem;
use attrium_registry::Bundle;
use attrium_runtime::{
    Code, CompileError, File, Language, MAX_TEXT_BYTES, Policy, PolicyRole, PolicySettings, REGO,
    REGO_SETTINGS, Reads, Runtime,
};
use attrium_system::sync::lock;
use attrium_system::text;

use crate::policies::{Loaded, Policies};
use crate::policy_files::{PluginFiles, PolicyFiles, list_extensions};

const MAX_PLUGINS: usize = 64;

#[derive(Clone)]
pub struct Loader {
    runtime: Runtime,
    folder: PathBuf,
    /// The settings of `.wasm` plugins. A built-in language has the same, but is never isolated.
    settings: PolicySettings,
    /// Plugins that count as being in the folder: the path that each would have there, and the one that it has.
    fetched: BTreeMap<PathBuf, PathBuf>,
    /// A bundle's file, which takes the place of the folder.
    bundle_file: Option<PathBuf>,
    /// The Rego plugin's settings, as JSON. A bundle that has its own keeps those.
    rego_settings: Option<String>,
    /// The built-in languages that have been compiled so far, by name. Clones share them.
    languages: Arc<Mutex<BTreeMap<&'static str, Code>>>,
}

impl Loader {
    pub fn new(
        runtime: Runtime,
        folder: PathBuf,
        settings: PolicySettings,
        fetched: BTreeMap<PathBuf, PathBuf>,
    ) -> Self {
        Self {
            runtime,
            folder,
            settings,
            fetched,
            bundle_file: None,
            rego_settings: None,
            languages: Arc::default(),
        }
    }

    /// Has it read the bundle in a file, and not the folder.
    #[must_use]
    pub fn with_bundle_file(self, bundle_file: PathBuf) -> Self {
        Self { bundle_file: Some(bundle_file), ..self }
    }

    #[must_use]
    pub fn with_rego_settings(self, rego_settings: Option<String>) -> Self {
        Self { rego_settings, ..self }
    }

    /// The same loader for another role. The two compile each language once between them.
    #[must_use]
    pub fn for_role(&self, role: PolicyRole) -> Self {
        Self { settings: PolicySettings { role, ..self.settings }, ..self.clone() }
    }

    /// The paths that loading reads, for a watch.
    pub fn paths(&self) -> Vec<PathBuf> {
        match &self.bundle_file {
            Some(file) => vec![file.clone()],
            None => self.fetched.values().chain([&self.folder]).cloned().collect(),
        }
    }

    /// Loads the whole folder, or says all that is wrong with it. This blocks.
    pub fn load<R: Reads>(&self) -> Result<Policies<R>, Vec<Problem>> {
        let files = self.files().map_err(|problem| vec![problem])?;
        let has_files = self.folder.is_dir() || !self.fetched.is_empty() || files.is_bundle();
        if !has_files && self.settings.role == PolicyRole::Live {
            let help = format!("a project keeps its {} policies there", list_extensions("*", " and "));
            return Err(vec![Problem::in_file(&self.folder, "there is no such folder").help(help)]);
        }
        self.load_files(&files)
    }

    /// As [`Self::load`], for a bundle.
    pub fn load_bundle<R: Reads>(&self, bundle: Arc<Bundle>) -> Result<Policies<R>, Vec<Problem>> {
        self.load_files(&PolicyFiles::of_bundle(&self.folder, bundle))
    }

    /// Loads only the Rego, with some files of tests from outside the folder. It gives `None` if the policies have no
    /// Rego. This blocks.
    pub fn load_with_tests<R: Reads>(&self, tests: &[PathBuf]) -> Result<Option<Policies<R>>, Vec<Problem>> {
        let read = |path: &PathBuf| {
            let below_project = self.folder.parent().and_then(|project| path.strip_prefix(project).ok());
            let name = format!("../{}", below_project.unwrap_or(path).display());
            Ok(File { name, text: text::read(path, MAX_TEXT_BYTES)? })
        };
        let rules =
            self.files().and_then(|files| files.read_language(&REGO)).map_err(|problem| vec![problem])?;
        if rules.is_empty() {
            return Ok(None);
        }
        let test_files =
            tests.iter().map(read).collect::<Result<_, Problem>>().map_err(|problem| vec![problem])?;
        let loaded = self.load_language([rules, test_files].concat(), &REGO)?;
        Ok(Some(Policies::new(vec![loaded], tests.len(), Vec::new())))
    }

    /// Fails if a bundle lacks a plugin that the settings put in the folder, since that might be what denies.
    pub fn check_has_fetched(&self, bundle: &Bundle) -> Result<(), Problem> {
        let is_in_bundle = |path: &PathBuf| bundle.files().keys().any(|name| self.folder.join(name) == *path);
        match self.fetched.keys().find(|path| !is_in_bundle(path)) {
            Some(path) => {
                Err(Problem::in_file(path, "`[plugins]` names this policy, and the set does not have it"))
            }
            None => Ok(()),
        }
    }

    fn load_files<R: Reads>(&self, files: &PolicyFiles) -> Result<Policies<R>, Vec<Problem>> {
        if files.plugins.len() > MAX_PLUGINS {
            return Err(vec![Problem::in_file(
                &self.folder,
                format_args!("more than the limit of {MAX_PLUGINS} plugins"),
            )]);
        }

        let mut outcomes = Vec::new();
        for (language, _) in &files.languages {
            let own = files.read_language(language).map_err(|problem| vec![problem]);
            outcomes.push(own.and_then(|own| self.load_language(own, language)));
        }
        for plugin in &files.plugins {
            outcomes.push(self.load_plugin(files, plugin));
        }

        let mut loaded = Vec::new();
        let mut problems = Vec::new();
        let mut warnings = Vec::new();
        for outcome in outcomes {
            match outcome {
                Ok(plugin) => loaded.push(plugin),
                Err(more) => problems.extend(more),
            }
        }
        files.judge_strays(&mut problems, &mut warnings);
        if !problems.is_empty() {
            return Err(problems);
        }
        if files.count() == 0 && self.settings.role == PolicyRole::Live {
            warnings.push(
                Problem::in_file(&self.folder, "there are no policies, so every request is denied").warning(),
            );
        }
        Ok(Policies::new(loaded, files.count(), warnings))
    }

    /// The folder's files, by what each is.
    pub fn files(&self) -> Result<PolicyFiles, Problem> {
        match &self.bundle_file {
            Some(file) => Ok(PolicyFiles::of_bundle(&self.folder, Bundle::read(file)?.into())),
            None => PolicyFiles::find(&self.folder, self.fetched.clone(), self.rego_settings.as_deref()),
        }
    }

    fn load_language<R: Reads>(
        &self,
        mut files: Vec<File>,
        language: &'static Language,
    ) -> Result<Loaded<R>, Vec<Problem>> {
        let own_files = files.len();
        if language.name == REGO.name && files.iter().all(|file| file.name != REGO_SETTINGS) {
            files.extend(self.rego_settings.clone().map(|text| File { name: REGO_SETTINGS.into(), text }));
        }
        let code = self.compile_language(language).map_err(|error| vec![Problem::new(error)])?;
        let of_accents = Vec::from_iter(files.iter().filter_map(|file| warn_of_accents(&self.folder, file)));
        let (plugin, mut warnings) =
            Policy::load(code, &self.folder, files, PolicySettings { isolate: false, ..self.settings })?;
        warnings.extend(of_accents);
        Ok(Loaded { plugin, own_files, language: Some(language), warnings })
    }

    fn compile_language(&self, language: &'static Language) -> Result<Code, CompileError> {
        let mut compiled = lock(&self.languages);
        if let Some(code) = compiled.get(language.name) {
            return Ok(code.clone());
        }
        let code = self.runtime.compile_language(language)?;
        compiled.insert(language.name, code.clone());
        Ok(code)
    }

    fn load_plugin<R: Reads>(
        &self,
        files: &PolicyFiles,
        PluginFiles { path, settings }: &PluginFiles,
    ) -> Result<Loaded<R>, Vec<Problem>> {
        let bytes = files.read_plugin(path).map_err(|problem| vec![problem])?;
        let code = self
            .runtime
            .compile(&files.name(path), &bytes)
            .map_err(|error| vec![Problem::in_file(path, error)])?;
        let settings = files.read(settings).map_err(|problem| vec![problem])?;
        let (plugin, warnings) = Policy::load(code, &self.folder, settings, self.settings)?;
        Ok(Loaded { own_files: plugin.files.len(), plugin, language: None, warnings })
    }
}

fn warn_of_accents(folder: &Path, file: &File) -> Option<Problem> {
    let line = file.text.lines().position(attrium_model::is_decomposed)? + 1;
    let cause =
        "this line has an accent apart from its letter (NFD), which is not the letter as people type it";
    Some(Problem::on_line(&folder.join(&file.name), line as u64, cause).help("type the word again").warning())
}
