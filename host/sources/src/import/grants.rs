//! Takes the grants of the entities that an import removes along with them, as any deletion does.

use std::collections::{HashMap, HashSet};

use attrium_authority::errors::{no_room, still_parent};
use attrium_authority::{Author, Change, KeptChange, MAX_CASCADE, too_many_grants};
use attrium_model::json::quoted;
use attrium_model::reserved::GRANT_TYPE;
use attrium_model::{Attributes, Entity, EntityKey, Grant};
use attrium_store::{Effect, Scratch, Store, live_parents};
use attrium_system::clock;
use attrium_transport::Error;
use axum::http::StatusCode;

use super::refusal::ImportError;

/// The stored grants that name any of some entities, and that the import does not have a row for.
pub async fn unlisted_grants(
    store: &Store,
    scratch: &mut Scratch,
    author: &Author,
    removed: &[&EntityKey],
) -> Result<Vec<Entity>, ImportError> {
    let mut snapshot = store.snapshot().await?;
    let grants = snapshot.grants_naming(removed, MAX_CASCADE).await?.ok_or_else(too_many_grants)?;
    let keys = Vec::from_iter(grants.iter().map(|(id, _)| EntityKey::new(GRANT_TYPE, id)));
    let keys = Vec::from_iter(&keys);
    let listed = scratch.find(&keys).await.map_err(no_room)?;
    let listed = HashSet::<EntityKey>::from_iter(listed.into_iter().map(|row| row.key));
    snapshot.preload(&keys, usize::MAX).await?;
    let mut unlisted = Vec::new();
    for (key, (_, grant)) in keys.into_iter().zip(&grants).filter(|(key, _)| !listed.contains(key)) {
        author.require_template(&grant.template)?;
        unlisted.push(snapshot.load(key).await?.entity);
    }
    Ok(unlisted)
}

/// Fails if an entity that the import removes with a live grant would still have anything in it.
pub async fn check_parents(store: &Store, scratch: &mut Scratch) -> Result<(), ImportError> {
    let now = clock::unix_millis();
    let mut after = EntityKey::new(GRANT_TYPE, "");
    loop {
        let mut page = scratch.changes_after(&after).await.map_err(no_room)?;
        page.retain(|row| row.key.type_name() == GRANT_TYPE);
        let Some(last) = page.last() else { return Ok(()) };
        after = last.key.clone();
        page.retain(|row| row.effect == Effect::Removed);
        let mut grants = Vec::from_iter(page.iter().filter_map(|row| Grant::from_json(&row.properties).ok()));
        grants.retain(|grant| grant.is_live(now));
        let parties = Vec::from_iter(grants.iter().flat_map(Grant::parties));
        let parties = scratch.find(&parties).await.map_err(no_room)?;
        let groups =
            parties.into_iter().filter(|row| row.effect == Effect::Removed).map(|row| row.key).collect();
        check_children(store, scratch, &groups, now).await?;
    }
}

async fn check_children(
    store: &Store,
    scratch: &mut Scratch,
    groups: &HashSet<EntityKey>,
    now: i64,
) -> Result<(), ImportError> {
    let mut after = EntityKey::new("", "");
    loop {
        let children = store.snapshot().await?.children_after(groups, &after, now).await?;
        let Some(last) = children.last() else { return Ok(()) };
        after = last.key.clone();
        let rows =
            scratch.find(&Vec::from_iter(children.iter().map(|child| &child.key))).await.map_err(no_room)?;
        let rows = HashMap::<_, _>::from_iter(rows.iter().map(|row| (&row.key, row)));
        for Entity { key, attributes, .. } in children {
            let attributes = match rows.get(&key) {
                Some(row) if !row.effect.leaves_entity() => continue,
                Some(row) => Attributes::from_json(&row.properties).map_err(Error::from)?,
                None => attributes,
            };
            if let Some(parent) = live_parents(&attributes, Some(now)).iter().find(|one| groups.contains(one))
            {
                return Err(still_parent(parent, &key).into());
            }
        }
    }
}

/// Fails if the import brings a new grant for an entity that another write has deleted or renamed meanwhile. To keep
/// the grant would hand it to a reused id, and to drop it could lift a `forbid`.
pub async fn check_deletions(
    scratch: &mut Scratch,
    changes: &[(EntityKey, KeptChange)],
) -> Result<(), Error> {
    let is_deletion = |change: &KeptChange| {
        matches!(change, KeptChange::Made { change: Change::Delete | Change::DeleteOnly(_), .. })
    };
    let deleted =
        Vec::from_iter(changes.iter().filter(|(_, change)| is_deletion(change)).map(|(key, _)| key));
    let grants = scratch.grants_naming(&deleted).await.map_err(no_room)?;
    // A grant that was stored has gone or moved with its entity, and has a change of its own.
    let changed = HashSet::<&EntityKey>::from_iter(changes.iter().map(|(key, _)| key));
    let others = Vec::from_iter(grants.iter().filter(|key| !changed.contains(key)));
    let rows = scratch.find(&others).await.map_err(no_room)?;
    let Some(row) = rows.iter().find(|row| matches!(row.effect, Effect::Created | Effect::Changed)) else {
        return Ok(());
    };
    let cause = "names an entity that was deleted or renamed after this import began; send it again if it is still right";
    Err(Error::new(StatusCode::CONFLICT, format_args!("the grant {} {cause}", quoted(row.key.id()))))
}
