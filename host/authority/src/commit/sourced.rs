//! Keeps every other writer off what a source owns. A source stores its own changes without these rules.

use attrium_model::json::quoted;
use attrium_model::reserved::GRANT_TYPE;
use attrium_model::source::SourceScopes;
use attrium_model::{Attributes, EntityKey, Invalid};
use attrium_transport::Error;
use axum::http::StatusCode;

pub fn comes_from_source(what: impl std::fmt::Display, source: &str) -> Error {
    let cause = format_args!("{what} comes from the source `{source}`; change it in that database");
    Error::new(StatusCode::CONFLICT, cause)
}

/// Carries what sources own over into the result of replacing or deleting an entity.
pub fn carry_over(
    sources: &SourceScopes,
    key: &EntityKey,
    old: Option<&Attributes>,
    new: Option<Attributes>,
) -> Result<Option<Attributes>, Invalid> {
    let is_named = |name: &str| new.as_ref().is_some_and(|new| new.get(name).is_some());
    let old = old.into_iter().flat_map(Attributes::iter);
    let kept: Attributes =
        old.filter(|old| sources.owner(key, &old.name).is_some() && !is_named(&old.name)).cloned().collect();
    if kept.iter().len() == 0 || key.type_name() == GRANT_TYPE {
        return Ok(new);
    }
    new.unwrap_or_default().with(&[], &kept).map(Some)
}

/// Refuses to delete an entity that may be there for a row's sake.
pub fn check_deletion(sources: &SourceScopes, key: &EntityKey, old: &Attributes) -> Result<(), Error> {
    let owner = old.iter().find_map(|attribute| sources.owner(key, &attribute.name));
    let feeder = sources.feeder(key).filter(|_| old.iter().len() == 0);
    owner.or(feeder).map_or(Ok(()), |source| Err(comes_from_source(key, source)))
}

/// Refuses a result that differs from the `old` state in what a source owns.
pub fn check_result(
    sources: &SourceScopes,
    key: &EntityKey,
    old: Option<&Attributes>,
    new: Option<&Attributes>,
) -> Result<(), Error> {
    for attribute in old.into_iter().chain(new).flat_map(Attributes::iter) {
        let name = &*attribute.name;
        let Some(source) = sources.owner(key, name) else { continue };
        if old.and_then(|old| old.get(name)) == new.and_then(|new| new.get(name)) {
            continue;
        }
        return Err(match key.type_name() {
            GRANT_TYPE => comes_from_source(format_args!("the grant {}", quoted(key.id())), source),
            _ => comes_from_source(format_args!("{} of {key}", quoted(name)), source),
        });
    }
    Ok(())
}
