//! The commit pipeline, on which the promise about revocation rests. Every source of changes goes through it:
//!
//! 1. [`Pipeline::begin`] waits for the turn, checks that the log has room, and opens a transaction.
//! 2. The source makes its writes through the [`Commit`], which remembers them.
//! 3. [`Commit::publish`] commits, logs and notifies the sidecars, and only then gives up the turn.
//! 4. The source is answered when the sidecars have acknowledged those notices, or have lost their leases.
//!
//! A refusal waits at step 4 as well. A second delete that finds nothing tells its caller that the entity is gone,
//! and that holds only once the first one's notices are acknowledged.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::io;
use std::sync::Arc;

use attrium_archive::Log;
use attrium_coherence::{Catalog, MAX_NAMES};
use attrium_model::{Attributes, Entity, EntityKey};
use attrium_store::{Duplicate, Names, Store, Stored, Transaction};
use attrium_transport::Error;
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::edit::{Edit, Precondition, Write, Written};
use super::records;
use super::spill::Spill;
use crate::errors::{log_refused, no_room, stopping, store_failed, too_many_names};
use crate::sync::notifier::Notifier;
use crate::sync::origins::Origin;

/// A commit may log this many changes at once. For further ones it waits until the log has room.
const UNPACED_RECORDS: usize = 256;

#[derive(Clone)]
pub struct Pipeline {
    store: Store,
    rules: Arc<Catalog>,
    log: Log,
    notifier: Notifier,
    /// Held from the start of a transaction until the sidecars have been notified of it.
    turn: Arc<Mutex<()>>,
}

/// An open transaction, and the changes made in it. No other write is made while one lives. Dropping it changes nothing.
pub struct Commit {
    transaction: Transaction,
    changes: Changes,
    pipeline: Pipeline,
    turn: OwnedMutexGuard<()>,
}

/// What a transaction has done, for the log and the sidecars.
#[derive(Default)]
struct Changes {
    /// The changes of requests that have ended, in their order.
    earlier: Vec<Change>,
    /// The changes of the current request. Several writes to one entity are merged, so that no sidecar is shown a
    /// state between them.
    current: BTreeMap<EntityKey, Change>,
    /// The entities of an import, which are too many to keep in memory.
    imported: Option<Spill>,
}

struct Change {
    before: Entity,
    after: Entity,
    /// What the log calls the way by which it came.
    via: &'static str,
}

impl Pipeline {
    pub fn new(store: Store, rules: Arc<Catalog>, log: Log, notifier: Notifier) -> Self {
        Self { store, rules, log, notifier, turn: Arc::default() }
    }

    pub async fn begin(&self) -> Result<Commit, Error> {
        let turn = self.turn.clone().lock_owned().await;
        self.log.admit().map_err(log_refused)?;
        let transaction = self.store.begin().await.map_err(store_failed)?;
        Ok(Commit { transaction, changes: Changes::default(), pipeline: self.clone(), turn })
    }

    /// Returns when no decision can read what the published writes to one entity replaced. A sidecar that does not
    /// hold the entity cannot delay this.
    pub async fn wait_for_entity(&self, key: &EntityKey) -> Result<(), Error> {
        self.notifier.entity_barrier(key).wait().await
    }

    /// Returns when no decision can read what any published change replaced.
    async fn wait_for_all(&self) -> Result<(), Error> {
        self.notifier.barrier().wait().await
    }

    /// Ends the use of an origin's answer. Answers are neither stored nor logged, so this needs no turn, and neither
    /// a long import nor a full log delays it here. The store only carries the news to other replicas.
    pub async fn expire_origin_answer(&self, origin: &Origin, id: Option<&str>) -> Result<(), Error> {
        let Some(id) = id else { return self.wait_for_all().await };
        self.notifier.notify_origin_change(origin, id);
        if self.store.is_shared() {
            let mut transaction = self.store.begin().await.map_err(store_failed)?;
            transaction.touch(&origin.key(id));
            transaction.commit().await.map_err(store_failed)?;
        }
        self.wait_for_all().await
    }

    /// Logs a committed transaction, and notifies the sidecars of it. This blocks.
    fn announce(&self, names: &Names, changes: Changes) {
        self.notifier.notify_names(names);
        for (count, Change { before, after, via }) in
            changes.earlier.iter().chain(changes.current.values()).enumerate()
        {
            if after.version != before.version {
                if count >= UNPACED_RECORDS {
                    self.log.wait_for_room();
                }
                records::append_write(&self.log, &self.rules, via, Some(&before.attributes), after);
            }
            // Even a write that changed nothing is passed on, in case an earlier commit's success was never reported.
            self.notifier.notify_change(Some(&before.attributes), after);
        }
        if let Some(imported) = changes.imported
            && let Err(error) = self.announce_import(imported)
        {
            // To go on would leave sidecars with old values. Once this process is gone, their leases end.
            tracing::error!("stopping, since sidecars cannot be told of an import: {error}");
            std::process::exit(1);
        }
    }

    /// The notices go first here, since logging a large import takes a while.
    fn announce_import(&self, mut imported: Spill) -> io::Result<()> {
        imported.read_back(
            |key| self.notifier.tracks(key),
            |entity| self.notifier.notify_change(None, &entity),
        )?;
        if self.log.is_enabled() {
            let append = |entity| {
                self.log.wait_for_room();
                records::append_write(&self.log, &self.rules, "import", None, &entity);
            };
            imported.read_back(|_| true, append)?;
        }
        Ok(())
    }
}

impl Commit {
    /// The transaction, for reading and for owning names. Entities must be written through the commit's own methods.
    pub fn transaction(&mut self) -> &mut Transaction {
        &mut self.transaction
    }

    /// Replaces an entity, or with `None` deletes it if it is there. `via` names the source in the log.
    pub async fn write(
        &mut self,
        key: &EntityKey,
        attributes: Option<Attributes>,
        via: &'static str,
    ) -> Result<Entity, Error> {
        let before = self.transaction.load(key).await.map_err(store_failed)?;
        if !before.exists && attributes.is_none() {
            return Ok(before.entity);
        }
        let edit = attributes.map_or(Edit::Delete, Edit::Replace);
        let write = Write { key: key.clone(), edit, precondition: Precondition::default() };
        self.apply(before, write, via).await.map_err(store_failed)?
    }

    /// Makes a write as a request of its own. The inner error is a refusal, after which the commit may go on.
    pub(crate) async fn write_alone(&mut self, write: Write) -> Result<Result<Written, Error>, Error> {
        let before = self.transaction.load(&write.key).await.map_err(store_failed)?;
        let created = !before.exists;
        let via = write.edit.name();
        let outcome = self.apply(before, write, via).await.map_err(store_failed)?;
        self.changes.earlier.extend(std::mem::take(&mut self.changes.current).into_values());
        Ok(outcome.map(|entity| Written { entity, created }))
    }

    /// Writes up to 5,000 entities of an import, with their properties as JSON. The caller must have checked them,
    /// and have had the transaction own their names.
    pub async fn import(&mut self, rows: &[(&EntityKey, String)]) -> Result<Result<(), Duplicate>, Error> {
        let imported = match &mut self.changes.imported {
            Some(imported) => imported,
            empty => {
                let version = self.transaction.next_version().await.map_err(store_failed)?;
                empty.insert(Spill::create(self.pipeline.store.folder(), version).map_err(no_room)?)
            }
        };
        let outcome = self.transaction.put_all(imported.version(), rows).await.map_err(store_failed)?;
        imported.append(rows).map_err(no_room)?;
        Ok(outcome)
    }

    /// Makes the authority own a name, though no entity may have a value for it.
    pub async fn own(&mut self, type_name: &str, name: &str) -> Result<(), Error> {
        let fits = self.transaction.own(type_name, &[name], MAX_NAMES).await.map_err(store_failed)?;
        if fits { Ok(()) } else { Err(too_many_names()) }
    }

    /// Ends a source's work. It publishes the changes if `outcome` is a success, and otherwise discards them. Either
    /// way it waits for the sidecars, and then returns `outcome`.
    pub async fn finish<T, E: From<Error>>(self, outcome: Result<T, E>) -> Result<T, E> {
        let pipeline = self.pipeline.clone();
        if outcome.is_ok() {
            self.publish().await?;
        } else {
            drop(self);
        }
        pipeline.wait_for_all().await?;
        outcome
    }

    /// Commits, logs and notifies. That runs in a task of its own, so a caller who hangs up cannot stop it halfway.
    pub(crate) async fn publish(self) -> Result<(), Error> {
        let Self { transaction, changes, pipeline, turn } = self;
        let task = tokio::spawn(async move {
            let names = transaction.owned_names().clone();
            transaction.commit().await.map_err(store_failed)?;
            let announce = move || {
                pipeline.announce(&names, changes);
                drop(turn);
            };
            tokio::task::spawn_blocking(announce).await.map_err(|_| stopping())
        });
        task.await.map_err(|_| stopping())?
    }

    /// Checks and stores a write, and remembers it even if it is refused. The inner error is the refusal.
    async fn apply(
        &mut self,
        before: Stored,
        write: Write,
        via: &'static str,
    ) -> Result<Result<Entity, Error>, attrium_store::Error> {
        let outcome = match write.new_attributes(&self.pipeline.rules, &before) {
            Ok(attributes) => self.store(&before, attributes).await?,
            Err(refusal) => Err(refusal),
        };
        let after = outcome.as_ref().unwrap_or(&before.entity).clone();
        match self.changes.current.entry(after.key.clone()) {
            Entry::Occupied(mut earlier) => earlier.get_mut().after = after,
            Entry::Vacant(first) => {
                first.insert(Change { before: before.entity, after, via });
            }
        }
        Ok(outcome)
    }

    /// Stores new attributes, or with `None` deletes the entity. A write that changes nothing takes no version.
    async fn store(
        &mut self,
        before: &Stored,
        new: Option<Attributes>,
    ) -> Result<Result<Entity, Error>, attrium_store::Error> {
        let old = &before.entity;
        if new.as_ref() == before.exists.then_some(&old.attributes) {
            return Ok(Ok(old.clone()));
        }
        let names = new.iter().flat_map(Attributes::iter).map(|attribute| &*attribute.name);
        let added: Vec<&str> = names.filter(|name| old.attributes.get(name).is_none()).collect();
        if !self.transaction.own(old.key.type_name(), &added, MAX_NAMES).await? {
            return Ok(Err(too_many_names()));
        }
        let version = self.transaction.next_version().await?;
        match &new {
            Some(attributes) => self.transaction.put(&old.key, version, attributes).await?,
            None => self.transaction.delete(&old.key).await?,
        }
        Ok(Ok(Entity { key: old.key.clone(), version, attributes: new.unwrap_or_default() }))
    }
}
