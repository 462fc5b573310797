//! The issuers, and the subjects that their claims name.

use std::path::Path;
use std::sync::Arc;

use attrium_jose::{Claims, Fingerprint};
use attrium_model::{EntityKey, Invalid, Problem};
use attrium_system::clock;
use attrium_transport::{Client, tls};
use serde_json::Value;
use sha2::{Digest, Sha256};

use super::settings::IssuerSettings;
use super::tokens;
use super::tokens::{TokenVerifier, Verified};
use crate::gate::refusal::Refusal;

/// Memory for tokens whose signatures have been checked.
const REMEMBERED_BYTES: u64 = 16 << 20;

/// A verified subject.
pub struct Identity {
    pub subject: EntityKey,
    /// All its claims, as a JSON object.
    pub(crate) token: String,
    /// The claims that its issuer may give as attributes.
    pub(crate) attributes: Arc<Claims>,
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
    /// Reads the issuers' files, which are relative to `folder`. It asks no URL yet.
    pub async fn new(settings: &[IssuerSettings], folder: &Path) -> Result<Self, Problem> {
        let mut all = Vec::new();
        for own in settings {
            let client =
                Client::for_documents(tls::trust(own.ca.as_ref().map(|ca| folder.join(ca)).as_deref())?);
            let tokens = match own.saml {
                None => Some(Arc::new(TokenVerifier::new(own, folder, &client).await.map_err(Problem::new)?)),
                Some(_) => None,
            };
            let rivals = settings.iter().filter(|other| {
                other.subject_type == own.subject_type
                    && other.subject_prefix.len() > own.subject_prefix.len()
            });
            let taken = rivals.map(|other| other.subject_prefix.clone()).collect();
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

    /// The identity in a bearer token. A remembered one may have lapsed, so call [`Identity::check`] too.
    pub(crate) async fn bearer(&self, token: &str) -> Result<Arc<Identity>, Refusal> {
        let digest = Sha256::digest(token).into();
        if let Some(identity) = self.remembered.get(&digest) {
            return Ok(identity);
        }
        let token = tokens::parse(token)?;
        let mut named = self.all.iter().filter(|issuer| token.string_claim("iss") == issuer.settings.issuer);
        let (issuer, tokens, audience) = named
            .find_map(|issuer| Some((issuer, issuer.tokens.as_ref()?, issuer.settings.audience.as_ref()?)))
            .ok_or_else(|| {
                Refusal::bad_token("the token's issuer is not trusted").because(tokens::describe(&token))
            })?;
        // This is boxed, so that a request with a remembered token does not carry its state.
        let Verified { claims, expires, key } = Box::pin(tokens.verify(token, &audience.0)).await?;
        let identity = Arc::new(
            issuer.identify(claims, expires, Proof::Key(tokens.clone(), key)).map_err(Refusal::bad_token)?,
        );
        self.remembered.insert(digest, identity.clone());
        Ok(identity)
    }
}

impl Issuer {
    /// Makes an identity of claims that this issuer is known to have made.
    pub fn identify(&self, claims: Claims, expires: i64, proof: Proof) -> Result<Identity, Invalid> {
        let IssuerSettings { subject_claim, subject_type, subject_prefix, .. } = &self.settings;
        // SAML gives every attribute as a list.
        let named = claim(&claims, subject_claim).map(|value| match value.as_array().map(Vec::as_slice) {
            Some([only]) => only,
            _ => value,
        });
        let id = match named {
            Some(Value::String(name)) if !name.is_empty() => format!("{subject_prefix}{name}"),
            Some(Value::Number(number)) if !number.is_f64() => format!("{subject_prefix}{number}"),
            _ => return Err(Invalid(format!("the claim `{subject_claim}` names no subject"))),
        };
        // At some issuers, anyone can type in anyone's address.
        if subject_claim == "email"
            && claims.get("email_verified").is_some_and(|verified| verified != true && verified != "true")
        {
            return Err(Invalid("the issuer has not verified the email address".into()));
        }
        if self.taken.iter().any(|prefix| id.starts_with(prefix)) {
            return Err(Invalid("the subject begins with another issuer's prefix".into()));
        }
        let subject = EntityKey::checked(subject_type, &id, "subject")?;
        let given = |(name, from): (&String, &String)| Some((name.clone(), claim(&claims, from)?.clone()));
        let attributes = Arc::new(self.settings.attributes().into_iter().filter_map(given).collect());
        Ok(Identity { subject, token: Value::from(claims).to_string(), attributes, expires, proof })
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

/// Finds a claim by its name, or else by a path with dots.
pub(crate) fn claim<'a>(claims: &'a Claims, name: &str) -> Option<&'a Value> {
    let nested = || {
        let (first, rest) = name.split_once('.')?;
        claim(claims.get(first)?.as_object()?, rest)
    };
    claims.get(name).or_else(nested).filter(|value| !value.is_null())
}
