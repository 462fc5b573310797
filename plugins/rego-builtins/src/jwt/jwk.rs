//! JSON Web Keys. One key that cannot be read makes its whole set an error.

use ed25519_dalek::SigningKey;
use regorus::Value;
use regorus::value::Object;
use rsa::BigUint;
use serde::de::IgnoredAny;

use super::algorithm::Algorithm;
use super::keys::{Key, Material, Private, invalid_key};
use super::token::{json_object, optional_string};
use crate::NoValue;
use crate::call::{Outcome, as_str, error, field};
use crate::formats::binary::decode_base64url;

/// The registered algorithms that a key may state, besides those that verify tokens.
const OTHER_ALGORITHMS: &str = "none ES256K Ed25519 RSA1_5 RSA-OAEP RSA-OAEP-256 RSA-OAEP-384 RSA-OAEP-512 dir \
    A128KW A192KW A256KW A128GCMKW A192GCMKW A256GCMKW ECDH-ES ECDH-ES+A128KW ECDH-ES+A192KW ECDH-ES+A256KW \
    PBES2-HS256+A128KW PBES2-HS384+A192KW PBES2-HS512+A256KW A128GCM A192GCM A256GCM A128CBC-HS256 \
    A192CBC-HS384 A256CBC-HS512";

/// Reads a set, or a single key. Text after it is ignored.
pub fn parse_set(text: &str) -> Outcome<Vec<Key>> {
    let mut values = serde_json::Deserializer::from_str(text).into_iter::<IgnoredAny>();
    values.next();
    let object =
        json_object(text.get(..values.byte_offset()).unwrap_or(text)).map_err(|failure| match failure {
            NoValue::Error(_) => error("the key is neither PEM nor a JWK"),
            other => other,
        })?;
    match field(&object, "keys") {
        None => Ok(vec![parse(&object)?]),
        Some(Value::Array(keys)) => {
            keys.iter().map(|key| parse(key.as_object().map_err(|_| invalid_key())?)).collect()
        }
        Some(_) => Err(error("the keys of a JWK set must be an array")),
    }
}

/// Decodes a required field. OPA takes either alphabet of base64, with or without padding.
fn bytes(jwk: &Object, name: &str) -> Outcome<Vec<u8>> {
    match optional_string(jwk, name)? {
        "" => Err(error(format!("a JWK lacks {name}"))),
        text => decode_base64url(&text.replace('+', "-").replace('/', "_")),
    }
}

fn nullable_string<'a>(jwk: &'a Object, name: &str) -> Outcome<&'a str> {
    if field(jwk, name) == Some(&Value::Null) { Ok("") } else { optional_string(jwk, name) }
}

fn parse(jwk: &Object) -> Outcome<Key> {
    check_metadata(jwk)?;
    let key_type = optional_string(jwk, "kty")?;
    let material = match key_type {
        "oct" => Material::Secret(bytes(jwk, "k")?),
        "RSA" if bytes(jwk, "e")?.last().is_none_or(|last| last % 2 == 0) => return Err(invalid_key()),
        "RSA" => Material::rsa(&bytes(jwk, "n")?, &bytes(jwk, "e")?)?,
        "EC" => {
            let x = bytes(jwk, "x")?;
            let y = bytes(jwk, "y")?;
            if x.len() != y.len() {
                return Err(invalid_key());
            }
            Material::elliptic(optional_string(jwk, "crv")?, &[vec![4], x, y].concat())?
        }
        "OKP" => match optional_string(jwk, "crv")? {
            "Ed25519" => Material::ed25519(&bytes(jwk, "x")?)?,
            "X25519" if bytes(jwk, "x")?.len() == 32 => Material::Unusable,
            _ => return Err(invalid_key()),
        },
        _ => return Err(error("a JWK's kty must be oct, RSA, EC or OKP")),
    };
    let is_private = key_type != "oct" && field(jwk, "d").is_some();
    let private = is_private.then(|| private(jwk, &material)).transpose()?;
    Ok(Key {
        material,
        private,
        algorithm: optional_string(jwk, "alg")?.to_owned(),
        id: nullable_string(jwk, "kid")?.to_owned(),
    })
}

fn private(jwk: &Object, public: &Material) -> Outcome<Private> {
    let secret = bytes(jwk, "d")?;
    let fits_public_key = match public {
        Material::P256(_) | Material::P384(_) | Material::P521(_) => secret.len() == bytes(jwk, "x")?.len(),
        Material::Ed25519(public) => {
            SigningKey::try_from(secret.as_slice()).is_ok_and(|key| key.verifying_key() == *public)
        }
        _ => true,
    };
    if !fits_public_key {
        return Err(invalid_key());
    }
    let mut rsa_primes = Vec::new();
    if matches!(public, Material::Rsa(_)) {
        rsa_primes.push(BigUint::from_bytes_be(&bytes(jwk, "p")?));
        rsa_primes.push(BigUint::from_bytes_be(&bytes(jwk, "q")?));
    }
    Ok(Private { secret, rsa_primes })
}

/// OPA checks the form of these fields, though `use` and `key_ops` do not restrict the key.
fn check_metadata(jwk: &Object) -> Outcome<()> {
    for name in ["use", "x5t", "x5t#S256", "x5u"] {
        nullable_string(jwk, name)?;
    }
    let algorithm = optional_string(jwk, "alg")?;
    let is_known =
        Algorithm::named(algorithm).is_some() || OTHER_ALGORITHMS.split(' ').any(|other| other == algorithm);
    if field(jwk, "alg").is_some() && !is_known {
        return Err(error("a JWK states an unknown algorithm"));
    }

    let is_list_of = |name, is_valid: fn(&str) -> bool| match field(jwk, name) {
        None | Some(Value::Null) => true,
        Some(Value::Array(list)) => list.iter().all(|element| as_str(element).is_some_and(is_valid)),
        Some(_) => false,
    };
    if !is_list_of("key_ops", |_| true) || !is_list_of("x5c", is_certificate) {
        return Err(error("a JWK has invalid key_ops or x5c"));
    }
    Ok(())
}

fn is_certificate(base64: &str) -> bool {
    use x509_cert::der::Decode;
    crate::formats::binary::decode_base64(base64)
        .is_ok_and(|der| x509_cert::Certificate::from_der(&der).is_ok())
}
