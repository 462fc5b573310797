//! The settings of the databases that an authority follows.

use std::time::Duration;

use attrium_coherence::Layout;
use attrium_model::json::quoted;
use attrium_sources::{Mapping, TableSettings};
use serde::Deserialize;
use toml::Spanned;

use super::error::{SettingError, require};
use super::sources::Origin;
use super::values::Time;

/// With `attrium_` before it, a name must fit in PostgreSQL's 63 bytes.
const MAX_NAME_BYTES: usize = 55;
const MAX_TABLES: usize = 200;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as in [[sources]]")]
pub struct Source {
    pub name: String,
    pub url_variable: String,
    pub token_variable: Option<String>,
    max_lag: Option<Time<500, 86_400>>,
    #[serde(default)]
    tables: Vec<Spanned<TableSettings>>,
}

impl Source {
    pub fn tables(&self) -> impl Iterator<Item = &TableSettings> {
        self.tables.iter().map(Spanned::get_ref)
    }

    pub fn mapping(&self) -> Mapping {
        let max_lag = self.max_lag.map_or(Duration::from_secs(5), |time| time.0);
        Mapping { name: self.name.clone(), max_lag, tables: self.tables().cloned().collect() }
    }
}

fn is_slot_name(name: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'_';
    name.len() <= MAX_NAME_BYTES && name.starts_with(char::is_alphabetic) && name.bytes().all(is_allowed)
}

fn is_variable(name: &str) -> bool {
    !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
}

pub fn check(
    sources: &[Spanned<Source>],
    origins: &[Spanned<Origin>],
    layout: &Layout,
) -> Result<(), SettingError> {
    let mut earlier = Vec::<&Source>::new();
    for at in sources {
        let source = at.get_ref();
        let is_own = is_slot_name(&source.name) && earlier.iter().all(|other| other.name != source.name);
        let rule = format_args!(
            "a source needs its own `name`: a small letter, and up to {MAX_NAME_BYTES} in all with digits and `_`"
        );
        require(is_own, at, rule)?;
        let are_variables =
            source.token_variable.iter().chain([&source.url_variable]).all(|name| is_variable(name));
        require(
            are_variables,
            at,
            "`url_variable` and `token_variable` take the name of an environment variable",
        )?;
        let rule = format_args!("a source needs from 1 to {MAX_TABLES} [[sources.tables]]");
        require((1..=MAX_TABLES).contains(&source.tables.len()), at, rule)?;
        for (place, table) in source.tables.iter().enumerate() {
            let before = Vec::from_iter(source.tables().take(place));
            table.get_ref().check(&before).map_err(|cause| SettingError::at(table, cause))?;
            check_names(table, &earlier, origins, layout)?;
        }
        earlier.push(source);
    }
    Ok(())
}

/// Refuses an attribute that something else gives, or that could not follow its column.
fn check_names(
    table: &Spanned<TableSettings>,
    earlier: &[&Source],
    origins: &[Spanned<Origin>],
    layout: &Layout,
) -> Result<(), SettingError> {
    let Some(type_name) = table.get_ref().type_name() else { return Ok(()) };
    for name in table.get_ref().names() {
        let refuse = |holds: bool, cause| {
            require(!holds, table, format_args!("{} of the type {} {cause}", quoted(name), quoted(type_name)))
        };
        let gives = |other: &TableSettings| other.gives(type_name, name);
        refuse(earlier.iter().flat_map(|source| source.tables()).any(gives), "comes from an earlier source")?;
        refuse(origins.iter().any(|origin| origin.get_ref().gives(type_name, name)), "comes from an origin")?;
        refuse(
            layout.handling_of(type_name, name).immutable,
            "is `immutable`, so it could not follow its column",
        )?;
    }
    Ok(())
}
