use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde_json::{Value, json};

/// Seconds since 1970.
pub fn now() -> f64 {
    attrium_system::clock::unix_millis() as f64 / 1000.0
}

/// One signing key of an issuer.
pub struct Issuer {
    pub name: String,
    pub key_id: String,
    pub key: EncodingKey,
}

impl Issuer {
    pub fn new(name: &str, key_id: &str) -> Self {
        let key = EncodingKey::from_ec_der(
            &rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap().serialize_der(),
        );
        Self { name: name.into(), key_id: key_id.into(), key }
    }

    pub fn jwk(&self) -> Value {
        let mut jwk = json!(Jwk::from_encoding_key(&self.key, Algorithm::ES256).unwrap());
        jwk["kid"] = self.key_id.clone().into();
        jwk
    }

    pub fn jwks(&self) -> String {
        json!({"keys": [self.jwk()]}).to_string()
    }

    /// Valid claims for the audience `todo`, with `changes` applied. A null there removes a claim.
    pub fn claims(&self, subject: &str, changes: Value) -> Value {
        let mut claims = json!({"iss": self.name, "aud": "todo", "sub": subject, "exp": now() as u64 + 3600});
        let members = claims.as_object_mut().unwrap();
        members.extend(changes.as_object().unwrap().clone());
        members.retain(|_, value| !value.is_null());
        claims
    }

    /// A value for `Authorization`.
    pub fn bearer_with(&self, subject: &str, changes: Value) -> String {
        let mut header = Header::new(Algorithm::ES256);
        header.kid = Some(self.key_id.clone());
        format!(
            "Bearer {}",
            jsonwebtoken::encode(&header, &self.claims(subject, changes), &self.key).unwrap()
        )
    }

    pub fn bearer(&self, subject: &str) -> String {
        self.bearer_with(subject, json!({}))
    }
}
