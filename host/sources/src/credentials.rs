//! Who may call the entity routes: the admin, and the writers.

use std::collections::HashMap;
use std::sync::Arc;

use arc_swap::ArcSwap;
use attrium_authority::Author;
use attrium_transport::{Error, Token};
use axum::http::HeaderMap;

/// Clones share it, and any of them can change it.
#[derive(Clone)]
pub struct Credentials {
    admin: Token,
    /// The writer of each valid token, by the token's digest.
    writers: Arc<ArcSwap<HashMap<[u8; 32], Author>>>,
}

impl Credentials {
    pub fn new(admin: Token) -> Self {
        Self { admin, writers: Arc::default() }
    }

    pub fn admin(&self) -> &Token {
        &self.admin
    }

    pub fn set_writers(&self, writers: HashMap<[u8; 32], Author>) {
        self.writers.store(writers.into());
    }

    pub(crate) fn authenticate(&self, headers: &HeaderMap) -> Result<Author, Error> {
        let Err(refusal) = self.admin.check(headers) else { return Ok(Author::admin()) };
        let writers = self.writers.load();
        if writers.is_empty() {
            return Err(refusal);
        }
        Token::find("admin token or a writer's", headers, |digest| writers.get(&digest).cloned())
    }
}
