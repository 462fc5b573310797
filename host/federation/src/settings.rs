//! A provider's settings, once they are checked.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use attrium_model::terms::{Terms, Test};
use serde_json::Value;

use crate::credential::Credential;
use crate::linking::Linking;
use crate::messages::Way;

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub name: String,
    pub terms: Arc<Terms>,
    /// By condition.
    pub lives: BTreeMap<String, Life>,
    /// The conditions that its members always share.
    pub share: Vec<String>,
    pub providers: BTreeMap<String, Trust>,
    pub issuers: BTreeMap<String, Trust>,
    /// Its own, each with the conditions that a user must meet before it is shown.
    pub credentials: Vec<(PathBuf, Vec<String>)>,
    pub guests_last: Duration,
    pub refresh: Duration,
    pub linking: Linking,
    pub is_aggregator: bool,
}

/// How long a proof of a condition is believed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Life(pub Duration);

/// Another provider, or an issuer of credentials.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Trust {
    /// A provider's URL, or an issuer's `iss`.
    pub id: String,
    /// Files or URLs.
    pub keys: String,
    pub status: Option<String>,
    /// Ours, and no others, are believed of it and told to it.
    pub attributes: Vec<String>,
    /// From our names to its own.
    pub names: BTreeMap<String, String>,
    /// An issuer's types of credential, if not any, and its claims that are true when a test holds.
    pub types: Vec<String>,
    pub proves: BTreeMap<String, Test>,
    /// What a provider's services are known to require of everyone, in our names.
    pub services: BTreeMap<String, Vec<Test>>,
}

impl Settings {
    /// Until when a proof of a condition holds that its source vouches for until then.
    pub(crate) fn end(&self, condition: &str, vouched: i64) -> i64 {
        vouched.min(crate::now() + self.lives.get(condition).map_or(0, |life| life.0.as_secs().cast_signed()))
    }
}

impl Trust {
    /// A test in its names, if it is trusted for that.
    pub(crate) fn translate(&self, test: &Test) -> Option<Test> {
        let attribute = self.names.get(&test.attribute).unwrap_or(&test.attribute).clone();
        self.attributes.contains(&test.attribute).then(|| Test { attribute, ..test.clone() })
    }

    /// The tests on its claims that would prove one of ours.
    fn claims(&self, test: &Test) -> impl Iterator<Item = Test> {
        let flags = self
            .proves
            .iter()
            .filter(|(_, proved)| self.attributes.contains(&test.attribute) && proved.implies(test));
        flags.map(|(claim, _)| Test::is_true(claim)).chain(self.translate(test))
    }

    pub(crate) fn ways(&self, test: &Test) -> impl Iterator<Item = Way> {
        self.claims(test).map(|claim| Way { issuer: self.id.clone(), types: self.types.clone(), claim })
    }

    /// The value of the claim by which a credential of its own proves a test.
    pub(crate) fn proof<'c>(&self, test: &Test, shown: &'c Credential) -> Option<&'c Value> {
        self.ways(test).find_map(|way| way.value(shown))
    }
}

impl Way {
    pub(crate) fn value<'c>(&self, credential: &'c Credential) -> Option<&'c Value> {
        self.claim_in(credential).filter(|value| self.claim.passes(value))
    }

    /// Whether it passes or not.
    pub(crate) fn claim_in<'c>(&self, credential: &'c Credential) -> Option<&'c Value> {
        let is_of_type =
            self.types.is_empty() || self.types.iter().any(|name| name == credential.type_name());
        credential.claim(&self.claim.attribute).filter(|_| is_of_type)
    }
}
