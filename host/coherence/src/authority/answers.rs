//! Answers to queries. Each shows only what its session may be told.

use std::borrow::Cow;

use attrium_model::reserved::CONSENT;
use attrium_model::{Attributes, Entity};

use super::subscriptions::Subscription;
use super::{Authority, SessionId};
use crate::access::Access;
use crate::layout::{Layout, SetId};
use crate::message::{Change, Down, ProtocolError, Up, Want, digest};
use crate::predictor::{Item, Predictor, Strategy};
use crate::query::{Intent, Query, QueryUnit};

/// An entity as a reply shows it.
pub(crate) trait Shown {
    fn version(&self) -> u64;
    fn part(&self, layout: &Layout, set: SetId) -> Cow<'_, Attributes>;
}

impl Shown for Entity {
    fn version(&self) -> u64 {
        self.version
    }

    fn part(&self, layout: &Layout, set: SetId) -> Cow<'_, Attributes> {
        layout.part(self.key.type_name(), set, &self.attributes)
    }
}

impl<P: Predictor> Authority<P> {
    /// Counts a unit's queries as open. Returns `None` if they have been refused, and need no further answer.
    pub(crate) fn admit(
        &mut self,
        session: SessionId,
        unit: Vec<Up>,
    ) -> Result<Option<QueryUnit>, ProtocolError> {
        let queries = unit.into_iter().map(Query::from_message).collect::<Result<Vec<_>, _>>()?;
        self.leases.lock().begin_queries(session, queries.len())?;
        let unit = QueryUnit { session, queries };
        if unit.queries.iter().all(|query| self.may_read(session, query.key.type_name())) {
            return Ok(Some(unit));
        }
        self.fail(unit);
        Ok(None)
    }

    /// A question about a type outside the scope is refused, since even a version would tell something.
    pub(super) fn may_read(&self, session: SessionId, type_name: &str) -> bool {
        self.access(session).is_some_and(|access| access.has_type(type_name))
    }

    pub(crate) fn answer(&mut self, session: SessionId, message: Down) {
        self.leases.lock().answer(session, vec![message]);
    }

    pub(crate) fn fail(&mut self, unit: QueryUnit) {
        for query in unit.queries {
            self.answer(unit.session, Down::Failed { id: query.id });
        }
    }

    /// Answers a request for a list or a question to the index, leaving out what the session may not see.
    pub(crate) fn answer_with_entities(&mut self, session: SessionId, mut message: Down) {
        let Some(access) = self.access(session) else { return };
        let entities = match &mut message {
            Down::Listed { page, .. } => &mut page.entities,
            Down::Answered { answer, .. } => answer.entities_mut(),
            _ => &mut [],
        };
        for entity in entities {
            if let Cow::Owned(shown) =
                self.catalog.visible(&access, entity.key.type_name(), &entity.attributes)
            {
                entity.attributes = shown;
            }
        }
        self.answer(session, message);
    }

    /// Answers a unit. `entities` has one for each of its queries, and all are from the announced state.
    pub(crate) fn reply(&mut self, QueryUnit { session, queries }: QueryUnit, entities: &[impl Shown]) {
        let Some(access) = self.access(session) else { return };
        let layout = self.catalog.layout.clone();
        let mut replies = Vec::with_capacity(queries.len());
        for (query, entity) in queries.iter().zip(entities) {
            let change =
                |want: &Want| self.change(session, &access, query, want, &entity.part(&layout, want.set));
            let sets = query.wants.iter().map(change).collect();
            self.subscriptions.note_version(&query.key, entity.version());
            replies.push(Down::Reply { id: query.id, version: entity.version(), sets });
        }
        self.leases.lock().answer(session, replies);
        self.end_oldest_subscriptions();
    }

    /// Chooses the strategy for one wanted set, subscribes to it if need be, and makes its part of the reply.
    fn change(
        &mut self,
        session: SessionId,
        access: &Access,
        Query { key, intent, .. }: &Query,
        want: &Want,
        part: &Attributes,
    ) -> Change {
        let layout = &self.catalog.layout;
        let set = want.set;
        let whole = digest(part);
        let shown = self.catalog.visible(access, key.type_name(), part);
        let item = Item { key, set: layout.label(key.type_name(), set), size: part.size() };
        let mut strategy = match intent {
            Intent::Confirm => Strategy::Validate,
            _ if self.catalog.has_type(key.type_name()) => self.predictor.on_query(item, session, want.reads),
            // Only owned types reach the predictor and its metrics, so a sidecar cannot make up labels.
            _ => Strategy::Invalidate,
        };
        // A reply is not acknowledged, so it cannot end a subscription (*notice last*).
        let must_subscribe = *intent == Intent::Subscribe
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
