//! Several writes that are committed together, or not at all.

use std::collections::BTreeMap;

use attrium_coherence::MAX_NAMES;
use attrium_model::{Attributes, Entity, EntityKey};
use attrium_store::Transaction;
use attrium_transport::Error;
use axum::http::StatusCode;
use tokio::sync::OwnedMutexGuard;

use crate::files::Names;
use crate::herald::Herald;
use crate::writer::{Edit, Job, apply, plan, store_failed, too_many_names};
use crate::{Authority, Precondition, records};

/// No other write is made while one lives. Dropping it changes nothing.
pub struct Batch {
    pub transaction: Transaction,
    /// What to tell the sidecars of: names, and each entity with what it was before.
    pub names: Names,
    changes: BTreeMap<EntityKey, (Attributes, Entity)>,
    authority: Authority,
    turn: OwnedMutexGuard<()>,
}

impl Authority {
    pub(crate) async fn begin(&self) -> Result<Batch, Error> {
        let turn = self.herald.turn.clone().lock_owned().await;
        self.hub().log.admit().map_err(records::refusal)?;
        let transaction = self.store.begin().await.map_err(store_failed)?;
        Ok(Batch {
            transaction,
            names: Names::new(),
            changes: BTreeMap::new(),
            authority: self.clone(),
            turn,
        })
    }

    /// Returns when no decision can read what any write so far replaced. A batch that is refused
    /// needs this too: a second delete that finds nothing tells its caller that the first one holds.
    pub(crate) async fn settle(&self) -> Result<(), Error> {
        let turn = self.herald.turn.lock().await;
        let settled = self.herald.settle();
        drop(turn);
        settled.wait().await
    }
}

impl Batch {
    /// Replaces an entity, or with `None` deletes it if it is there.
    pub async fn write(&mut self, key: &EntityKey, attributes: Option<Attributes>) -> Result<Entity, Error> {
        let before = self.transaction.load(key).await.map_err(store_failed)?;
        if !before.exists && attributes.is_none() {
            return Ok(before.entity);
        }
        let job = Job {
            key: key.clone(),
            edit: attributes.map_or(Edit::Delete, Edit::Replace),
            precondition: Precondition::default(),
        };
        let after = apply(&mut self.transaction, &before, plan(&self.authority.rules, &before, job)?)
            .await
            .map_err(store_failed)??;
        // No sidecar is shown a state between two writes of one batch.
        let first = self.changes.remove(key).map_or(before.entity.attributes, |(first, _)| first);
        self.changes.insert(key.clone(), (first, after.clone()));
        Ok(after)
    }

    pub async fn own(&mut self, type_name: &str, name: &str) -> Result<(), Error> {
        if !self.transaction.own(type_name, &[name], MAX_NAMES).await.map_err(store_failed)? {
            return Err(Error::new(StatusCode::BAD_REQUEST, too_many_names()));
        }
        self.names.entry(type_name.into()).or_default().insert(name.into());
        Ok(())
    }

    /// Commits, and tells the sidecars; `tell` does so for what was written around [`Self::write`].
    /// A caller who hangs up cannot stop it in between. [`Authority::settle`] waits for the sidecars.
    pub async fn commit(self, tell: impl FnOnce(&Herald) + Send + 'static) -> Result<(), Error> {
        let Self { transaction, names, changes, authority: Authority { herald, rules, .. }, turn } = self;
        let finish = async move {
            transaction.commit().await.map_err(store_failed)?;
            let tell = move || {
                let _turn = turn;
                names.into_iter().for_each(|(type_name, names)| herald.own(&type_name, names));
                changes.values().for_each(|(before, after)| herald.tell(Some(before), after));
                tell(&herald);
                for (before, after) in changes.values().filter(|(before, after)| *before != after.attributes)
                {
                    herald.hub.log.pace();
                    records::write(&herald.hub.log, &rules, "scim", Some(before), after);
                }
            };
            tokio::task::spawn_blocking(tell).await.map_err(|_| crate::writer::stopping())
        };
        tokio::spawn(finish).await.map_err(|_| crate::writer::stopping())?
    }
}
