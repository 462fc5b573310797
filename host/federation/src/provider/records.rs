//! What a provider keeps of a user: the key that holds the id, and each proof with its expiry.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use attrium_authority::{Edit, Precondition};
use attrium_coherence::INACTIVE;
use attrium_model::terms::{Proof, Terms};
use attrium_model::{Attribute, Attributes, EntityKey, clock};
use attrium_transport::Error;
use axum::http::StatusCode;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Provider;
use crate::messages::PREFIX;
use crate::{now, status};

/// A member's attribute: the thumbprint of their wallet's key, or a list of them.
const HOLDER_KEY: &str = "holder_key";
const HOLDER: &str = "__holder";
/// The entity and the attribute that hold, by its place in the status list, until when each revoked ticket was good.
const REVOKED: (&str, &str) = ("__tickets", "revoked");
/// What a temporary id begins with.
pub const GUEST: char = '~';

/// Each proof with its expiry, by its condition's name.
pub type Proofs = BTreeMap<String, (Proof, i64)>;

#[derive(Clone, Serialize, Deserialize)]
pub struct Holder {
    pub key: String,
    /// The place in our status list of every ticket that we give this user.
    pub status: u32,
    pub until: i64,
}

/// A user as this provider knows them now.
#[derive(Clone, Default)]
pub struct Known {
    pub holder: Option<Holder>,
    pub proofs: Proofs,
    /// The subject's own attributes that have not expired.
    pub local: Attributes,
}

pub fn attribute(name: &str, value: &impl Serialize, until: Option<i64>) -> Attribute {
    Attribute {
        name: name.into(),
        json: serde_json::to_string(value).unwrap_or_default().into(),
        expires: until.map(|until| until.saturating_mul(1000)),
    }
}

pub fn live<T: DeserializeOwned>(attributes: &Attributes, name: &str) -> Option<T> {
    serde_json::from_str(
        &attributes.get(name).filter(|attribute| attribute.is_live(clock::unix_millis()))?.json,
    )
    .ok()
}

impl Known {
    fn read(record: &Attributes, local: Attributes) -> Self {
        let proof = |Attribute { name, expires, .. }: &Attribute| {
            Some((name.to_string(), (live(record, name)?, (*expires)? / 1000)))
        };
        Self { holder: live(record, HOLDER), proofs: record.iter().filter_map(proof).collect(), local }
    }

    pub fn holding<'t>(&self, terms: &'t Terms) -> BTreeSet<&'t str> {
        terms.holding(|name| live::<Value>(&self.local, name), self.proofs.values().map(|(proof, _)| proof))
    }

    pub fn is_held_by(&self, key: &str) -> Option<&Holder> {
        self.holder.as_ref().filter(|holder| holder.key == key)
    }

    pub fn to_attributes(&self) -> Attributes {
        let proofs = self.proofs.iter().map(|(name, (proof, until))| attribute(name, proof, Some(*until)));
        proofs.chain(self.holder.iter().map(|holder| attribute(HOLDER, holder, Some(holder.until)))).collect()
    }
}

impl Provider {
    /// The id of one of our own members within its type, if a federated id is of that form.
    pub(crate) fn member<'a>(&self, id: &'a str) -> Option<&'a str> {
        id.rsplit_once('@')
            .filter(|(name, home)| *home == self.settings.name && !name.starts_with(GUEST))
            .map(|(name, _)| name)
    }

    /// Others' users have a type of their own, so that no provider can name one of ours.
    pub(crate) fn subject(&self, id: &str) -> Result<EntityKey, Error> {
        let Terms { member_type, guest_type, .. } = &*self.settings.terms;
        let (type_name, id) = self.member(id).map_or((guest_type, id), |name| (member_type, name));
        Ok(EntityKey::checked(type_name, id, "sub")?)
    }

    pub(crate) async fn known(&self, id: &str) -> Result<Known, Error> {
        let subject = self.subject(id)?;
        let record = self.authority.read(&Terms::record(&subject)).await?.entity.attributes;
        Ok(Known::read(&record, self.authority.read(&subject).await?.entity.attributes))
    }

    /// Until when we can say that an id is this key's: a member's, or one that has negotiated here.
    pub(crate) async fn vouch(&self, id: &str, known: &Known, key: &str) -> Result<Option<i64>, Error> {
        let Some(name) = self.member(id) else { return Ok(known.is_held_by(key).map(|holder| holder.until)) };
        let keys = live::<Vec<String>>(&known.local, HOLDER_KEY)
            .or_else(|| live(&known.local, HOLDER_KEY).map(|one| vec![one]));
        let is_inactive = self
            .authority
            .read(&EntityKey::new(INACTIVE.0, name))
            .await?
            .entity
            .attributes
            .get(INACTIVE.1)
            .is_some();
        let is_member = keys.unwrap_or_default().iter().any(|listed| listed == key) && !is_inactive;
        Ok(is_member.then(|| now() + self.settings.guests_last.as_secs().cast_signed()))
    }

    /// Changes an entity of ours within the store's transaction. An empty one is removed.
    pub(crate) async fn update(
        &self,
        key: EntityKey,
        change: impl FnOnce(&Attributes) -> Result<Attributes, Error> + Send + 'static,
    ) -> Result<Attributes, Error> {
        let change =
            move |old: &Attributes| change(old).map(|new| Some(new).filter(|new| new.iter().len() > 0));
        Ok(self
            .authority
            .write(key, Edit::With(Box::new(change)), Precondition::default())
            .await?
            .entity
            .attributes)
    }

    /// Adds proofs to a user's record. It fails if `before` was read and has been revoked since.
    pub(crate) async fn keep(
        &self,
        id: &str,
        before: Known,
        key: String,
        until: i64,
        new: Proofs,
    ) -> Result<Known, Error> {
        let (status, expected) =
            (status::random_place()?, before.is_held_by(&key).map(|holder| holder.status));
        let change = move |old: &Attributes| {
            let mut known = Some(Known::read(old, Attributes::default()))
                .filter(|known| known.is_held_by(&key).is_some())
                .unwrap_or_default();
            if expected
                .is_some_and(|status| known.holder.as_ref().is_none_or(|holder| holder.status != status))
            {
                return Err(Error::new(StatusCode::FORBIDDEN, "this user's tickets have been revoked"));
            }
            let holder = known.holder.get_or_insert(Holder { key, status, until });
            holder.until = holder.until.max(until);
            known.proofs.extend(new.into_iter().map(|(name, (proof, end))| (name, (proof, end.min(until)))));
            Ok(known.to_attributes())
        };
        Ok(Known::read(&self.update(Terms::record(&self.subject(id)?), change).await?, before.local))
    }

    /// Removes a user's proofs, as any revocation does, and voids every ticket that we gave them.
    pub(crate) async fn revoke(&self, id: &str) -> Result<(), Error> {
        if !id.contains('@') {
            return Err(Error::new(
                StatusCode::BAD_REQUEST,
                format_args!("a federated id names its provider, as in ann@{}", self.settings.name),
            ));
        }
        let record = Terms::record(&self.subject(id)?);
        if let Some(Holder { status, until, .. }) = self.known(id).await?.holder {
            let add = move |old: &Attributes| {
                let mut revoked: BTreeMap<u32, i64> = live(old, REVOKED.1).unwrap_or_default();
                revoked.retain(|place, end| *end > now() && (*place != status || *end > until));
                revoked.entry(status).or_insert(until);
                Ok(Attributes::default()
                    .with(&[], &[attribute(REVOKED.1, &revoked, None)].into_iter().collect())?)
            };
            // The proofs go even if the list is full.
            let listed = self.update(EntityKey::new(REVOKED.0, REVOKED.1), add).await;
            return self.update(record, |_| Ok(Attributes::default())).await.and(listed).map(drop);
        }
        self.update(record, |_| Ok(Attributes::default())).await.map(drop)
    }

    pub(super) fn status_url(&self) -> String {
        format!("{}{PREFIX}/status", self.url())
    }

    pub(super) async fn status_list(&self) -> Result<String, Error> {
        let stored = self.authority.read(&EntityKey::new(REVOKED.0, REVOKED.1)).await?.entity.attributes;
        let revoked = live::<BTreeMap<u32, i64>>(&stored, REVOKED.1)
            .unwrap_or_default()
            .into_iter()
            .filter(|(_, until)| *until > now());
        Ok(status::sign(&self.keyring()?.key, &self.status_url(), revoked.map(|(place, _)| place), 2 * 3600)?)
    }

    /// What has expired counts for nothing, and should not be kept either.
    pub(super) async fn keep_tidy(self: Arc<Self>) {
        let unexpired = |old: &Attributes| {
            old.iter()
                .filter(|attribute| attribute.is_live(clock::unix_millis()))
                .cloned()
                .collect::<Attributes>()
        };
        loop {
            for type_name in [&self.settings.terms.member_type, &self.settings.terms.guest_type] {
                let mut after = Terms::record(&EntityKey::new(type_name, ""));
                while let Ok(page) = self.authority.page(&after).await
                    && let Some(last) = page.last()
                {
                    after = last.key.clone();
                    for entity in
                        page.into_iter().filter(|entity| unexpired(&entity.attributes) != entity.attributes)
                    {
                        self.update(entity.key, move |old| Ok(unexpired(old))).await.ok();
                    }
                }
            }
            tokio::time::sleep(Duration::from_secs(3600)).await;
        }
    }
}
