//! A caller's writes, which are made together or not at all.

use std::collections::{BTreeMap, HashMap};

use attrium_model::reserved::{GRANT_TYPE, GRANTS};
use attrium_model::{Attributes, EntityKey, Grant, Holder};
use attrium_store::{Names, Receipt, Stored};
use attrium_system::clock;
use attrium_transport::Error;
use axum::http::StatusCode;
use sha2::{Digest, Sha256};

use super::author::{Author, Right};
use super::cascade::{Cascade, too_many_grants};
use super::change::Change;
use super::edit::{Edit, Write, Written};
use super::kept::KeptChange;
use super::pipeline::{Commit, MAX_LOADED_BYTES};
use super::records::Provenance;
use super::rules::{Rules, check_named, check_type, within_rights};
use crate::errors::{not_found, store_failed, too_many_names, too_much_to_load};

/// How many writes a transaction may have.
pub const MAX_WRITES: usize = 10_000;
/// How long an idempotency key is remembered, in milliseconds.
const RECEIPT_MILLIS: i64 = 24 * 3600 * 1000;

pub struct Request {
    /// The writes, each with its index among those that were given.
    writes: Vec<(usize, Write)>,
    author: Author,
    kind: Kind,
}

enum Kind {
    /// One write, which the log calls this.
    Single(&'static str),
    Transaction(Option<Idempotency>),
}

/// What makes a transaction safe to send again.
pub struct Idempotency {
    pub key: String,
    /// The digest of the request. The same key may not come with another.
    pub request: [u8; 32],
}

pub struct Done {
    /// A version of the store that includes the request.
    pub version: u64,
    /// What a single write left.
    pub written: Option<Written>,
}

/// What a request comes to, before anything is stored.
#[derive(Default)]
struct Plan {
    /// The time at which its changes are made, in milliseconds since 1970.
    now: i64,
    /// Each entity that it changes, as it leaves it.
    results: BTreeMap<EntityKey, Option<Attributes>>,
    changes: Vec<(EntityKey, Change)>,
    /// The bytes of all states that it has worked out.
    bytes: usize,
    cascade: Cascade,
}

impl Request {
    pub fn single(write: Write, author: Author) -> Result<Self, Error> {
        let kind = Kind::Single(write.edit.name());
        Self { writes: vec![(0, write)], author, kind }.checked()
    }

    pub fn transaction(
        writes: Vec<Write>,
        author: Author,
        idempotency: Option<Idempotency>,
    ) -> Result<Self, Error> {
        let writes = writes.into_iter().enumerate().collect();
        Ok(Self { writes, author, kind: Kind::Transaction(idempotency) }.checked()?.joined())
    }

    /// Refuses what is wrong whatever the store holds.
    fn checked(self) -> Result<Self, Error> {
        for (index, Write { key, edit, .. }) in &self.writes {
            let allowed = match edit {
                Edit::Change(change) => check_named(&self.author, key, change),
                Edit::Check if self.author.has_type(Right::Read, key.type_name()) => Ok(()),
                _ => self.author.require_type(Right::Write, key.type_name()),
            };
            allowed.and_then(|()| check_type(key)).map_err(|error| self.kind.locate(*index, error))?;
        }
        Ok(self)
    }

    /// Joins each patch to the one before it on the same entity, where [`attrium_model::Patch::absorb`] can.
    fn joined(mut self) -> Self {
        let mut writes: Vec<(usize, Write)> = Vec::new();
        let mut latest = HashMap::new();
        for (index, mut write) in self.writes {
            let earlier = latest.get(&write.key).and_then(|at: &usize| writes.get_mut(*at));
            if let Some((_, Write { edit: Edit::Change(Change::Patch(earlier)), .. })) = earlier
                && let Edit::Change(Change::Patch(patch)) = &mut write.edit
                && write.precondition.is_empty()
            {
                let Some(kept) = earlier.absorb(std::mem::take(patch)) else { continue };
                *patch = kept;
            }
            latest.insert(write.key.clone(), writes.len());
            writes.push((index, write));
        }
        self.writes = writes;
        self
    }

    pub fn keys(&self) -> impl ExactSizeIterator<Item = &EntityKey> {
        self.writes.iter().map(|(_, write)| &write.key)
    }

    /// Whether it may change grants, or repeat a request that did.
    pub async fn may_change_grants(&self, commit: &mut Commit) -> Result<bool, Error> {
        if self.keys().any(|key| key.type_name() == GRANT_TYPE) {
            return Ok(true);
        }
        let deletes = self.writes.iter().any(|(_, write)| write.may_cascade());
        Ok(deletes && commit.transaction().has_had_grants().await.map_err(store_failed)?)
    }

    /// Makes the writes as a unit of their own. The inner error is a refusal, after which the commit may go on.
    pub async fn make(mut self, commit: &mut Commit) -> Result<Result<Done, Error>, Error> {
        if let Some(repeated) = self.find_receipt(commit).await? {
            if repeated.is_ok() {
                self.keep_repeated(commit).await?;
            }
            return Ok(repeated);
        }
        let deleted =
            self.writes.iter().filter(|(_, write)| write.may_cascade()).map(|(_, write)| &write.key);
        let Some(cascade) = Cascade::find(commit, &Vec::from_iter(deleted)).await? else {
            return Ok(Err(too_many_grants()));
        };
        let keys = Vec::from_iter(self.keys().chain(cascade.keys()));
        if !commit.try_preload(&keys).await? {
            return Ok(Err(too_much_to_load(MAX_LOADED_BYTES)));
        }
        let mut before = HashMap::new();
        for key in keys {
            if !before.contains_key(key) {
                before.insert(key.clone(), commit.load(key).await?);
            }
        }

        let mut plan = Plan { now: commit.now(), cascade, ..Plan::default() };
        let rules = commit.rules();
        for (index, write) in std::mem::take(&mut self.writes) {
            let key = write.key.clone();
            let must_exist = matches!(write.edit, Edit::DeleteExisting);
            if let Err(refusal) = plan.add_with_grants(&rules, &self.author, write, &before) {
                return Ok(Err(self.kind.locate(index, refusal)));
            }
            if must_exist && before.values().all(|stored| !stored.exists) {
                // The caller is told that the entity is gone, so no import that is under way may bring it.
                commit.keep_change(&key, within_rights(&self.author, &key, Change::Delete));
                return Ok(Err(not_found(&key)));
            }
        }
        if let Some(refusal) = plan.cascade.refusal(commit, &plan.results).await? {
            return Ok(Err(refusal));
        }
        let Some(new_names) = commit.try_own(&plan.added_names(&before)).await? else {
            return Ok(Err(too_many_names()));
        };
        self.store(commit, plan, before, new_names).await.map(Ok)
    }

    async fn store(
        self,
        commit: &mut Commit,
        plan: Plan,
        mut before: HashMap<EntityKey, Stored>,
        new_names: Names,
    ) -> Result<Done, Error> {
        for (key, change) in plan.changes {
            commit.keep_change(&key, within_rights(&self.author, &key, change));
        }
        let mut written = None;
        for (key, new) in plan.results {
            let Some(stored) = before.remove(&key) else { continue };
            let created = !stored.exists;
            written = Some(Written { entity: commit.store(stored, new).entity, created });
        }
        commit.end_unit(new_names, Provenance { via: self.kind.name(), by: self.author.name().clone() });
        let version = commit.transaction().head();
        if let Some((key, request)) = self.receipt_key() {
            let receipt = Receipt { request, version };
            let expires = clock::unix_millis() + RECEIPT_MILLIS;
            commit.transaction().keep_receipt(&key, &receipt, expires).await.map_err(store_failed)?;
        }
        Ok(Done { version, written })
    }

    /// A repeat is acknowledged too, so no import that is under way may undo what the first transaction made.
    async fn keep_repeated(self, commit: &mut Commit) -> Result<(), Error> {
        let mut by_entity = BTreeMap::<EntityKey, Vec<KeptChange>>::new();
        for (_, Write { key, edit, .. }) in self.writes {
            if let Edit::Change(change) = edit {
                let change = within_rights(&self.author, &key, change);
                by_entity.entry(key).or_default().push(KeptChange::Made { change, at: commit.now() });
            }
        }
        commit.try_preload(&Vec::from_iter(by_entity.keys())).await?;
        for (key, changes) in by_entity {
            let stored = commit.load(&key).await?;
            for change in KeptChange::unless_overtaken(changes, &key, stored.attributes()) {
                commit.keep(&key, change);
            }
        }
        Ok(())
    }

    /// The key of its receipt, and the digest of the request. Each author has keys of its own.
    fn receipt_key(&self) -> Option<(Vec<u8>, Vec<u8>)> {
        let Kind::Transaction(Some(Idempotency { key, request })) = &self.kind else { return None };
        Some((Sha256::digest(format!("{}\n{key}", self.author.name())).to_vec(), request.to_vec()))
    }

    /// The answer to a request whose idempotency key has come before.
    async fn find_receipt(&self, commit: &mut Commit) -> Result<Option<Result<Done, Error>>, Error> {
        let Some((key, request)) = self.receipt_key() else { return Ok(None) };
        let receipt = commit.transaction().receipt(&key, clock::unix_millis()).await.map_err(store_failed)?;
        Ok(receipt.map(|receipt| {
            if receipt.request == request {
                return Ok(Done { version: receipt.version, written: None });
            }
            let message =
                "this `Idempotency-Key` came with other writes before; give each transaction its own";
            Err(Error::new(StatusCode::UNPROCESSABLE_ENTITY, message))
        }))
    }
}

impl Kind {
    fn name(&self) -> &'static str {
        match self {
            Self::Single(name) => name,
            Self::Transaction(_) => "transaction",
        }
    }

    /// Says which of a transaction's writes an error is about.
    fn locate(&self, index: usize, error: Error) -> Error {
        match self {
            Self::Single(_) => error,
            Self::Transaction(_) => Error::new(error.status, format_args!("in `writes[{index}]`, {error}")),
        }
    }
}

impl Plan {
    /// Adds a write, and if it is a deletion, those of the entity's grants.
    fn add_with_grants(
        &mut self,
        rules: &Rules,
        author: &Author,
        write: Write,
        before: &HashMap<EntityKey, Stored>,
    ) -> Result<(), Error> {
        let mut writes = Vec::new();
        if write.may_cascade() {
            let current = |key: &EntityKey| {
                let stored = before.get(key).and_then(Stored::attributes);
                Grant::of(key, self.results.get(key).map_or(stored, Option::as_ref)?)
            };
            let grants = self.cascade.take_grants(&write.key, write.is_forced, self.now, current);
            writes.extend(grants.into_iter().map(|key| Write::new(key, Edit::Change(Change::Delete))));
        }
        for write in [write].into_iter().chain(writes) {
            if let Some(stored) = before.get(&write.key) {
                self.add(rules, author, write, stored)?;
            }
        }
        Ok(())
    }

    /// Adds a write. Its precondition is about the entity as it was `stored` before the request.
    fn add(&mut self, rules: &Rules, author: &Author, write: Write, stored: &Stored) -> Result<(), Error> {
        let Write { key, edit, precondition, .. } = write;
        precondition.check(author, stored)?;
        let old = self.results.get(&key).map_or(stored.attributes(), Option::as_ref);
        let is_application = matches!(edit, Edit::Change(_) | Edit::DeleteExisting);
        let Some(change) = edit.into_change(old.unwrap_or(&Attributes::default()))? else { return Ok(()) };
        let new = if is_application {
            rules.apply_for(author, &key, &change, old, self.now)?
        } else {
            rules.apply(&key, &change, old, self.now)?
        };
        self.bytes += new.as_ref().map_or(0, Attributes::size);
        if self.bytes > MAX_LOADED_BYTES {
            return Err(too_much_to_load(MAX_LOADED_BYTES));
        }
        if let Some(grant) = new.as_ref().and_then(|new| Grant::of(&key, new)) {
            self.cascade.note_grant(&key, &grant);
        }
        self.results.insert(key.clone(), new);
        self.changes.push((key, change));
        Ok(())
    }

    /// The names that its entities gain.
    fn added_names(&self, before: &HashMap<EntityKey, Stored>) -> Names {
        let mut names = Names::new();
        for (key, new) in &self.results {
            let had =
                |name: &str| before.get(key).is_some_and(|old| old.entity.attributes.get(name).is_some());
            for added in new.iter().flat_map(Attributes::iter).filter(|new| !had(&new.name)) {
                names.entry(key.type_name().into()).or_default().insert(added.name.to_string());
            }
            if let Some(holders) = new.as_ref().and_then(|new| Holder::type_of(&Grant::of(key, new)?)) {
                names.entry(holders).or_default().insert(GRANTS.into());
            }
        }
        names
    }
}
