//! Pages for searches and answers from the index, which wait for the store as the queries in [`super::loads`] do, and for the same reason.

use std::collections::{BTreeMap, HashMap};

use attrium_model::{Entity, EntityKey};

use super::output::Output;
use crate::ids::SessionId;
use crate::index::{IndexAnswer, IndexRequest, Page};
use crate::message::{Down, ProtocolError};

/// A request for a page, by its session and its id there.
pub type ListingId = (SessionId, u64);

#[derive(Default)]
pub struct Listings(BTreeMap<ListingId, Listing>);

/// What a listing reads.
pub enum ListRequest {
    Scan { type_name: String, after: String },
    Index(IndexRequest),
}

impl ListRequest {
    pub fn type_name(&self) -> &str {
        match self {
            Self::Scan { type_name, .. } | Self::Index(IndexRequest { type_name, .. }) => type_name,
        }
    }

    /// The message that answers it.
    fn reply(&self, id: u64, answer: IndexAnswer) -> Down {
        match (self, answer) {
            (Self::Scan { .. }, IndexAnswer::Candidates { page, .. }) => Down::Listed { id, page },
            (_, answer) => Down::Answered { id, answer },
        }
    }
}

struct Listing {
    request: ListRequest,
    /// `None` while it is being read.
    answer: Option<IndexAnswer>,
    /// The entities of its type that commits have changed since the read began.
    changed: HashMap<EntityKey, Entity>,
    /// Whether the read may have missed a commit that will never be announced, and so must be repeated.
    is_doubtful: bool,
}

impl Listing {
    fn read(&self, (session, id): ListingId) -> Output {
        match &self.request {
            ListRequest::Scan { type_name, after } => {
                Output::List { session, id, type_name: type_name.clone(), after: after.clone() }
            }
            ListRequest::Index(request) => Output::Ask { session, id, request: request.clone() },
        }
    }

    fn is_announced(&self, head: Option<u64>) -> bool {
        self.answer.as_ref().zip(head).is_some_and(|(answer, head)| answer.version() <= head)
    }

    /// Takes the answer, and applies to a page the commits since its read. An entity that those have left with no
    /// attributes may have been deleted, so the page ends before it. If that leaves nothing, it must be read again.
    fn take_answer(&mut self) -> Option<IndexAnswer> {
        let mut changed = std::mem::take(&mut self.changed);
        let (mut page, covered) = match self.answer.take()? {
            IndexAnswer::Candidates { page, covered } => (page, covered),
            other => return Some(other),
        };
        for (at, entity) in page.entities.iter_mut().enumerate() {
            let Some(newer) = changed.remove(&entity.key).filter(|new| new.version > entity.version) else {
                continue;
            };
            if newer.attributes.iter().next().is_none() {
                page.entities.truncate(at);
                return (at > 0).then(|| Page { more: true, ..page }.into());
            }
            *entity = newer;
        }
        Some(IndexAnswer::Candidates { page, covered })
    }
}

impl Listings {
    /// Adds a request, and returns the read that it needs.
    pub fn begin(&mut self, id: ListingId, request: ListRequest) -> Result<Output, ProtocolError> {
        if self.0.contains_key(&id) {
            return Err(ProtocolError("two lists have one id"));
        }
        let listing = Listing { request, answer: None, changed: HashMap::new(), is_doubtful: false };
        Ok(self.0.entry(id).or_insert(listing).read(id))
    }

    /// Takes the result of a read. If the read must be repeated, this returns it.
    pub fn handle_listed(&mut self, id: ListingId, answer: IndexAnswer) -> Option<Output> {
        let listing = self.0.get_mut(&id)?;
        if std::mem::take(&mut listing.is_doubtful) {
            return Some(listing.read(id));
        }
        listing.answer = Some(answer);
        None
    }

    pub fn remove(&mut self, id: ListingId) {
        self.0.remove(&id);
    }

    /// Takes an entity as an announced commit left it.
    pub fn observe(&mut self, entity: &Entity) {
        for listing in
            self.0.values_mut().filter(|listing| listing.request.type_name() == entity.key.type_name())
        {
            listing.changed.insert(entity.key.clone(), entity.clone());
        }
    }

    /// Takes the pages that can be sent when the commits up to `head` are announced, and returns them with the reads
    /// that must be made again.
    pub fn take_ready(&mut self, head: Option<u64>) -> (Vec<(ListingId, Down)>, Vec<Output>) {
        let mut pages = Vec::new();
        let mut reads = Vec::new();
        for (id, listing) in self.0.iter_mut().filter(|(_, listing)| listing.is_announced(head)) {
            match listing.take_answer() {
                Some(answer) => pages.push((*id, listing.request.reply(id.1, answer))),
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
        self.0.values().any(|listing| listing.answer.is_some())
    }

    /// Forgets every page, and returns the reads that must be made again now.
    pub fn start_over(&mut self) -> Vec<Output> {
        let mut reads = Vec::new();
        for (id, listing) in &mut self.0 {
            listing.changed.clear();
            listing.is_doubtful = listing.answer.take().is_none();
            if !listing.is_doubtful {
                reads.push(listing.read(*id));
            }
        }
        reads
    }

    pub fn tracks(&self, key: &EntityKey) -> bool {
        self.0.values().any(|listing| listing.request.type_name() == key.type_name())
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
        listings.begin(ID, ListRequest::Scan { type_name: "doc".into(), after: String::new() }).unwrap();
        listings.observe(&doc(id, 2, "{}"));
        listings.handle_listed(ID, Page { entities: vec![secret("a"), secret("b")], more: false }.into());
        listings
    }

    #[test]
    fn a_page_ends_before_an_entity_that_was_deleted_since_its_read() {
        let (pages, reads) = with_deletion("b").take_ready(Some(2));
        assert_eq!(
            pages,
            [(ID, Down::Listed { id: 1, page: Page { entities: vec![secret("a")], more: true } })]
        );
        assert!(reads.is_empty());
    }

    #[test]
    fn a_page_whose_first_entity_was_deleted_is_read_again() {
        let mut listings = with_deletion("a");
        let (pages, reads) = listings.take_ready(Some(2));
        assert!(pages.is_empty());
        assert!(matches!(reads[..], [Output::List { .. }]));

        let page = Page { entities: vec![secret("b")], more: false };
        listings.handle_listed(ID, page.clone().into());
        assert_eq!(listings.take_ready(Some(2)).0, [(ID, Down::Listed { id: 1, page })]);
    }

    #[test]
    fn members_are_shown_once_their_moment_is_announced_and_as_they_were_then() {
        let mut listings = Listings::default();
        let request = IndexRequest { type_name: "doc".into(), scope: None, question: String::new() };
        listings.begin(ID, ListRequest::Index(request)).unwrap();
        let answer = IndexAnswer::Members { version: 5, sets: Vec::new(), entities: vec![secret("a")] };
        listings.handle_listed(ID, answer.clone());
        assert!(listings.take_ready(Some(4)).0.is_empty());
        listings.observe(&doc("a", 6, r#"{"secret":false}"#));
        assert_eq!(listings.take_ready(Some(6)).0, [(ID, Down::Answered { id: 1, answer })]);
    }
}
