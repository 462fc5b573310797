//! Fetches an origin's answers over HTTP, and caches them for as long as they hold.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use arc_swap::ArcSwap;
use attrium_authority::{OriginAnswer, OriginClient};
use attrium_model::{Attributes, Invalid, json};
use attrium_system::clock;
use attrium_system::clock::Pace;
use attrium_system::sync::lock;
use attrium_transport::{Client, RequestFailure};
use axum::body::Body;
use axum::http::{HeaderValue, Request, StatusCode, header};
use futures_util::future::BoxFuture;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use prometheus::{IntCounterVec, register_int_counter_vec};
use serde_json::Value;

use super::freshness::Freshness;

const CACHE_BYTES: u64 = 16 << 20;
/// Past this many at once a fetch fails, so that a slow origin leaves room for other queries.
const MAX_FETCHES: usize = 64;
/// The characters of an id that are percent-encoded in a URL.
const ID: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

#[expect(clippy::expect_used, reason = "registering fails only if two metrics have one name")]
static FETCHES: LazyLock<IntCounterVec> = LazyLock::new(|| {
    register_int_counter_vec!("attrium_origin_fetches_total", "Requests to origins.", &["origin", "result"])
        .expect("unique")
});

/// The bearer tokens that an origin may send to the webhook. The last is sent to the origin.
pub type OriginTokens = Arc<ArcSwap<Vec<String>>>;

pub struct OriginSettings {
    pub name: String,
    pub type_name: String,
    pub attributes: Vec<String>,
    pub address: OriginAddress,
    pub client: Client,
    pub tokens: OriginTokens,
    pub timeout: Duration,
    /// How long an answer holds that does not say.
    pub default_max_age: Duration,
    /// The longest that any answer holds.
    pub max_age: Duration,
    pub absent_on_404: bool,
}

pub enum OriginAddress {
    /// A URL with `{id}` in its path or query.
    Template(String),
    /// An attribute that holds the URL, which must begin with one of `allow`.
    Pointer { attribute: String, allow: Vec<String> },
}

#[derive(Debug, thiserror::Error)]
enum FetchError {
    #[error("the limit of {MAX_FETCHES} fetches at once is reached")]
    Busy,
    #[error("an id or a pointer has `.` or `..` as a segment")]
    DotSegment,
    #[error("a `{0}` leads outside `allow`")]
    NotAllowed(String),
    #[error("the answer is no JSON object")]
    NoObject,
    #[error(transparent)]
    Invalid(#[from] Invalid),
    /// This leaves the URL out, since a pointer may be masked.
    #[error(transparent)]
    Request(#[from] RequestFailure),
}

#[derive(Clone)]
struct CachedAnswer {
    attributes: Attributes,
    etag: Option<HeaderValue>,
    /// How long the origin said that it holds, for a later 304 that does not say.
    lifetime: Duration,
    /// When it stops holding, in milliseconds since 1970.
    expires: i64,
    /// False if the origin said `no-store`.
    may_keep: bool,
}

pub struct HttpOrigin {
    settings: OriginSettings,
    answers: moka::sync::Cache<String, CachedAnswer>,
    /// The ids being fetched, each with whether its answer may still be cached. The lock also orders changes to the cache.
    fetching: Mutex<HashMap<String, bool>>,
}

impl OriginClient for HttpOrigin {
    fn fetch<'a>(&'a self, id: &'a str) -> BoxFuture<'a, Option<OriginAnswer>> {
        Box::pin(async move {
            match self.answer(id).await {
                Ok(CachedAnswer { attributes, expires, .. }) => Some(OriginAnswer { attributes, expires }),
                Err(error) => {
                    self.report(&error);
                    None
                }
            }
        })
    }

    fn forget(&self, id: &str) {
        let mut fetching = lock(&self.fetching);
        if let Some(is_wanted) = fetching.get_mut(id) {
            *is_wanted = false;
        }
        self.answers.invalidate(id);
    }

    fn forget_all(&self) {
        let mut fetching = lock(&self.fetching);
        for is_wanted in fetching.values_mut() {
            *is_wanted = false;
        }
        self.answers.invalidate_all();
    }
}

impl HttpOrigin {
    pub fn new(settings: OriginSettings) -> Self {
        // The series exist from the start, since Prometheus sees no rise in a first sample.
        for result in ["value", "not_modified", "failed"] {
            FETCHES.with_label_values(&[settings.name.as_str(), result]);
        }
        let weigh = |id: &String, answer: &CachedAnswer| {
            (512 + id.len() + answer.attributes.size()).try_into().unwrap_or(u32::MAX)
        };
        let answers = moka::sync::Cache::builder().max_capacity(CACHE_BYTES).weigher(weigh).build();
        Self { settings, answers, fetching: Mutex::default() }
    }

    pub fn settings(&self) -> &OriginSettings {
        &self.settings
    }

    fn count(&self, result: &str) {
        FETCHES.with_label_values(&[self.settings.name.as_str(), result]).inc();
    }

    fn report(&self, error: &FetchError) {
        static LOG: Pace = Pace::new();
        self.count("failed");
        if LOG.is_due() {
            let cause = error.to_string().replace(char::is_control, " ");
            tracing::warn!(origin = self.settings.name, "cannot fetch: {cause}");
        }
    }

    /// The cached answer if it still holds, and otherwise a new one.
    async fn answer(&self, id: &str) -> Result<CachedAnswer, FetchError> {
        let expired = {
            let mut fetching = lock(&self.fetching);
            match self.answers.get(id) {
                Some(answer) if clock::unix_millis() < answer.expires => return Ok(answer),
                _ if fetching.len() >= MAX_FETCHES => return Err(FetchError::Busy),
                expired => {
                    fetching.insert(id.into(), true);
                    expired
                }
            }
        };
        let limit = self.settings.timeout;
        let fetched = tokio::time::timeout(limit, self.request(id, expired)).await;
        let mut fetching = lock(&self.fetching);
        let is_wanted = fetching.remove(id) == Some(true);
        let answer = fetched.map_err(|_| RequestFailure::TimedOut(limit))??;
        if is_wanted && answer.may_keep {
            self.answers.insert(id.into(), answer.clone())
        } else {
            self.answers.invalidate(id)
        }
        Ok(answer)
    }

    /// Asks the origin. If the expired answer has an ETag, the origin may confirm that one.
    async fn request(&self, id: &str, expired: Option<CachedAnswer>) -> Result<CachedAnswer, FetchError> {
        let OriginSettings { client, tokens, default_max_age, .. } = &self.settings;
        let mut request = Request::get(self.url(id)?).header(header::ACCEPT, "application/json");
        if let Some(token) = tokens.load().last() {
            request = request.header(header::AUTHORIZATION, format!("Bearer {token}"));
        }
        let expired = expired.filter(|expired| expired.etag.is_some());
        if let Some(etag) = expired.as_ref().and_then(|expired| expired.etag.clone()) {
            request = request.header(header::IF_NONE_MATCH, etag);
        }
        let asked = clock::unix_millis();
        let response = client.exchange(request.body(Body::empty())).await.map_err(|error| error.failure)?;
        let (head, text) = response.into_parts();

        let Freshness { lifetime, age, may_keep } = Freshness::of(&head.headers);
        let absent = CachedAnswer {
            attributes: Attributes::default(),
            etag: None,
            lifetime: *default_max_age,
            expires: 0,
            may_keep,
        };
        let answer = match (head.status, expired) {
            (StatusCode::NOT_MODIFIED, Some(confirmed)) => confirmed,
            (StatusCode::NOT_FOUND, _) if self.settings.absent_on_404 => absent,
            (StatusCode::OK, _) => {
                let etag = head.headers.get(header::ETAG).filter(|etag| etag.len() <= 256).cloned();
                CachedAnswer { attributes: self.parse(&text)?, etag, ..absent }
            }
            (status, _) => return Err(RequestFailure::Status(status).into()),
        };
        self.count(if head.status == StatusCode::NOT_MODIFIED { "not_modified" } else { "value" });
        let lifetime = lifetime.unwrap_or(answer.lifetime);
        let left = lifetime.saturating_sub(age).min(self.settings.max_age);
        // An answer with no time left has ended by any calendar, even that of a sidecar which is not told ours.
        let expires = if left.is_zero() { 0 } else { asked + left.as_millis() as i64 };
        Ok(CachedAnswer { lifetime, expires, may_keep, ..answer })
    }

    /// Takes the attributes that the settings list from the body of an answer.
    fn parse(&self, body: &str) -> Result<Attributes, FetchError> {
        let Ok(Value::Object(mut members)) = json::parse(body.as_bytes()) else {
            return Err(FetchError::NoObject);
        };
        members.retain(|name, _| self.settings.attributes.contains(name));
        Ok(Attributes::from_properties(members)?)
    }

    fn url(&self, id: &str) -> Result<String, FetchError> {
        // However `.` and `..` are encoded, some server takes them for steps in a path, so they are refused.
        let climbs = |text: &str| {
            let decoded = percent_decode_str(&percent_decode_str(text).decode_utf8_lossy())
                .decode_utf8_lossy()
                .into_owned();
            decoded.split(['/', '\\', ';', '?', '#']).any(|part| matches!(part.trim(), "." | ".."))
        };
        match &self.settings.address {
            _ if climbs(id) => Err(FetchError::DotSegment),
            OriginAddress::Template(template) => {
                Ok(template.replace("{id}", &utf8_percent_encode(id, ID).to_string()))
            }
            OriginAddress::Pointer { allow, .. } if allow.iter().any(|prefix| id.starts_with(prefix)) => {
                Ok(id.into())
            }
            OriginAddress::Pointer { attribute, .. } => Err(FetchError::NotAllowed(attribute.clone())),
        }
    }
}
