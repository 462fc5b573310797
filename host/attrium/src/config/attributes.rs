//! `[attributes]`: how each attribute is handled.

use std::collections::BTreeMap;
use std::time::Duration;

use attrium_coherence::{Consent, Handling, Layout, Placement};
use attrium_model::reserved::CONSENT;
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
    // Consents travel with the attributes that they guard, so the blanket must not outlast their own limit.
    let of_consents = attributes.get(CONSENT).and_then(|consents| consents.max_stale).map(|time| time.0);
    let blanket_of = |attribute: &Attribute| {
        let is_guarded = attribute.consent.or(rest.and_then(|rest| rest.consent)).is_some();
        of_consents.filter(|_| is_guarded).map_or(blanket, |limit| blanket.min(Some(limit)))
    };
    let mut placements = BTreeMap::new();
    if blanket.is_some() {
        placements.insert(Layout::REST.into(), Attribute::default().placement(None, blanket));
    }
    for (name, attribute) in attributes {
        placements.insert(name.clone(), attribute.placement(rest, blanket_of(attribute)));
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_blanket_loosens_no_limit_of_an_attribute_or_of_its_consent() {
        let text = "banned.max_stale = '0s'\nrole.consent = 'consumer'\n__consent.max_stale = '1s'\nname.masked = true";
        let blanket = Some(Duration::from_secs(60));
        let placed = placements(&toml::from_str(text).unwrap(), blanket);
        let limits = ["banned", "role", "name", Layout::REST].map(|name| placed[name].handling.max_stale);
        assert_eq!(limits, [None, Some(Duration::from_secs(1)), blanket, blanket]);
    }
}
