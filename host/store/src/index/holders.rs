//! Works out the holders of grants, which sidecars read like any entity.

use std::collections::HashMap;

use attrium_model::{Attribute, Attributes, EntityKey, Holder, Overflow, reserved};

use super::reader::Reader;
use super::terms::grants_held_by;
use crate::error::Error;
use crate::rows::Stored;

/// Loads entities and holders, in any order. It gives `None` if they take more than `max_bytes` together.
pub async fn load_with_holders(
    reader: &mut Reader<'_>,
    keys: &[&EntityKey],
    max_bytes: usize,
) -> Result<Option<Vec<Stored>>, Error> {
    let (holders, entities): (Vec<EntityKey>, Vec<EntityKey>) =
        keys.iter().copied().cloned().partition(|key| reserved::is_holder_type(key.type_name()));
    let Some(mut loaded) = reader.load(&entities, max_bytes).await? else { return Ok(None) };
    if holders.is_empty() {
        return Ok(Some(loaded));
    }
    // Like an absent entity, a holder has the version of the store.
    let version = reader.head().await?;
    let wanted = Vec::from_iter(holders.iter().filter_map(Holder::from_key));
    let Some(mut contents) = contents(reader, wanted, max_bytes).await? else { return Ok(None) };
    for key in holders {
        let attributes = Holder::from_key(&key).and_then(|holder| contents.remove(&holder));
        loaded.push(Stored::of(key, version, attributes));
    }
    Ok(Some(loaded))
}

/// The attributes of those of some holders that have any.
async fn contents(
    reader: &mut Reader<'_>,
    holders: Vec<Holder>,
    max_bytes: usize,
) -> Result<Option<HashMap<Holder, Attributes>>, Error> {
    let (headers, others): (Vec<_>, Vec<_>) =
        holders.into_iter().partition(|one| matches!(one, Holder::On(_)));
    let mut contents = HashMap::new();
    let mut entries = HashMap::<Holder, Vec<Attribute>>::new();
    let mut terms = Vec::new();
    let mut grants = 0;
    for (holders, most, overflow) in [
        (headers, Holder::MAX_UNSPREAD, Overflow::InBuckets),
        (others, Holder::MAX_GRANTS, Overflow::TooMany),
    ] {
        let mut by_term =
            HashMap::<_, _>::from_iter(holders.into_iter().map(|one| (grants_held_by(&one), one)));
        for (term, count) in reader.count_under(&Vec::from_iter(by_term.keys().cloned()), most + 1).await? {
            let Some(holder) = by_term.remove(&term) else { continue };
            if count > most {
                contents.insert(holder, overflow.to_attributes());
            } else {
                entries.insert(holder, Vec::new());
                terms.push(term);
                grants += count;
            }
        }
    }
    if grants.saturating_mul(size_of::<Attribute>()) > max_bytes {
        return Ok(None);
    }

    let ids = reader.ids_under(&terms, "", grants.next_power_of_two()).await?;
    for (id, grant) in reader.load_grants(&ids).await? {
        for holder in Holder::all_of(&grant) {
            if let Some(entries) = entries.get_mut(&holder) {
                entries.push(Holder::entry(&id, &grant));
            }
        }
    }
    for (holder, entries) in entries {
        let attributes = Attributes::from_iter(entries);
        let fits = attributes.size() <= Holder::MAX_BYTES;
        contents.insert(holder, if fits { attributes } else { Overflow::TooMany.to_attributes() });
    }
    Ok(Some(contents))
}
