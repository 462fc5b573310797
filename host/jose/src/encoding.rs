//! Base64url without padding, in which JOSE writes bytes, and the digests and random values that are written in it.

use attrium_model::{Invalid, json};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::Value;
use sha2::{Digest, Sha256};

pub fn encode(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

pub fn decode(text: &str) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(text).ok()
}

pub fn decode_json(text: &str) -> Option<Value> {
    json::parse(&decode(text)?).ok()
}

/// The SHA-256 digest of a text, encoded.
pub fn digest(text: &str) -> String {
    encode(Sha256::digest(text))
}

pub fn random<const BYTES: usize>() -> Result<[u8; BYTES], Invalid> {
    let mut bytes = [0; BYTES];
    aws_lc_rs::rand::fill(&mut bytes).map_err(|_| Invalid("the system gave no random numbers".into()))?;
    Ok(bytes)
}

pub fn nonce() -> Result<String, Invalid> {
    random::<18>().map(encode)
}
