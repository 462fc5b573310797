//! What `io.jwt.decode_verify` requires of a token.

use regorus::Value;
use regorus::value::Object;

use super::algorithm::{Algorithm, Rules};
use super::keys::{self, Key, Material};
use super::token::{Header, Token, optional_string};
use crate::call::{Outcome, as_str, error, field};
use crate::numbers;

/// An empty string means that the constraint was not given.
pub struct Constraints<'a> {
    keys: Vec<Key>,
    algorithm: &'a str,
    issuer: &'a str,
    audience: &'a str,
    now_seconds: f64,
}

impl<'a> Constraints<'a> {
    pub fn read(object: &'a Object, now_ns: i64) -> Outcome<Self> {
        let is_known =
            |name| matches!(as_str(name), Some("cert" | "secret" | "alg" | "iss" | "aud" | "time"));
        if !object.keys().all(is_known) {
            return Err(error("the constraints are cert, secret, alg, iss, aud and time"));
        }
        let keys = match (field(object, "cert"), optional_string(object, "secret")?) {
            (None, "") => return Err(error("the constraints need a cert or a secret")),
            (None, secret) => vec![Key::bare(Material::Secret(secret.into()))],
            (Some(_), "") => keys::parse(optional_string(object, "cert")?)?,
            (Some(_), _) => return Err(error("the constraints have both a cert and a secret")),
        };
        let now_ns = field(object, "time").map_or(Some(now_ns as f64), numbers::nearest_float);
        let now_ns = now_ns.filter(|time| (0.0..f64::INFINITY).contains(time));
        Ok(Self {
            keys,
            algorithm: optional_string(object, "alg")?,
            issuer: optional_string(object, "iss")?,
            audience: optional_string(object, "aud")?,
            now_seconds: now_ns.ok_or_else(|| error("time must be a number that is not negative"))? / 1e9,
        })
    }

    pub fn accept_signature(&self, token: &Token, header: &Header) -> Outcome<bool> {
        let is_allowed = self.algorithm.is_empty() || self.algorithm == header.algorithm;
        if header.algorithm.is_empty() || header.has_unknown_critical_field || !is_allowed {
            return Ok(false);
        }
        let signature = token.signature()?;
        // Only a token's header may use this newer name for EdDSA.
        let name = if header.algorithm == "Ed25519" { "EdDSA" } else { header.algorithm };
        let Some(algorithm) = Algorithm::named(name) else { return Ok(false) };
        let verifies =
            |key: &Key| algorithm.verify(&key.material, token.signed_text(), &signature, Rules::Strict);
        Ok(keys::candidates(&self.keys, header).into_iter().any(verifies))
    }

    pub fn accept_claims(&self, claims: &Object) -> Outcome<bool> {
        let date = |name| {
            let seconds = field(claims, name).map(numbers::nearest_float);
            seconds
                .map(|seconds| seconds.ok_or_else(|| error(format!("{name} must be a number"))))
                .transpose()
        };
        Ok((self.issuer.is_empty() || optional_string(claims, "iss")? == self.issuer)
            && self.accept_audience(field(claims, "aud"))
            && date("exp")?.is_none_or(|expiry| self.now_seconds < expiry)
            && date("nbf")?.is_none_or(|start| self.now_seconds >= start))
    }

    /// A token that names an audience is rejected unless the constraints name it too.
    fn accept_audience(&self, claim: Option<&Value>) -> bool {
        let is_ours = |audience| as_str(audience) == Some(self.audience);
        match claim {
            None => self.audience.is_empty(),
            Some(Value::Array(audiences)) => audiences.iter().any(is_ours),
            Some(audience) => is_ours(audience),
        }
    }
}
