//! An issuer's key set, and the signatures that it verifies.

use attrium_model::json;
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey, Header, Validation};
use serde::de::IgnoredAny;
use serde_json::Value;
use sha2::{Digest, Sha256};

const MAX_KEYS: usize = 100;
/// RFC 7518 asks for a secret as long as the hash.
const MIN_SECRET_BYTES: usize = 32;

/// Names a key by its content.
pub type Fingerprint = [u8; 32];

struct Key {
    id: Option<String>,
    /// The one algorithm that it is for, if it says.
    algorithm: Option<Algorithm>,
    key: DecodingKey,
    fingerprint: Fingerprint,
}

pub struct Keys(Vec<Key>);

impl Keys {
    /// Reads a JWK set, or one JWK. A shared secret counts only if the set `is_private`.
    pub fn parse(text: &str, is_private: bool) -> Result<Self, String> {
        const FORM: &str = r#"expected a JSON Web Key Set, like {"keys": [{"kty": "RSA", …}]}"#;
        // The parser's message names a place, and quotes nothing.
        let document = json::parse(text.as_bytes()).map_err(|error| format!("{error}; {FORM}"))?;
        let listed = match document.get("keys").and_then(Value::as_array) {
            Some(keys) => keys.as_slice(),
            None if document.get("kty").is_some() => std::slice::from_ref(&document),
            None => return Err(FORM.into()),
        };
        if listed.len() > MAX_KEYS {
            return Err(format!("there are more keys than the limit of {MAX_KEYS}"));
        }
        // Issuers list keys for encryption, and of newer kinds, beside those that sign tokens.
        let keys: Vec<Key> = listed.iter().filter_map(|jwk| Key::parse(jwk, is_private)).collect();
        if keys.is_empty() && !listed.is_empty() {
            let kinds =
                "RSA, P-256, P-384 or Ed25519 signing key, nor in a file a secret of 32 bytes or more";
            return Err(format!("there is no {kinds}"));
        }
        Ok(Self(keys))
    }

    pub fn has(&self, fingerprint: &Fingerprint) -> bool {
        self.0.iter().any(|key| key.fingerprint == *fingerprint)
    }

    pub fn has_id(&self, header: &Header) -> bool {
        header.kid.is_some() && self.0.iter().any(|key| key.id == header.kid)
    }

    /// Whether a token with this header could be one of these keys'.
    pub fn knows(&self, header: &Header) -> bool {
        self.named(header).next().is_some()
    }

    fn named(&self, header: &Header) -> impl Iterator<Item = &Key> {
        self.0.iter().filter(|key| header.kid.is_none() || key.id.is_none() || key.id == header.kid)
    }

    /// Checks the signature, the issuer and the audience, and says which key signed.
    pub fn verify(
        &self,
        token: &str,
        header: &Header,
        issuer: &str,
        audience: &[String],
    ) -> Result<Fingerprint, &'static str> {
        let mut validation = Validation::new(header.alg);
        validation.set_issuer(&[issuer]);
        validation.set_audience(audience);
        validation.set_required_spec_claims(&["iss", "aud"]);
        // The caller checks times, with no leeway past the expiry.
        validation.validate_exp = false;

        let fits = |key: &&Key| {
            key.key.family() == header.alg.family() && key.algorithm.is_none_or(|only| only == header.alg)
        };
        let mut cause = "the token's algorithm is not its key's";
        for key in self.named(header).filter(fits) {
            match jsonwebtoken::decode::<IgnoredAny>(token, &key.key, &validation)
                .map_err(|error| error.into_kind())
            {
                Ok(_) => return Ok(key.fingerprint),
                Err(ErrorKind::InvalidAudience | ErrorKind::MissingRequiredClaim(_)) => {
                    return Err("the token is not for this audience");
                }
                Err(ErrorKind::InvalidIssuer) => return Err("the token is another issuer's"),
                Err(ErrorKind::InvalidSignature) => cause = "the token's signature is wrong",
                Err(_) => cause = "the token is malformed",
            }
        }
        Err(cause)
    }
}

impl Key {
    fn parse(jwk: &Value, is_private: bool) -> Option<Self> {
        let text = |name| jwk.get(name).and_then(Value::as_str);
        let operations = jwk.get("key_ops").and_then(Value::as_array);
        if text("use").is_some_and(|purpose| purpose != "sig")
            || operations.is_some_and(|all| !all.iter().any(|one| one == "verify"))
            || text("crv").is_some_and(|curve| !["P-256", "P-384", "Ed25519"].contains(&curve))
        {
            return None;
        }
        let algorithm = text("alg").map(str::parse).transpose().ok()?;
        let key = DecodingKey::from_jwk(&serde_json::from_value::<Jwk>(jwk.clone()).ok()?).ok()?;
        if key.family() == AlgorithmFamily::Hmac
            && !(is_private && key.try_get_as_bytes().ok()?.len() >= MIN_SECRET_BYTES)
        {
            return None;
        }
        let content = Value::from_iter(["kid", "n", "e", "x", "y", "k"].map(text));
        Some(Self {
            id: text("kid").map(Into::into),
            algorithm,
            key,
            fingerprint: Sha256::digest(content.to_string()).into(),
        })
    }
}
