//! An open project.

use std::path::PathBuf;
use std::sync::Arc;

use attrium_authority::{Author, Authority, Change, Edit};
use attrium_decision::{Cause, Detail, Fault};
use attrium_enforcement::authzen;
use attrium_model::{Attributes, Patch};
use attrium_sources::{entity_properties, parse_transaction};
use attrium_transport::parse_json;
use serde_json::{Map, Value, json};
use tokio_util::task::AbortOnDropHandle;

use super::builder::Builder;
use super::decision::Decision;
use super::error::{Error, ErrorKind};
use super::instance::{Instance, Options};
use super::request::{Entity, Request, within_limits};

/// An open project, which decides requests and takes writes. Clones are cheap, and share it.
///
/// It reads the same folder as `attrium serve`, and takes up changed policies in the same way. It listens on no socket,
/// so the settings of servers, the proxy, sign-in and SCIM's endpoints have no effect. Its methods must be called within a
/// Tokio runtime that has timers enabled.
#[derive(Clone)]
pub struct Attrium(Arc<Instance>);

impl std::fmt::Debug for Attrium {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Attrium").finish_non_exhaustive()
    }
}

impl Builder {
    /// Opens the project. A new store is seeded from its `data` folder, and its tests must pass.
    pub async fn open(self) -> Result<Attrium, Error> {
        Ok(Attrium(Arc::new(Instance::start(self.0).await?)))
    }
}

impl Attrium {
    /// Opens a project folder, with its store in `.attrium` there.
    pub async fn open(project: impl Into<PathBuf>) -> Result<Self, Error> {
        Self::builder(project).open().await
    }

    /// Begins to open a project folder with another state folder, another store, or a remote authority.
    pub fn builder(project: impl Into<PathBuf>) -> Builder {
        Builder(Options { folder: project.into(), ..Options::default() })
    }

    /// Decides a request. This cannot fail: whatever goes wrong is a denial with a [`Decision::fault`].
    pub async fn decide(&self, request: &Request) -> Decision {
        Decision::of(self.try_decide(request).await.unwrap_or_else(Into::into))
    }

    async fn try_decide(&self, request: &Request) -> Result<attrium_decision::Decision, Fault> {
        if self.0.stop.is_cancelled() {
            return Err(Fault::new(Cause::Unavailable, Error::closed()));
        }
        let request = request.check().map_err(|cause| Fault::new(Cause::Invalid, cause))?;
        let decided = authzen::evaluate(&self.0.decider, &request, Detail::Plain).await;
        decided.map_err(|overloaded| Fault::new(Cause::Unavailable, overloaded.message))
    }

    /// The stored attributes of an entity as a JSON object, or `None` if it is not stored.
    pub async fn get(&self, entity: &Entity) -> Result<Option<Value>, Error> {
        let key = entity.key().map_err(Error::invalid)?;
        let read = |authority: Arc<Authority>| async move {
            let stored = authority.read(&key).await?;
            if !stored.exists {
                return Ok(None);
            }
            authority.record_read(&Author::admin(), &stored.entity)?;
            Ok(Some(stored.entity.attributes.to_json()))
        };
        let json = self.at_authority(read).await?;
        json.map(|json| serde_json::from_str(&json))
            .transpose()
            .map_err(|error| Error::new(ErrorKind::Unavailable, error))
    }

    /// Stores an entity with these attributes and no others. `properties` is a JSON object.
    ///
    /// Like every write, this returns once it is on the disk, and no decision can use what it replaced.
    pub async fn put(&self, entity: &Entity, properties: Value) -> Result<(), Error> {
        let attributes = Attributes::from_properties(checked(&properties)?).map_err(Error::invalid)?;
        self.write(entity, Edit::Change(Change::Put(attributes))).await
    }

    /// Changes the attributes that a JSON merge patch names, and keeps the others. A `null` removes one.
    pub async fn patch(&self, entity: &Entity, properties: Value) -> Result<(), Error> {
        self.write(entity, Edit::Change(Change::Patch(Patch::merging(checked(&properties)?)))).await
    }

    /// Deletes an entity. If there is none, the error's kind is [`ErrorKind::NotFound`].
    pub async fn delete(&self, entity: &Entity) -> Result<(), Error> {
        self.write(entity, Edit::DeleteExisting).await
    }

    /// Makes several writes, all of them or none. `writes` is the list that `POST /v1/transactions` takes, and no
    /// decision sees a part of it. If a condition fails, the error's kind is [`ErrorKind::Conflict`].
    pub async fn transact(&self, writes: Value) -> Result<(), Error> {
        let body = json!({"writes": writes}).to_string();
        let writes = parse_json(body.as_bytes()).and_then(parse_transaction).map_err(Error::of_authority)?;
        self.at_authority(
            |authority| async move { authority.transact(&Author::admin(), writes, None).await },
        )
        .await?;
        Ok(())
    }

    /// Closes the project for every clone, and returns when its log is complete and its store is free. Afterwards every
    /// request is denied. Dropping the last clone closes it too, but without waiting.
    pub async fn close(&self) {
        self.0.stop.cancel();
        self.0.stopped.cancelled().await;
    }

    async fn write(&self, entity: &Entity, edit: Edit) -> Result<(), Error> {
        let key = entity.key().map_err(Error::invalid)?;
        self.at_authority(|authority| async move { authority.write(&Author::admin(), key, edit).await })
            .await?;
        Ok(())
    }

    /// Does some work at the authority, on the runtime that the store's connections belong to.
    async fn at_authority<T, F>(&self, work: impl FnOnce(Arc<Authority>) -> F) -> Result<T, Error>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, attrium_transport::Error>> + Send + 'static,
    {
        let remote =
            || Error::new(ErrorKind::RemoteAuthority, "entities are read and written at the authority");
        let authority = self.0.authority.as_ref().ok_or_else(remote)?;
        let authority =
            authority.upgrade().filter(|_| !self.0.stop.is_cancelled()).ok_or_else(Error::closed)?;
        // A write whose caller has gone must not be made later.
        AbortOnDropHandle::new(self.0.runtime.spawn(work(authority)))
            .await
            .map_err(|_| Error::closed())?
            .map_err(Error::of_authority)
    }
}

fn checked(properties: &Value) -> Result<Map<String, Value>, Error> {
    within_limits(properties).and_then(entity_properties).map_err(Error::invalid)
}
