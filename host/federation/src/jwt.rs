//! Signs and checks JWTs. Each kind has its own `typ`, so that none can pass for another.

use attrium_model::{Invalid, json};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::jwk::{AlgorithmParameters, Jwk, ThumbprintHash};
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey, EncodingKey, Header, Validation};
use serde::Serialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::Value;
use sha2::{Digest, Sha256};

use crate::{now, refuse};

pub const MAX_BYTES: usize = 64 << 10;
const MAX_KEYS: usize = 100;
/// How far another machine's clock may be ahead. Nothing is taken past its expiry.
pub const SKEW: i64 = 60;

pub fn encode(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

pub fn decode(text: &str) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(text).ok()
}

pub fn decode_json(text: &str) -> Option<Value> {
    json::parse(&decode(text)?).ok()
}

pub fn digest(text: &str) -> String {
    encode(Sha256::digest(text))
}

pub fn random<const BYTES: usize>() -> Result<[u8; BYTES], Invalid> {
    let mut bytes = [0; BYTES];
    aws_lc_rs::rand::fill(&mut bytes).or_else(|_| refuse("the system gave no random numbers"))?;
    Ok(bytes)
}

pub fn nonce() -> Result<String, Invalid> {
    random::<18>().map(encode)
}

/// RFC 7638.
pub fn thumbprint(key: &Jwk) -> Result<String, Invalid> {
    key.thumbprint(ThumbprintHash::SHA256).or_else(|_| refuse("a key is of an unknown kind"))
}

/// The public keys in a JWK set, or in one JWK.
pub fn public_keys(document: &Value) -> Result<Vec<Jwk>, Invalid> {
    let listed =
        document.get("keys").and_then(Value::as_array).map_or(std::slice::from_ref(document), Vec::as_slice);
    let keys = listed
        .iter()
        .take(MAX_KEYS)
        .filter(|key| key.get("d").is_none())
        .filter_map(|key| serde_json::from_value::<Jwk>(key.clone()).ok());
    let keys: Vec<Jwk> =
        keys.filter(|key| !matches!(key.algorithm, AlgorithmParameters::OctetKey(_))).collect();
    if keys.is_empty() {
        refuse("there is no public key here; `attrium key FILE` prints one")
    } else {
        Ok(keys)
    }
}

/// A private key on P-256.
#[derive(Clone)]
pub struct Key {
    private: EncodingKey,
    pub public: Jwk,
    /// Its thumbprint.
    pub id: String,
}

impl Key {
    /// Returns a new one, in the form that [`Self::parse`] reads.
    pub fn generate() -> Result<String, Invalid> {
        use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
        let made =
            EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).and_then(|pair| pair.to_pkcs8v1());
        made.map(encode).or_else(|_| refuse("a key cannot be made"))
    }

    /// PKCS #8, in base64url.
    pub fn parse(text: &str) -> Result<Self, Invalid> {
        let read = || {
            let private = EncodingKey::from_ec_der(&decode(text)?);
            let mut public = Jwk::from_encoding_key(&private, Algorithm::ES256).ok()?;
            let id = public.common.key_id.insert(thumbprint(&public).ok()?).clone();
            Some(Self { private, public, id })
        };
        read().map_or_else(|| refuse("a private key is damaged"), Ok)
    }

    pub fn sign(&self, kind: &str, claims: &impl Serialize) -> Result<String, Invalid> {
        self.sign_with(
            Header { typ: Some(kind.into()), kid: Some(self.id.clone()), ..Header::new(Algorithm::ES256) },
            claims,
        )
    }

    /// For a holder, whose key no one has beforehand.
    pub fn sign_showing(&self, kind: &str, claims: &impl Serialize) -> Result<String, Invalid> {
        self.sign_with(
            Header {
                typ: Some(kind.into()),
                jwk: Some(self.public.clone()),
                ..Header::new(Algorithm::ES256)
            },
            claims,
        )
    }

    fn sign_with(&self, header: Header, claims: &impl Serialize) -> Result<String, Invalid> {
        jsonwebtoken::encode(&header, claims, &self.private).or_else(|_| refuse("signing failed"))
    }
}

/// A JWT of which nothing is to be believed yet.
pub struct Unchecked<'a> {
    token: &'a str,
    header: Header,
    pub claims: Value,
}

impl<'a> Unchecked<'a> {
    /// A `kind` that begins with `+` is a suffix.
    pub fn parse(token: &'a str, kind: &str) -> Result<Self, Invalid> {
        if token.len() > MAX_BYTES {
            return refuse(format_args!("it is over the limit of {} KiB", MAX_BYTES >> 10));
        }
        let claims = token.split('.').nth(1).and_then(decode_json).filter(Value::is_object);
        let Some((header, claims)) = jsonwebtoken::decode_header(token).ok().zip(claims) else {
            return refuse("it is no JWT");
        };
        let fits = |typ: &str| typ == kind || (kind.starts_with('+') && typ.ends_with(kind));
        if !header.typ.as_deref().is_some_and(fits) || header.crit.is_some() {
            return refuse(format_args!("its `typ` is not {}", kind.trim_start_matches('+')));
        }
        Ok(Self { token, header, claims })
    }

    pub fn text(&self, name: &str) -> &str {
        self.claims.get(name).and_then(Value::as_str).unwrap_or_default()
    }

    pub fn names_none_of(&self, keys: &[Jwk]) -> bool {
        self.header.kid.is_some() && keys.iter().all(|key| key.common.key_id != self.header.kid)
    }

    /// Checks the signature, and whichever times it has.
    pub fn verify<T: DeserializeOwned>(&self, keys: &[Jwk]) -> Result<T, Invalid> {
        let mut validation = Validation::new(self.header.alg);
        validation.set_required_spec_claims::<&str>(&[]);
        (validation.validate_exp, validation.validate_aud) = (false, false);
        let signed = |key: &Jwk| {
            let key = DecodingKey::from_jwk(key).ok().filter(|key| {
                key.family() == self.header.alg.family() && key.family() != AlgorithmFamily::Hmac
            });
            key.is_some_and(|key| jsonwebtoken::decode::<IgnoredAny>(self.token, &key, &validation).is_ok())
        };
        if !keys.iter().any(signed) {
            return refuse("its signature is wrong");
        }
        let is_past =
            |name, then: i64| self.claims.get(name).map(|time| time.as_f64().map(|time| time <= then as f64));
        if is_past("exp", now()).is_some_and(|is_past| is_past != Some(false)) {
            return refuse("it has expired");
        }
        if ["nbf", "iat"]
            .iter()
            .any(|name| is_past(name, now() + SKEW).is_some_and(|is_past| is_past != Some(true)))
        {
            return refuse("it is not valid yet");
        }
        T::deserialize(&self.claims).or_else(|_| refuse("it lacks a claim, or has a malformed one"))
    }

    /// Checks it against the key that it shows, and returns that key's thumbprint too.
    pub fn verify_holder<T: DeserializeOwned>(&self) -> Result<(T, String), Invalid> {
        let Some(key) = &self.header.jwk else { return refuse("it shows no key") };
        Ok((self.verify(std::slice::from_ref(key))?, thumbprint(key)?))
    }
}
