//! Keeps imports and SCIM from undoing each other's memberships.

use std::collections::HashSet;

use attrium_authority::Commit;
use attrium_model::{Attribute, Attributes, EntityKey, PARENTS};
use attrium_store::Transaction;
use attrium_transport::Error;
use axum::http::StatusCode;
use serde_json::Value;

use super::error::Refusal;
use super::records::{Heading, Reference};

/// If `new` lacks a SCIM group that `old` is in, returns its `parents` with that group put back.
pub async fn kept_parents(
    transaction: &mut Transaction,
    old: &Attributes,
    new: &Attributes,
) -> Result<Option<Attribute>, Error> {
    let list = |attributes: &Attributes| -> Vec<Value> {
        attributes
            .get(PARENTS)
            .and_then(|parents| serde_json::from_str(&parents.json).ok())
            .unwrap_or_default()
    };
    let given = list(new);
    let mut kept = Vec::new();
    for parent in list(old).into_iter().filter(|parent| !given.contains(parent)) {
        let [type_name, id] =
            ["type", "id"].map(|name| parent.get(name).and_then(Value::as_str).unwrap_or_default());
        let groups = Heading::Entity(&EntityKey::new(type_name, id)).list(transaction).await;
        let groups = groups.map_err(Refusal::into_error)?;
        if !groups.is_empty() {
            kept.push(parent);
        }
    }
    Ok((!kept.is_empty()).then(|| Attribute {
        name: PARENTS.into(),
        json: Value::from_iter(given.into_iter().chain(kept)).to_string().into(),
        expires: new.get(PARENTS).or(old.get(PARENTS)).and_then(|parents| parents.expires),
    }))
}

/// Refuses to rename an entity that has a live grant, if anything but its SCIM `members` is in it. The grant follows
/// the rename, and only those members do, so the others would escape a `forbid`.
pub async fn check_rename(
    commit: &mut Commit,
    entity: &EntityKey,
    members: &[Reference],
) -> Result<(), Refusal> {
    if !commit.has_live_grant(entity).await? {
        return Ok(());
    }
    commit.try_preload(&Vec::from_iter(&Vec::from_iter(members.iter().map(Reference::key)))).await?;
    let mut following = HashSet::new();
    for member in members {
        following.insert(member.get(commit.transaction()).await?.entity);
    }
    let groups = HashSet::from([entity.clone()]);
    let now = commit.now();
    let mut after = EntityKey::new("", "");
    loop {
        let children = commit.transaction().children_after(&groups, &after, now).await?;
        if let Some(other) = children.iter().find(|child| !following.contains(&child.key)) {
            let cause = format!(
                "{entity} has grants, and {} is in it but not by SCIM, so a rename could lift a `forbid`; take that out first",
                other.key
            );
            return Err(Refusal::new(StatusCode::CONFLICT, cause));
        }
        let Some(last) = children.last() else { return Ok(()) };
        after = last.key.clone();
    }
}
