//! A provider: its routes, its keys, and what all its exchanges share.

mod negotiation;
mod peers;
pub(crate) mod records;
mod tickets;

use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock, Mutex, PoisonError};
use std::time::Duration;

use attrium_authority::Authority;
use attrium_model::clock::{self, Moment};
use attrium_model::{Invalid, Problem, text};
use attrium_transport::{Client, Error, Token, json_response, read_json};
use axum::Router;
use axum::extract::{Path as Segment, Request};
use axum::http::{HeaderMap, StatusCode, header};
use axum::routing::{MethodRouter, delete, get, post};
use prometheus::{IntCounterVec, register_int_counter_vec};
use serde::Serialize;
use serde::de::{DeserializeOwned, IgnoredAny};

use crate::credential::Credential;
use crate::jwt::{self, SKEW, Unchecked};
use crate::linking::Secrets;
use crate::messages::{Hello, MESSAGE_SECONDS, PREFIX};
use crate::published::{Published, is_url};
use crate::{Keyring, Settings, Trust, now, refuse};
use negotiation::Talk;

/// Messages a second, from everyone together. They come from strangers, and each costs signatures.
const MAX_RATE: u32 = 200;
/// How long a user has for each message, which is time to read a question and answer it.
const TURN_TIME: Duration = Duration::from_secs(300);

#[expect(clippy::expect_used, reason = "registering fails only if two metrics have one name")]
static EXCHANGES: LazyLock<IntCounterVec> = LazyLock::new(|| {
    register_int_counter_vec!(
        "attrium_federation_exchanges_total",
        "Negotiations, and queries between providers.",
        &["kind", "result"]
    )
    .expect("unique")
});

pub(crate) fn count(kind: &str, is_ok: bool) {
    EXCHANGES.with_label_values(&[kind, if is_ok { "ok" } else { "failed" }]).inc();
}

pub struct Provider {
    pub(crate) settings: Settings,
    pub(crate) authority: Authority,
    pub(crate) published: Published,
    folder: PathBuf,
    key_file: PathBuf,
    keyring: Mutex<(Moment, Arc<Keyring>)>,
    /// By the nonce that the user's next message must have. `None` before the first.
    talks: moka::sync::Cache<String, Option<Talk>>,
    /// What has been used once, for as long as it could be good. Nothing from before `started` is.
    used: moka::sync::Cache<String, ()>,
    started: i64,
    /// By session and peer.
    pub(crate) comparisons: moka::sync::Cache<(String, String), Secrets>,
    rate: Mutex<(u64, u32)>,
}

pub(crate) fn forbidden(what: &str) -> impl Fn(Invalid) -> Error {
    move |Invalid(cause)| Error::new(StatusCode::FORBIDDEN, format_args!("{what} is refused: {cause}"))
}

impl Provider {
    /// Reads each file that the settings name, and asks no URL.
    pub fn check(settings: &Settings, folder: &Path) -> Result<(), Problem> {
        for file in settings
            .providers
            .values()
            .chain(settings.issuers.values())
            .filter(|trust| !is_url(&trust.keys))
            .map(|trust| folder.join(&trust.keys))
        {
            jwt::public_keys(&text::read_json(&file, 1 << 20).map_err(Problem::without_excerpt)?)
                .map_err(|cause| Problem::in_file(&file, cause))?;
        }
        for file in
            settings.issuers.values().filter_map(|trust| trust.status.as_ref()).filter(|place| !is_url(place))
        {
            if !folder.join(file).is_file() {
                tracing::warn!(
                    "{file} is missing, so its issuer's credentials are refused; `attrium credential status` prints it"
                );
            }
        }
        settings.credentials.iter().try_for_each(|(file, _)| own_credential(&folder.join(file)).map(drop))
    }

    pub fn start(
        settings: Settings,
        folder: &Path,
        key_file: PathBuf,
        client: Client,
        authority: Authority,
    ) -> Result<Arc<Self>, Problem> {
        let cache = |seconds| (u64::from(MAX_RATE) * (seconds + 60), Duration::from_secs(seconds));
        let ((talks, turn), (used, once)) =
            (cache(TURN_TIME.as_secs()), cache((MESSAGE_SECONDS + 2 * SKEW).cast_unsigned()));
        let provider = Arc::new(Self {
            published: Published::new(client, folder.into(), settings.refresh),
            keyring: Mutex::new((clock::now(), Keyring::open(&key_file)?.into())),
            talks: moka::sync::Cache::builder().max_capacity(talks).time_to_live(turn).build(),
            used: moka::sync::Cache::builder().max_capacity(used).time_to_live(once).build(),
            comparisons: moka::sync::Cache::builder().max_capacity(used).time_to_live(once).build(),
            folder: folder.into(),
            started: now(),
            rate: Mutex::default(),
            settings,
            key_file,
            authority,
        });
        tokio::spawn(provider.clone().keep_tidy());
        Ok(provider)
    }

    pub fn routes(self: &Arc<Self>, admin: Token) -> Router {
        let [keys, status, revoker] = [(); 3].map(|()| self.clone());
        let revoke = async move |Segment(id): Segment<String>, headers: HeaderMap| {
            admin.check(&headers)?;
            revoker.revoke(&id).await.map(|()| StatusCode::NO_CONTENT)
        };
        let status = async move || {
            status.pace()?;
            Ok::<_, Error>((
                [(header::CONTENT_TYPE, "application/statuslist+jwt")],
                status.status_list().await?,
            ))
        };
        let open = Router::new()
            .route(
                "/keys",
                get(async move || {
                    keys.keyring().map(|keyring| json_response(keyring.published().to_string()))
                }),
            )
            .route("/status", get(status))
            .route("/hello", self.takes(|provider, _: IgnoredAny| async move { provider.hello() }))
            .route("/open", self.takes(Self::open))
            .route("/turn", self.takes(Self::turn))
            .route("/forget", self.takes(Self::forget))
            .route("/query", self.takes(Self::answer));
        let linking = Router::new()
            .route("/order", self.takes(Self::obey))
            .route("/statement", self.takes(Self::state))
            .route("/arrive", self.takes(Self::admit));
        let open = if self.settings.linking.aggregators.is_empty() { open } else { open.merge(linking) };
        Router::new().nest(PREFIX, open).route("/v1/proofs/{id}", delete(revoke))
    }

    /// A route that takes one message, and answers with another.
    pub(crate) fn takes<M: DeserializeOwned, R: Serialize, F>(
        self: &Arc<Self>,
        handle: impl Fn(Arc<Self>, M) -> F + Clone + Send + Sync + 'static,
    ) -> MethodRouter
    where
        F: Future<Output = Result<R, Error>> + Send,
    {
        let provider = self.clone();
        post(move |request: Request| async move {
            provider.pace()?;
            let message = read_json(request.into_body()).await?;
            let answer = handle(
                provider,
                serde_json::from_value(message)
                    .or_else(|_| refuse("this is not the message that this route takes"))?,
            );
            Ok::<_, Error>(json_response(serde_json::to_string(&answer.await?).unwrap_or_default()))
        })
    }

    fn pace(&self) -> Result<(), Error> {
        let (second, mut rate) =
            (clock::now().as_secs(), self.rate.lock().unwrap_or_else(PoisonError::into_inner));
        *rate = (second, if rate.0 == second { rate.1.saturating_add(1) } else { 1 });
        let busy = || {
            Error::new(
                StatusCode::TOO_MANY_REQUESTS,
                format_args!("the limit of {MAX_RATE} messages a second is reached"),
            )
        };
        (rate.1 <= MAX_RATE).then_some(()).ok_or_else(busy)
    }

    fn hello(&self) -> Result<Hello, Error> {
        let nonce = jwt::nonce()?;
        self.talks.insert(nonce.clone(), None);
        let providers = self
            .settings
            .providers
            .iter()
            .filter(|_| self.settings.is_aggregator)
            .map(|(name, trust)| (name.clone(), trust.id.clone()))
            .collect();
        Ok(Hello {
            providers,
            provider: self.settings.name.clone(),
            services: self.settings.terms.services.keys().cloned().collect(),
            nonce,
        })
    }

    pub(crate) fn url(&self) -> &str {
        &self.settings.terms.url
    }

    /// It is read again each second, so that keys rotate with no restart.
    pub(crate) fn keyring(&self) -> Result<Arc<Keyring>, Error> {
        let mut held = self.keyring.lock().unwrap_or_else(PoisonError::into_inner);
        if held.0 + Duration::from_secs(1) < clock::now() {
            let read = Keyring::read(&self.key_file)
                .inspect_err(|problem| tracing::error!("{}", problem.one_line()));
            *held = (
                clock::now(),
                read.map_err(|_| {
                    Error::new(StatusCode::SERVICE_UNAVAILABLE, "this provider cannot read its keys")
                })?
                .into(),
            );
        }
        Ok(held.1.clone())
    }

    pub(crate) fn sign(&self, kind: &str, claims: &impl Serialize) -> Result<String, Error> {
        Ok(self.keyring()?.key.sign(kind, claims)?)
    }

    /// Checks that a trusted provider signed a token, and says which.
    pub(crate) async fn of_peer<T: DeserializeOwned>(
        &self,
        token: &Unchecked<'_>,
    ) -> Result<(T, &Trust), Invalid> {
        let Some(trust) = self.settings.providers.get(token.text("iss")) else {
            return refuse("its provider is not trusted");
        };
        Ok((token.verify(&self.published.keys(&trust.keys, token).await?)?, trust))
    }

    /// Takes a holder's message only while it is recent, and only once.
    pub(crate) fn once(&self, token: String, made: i64) -> Result<(), Invalid> {
        match made {
            _ if made < self.started.max(now() - MESSAGE_SECONDS) => refuse("it has expired"),
            _ if !self.used.entry(token).or_insert(()).is_fresh() => refuse("it has been used before"),
            _ => Ok(()),
        }
    }

    /// Uses up a nonce of ours, and gives what has been said so far.
    pub(crate) fn resume(&self, audience: &str, nonce: &str) -> Result<Option<Talk>, Invalid> {
        if audience != self.url() {
            return refuse(format_args!("it is for another provider; this one is {}", self.url()));
        }
        self.talks
            .get(nonce)
            .and_then(|_| self.talks.remove(nonce))
            .map_or_else(|| refuse("it has been used before, or comes too late"), Ok)
    }
}

fn own_credential(path: &Path) -> Result<String, Problem> {
    let text = text::read(path, jwt::MAX_BYTES as u64).map_err(Problem::without_excerpt)?.trim().to_owned();
    Credential::parse(&text).map(drop).map_err(|cause| Problem::in_file(path, cause)).map(|()| text)
}
