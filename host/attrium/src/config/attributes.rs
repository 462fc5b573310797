//! `[attributes]`: how each attribute is handled.

use std::collections::BTreeMap;
use std::time::Duration;

use attrium_coherence::{Consent, Handling, Layout, Placement};
use serde::Deserialize;

use super::values::MaxStale;

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table, as in [attributes.user.roles]")]
pub struct Attribute {
    authoritative: Option<bool>,
    pub(super) immutable: Option<bool>,
    pub(super) max_stale: Option<MaxStale>,
    masked: Option<bool>,
    relay: Option<bool>,
    pub(super) consent: Option<Consent>,
    pub(super) set: Option<String>,
}

/// The placements of one type's attributes. `blanket` is the `max_stale` of those for which the type sets none.
pub fn placements(
    attributes: &BTreeMap<String, Attribute>,
    blanket: Option<Duration>,
) -> BTreeMap<String, Placement> {
    let rest = attributes.get(Layout::REST);
    let mut placements = BTreeMap::new();
    if blanket.is_some() {
        placements.insert(Layout::REST.into(), Attribute::default().placement(None, blanket));
    }
    for (name, attribute) in attributes {
        placements.insert(name.clone(), attribute.placement(rest, blanket));
    }
    placements
}

impl Attribute {
    /// The attribute's placement. Whatever handling it does not set comes from `rest`, the type's wildcard.
    fn placement(&self, rest: Option<&Self>, blanket: Option<Duration>) -> Placement {
        let rest = rest.unwrap_or(self);
        let max_stale = self.max_stale.or(rest.max_stale).map(|time| time.0).or(blanket);
        let handling = Handling {
            authoritative: self.authoritative.or(rest.authoritative).unwrap_or(false),
            immutable: self.immutable.or(rest.immutable).unwrap_or(false),
            masked: self.masked.or(rest.masked).unwrap_or(false),
            never_at_relay: self.relay.or(rest.relay) == Some(false),
            consent: self.consent.or(rest.consent),
            max_stale: max_stale.filter(|time| !time.is_zero()),
        };
        Placement { set: self.set.clone(), handling }
    }
}
