//! The policy languages that are built in. Each is an ordinary policy plugin, which is given all files of its kind.

use std::path::Path;

use attrium_system::text;
use sha2::{Digest, Sha256};

pub struct Language {
    /// The plugin's name in metrics, logs and faults, and that of its file in plugins/prebuilt.
    pub name: &'static str,
    /// The extensions of its files. The first is that of its policies.
    pub extensions: &'static [&'static str],
    /// Whether a rule that meets an unusable value fails alone, and is named among the verdict's reasons. A replay
    /// relies on that where the log has left part of a request out.
    pub reports_failed_rules: bool,
    pub(crate) component: &'static [u8],
}

pub static LANGUAGES: [Language; 1] = [Language {
    name: "cedar",
    extensions: &["cedar", "cedarschema"],
    reports_failed_rules: true,
    component: include_bytes!("../../../plugins/prebuilt/cedar.wasm"),
}];

impl Language {
    /// Whether a file is one of this language's.
    pub fn owns(&self, path: &Path) -> bool {
        self.extensions.iter().any(|extension| text::has_extension(path, extension))
    }

    /// The component's digest. Taking it from the manifest keeps megabytes out of memory when the code is cached.
    pub(crate) fn digest(&self) -> String {
        self.recorded_digest().map_or_else(|| hex::encode(Sha256::digest(self.component)), Into::into)
    }

    fn recorded_digest(&self) -> Option<&'static str> {
        let manifest = include_str!("../../../plugins/prebuilt/MANIFEST");
        let file = format!("  prebuilt/{}.wasm", self.name);
        manifest.lines().find_map(|line| line.strip_suffix(&file))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_digest_on_record_is_each_component_s() {
        for language in &LANGUAGES {
            assert_eq!(language.recorded_digest(), Some(&*hex::encode(Sha256::digest(language.component))));
        }
    }
}
