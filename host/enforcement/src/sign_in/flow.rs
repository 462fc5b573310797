//! A browser's way through sign-in: to the issuer, back with its answer, and out again.

use std::sync::Arc;
use std::time::Duration;

use attrium_decision::Decider;
use attrium_jose::encoding;
use attrium_system::clock::{self, Pace};
use attrium_transport::{Error, MAX_BODY_BYTES, read_body};
use axum::Router;
use axum::body::Bytes;
use axum::extract::Request;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::any;

use super::cookies::{CookieError, Reach};
use super::exchange::{Assertion, Failure, Form, Pending};
use super::pages;
use super::sessions::{Protocol, SESSION, Session, SignIn};
use super::urls::{PREFIX, on_site, with_query};
use crate::identity::claims;
use crate::identity::issuers::{Issuer, Proof};
use crate::metrics;

/// A sign-out is remembered for this long after its session has expired, in case the calendar is set back.
const CLOCK_MARGIN: Duration = Duration::from_secs(300);
/// A cookie for each sign-in that is under way, named with its `state`.
const PENDING: &str = "pending-";
const PENDING_SECONDS: i64 = 15 * 60;
const MAX_PENDING: usize = 4;
const MAX_DROPPED_CLAIMS: usize = 100;
/// A cookie that makes the next sign-in ask for the password, though the issuer remembers the user.
const SIGNED_OUT: &str = "signed-out";

pub fn not_found() -> Response {
    Error::new(StatusCode::NOT_FOUND, "there is no such page").into_response()
}

/// Answers a request whose path begins with [`PREFIX`]. An authority that has no sidecar has no `decider`.
pub async fn serve(sign_in: &SignIn, decider: Option<&Arc<Decider>>, request: Request) -> Response {
    let (head, body) = request.into_parts();
    let path = head.uri.path().strip_prefix(PREFIX).unwrap_or_default();
    let (page, name) = path.split_once('/').unwrap_or((path, ""));
    let form = match head.method {
        Method::GET => Bytes::copy_from_slice(head.uri.query().unwrap_or_default().as_bytes()),
        Method::POST => match read_body(&head.headers, body, MAX_BODY_BYTES).await {
            Ok(bytes) => Bytes::from_owner(bytes),
            Err(error) => return error.into_response(),
        },
        _ => {
            return Error::new(StatusCode::METHOD_NOT_ALLOWED, "this page takes GET or POST").into_response();
        }
    };
    let form: Form = form_urlencoded::parse(&form).into_owned().take(100).collect();

    let outcome = match (page, sign_in.protocols.iter().find(|protocol| protocol.name() == name)) {
        ("sign-in", _) if name.is_empty() => sign_in.begin(&head.headers, &form).await,
        ("sign-out", _) if name.is_empty() => sign_in.sign_out(decider, &head.headers),
        ("consent", _)
            if name.is_empty()
                && let Some(store) = &sign_in.consents =>
        {
            Ok(sign_in.consent(&**store, &head, &form).await.into_response())
        }
        ("callback", Some(protocol)) => {
            let outcome = sign_in.finish(protocol, decider, &head.headers, &form).await;
            metrics::count_sign_in(outcome.is_ok());
            outcome
        }
        #[cfg(feature = "saml")]
        ("saml", Some(Protocol::Saml(saml))) => {
            Ok(([(header::CONTENT_TYPE, "application/samlmetadata+xml")], saml.metadata()).into_response())
        }
        _ => Ok(not_found()),
    };
    let mut response = outcome.unwrap_or_else(|Failure { status, cause, detail }| {
        static LOG: Pace = Pace::new();
        if LOG.is_due() {
            tracing::warn!(detail, "a sign-in failed: {}", cause.replace(char::is_control, " "));
        }
        pages::failure(status, &cause)
    });
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

/// The pages of an authority that has no sidecar in its process. `current` gives the sign-in that is in force.
pub fn sign_in_routes(current: impl Fn() -> Option<Arc<SignIn>> + Clone + Send + Sync + 'static) -> Router {
    let page = async move |request: Request| match current() {
        Some(sign_in) => serve(&sign_in, None, request).await,
        None => not_found(),
    };
    Router::new().route(&format!("{PREFIX}{{*page}}"), any(page))
}

impl SignIn {
    async fn begin(&self, headers: &HeaderMap, form: &Form) -> Result<Response, Failure> {
        // ingress-nginx gives the whole URL, as `rd`.
        let of_ingress = || form.get("rd")?.strip_prefix(&self.site);
        let back = on_site(form.get("return").map(String::as_str).or_else(of_ingress).unwrap_or("/"));
        let chosen = |protocol: &&Protocol| {
            form.get("issuer").map_or(self.protocols.len() == 1, |name| protocol.name() == name)
        };
        let Some(protocol) = self.protocols.iter().find(chosen) else {
            return Ok(pages::choice(self.protocols.iter().map(|protocol| {
                let settings = &protocol.issuer().settings;
                let url =
                    with_query(&format!("{PREFIX}sign-in"), [("issuer", protocol.name()), ("return", back)]);
                (settings.name.as_ref().unwrap_or(&settings.issuer).clone(), url)
            })));
        };

        let state = random::<16>()?;
        let expires = clock::unix_millis() + PENDING_SECONDS * 1000;
        let pending = Pending {
            nonce: random::<20>()?,
            verifier: random::<32>()?,
            name: protocol.name().into(),
            back: back.into(),
            expires,
        };
        let afresh = self.jar.all(headers).any(|(name, _)| name == SIGNED_OUT);
        let (to_issuer, reach) = match protocol {
            Protocol::Oidc(oidc) => {
                (pages::redirect(&oidc.begin(&state, &pending, afresh).await?), Reach::Links)
            }
            #[cfg(feature = "saml")]
            Protocol::Saml(saml) => (saml.begin(&state, &pending, afresh).await?, Reach::Forms),
        };
        // Tabs that never came back must not fill the headers. Browsers list the oldest cookie first.
        let earlier: Vec<&str> =
            self.jar.all(headers).map(|(name, _)| name).filter(|name| name.starts_with(PENDING)).collect();
        let mut cookies = self.jar.put(&format!("{PENDING}{state}"), &pending, PENDING_SECONDS, reach)?;
        cookies.extend(
            earlier
                .iter()
                .rev()
                .skip(MAX_PENDING - 1)
                .take(16)
                .flat_map(|name| self.jar.remove(headers, name)),
        );
        Ok(pages::with_cookies(to_issuer, cookies))
    }

    async fn finish(
        &self,
        protocol: &Protocol,
        decider: Option<&Arc<Decider>>,
        headers: &HeaderMap,
        form: &Form,
    ) -> Result<Response, Failure> {
        let cookie = format!(
            "{PENDING}{:.64}",
            form.get("state").or(form.get("RelayState")).map_or("", String::as_str)
        );
        let pending = self
            .jar
            .get::<Pending>(headers, &cookie)
            .filter(|pending| pending.name == protocol.name() && clock::unix_millis() < pending.expires);
        let pending = pending.ok_or_else(|| {
            Failure::of("this browser began no such sign-in in the last 15 minutes, or it keeps no cookies")
        })?;
        let Assertion { claims, expires } = match protocol {
            Protocol::Oidc(oidc) => oidc.finish(form, &pending).await?,
            #[cfg(feature = "saml")]
            Protocol::Saml(saml) => saml.finish(form, &pending).await?,
        };

        let now = clock::unix_millis();
        let expires = expires.unwrap_or(i64::MAX).min(now + self.lifetime);
        if expires <= now {
            return Err(Failure::of("the issuer's session has already ended"));
        }
        let issuer = protocol.issuer();
        let id = random::<16>()?;
        let unnamed = |cause| Failure {
            detail: Some(format!("the claims are {:?}", Vec::from_iter(claims.keys()))),
            ..Failure::of(cause)
        };
        let subject =
            issuer.identify(claims.clone(), expires, Proof::Session(id.clone())).map_err(unnamed)?.subject;
        let session =
            Session { id, name: pending.name, issuer: issuer.settings.issuer.clone(), claims, expires };
        let mut cookies = self.seal(session, issuer, (expires - now) / 1000 + 1)?;
        // A form from another site does not carry `SIGNED_OUT`, so that cookie is expired whether or not it was sent.
        cookies.extend([&*cookie, SIGNED_OUT].map(|name| self.jar.expire(name)));
        tracing::debug!(%subject, "signed in");
        if let Some(decider) = decider {
            decider.prefetch(subject);
        }
        Ok(pages::with_cookies(pages::redirect(&format!("{}{}", self.site, pending.back)), cookies))
    }

    /// Makes a session's cookies. If they would be too large, the largest claims that no setting lists become unknown.
    fn seal(&self, mut session: Session, issuer: &Issuer, seconds: i64) -> Result<Vec<String>, CookieError> {
        let listed = issuer.settings.listed_claims();
        for _ in 0..MAX_DROPPED_CLAIMS {
            match self.jar.put(SESSION, &session, seconds, Reach::Links) {
                Err(CookieError::TooLarge) if claims::drop_largest(&mut session.claims, &listed) => {}
                sealed => return sealed,
            }
        }
        Err(CookieError::TooLarge)
    }

    fn sign_out(&self, decider: Option<&Arc<Decider>>, headers: &HeaderMap) -> Result<Response, Failure> {
        // Neither another site nor a browser that fetches links ahead signs anyone out.
        if self.is_from_elsewhere(headers, self.trusted_origins()) || headers.contains_key("sec-purpose") {
            return Ok(pages::confirm_sign_out());
        }
        if let Some(identity) = self.identity(headers)
            && let Proof::Session(id) = &identity.proof
        {
            let left = u64::try_from(identity.expires - clock::unix_millis()).unwrap_or(0);
            self.ended.insert(Arc::from(id.as_str()), Duration::from_millis(left) + CLOCK_MARGIN);
            if let Some(decider) = decider {
                decider.reconsider(&identity.subject);
            }
        }
        let marker = self.jar.put(SIGNED_OUT, &(), 30 * 86_400, Reach::Links)?;
        Ok(pages::with_cookies(
            pages::signed_out(),
            self.jar.remove(headers, SESSION).into_iter().chain(marker),
        ))
    }
}

fn random<const BYTES: usize>() -> Result<String, Failure> {
    encoding::random::<BYTES>().map(encoding::encode).map_err(Failure::of)
}
