//! The settings of who may write to an authority, and of what writes are checked against.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use attrium_authority::Rights;
use attrium_coherence::{Layout, Scope};
use attrium_model::reserved::{self, CONSENT};
use serde::Deserialize;
use toml::Spanned;

use super::consumers::is_word;
use super::error::{SettingError, require};

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Writes {
    pub schema: SchemaMode,
}

/// What becomes of a write that does not fit the schema.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SchemaMode {
    Refuse,
    #[default]
    Warn,
    Ignore,
}

/// By type, the attributes' names. `"*"` stands for all.
type Names = BTreeMap<Spanned<String>, BTreeSet<String>>;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as in [writers.docs]")]
pub struct Writer {
    pub token_file: PathBuf,
    #[serde(default)]
    write: Names,
    #[serde(default)]
    read: Names,
    #[serde(default)]
    export: Names,
    /// The templates whose grants it may write and read. `"*"` stands for all.
    #[serde(default)]
    grants: BTreeSet<String>,
}

fn scope(names: &Names) -> Scope {
    let of_type = |(type_name, names): (&Spanned<String>, &BTreeSet<String>)| {
        (type_name.get_ref().clone(), (!names.contains(Layout::REST)).then(|| names.clone()))
    };
    names.iter().map(of_type).collect()
}

impl Writer {
    pub fn rights(&self) -> Rights {
        Rights {
            write: scope(&self.write),
            read: scope(&self.read),
            export: scope(&self.export),
            templates: self.grants.clone(),
        }
    }
}

pub fn check(writers: &BTreeMap<Spanned<String>, Writer>) -> Result<(), SettingError> {
    for (name, writer) in writers {
        require(
            is_word(name.get_ref()),
            name,
            "a writer's name takes up to 64 letters, digits, `-` and `_`",
        )?;
        let rights = Vec::from_iter([&writer.write, &writer.read, &writer.export].into_iter().flatten());
        let may_do_something = !rights.is_empty() || !writer.grants.is_empty();
        require(may_do_something, name, r#"this writer may do nothing; give it, say, write.doc = ["*"]"#)?;
        for (type_name, names) in rights {
            let has_pattern = |name: &String| name.contains('*') && name != Layout::REST;
            let is_plain = !type_name.get_ref().contains('*') && !names.iter().any(has_pattern);
            require(
                is_plain,
                type_name,
                r#"`*` can only stand alone, for all attributes of one type: ["*"]"#,
            )?;
            require(!names.is_empty(), type_name, r#"list the attributes, or write ["*"] for all"#)?;
            let is_own = reserved::is_reserved(type_name.get_ref()) || names.contains(CONSENT);
            require(!is_own, type_name, "Attrium's own types, and users' consents, need the admin token")?;
        }
    }
    Ok(())
}
