//! Turns OPA's bundles into plain files of a policies folder.
//!
//! A tarball's files count as being in a folder of the tarball's name. A bundle's `.manifest` becomes a file with a
//! visible name, which tells the Rego plugin at which folder `data` begins.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;
use std::path::{Component, Path, PathBuf};

use attrium_model::Problem;
use attrium_model::json::quoted;
use attrium_runtime::{MAX_COMPONENT_BYTES, MAX_TEXT_BYTES, REGO, REGO_MANIFEST};
use attrium_system::text;
use flate2::read::MultiGzDecoder;

const MANIFEST: &str = ".manifest";
const OF_POLICIES: [&str; 4] = ["cedar", "cedarschema", "rego", "wasm"];
const MAX_ENTRIES: usize = 10_000;

/// Files that are not on the disk, by the path that each counts as having.
pub type MadeFiles = BTreeMap<PathBuf, String>;

pub fn is_tarball(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_ascii_lowercase();
    [".tar.gz", ".tgz", ".tar"].iter().any(|ending| name.ends_with(ending))
}

/// A mark for each bundle that is a folder below `folder`, and has one of the `paths` in it.
pub fn mark_folders(folder: &Path, paths: &[PathBuf]) -> MadeFiles {
    let parents =
        paths.iter().flat_map(|path| path.ancestors().skip(1).take_while(|parent| *parent != folder));
    let roots = BTreeSet::from_iter(parents).into_iter().filter(|parent| parent.join(MANIFEST).is_file());
    roots.map(|root| (root.join(REGO_MANIFEST), String::new())).collect()
}

/// What a tarball has for Rego.
#[derive(Default)]
pub struct Unpacked {
    /// The rules and the data files, with the bundle's mark. It is empty if there are no such files.
    pub files: MadeFiles,
    /// Why it cannot be used. That matters only if it is a bundle.
    pub refusal: Option<Problem>,
    /// Whether it has rules or a manifest. Any other is a bundle only beside Rego.
    pub is_bundle: bool,
}

/// Fails if the tarball cannot be read to its end.
pub fn unpack(path: &Path) -> Result<Unpacked, Problem> {
    let damaged =
        |error: std::io::Error| Problem::in_file(path, format_args!("this is no whole tarball: {error}"));
    let bytes = text::read_bytes(path, MAX_COMPONENT_BYTES)?;
    let mut plain = Vec::new();
    let input: Box<dyn Read> = if bytes.starts_with(&[0x1f, 0x8b]) {
        Box::new(MultiGzDecoder::new(&bytes[..]))
    } else {
        Box::new(&bytes[..])
    };
    // Reading it all first has gzip's checksum checked, so a file that was cut short loses no rule in silence.
    if input.take(MAX_COMPONENT_BYTES + 1).read_to_end(&mut plain).map_err(damaged)? as u64
        > MAX_COMPONENT_BYTES
    {
        return Err(Problem::in_file(
            path,
            format_args!("unpacked, this is over the limit of {} MiB", MAX_COMPONENT_BYTES >> 20),
        ));
    }
    if !plain.ends_with(&[0; 1024]) {
        return Err(Problem::in_file(path, "this is no whole tarball: it lacks its end"));
    }

    let mut unpacked = Unpacked::default();
    for (count, entry) in tar::Archive::new(&plain[..]).entries().map_err(damaged)?.enumerate() {
        if count == MAX_ENTRIES {
            return Err(Problem::in_file(
                path,
                format_args!("this has more than the limit of {MAX_ENTRIES} files"),
            ));
        }
        let entry = entry.map_err(damaged)?;
        let name = entry.path().map_err(damaged)?.into_owned();
        if let Err(cause) = unpacked.add(path, &name, entry) {
            let cause = format_args!("{} in it {cause}", quoted(&name.to_string_lossy()));
            unpacked.refusal.get_or_insert(Problem::in_file(path, cause));
        }
    }
    if unpacked.files.keys().all(|file| file.ends_with(REGO_MANIFEST)) {
        unpacked.files.clear();
    } else {
        unpacked.files.insert(path.join(REGO_MANIFEST), String::new());
    }
    Ok(unpacked)
}

impl Unpacked {
    /// Adds the entry with this name, if it is one for Rego. An error says what is wrong with it.
    fn add(&mut self, tarball: &Path, name: &Path, entry: tar::Entry<&[u8]>) -> Result<(), String> {
        let own_name = name.file_name().unwrap_or_default().to_string_lossy().to_ascii_lowercase();
        if entry.header().entry_type().is_dir() || own_name.starts_with("._") {
            return Ok(());
        }
        let is_data = REGO.is_companion(name) && own_name.starts_with("data.");
        let is_rules_or_manifest = REGO.is_own_name(name) || own_name == MANIFEST;
        self.is_bundle |= is_rules_or_manifest;
        let mut extensions = own_name.split('.').skip(1);
        match &*own_name {
            "patch.json" => return Err("makes this a delta bundle, which has no rules".into()),
            "policy.wasm" | "plan.json" => {
                return Err("is compiled; build the bundle with `opa build --target rego`".into());
            }
            _ if is_data || is_rules_or_manifest => {}
            _ if !own_name.ends_with(".disabled") && extensions.any(|end| OF_POLICIES.contains(&end)) => {
                return Err(
                    "looks like a policy, and would be ignored; only *.rego is read from a bundle".into()
                );
            }
            _ => return Ok(()),
        }
        let within = plain_path(name).ok_or("lies outside it, or has a part that begins with a dot")?;
        if !entry.header().entry_type().is_file() {
            return Err("is a link; pack the file itself".into());
        }
        let content = if own_name == MANIFEST { String::new() } else { read_text(entry)? };
        match self.files.insert(tarball.join(within), content) {
            Some(_) => Err("is there twice".into()),
            None => Ok(()),
        }
    }
}

/// An entry's path without a leading `/` or `./`, and with a visible name for a manifest.
fn plain_path(name: &Path) -> Option<PathBuf> {
    let mut path = PathBuf::new();
    for part in name.components() {
        match part {
            Component::RootDir | Component::CurDir => {}
            Component::Normal(part) if part == MANIFEST => path.push(REGO_MANIFEST),
            Component::Normal(part) if !part.to_str()?.starts_with('.') => path.push(part),
            _ => return None,
        }
    }
    Some(path)
}

fn read_text(entry: impl Read) -> Result<String, String> {
    let mut content = String::new();
    let read =
        text::decode(entry).and_then(|text| text.take(MAX_TEXT_BYTES + 1).read_to_string(&mut content));
    if read.map_err(|error| format!("cannot be read: {error}"))? as u64 > MAX_TEXT_BYTES {
        return Err(format!(
            "is over the limit of {} MiB; import large data as entities",
            MAX_TEXT_BYTES >> 20
        ));
    }
    Ok(text::with_plain_line_ends(&content))
}
