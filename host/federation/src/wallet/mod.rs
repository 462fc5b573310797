//! A user's key, credentials, tickets and rules for disclosing, in one file.

mod negotiate;

use std::collections::BTreeMap;
use std::path::Path;

use attrium_model::Problem;
use serde::{Deserialize, Serialize};

use crate::Keyring;
use crate::credential::Credential;
pub use negotiate::Outcome;

#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Wallet {
    /// `name@provider`, for a member.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub member: Option<String>,
    /// By the names that the user knows them by.
    pub credentials: BTreeMap<String, Held>,
    #[serde(skip_serializing_if = "Option::is_none")]
    trust_ticket: Option<String>,
    /// By provider's URL, and then by service.
    session_tickets: BTreeMap<String, BTreeMap<String, String>>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Held {
    pub sd_jwt: String,
    /// Whether a provider may tell others of the conditions that it proves.
    #[serde(default)]
    pub federate: bool,
    /// What a provider must show first.
    #[serde(default)]
    pub requires: Vec<Requirement>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Requirement {
    #[serde(rename = "type")]
    pub type_name: String,
    /// The issuer's keys and, if it is not where the credential says, its status list: each a URL, or
    /// a file beside the wallet.
    pub keys: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub status: Option<String>,
}

/// The person at the wallet.
pub struct User<'a> {
    /// Asks whether something may be disclosed.
    pub agrees: &'a mut dyn FnMut(&str) -> bool,
    /// Is shown each message, and whether the wallet sent it.
    pub sees: &'a mut dyn FnMut(bool, serde_json::Value),
}

impl Wallet {
    /// Takes a credential, in place of any of that name, and returns the name.
    pub fn add(path: &Path, name: Option<String>, held: Held) -> Result<String, Problem> {
        Keyring::<Self>::update(path, |keyring| {
            let credential = Credential::parse(&held.sd_jwt)
                .map_err(|cause| Problem::new(format_args!("the credential cannot be used: {cause}")))?;
            if credential.holder().ok().as_ref() != Some(&keyring.key.id) {
                return Err(Problem::in_file(path, "the credential is not bound to this wallet's key"));
            }
            let name = name.or(Some(credential.type_name().to_owned()).filter(|name| !name.is_empty()));
            let name =
                name.ok_or_else(|| Problem::new("the credential has no type").help("give it a --name"))?;
            keyring.rest.credentials.insert(name.clone(), held);
            Ok(name)
        })
    }
}
