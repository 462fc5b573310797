//! Attributes that live at another HTTP service, and are fetched when a decision needs them.
//!
//! What an origin says of one id is an entity of a type of its own, which is never stored. It has
//! a stamp that expires, and a webhook is a write that leaves it without one. So the protocol keeps
//! it as it keeps any entity, and shares a fetch as it shares a read of the store.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use attrium_coherence::{Catalog, Elsewhere, ORIGIN, STAMP};
use attrium_model::clock::{self, Pace};
use attrium_model::{Attribute, Attributes, Entity, EntityKey, json};
use attrium_transport::{Client, Error, Token};
use axum::body::Body;
use axum::http::{HeaderMap, HeaderValue, Request, StatusCode, header};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde_json::Value;

use crate::writer::store_failed;
use crate::{Authority, metrics};

const CACHE_BYTES: u64 = 16 << 20;
/// Past this many at once a fetch fails, so that a slow origin leaves room for other queries.
const MAX_FETCHES: usize = 64;
const ID: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

pub struct OriginSettings {
    pub name: String,
    pub type_name: String,
    pub attributes: Vec<String>,
    pub address: Address,
    pub client: Client,
    /// Sent to it, and taken from it at the webhook.
    pub token: Option<String>,
    pub timeout: Duration,
    /// For an answer that does not say how long it holds, and the most for any.
    pub default_max_age: Duration,
    pub max_age: Duration,
    pub absent_on_404: bool,
}

pub enum Address {
    /// A URL with `{id}` in its path or query.
    Template(String),
    /// An attribute that holds the URL, which must begin with one of `allow`.
    Pointer { attribute: String, allow: Vec<String> },
}

#[derive(Clone)]
struct Answer {
    attributes: Attributes,
    etag: Option<HeaderValue>,
    /// How long it said it holds, and when that ends by the calendar.
    lifetime: Duration,
    expires: i64,
}

pub struct Origin {
    settings: OriginSettings,
    /// The type whose entities consent to its answers being shown, if any need consent.
    pub consenting: Option<String>,
    versions: AtomicU64,
    answers: moka::sync::Cache<String, Answer>,
    /// The ids being fetched, and whether the answer may still be kept. It also orders the cache's changes.
    fetching: Mutex<HashMap<String, bool>>,
}

impl Origin {
    pub fn new(settings: OriginSettings, rules: &Catalog) -> Arc<Self> {
        let needs_consent =
            settings.attributes.iter().any(|name| rules.consent(&settings.type_name, name).is_some());
        let consenting = needs_consent.then(|| settings.type_name.clone());
        metrics::expect_fetches(&settings.name);
        let weigh = |id: &String, answer: &Answer| {
            (512 + id.len() + answer.attributes.size()).try_into().unwrap_or(u32::MAX)
        };
        let answers = moka::sync::Cache::builder().max_capacity(CACHE_BYTES).weigher(weigh).build();
        Arc::new(Self {
            settings,
            consenting,
            versions: AtomicU64::new(1),
            answers,
            fetching: Mutex::default(),
        })
    }

    /// Where sidecars find its attributes.
    pub fn elsewhere(settings: &OriginSettings) -> Elsewhere {
        let pointer = match &settings.address {
            Address::Pointer { attribute, .. } => Some(attribute.clone()),
            Address::Template(_) => None,
        };
        Elsewhere { type_name: Self::type_name(&settings.name), pointer }
    }

    pub fn type_name(name: &str) -> String {
        format!("{ORIGIN}{name}")
    }

    pub fn key(&self, id: &str) -> EntityKey {
        EntityKey::new(&Self::type_name(&self.settings.name), id)
    }

    /// A state of an answer that outdates all before it.
    pub fn blank(&self, id: &str) -> Entity {
        Entity {
            key: self.key(id),
            version: self.versions.fetch_add(1, Ordering::SeqCst),
            attributes: Attributes::default(),
        }
    }

    /// Drops an answer, and returns what to tell sidecars.
    pub fn forget(&self, id: &str) -> Entity {
        let mut fetching = self.fetching();
        fetching.entry(id.into()).and_modify(|is_wanted| *is_wanted = false);
        self.answers.invalidate(id);
        self.blank(id)
    }

    pub fn forget_all(&self) {
        let mut fetching = self.fetching();
        fetching.values_mut().for_each(|is_wanted| *is_wanted = false);
        self.answers.invalidate_all();
    }

    fn fetching(&self) -> MutexGuard<'_, HashMap<String, bool>> {
        self.fetching.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The version is taken first, so a webhook that comes meanwhile has a later one, and wins.
    pub async fn load(&self, key: &EntityKey) -> Option<Entity> {
        let version = self.versions.fetch_add(1, Ordering::SeqCst);
        let answer = self.answer(key.id()).await.inspect_err(|cause| {
            static LOG: Pace = Pace::new();
            metrics::count_fetch(&self.settings.name, "failed");
            if LOG.is_due() {
                tracing::warn!(
                    origin = self.settings.name,
                    "cannot fetch: {}",
                    cause.replace(char::is_control, " ")
                );
            }
        });
        let Answer { attributes, expires, .. } = answer.ok()?;
        let stamp = Attribute { name: STAMP.into(), json: "true".into(), expires: Some(expires) };
        Some(Entity {
            key: key.clone(),
            version,
            attributes: attributes.iter().cloned().chain([stamp]).collect(),
        })
    }

    async fn answer(&self, id: &str) -> Result<Answer, String> {
        let held = {
            let mut fetching = self.fetching();
            match self.answers.get(id) {
                Some(answer) if clock::unix_millis() < answer.expires => return Ok(answer),
                _ if fetching.len() >= MAX_FETCHES => {
                    return Err(format!("the limit of {MAX_FETCHES} fetches at once is reached"));
                }
                held => (held, fetching.insert(id.into(), true)).0,
            }
        };
        let fetched = tokio::time::timeout(self.settings.timeout, self.fetch(id, held)).await;
        let fetched = fetched
            .unwrap_or_else(|_| Err(format!("there was no answer within {:?}", self.settings.timeout)));
        let mut fetching = self.fetching();
        let is_wanted = fetching.remove(id) == Some(true);
        let (answer, may_keep) = fetched?;
        if is_wanted && may_keep {
            self.answers.insert(id.into(), answer.clone())
        } else {
            self.answers.invalidate(id)
        }
        Ok(answer)
    }

    /// Returns the answer, and whether it may be kept.
    async fn fetch(&self, id: &str, held: Option<Answer>) -> Result<(Answer, bool), String> {
        let OriginSettings { name, client, token, attributes, .. } = &self.settings;
        let mut request = Request::get(self.url(id)?).header(header::ACCEPT, "application/json");
        if let Some(token) = token {
            request = request.header(header::AUTHORIZATION, format!("Bearer {token}"));
        }
        let held = held.filter(|held| held.etag.is_some());
        if let Some(etag) = held.as_ref().and_then(|held| held.etag.clone()) {
            request = request.header(header::IF_NONE_MATCH, etag);
        }
        let asked = clock::unix_millis();
        // The URL is left out of the cause, since a pointer may be masked.
        let unnamed = |cause: String| cause.split_once(": ").map_or(cause.clone(), |(_, rest)| rest.into());
        let (head, text) = client.exchange(request.body(Body::empty())).await.map_err(unnamed)?.into_parts();

        let (etag, usual) = (
            head.headers.get(header::ETAG).filter(|etag| etag.len() <= 256).cloned(),
            self.settings.default_max_age,
        );
        let (result, attributes, etag, unsaid) = match (head.status, held) {
            (StatusCode::NOT_MODIFIED, Some(held)) => {
                ("not_modified", held.attributes, held.etag, held.lifetime)
            }
            (StatusCode::NOT_FOUND, _) if self.settings.absent_on_404 => {
                ("value", Attributes::default(), None, usual)
            }
            (StatusCode::OK, _) => {
                let Ok(Value::Object(mut members)) = json::parse(text.as_bytes()) else {
                    return Err("the answer is no JSON object".into());
                };
                members.retain(|name, _| attributes.contains(name));
                ("value", Attributes::from_properties(members).map_err(|cause| cause.0)?, etag, usual)
            }
            (status, _) => return Err(format!("it answered {status}")),
        };
        metrics::count_fetch(name, result);
        let Freshness { lifetime, age, may_keep } = Freshness::of(&head.headers);
        let lifetime = lifetime.unwrap_or(unsaid);
        let left = lifetime.saturating_sub(age).min(self.settings.max_age);
        Ok((Answer { attributes, etag, lifetime, expires: asked + left.as_millis() as i64 }, may_keep))
    }

    fn url(&self, id: &str) -> Result<String, String> {
        // No encoding keeps every server from taking these for a step up.
        let climbs = |text: &str| {
            let decoded = percent_decode_str(&percent_decode_str(text).decode_utf8_lossy())
                .decode_utf8_lossy()
                .into_owned();
            decoded.split(['/', '\\', ';', '?', '#']).any(|part| matches!(part.trim(), "." | ".."))
        };
        match &self.settings.address {
            _ if climbs(id) => Err("an id or a pointer has `.` or `..` as a segment".into()),
            Address::Template(template) => {
                Ok(template.replace("{id}", &utf8_percent_encode(id, ID).to_string()))
            }
            Address::Pointer { allow, .. } if allow.iter().any(|prefix| id.starts_with(prefix)) => {
                Ok(id.into())
            }
            Address::Pointer { attribute, .. } => Err(format!("a `{attribute}` leads outside `allow`")),
        }
    }
}

/// What `Cache-Control` and `Age` say.
struct Freshness {
    lifetime: Option<Duration>,
    age: Duration,
    may_keep: bool,
}

impl Freshness {
    fn of(headers: &HeaderMap) -> Self {
        let lines: Vec<_> = headers
            .get_all(header::CACHE_CONTROL)
            .iter()
            .map(|line| String::from_utf8_lossy(line.as_bytes()).to_lowercase())
            .collect();
        let directives: Vec<_> = lines
            .iter()
            .flat_map(|line| line.split(','))
            .map(|one| one.split_once('=').unwrap_or((one, "")))
            .collect();
        // A time that cannot be read counts as none left.
        let seconds = |text: &str| text.trim().trim_matches('"').parse().ok().map(Duration::from_secs);
        let limit = |(name, value): &(&str, &str)| match name.trim() {
            "no-store" | "no-cache" => Some(Duration::ZERO),
            "max-age" | "s-maxage" => Some(seconds(value).unwrap_or_default()),
            _ => None,
        };
        Self {
            lifetime: directives.iter().filter_map(limit).min(),
            age: headers
                .get(header::AGE)
                .map_or(Duration::ZERO, |age| age.to_str().ok().and_then(seconds).unwrap_or(Duration::MAX)),
            may_keep: !directives.iter().any(|(name, _)| name.trim() == "no-store"),
        }
    }
}

impl Authority {
    /// The webhook. It returns when no decision can use what the origin said of this entity before.
    pub(crate) async fn origin_changed(
        &self,
        name: &str,
        id: &str,
        headers: &HeaderMap,
        admin: &Token,
    ) -> Result<(), Error> {
        let origin = self.herald.holdings.origins.get(&Origin::type_name(name));
        let own = origin
            .and_then(|origin| origin.settings.token.as_ref())
            .map(|token| Token::new("origin's token", token));
        admin.check(headers).or_else(|refusal| own.map_or(Err(refusal), |own| own.check(headers)))?;
        let origin = origin.ok_or_else(|| {
            Error::new(StatusCode::NOT_FOUND, format_args!("there is no origin {}", json::quoted(name)))
        })?;
        let key = EntityKey::checked(&origin.settings.type_name, id, "")?;
        let id = match &origin.settings.address {
            Address::Template(_) => Some(id.to_owned()),
            Address::Pointer { attribute, .. } => self
                .read(&key)
                .await?
                .entity
                .attributes
                .get(attribute)
                .and_then(|pointer| serde_json::from_str(&pointer.json).ok()),
        };
        if let Some(id) = id {
            self.herald.forget(origin, &id);
            if self.store.is_shared() {
                let mut transaction = self.store.begin().await.map_err(store_failed)?;
                transaction.touch(&origin.key(&id));
                transaction.commit().await.map_err(store_failed)?;
            }
        }
        self.herald.settle().wait().await
    }
}
