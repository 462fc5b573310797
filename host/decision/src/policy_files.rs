//! Sorts the files of a policies folder or a bundle: plugins with their settings, each language's files, and strays.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use attrium_model::Problem;
use attrium_registry::Bundle;
use attrium_runtime::{File, LANGUAGES, Language, MAX_COMPONENT_BYTES, MAX_TEXT_BYTES, REGO, REGO_SETTINGS};
use attrium_system::text;

use crate::opa_bundles::{self, MadeFiles};

const PLUGIN_EXTENSION: &str = "wasm";
/// The extensions with which people set a file aside on purpose.
const SET_ASIDE: [&str; 9] = ["disabled", "off", "old", "save", "tmp", "swp", "rej", "sample", "example"];
/// `opa run` loads any such file, where a bundle has only those that are named `data`.
const DATA_EXTENSIONS: [&str; 3] = ["json", "yaml", "yml"];

pub struct PolicyFiles {
    folder: PathBuf,
    content: Content,
    pub(crate) plugins: Vec<PluginFiles>,
    pub(crate) languages: Vec<(&'static Language, Vec<PathBuf>)>,
    strays: Vec<PathBuf>,
}

/// Where the files are read from.
enum Content {
    /// The disk. Each fetched plugin is listed by the path that it would have in the folder, with the one that it has.
    Disk {
        fetched: BTreeMap<PathBuf, PathBuf>,
        made: MadeFiles,
    },
    Bundle(Arc<Bundle>),
}

pub(crate) struct PluginFiles {
    pub path: PathBuf,
    /// The `NAME.json` beside it, or nothing.
    pub settings: Vec<PathBuf>,
}

/// The extensions of the files that are policies, each written after `prefix`, and joined by `conjunction`.
pub(crate) fn list_extensions(prefix: &str, conjunction: &str) -> String {
    let of_languages = LANGUAGES.iter().filter_map(|language| language.extensions.first().copied());
    let all: Vec<String> =
        of_languages.chain([PLUGIN_EXTENSION]).map(|extension| format!("{prefix}.{extension}")).collect();
    all.join(conjunction)
}

impl PolicyFiles {
    /// Sorts the files in and below `folder`, if it is there. `fetched` are plugins that count as being in it.
    /// `rego_settings` become a file of the set, if that has any Rego.
    pub fn find(
        folder: &Path,
        fetched: BTreeMap<PathBuf, PathBuf>,
        rego_settings: Option<&str>,
    ) -> Result<Self, Problem> {
        let mut paths = if folder.is_dir() { text::files_in(folder)? } else { Vec::new() };
        paths.extend(fetched.keys().cloned());
        paths.retain(|path| !text::is_note(path));

        let mut tarballs = Vec::new();
        for path in paths.iter().filter(|path| opa_bundles::is_tarball(path)) {
            tarballs.push((path.clone(), opa_bundles::unpack(path)?));
        }
        let is_for_rego = paths.iter().any(|path| REGO.is_own_name(path))
            || tarballs.iter().any(|(_, unpacked)| unpacked.is_bundle);
        let mut made = MadeFiles::new();
        for (tarball, mut unpacked) in tarballs.into_iter().filter(|_| is_for_rego) {
            if let Some(refusal) = unpacked.refusal {
                return Err(refusal);
            }
            if !unpacked.files.is_empty() {
                paths.retain(|path| *path != tarball);
            }
            made.append(&mut unpacked.files);
        }
        if paths.iter().chain(made.keys()).any(|path| REGO.is_own_name(path)) {
            made.extend(opa_bundles::mark_folders(folder, &paths));
            made.extend(rego_settings.map(|json| (folder.join(REGO_SETTINGS), json.into())));
        }
        paths.retain(|path| !made.contains_key(path));
        paths.extend(made.keys().cloned());
        paths.sort();
        Ok(Self::sort(folder, Content::Disk { fetched, made }, paths))
    }

    /// Sorts a bundle's files, which messages name as if they were in `folder`.
    pub fn of_bundle(folder: &Path, bundle: Arc<Bundle>) -> Self {
        let mut paths = Vec::from_iter(bundle.files().keys().map(|name| folder.join(name)));
        paths.sort();
        Self::sort(folder, Content::Bundle(bundle), paths)
    }

    fn sort(folder: &Path, content: Content, mut paths: Vec<PathBuf>) -> Self {
        let mut sorted = Self {
            folder: folder.into(),
            content,
            plugins: Vec::new(),
            languages: Vec::new(),
            strays: Vec::new(),
        };
        for path in Vec::from_iter(paths.extract_if(.., |path| text::has_extension(path, PLUGIN_EXTENSION))) {
            let settings = paths.extract_if(.., |other| *other == path.with_extension("json")).collect();
            sorted.plugins.push(PluginFiles { path, settings });
        }
        for language in LANGUAGES {
            let is_own = |path: &mut PathBuf| language.owns(path, || sorted.read_text(path).ok());
            let mut own = Vec::from_iter(paths.extract_if(.., is_own));
            if !own.is_empty() {
                own.extend(paths.extract_if(.., |path| language.is_companion(path)));
                sorted.languages.push((language, own));
            }
        }
        Self { strays: paths, ..sorted }
    }

    /// The files that are policies or their settings, as a bundle. One that they came from is given as it is.
    pub fn to_bundle(&self) -> Result<Arc<Bundle>, Problem> {
        if let Content::Bundle(bundle) = &self.content {
            return Ok(bundle.clone());
        }
        // Two names that are not UTF-8 could become one, and a file would be lost.
        let of_languages = self.languages.iter().flat_map(|(_, paths)| paths);
        for path in of_languages.chain(self.plugins.iter().map(|plugin| &plugin.path)) {
            if path.strip_prefix(&self.folder).unwrap_or(path).to_str().is_none() {
                return Err(Problem::in_file(path, "this file's name is not UTF-8").help("rename it"));
            }
        }
        let mut files = BTreeMap::new();
        for plugin in &self.plugins {
            files.insert(self.name(&plugin.path), self.read_plugin(&plugin.path)?);
        }
        let settings = self.plugins.iter().map(|plugin| &plugin.settings);
        for paths in settings.chain(self.languages.iter().map(|(_, paths)| paths)) {
            files.extend(self.read(paths)?.into_iter().map(|file| (file.name, file.text.into_bytes())));
        }
        Bundle::new(files).map(Arc::new).map_err(|cause| Problem::in_file(&self.folder, cause))
    }

    pub(crate) fn read_plugin(&self, path: &Path) -> Result<Vec<u8>, Problem> {
        match &self.content {
            Content::Disk { fetched, .. } => {
                text::read_bytes(fetched.get(path).map_or(path, PathBuf::as_path), MAX_COMPONENT_BYTES)
            }
            Content::Bundle(bundle) => self.read_bundled(bundle, path, MAX_COMPONENT_BYTES),
        }
    }

    fn read_text(&self, path: &Path) -> Result<String, Problem> {
        match &self.content {
            Content::Disk { made, .. } => {
                made.get(path).cloned().map_or_else(|| text::read(path, MAX_TEXT_BYTES), Ok)
            }
            Content::Bundle(bundle) => String::from_utf8(self.read_bundled(bundle, path, MAX_TEXT_BYTES)?)
                .map_err(|_| Problem::in_file(path, "this is not UTF-8")),
        }
    }

    fn read_bundled(&self, bundle: &Bundle, path: &Path, limit: u64) -> Result<Vec<u8>, Problem> {
        let bytes = bundle
            .files()
            .get(&self.name(path))
            .ok_or_else(|| Problem::in_file(path, "there is no such file"))?;
        if bytes.len() as u64 > limit {
            return Err(Problem::in_file(
                path,
                format_args!("the file is over the limit of {} MiB", limit >> 20),
            ));
        }
        Ok(bytes.clone())
    }

    pub(crate) fn is_bundle(&self) -> bool {
        matches!(self.content, Content::Bundle(_))
    }

    /// How many files are policies.
    pub(crate) fn count(&self) -> usize {
        let count = |(language, paths): &(&Language, Vec<PathBuf>)| {
            paths.iter().filter(|path| !language.is_companion(path)).count()
        };
        self.plugins.len() + self.languages.iter().map(count).sum::<usize>()
    }

    fn has(&self, wanted: &Language) -> bool {
        self.languages.iter().any(|(language, _)| language.name == wanted.name)
    }

    /// Reads one language's files.
    pub fn read_language(&self, wanted: &Language) -> Result<Vec<File>, Problem> {
        let own = self.languages.iter().find(|(language, _)| language.name == wanted.name);
        own.map_or(Ok(Vec::new()), |(_, paths)| self.read(paths))
    }

    pub(crate) fn read(&self, paths: &[PathBuf]) -> Result<Vec<File>, Problem> {
        let mut total = 0;
        let read = |path: &PathBuf| {
            let text = self.read_text(path)?;
            total += text.len() as u64;
            if total > MAX_TEXT_BYTES {
                let limit = MAX_TEXT_BYTES >> 20;
                return Err(Problem::in_file(
                    path,
                    format_args!("with this file, the policies are over the limit of {limit} MiB"),
                ));
            }
            Ok(File { name: self.name(path), text })
        };
        paths.iter().map(read).collect()
    }

    /// A file's path within the folder, with forward slashes.
    pub(crate) fn name(&self, path: &Path) -> String {
        path.strip_prefix(&self.folder)
            .unwrap_or(path)
            .to_string_lossy()
            .replace(std::path::MAIN_SEPARATOR, "/")
    }

    /// Refuses each stray that looks meant to deny something, and adds a warning for each of the others.
    pub(crate) fn judge_strays(&self, problems: &mut Vec<Problem>, warnings: &mut Vec<Problem>) {
        let extensions = list_extensions("", " or ");
        for path in &self.strays {
            // Only policies are packed, so this one is of a kind that a later release knows.
            if self.is_bundle() {
                problems.push(
                    Problem::in_file(path, "this release knows no policies of this kind").help("upgrade it"),
                );
                continue;
            }
            if self.has(&REGO) && DATA_EXTENSIONS.iter().any(|extension| text::has_extension(path, extension))
            {
                let problem = Problem::in_file(path, "this looks like data for Rego, and would be ignored");
                let help = "name it data.json or data.yaml; to set a file aside, end its name in .disabled";
                problems.push(problem.help(help));
                continue;
            }
            match self.purpose_of(path) {
                Some(purpose) => {
                    let problem = Problem::in_file(
                        path,
                        format_args!("this looks like {purpose}, and would be ignored"),
                    );
                    let help = format_args!(
                        "policies end in {extensions}; to set a file aside, end its name in .disabled"
                    );
                    problems.push(problem.help(help));
                }
                None => {
                    let problem = Problem::in_file(path, "this is no policy, so it is ignored");
                    warnings.push(
                        problem
                            .help(format_args!("policies end in {extensions}, and entities belong in data/"))
                            .warning(),
                    );
                }
            }
        }
    }

    /// What a stray seems to be, if ignoring it could let a request through.
    fn purpose_of(&self, stray: &Path) -> Option<String> {
        if SET_ASIDE.iter().any(|extension| text::has_extension(stray, extension)) {
            return None;
        }
        let lacks_it = |plugin: &&PluginFiles| {
            let near = ["json", "wasm.json", "json.txt", "json.json"]
                .map(|extension| plugin.path.with_extension(extension));
            plugin.settings.is_empty() && near.iter().any(|near| near.as_os_str().eq_ignore_ascii_case(stray))
        };
        if let Some(plugin) = self.plugins.iter().find(lacks_it) {
            return Some(format!(
                "settings that belong in {}",
                self.name(&plugin.path.with_extension("json"))
            ));
        }
        let mut magic = [0; 4];
        let has_magic = std::fs::File::open(stray).and_then(|mut file| file.read_exact(&mut magic)).is_ok();
        if has_magic && magic == *b"\0asm" {
            return Some("a plugin".into());
        }
        let mut bytes = Vec::new();
        if text::open(stray).and_then(|file| file.take(MAX_TEXT_BYTES).read_to_end(&mut bytes)).is_err() {
            return Some("a file that cannot be read".into());
        }
        let text = String::from_utf8_lossy(&bytes);
        // Rego restricts only other Rego.
        let mut languages = LANGUAGES.iter().filter(|language| language.name != REGO.name || self.has(&REGO));
        let language = languages.find(|language| (language.restricts)(&text))?;
        Some(format!("a file of {} rules or their schema", language.name))
    }
}
