//! The way of a browser: to the issuer, back with an answer, and out again.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Arc;

use attrium_decision::Decider;
use attrium_model::clock::{self, Pace};
use attrium_transport::{Error, MAX_BODY_BYTES, read_body};
use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};

use super::cookies::Reach;
use super::{CONSENT_PATH, PREFIX, Protocol, SESSION, Session, SignIn, pages, with_query};
use crate::gate::Gate;
use crate::identity::{Claims, Proof};
use crate::metrics;

/// A cookie for each sign-in that is under way, named with its `state`.
const PENDING: &str = "pending-";
const PENDING_SECONDS: i64 = 15 * 60;
const MAX_PENDING: usize = 4;
/// A cookie that makes the next sign-in ask for the password, though the issuer remembers the user.
const SIGNED_OUT: &str = "signed-out";
const MAX_RETURN_BYTES: usize = 2048;

pub type Form = BTreeMap<String, String>;

/// What a browser holds while it is at the issuer.
#[derive(Serialize, Deserialize)]
pub struct Pending {
    pub nonce: String,
    pub verifier: String,
    /// The issuer's `name`.
    name: String,
    back: String,
    expires: i64,
}

/// What an issuer said of the user.
pub struct Answer {
    pub claims: Claims,
    /// When it wants the session to end, if it says.
    pub expires: Option<i64>,
}

pub struct Failure {
    status: StatusCode,
    cause: String,
    /// For the operator alone.
    detail: Option<String>,
}

impl Failure {
    pub fn of(cause: impl Display) -> Self {
        Self { status: StatusCode::FORBIDDEN, cause: format!("{:.1000}", cause.to_string()), detail: None }
    }

    pub fn unreachable(detail: String) -> Self {
        Self {
            status: StatusCode::SERVICE_UNAVAILABLE,
            detail: Some(detail),
            ..Self::of("the issuer gave no usable answer")
        }
    }
}

impl<T: AsRef<str>> From<T> for Failure {
    fn from(cause: T) -> Self {
        Self::of(cause.as_ref())
    }
}

fn not_found() -> Response {
    Error::new(StatusCode::NOT_FOUND, "there is no such page").into_response()
}

/// Answers a request to a sidecar whose path begins with [`PREFIX`].
pub async fn answer(State(gate): State<Arc<Gate>>, request: Request) -> Response {
    let Some(sign_in) = &gate.sign_in else { return not_found() };
    serve(sign_in, Some(&gate.decider), request).await
}

pub async fn serve(sign_in: &SignIn, decider: Option<&Arc<Decider>>, request: Request) -> Response {
    let (head, body) = request.into_parts();
    let path = head.uri.path().strip_prefix(PREFIX).unwrap_or_default();
    let (page, name) = path.split_once('/').unwrap_or((path, ""));
    let form = match head.method {
        Method::GET => head.uri.query().unwrap_or_default().into(),
        Method::POST => match read_body(body, MAX_BODY_BYTES).await {
            Ok(bytes) => bytes,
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
                && let Some(authority) = &sign_in.consents =>
        {
            Ok(sign_in.consent(authority, &head, &form).await.into_response())
        }
        ("callback", Some(protocol)) => {
            let outcome = sign_in.finish(protocol, decider, &head.headers, &form).await;
            metrics::count_sign_in(outcome.is_ok());
            outcome
        }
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

impl SignIn {
    async fn begin(&self, headers: &HeaderMap, form: &Form) -> Result<Response, Failure> {
        let back = on_site(form.get("return").map_or("/", String::as_str));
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

        let (state, expires) = (random::<16>()?, clock::unix_millis() + PENDING_SECONDS * 1000);
        let pending = Pending {
            nonce: random::<20>()?,
            verifier: random::<32>()?,
            name: protocol.name().into(),
            back: back.into(),
            expires,
        };
        let afresh = self.jar.all(headers).any(|(name, _)| name == SIGNED_OUT);
        let (url, reach) = match protocol {
            Protocol::Oidc(oidc) => (oidc.begin(&state, &pending, afresh).await?, Reach::Links),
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
        Ok(pages::with_cookies(pages::redirect(&url), cookies))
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
        let pending = pending
            .ok_or("this browser began no such sign-in in the last 15 minutes, or it keeps no cookies")?;
        let Answer { claims, expires } = match protocol {
            Protocol::Oidc(oidc) => oidc.finish(form, &pending).await?,
            Protocol::Saml(saml) => saml.finish(form, &pending).await?,
        };

        let now = clock::unix_millis();
        let expires = expires.unwrap_or(i64::MAX).min(now + self.lifetime);
        if expires <= now {
            return Err("the issuer's session has already ended".into());
        }
        let (issuer, id) = (protocol.issuer(), random::<16>()?);
        let unnamed = |cause| Failure {
            detail: Some(format!("the claims are {:?}", Vec::from_iter(claims.keys()))),
            ..Failure::of(cause)
        };
        let subject =
            issuer.identify(claims.clone(), expires, Proof::Session(id.clone())).map_err(unnamed)?.subject;
        let session =
            Session { id, name: pending.name, issuer: issuer.settings.issuer.clone(), claims, expires };
        let mut cookies = self.jar.put(SESSION, &session, (expires - now) / 1000 + 1, Reach::Links)?;
        // The second is not sent with a form from another site, so it goes whether or not it is seen.
        cookies.extend([&*cookie, SIGNED_OUT].map(|name| self.jar.expire(name)));
        tracing::debug!(%subject, "signed in");
        decider.inspect(|decider| decider.prefetch(subject));
        Ok(pages::with_cookies(pages::redirect(&format!("{}{}", self.site, pending.back)), cookies))
    }

    fn sign_out(&self, decider: Option<&Arc<Decider>>, headers: &HeaderMap) -> Result<Response, Failure> {
        // Neither another site nor a browser that fetches links ahead signs anyone out.
        if self.is_from_elsewhere(headers, &self.origins) || headers.contains_key("sec-purpose") {
            return Ok(pages::confirm_sign_out());
        }
        if let Some(identity) = self.identity(headers)
            && let Proof::Session(id) = &identity.proof
        {
            self.ended.insert(Arc::from(id.as_str()), ());
            decider.inspect(|decider| decider.reconsider(&identity.subject));
        }
        let marker = self.jar.put(SIGNED_OUT, &(), 30 * 86_400, Reach::Links)?;
        Ok(pages::with_cookies(
            pages::signed_out(),
            self.jar.remove(headers, SESSION).into_iter().chain(marker),
        ))
    }
}

/// A return address, if it is a path that leads nowhere else. It is put after the site's origin.
pub fn on_site(target: &str) -> &str {
    let is_path = target.starts_with('/')
        && !target.starts_with("//")
        && (!target.starts_with(PREFIX) || target == CONSENT_PATH);
    let is_plain = target.len() <= MAX_RETURN_BYTES
        && target.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\');
    if is_path && is_plain { target } else { "/" }
}

fn random<const BYTES: usize>() -> Result<String, Failure> {
    let mut bytes = [0; BYTES];
    aws_lc_rs::rand::fill(&mut bytes).map_err(|_| "the system gave no random numbers")?;
    Ok(URL_SAFE_NO_PAD.encode(bytes))
}
