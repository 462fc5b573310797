//! An issuer of JSON Web Tokens: its discovery document, and the checks of one token.

use std::path::Path;
use std::sync::Arc;

use attrium_model::{clock, json};
use attrium_transport::Client;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::Algorithm;
use serde::Deserialize;
use serde_json::Value;

use super::keys::{Fingerprint, Keys};
use super::published::{Location, Published};
use super::{Claims, IssuerSettings};
use crate::gate::{Outcome, Refusal};

const MAX_TOKEN_BYTES: usize = 32 << 10;
/// How far an issuer's clock may be ahead, in milliseconds.
const LEEWAY: i64 = 60_000;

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

pub struct Provider {
    keys: Keys,
    pub discovery: Discovery,
}

pub struct Tokens {
    issuer: String,
    /// Left out, any that fits the key.
    algorithms: Option<Vec<Algorithm>>,
    pub provider: Arc<Published<Provider>>,
}

/// A token that has been read, and not yet believed.
pub struct Unverified<'a> {
    text: &'a str,
    claims: Claims,
}

pub struct Verified {
    pub claims: Claims,
    /// In milliseconds since 1970.
    pub expires: i64,
    pub key: Fingerprint,
}

impl<'a> Unverified<'a> {
    pub fn parse(text: &'a str) -> Result<Self, Refusal> {
        if text.len() > MAX_TOKEN_BYTES {
            return Err(Refusal::bad_token(format_args!(
                "the token is over the limit of {} KiB",
                MAX_TOKEN_BYTES >> 10
            )));
        }
        let payload = text.split('.').nth(1).and_then(|payload| URL_SAFE_NO_PAD.decode(payload).ok());
        match payload.map(|payload| json::parse(&payload)) {
            Some(Ok(Value::Object(claims))) => Ok(Self { text, claims }),
            _ => Err(Refusal::bad_token("the token is no signed JSON Web Token")),
        }
    }

    /// For the operator, who may be looking for a stray slash.
    pub fn describe(&self) -> String {
        let [issuer, audience] =
            ["iss", "aud"].map(|name| self.claims.get(name).unwrap_or(&Value::Null).to_string());
        format!("it has iss {issuer:.200} and aud {audience:.200}")
    }

    pub fn issuer(&self) -> Option<&str> {
        self.claims.get("iss")?.as_str()
    }
}

impl Tokens {
    pub async fn new(settings: &IssuerSettings, folder: &Path, client: &Client) -> Result<Self, String> {
        let jwks = settings.jwks.as_ref().map(|jwks| Location::new(jwks, folder));
        let (issuer, client, is_file) =
            (settings.issuer.clone(), client.clone(), jwks.as_ref().is_some_and(Location::is_file));
        let load = move || {
            let (issuer, client, jwks) = (issuer.clone(), client.clone(), jwks.clone());
            Box::pin(async move {
                let discovery =
                    if jwks.is_none() { discover(&issuer, &client).await? } else { Discovery::default() };
                let jwks = jwks.unwrap_or_else(|| Location::Url(discovery.jwks_uri.clone()));
                Ok(Provider {
                    keys: jwks.read(&client, |text| Keys::parse(text, jwks.is_file())).await?,
                    discovery,
                })
            }) as _
        };
        let provider = Published::new(is_file, Box::new(load)).await?;
        Ok(Self { issuer: settings.issuer.clone(), algorithms: settings.algorithms.clone(), provider })
    }

    pub async fn verify(&self, token: Unverified<'_>, audience: &[String]) -> Result<Verified, Refusal> {
        let (described, Unverified { text, claims }) = (token.describe(), token);
        let header = jsonwebtoken::decode_header(text).ok();
        let header = header
            .filter(|header| self.algorithms.as_ref().is_none_or(|allowed| allowed.contains(&header.alg)))
            .ok_or_else(|| Refusal::bad_token("the token's algorithm is not accepted"))?;
        let has_key = |Provider { keys, .. }: &Provider| {
            keys.has_id(&header) || keys.verify(text, &header, &self.issuer, audience).is_ok()
        };
        let provider = self.provider.get(has_key).await.map_err(no_keys)?;
        if !provider.keys.knows(&header) {
            let unknown = || Refusal::bad_token("the issuer publishes no key with the token's id");
            return Err(self.provider.failure().map_or_else(unknown, no_keys));
        }
        let key = provider
            .keys
            .verify(text, &header, &self.issuer, audience)
            .map_err(|cause| Refusal::bad_token(cause).because(described))?;

        // The issuer signed these too, but not as proof of who bears them.
        if claims.contains_key("cnf")
            || header.typ.is_some_and(|kind| kind.to_lowercase().ends_with("logout+jwt"))
        {
            return Err(Refusal::bad_token("the token is bound to a key, or is a logout token"));
        }

        let time = |name| claims.get(name).map(|time| time.as_f64().map(|seconds| (seconds * 1000.0) as i64));
        let now = clock::unix_millis();
        if [time("nbf"), time("iat")].iter().flatten().any(|time| time.is_none_or(|time| time > now + LEEWAY))
        {
            return Err(Refusal::bad_token("the token is not valid yet"));
        }
        match time("exp").flatten() {
            Some(expires) if now < expires => Ok(Verified { claims, expires, key }),
            Some(_) => Err(Refusal::bad_token("the token has expired")),
            None => Err(Refusal::bad_token("the token has no expiry")),
        }
    }

    pub fn still_publishes(&self, key: &Fingerprint) -> Result<(), Refusal> {
        let published = self.provider.current().map_err(no_keys)?.keys.has(key);
        published.then_some(()).ok_or_else(|| Refusal::bad_token("the issuer has withdrawn the token's key"))
    }
}

fn no_keys(cause: String) -> Refusal {
    Refusal::new(Outcome::Undecided, "the issuer's keys cannot be had").because(cause)
}

async fn discover(issuer: &str, client: &Client) -> Result<Discovery, String> {
    let parse = |text: &str| {
        let found: Discovery =
            serde_json::from_str(text).map_err(|error| format!("this is no discovery document: {error}"))?;
        if found.issuer != issuer {
            return Err(format!(
                "the issuer calls itself {}, and `issuer` must be just that",
                json::quoted(&found.issuer)
            ));
        }
        let endpoints = [&found.jwks_uri, &found.authorization_endpoint, &found.token_endpoint];
        let is_plain = |url: &String| !url.is_empty() && !url.starts_with("https:");
        if issuer.starts_with("https:") && endpoints.into_iter().chain(&found.userinfo_endpoint).any(is_plain)
        {
            return Err("an https issuer names an endpoint without https".into());
        }
        Ok(found)
    };
    Location::Url(format!("{}/.well-known/openid-configuration", issuer.trim_end_matches('/')))
        .read(client, parse)
        .await
}
