//! What others publish, in a file or at a URL: their keys and their status lists.

use std::path::PathBuf;
use std::time::Duration;

use attrium_model::clock::{self, Moment};
use attrium_model::{Invalid, json, text};
use attrium_transport::{Client, MAX_BODY_BYTES};
use jsonwebtoken::jwk::Jwk;

use crate::credential::{Credential, Plain};
use crate::jwt::{Unchecked, public_keys};
use crate::refuse;
use crate::status::{self, List, Status};

pub const PATIENCE: Duration = Duration::from_secs(3);
/// A failure is kept this long, and a token with an unknown key has its issuer's fetched no more often.
const SOONEST: Duration = Duration::from_secs(1);

pub struct Published {
    pub client: Client,
    folder: PathBuf,
    refresh: Duration,
    fetched: moka::sync::Cache<String, (Moment, Result<String, String>)>,
}

pub fn is_url(place: &str) -> bool {
    place.starts_with("https://") || place.starts_with("http://")
}

impl Published {
    pub fn new(client: Client, folder: PathBuf, refresh: Duration) -> Self {
        let weigh = |_: &String, (_, text): &(_, Result<String, String>)| {
            1024 + text.as_ref().map_or(0, |text| text.len() as u32)
        };
        Self {
            client,
            folder,
            refresh,
            fetched: moka::sync::Cache::builder().max_capacity(32 << 20).weigher(weigh).build(),
        }
    }

    /// An old copy never stands in for one that cannot be had.
    async fn get(&self, place: &str, max_age: Duration) -> Result<String, String> {
        if !is_url(place) {
            return text::read(&self.folder.join(place), MAX_BODY_BYTES as u64)
                .map_err(|problem| problem.one_line());
        }
        let is_fresh = |(when, text): &(Moment, Result<_, _>)| {
            clock::now() < *when + if text.is_ok() { max_age } else { max_age.min(SOONEST) }
        };
        if let Some((_, text)) = self.fetched.get(place).filter(is_fresh) {
            return text;
        }
        let began = clock::now();
        let text = tokio::time::timeout(PATIENCE, self.client.get(place))
            .await
            .unwrap_or_else(|_| Err(format!("{place}: there was no answer within {PATIENCE:?}")));
        self.fetched.insert(place.into(), (began, text.clone()));
        text
    }

    async fn read_keys(&self, place: &str, max_age: Duration) -> Result<Vec<Jwk>, String> {
        let document = json::parse(self.get(place, max_age).await?.as_bytes())
            .map_err(|cause| format!("{place}: {cause}"))?;
        public_keys(&document).map_err(|cause| format!("{place}: {cause}"))
    }

    /// The keys for checking one token.
    pub async fn keys(&self, place: &str, token: &Unchecked<'_>) -> Result<Vec<Jwk>, Invalid> {
        let keys = match self.read_keys(place, self.refresh).await {
            Ok(keys) if token.names_none_of(&keys) => self.read_keys(place, self.refresh.min(SOONEST)).await,
            keys => keys,
        };
        keys.or_else(|cause| unavailable("its issuer's keys", &cause))
    }

    /// `list` stands in for the URL that the token names.
    pub async fn check_status(&self, status: &Status, keys: &str, list: Option<&str>) -> Result<(), Invalid> {
        let uri = &status.status_list.uri;
        let Some(place) = list.or(Some(&**uri).filter(|uri| is_url(uri))) else {
            return unavailable("its status list", &format!("set `status` for {uri:?}"));
        };
        let text =
            self.get(place, self.refresh).await.or_else(|cause| unavailable("its status list", &cause))?;
        let read = async {
            let token = Unchecked::parse(text.trim(), status::KIND)?;
            token.verify::<List>(&self.keys(keys, &token).await?)
        };
        read.await
            .or_else(|cause| unavailable("its status list", &format!("{place}: {cause}")))?
            .check(&status.status_list)
    }

    /// Checks a presentation whole. Where a `list` is named, a credential must have a status.
    pub async fn verify(
        &self,
        shown: &Credential<'_>,
        keys: &str,
        list: Option<&str>,
        audience: &str,
        nonce: &str,
    ) -> Result<Plain, Invalid> {
        let plain = shown.verify(&self.keys(keys, &shown.jwt).await?, audience, nonce)?;
        match &plain.status {
            Some(status) => self.check_status(status, keys, list).await.map(|()| plain),
            None if list.is_some() => refuse("it cannot be revoked"),
            None => Ok(plain),
        }
    }
}

/// The cause may name our files, so it is for the operator alone.
fn unavailable<T>(what: &str, cause: &str) -> Result<T, Invalid> {
    static LOG: clock::Pace = clock::Pace::new();
    if LOG.is_due() {
        tracing::warn!("for a token, {what} cannot be had: {}", cause.replace(char::is_control, " "));
    }
    refuse(format_args!("{what} cannot be had"))
}
