//! What a user can consent to, and the write that gives or withdraws it.

use std::collections::BTreeMap;
use std::sync::Arc;

use attrium_coherence::Consents;
use attrium_model::EntityKey;
use attrium_transport::Error;

use crate::authority::Authority;
use crate::commit::author::Author;
use crate::commit::edit::Edit;

/// By recipient and then by attribute, whether consent is given.
pub type ConsentChoices = BTreeMap<String, BTreeMap<String, bool>>;

impl Authority {
    /// Every consent that a consumer could use from a user, and every one that the user has given.
    pub async fn consent_choices(&self, user: &EntityKey) -> Result<ConsentChoices, Error> {
        let catalog = self.sync_server().catalog();
        let mut consumers = self.sync_server().consumers().all.clone();
        if self.has_own_sidecar() {
            consumers.push(Arc::default());
        }
        let type_name = user.type_name();
        let stored = catalog
            .owned()
            .filter(|(kind, _)| *kind == type_name)
            .flat_map(|(_, names)| names)
            .map(String::as_str);
        let from_origins = catalog.origins().filter(|(kind, ..)| *kind == type_name).map(|(_, name, _)| name);

        let mut choices = ConsentChoices::new();
        for name in stored.chain(from_origins) {
            let Some(consent) = catalog.consent(type_name, name) else { continue };
            for access in consumers.iter().filter(|access| access.has(type_name, name)) {
                choices.entry(access.recipient(consent)).or_default().insert(name.into(), false);
            }
        }
        for (name, recipients) in Consents::of(&self.read(user).await?.entity.attributes).0 {
            for recipient in recipients {
                choices.entry(recipient).or_default().insert(name.clone(), true);
            }
        }
        Ok(choices)
    }

    pub async fn give_consent(
        &self,
        user: &EntityKey,
        recipient: String,
        names: Vec<String>,
    ) -> Result<(), Error> {
        self.write(&Author::trusted("user"), user.clone(), Edit::GiveConsent { recipient, names }).await?;
        Ok(())
    }

    /// Returns once no copy that rested on the consent is left under a lease.
    pub async fn withdraw_consent(
        &self,
        user: &EntityKey,
        recipient: String,
        names: Vec<String>,
    ) -> Result<(), Error> {
        self.write(&Author::trusted("user"), user.clone(), Edit::WithdrawConsent { recipient, names })
            .await?;
        Ok(())
    }
}
