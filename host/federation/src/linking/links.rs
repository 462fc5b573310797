//! The aggregator's links: keeping, listing, introducing to a service, and undoing.

use std::collections::BTreeSet;

use attrium_jose::encoding;
use attrium_model::json::quoted;
use attrium_model::reserved::{ACCOUNT_LINK, LINKS_OF_ACCOUNT};
use attrium_model::{Attributes, EntityKey};
use attrium_system::clock::unix_seconds;
use attrium_transport::Error;
use aws_lc_rs::hmac;
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};

use super::aggregator::Aggregator;
use super::messages::{Introduction, Link, Step, account, home, kind};
use crate::messages::{MESSAGE_SECONDS, Signed};
use crate::provider::user_record::{attribute, read_live};

const MAX_LINKS: usize = 100;

#[derive(Serialize, Deserialize)]
struct StoredLink {
    link: Link,
    /// The key from which each service's pseudonym is derived.
    secret: String,
}

impl StoredLink {
    fn pseudonym(&self, service: &str) -> String {
        let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, self.secret.as_bytes()), service.as_bytes());
        encoding::encode(tag.as_ref().get(..18).unwrap_or_default())
    }
}

/// The id of the link between two accounts. It is the same in either order, so they can have only one.
fn id_of<'a>(accounts: impl IntoIterator<Item = &'a String>) -> String {
    let digest =
        encoding::decode(&encoding::digest(&serde_json::json!(BTreeSet::from_iter(accounts)).to_string()))
            .unwrap_or_default();
    digest.iter().take(16).map(|byte| format!("{byte:02x}")).collect()
}

fn no_link() -> Error {
    Error::new(StatusCode::NOT_FOUND, "there is no such link")
}

impl Aggregator {
    async fn change(
        &self,
        id: &str,
        change: impl FnOnce(Option<StoredLink>) -> Result<Option<StoredLink>, Error> + Send + Sync + 'static,
    ) -> Result<Option<StoredLink>, Error> {
        let change = |old: &Attributes| {
            Ok(change(read_live(old, ACCOUNT_LINK.attribute))?
                .map(|stored_link| attribute(ACCOUNT_LINK.attribute, &stored_link, None))
                .into_iter()
                .collect())
        };
        Ok(read_live(
            &self.provider.update(EntityKey::checked(ACCOUNT_LINK.type_name, id, "")?, change).await?,
            ACCOUNT_LINK.attribute,
        ))
    }

    /// Changes the list of links of each of a link's accounts. A list may name a link that is gone, but never lacks one.
    async fn update_index(
        &self,
        link: &Link,
        edit: fn(&mut BTreeSet<String>, String) -> bool,
    ) -> Result<(), Error> {
        for account in &link.accounts {
            let id = link.id.clone();
            let change = move |old: &Attributes| {
                let mut ids: BTreeSet<String> =
                    read_live(old, LINKS_OF_ACCOUNT.attribute).unwrap_or_default();
                edit(&mut ids, id);
                if ids.len() > MAX_LINKS {
                    return Err(Error::new(
                        StatusCode::CONFLICT,
                        format_args!("an account has the limit of {MAX_LINKS} links"),
                    ));
                }
                Ok((!ids.is_empty())
                    .then(|| attribute(LINKS_OF_ACCOUNT.attribute, &ids, None))
                    .into_iter()
                    .collect())
            };
            self.provider
                .update(EntityKey::checked(LINKS_OF_ACCOUNT.type_name, account, "")?, change)
                .await?;
        }
        Ok(())
    }

    /// Stores a link. If the accounts were already linked, their pseudonyms stay the same.
    pub(super) async fn store_link(&self, link: Link) -> Result<Link, Error> {
        let link = Link { id: id_of(&link.accounts), ..link };
        let secret = encoding::encode(encoding::random::<32>()?);
        self.update_index(&link, BTreeSet::insert).await?;
        let id = link.id.clone();
        let stored_link = self.change(&id, |old| match old {
            Some(old) if old.link.is_undone => {
                Err(Error::new(StatusCode::CONFLICT, "this link is still being undone; undo it again first"))
            }
            Some(old) => Ok(Some(StoredLink {
                link: Link { services: old.link.services, ..link },
                secret: old.secret,
            })),
            None => Ok(Some(StoredLink { link, secret })),
        });
        stored_link.await?.map(|stored_link| stored_link.link).ok_or_else(no_link)
    }

    pub(super) async fn links(&self, account: &str) -> Result<Vec<Link>, Error> {
        let read = async |type_name, id: &str| {
            self.provider
                .authority
                .read(&EntityKey::new(type_name, id))
                .await
                .map(|stored| stored.entity.attributes)
        };
        let mut links = Vec::new();
        for id in read_live::<Vec<String>>(
            &read(LINKS_OF_ACCOUNT.type_name, account).await?,
            LINKS_OF_ACCOUNT.attribute,
        )
        .unwrap_or_default()
        {
            links.extend(
                read_live::<StoredLink>(&read(ACCOUNT_LINK.type_name, &id).await?, ACCOUNT_LINK.attribute)
                    .map(|stored_link| stored_link.link),
            );
        }
        Ok(links)
    }

    /// Tells a service that two accounts are linked. The service is stored first, so that an undoing cannot miss it.
    pub(super) async fn introduce(
        &self,
        accounts: [&String; 2],
        url: &str,
        jkt: &str,
        salt: &str,
    ) -> Result<Signed, Error> {
        let Some((service, _)) = self.provider.settings.providers.iter().find(|(_, trust)| trust.id == url)
        else {
            return Err(Error::new(
                StatusCode::FORBIDDEN,
                format_args!("the service at {} is not trusted", quoted(url)),
            ));
        };
        let noted = service.clone();
        let note = |old: Option<StoredLink>| {
            let mut stored_link = old.filter(|old| !old.link.is_undone).ok_or_else(no_link)?;
            stored_link.link.services =
                BTreeSet::from_iter(stored_link.link.services.into_iter().chain([noted]))
                    .into_iter()
                    .collect();
            Ok(Some(stored_link))
        };
        let exp = unix_seconds() + MESSAGE_SECONDS;
        let stored_link = self.change(&id_of(accounts), note).await?.ok_or_else(no_link)?;
        let introduction = Introduction {
            iss: self.provider.settings.name.clone(),
            aud: url.into(),
            jkt: jkt.into(),
            pseudonym: stored_link.pseudonym(service),
            assurance: stored_link.link.assurance,
            strength: stored_link.link.strength,
            accounts: accounts.iter().map(|id| (home(id).into(), account(salt, id))).collect(),
            exp,
        };
        Ok(Signed { jwt: self.provider.sign(kind::INTRODUCTION, &introduction)? })
    }

    pub(super) async fn undo_own(&self, account: &str, id: &str) -> Result<bool, Error> {
        if self.links(account).await?.iter().any(|link| link.id == id) {
            self.undo(id).await.map(|()| true)
        } else {
            Err(no_link())
        }
    }

    /// Undoes a link. Returns when no service's decision can use what was released under it.
    pub(super) async fn undo(&self, id: &str) -> Result<(), Error> {
        let mark = |old: Option<StoredLink>| {
            Ok(old.map(|old| StoredLink { link: Link { is_undone: true, ..old.link }, ..old }))
        };
        let stored_link = self.change(id, mark).await?.ok_or_else(no_link)?;
        let mut unreached = Vec::new();
        let (trusted, dropped): (Vec<_>, Vec<_>) = stored_link
            .link
            .services
            .iter()
            .map(String::as_str)
            .partition(|service| self.provider.settings.providers.contains_key(*service));
        for service in trusted {
            if let Err(error) =
                self.order(service, Step::Undo { pseudonym: stored_link.pseudonym(service) }).await
            {
                unreached.push(error.message);
            }
        }
        if !unreached.is_empty() {
            let cause = format_args!(
                "the link can no longer be used, but a service has yet to hear of it; undo it again: {}",
                unreached.join("; ")
            );
            return Err(Error::new(StatusCode::SERVICE_UNAVAILABLE, cause));
        }
        self.update_index(&stored_link.link, |ids, id| ids.remove(&id)).await?;
        self.change(id, |old| Ok(old.filter(|old| !old.link.is_undone))).await?;
        let untold = format_args!(
            "the link is gone, but the aggregator no longer trusts {} and cannot tell it; its proofs stand until they expire",
            dropped.join(" or ")
        );
        if dropped.is_empty() { Ok(()) } else { Err(Error::new(StatusCode::BAD_GATEWAY, untold)) }
    }

    /// Undoes the link between two accounts, if there is one.
    pub(super) async fn unlink(&self, accounts @ [one, _]: [&String; 2]) -> Result<(), Error> {
        let id = id_of(accounts);
        if self.links(one).await?.iter().any(|link| link.id == id) { self.undo(&id).await } else { Ok(()) }
    }
}
