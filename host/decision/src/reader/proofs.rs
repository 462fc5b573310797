//! Reads of what a user has proved. A value of the subject's own always comes first.

use std::collections::BTreeMap;
use std::sync::Arc;

use attrium_model::EntityKey;
use attrium_model::terms::{LINK, LINKED, PROOFS, PROVEN, Proof, Terms};
use serde_json::{Value, json};

use super::{Looked, Reader};
use crate::{Fault, Need, Needs, Source};

impl Reader {
    pub(super) fn look_up(&mut self, key: &EntityKey, name: &str) -> Result<Looked, Fault> {
        match self.view.catalog().terms.clone().filter(|terms| terms.covers(key.type_name())) {
            Some(terms) if [PROVEN, PROOFS].contains(&name) => self.proven(&terms, key, name),
            Some(_) if name == LINKED => {
                Ok(self.owned(&Terms::record(key), key, LINK).map(|(link, version, source)| {
                    (link, version, if source == Source::Stale { source } else { Source::Proof })
                }))
            }
            Some(terms) => Ok(match self.own_value(key, name)? {
                Some((None, ..))
                    if terms
                        .conditions
                        .values()
                        .any(|known| known.test.is.is_none() && known.test.attribute == name) =>
                {
                    let value = |proofs: Vec<Proof>| {
                        proofs
                            .into_iter()
                            .find_map(|proof| proof.value.filter(|_| proof.test.attribute == name))
                    };
                    self.proofs(&terms, key).map(|(proofs, version)| {
                        (value(proofs).map(|value| value.to_string()), version, Source::Proof)
                    })
                }
                own => own,
            }),
            None if name == PROOFS => Ok(Some((None, None, Source::Unowned))),
            // A policy for guests may leave the principal's type open.
            None if self.view.catalog().terms.is_some() && [PROVEN, LINKED].contains(&name) => {
                Ok(self.owned(key, key, name))
            }
            None => self.own_value(key, name),
        }
    }

    pub(crate) fn take_needs(&mut self) -> Option<Needs> {
        self.round.needs.take()
    }

    /// Those that have not expired, or `None` if they are pending.
    fn proofs(&mut self, terms: &Terms, key: &EntityKey) -> Option<(Vec<Proof>, Option<u64>)> {
        let (record, mut proofs, mut latest) = (Terms::record(key), Vec::new(), None);
        for name in terms.conditions.keys() {
            let (json, version, source) = self.owned(&record, key, name)?;
            self.round.stale |= source == Source::Stale;
            proofs.extend(json.and_then(|json| serde_json::from_str::<Proof>(&json).ok()));
            latest = latest.max(version);
        }
        Some((proofs, latest))
    }

    fn proven(&mut self, terms: &Arc<Terms>, key: &EntityKey, name: &str) -> Result<Looked, Fault> {
        let (stored, mut local) = (self.proofs(terms, key), BTreeMap::new());
        for attribute in terms.conditions.values().map(|condition| &condition.test.attribute) {
            let looked = self.own_value(key, attribute)?;
            self.round.stale |= matches!(looked, Some((.., Source::Stale)));
            local.insert(
                attribute.as_str(),
                looked.map(|(json, ..)| json.and_then(|json| serde_json::from_str::<Value>(&json).ok())),
            );
        }
        let Some((mut proofs, version)) = stored.filter(|_| local.values().all(Option::is_some)) else {
            return Ok(None);
        };
        let holding = terms.holding(|attribute| local.get(attribute)?.clone()?, proofs.iter());

        let service =
            terms.services.iter().find(|(_, service)| service.actions.contains(&self.request.action.name));
        if let Some((service, unmet)) = service
            .filter(|_| *key == self.request.subject.key)
            .and_then(|(name, service)| Some((name, terms.unmet(&service.needs, &holding)?)))
        {
            let need = |name: &&str| {
                Some(Need { name: (*name).into(), test: terms.conditions.get(*name)?.test.clone() })
            };
            let needs = unmet.iter().map(|any| any.iter().filter_map(need).collect()).collect();
            self.round.needs =
                Some(Needs { negotiate: format!("{}/federation/v1/services/{service}", terms.url), needs });
        }
        proofs.retain(|proof| proof.value.is_none());
        let comparisons = json!(proofs).to_string();
        if name == PROOFS {
            return Ok(Some((Some(comparisons), version, Source::Proof)));
        }
        // So that an explanation and the log have the sources.
        self.note(key.clone(), PROOFS, Some(&comparisons), version, Source::Proof);
        Ok(Some((Some(json!(holding).to_string()), version, Source::Proof)))
    }
}
