//! Who may connect, and what each may read.

use std::collections::HashMap;
use std::sync::Arc;

use attrium_coherence::Access;
use attrium_transport::Token;
use axum::http::HeaderMap;

#[derive(Default)]
pub struct Consumers {
    /// Every consumer that the settings name.
    pub all: Vec<Arc<Access>>,
    /// The consumer of each valid token, by the token's digest.
    pub tokens: HashMap<[u8; 32], Arc<Access>>,
    /// The relays that sidecars are told of, each with its URL.
    pub relays: Vec<(String, Arc<Access>)>,
}

/// The token that a connection was opened with, and the access that it gave at that time.
pub struct Credential {
    token: [u8; 32],
    pub access: Arc<Access>,
}

impl Consumers {
    /// The credential of a request's bearer token, or a 401.
    pub(crate) fn authenticate(&self, headers: &HeaderMap) -> Result<Credential, attrium_transport::Error> {
        Token::find("sidecar token", headers, |token| {
            Some(Credential { token, access: self.tokens.get(&token)?.clone() })
        })
    }

    /// Whether a credential's token still gives the same access.
    pub(crate) fn honours(&self, Credential { token, access }: &Credential) -> bool {
        self.tokens.get(token) == Some(access)
    }
}
