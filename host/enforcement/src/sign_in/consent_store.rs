//! What the consent page needs of whoever stores consents.

use std::collections::BTreeMap;

use attrium_model::EntityKey;
use attrium_transport::Error;
use futures_util::future::BoxFuture;

/// For each recipient, the attributes that it needs consent for, and whether each consent is given.
pub type ConsentChoices = BTreeMap<String, BTreeMap<String, bool>>;

pub struct ConsentChange {
    pub recipient: String,
    pub attributes: Vec<String>,
    /// Whether the consent is given, or withdrawn.
    pub is_given: bool,
}

/// The authority implements this elsewhere, so that this crate does not depend on it.
pub trait ConsentStore: Send + Sync {
    fn choices<'a>(&'a self, user: &'a EntityKey) -> BoxFuture<'a, Result<ConsentChoices, Error>>;

    /// Returns when no decision can rest on a consent that this withdraws.
    fn change<'a>(&'a self, user: &'a EntityKey, change: ConsentChange) -> BoxFuture<'a, Result<(), Error>>;
}
