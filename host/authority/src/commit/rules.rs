//! What every write must obey, whichever source it comes from.

use attrium_coherence::{Catalog, Consents};
use attrium_model::json::quoted;
use attrium_model::reserved::CONSENT;
use attrium_model::{Attributes, EntityKey, Invalid, reserved};
use attrium_transport::Error;
use axum::http::StatusCode;

/// Carries the old consents over into a replacement that does not name them. They are the user's, not the writer's.
pub fn with_consents(old: &Attributes, new: Attributes) -> Result<Attributes, Invalid> {
    match (old.get(CONSENT), new.get(CONSENT)) {
        (Some(consents), None) => new.with(&[], &[consents.clone()].into_iter().collect()),
        _ => Ok(new),
    }
}

/// Refuses a write to an origin's answer. Those have versions of their own, which must not mix with the store's.
pub fn check_type(key: &EntityKey) -> Result<(), Error> {
    if reserved::is_origin_type(key.type_name()) {
        return Err(Error::new(StatusCode::CONFLICT, format_args!("{key} comes from an origin")));
    }
    Ok(())
}

/// Refuses to change what is immutable, and to store what no decision would read.
pub fn check_change(
    rules: &Catalog,
    key: &EntityKey,
    old: &Attributes,
    new: &Attributes,
) -> Result<(), Error> {
    check_type(key)?;
    Consents::read(new)?;
    let conflict = |name: &str, cause| {
        Err(Error::new(StatusCode::CONFLICT, format_args!("{} of {key} {cause}", quoted(name))))
    };
    for attribute in old.iter() {
        let name = &*attribute.name;
        let is_immutable = name != CONSENT && rules.layout.handling_of(key.type_name(), name).immutable;
        if is_immutable && new.get(name) != Some(attribute) {
            return conflict(name, "is immutable, and has been set");
        }
    }
    for attribute in new.iter() {
        let name = &*attribute.name;
        if rules.origin(key.type_name(), name).is_some() && old.get(name) != Some(attribute) {
            return conflict(name, "comes from an origin");
        }
    }
    Ok(())
}
