//! The task that makes single writes.
//!
//! It commits all that is waiting together, so that many writers share one sync of the disk. A
//! caller who hangs up cannot stop a write between its commit and its notices.

use std::sync::Arc;

use attrium_coherence::{CONSENT, Catalog, Consents, MAX_NAMES, ORIGIN, digest};
use attrium_model::json::quoted;
use attrium_model::{Attributes, Entity, EntityKey, Invalid, clock};
use attrium_store::{Store, Stored, Transaction};
use attrium_transport::Error;
use axum::http::StatusCode;
use serde_json::{Map, Value};
use tokio::sync::{mpsc, oneshot};

use crate::herald::{Cover, Herald};
use crate::records;

/// How many writes one transaction takes, and how many may wait for it.
const BATCH: usize = 256;

pub enum Edit {
    Replace(Attributes),
    /// A JSON merge patch.
    Merge(Map<String, Value>),
    Consent {
        recipient: String,
        names: Vec<String>,
        is_given: bool,
    },
    /// Worked out from the entity as it then is. `None` deletes it, if it is there.
    With(Box<Change>),
    Delete,
}

type Change = dyn FnOnce(&Attributes) -> Result<Option<Attributes>, Error> + Send;

/// The values of `If-Match` and `If-None-Match`.
#[derive(Default)]
pub struct Precondition {
    pub if_match: Option<String>,
    pub if_none_match: Option<String>,
}

pub struct Written {
    pub entity: Entity,
    pub created: bool,
}

/// An entity's ETag. It has the content in it, since a restored store gives out its versions again.
pub fn etag(entity: &Entity) -> String {
    format!("\"{}-{}\"", entity.version, hex::encode(digest(&entity.attributes).split_at(6).0))
}

pub fn not_found(key: &EntityKey) -> Error {
    Error::new(StatusCode::NOT_FOUND, format_args!("there is no {key}"))
}

pub fn stopping() -> Error {
    Error::new(StatusCode::SERVICE_UNAVAILABLE, "the authority is stopping")
}

pub fn store_failed(error: attrium_store::Error) -> Error {
    tracing::error!("the store failed: {error}");
    Error::new(StatusCode::SERVICE_UNAVAILABLE, format_args!("the store failed: {error}"))
}

impl Precondition {
    fn check(&self, current: &Stored) -> Result<(), Error> {
        let matches = |list: &str, weak: bool| {
            let tag = etag(&current.entity);
            let is_tag = |given: &str| given == tag || (weak && given.strip_prefix("W/") == Some(&tag));
            current.exists && list.split(',').map(str::trim).any(|given| given == "*" || is_tag(given))
        };
        let failed = if self.if_match.as_deref().is_some_and(|list| !matches(list, false)) {
            "does not match `If-Match`; read it again"
        } else if self.if_none_match.as_deref().is_some_and(|list| matches(list, true)) {
            "exists, and matches `If-None-Match`"
        } else {
            return Ok(());
        };
        Err(Error::new(StatusCode::PRECONDITION_FAILED, format_args!("{} {failed}", current.entity.key)))
    }
}

pub struct Job {
    pub key: EntityKey,
    pub edit: Edit,
    pub precondition: Precondition,
}

type Reply = oneshot::Sender<(Result<Written, Error>, Option<Cover>)>;

#[derive(Clone)]
pub struct Writer(mpsc::Sender<(Job, Reply)>);

impl Writer {
    pub fn start(store: Store, rules: Arc<Catalog>, herald: Herald) -> Self {
        let (sender, mut queue) = mpsc::channel(BATCH);
        tokio::spawn(async move {
            let mut batch = Vec::new();
            while queue.recv_many(&mut batch, BATCH).await > 0 {
                let (jobs, replies): (Vec<Job>, Vec<Reply>) = batch.drain(..).unzip();
                let _turn = herald.turn.lock().await;
                if let Err(full) = herald.hub.log.admit() {
                    let error = records::refusal(full);
                    replies.into_iter().for_each(|reply| drop(reply.send((Err(error.clone()), None))));
                    continue;
                }
                match commit(&store, &rules, jobs).await {
                    Ok(steps) => steps
                        .into_iter()
                        .zip(replies)
                        .for_each(|(step, reply)| step.publish(&herald, &rules, reply)),
                    Err(error) => {
                        let error = store_failed(error);
                        replies.into_iter().for_each(|reply| drop(reply.send((Err(error.clone()), None))));
                    }
                }
            }
        });
        Self(sender)
    }

    pub async fn write(
        &self,
        key: EntityKey,
        edit: Edit,
        precondition: Precondition,
    ) -> Result<Written, Error> {
        check_type(&key)?;
        let (reply, written) = oneshot::channel();
        self.0.send((Job { key, edit, precondition }, reply)).await.map_err(|_| stopping())?;
        let (written, cover) = written.await.map_err(|_| stopping())?;
        if let Some(cover) = cover {
            cover.wait().await?;
        }
        written
    }
}

/// What one job did to its entity.
struct Step {
    before: Stored,
    after: Entity,
    refusal: Option<Error>,
    /// What the log calls the edit.
    how: &'static str,
}

impl Step {
    /// A refusal waits like a write: a repeated delete that finds nothing tells its caller that the
    /// entity is gone, which holds only once the first one's notices are in.
    fn publish(self, herald: &Herald, rules: &Catalog, reply: Reply) {
        if self.after.version != self.before.entity.version {
            records::write(
                &herald.hub.log,
                rules,
                self.how,
                Some(&self.before.entity.attributes),
                &self.after,
            );
        }
        let written = Written { entity: self.after.clone(), created: !self.before.exists };
        let result = self.refusal.map_or(Ok(written), Err);
        drop(reply.send((result, Some(herald.publish(&self.before.entity.attributes, &self.after)))));
    }
}

async fn commit(store: &Store, rules: &Catalog, jobs: Vec<Job>) -> Result<Vec<Step>, attrium_store::Error> {
    let (mut transaction, mut steps) = (store.begin().await?, Vec::new());
    for job in jobs {
        let before = transaction.load(&job.key).await?;
        let how = match job.edit {
            Edit::Replace(_) => "put",
            Edit::Merge(_) => "patch",
            Edit::Consent { .. } => "consent",
            Edit::With(_) => "federation",
            Edit::Delete => "delete",
        };
        let applied = match plan(rules, &before, job) {
            Ok(attributes) => apply(&mut transaction, &before, attributes).await?,
            Err(refusal) => Err(refusal),
        };
        let refusal = applied.as_ref().err().cloned();
        steps.push(Step { after: applied.unwrap_or_else(|_| before.entity.clone()), before, refusal, how });
    }
    transaction.commit().await.map(|()| steps)
}

/// The entity's new attributes, or `None` to delete it.
pub fn plan(rules: &Catalog, before: &Stored, job: Job) -> Result<Option<Attributes>, Error> {
    job.precondition.check(before)?;
    let old = &before.entity.attributes;
    let new = match job.edit {
        Edit::Delete => return if before.exists { Ok(None) } else { Err(not_found(&job.key)) },
        Edit::Replace(attributes) => with_consents(old, attributes)?,
        Edit::Consent { recipient, names, is_given } => {
            let mut consents = Consents::of(old);
            names.iter().for_each(|name| consents.set(name, &recipient, is_given));
            old.with(&[CONSENT.into()], &consents.to_attribute().into_iter().collect())?
        }
        Edit::With(change) => match change(old)? {
            Some(new) => new,
            None => return Ok(None),
        },
        Edit::Merge(patch) => old.patched(patch, clock::unix_millis())?,
    };
    check_change(rules, &job.key, old, &new).map(|()| Some(new))
}

/// Consents are the user's, so they outlast a replacement that says nothing of them.
pub fn with_consents(old: &Attributes, new: Attributes) -> Result<Attributes, Invalid> {
    match (old.get(CONSENT), new.get(CONSENT)) {
        (Some(consents), None) => new.with(&[], &[consents.clone()].into_iter().collect()),
        _ => Ok(new),
    }
}

/// An origin's answers have versions of their own, which the store's must not meet.
fn check_type(key: &EntityKey) -> Result<(), Error> {
    let refusal = || Error::new(StatusCode::CONFLICT, format_args!("{key} comes from an origin"));
    (!key.type_name().starts_with(ORIGIN)).then_some(()).ok_or_else(refusal)
}

/// Refuses to change what is immutable, and to store what no decision would read.
pub fn check_change(
    rules: &Catalog,
    key: &EntityKey,
    old: &Attributes,
    new: &Attributes,
) -> Result<(), Error> {
    check_type(key)?;
    Consents::read(new)?;
    let mut fixed = old.iter().filter(|attribute| {
        &*attribute.name != CONSENT && rules.layout.find(key.type_name(), &attribute.name).1.immutable
    });
    let mut foreign = new.iter().filter(|attribute| rules.origin(key.type_name(), &attribute.name).is_some());
    let changed = fixed
        .find(|attribute| new.get(&attribute.name) != Some(attribute))
        .zip(Some("is immutable, and has been set"));
    match changed.or(foreign
        .find(|attribute| old.get(&attribute.name) != Some(attribute))
        .zip(Some("comes from an origin")))
    {
        Some((attribute, cause)) => Err(Error::new(
            StatusCode::CONFLICT,
            format_args!("{} of {key} {cause}", quoted(&attribute.name)),
        )),
        None => Ok(()),
    }
}

pub async fn apply(
    transaction: &mut Transaction,
    Stored { entity: old, exists }: &Stored,
    new: Option<Attributes>,
) -> Result<Result<Entity, Error>, attrium_store::Error> {
    if new.as_ref() == exists.then_some(&old.attributes) {
        return Ok(Ok(old.clone()));
    }
    let names = new.iter().flat_map(Attributes::iter).map(|attribute| &*attribute.name);
    let names: Vec<&str> = names.filter(|name| old.attributes.get(name).is_none()).collect();
    if !transaction.own(old.key.type_name(), &names, MAX_NAMES).await? {
        return Ok(Err(Error::new(StatusCode::BAD_REQUEST, too_many_names())));
    }
    let version = transaction.next_version().await?;
    match &new {
        Some(attributes) => transaction.put(&old.key, version, attributes).await?,
        None => transaction.delete(&old.key).await?,
    }
    Ok(Ok(Entity { key: old.key.clone(), version, attributes: new.unwrap_or_default() }))
}

pub fn too_many_names() -> String {
    format!(
        "the store would have more than the limit of {MAX_NAMES} attribute names; keep data in values, not in names"
    )
}
