//! What a provider remembers of a negotiation between two of the user's messages.

use std::collections::BTreeSet;

use super::user_record::{Proofs, UserRecord};

#[derive(Clone, Default)]
pub struct Negotiation {
    pub service: String,
    /// The thumbprint of the user's key.
    pub holder: String,
    pub id: String,
    /// Until when the id holds.
    pub until: i64,
    /// What was stored of the user at the start.
    pub stored: UserRecord,
    /// What the user has proved since.
    pub proved: Proofs,
    pub visits: Vec<String>,
    /// The conditions that the user has been told of. No others are taken from a credential.
    pub named: BTreeSet<String>,
    /// The types of credential that the user has asked us for.
    pub wanted: BTreeSet<String>,
    /// Our own credentials that have been shown, by their places in the settings.
    pub shown: BTreeSet<usize>,
    pub rounds: usize,
}

impl Negotiation {
    /// All that is known of the user by now.
    pub fn known(&self) -> UserRecord {
        let mut known = self.stored.clone();
        known.proofs.extend(self.proved.clone());
        known
    }

    /// A measure that grows in every round that is worth another.
    pub fn progress(&self) -> usize {
        self.proved.len() + self.named.len() + self.shown.len() + self.wanted.len()
    }
}
