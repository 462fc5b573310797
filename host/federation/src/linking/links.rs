//! The aggregator's links: keeping, listing, introducing to a service, and undoing.

use std::collections::BTreeSet;

use attrium_model::json::quoted;
use attrium_model::{Attributes, EntityKey};
use attrium_transport::Error;
use aws_lc_rs::hmac;
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};

use super::Aggregator;
use super::messages::{Introduction, Link, Step, account, home, kind};
use crate::messages::{MESSAGE_SECONDS, Signed};
use crate::provider::records::{attribute, live};
use crate::{jwt, now};

const LINK: (&str, &str) = ("__link", "link");
/// By account, the ids of its links. It may name one that is gone, and never lacks one.
const INDEX: (&str, &str) = ("__links_of", "links");
const MAX_LINKS: usize = 100;

#[derive(Serialize, Deserialize)]
struct Kept {
    link: Link,
    /// Pseudonyms are made from it.
    secret: String,
}

impl Kept {
    fn pseudonym(&self, service: &str) -> String {
        let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, self.secret.as_bytes()), service.as_bytes());
        jwt::encode(tag.as_ref().get(..18).unwrap_or_default())
    }
}

/// Two accounts have one link at most.
fn id_of<'a>(accounts: impl IntoIterator<Item = &'a String>) -> String {
    let digest = jwt::decode(&jwt::digest(&serde_json::json!(BTreeSet::from_iter(accounts)).to_string()))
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
        change: impl FnOnce(Option<Kept>) -> Result<Option<Kept>, Error> + Send + 'static,
    ) -> Result<Option<Kept>, Error> {
        let change = |old: &Attributes| {
            Ok(change(live(old, LINK.1))?.map(|kept| attribute(LINK.1, &kept, None)).into_iter().collect())
        };
        Ok(live(&self.provider.update(EntityKey::checked(LINK.0, id, "")?, change).await?, LINK.1))
    }

    async fn index(&self, link: &Link, is_listed: bool) -> Result<(), Error> {
        for account in &link.accounts {
            let id = link.id.clone();
            let change = move |old: &Attributes| {
                let mut ids: BTreeSet<String> = live(old, INDEX.1).unwrap_or_default();
                _ = if is_listed { ids.insert(id) } else { ids.remove(&id) };
                let full = || {
                    Error::new(
                        StatusCode::CONFLICT,
                        format_args!("an account has the limit of {MAX_LINKS} links"),
                    )
                };
                (ids.len() <= MAX_LINKS)
                    .then(|| (!ids.is_empty()).then(|| attribute(INDEX.1, &ids, None)).into_iter().collect())
                    .ok_or_else(full)
            };
            self.provider.update(EntityKey::checked(INDEX.0, account, "")?, change).await?;
        }
        Ok(())
    }

    /// Linking again keeps the pseudonyms.
    pub(super) async fn keep(&self, link: Link) -> Result<Link, Error> {
        let (link, secret) = (Link { id: id_of(&link.accounts), ..link }, jwt::encode(jwt::random::<32>()?));
        self.index(&link, true).await?;
        let id = link.id.clone();
        let kept = self.change(&id, |old| match old {
            Some(old) if old.link.is_undone => {
                Err(Error::new(StatusCode::CONFLICT, "this link is still being undone; undo it again first"))
            }
            Some(old) => {
                Ok(Some(Kept { link: Link { services: old.link.services, ..link }, secret: old.secret }))
            }
            None => Ok(Some(Kept { link, secret })),
        });
        kept.await?.map(|kept| kept.link).ok_or_else(no_link)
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
        for id in live::<Vec<String>>(&read(INDEX.0, account).await?, INDEX.1).unwrap_or_default() {
            links.extend(live::<Kept>(&read(LINK.0, &id).await?, LINK.1).map(|kept| kept.link));
        }
        Ok(links)
    }

    /// The service is noted first, so that an undoing cannot miss it.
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
        let note = |old: Option<Kept>| {
            let mut kept = old.filter(|old| !old.link.is_undone).ok_or_else(no_link)?;
            kept.link.services =
                BTreeSet::from_iter(kept.link.services.into_iter().chain([noted])).into_iter().collect();
            Ok(Some(kept))
        };
        let (exp, kept) =
            (now() + MESSAGE_SECONDS, self.change(&id_of(accounts), note).await?.ok_or_else(no_link)?);
        let introduction = Introduction {
            iss: self.provider.settings.name.clone(),
            aud: url.into(),
            jkt: jkt.into(),
            pseudonym: kept.pseudonym(service),
            assurance: kept.link.assurance,
            strength: kept.link.strength,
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

    /// It returns when no service's decision can use what was released under the link.
    pub(super) async fn undo(&self, id: &str) -> Result<(), Error> {
        let mark =
            |old: Option<Kept>| Ok(old.map(|old| Kept { link: Link { is_undone: true, ..old.link }, ..old }));
        let (kept, mut unreached) = (self.change(id, mark).await?.ok_or_else(no_link)?, Vec::new());
        let (trusted, dropped): (Vec<_>, Vec<_>) = kept
            .link
            .services
            .iter()
            .map(String::as_str)
            .partition(|service| self.provider.settings.providers.contains_key(*service));
        for service in trusted {
            unreached.extend(
                self.order(service, Step::Undo { pseudonym: kept.pseudonym(service) })
                    .await
                    .err()
                    .map(|error| error.message),
            );
        }
        if !unreached.is_empty() {
            let cause = format_args!(
                "the link can no longer be used, but a service has yet to hear of it; undo it again: {}",
                unreached.join("; ")
            );
            return Err(Error::new(StatusCode::SERVICE_UNAVAILABLE, cause));
        }
        self.index(&kept.link, false).await?;
        self.change(id, |old| Ok(old.filter(|old| !old.link.is_undone))).await?;
        let untold = format_args!(
            "the link is gone, but the aggregator no longer trusts {} and cannot tell it; its proofs stand until they expire",
            dropped.join(" or ")
        );
        dropped.is_empty().then_some(()).ok_or_else(|| Error::new(StatusCode::BAD_GATEWAY, untold))
    }

    /// Undoes the link between two accounts, if there is one.
    pub(super) async fn part(&self, accounts @ [one, _]: [&String; 2]) -> Result<(), Error> {
        let id = id_of(accounts);
        if self.links(one).await?.iter().any(|link| link.id == id) { self.undo(&id).await } else { Ok(()) }
    }
}
