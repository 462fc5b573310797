//! Answers to queries. Each shows only what its session may be told.

use std::borrow::Cow;
use std::collections::BTreeMap;

use attrium_model::reserved::CONSENT;
use attrium_model::{Attributes, EntityKey};

use super::subscriptions::{Query, Subscription};
use super::{Authority, SessionId};
use crate::access::Access;
use crate::layout::{SetId, Sets};
use crate::message::{Change, Digest, Down, Page, ProtocolError, Want, digest};
use crate::predictor::{Item, Predictor, Strategy};

impl<P: Predictor> Authority<P> {
    /// Counts a query as open. Returns false if it has been refused, and needs no further answer.
    pub(crate) fn admit(
        &mut self,
        key: &EntityKey,
        Query { session, id, wants, .. }: &Query,
    ) -> Result<bool, ProtocolError> {
        if wants.len() > Sets::MAX || wants.iter().any(|want| usize::from(want.set) >= Sets::MAX) {
            return Err(ProtocolError("a query names too many sets"));
        }
        self.leases.lock().begin_query(*session)?;
        Ok(self.may_read(*session, *id, key.type_name()))
    }

    /// Refuses a question about a type outside the scope, where even a version would tell something.
    pub(super) fn may_read(&mut self, session: SessionId, id: u64, type_name: &str) -> bool {
        let may_read = self.access(session).is_some_and(|access| access.has_type(type_name));
        if !may_read {
            self.answer(session, Down::Failed { id });
        }
        may_read
    }

    pub(crate) fn answer(&mut self, session: SessionId, message: Down) {
        self.leases.lock().answer(session, message);
    }

    /// Answers a request for a list, leaving out what the session may not see.
    pub(crate) fn answer_with_page(&mut self, session: SessionId, id: u64, page: Option<Page>) {
        let Some((mut page, access)) = page.zip(self.access(session)) else {
            return self.answer(session, Down::Failed { id });
        };
        for entity in &mut page.entities {
            if let Cow::Owned(shown) =
                self.catalog.visible(&access, entity.key.type_name(), &entity.attributes)
            {
                entity.attributes = shown;
            }
        }
        self.answer(session, Down::Listed { id, page });
    }

    /// Answers queries about one entity from `part`, which gives its sets as they are at `version`.
    pub(crate) fn reply<'a>(
        &mut self,
        key: &EntityKey,
        version: u64,
        queries: Vec<Query>,
        part: impl Fn(SetId) -> Cow<'a, Attributes>,
    ) {
        let mut parts = BTreeMap::new();
        for query in queries {
            let Some(access) = self.access(query.session) else { continue };
            let change = |want: &Want| {
                let (part, digest) = parts.entry(want.set).or_insert_with(|| {
                    let part = part(want.set);
                    let digest = digest(&part);
                    (part, digest)
                });
                self.change(key, (part, *digest), &access, &query, want)
            };
            let sets = query.wants.iter().map(change).collect();
            self.answer(query.session, Down::Reply { id: query.id, version, sets });
        }
        self.subscriptions.note_version(key, version);
        self.end_oldest_subscriptions();
    }

    /// Chooses the strategy for one wanted set, subscribes to it if need be, and makes its part of the reply.
    fn change(
        &mut self,
        key: &EntityKey,
        (part, whole): (&Attributes, Digest),
        access: &Access,
        query: &Query,
        want: &Want,
    ) -> Change {
        let layout = &self.catalog.layout;
        let session = query.session;
        let set = want.set;
        let shown = self.catalog.visible(access, key.type_name(), part);
        let item = Item { key, set: layout.label(key.type_name(), set), size: part.size() };
        // Only owned types reach the predictor and its metrics, so a sidecar cannot make up labels.
        let known = self.catalog.has_type(key.type_name());
        let mut strategy =
            if known { self.predictor.on_query(item, session, want.reads) } else { Strategy::Invalidate };
        // A reply is not acknowledged, so it cannot end a subscription (*notice last*).
        let must_subscribe = query.subscribe
            || self.subscriptions.has(key, session, set)
            || layout.handling(key.type_name(), set).stays_subscribed()
            || shown.get(CONSENT).is_some();
        if strategy == Strategy::Validate && must_subscribe {
            strategy = Strategy::Invalidate;
        }
        if strategy != Strategy::Validate {
            self.subscriptions.subscribe(key, Subscription { session, set, digest: whole, may_push: true });
        }
        let current = if matches!(shown, Cow::Borrowed(_)) { whole } else { digest(&shown) };
        Change { set, strategy, attributes: (want.held != Some(current)).then(|| shown.into_owned()) }
    }
}
