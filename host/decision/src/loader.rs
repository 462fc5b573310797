//! Loads a folder of policies as one set.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use attrium_model::Problem;
use attrium_runtime::{
    Code, File, LANGUAGES, Language, MAX_COMPONENT_BYTES, Policy, PolicyRole, PolicySettings, Reads, Runtime,
};
use attrium_system::text;

use crate::policies::{Loaded, Policies};

/// The limit on one text file, and on all the files of one language together.
const MAX_TEXT_BYTES: u64 = 4 << 20;
const MAX_PLUGINS: usize = 64;

const PLUGIN_EXTENSION: &str = "wasm";

pub struct Loader {
    runtime: Runtime,
    folder: PathBuf,
    /// The settings of `.wasm` plugins. A built-in language has the same, but is never isolated.
    settings: PolicySettings,
    /// Plugins that count as being in the folder: the path that each would have there, and the one that it has.
    fetched: BTreeMap<PathBuf, PathBuf>,
    /// The built-in languages that have been compiled so far, by name.
    languages: BTreeMap<&'static str, Code>,
}

/// The extensions of the files that are policies, each written after `prefix`, and joined by `conjunction`.
fn list_extensions(prefix: &str, conjunction: &str) -> String {
    let of_languages = LANGUAGES.iter().filter_map(|language| language.extensions.first().copied());
    let all: Vec<String> =
        of_languages.chain([PLUGIN_EXTENSION]).map(|extension| format!("{prefix}.{extension}")).collect();
    all.join(conjunction)
}

impl Loader {
    pub fn new(
        runtime: Runtime,
        folder: PathBuf,
        settings: PolicySettings,
        fetched: BTreeMap<PathBuf, PathBuf>,
    ) -> Self {
        Self { runtime, folder, settings, fetched, languages: BTreeMap::new() }
    }

    /// The paths that loading reads, for a watch.
    pub fn paths(&self) -> Vec<PathBuf> {
        self.fetched.values().chain([&self.folder]).cloned().collect()
    }

    /// Loads the whole folder, or says all that is wrong with it. This blocks.
    pub fn load<R: Reads>(&mut self) -> Result<Policies<R>, Vec<Problem>> {
        let mut paths = self.list_files().map_err(|problem| vec![problem])?;
        let plugins: Vec<PathBuf> =
            paths.extract_if(.., |path| text::has_extension(path, PLUGIN_EXTENSION)).collect();
        if plugins.len() > MAX_PLUGINS {
            return Err(vec![Problem::in_file(
                &self.folder,
                format_args!("more than the limit of {MAX_PLUGINS} plugins"),
            )]);
        }

        let mut files = plugins.len();
        let mut outcomes = Vec::new();
        for language in &LANGUAGES {
            let own: Vec<PathBuf> = paths.extract_if(.., |path| language.owns(path)).collect();
            if !own.is_empty() {
                files += own.len();
                outcomes.push(self.load_language(language, &own));
            }
        }
        for path in &plugins {
            let settings: Vec<PathBuf> =
                paths.extract_if(.., |other| *other == path.with_extension("json")).collect();
            outcomes.push(self.load_plugin(path, &settings));
        }

        let mut loaded = Vec::new();
        let mut problems = Vec::new();
        for outcome in outcomes {
            match outcome {
                Ok(plugin) => loaded.push(plugin),
                Err(more) => problems.extend(more),
            }
        }
        if !problems.is_empty() {
            return Err(problems);
        }

        let help = format!("policies end in {}", list_extensions("", " or "));
        let ignored = |path: &PathBuf| {
            Problem::in_file(path, "this is no policy, so it is ignored").help(&help).warning()
        };
        let mut warnings: Vec<Problem> = paths.iter().map(ignored).collect();
        if files == 0 && self.settings.role == PolicyRole::Live {
            warnings.push(
                Problem::in_file(&self.folder, "there are no policies, so every request is denied").warning(),
            );
        }
        Ok(Policies::new(loaded, files, warnings))
    }

    fn list_files(&self) -> Result<Vec<PathBuf>, Problem> {
        let mut paths = Vec::new();
        if self.folder.is_dir() {
            paths = text::files_in(&self.folder)?;
        } else if self.fetched.is_empty() && self.settings.role == PolicyRole::Live {
            let help = format!("a project keeps its {} policies there", list_extensions("*", " and "));
            return Err(Problem::in_file(&self.folder, "there is no such folder").help(help));
        }
        paths.extend(self.fetched.keys().cloned());
        paths.retain(|path| !text::is_note(path));
        Ok(paths)
    }

    fn load_language<R: Reads>(
        &mut self,
        language: &'static Language,
        paths: &[PathBuf],
    ) -> Result<Loaded<R>, Vec<Problem>> {
        let files = self.read(paths)?;
        let code = match self.languages.get(language.name) {
            Some(code) => code.clone(),
            None => self.runtime.compile_language(language).map_err(|error| vec![Problem::new(error)])?,
        };
        self.languages.insert(language.name, code.clone());
        let (plugin, warnings) =
            Policy::load(code, &self.folder, files, PolicySettings { isolate: false, ..self.settings })?;
        Ok(Loaded { plugin, language: Some(language), warnings })
    }

    fn load_plugin<R: Reads>(&self, path: &Path, settings: &[PathBuf]) -> Result<Loaded<R>, Vec<Problem>> {
        let bytes = text::read_bytes(self.fetched.get(path).map_or(path, |kept| kept), MAX_COMPONENT_BYTES)
            .map_err(|problem| vec![problem])?;
        let code = self
            .runtime
            .compile(&self.name(path), &bytes)
            .map_err(|error| vec![Problem::in_file(path, error)])?;
        let (plugin, warnings) = Policy::load(code, &self.folder, self.read(settings)?, self.settings)?;
        Ok(Loaded { plugin, language: None, warnings })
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

    /// A file's path within the folder, with forward slashes.
    fn name(&self, path: &Path) -> String {
        path.strip_prefix(&self.folder)
            .unwrap_or(path)
            .to_string_lossy()
            .replace(std::path::MAIN_SEPARATOR, "/")
    }
}
