//! Bearer tokens that callers must present.

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use axum::http::{HeaderMap, StatusCode, header};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use crate::error::Error;

/// A required token, which may have several valid values while it is rotated. Clones share them. Only digests are
/// kept, so a token can reach no log, and comparing leaks no length.
#[derive(Clone)]
pub struct Token {
    /// `None` while no token is asked for.
    digests: Arc<ArcSwapOption<Vec<[u8; 32]>>>,
    /// What to call it in a refusal.
    name: &'static str,
}

impl Token {
    pub fn new(name: &'static str, secret: &str) -> Self {
        let token = Self::refusing_all(name);
        token.rotate(&[secret.into()]);
        token
    }

    /// A token that has no valid value yet.
    pub fn refusing_all(name: &'static str) -> Self {
        Self { digests: ArcSwapOption::from_pointee(Vec::new()).into(), name }
    }

    /// Replaces the valid values. With none, every request is refused.
    pub fn rotate(&self, secrets: &[String]) {
        self.digests.store(Some(Arc::new(secrets.iter().map(|secret| Self::digest(secret)).collect())));
    }

    /// Lets every request pass, until the next [`Self::rotate`].
    pub fn waive(&self) {
        self.digests.store(None);
    }

    pub fn is_waived(&self) -> bool {
        self.digests.load().is_none()
    }

    /// Whether some request could pass.
    pub fn is_in_use(&self) -> bool {
        self.digests.load().as_ref().is_none_or(|digests| !digests.is_empty())
    }

    pub fn digest(secret: &str) -> [u8; 32] {
        Sha256::digest(secret).into()
    }

    pub fn check(&self, headers: &HeaderMap) -> Result<(), Error> {
        let Some(digests) = &*self.digests.load() else { return Ok(()) };
        let is_valid = |digest: [u8; 32]| digests.iter().any(|valid| bool::from(digest.ct_eq(valid)));
        Self::find(self.name, headers, |digest| is_valid(digest).then_some(()))
    }

    /// Passes the digest of a request's bearer token to `known`, and gives a 401 if that finds nothing.
    pub fn find<T>(
        name: &str,
        headers: &HeaderMap,
        known: impl FnOnce([u8; 32]) -> Option<T>,
    ) -> Result<T, Error> {
        let credentials =
            headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
        let refuse = |message| Error::new(StatusCode::UNAUTHORIZED, message);
        let Some((_, secret)) = credentials.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        else {
            return Err(refuse(format!("send the {name} as `Authorization: Bearer …`")));
        };
        known(Self::digest(secret.trim())).ok_or_else(|| refuse(format!("this is not the {name}")))
    }
}
