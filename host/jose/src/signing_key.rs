//! A private key on P-256, and the tokens that it signs.

use attrium_model::Invalid;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde::Serialize;

use crate::encoding::{decode, encode};
use crate::key_set::thumbprint;

#[derive(Clone)]
pub struct SigningKey {
    private: EncodingKey,
    public: Jwk,
    id: String,
}

impl SigningKey {
    /// Makes a key that is never stored.
    pub fn generate() -> Result<Self, Invalid> {
        Self::from_pkcs8(&Self::generate_pkcs8()?)
    }

    /// Makes a key, in the form that [`Self::from_pkcs8`] reads.
    pub(crate) fn generate_pkcs8() -> Result<String, Invalid> {
        let made =
            EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).and_then(|pair| pair.to_pkcs8v1());
        made.map(encode).map_err(|_| Invalid("a key cannot be made".into()))
    }

    /// Reads PKCS #8 in base64url.
    pub fn from_pkcs8(text: &str) -> Result<Self, Invalid> {
        let read = || {
            let private = EncodingKey::from_ec_der(&decode(text)?);
            let mut public = Jwk::from_encoding_key(&private, Algorithm::ES256).ok()?;
            let id = public.common.key_id.insert(thumbprint(&public).ok()?).clone();
            Some(Self { private, public, id })
        };
        read().ok_or_else(|| Invalid("a private key is damaged".into()))
    }

    /// The key's id, which is its thumbprint.
    pub fn id(&self) -> &str {
        &self.id
    }

    pub fn public(&self) -> &Jwk {
        &self.public
    }

    /// Signs a token whose `typ` is `kind`, and whose header names this key.
    pub fn sign(&self, kind: &str, claims: &impl Serialize) -> Result<String, Invalid> {
        self.sign_with(
            Header { typ: Some(kind.into()), kid: Some(self.id.clone()), ..Header::new(Algorithm::ES256) },
            claims,
        )
    }

    /// Signs a token whose header holds this key's public half, for a verifier that has never seen it.
    pub fn sign_with_embedded_key(&self, kind: &str, claims: &impl Serialize) -> Result<String, Invalid> {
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
        jsonwebtoken::encode(&header, claims, &self.private).map_err(|_| Invalid("signing failed".into()))
    }
}
