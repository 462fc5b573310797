//! The signature algorithms, and verification with one key.

use ed25519_dalek::Verifier;
use p256::ecdsa::signature::hazmat::PrehashVerifier;
use rsa::traits::PublicKeyParts;
use rsa::{BigUint, Pkcs1v15Sign, Pss, RsaPublicKey};
use sha2::{Digest, Sha256, Sha384, Sha512};

use super::keys::Material;
use crate::call::Outcome;
use crate::crypto;

#[derive(Clone, Copy)]
pub enum Hash {
    Sha256,
    Sha384,
    Sha512,
}

#[derive(Clone, Copy)]
pub enum Algorithm {
    Hmac(Hash),
    Pkcs1(Hash),
    Pss(Hash),
    Ecdsa(Hash),
    EdDsa,
}

/// OPA verifies with two libraries, which accept different forms of a valid signature.
#[derive(Clone, Copy, PartialEq)]
pub enum Rules {
    /// For `decode_verify`: a PSS salt is as long as the hash, and ECDSA's integers as wide as the curve.
    Strict,
    /// For `verify_*`: a salt and ECDSA's integers may have any length.
    Lenient,
}

impl Hash {
    pub fn digest(self, message: &[u8]) -> Vec<u8> {
        match self {
            Self::Sha256 => Sha256::digest(message).to_vec(),
            Self::Sha384 => Sha384::digest(message).to_vec(),
            Self::Sha512 => Sha512::digest(message).to_vec(),
        }
    }

    pub fn hmac(self, key: &[u8], message: &[u8]) -> Outcome<Vec<u8>> {
        match self {
            Self::Sha256 => crypto::hmac::<Sha256>(key, message),
            Self::Sha384 => crypto::hmac::<Sha384>(key, message),
            Self::Sha512 => crypto::hmac::<Sha512>(key, message),
        }
    }

    pub fn pkcs1(self) -> Pkcs1v15Sign {
        match self {
            Self::Sha256 => Pkcs1v15Sign::new::<Sha256>(),
            Self::Sha384 => Pkcs1v15Sign::new::<Sha384>(),
            Self::Sha512 => Pkcs1v15Sign::new::<Sha512>(),
        }
    }

    fn pss(self, salt_length: usize) -> Pss {
        match self {
            Self::Sha256 => Pss::new_with_salt::<Sha256>(salt_length),
            Self::Sha384 => Pss::new_with_salt::<Sha384>(salt_length),
            Self::Sha512 => Pss::new_with_salt::<Sha512>(salt_length),
        }
    }
}

impl Algorithm {
    pub fn named(name: &str) -> Option<Self> {
        let (family, bits) = name.split_at_checked(2)?;
        let hash = match bits {
            "256" => Hash::Sha256,
            "384" => Hash::Sha384,
            "512" => Hash::Sha512,
            _ => return (name == "EdDSA").then_some(Self::EdDsa),
        };
        match family {
            "HS" => Some(Self::Hmac(hash)),
            "RS" => Some(Self::Pkcs1(hash)),
            "PS" => Some(Self::Pss(hash)),
            "ES" => Some(Self::Ecdsa(hash)),
            _ => None,
        }
    }

    /// A key of another kind than the algorithm's never verifies, so a public key is never an HMAC secret.
    pub fn verify(self, key: &Material, message: &[u8], signature: &[u8], rules: Rules) -> bool {
        match (self, key) {
            (Self::Hmac(hash), Material::Secret(secret)) => {
                hash.hmac(secret, message).is_ok_and(|mac| crypto::equal_in_constant_time(&mac, signature))
            }
            (Self::Pkcs1(hash), Material::Rsa(key)) => {
                key.verify(hash.pkcs1(), &hash.digest(message), signature).is_ok()
            }
            (Self::Pss(hash), Material::Rsa(key)) => {
                verify_pss(key, hash, &hash.digest(message), signature, rules)
            }
            (Self::Ecdsa(hash), _) => verify_ecdsa(key, &hash.digest(message), signature, rules).is_some(),
            (Self::EdDsa, Material::Ed25519(key)) => ed25519_dalek::Signature::from_slice(signature)
                .is_ok_and(|signature| key.verify(message, &signature).is_ok()),
            _ => false,
        }
    }
}

fn verify_pss(key: &RsaPublicKey, hash: Hash, digest: &[u8], signature: &[u8], rules: Rules) -> bool {
    if signature.len() != key.size() || BigUint::from_bytes_be(signature) >= *key.n() {
        return false;
    }
    let verifies = |salt_length| key.verify(hash.pss(salt_length), digest, signature).is_ok();
    verifies(digest.len())
        || (rules == Rules::Lenient && salt_length(key, hash, digest.len(), signature).is_some_and(verifies))
}

/// Reads the length of the salt from a PSS signature (RFC 8017, section 9.1.2). It verifies nothing.
fn salt_length(key: &RsaPublicKey, hash: Hash, digest_length: usize, signature: &[u8]) -> Option<usize> {
    let bits = key.n().bits() - 1;
    let opened = BigUint::from_bytes_be(signature).modpow(key.e(), key.n());
    let encoded = resize(&opened.to_bytes_be(), bits.div_ceil(8))?;
    let (masked, rest) = encoded.split_at(encoded.len().checked_sub(digest_length + 1)?);
    let seed = rest.get(..digest_length)?;
    let mask = (0_u32..).flat_map(|counter| hash.digest(&[seed, &counter.to_be_bytes()].concat()));
    let mut block: Vec<u8> = masked.iter().zip(mask).map(|(byte, mask)| byte ^ mask).collect();
    *block.first_mut()? &= 0xff >> (encoded.len() * 8 - bits);
    // The block is zeros, then a 1, then the salt.
    Some(block.len() - block.iter().position(|byte| *byte != 0)? - 1)
}

/// Gives a big-endian integer exactly `width` bytes, if it fits.
fn resize(integer: &[u8], width: usize) -> Option<Vec<u8>> {
    let significant: Vec<u8> = integer.iter().copied().skip_while(|byte| *byte == 0).collect();
    Some([vec![0; width.checked_sub(significant.len())?], significant].concat())
}

/// As in OPA, the curve is the key's, even if the algorithm's name implies another.
fn verify_ecdsa(key: &Material, digest: &[u8], signature: &[u8], rules: Rules) -> Option<()> {
    let width = match key {
        Material::P256(_) => 32,
        Material::P384(_) => 48,
        Material::P521(_) => 66,
        _ => return None,
    };
    if rules == Rules::Strict && signature.len() != 2 * width {
        return None;
    }
    let (r, s) = signature.split_at(signature.len() / 2);
    let signature = [resize(r, width)?, resize(s, width)?].concat();
    let digest = resize(digest, width.max(digest.len()))?;
    match key {
        Material::P256(key) => {
            key.verify_prehash(&digest, &p256::ecdsa::Signature::from_slice(&signature).ok()?).ok()
        }
        Material::P384(key) => {
            key.verify_prehash(&digest, &p384::ecdsa::Signature::from_slice(&signature).ok()?).ok()
        }
        Material::P521(key) => {
            key.verify_prehash(&digest, &p521::ecdsa::Signature::from_slice(&signature).ok()?).ok()
        }
        _ => None,
    }
}
