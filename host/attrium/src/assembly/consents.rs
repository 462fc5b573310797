//! Joins the consent page to the authority, which know nothing of each other.

use attrium_authority::Authority;
use attrium_enforcement::{ConsentChange, ConsentChoices, ConsentStore};
use attrium_model::EntityKey;
use attrium_transport::Error;
use futures_util::future::BoxFuture;

pub struct StoredConsents(pub Authority);

impl ConsentStore for StoredConsents {
    fn choices<'a>(&'a self, user: &'a EntityKey) -> BoxFuture<'a, Result<ConsentChoices, Error>> {
        Box::pin(self.0.consent_choices(user))
    }

    fn change<'a>(&'a self, user: &'a EntityKey, change: ConsentChange) -> BoxFuture<'a, Result<(), Error>> {
        let ConsentChange { recipient, attributes, is_given } = change;
        if is_given {
            Box::pin(self.0.give_consent(user, recipient, attributes))
        } else {
            Box::pin(self.0.withdraw_consent(user, recipient, attributes))
        }
    }
}
