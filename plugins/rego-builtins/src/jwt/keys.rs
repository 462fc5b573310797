//! Keys, read from PEM or JWK, and the choice among them.

use rsa::pkcs1::der::Decode;
use rsa::pkcs1::der::oid::ObjectIdentifier;
use rsa::{BigUint, RsaPublicKey};
use x509_cert::Certificate;
use x509_cert::spki::SubjectPublicKeyInfoOwned;

use super::algorithm::Algorithm;
use super::jwk;
use super::token::Header;
use crate::NoValue;
use crate::call::{Outcome, error, unsupported};
use crate::formats::binary::decode_base64;

const RSA: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.1");
const ELLIPTIC_CURVE: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.2.1");
const ED25519: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.101.112");
const P256: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.3.1.7");
const P384: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.132.0.34");
const P521: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.132.0.35");

const MAX_RSA_BITS: usize = 16_384;

/// `algorithm` and `id` are empty if the key does not state them.
pub struct Key {
    pub material: Material,
    pub private: Option<Private>,
    pub algorithm: String,
    pub id: String,
}

/// What verifies a signature.
pub enum Material {
    Secret(Vec<u8>),
    Rsa(RsaPublicKey),
    P256(p256::ecdsa::VerifyingKey),
    P384(p384::ecdsa::VerifyingKey),
    P521(p521::ecdsa::VerifyingKey),
    Ed25519(ed25519_dalek::VerifyingKey),
    /// A valid key that verifies nothing, such as one for key agreement.
    Unusable,
}

/// The private half of an asymmetric key.
pub struct Private {
    /// RSA's private exponent, an elliptic curve's scalar, or Ed25519's seed.
    pub secret: Vec<u8>,
    pub rsa_primes: Vec<BigUint>,
}

impl Key {
    pub fn bare(material: Material) -> Self {
        Self { material, private: None, algorithm: String::new(), id: String::new() }
    }
}

pub fn invalid_key() -> NoValue {
    error("invalid key")
}

impl Material {
    pub fn rsa(modulus: &[u8], exponent: &[u8]) -> Outcome<Self> {
        let modulus = BigUint::from_bytes_be(modulus);
        if modulus.bits() > MAX_RSA_BITS {
            return Err(unsupported("an RSA key has more than 16384 bits"));
        }
        // Go reads a smaller key, and then verifies nothing with it.
        let is_large_enough = modulus.bits() >= 1024;
        let exponent = BigUint::from_bytes_be(exponent);
        let is_usable = is_large_enough && exponent.bits() <= 31;
        let key = RsaPublicKey::new_with_max_size(modulus, exponent, MAX_RSA_BITS).ok().filter(|_| is_usable);
        Ok(key.map_or(Self::Unusable, Self::Rsa))
    }

    /// `point` is in the uncompressed form of SEC 1.
    pub fn elliptic(curve: &str, point: &[u8]) -> Outcome<Self> {
        let key = match curve {
            _ if point.first() != Some(&4) => return Err(invalid_key()),
            "P-256" => p256::ecdsa::VerifyingKey::from_sec1_bytes(point).map(Self::P256),
            "P-384" => p384::ecdsa::VerifyingKey::from_sec1_bytes(point).map(Self::P384),
            "P-521" => p521::ecdsa::VerifyingKey::from_sec1_bytes(point).map(Self::P521),
            _ => return Err(error("unknown elliptic curve")),
        };
        key.map_err(|_| invalid_key())
    }

    pub fn ed25519(point: &[u8]) -> Outcome<Self> {
        let point = point.try_into().map_err(|_| invalid_key())?;
        Ok(ed25519_dalek::VerifyingKey::from_bytes(point).map_or(Self::Unusable, Self::Ed25519))
    }
}

/// Reads a PEM certificate, a PEM public key, a JWK or a JWK set. A certificate is not validated.
pub fn parse(text: &str) -> Outcome<Vec<Key>> {
    const BEGIN: &str = "\n-----BEGIN ";
    let lines = format!("\n{text}");
    let Some((_, block)) = lines.split_once(BEGIN) else {
        let mut keys = jwk::parse_set(text)?;
        keys.retain(|key| key.algorithm.is_empty() || Algorithm::named(&key.algorithm).is_some());
        return Ok(keys);
    };
    let (label, der) = pem_block(block).ok_or_else(|| error("invalid PEM, or more than one block"))?;
    let info = match label {
        "CERTIFICATE" => {
            Certificate::from_der(&der).map(|certificate| certificate.tbs_certificate.subject_public_key_info)
        }
        "PUBLIC KEY" => SubjectPublicKeyInfoOwned::from_der(&der),
        _ => return Err(error("the PEM block must be a CERTIFICATE or a PUBLIC KEY")),
    };
    Ok(vec![Key::bare(public_key(&info.map_err(|_| invalid_key())?)?)])
}

/// Reads what follows `-----BEGIN `. Nothing may follow the block's last line.
fn pem_block(block: &str) -> Option<(&str, Vec<u8>)> {
    const BLANK: [char; 3] = [' ', '\t', '\r'];
    let (first_line, rest) = block.split_once('\n')?;
    let label = first_line.trim_end_matches(BLANK).strip_suffix("-----")?;
    let rest = rest.strip_suffix('\n').unwrap_or(rest).trim_end_matches(BLANK);
    let body = rest.strip_suffix(&format!("\n-----END {label}-----"))?;
    Some((label, decode_base64(&body.replace(BLANK, "")).ok()?))
}

fn public_key(info: &SubjectPublicKeyInfoOwned) -> Outcome<Material> {
    let bytes = info.subject_public_key.raw_bytes();
    let parameters = info.algorithm.parameters.as_ref();
    match info.algorithm.oid {
        RSA => {
            let key = rsa::pkcs1::RsaPublicKey::from_der(bytes).map_err(|_| invalid_key())?;
            parameters.filter(|parameters| parameters.is_null()).ok_or_else(invalid_key)?;
            Material::rsa(key.modulus.as_bytes(), key.public_exponent.as_bytes())
        }
        ELLIPTIC_CURVE => match parameters.and_then(|curve| curve.decode_as().ok()) {
            Some(P256) => Material::elliptic("P-256", bytes),
            Some(P384) => Material::elliptic("P-384", bytes),
            Some(P521) => Material::elliptic("P-521", bytes),
            _ => Err(unsupported("a key's curve is not P-256, P-384 or P-521")),
        },
        ED25519 if parameters.is_none() => Material::ed25519(bytes),
        _ => Err(unsupported("a key is not RSA, ECDSA or Ed25519")),
    }
}

/// The keys to try: the first with the token's `kid`, or else all that do not state another algorithm.
pub fn candidates<'a>(keys: &'a [Key], header: &Header) -> Vec<&'a Key> {
    match keys.iter().find(|key| !key.id.is_empty() && key.id == header.key_id) {
        Some(key) => vec![key],
        None => {
            keys.iter().filter(|key| key.algorithm.is_empty() || key.algorithm == header.algorithm).collect()
        }
    }
}
