//! Enters sources in the store, and takes them out.
//!
//! The store says what a source owns, so every replica keeps other writers off that, whatever its own settings are.

use attrium_authority::{Authority, Provenance, Published};
use attrium_model::EntityKey;
use attrium_model::reserved;
use attrium_model::source::SourceScope;

use super::draft::StoredIds;
use super::error::SourceError;
use super::mapping::Mapping;
use super::progress::Progress;

pub fn provenance(source: &str) -> Provenance {
    Provenance { via: "source", by: format!("source:{source}").into() }
}

/// Takes out of a scope what another source gives now.
fn give_way(scope: &mut SourceScope, other: &SourceScope) {
    for (type_name, names) in scope.names.iter_mut().filter(|(name, _)| !reserved::is_reserved(name)) {
        names.retain(|name| !other.has_name(type_name, name));
    }
}

/// Brings the store into line with the settings, and returns the sources that only the store has. A source whose
/// settings have changed is unknown until it has a new snapshot.
pub async fn register(authority: &Authority, mappings: &[&Mapping]) -> Result<Vec<String>, SourceError> {
    let stored = authority.rules().sources();
    let is_listed = |name: &str| mappings.iter().any(|mapping| mapping.name == name);
    let unlisted =
        Vec::from_iter(stored.iter().map(|(name, _)| name.to_owned()).filter(|name| !is_listed(name)));
    if mappings.is_empty() {
        return Ok(unlisted);
    }
    let mut commit = authority.begin().await?;
    for name in mappings.iter().map(|mapping| &mapping.name).chain(&unlisted) {
        let old = Progress::load(&mut commit, name).await?;
        let mut progress = old.clone().unwrap_or_else(|| Progress::new(String::new()));
        for mapping in mappings {
            if mapping.name == *name {
                progress.digest = mapping.digest();
                progress.scope.extend(&mapping.scope());
            } else {
                give_way(&mut progress.scope, &mapping.scope());
            }
        }
        if Some(&progress) != old.as_ref() {
            progress.follower = None;
            progress.suspend(&mut commit);
            progress.save(&mut commit, name).await?;
            progress.own_names(&mut commit);
        }
    }
    // Nobody is told that this holds, so nobody waits for the sidecars.
    commit.publish_unit(provenance("")).await?;
    // Beginning another commit has the rules take up the new scopes.
    authority.begin().await?;
    Ok(unlisted)
}

/// Makes a source unknown until a new snapshot is whole, and stops whichever authority follows it from storing more.
pub async fn ask_for_snapshot(authority: &Authority, source: &str) -> Result<Published, SourceError> {
    let mut commit = authority.begin().await?;
    let mut progress = Progress::load(&mut commit, source).await?.ok_or(SourceError::Replaced)?;
    progress.follower = None;
    progress.suspend(&mut commit);
    progress.save(&mut commit, source).await?;
    Ok(commit.publish_unit(provenance(source)).await?)
}

/// Removes a source's records, and makes what it gave into ordinary attributes and grants.
pub async fn release(authority: &Authority, source: &str) -> Result<(), SourceError> {
    ask_for_snapshot(authority, source).await?;
    for type_name in [reserved::source_faults_type(source), reserved::source_rows_type(source)] {
        let mut records = StoredIds::new(&type_name, "");
        while let Some(ids) = records.next(authority.store()).await? {
            let keys = Vec::from_iter(ids.iter().map(|id| EntityKey::new(&type_name, &id.0)));
            let mut commit = authority.begin().await?;
            commit.try_preload(&Vec::from_iter(&keys)).await?;
            for key in keys {
                let stored = commit.load(&key).await?;
                commit.store(stored, None);
            }
            commit.publish_unit(provenance(source)).await?;
        }
    }
    let mut commit = authority.begin().await?;
    Progress::remove(&mut commit, source).await?;
    commit.publish_unit(provenance(source)).await?.wait().await?;
    authority.begin().await?;
    Ok(())
}
