//! Bearer tokens that callers must present.

use axum::http::{HeaderMap, StatusCode, header};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use crate::Error;

/// A required token. Only its digest is kept, so it can reach no log, and comparing shows no length.
#[derive(Clone)]
pub struct Token {
    digest: [u8; 32],
    /// What to call it in a refusal.
    name: &'static str,
}

impl Token {
    pub fn new(name: &'static str, secret: &str) -> Self {
        Self { digest: Sha256::digest(secret).into(), name }
    }

    pub fn check(&self, headers: &HeaderMap) -> Result<(), Error> {
        let credentials =
            headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
        let message = match credentials.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")) {
            Some((_, secret)) if Sha256::digest(secret.trim()).as_slice().ct_eq(&self.digest).into() => {
                return Ok(());
            }
            Some(_) => format!("this is not the {}", self.name),
            None => format!("send the {} as `Authorization: Bearer …`", self.name),
        };
        Err(Error::new(StatusCode::UNAUTHORIZED, message))
    }
}
