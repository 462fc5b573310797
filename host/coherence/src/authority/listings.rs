//! Pages for searches, which wait for the store as the queries in [`super::loads`] do, and for the same reason.

use std::collections::{BTreeMap, HashMap};

use attrium_model::{Entity, EntityKey};

use super::output::Output;
use crate::ids::SessionId;
use crate::message::{Page, ProtocolError};

/// A request for a page, by its session and its id there.
pub type ListingId = (SessionId, u64);

#[derive(Default)]
pub struct Listings(BTreeMap<ListingId, Listing>);

struct Listing {
    type_name: String,
    after: String,
    /// `None` while it is being read.
    page: Option<Page>,
    /// The entities of its type that commits have changed since the read began.
    changed: HashMap<EntityKey, Entity>,
    /// Whether the read may have missed a commit that will never be announced, and so must be repeated.
    is_doubtful: bool,
}

impl Listing {
    fn read(&self, (session, id): ListingId) -> Output {
        Output::List { session, id, type_name: self.type_name.clone(), after: self.after.clone() }
    }

    fn is_announced(&self, head: Option<u64>) -> bool {
        let newest = |page: &Page| page.entities.iter().map(|entity| entity.version).max().unwrap_or(0);
        self.page.as_ref().zip(head).is_some_and(|(page, head)| newest(page) <= head)
    }

    /// Takes the page, with the commits since its read applied. An entity that those have left with no attributes may
    /// have been deleted, so the page ends before it. If that leaves nothing, the page must be read again.
    fn take_page(&mut self) -> Option<Page> {
        let mut page = self.page.take().unwrap_or_default();
        let mut changed = std::mem::take(&mut self.changed);
        for (at, entity) in page.entities.iter_mut().enumerate() {
            let Some(newer) = changed.remove(&entity.key).filter(|new| new.version > entity.version) else {
                continue;
            };
            if newer.attributes.iter().next().is_none() {
                page.entities.truncate(at);
                page.more = true;
                return (at > 0).then_some(page);
            }
            *entity = newer;
        }
        Some(page)
    }
}

impl Listings {
    /// Adds a request, and returns the read that it needs.
    pub fn begin(
        &mut self,
        id: ListingId,
        type_name: String,
        after: String,
    ) -> Result<Output, ProtocolError> {
        if self.0.contains_key(&id) {
            return Err(ProtocolError("two lists have one id"));
        }
        let listing = Listing { type_name, after, page: None, changed: HashMap::new(), is_doubtful: false };
        Ok(self.0.entry(id).or_insert(listing).read(id))
    }

    /// Takes the result of a read. If the read must be repeated, this returns it.
    pub fn handle_listed(&mut self, id: ListingId, page: Page) -> Option<Output> {
        let listing = self.0.get_mut(&id)?;
        if std::mem::take(&mut listing.is_doubtful) {
            return Some(listing.read(id));
        }
        listing.page = Some(page);
        None
    }

    pub fn remove(&mut self, id: ListingId) {
        self.0.remove(&id);
    }

    /// Takes an entity as an announced commit left it.
    pub fn observe(&mut self, entity: &Entity) {
        for listing in self.0.values_mut().filter(|listing| listing.type_name == entity.key.type_name()) {
            listing.changed.insert(entity.key.clone(), entity.clone());
        }
    }

    /// Takes the pages that can be sent when the commits up to `head` are announced, and returns them with the reads
    /// that must be made again.
    pub fn take_ready(&mut self, head: Option<u64>) -> (Vec<(ListingId, Page)>, Vec<Output>) {
        let mut pages = Vec::new();
        let mut reads = Vec::new();
        for (id, listing) in self.0.iter_mut().filter(|(_, listing)| listing.is_announced(head)) {
            match listing.take_page() {
                Some(page) => pages.push((*id, page)),
                None => reads.push(listing.read(*id)),
            }
        }
        for (id, _) in &pages {
            self.0.remove(id);
        }
        (pages, reads)
    }

    /// Whether any page waits only for a commit to be announced.
    pub fn is_ahead(&self) -> bool {
        self.0.values().any(|listing| listing.page.is_some())
    }

    /// Forgets every page, and returns the reads that must be made again now.
    pub fn start_over(&mut self) -> Vec<Output> {
        let mut reads = Vec::new();
        for (id, listing) in &mut self.0 {
            listing.changed.clear();
            listing.is_doubtful = listing.page.take().is_none();
            if !listing.is_doubtful {
                reads.push(listing.read(*id));
            }
        }
        reads
    }

    pub fn tracks(&self, key: &EntityKey) -> bool {
        self.0.values().any(|listing| listing.type_name == key.type_name())
    }
}

#[cfg(test)]
mod tests {
    use attrium_model::Attributes;

    use super::*;

    const ID: ListingId = (SessionId(1), 1);

    fn doc(id: &str, version: u64, json: &str) -> Entity {
        Entity { key: EntityKey::new("doc", id), version, attributes: Attributes::from_json(json).unwrap() }
    }

    fn secret(id: &str) -> Entity {
        doc(id, 1, r#"{"secret":true}"#)
    }

    /// A listing whose read found `a` and `b`, just before one of them was deleted.
    fn with_deletion(id: &str) -> Listings {
        let mut listings = Listings::default();
        listings.begin(ID, "doc".into(), String::new()).unwrap();
        listings.observe(&doc(id, 2, "{}"));
        listings.handle_listed(ID, Page { entities: vec![secret("a"), secret("b")], more: false });
        listings
    }

    #[test]
    fn a_page_ends_before_an_entity_that_was_deleted_since_its_read() {
        let (pages, reads) = with_deletion("b").take_ready(Some(2));
        assert_eq!(pages, [(ID, Page { entities: vec![secret("a")], more: true })]);
        assert!(reads.is_empty());
    }

    #[test]
    fn a_page_whose_first_entity_was_deleted_is_read_again() {
        let mut listings = with_deletion("a");
        let (pages, reads) = listings.take_ready(Some(2));
        assert!(pages.is_empty());
        assert!(matches!(reads[..], [Output::List { .. }]));

        let page = Page { entities: vec![secret("b")], more: false };
        listings.handle_listed(ID, page.clone());
        assert_eq!(listings.take_ready(Some(2)).0, [(ID, page)]);
    }
}
