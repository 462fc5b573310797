//! What a user can consent to, and the write that gives or withdraws it.

use std::collections::BTreeMap;

use attrium_coherence::{Access, Consents};
use attrium_model::EntityKey;
use attrium_transport::Error;

use crate::{Authority, Edit, Precondition};

/// By recipient and then by attribute, whether consent is given.
pub type Choices = BTreeMap<String, BTreeMap<String, bool>>;

impl Authority {
    /// What each consumer would be shown of a user only with consent, and all that the user has given.
    pub async fn choices(&self, user: &EntityKey) -> Result<Choices, Error> {
        let (catalog, consumers) = (self.hub().catalog(), self.hub().with(|state| state.consumers.clone()));
        let (type_name, mut choices) = (user.type_name(), Choices::new());
        let own = self.has_own_sidecar.then(Access::default);
        let stored = catalog
            .owned()
            .filter(|(kind, _)| *kind == type_name)
            .flat_map(|(_, names)| names)
            .map(String::as_str);
        for name in
            stored.chain(catalog.origins().filter(|(kind, ..)| *kind == type_name).map(|(_, name, _)| name))
        {
            let Some(consent) = catalog.consent(type_name, name) else { continue };
            for access in consumers
                .all
                .iter()
                .map(|access| &**access)
                .chain(&own)
                .filter(|access| access.has(type_name, name))
            {
                choices.entry(access.recipient(consent)).or_default().insert(name.into(), false);
            }
        }
        for (name, recipients) in Consents::of(&self.read(user).await?.entity.attributes).0 {
            recipients
                .into_iter()
                .for_each(|recipient| _ = choices.entry(recipient).or_default().insert(name.clone(), true));
        }
        Ok(choices)
    }

    /// After a withdrawal returns, no copy that rested on it is left under a lease.
    pub async fn consent(
        &self,
        user: &EntityKey,
        recipient: &str,
        names: Vec<String>,
        is_given: bool,
    ) -> Result<(), Error> {
        self.write(
            user.clone(),
            Edit::Consent { recipient: recipient.into(), names, is_given },
            Precondition::default(),
        )
        .await
        .map(drop)
    }
}
