//! The issuers, and the subjects that their claims name.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use attrium_jose::{Claims, DocumentError, Fingerprint, UnverifiedToken};
use attrium_model::{Claim, EntityKey, Invalid, Problem, json, reserved};
use attrium_system::clock;
use attrium_transport::{Client, Connector, tls};
use serde_json::Value;
use sha2::{Digest, Sha256};

use super::settings::IssuerSettings;
use super::tokens::{Audience, TokenVerifier, Verified};
use super::{claims, tenants, tokens};
use crate::gate::refusal::Refusal;

/// Memory for tokens whose signatures have been checked.
const REMEMBERED_BYTES: u64 = 16 << 20;

/// A verified subject.
pub struct Identity {
    pub subject: EntityKey,
    /// All its claims, as a JSON object.
    pub(crate) token: String,
    /// The claims that its issuer may give as attributes.
    pub(crate) attributes: Arc<BTreeMap<String, Claim>>,
    /// Says which claim no rule can use and why, if there is one. It goes with a denial, which it may explain.
    pub(crate) doubt: Option<String>,
    /// When the identity expires, in milliseconds since 1970.
    pub(crate) expires: i64,
    pub(crate) proof: Proof,
}

/// What an identity rests on. Either can be taken back before the identity expires.
pub(crate) enum Proof {
    Key(Arc<TokenVerifier>, Fingerprint),
    Session(String),
}

pub(crate) struct Issuer {
    pub settings: IssuerSettings,
    /// The client for all that is asked of the issuer, so that connections to it are reused.
    pub client: Client,
    /// `None` if the issuer speaks SAML.
    pub tokens: Option<Arc<TokenVerifier>>,
    /// The longer prefixes of other issuers with the same subject type. This issuer may name no subject under them.
    taken: Vec<String>,
}

pub struct Issuers {
    pub(crate) all: Vec<Arc<Issuer>>,
    /// The identities in tokens that have been verified, by each token's digest.
    remembered: moka::sync::Cache<[u8; 32], Arc<Identity>>,
}

impl Issuers {
    /// Reads the issuers' files, which are relative to `folder`. It asks no URL yet, and takes over the keys that
    /// the `earlier` issuers have from the same places.
    pub async fn new(
        settings: &[IssuerSettings],
        folder: &Path,
        earlier: Option<&Self>,
    ) -> Result<Self, Problem> {
        let mut all = Vec::new();
        for own in settings {
            let trust = tls::trust(own.ca.as_ref().map(|ca| folder.join(ca)).as_deref())?;
            let connector = if own.use_https_proxy {
                Connector::through_https_proxy()
                    .map_err(|cause| Problem::new(format_args!("with `use_https_proxy`, {cause}")))?
            } else {
                Connector::direct()
            };
            let client = Client::for_documents_by(connector, trust);
            let known =
                earlier.and_then(|earlier| earlier.all.iter().find(|old| old.settings.has_keys_of(own)));
            let tokens = match (&own.saml, known.and_then(|old| old.tokens.clone())) {
                (Some(_), _) => None,
                (None, Some(tokens)) => Some(tokens),
                (None, None) => {
                    Some(Arc::new(TokenVerifier::new(own, folder, &client).await.map_err(Problem::new)?))
                }
            };
            let rivals = settings.iter().filter(|other| {
                other.subject_type == own.subject_type
                    && other.fixed_prefix().len() > own.fixed_prefix().len()
            });
            let taken = rivals.map(|other| other.fixed_prefix().into()).collect();
            all.push(Arc::new(Issuer { settings: own.clone(), client, tokens, taken }));
        }
        let weigh =
            |_: &_, identity: &Arc<Identity>| (512 + 3 * identity.token.len()).try_into().unwrap_or(u32::MAX);
        Ok(Self {
            all,
            remembered: moka::sync::Cache::builder().max_capacity(REMEMBERED_BYTES).weigher(weigh).build(),
        })
    }

    pub(crate) fn tokens(&self) -> impl Iterator<Item = &Arc<TokenVerifier>> {
        self.all.iter().filter_map(|issuer| issuer.tokens.as_ref())
    }

    /// Starts to fetch the keys from time to time, unless that has begun.
    pub(crate) fn keep_fresh(&self) {
        for tokens in self.tokens() {
            tokens.provider.keep_fresh();
        }
    }

    /// Fetches the keys of each issuer that is not among the `earlier` ones.
    pub async fn fetch_new(&self, earlier: &Self) -> Result<(), DocumentError> {
        for tokens in self.tokens().filter(|new| earlier.tokens().all(|old| !Arc::ptr_eq(old, new))) {
            tokens.provider.get(|_| true).await?;
        }
        Ok(())
    }

    /// The identity in a bearer token. A remembered one may have lapsed, so call [`Identity::check`] too.
    pub(crate) async fn bearer(&self, token: &str) -> Result<Arc<Identity>, Refusal> {
        let digest = Sha256::digest(token).into();
        if let Some(identity) = self.remembered.get(&digest) {
            return Ok(identity);
        }
        let token = tokens::parse(token)?;
        let issuer = self.issuer_of(&token);
        let Some((issuer, (tokens, names))) = issuer.and_then(|issuer| {
            Some((issuer, issuer.tokens.as_ref().zip(issuer.settings.audience.as_ref())?))
        }) else {
            return Err(
                Refusal::bad_token("the token's issuer is not trusted").because(tokens::describe(&token))
            );
        };
        let audience = Audience { names: &names.0, claim: issuer.settings.audience_claim.as_deref() };
        // This is boxed, so that a request with a remembered token does not carry its state.
        let Verified { claims, expires, key } = Box::pin(tokens.verify(token, audience)).await?;
        let identity = Arc::new(
            issuer.identify(claims, expires, Proof::Key(tokens.clone(), key)).map_err(Refusal::bad_token)?,
        );
        self.remembered.insert(digest, identity.clone());
        Ok(identity)
    }

    /// The issuer of tokens that a token names. One tenant's own settings go before those for many.
    fn issuer_of(&self, token: &UnverifiedToken) -> Option<&Arc<Issuer>> {
        let is_named = |issuer: &&Arc<Issuer>| {
            let name = tenants::issuer_for(&issuer.settings.issuer, token.claims());
            issuer.tokens.is_some() && name.is_some_and(|name| name == token.string_claim("iss"))
        };
        self.all.iter().filter(is_named).min_by_key(|issuer| issuer.settings.has_tenants())
    }
}

impl Issuer {
    /// Makes an identity of claims that this issuer is known to have made.
    pub fn identify(&self, mut claims: Claims, expires: i64, proof: Proof) -> Result<Identity, Invalid> {
        claims::mark_left_out(&mut claims);
        self.check_required(&claims)?;
        let subject = self.subject(&claims)?;
        let given = |(name, from): (&String, &String)| Some((name.clone(), claims::read(&claims, from)?));
        let attributes: BTreeMap<_, _> = self.settings.attributes().into_iter().filter_map(given).collect();
        let of_attribute = attributes.iter().find_map(|(name, claim)| Some((name, claim.cause()?)));
        let of_claim = || claims.iter().find_map(|(name, value)| Some((name, claims::unknown_cause(value)?)));
        let doubt = of_attribute.or_else(of_claim).map(|(name, cause)| match name.as_str() {
            reserved::MISSING => format!("some are unknown: {cause}"),
            name => format!("{} is unknown: {cause}", json::quoted(name)),
        });
        let token = Value::from(claims).to_string();
        Ok(Identity { subject, token, attributes: attributes.into(), doubt, expires, proof })
    }

    fn check_required(&self, claims: &Claims) -> Result<(), Invalid> {
        for (name, allowed) in &self.settings.required_claims {
            let values = match claims::read(claims, name) {
                Some(Claim::Given(Value::Array(values))) => values,
                Some(Claim::Given(value)) => vec![value],
                _ => Vec::new(),
            };
            let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), Into::into);
            if !values.iter().any(|value| allowed.0.contains(&text(value))) {
                return Err(Invalid(format!(
                    "the claim `{name}` is missing, or has a value that is not accepted"
                )));
            }
        }
        Ok(())
    }

    fn subject(&self, claims: &Claims) -> Result<EntityKey, Invalid> {
        let IssuerSettings { subject_claim, subject_type, subject_prefix, .. } = &self.settings;
        let named = match claims::read(claims, subject_claim) {
            Some(Claim::Given(value)) => value,
            Some(Claim::Unverified) => {
                return Err(Invalid(format!("the issuer has not verified the claim `{subject_claim}`")));
            }
            _ => Value::Null,
        };
        let name = match claims::single(&named) {
            Value::String(name) if !name.is_empty() && self.settings.lowers_subjects() => name.to_lowercase(),
            Value::String(name) if !name.is_empty() => name.clone(),
            Value::Number(number) if !number.is_f64() => number.to_string(),
            _ => return Err(Invalid(format!("the claim `{subject_claim}` names no subject"))),
        };
        let id = match tenants::id(claims.get(tenants::CLAIM)).filter(|_| self.settings.has_tenants()) {
            Some(tenant) => subject_prefix.replace(tenants::PLACEHOLDER, tenant) + &name,
            None => format!("{subject_prefix}{name}"),
        };
        if self.taken.iter().any(|prefix| id.starts_with(prefix)) {
            return Err(Invalid("the subject begins with another issuer's prefix".into()));
        }
        EntityKey::checked(subject_type, &id, "subject")
    }
}

impl Identity {
    /// Fails if the identity has expired or lost its key. This does not know whether a session was signed out.
    pub(crate) fn check(&self) -> Result<(), Refusal> {
        match &self.proof {
            Proof::Key(..) if clock::unix_millis() >= self.expires => {
                Err(Refusal::bad_token("the token has expired"))
            }
            Proof::Key(tokens, key) => tokens.check_key(key),
            Proof::Session(_) if clock::unix_millis() >= self.expires => {
                Err(Refusal::anonymous("the session has expired"))
            }
            Proof::Session(_) => Ok(()),
        }
    }
}
