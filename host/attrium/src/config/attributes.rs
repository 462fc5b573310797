//! `[attributes]`: how each attribute is handled.

use std::collections::BTreeMap;

use attrium_coherence::{Consent, Handling, Layout, Placement};
use serde::Deserialize;

use super::values::Time;

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table, as in [attributes.user.roles]")]
pub struct Attribute {
    authoritative: Option<bool>,
    pub(super) immutable: Option<bool>,
    pub(super) max_stale: Option<Time<0, { 30 * 86_400 }>>,
    masked: Option<bool>,
    relay: Option<bool>,
    pub(super) consent: Option<Consent>,
    pub(super) set: Option<String>,
}

pub fn placements(attributes: &BTreeMap<String, Attribute>) -> BTreeMap<String, Placement> {
    attributes
        .iter()
        .map(|(name, attribute)| (name.clone(), attribute.placement(attributes.get(Layout::REST))))
        .collect()
}

impl Attribute {
    /// The attribute's placement. Whatever handling it does not set comes from `rest`, the type's wildcard.
    fn placement(&self, rest: Option<&Self>) -> Placement {
        let rest = rest.unwrap_or(self);
        let handling = Handling {
            authoritative: self.authoritative.or(rest.authoritative).unwrap_or(false),
            immutable: self.immutable.or(rest.immutable).unwrap_or(false),
            masked: self.masked.or(rest.masked).unwrap_or(false),
            never_at_relay: self.relay.or(rest.relay) == Some(false),
            consent: self.consent.or(rest.consent),
            max_stale: self.max_stale.or(rest.max_stale).map(|time| time.0).filter(|time| !time.is_zero()),
        };
        Placement { set: self.set.clone(), handling }
    }
}
