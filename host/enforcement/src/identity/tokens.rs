//! An issuer of JSON Web Tokens: its discovery document, and the checks of one token.

use std::path::Path;
use std::sync::Arc;

use attrium_jose::{
    Algorithm, Claims, DocumentError, DocumentLocation, Fingerprint, KeySet, KeySource, Parties, Published,
    TokenError, UnverifiedToken,
};
use attrium_model::{Invalid, json};
use attrium_system::clock;
use attrium_transport::Client;
use serde::Deserialize;
use serde_json::Value;

use super::documents;
use super::settings::IssuerSettings;
use crate::gate::refusal::{Outcome, Refusal};

const MAX_TOKEN_BYTES: usize = 32 << 10;

/// What OpenID Connect discovery tells.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Discovery {
    issuer: String,
    jwks_uri: String,
    pub authorization_endpoint: String,
    pub token_endpoint: String,
    pub userinfo_endpoint: Option<String>,
    pub token_endpoint_auth_methods_supported: Vec<String>,
}

/// What an issuer publishes.
pub struct Provider {
    keys: KeySet,
    pub discovery: Discovery,
}

pub struct TokenVerifier {
    issuer: String,
    /// The algorithms that are accepted. With `None`, any that fits the key is.
    algorithms: Option<Vec<Algorithm>>,
    pub provider: Arc<Published<Provider>>,
}

pub struct Verified {
    pub claims: Claims,
    /// When the token expires, in milliseconds since 1970.
    pub expires: i64,
    pub key: Fingerprint,
}

pub fn parse(text: &str) -> Result<UnverifiedToken<'_>, Refusal> {
    UnverifiedToken::parse(text, MAX_TOKEN_BYTES).map_err(refusal)
}

/// A token's issuer and audience, for an operator who may be looking for a stray slash.
pub fn describe(token: &UnverifiedToken) -> String {
    let claim = |name| token.claims().get(name).unwrap_or(&Value::Null).to_string();
    format!("it has iss {:.200} and aud {:.200}", claim("iss"), claim("aud"))
}

/// What a client is told of a fault in its token.
fn refusal(error: TokenError) -> Refusal {
    Refusal::bad_token(match error {
        TokenError::TooLarge(limit) => {
            return Refusal::bad_token(format_args!("the token is over the limit of {} KiB", limit >> 10));
        }
        TokenError::NotJwt => "the token is no signed JSON Web Token",
        TokenError::WrongAlgorithm => "the token's algorithm is not its key's",
        TokenError::WrongSignature => "the token's signature is wrong",
        TokenError::WrongIssuer => "the token is another issuer's",
        TokenError::WrongAudience => "the token is not for this audience",
        TokenError::Expired => "the token has expired",
        TokenError::NotYetValid => "the token is not valid yet",
        TokenError::Malformed | TokenError::WrongType(_) | TokenError::NoEmbeddedKey => {
            "the token is malformed"
        }
    })
}

impl TokenVerifier {
    pub async fn new(
        settings: &IssuerSettings,
        folder: &Path,
        client: &Client,
    ) -> Result<Self, DocumentError> {
        let jwks = settings.jwks.as_ref().map(|jwks| DocumentLocation::new(jwks, folder));
        let issuer = settings.issuer.clone();
        let client = client.clone();
        let is_file = jwks.as_ref().is_some_and(DocumentLocation::is_file);
        let source = if is_file { KeySource::IssuerFile } else { KeySource::IssuerUrl };
        let load = move || {
            let issuer = issuer.clone();
            let client = client.clone();
            let jwks = jwks.clone();
            async move {
                let discovery =
                    if jwks.is_none() { discover(&issuer, &client).await? } else { Discovery::default() };
                let jwks = jwks.unwrap_or_else(|| DocumentLocation::Url(discovery.jwks_uri.clone()));
                let keys = jwks.read(&client, |text| KeySet::parse(text, source)).await?;
                Ok(Provider { keys, discovery })
            }
        };
        let provider = documents::open(is_file, load).await?;
        Ok(Self { issuer: settings.issuer.clone(), algorithms: settings.algorithms.clone(), provider })
    }

    pub async fn verify(&self, token: UnverifiedToken<'_>, audience: &[String]) -> Result<Verified, Refusal> {
        let is_accepted =
            |algorithm| self.algorithms.as_ref().is_none_or(|allowed| allowed.contains(&algorithm));
        if !token.algorithm().is_some_and(is_accepted) {
            return Err(Refusal::bad_token("the token's algorithm is not accepted"));
        }
        let parties = Parties { issuer: &self.issuer, audience };
        let has_key = |Provider { keys, .. }: &Provider| {
            token.key_id().is_some_and(|id| keys.has_id(id)) || token.verify_signature(keys, parties).is_ok()
        };
        let provider = self.provider.get(has_key).await.map_err(no_keys)?;
        if !provider.keys.has_candidate(token.key_id()) {
            let unknown = || Refusal::bad_token("the issuer publishes no key with the token's id");
            return Err(self.provider.failure().map_or_else(unknown, no_keys));
        }
        let key = token
            .verify_signature(&provider.keys, parties)
            .map_err(|error| refusal(error).because(describe(&token)))?;

        // The issuer signs such tokens too, but not as proof of who bears them.
        if token.claims().get("cnf").is_some()
            || token.kind().is_some_and(|kind| kind.to_lowercase().ends_with("logout+jwt"))
        {
            return Err(Refusal::bad_token("the token is bound to a key, or is a logout token"));
        }

        token.check_start().map_err(refusal)?;
        match token.expiry_millis() {
            Some(expires) if clock::unix_millis() < expires => {
                Ok(Verified { claims: token.into_claims(), expires, key })
            }
            Some(_) => Err(refusal(TokenError::Expired)),
            None => Err(Refusal::bad_token("the token has no expiry")),
        }
    }

    /// Fails if the issuer no longer publishes a key.
    pub fn check_key(&self, key: &Fingerprint) -> Result<(), Refusal> {
        if self.provider.current().map_err(no_keys)?.keys.contains(key) {
            return Ok(());
        }
        Err(Refusal::bad_token("the issuer has withdrawn the token's key"))
    }
}

fn no_keys(cause: DocumentError) -> Refusal {
    Refusal::new(Outcome::Undecided, "the issuer's keys cannot be had").because(cause)
}

async fn discover(issuer: &str, client: &Client) -> Result<Discovery, DocumentError> {
    let parse = |text: &str| {
        let found: Discovery = serde_json::from_str(text)
            .map_err(|error| Invalid(format!("this is no discovery document: {error}")))?;
        if found.issuer != issuer {
            return Err(Invalid(format!(
                "the issuer calls itself {}, and `issuer` must be just that",
                json::quoted(&found.issuer)
            )));
        }
        let endpoints = [&found.jwks_uri, &found.authorization_endpoint, &found.token_endpoint];
        let is_plain = |url: &String| !url.is_empty() && !url.starts_with("https:");
        if issuer.starts_with("https:") && endpoints.into_iter().chain(&found.userinfo_endpoint).any(is_plain)
        {
            return Err(Invalid("an https issuer names an endpoint without https".into()));
        }
        Ok(found)
    };
    DocumentLocation::Url(format!("{}/.well-known/openid-configuration", issuer.trim_end_matches('/')))
        .read(client, parse)
        .await
}
