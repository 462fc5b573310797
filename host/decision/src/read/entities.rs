//! Reads entities as they are stored, for policies that see them as documents. A request's properties play no part.

use attrium_model::EntityKey;
use attrium_model::reserved::{self, EXISTS, VALUE, WHOLE};
use attrium_runtime::{AttributeAnswer, Truth};
use serde_json::Value;

use super::facts::{self, ANY_ID, whole_of};
use super::reader::Reader;

impl Reader {
    pub(super) fn stored_attribute(&mut self, type_name: &str, id: &str, name: &str) -> AttributeAnswer {
        if !facts::could_be_document(type_name, id, name) {
            return AttributeAnswer::Absent;
        }
        let key = self.lookup().key(type_name, id);
        self.check_active(&key);
        self.read_without_properties(&key, name)
    }

    pub(super) fn whole_entity(&mut self, type_name: &str, id: &str) -> AttributeAnswer {
        if !facts::could_be_document(type_name, id, VALUE) {
            return AttributeAnswer::Absent;
        }
        let key = self.lookup().key(type_name, id);
        self.check_active(&key);
        let mut present = Vec::new();
        let mut is_pending = false;
        for name in possible_names(self, &key) {
            match self.read_without_properties(&key, &name) {
                AttributeAnswer::Present(json) => present.push((name, json)),
                AttributeAnswer::Absent => {}
                AttributeAnswer::Pending => is_pending = true,
            }
        }
        if is_pending {
            return AttributeAnswer::Pending;
        }
        self.note(&key, WHOLE, || {
            Some(Value::from_iter(present.iter().map(|(name, _)| name.as_str())).to_string())
        });
        whole_of(present)
    }

    pub(super) fn entity_exists(&mut self, type_name: &str, id: &str) -> Truth {
        if !facts::could_be_document(type_name, id, VALUE) {
            return Truth::No;
        }
        let key = self.lookup().key(type_name, id);
        self.check_active(&key);
        // One attribute that can be seen settles it, whatever others are withheld.
        let earlier = self.lookup_mut().take_withheld();
        let mut withheld = None;
        let mut truth = Truth::No;
        for name in possible_names(self, &key) {
            let answer = self.probe(&key, &name);
            match (answer, self.lookup_mut().take_withheld()) {
                (AttributeAnswer::Absent, _) => continue,
                (AttributeAnswer::Pending, Some(fault)) => {
                    withheld.get_or_insert(fault);
                    truth = Truth::Pending;
                    continue;
                }
                (AttributeAnswer::Pending, None) => truth = Truth::Pending,
                (AttributeAnswer::Present(_), _) => truth = Truth::Yes,
            }
            withheld = None;
            break;
        }
        for fault in earlier.into_iter().chain(withheld) {
            self.lookup_mut().add_withheld(fault);
        }
        if truth != Truth::Pending {
            self.note(&key, EXISTS, || (truth == Truth::Yes).then(|| true.to_string()));
        }
        truth
    }

    pub(super) fn type_exists(&mut self, type_name: &str) -> Truth {
        if !facts::could_be_document(type_name, ANY_ID, VALUE) {
            return Truth::No;
        }
        let key = EntityKey::new(type_name, ANY_ID);
        if !self.may_rely_on_catalog(&key, VALUE) {
            return Truth::Pending;
        }
        let has_type = self.lookup().catalog().names_of(type_name).any(|name| !is_hidden(name))
            || self.lookup().claimed_names(type_name).next().is_some();
        self.note(&key, reserved::HAS_TYPE, || has_type.then(|| true.to_string()));
        if has_type { Truth::Yes } else { Truth::No }
    }
}

fn is_hidden(name: &str) -> bool {
    reserved::is_reserved(name) && name != VALUE
}

/// Every name that an entity might have, with those of origins after the stored ones.
///
/// The list is the catalog's, which only a lease shows to be complete. It always has `__value`, and a read of that is
/// pending without a lease.
fn possible_names(reader: &Reader, key: &EntityKey) -> Vec<String> {
    let lookup = reader.lookup();
    let catalog = lookup.catalog();
    let mut names =
        Vec::from_iter(catalog.names_of(key.type_name()).filter(|name| !is_hidden(name)).map(String::from));
    let claimed = lookup.claimed_names(key.type_name()).filter(|name| !is_hidden(name));
    for name in claimed.chain([VALUE]) {
        if !names.iter().any(|known| known == name) {
            names.push(name.into());
        }
    }
    names
}
