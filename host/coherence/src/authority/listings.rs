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

    fn into_page(mut self) -> Page {
        let mut page = self.page.unwrap_or_default();
        for entity in &mut page.entities {
            if let Some(newer) = self.changed.remove(&entity.key).filter(|new| new.version > entity.version) {
                *entity = newer;
            }
        }
        page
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

    /// Takes the pages that can be sent when the commits up to `head` are announced.
    pub fn take_ready(&mut self, head: Option<u64>) -> Vec<(ListingId, Page)> {
        let ready = self.0.extract_if(.., |_, listing| listing.is_announced(head));
        ready.map(|(id, listing)| (id, listing.into_page())).collect()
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
