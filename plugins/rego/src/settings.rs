//! The part of `[rego]` in attrium.toml that the plugin heeds. The host gives it as a file.

use attrium_sdk::policy::{File, Problem};
use serde::Deserialize;

const FILE: &str = "attrium.rego.json";

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// The path of the rule that decides requests, with slashes.
    pub decision: Option<String>,
    pub builtin_errors: BuiltinErrors,
    /// Actions for a search to try, beside those that the rules name.
    pub actions: Vec<String>,
}

/// What becomes of an answer that rests on a built-in having failed.
#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum BuiltinErrors {
    #[default]
    Fault,
    /// It stands, as in OPA.
    Undefined,
}

impl Settings {
    pub fn read(files: &[File]) -> Result<Self, Problem> {
        let Some(file) = files.iter().find(|file| file.name == FILE) else { return Ok(Self::default()) };
        serde_json::from_str(&file.text)
            .map_err(|error| Problem::new(format!("{FILE} cannot be read: {error}")))
    }
}
