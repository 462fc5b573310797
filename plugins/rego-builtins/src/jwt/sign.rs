//! Makes tokens, by the algorithms that need no randomness.
//!
//! ECDSA's nonce is derived as in RFC 6979, where OPA's is random. RSA is not blinded, and its time
//! depends on the key, so it suits the keys of tests.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ed25519_dalek::Signer;
use p256::ecdsa::signature::hazmat::PrehashSigner;
use rsa::traits::PublicKeyParts;
use rsa::{BigUint, RsaPrivateKey};

use super::algorithm::Algorithm;
use super::jwk;
use super::keys::{Key, Material, invalid_key};
use super::token::{json_object, optional_string};
use crate::call::{Call, Outcome, as_str, error, field, unsupported};
use crate::formats::json_reader;
use crate::formats::json_writer::compact;

pub fn encode_sign(call: &Call) -> Outcome {
    encode(&compact(call.value(0))?, &compact(call.value(1))?, &compact(call.value(2))?)
}

pub fn encode_sign_raw(call: &Call) -> Outcome {
    encode(call.string(0)?, call.string(1)?, call.string(2)?)
}

fn encode(header: &str, payload: &str, keys: &str) -> Outcome {
    let keys = jwk::parse_set(keys)?;
    let key = keys.first().ok_or_else(|| error("the JWK set is empty"))?;
    let fields = json_object(header)?;
    let algorithm = Algorithm::named(optional_string(&fields, "alg")?);
    let algorithm = algorithm.ok_or_else(|| error("the header names no known algorithm"))?;
    if field(&fields, "typ").and_then(as_str).is_none_or(|token_type| token_type == "JWT") {
        json_reader::validate(payload)?;
    }
    let signed_text = format!("{}.{}", URL_SAFE_NO_PAD.encode(header), URL_SAFE_NO_PAD.encode(payload));
    let signature = sign(algorithm, key, signed_text.as_bytes())?;
    Ok(format!("{signed_text}.{}", URL_SAFE_NO_PAD.encode(signature)).into())
}

fn sign(algorithm: Algorithm, key: &Key, message: &[u8]) -> Outcome<Vec<u8>> {
    if let (Algorithm::Hmac(hash), Material::Secret(secret)) = (algorithm, &key.material) {
        return hash.hmac(secret, message);
    }
    let mismatch = || error("the key cannot sign with the header's algorithm");
    let private = key.private.as_ref().ok_or_else(mismatch)?;
    let secret = private.secret.as_slice();
    let signature = match (algorithm, &key.material) {
        (Algorithm::Pkcs1(hash), Material::Rsa(public)) => {
            let exponent = BigUint::from_bytes_be(secret);
            let primes = private.rsa_primes.clone();
            let key =
                RsaPrivateKey::from_components(public.n().clone(), public.e().clone(), exponent, primes);
            key.and_then(|key| key.sign(hash.pkcs1(), &hash.digest(message))).ok()
        }
        (Algorithm::Ecdsa(hash), Material::P256(_)) => {
            let signature = p256::ecdsa::SigningKey::from_slice(secret)
                .and_then(|key| key.sign_prehash(&hash.digest(message)));
            signature.ok().map(|signature: p256::ecdsa::Signature| signature.to_bytes().to_vec())
        }
        (Algorithm::Ecdsa(hash), Material::P384(_)) => {
            let signature = p384::ecdsa::SigningKey::from_slice(secret)
                .and_then(|key| key.sign_prehash(&hash.digest(message)));
            signature.ok().map(|signature: p384::ecdsa::Signature| signature.to_bytes().to_vec())
        }
        (Algorithm::EdDsa, Material::Ed25519(_)) => {
            ed25519_dalek::SigningKey::try_from(secret).ok().map(|key| key.sign(message).to_bytes().to_vec())
        }
        (Algorithm::Pss(_), Material::Rsa(_)) | (Algorithm::Ecdsa(_), Material::P521(_)) => {
            return Err(unsupported("signing with PSS or P-521 needs randomness; use RS256, ES256 or EdDSA"));
        }
        _ => return Err(mismatch()),
    };
    signature.ok_or_else(invalid_key)
}
