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
        Self { digest: Self::digest(secret), name }
    }

    pub fn digest(secret: &str) -> [u8; 32] {
        Sha256::digest(secret).into()
    }

    pub fn check(&self, headers: &HeaderMap) -> Result<(), Error> {
        Self::find(self.name, headers, |digest| bool::from(digest.ct_eq(&self.digest)).then_some(()))
    }

    /// What `known` makes of the digest of a request's token.
    pub fn find<T>(
        name: &str,
        headers: &HeaderMap,
        known: impl FnOnce([u8; 32]) -> Option<T>,
    ) -> Result<T, Error> {
        let credentials =
            headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
        let found = match credentials.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")) {
            Some((_, secret)) => {
                known(Self::digest(secret.trim())).ok_or_else(|| format!("this is not the {name}"))
            }
            None => Err(format!("send the {name} as `Authorization: Bearer …`")),
        };
        found.map_err(|message| Error::new(StatusCode::UNAUTHORIZED, message))
    }
}
