//! The one path that the proxy and the gateways share: map the route, authenticate, decide.

mod introduction;
mod permit;
mod refusal;
pub(crate) mod visit;

use std::net::IpAddr;
use std::sync::Arc;

use attrium_decision::{Decider, Detail};
use attrium_model::{Action, Party, Request};
use attrium_transport::Peer;
use axum::http::{Extensions, HeaderMap, HeaderName, HeaderValue, header};

use crate::identity::{Identity, Issuers, Proof};
use crate::routes::{Mapped, Routes};
use crate::{SignIn, metrics};
pub use introduction::Introduction;
use permit::Asked;
pub(crate) use permit::{Basis, Permit};
pub(crate) use refusal::{Outcome, Refusal};
pub use visit::Proxies;
pub(crate) use visit::{Visit, Way};

pub struct GateSettings {
    pub routes: Routes,
    /// The headers that policies see.
    pub headers: Vec<HeaderName>,
    pub introduction: Introduction,
    pub proxies: Proxies,
    pub cors_preflight: bool,
    pub dry_run: bool,
}

pub struct Gate {
    pub decider: Arc<Decider>,
    pub(crate) settings: GateSettings,
    issuers: Issuers,
    pub(crate) sign_in: Option<Arc<SignIn>>,
}

/// What is learnt of a request on the way, even of one that is then refused.
#[derive(Default)]
struct Findings {
    asked: Option<Asked>,
    headers: Vec<(HeaderName, HeaderValue)>,
}

impl Gate {
    /// Starts to fetch what the issuers publish.
    pub fn start(
        decider: Arc<Decider>,
        settings: GateSettings,
        issuers: Issuers,
        sign_in: Option<SignIn>,
    ) -> Arc<Self> {
        metrics::register(settings.dry_run);
        issuers.tokens().for_each(|tokens| tokens.provider.keep_fresh());
        sign_in.iter().for_each(SignIn::keep_fresh);
        Arc::new(Self { decider, settings, issuers, sign_in: sign_in.map(Arc::new) })
    }

    /// Whether attributes and every issuer's keys are at hand, and if not, why.
    pub fn readiness(&self) -> Result<(), String> {
        self.decider.link.readiness()?;
        self.issuers.tokens().try_for_each(|tokens| tokens.provider.current().map(drop))?;
        self.sign_in.as_ref().map_or(Ok(()), |sign_in| sign_in.readiness())
    }

    /// The address of a gateway that may ask. Whoever asks chooses the client's address, and is
    /// told the attributes that are meant for the upstream.
    pub(crate) fn gateway(&self, request: &Extensions) -> Result<IpAddr, Refusal> {
        let address = Peer::of(request).ok().map(|peer| peer.address);
        address.filter(|address| address.is_loopback() || self.settings.proxies.has(*address)).ok_or_else(
            || {
                let address = address.map(|address| address.to_string()).unwrap_or_default();
                Refusal::new(
                    Outcome::Undecided,
                    format_args!("the gateway {address} is not in `enforcement.trusted_proxies`"),
                )
            },
        )
    }

    pub(crate) async fn check(self: &Arc<Self>, visit: &Visit<'_>) -> Result<Permit, Refusal> {
        let mut found = Findings::default();
        let outcome = self.examine(visit, &mut found).await;
        metrics::count_request(
            visit.way,
            outcome.as_ref().map_or_else(|refusal| refusal.outcome, |outcome| *outcome),
        );
        if let Err(mut refusal) = outcome {
            self.report(visit, &found, &refusal);
            if !self.settings.dry_run {
                let may_sign_in = refusal.outcome == Outcome::Unauthenticated
                    && !refusal.has_token
                    && visit.is_navigation();
                refusal.sign_in = self
                    .sign_in
                    .as_ref()
                    .filter(|_| may_sign_in)
                    .and_then(|sign_in| sign_in.url(visit.target));
                return Err(refusal);
            }
        }
        let basis = found.asked.filter(|_| !self.settings.dry_run);
        Ok(Permit {
            headers: found.headers,
            basis: Basis(basis.map(|asked| (self.clone(), Arc::new(asked)))),
        })
    }

    async fn examine(&self, visit: &Visit<'_>, found: &mut Findings) -> Result<Outcome, Refusal> {
        let GateSettings { routes, headers, introduction, .. } = &self.settings;
        visit.check_disguises(headers)?;
        // Such a gateway replaces the headers that it is told of, and passes on all others.
        let is_forged = |name| visit::is_forbidden(name) && !introduction.names().contains(name);
        if matches!(visit.way, Way::ForwardAuth) && visit.headers.keys().any(is_forged) {
            return Err(Refusal::new(
                Outcome::Ambiguous,
                "a client may send no `X-Attrium-*`, `X-Original-URL`, `X-Rewrite-URL` or `Proxy` header",
            ));
        }
        let preflight = visit.preflight().filter(|_| self.settings.cors_preflight);
        let (action, resource) = match routes.map(preflight.unwrap_or(visit.method), visit.path())? {
            Mapped::NoRoute => return Err(Refusal::new(Outcome::NoRoute, "no route takes this request")),
            _ if preflight.is_some() => return Ok(Outcome::Preflight),
            Mapped::Public => return Ok(Outcome::Public),
            Mapped::Ask { action, resource } => (action, resource),
        };

        let identity = self.authenticate(visit).await?;
        let request = Request {
            subject: Party { key: identity.subject.clone(), properties: None },
            action: Arc::new(Action { name: action, properties: None }),
            resource: Party { key: resource, properties: None },
            context: Some(visit.context(headers, &identity.token)?.into()),
            claims: Some(identity.attributes.clone()),
            id: crate::request_id(visit.headers),
        };
        let _place =
            self.decider.admission.enter().map_err(|busy| Refusal::new(Outcome::Undecided, busy.message))?;
        let explains = self.settings.dry_run || tracing::enabled!(tracing::Level::DEBUG);
        let decision = self
            .decider
            .decide_passing(
                &request,
                &introduction.attributes,
                if explains { Detail::Reasons } else { Detail::Plain },
            )
            .await;
        let introduced =
            introduction.headers(&identity.subject, &decision.passed).map(|headers| found.headers = headers);
        found.asked = Some(Asked { identity, request });
        Refusal::of(&decision).and(introduced).map(|()| Outcome::Permitted)
    }

    async fn authenticate(&self, visit: &Visit<'_>) -> Result<Arc<Identity>, Refusal> {
        let identity = match (bearer_token(visit.headers)?, &self.sign_in) {
            (Some(token), _) => self.issuers.bearer(token).await?,
            (None, None) => return Err(Refusal::anonymous("send a token as `Authorization: Bearer …`")),
            (None, Some(sign_in)) => {
                let identity = sign_in
                    .identity(visit.headers)
                    .ok_or_else(|| Refusal::anonymous("sign in, or send a bearer token"))?;
                if visit.acts() && sign_in.is_from_elsewhere(visit.headers, &sign_in.origins) {
                    return Err(Refusal::new(
                        Outcome::Denied,
                        "another site may not act with this site's cookie",
                    ));
                }
                Arc::new(identity)
            }
        };
        self.still_knows(&identity).map(|()| identity)
    }

    fn still_knows(&self, identity: &Identity) -> Result<(), Refusal> {
        match (&identity.proof, &self.sign_in) {
            (Proof::Session(id), Some(sign_in)) if sign_in.has_ended(id) => {
                Err(Refusal::anonymous("the session is signed out"))
            }
            _ => identity.stands(),
        }
    }

    /// The query is left out, since it may hold a secret.
    fn report(&self, visit: &Visit, found: &Findings, Refusal { outcome, message, detail, .. }: &Refusal) {
        let request = found.asked.as_ref().map(|asked| &asked.request);
        macro_rules! report {
            ($level:ident, $what:literal) => {
                tracing::$level!(
                    outcome = outcome.name(),
                    method = visit.method,
                    path = visit.path(),
                    subject = request.map(|request| request.subject.key.to_string()),
                    action = request.map(|request| &request.action.name),
                    resource = request.map(|request| request.resource.key.to_string()),
                    detail = Some(detail).filter(|detail| !detail.is_empty()),
                    "{}: {message}",
                    $what
                )
            };
        }
        if self.settings.dry_run { report!(info, "would refuse") } else { report!(debug, "refused") }
    }
}

/// Whatever an upstream might take for a bearer token is checked as one, even beside a cookie.
fn bearer_token(headers: &HeaderMap) -> Result<Option<&str>, Refusal> {
    let mut values = headers.get_all(header::AUTHORIZATION).iter();
    let credentials = values.next().and_then(|value| value.as_bytes().split_first_chunk::<6>());
    if values.next().is_some() {
        return Err(Refusal::bad_token("`Authorization` is sent more than once"));
    }
    let token = credentials.filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"bearer"));
    Ok(token.map(|(_, token)| str::from_utf8(token.trim_ascii()).unwrap_or_default()))
}
