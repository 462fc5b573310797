//! Frees the attribute names that no entity has any more, so that others can take their place.

use std::collections::BTreeSet;

use attrium_model::json::quoted;
use attrium_model::{Invalid, reserved};
use attrium_store::Transaction;
use attrium_transport::Error;

use super::pipeline::Pipeline;
use super::records::Provenance;
use crate::errors::store_failed;

/// Which names to free.
pub struct NamesToFree {
    pub type_name: String,
    /// These stay, though they may be unused.
    pub kept: BTreeSet<String>,
    pub is_dry_run: bool,
}

/// Frees the names, and returns them.
pub async fn free(pipeline: &Pipeline, request: &NamesToFree) -> Result<Vec<String>, Error> {
    let NamesToFree { type_name, kept, is_dry_run } = request;
    if reserved::is_reserved(type_name) {
        return Err(Invalid("the names of Attrium's own types cannot be freed".into()).into());
    }
    // The type's entities are read while other writes go on. Only those written meanwhile are read within the turn.
    let mut snapshot = pipeline.store().snapshot().await.map_err(store_failed)?;
    let read_until = snapshot.read_head().await.map_err(store_failed)?;
    let mut unused = snapshot.names().await.map_err(store_failed)?.remove(type_name).unwrap_or_default();
    if let Some(name) = kept.difference(&unused).next() {
        return Err(Invalid(format!(
            "`keep` names {}, which the store does not own for this type",
            quoted(name)
        ))
        .into());
    }
    unused.retain(|name| !kept.contains(name) && !reserved::is_reserved(name));
    remove_used(&mut snapshot, type_name, 0, &mut unused).await?;
    drop(snapshot);
    if *is_dry_run || unused.is_empty() {
        return Ok(unused.into_iter().collect());
    }

    let mut commit = pipeline.begin().await?;
    if commit.transaction().has_long_writes() {
        return Err(Error::unavailable(
            "an import or another long write is under way; try again when it has ended",
        ));
    }
    remove_used(commit.transaction(), type_name, read_until, &mut unused).await?;
    let freed = Vec::from_iter(unused);
    commit.free_names(type_name, &freed).await?;
    commit.finish(Provenance { via: "api", by: "admin".into() }, Ok(freed)).await
}

/// Takes out the names that a source gives, and those of the entities that were written after a version.
async fn remove_used(
    transaction: &mut Transaction,
    type_name: &str,
    after_version: u64,
    names: &mut BTreeSet<String>,
) -> Result<(), Error> {
    let sources = transaction.source_scopes().await.map_err(store_failed)?;
    let used = transaction.names_in_use(type_name, after_version).await.map_err(store_failed)?;
    names.retain(|name| {
        !used.contains(name) && !sources.iter().any(|(_, scope)| scope.has_name(type_name, name))
    });
    Ok(())
}
